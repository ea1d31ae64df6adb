"""Rearranging a plate reader's kinetic run, saved as one block of wells for each time, into a table
with one curve per column.
"""

import re
from string import ascii_uppercase

from fknn_jax.io._positions import is_clock
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric

_PLATE_ROWS = {6: 4, 8: 6, 12: 8, 24: 16}
"""For each number of columns that a standard microplate has, its number of rows."""
_TIME_OF_READ = re.compile(r"\d+:\d\d(:\d\d)?|\d+ ?h \d+ ?min|[\d.,]+ ?(s|min|h)\b")


def unfold_plates(file: Table) -> Table | None:
    """Return a file of plate-shaped blocks as a table with a row for each block and a column for
    each well, or None if the file is of another kind.

    The blocks stand below the column numbers 1 … 12, or those of another standard plate. Their rows
    are lettered from A, or else only the first row of each block has a time. The first column of
    the result has each block's time if all have one, and otherwise its number.
    """
    found = next(filter(None, map(_numbered_columns, file.rows[:100])), None)
    if found is None:
        return None
    start, height = found.start, _PLATE_ROWS[len(found)]
    rows = file.cut(0, found.stop).rows
    letters = list(ascii_uppercase[:height])
    tops, i = [], next(i for i, row in enumerate(file.rows) if _numbered_columns(row))
    while (i := i + 1) + height <= len(rows):
        first, *others = block = rows[i : i + height]
        is_lettered = [row[start - 1] for row in block] == letters
        is_timed = is_clock(first[0]) or is_numeric(first[0])
        if is_lettered or (is_timed and not any(any(row[:start]) for row in others)):
            tops.append(i)
            i += height - 1
    if len(tops) < 3:
        return None
    starts = [max(0, tops[0] - 4), *(top + height for top in tops[:-1])]
    times = [_time_in(rows[a : b + 1], start) for a, b in zip(starts, tops, strict=True)]
    title = "Time"
    if not all(times) or len({*times}) < len(times):
        title, times = "Time (number of the read)", [str(read + 1) for read in range(len(tops))]
    wells = [f"{letter}{j + 1}" for letter in letters for j in range(len(found))]
    body = [
        [time, *(cell for row in rows[top : top + height] for cell in row[start:])]
        for time, top in zip(times, tops, strict=True)
    ]
    lines = [file.lines[top] for top in (tops[0] - 1, *tops)]
    return Table([[title, *wells], *body], lines, ambiguous_points=file.ambiguous_points)


def _numbered_columns(row: list[str]) -> range | None:
    """Return the columns in which a row counts from 1 to the width of a plate and then ends."""
    if "1" not in row[1:4]:
        return None
    start = row.index("1", 1)
    numbers = [cell for cell in row[start:] if cell]
    is_count = len(numbers) in _PLATE_ROWS and numbers == [str(j + 1) for j in range(len(numbers))]
    return range(start, start + len(numbers)) if is_count else None


def _time_in(rows: list[list[str]], start: int) -> str:
    """Return the time of a block, or "", given the lines above it and, last, its first row.

    `start` is the first column of wells.
    """
    if is_numeric(rows[-1][0]):
        return rows[-1][0]
    for row in [rows[-1][:start], *rows[-2::-1]]:
        if match := _TIME_OF_READ.search(" ".join(row)):
            return match[0]
        if row[0].casefold().startswith("time") and is_numeric(row[1]):
            return row[1]
    return ""
