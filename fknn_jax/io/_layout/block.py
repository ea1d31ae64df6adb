"""Finding the block of numbers in a file that may hold one curve per column."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from fknn_jax.io import _steps as steps
from fknn_jax.io._layout.names import is_id_name, is_label_name
from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough
from fknn_jax.io._table import Table, filled
from fknn_jax.io._values import is_missing, is_numeric, shown


@dataclass(frozen=True)
class Block:
    """Rows of numbers under their header rows, all cut to the same columns."""

    heads: Table
    body: Table
    file: Table  # all rows, uncut
    rows: range  # where the body is among them
    lead: int  # the file's first column that holds numbers
    margin: int  # the number of empty columns that were cut off at the left

    def values(self, j: int) -> steps.Series:
        return steps.bridged(self.file.numbers(self.margin + j)[self.rows.start : self.rows.stop])

    @cached_property
    def sample(self) -> Float[np.ndarray, "rows columns"]:
        """A corner of the body that is large enough to judge it by."""
        start = max(0, len(self.rows) // 2 - 100)
        return np.array([rough(row[:200]) for row in self.body.rows[start : start + 200]])


def find_block(file: Table, options: Options) -> Block | None:
    """The longest stretch of rows that have a number or time in the same leading column."""
    if not file.rows:
        return None
    left, stop = file.extent
    found = [(rows, j) for j in range(left, min(left + 3, stop)) for rows in _stretches(file, j)]
    later = ([(rows, j) for rows in _stretches(file, j)] for j in range(left + 3, stop))
    if not (found := found or next(filter(None, later), [])):
        return None
    longest = max(len(rows) for rows, _ in found)
    # Header rows of numbers lengthen the stretches of the later columns, so those must gain much.
    rows, lead = min(
        ((rows, j) for rows, j in found if 2 * len(rows) >= longest),
        key=lambda pair: (pair[1], -len(pair[0])),
    )
    if options.skip is not None:
        chosen = (r for r in _tables(file, lead, rows) if _top(file, r, lead) == options.skip)
        rows = next(chosen, rows)
    rows = _without_lone_numbers(file, rows, lead)
    if len(rows) > 1 and _opens_with_header(file, rows, lead, options.header):
        rows = rows[1:]

    body = file.part(rows)
    heads = file.part([]) if options.header is False else _header_rows(file, rows, lead)
    return Block(heads, body.cut(*body.extent), file, rows, lead, body.extent[0])


def check_block(block: Block, options: Options) -> None:
    """Refuse a block that leaves out rows of data, or holds one that is cut off."""
    file, rows, lead = block.file, block.rows, block.lead
    stop = block.margin + block.body.width
    for i in rows:
        if len(file.rows[i]) < stop and len(file.rows[rows[0]]) >= stop:
            raise ValueError(
                f"line {file.lines[i]} has {len(file.rows[i])} cells, but line "
                f"{file.lines[rows[0]]} has {stop}. Is it cut off?"
            )
    for i in (rows.start - 1, rows.stop):
        if 0 <= i < len(file.rows) and _is_spoilt_point(file, rows, lead, i):
            raise ValueError(
                f"line {file.lines[i]} holds values, but {shown(file.rows[i][lead])} is no "
                "position. Correct it, or delete the line if it is not a point of the curves."
            )
    tables = _tables(file, lead, rows)
    if len(tables) > 1 and options.skip != _top(file, rows, lead):
        ways = [
            f"skip={_top(file, r, lead)} for that in line {file.lines[r[0]]}" for r in tables[:4]
        ]
        raise ValueError(f"there are {len(tables)} tables of numbers. Pass {' or '.join(ways)}.")


def _stretches(file: Table, j: int) -> list[range]:
    """The runs of rows with a position in column `j`. One spoilt cell does not end a run."""
    numeric = np.isfinite(steps.bridged(file.numbers(j)))
    edges = np.flatnonzero(np.diff(numeric, prepend=False, append=False)).tolist()
    return list(map(range, edges[::2], edges[1::2]))


def _tables(file: Table, lead: int, main: range) -> list[range]:
    """The stretches that rival the main one: steady positions with as many values beside them."""
    size = filled(file.rows[main[len(main) // 2]])
    return [
        rows
        for rows in _stretches(file, lead)
        if main[0] in rows
        or (
            len(rows) >= min(3, len(main))
            and 2 * filled(file.rows[rows[-1]]) > size
            and steps.is_steady(file.numbers(lead)[rows.start : rows.stop])
        )
    ]


def _top(file: Table, rows: range, lead: int) -> int:
    """The number of lines above a table and its header."""
    return min([*_header_rows(file, rows, lead).lines, file.lines[rows[0]]]) - 1


def _without_lone_numbers(file: Table, rows: range, lead: int) -> range:
    """Drop a count of points above the data, and the unused times below a run that was stopped."""
    full = [i for i in rows if filled(file.rows[i]) > 1]
    if len(full) == len(rows) or (2 * len(full) <= len(rows) and len(full) < 3):
        return rows
    positions = file.numbers(lead)
    start, stop = full[0], full[-1] + 1
    if len(file.rows[rows[0]]) > lead + 1 and steps.is_steady(positions[rows.start : stop]):
        start = rows.start
    return range(start, rows.stop if steps.is_steady(positions[start : rows.stop]) else stop)


def _opens_with_header(file: Table, rows: range, lead: int, header: bool | None) -> bool:
    """Whether the first row of numbers names the columns."""
    if header is not None:
        return header and rows[0] == 0
    first, *rest = (rough(file.rows[i][lead : lead + 50]) for i in rows[:12])
    if not all(map(len, rest)):
        return False
    below = np.array([row[0] for row in rest])
    if steps.starts_with_filler(np.r_[first[0], below]) and not (first % 1).any() and first.any():
        return len({*first[1:]}) > 1 and bool((rest[0][1:] % 1).any())
    if len(first) > 2 and steps.is_count(first):
        return not all(map(steps.is_steady, rest)) or not steps.is_regular(np.r_[first[0], below])
    return (
        len(first) > 3
        and steps.is_regular(first[1:])
        and not any(steps.is_regular(row[1:]) for row in rest)
    )


def _header_rows(file: Table, rows: range, lead: int) -> Table:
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


def _is_spoilt_point(file: Table, rows: range, lead: int, i: int) -> bool:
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
    return (is_missing(cell) or cell[0].isdigit()) and measured and not steps.is_far(values, curves)


def _was_a_position(cell: str, positions: steps.Series) -> bool:
    """Whether the cell is a spreadsheet's error, or holds a number that would fit the others."""
    if re.fullmatch(r"#[A-Z/0]+[!?]|[-+]?(?i:inf(inity)?)", cell):
        return True
    if 2 * sum(map(str.isdigit, cell)) >= len(cell) > 0 and not cell.endswith(":"):
        return True
    number = re.search(r"\b\d+([.,]\d+)?$", cell)
    if not number or len(positions) < 2:
        return False
    return bool(np.isclose(rough([number[0]])[0], 2 * positions[0] - positions[1], rtol=1e-3))
