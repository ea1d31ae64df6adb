"""Finding the block of numbers in a file that may hold one curve per column."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
from jaxtyping import Float

from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough
from fknn_jax.io._steps import Series, bridged, is_count, is_far, is_regular, is_steady
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, is_numeric, shown


@dataclass(frozen=True)
class Block:
    """Rows of numbers under their header rows, all cut to the same columns."""

    heads: Table
    body: Table
    file: Table  # all rows, uncut
    rows: range  # where the body is among them
    lead: int  # the file's first column that holds numbers

    def values(self, j: int) -> Series:
        return bridged(rough(self.body.column(j)))

    @cached_property
    def sample(self) -> Float[np.ndarray, "rows columns"]:
        """A corner of the body that is large enough to judge it by."""
        start = max(0, len(self.rows) // 2 - 100)
        return np.array([rough(row[:200]) for row in self.body.rows[start : start + 200]])


def find_block(file: Table, options: Options) -> Block | None:
    """The longest stretch of rows that have a number or time in the same leading column."""
    if not file.rows:
        return None
    left = min(next(j for j, cell in enumerate(row) if cell) for row in file.rows)
    found = [(rows, j) for j in range(left, left + 3) for rows in _stretches(file, j)]
    if not found:
        return None
    longest = max(len(rows) for rows, _ in found)
    # Header rows of numbers lengthen the stretches of the later columns, so those must gain much.
    rows, lead = min(
        ((rows, j) for rows, j in found if 2 * len(rows) >= longest),
        key=lambda pair: (pair[1], -len(pair[0])),
    )
    if options.skip is not None:
        chosen = (r for r in _tables(file, lead, rows) if _top(file, r) == options.skip)
        rows = next(chosen, rows)
    rows = _without_lone_numbers(file, rows, lead)
    if len(rows) > 1 and _opens_with_header(file, rows, lead, options.header):
        rows = rows[1:]

    body = file.part(rows)
    start, stop = body.extent
    heads = file.part([]) if options.header is False else _heads(file, rows, lead, start, stop)
    return Block(heads, _cut(body, start, stop), file, rows, lead)


def check_block(block: Block, options: Options) -> None:
    """Refuse a block that leaves out rows of data, or holds one that is cut off."""
    file, rows, lead = block.file, block.rows, block.lead
    stop = file.part(rows).extent[1]
    for i in rows:
        if len(file.rows[i]) < stop and len(file.rows[rows[0]]) >= stop:
            raise ValueError(
                f"line {file.lines[i]} has {len(file.rows[i])} cells, but line "
                f"{file.lines[rows[0]]} has {stop}. Is it cut off?"
            )
    for i, neighbour in ((rows[0] - 1, rows[0]), (rows[-1] + 1, rows[-1])):
        if 0 <= i < len(file.rows) and _is_spoilt_point(block, i, neighbour):
            raise ValueError(
                f"line {file.lines[i]} holds values, but {shown(file.rows[i][lead])} is no "
                "position. Correct it, or delete the line if it is not a point of the curves."
            )
    tables = _tables(file, lead, rows)
    if len(tables) > 1 and options.skip != _top(file, rows):
        ways = [f"skip={_top(file, r)} for that in line {file.lines[r[0]]}" for r in tables[:4]]
        raise ValueError(f"there are {len(tables)} tables of numbers. Pass {' or '.join(ways)}.")


def _stretches(file: Table, j: int) -> list[range]:
    """The runs of rows with a position in column `j`. One spoilt cell does not end a run."""
    stretches, start = [], 0
    for numbers, group in groupby(np.isfinite(bridged(rough(file.column(j)))).tolist()):
        stop = start + len(list(group))
        if numbers:
            stretches.append(range(start, stop))
        start = stop
    return stretches


def _tables(file: Table, lead: int, main: range) -> list[range]:
    """The stretches that rival the main one: steady positions with as many values beside them."""
    size = _filled(file.rows[main[len(main) // 2]])
    return [
        rows
        for rows in _stretches(file, lead)
        if main[0] in rows
        or (
            len(rows) >= min(3, len(main))
            and 2 * _filled(file.rows[rows[-1]]) > size
            and is_steady(rough(file.part(rows).column(lead)))
        )
    ]


def _top(file: Table, rows: range) -> int:
    """The number of lines above a table and its header."""
    start, stop = file.part(rows).extent
    return min([*_heads(file, rows, start, start, stop).lines, file.lines[rows[0]]]) - 1


def _filled(row: list[str]) -> int:
    return len(row) - row.count("")


def _without_lone_numbers(file: Table, rows: range, lead: int) -> range:
    """Drop a count of points above the data, and the unused times below a run that was stopped."""
    full = [i for i in rows if _filled(file.rows[i]) > 1]
    if 2 * len(full) <= len(rows) and len(full) < 3:
        return rows
    positions = rough(file.column(lead))
    start, stop = full[0], full[-1] + 1
    if len(file.rows[rows[0]]) > lead + 1 and is_steady(positions[rows.start : stop]):
        start = rows.start
    return range(start, rows.stop if is_steady(positions[start : rows.stop]) else stop)


def _opens_with_header(file: Table, rows: range, lead: int, header: bool | None) -> bool:
    """Whether the first row of numbers names the columns."""
    if header is not None:
        return header and rows[0] == 0
    first, *rest = (rough(file.rows[i][lead : lead + 50]) for i in rows[:12])
    below = np.array([row[0] for row in rest])
    if len(first) > 2 and is_count(first):
        return not all(map(is_steady, rest)) or not is_regular(np.r_[first[0], below])
    return len(first) > 3 and is_regular(first[1:]) and not any(is_regular(row[1:]) for row in rest)


def _cut(table: Table, start: int, stop: int) -> Table:
    if start == 0 and all(len(row) == stop for row in table.rows):
        return table
    return replace(table, rows=[(row + [""] * (stop - len(row)))[start:stop] for row in table.rows])


def _heads(file: Table, rows: range, lead: int, start: int, stop: int) -> Table:
    """The rows right above the body that have a cell for most of its columns."""
    heads: list[list[str]] = []
    lines: list[int] = []
    for i in reversed(range(rows[0])):
        row = file.rows[i]
        if row[0] == "#" and len(row) == stop + 1:  # as numpy.savetxt writes a header
            row = row[1:]
        elif len(row) == stop - 1 > 1 and not heads and all(row):  # R names no row names
            row = ["", *row]
        cells = row[min(lead + 1, stop - 1) : stop]
        if stop - lead <= 2:  # settings, too, have two cells
            fits = not heads and any(cells) and not re.search(r"[=:]$", row[0])
            fits = fits and not any(map(is_numeric, cells))
        else:
            fits = 2 * _filled(cells) > len(cells) or _filled(cells) > 1
        detached = bool(lines) and file.lines[i] + 1 < lines[0] and _gapless(file, rows)
        if not fits or detached or _filled(row) > 2 * (stop - start) - 1:
            break
        heads.insert(0, [row[0].removeprefix("# "), *row[1:]])
        lines.insert(0, file.lines[i])
    return _cut(Table(heads, lines), start, stop)


def _gapless(file: Table, rows: range) -> bool:
    """Whether an empty line means something, which it does not if every other line is empty."""
    return file.lines[rows[-1]] - file.lines[rows[0]] < 2 * (len(rows) - 1)


def _is_spoilt_point(block: Block, i: int, neighbour: int) -> bool:
    """Whether a row next to the body has its kind of values, but no position."""
    file, lead = block.file, block.lead
    row, model = file.rows[i], file.rows[neighbour]
    values, usual = rough(row[lead + 1 :]), rough(model[lead + 1 :])
    if len(row) != len(model) or not np.isfinite(values[np.isfinite(usual)]).all():
        return False
    if not np.isfinite(values).any() or is_numeric(row[lead]):
        return False
    cell, adjacent = row[lead], abs(file.lines[i] - file.lines[neighbour]) == 1
    if 2 * sum(map(str.isdigit, cell)) >= len(cell) > 0 or re.fullmatch(r"#[A-Z/0]+[!?]", cell):
        return True
    if i > neighbour:
        return adjacent and (len(values) > 1 or is_missing(cell))
    fractions = values[np.isfinite(values)] % 1
    measured = fractions.all() and len({*fractions}) == len(fractions)
    return (
        (is_missing(cell) or cell[0].isdigit())
        and measured
        and not is_far(values, block.sample[:, 1:])
    )
