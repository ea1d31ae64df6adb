"""The rows around a block of numbers: its header, settings, or points that were spoilt."""

import re

import numpy as np

from fknn_jax.io._layout.names import is_id_name, is_label_name
from fknn_jax.io._positions import rough
from fknn_jax.io._steps import Series, is_far
from fknn_jax.io._table import Table, filled
from fknn_jax.io._values import is_missing, is_numeric


def header_rows(file: Table, rows: range, lead: int) -> Table:
    """The rows right above the body that describe its columns, cut to those columns."""
    start, stop = file.part(rows).extent
    spacing = (file.lines[rows[-1]] - file.lines[rows[0]]) // max(1, len(rows) - 1)
    heads: list[list[str]] = []
    lines: list[int] = []
    for i in reversed(range(rows[0])):
        row = _lined_up(file.rows[i], stop)
        cells = row[min(lead + 1, stop - 1) : stop]
        if stop - lead <= 2:  # settings have two cells as well, so only a name will do
            fits = not heads and any(cells) and not any(map(is_numeric, cells))
            fits = fits and not re.search(r"=|:$", row[0])
        elif heads and row[0].endswith(":") and not is_label_name(row[0]):  # a wide setting
            fits = is_id_name(row[0])
        elif heads and lines[-1] - file.lines[i] > spacing:  # beyond an empty line
            fits = len(row) == stop and all(cells) and not is_numeric(row[lead])
        else:
            fits = filled(cells) > 1 or (not heads and _names_only_the_axis(file, i, lead, stop))
        if not fits or filled(row) >= 2 * (stop - start):
            break
        heads.append(row)
        lines.append(file.lines[i])
    table = Table(heads[::-1], lines[::-1])
    for row, line in zip(file.rows[rows.stop :][:1], file.lines[rows.stop :], strict=False):
        if len(row) == stop > lead + 2 and is_label_name(row[lead]):  # classes below the curves
            table = Table([*table.rows, row], [*table.lines, line])
    return table.cut(start, stop)


def _lined_up(row: list[str], width: int) -> list[str]:
    """Undo the `#` of numpy.savetxt, and the corner cell that R leaves out."""
    if row[0] == "#" and len(row) == width + 1:
        return row[1:]
    if len(row) == width - 1 > 1 and all(row):
        return ["", *row]
    return [row[0].removeprefix("# "), *row[1:]]


def _names_only_the_axis(file: Table, i: int, lead: int, stop: int) -> bool:
    """Below several header rows, pandas gives the name of the positions a row of its own."""
    above = file.rows[max(0, i - 2) : i]
    return len(above) == 2 and all(len(row) == stop and all(row[lead + 1 :]) for row in above)


def is_spoilt_point(file: Table, rows: range, lead: int, i: int) -> bool:
    """Whether row `i`, next to the body, has the body's kind of values but no position."""
    near = rows[:50] if i < rows.start else rows[::-1][:50]
    row, model = file.rows[i], file.rows[near[0]]
    if len(row) != len(model) or is_numeric(cell := row[lead]) or is_label_name(cell):
        return False
    values, usual = rough(row[lead + 1 :]), rough(model[lead + 1 :])
    values = values[np.isfinite(usual)]
    if not len(values) or np.isnan(values).any():
        return False
    if _was_a_position(cell, rough(file.part(near).column(lead))):
        return True
    if i >= rows.stop:
        adjacent = file.lines[i] == file.lines[near[0]] + 1
        return adjacent and (len(values) > 1 or is_missing(cell))
    # Replicate numbers and doses are whole, repeat, or lie far from the curves.
    measured = (values % 1).all() and len({*values}) == len(values)
    curves = np.concatenate([rough(file.rows[k][lead + 1 :]) for k in near])
    return (is_missing(cell) or cell[0].isdigit()) and measured and not is_far(values, curves)


def _was_a_position(cell: str, positions: Series) -> bool:
    """Whether the cell is a spreadsheet's error, or holds a number that would fit the others."""
    if re.fullmatch(r"#[A-Z/0]+[!?]|[-+]?(?i:inf(inity)?)", cell):
        return True
    if 2 * sum(map(str.isdigit, cell)) >= len(cell) > 0 and not cell.endswith(":"):
        return True
    number = re.search(r"\b\d+([.,]\d+)?$", cell)
    if not number or len(positions) < 2:
        return False
    return bool(np.isclose(rough([number[0]])[0], 2 * positions[0] - positions[1], rtol=1e-3))
