"""From a file's content to its curves. A table has one per row or column, or a point per row."""

from dataclasses import replace

from fknn_jax._runtime.checks import warn
from fknn_jax.io._content import Content, Declared
from fknn_jax.io._dataset import Dataset, left_out, noting
from fknn_jax.io._layout.arrays import read_arrays
from fknn_jax.io._layout.axes import find_axis
from fknn_jax.io._layout.block import Block, find_block
from fknn_jax.io._layout.clues import Layout, weigh_clues
from fknn_jax.io._layout.declared import read_declared
from fknn_jax.io._layout.grid_rows import lift_grid_rows
from fknn_jax.io._layout.header import find_table
from fknn_jax.io._layout.long import read_long
from fknn_jax.io._layout.long_roles import guess_long
from fknn_jax.io._layout.orange import strip_orange
from fknn_jax.io._layout.upright import read_upright
from fknn_jax.io._layout.wide import read_wide
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table
from fknn_jax.io._values import shown

ADVICE = 'Pass layout="columns" if each column is a curve, or layout="rows" if each row is.'


def curves_in(content: Content, kind: str, options: Options, ucr: bool = False) -> Dataset:
    """`kind` names the format. `ucr` puts the label first in a table without a header."""
    if isinstance(content, Table):
        return _read_table(content, options, ucr)
    if isinstance(content, dict):
        return read_arrays(content, options, _read_table)
    _refuse_grid_column(options, kind)
    if isinstance(content, Declared):
        return read_declared(content, options)
    options.refuse(kind, "curve", "long", "header", *["label"] * (options.label is not False))
    return content


def _read_table(file: Table, options: Options, ucr: bool = False) -> Dataset:
    if file.has_header and options.header is None:
        options = replace(options, header=True)
    rows, options = strip_orange(file, options) or (file, options)
    block = None if options.long or options.layout == "rows" else find_block(rows, options)
    if block is None:
        if options.layout == "columns":
            raise ValueError("there is no column of numbers, so the file holds no curves.")
        return _read_rows(file, rows, options, ucr)
    layout = _find_layout(block, options)
    if layout is Layout.COLUMNS:
        return read_upright(block, options)
    if layout is Layout.ROWS:
        return _read_rows(file, rows, options, ucr)
    try:
        data = _read_rows(file, rows, options, ucr)
    except ValueError as error:
        raise ValueError(f"{_doubt(block)} {ADVICE} Read by rows, {error}") from None
    warn(f"Each row was taken as a curve, but {_doubt(block)} {ADVICE}")
    return data


def _read_rows(file: Table, rows: Table, options: Options, ucr: bool) -> Dataset:
    _refuse_grid_column(options, "a table with one curve or one point per row")
    table = find_table(rows, options)
    if roles := options.long or guess_long(table, options):
        data = read_long(table, roles, options)
    else:
        table = table if options.grid is False else lift_grid_rows(table)
        data = read_wide(table, options, ucr=ucr)
    used = [table.header_line, table.positions_line, *table.lines]
    return noting(data, skipped=left_out(file.lines, used))


def _refuse_grid_column(options: Options, kind: str) -> None:
    if isinstance(options.grid, str | int) and options.grid is not False:
        raise ValueError(f"grid={options.grid!r} is no file, and {kind} has no column for it.")


def _find_layout(block: Block, options: Options) -> Layout:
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
        raise ValueError(f"{_doubt(block)} {ADVICE}")
    return layout


def _doubt(block: Block) -> str:
    """Why the curves may run down the columns."""
    cells = block.body.column(find_axis(block) or 0)
    return (
        f"the column that runs from {shown(cells[0])} to {shown(cells[-1])} may hold the "
        "positions of one curve per column."
    )
