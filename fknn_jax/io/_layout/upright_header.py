"""What the header rows above columns of curves say about each curve."""

from fknn_jax.io._layout.block import Block
from fknn_jax.io._layout.label import forms_classes
from fknn_jax.io._layout.names import is_bookkeeping_name, is_label_name, is_position_name
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table


def header_table(block: Block, axes: list[int], curves: list[int]) -> Table:
    """The header rows turned into columns, with one row for each curve."""
    names, columns = [], []
    for row, line in zip(block.heads.rows, block.heads.lines, strict=True):
        cells = [row[j] for j in curves]
        corner = row[axes[0]] if axes else ""
        if len(axes) > 1 and not any(cells):  # a name above each pair of columns
            cells, corner = [row[j - 1] for j in curves], ""
        if len(block.heads.rows) > 1 and cells[0] and "" in cells and _is_merged(cells):
            for i in range(1, len(cells)):
                cells[i] = cells[i] or cells[i - 1]
        # A corner names either the header row or the positions below it.
        names_row = is_label_name(corner) or is_bookkeeping_name(corner)
        if not names_row and (is_position_name(corner) or len(block.heads.rows) == 1):
            corner = ""
        unique = len({*cells}) == len(cells) and "id" not in names
        names.append(corner or ("id" if unique else f"line {line}"))
        columns.append(cells)
    rows = [[cells[i] for cells in columns] for i in range(len(curves))]
    return Table(rows, [0] * len(rows), names)


def _is_merged(cells: list[str]) -> bool:
    """Whether each name is written once, above the first of its columns."""
    filled = [cell for cell in cells if cell]
    return len({*filled}) == len(filled) <= len(cells) / 2


def label_candidates(cases: Table, free: list[int], options: Options) -> list[int]:
    """Header rows of text outrank those of numbers, which tend to be replicates and doses."""
    if options.label is not None or any(is_label_name(cases.name(i)) for i in free):
        return free
    return [i for i in free if cases.holds_text(i) and forms_classes(cases, i)] or free
