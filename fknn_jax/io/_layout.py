"""Deciding whether a table holds one curve per row or one per column."""

from fknn_jax.io._axes import (
    find_axis,
)
from fknn_jax.io._block import Block
from fknn_jax.io._clues import Layout, weigh_clues
from fknn_jax.io._options import Options
from fknn_jax.io._values import shown

ADVICE = 'Pass layout="columns" if each column is a curve, or layout="rows" if each row is.'


def find_layout(block: Block, options: Options) -> Layout:
    """As chosen, or else by the content. Options for a table of rows outweigh the content."""
    if options.layout:
        return Layout.COLUMNS if options.layout == "columns" else Layout.ROWS
    if isinstance(options.grid, str | int) and options.grid is not False:
        return Layout.COLUMNS
    layout = weigh_clues(block)
    if options.label is not None and options.label is not False:
        corners = {cell.casefold() for row in block.heads.rows for cell in row[:1]}
        header_row = len(block.heads.rows) > 1 and str(options.label).casefold() in corners
        return layout if header_row else Layout.ROWS
    if options.curve is not None:
        return Layout.ROWS if layout is Layout.ROWS else Layout.PROBABLY_ROWS
    if layout is Layout.UNDECIDED:
        raise ValueError(f"{doubt(block)} {ADVICE}")
    return layout


def doubt(block: Block) -> str:
    """Why the curves may run down the columns."""
    cells = block.body.column(find_axis(block) or 0)
    return (
        f"the column that runs from {shown(cells[0])} to {shown(cells[-1])} may hold the "
        "positions of one curve per column."
    )
