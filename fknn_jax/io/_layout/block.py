"""Finding the block of numbers in a file that may hold one curve per column."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from fknn_jax.io._layout.header_rows import header_rows, is_spoilt_point
from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough
from fknn_jax.io._steps import Series, bridged, is_count, is_regular, is_steady, starts_with_filler
from fknn_jax.io._table import Table, filled
from fknn_jax.io._values import shown


@dataclass(frozen=True)
class Block:
    """Rows of numbers under their header rows, all cut to the same columns."""

    heads: Table
    body: Table
    file: Table  # all rows, uncut
    rows: range  # where the body is among them
    lead: int  # the file's first column that holds numbers
    margin: int  # the number of empty columns that were cut off at the left

    def values(self, j: int) -> Series:
        return bridged(self.file.numbers(self.margin + j)[self.rows.start : self.rows.stop])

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
    if not found:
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
    heads = file.part([]) if options.header is False else header_rows(file, rows, lead)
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
        if 0 <= i < len(file.rows) and is_spoilt_point(file, rows, lead, i):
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
    numeric = np.isfinite(bridged(file.numbers(j)))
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
            and is_steady(file.numbers(lead)[rows.start : rows.stop])
        )
    ]


def _top(file: Table, rows: range, lead: int) -> int:
    """The number of lines above a table and its header."""
    return min([*header_rows(file, rows, lead).lines, file.lines[rows[0]]]) - 1


def _without_lone_numbers(file: Table, rows: range, lead: int) -> range:
    """Drop a count of points above the data, and the unused times below a run that was stopped."""
    full = [i for i in rows if filled(file.rows[i]) > 1]
    if len(full) == len(rows) or (2 * len(full) <= len(rows) and len(full) < 3):
        return rows
    positions = file.numbers(lead)
    start, stop = full[0], full[-1] + 1
    if len(file.rows[rows[0]]) > lead + 1 and is_steady(positions[rows.start : stop]):
        start = rows.start
    return range(start, rows.stop if is_steady(positions[start : rows.stop]) else stop)


def _opens_with_header(file: Table, rows: range, lead: int, header: bool | None) -> bool:
    """Whether the first row of numbers names the columns."""
    if header is not None:
        return header and rows[0] == 0
    first, *rest = (rough(file.rows[i][lead : lead + 50]) for i in rows[:12])
    if not all(map(len, rest)):
        return False
    below = np.array([row[0] for row in rest])
    if starts_with_filler(np.r_[first[0], below]) and not (first % 1).any() and first.any():
        return len({*first[1:]}) > 1 and bool((rest[0][1:] % 1).any())
    if len(first) > 2 and is_count(first):
        return not all(map(is_steady, rest)) or not is_regular(np.r_[first[0], below])
    return len(first) > 3 and is_regular(first[1:]) and not any(is_regular(row[1:]) for row in rest)
