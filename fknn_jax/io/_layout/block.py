"""Finding the block of numbers, and its header rows, in a file that may hold one curve per column.

Instruments often write lines of settings above and below the block.
"""

import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from fknn_jax.io import _steps as steps
from fknn_jax.io._layout.names import is_id_name, is_label_name
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers
from fknn_jax.io._table import Table, count_filled
from fknn_jax.io._values import is_missing, is_numeric, quoted


@dataclass(frozen=True)
class Block:
    """A rectangle of numbers in a file, together with the header rows above it."""

    file: Table
    """All rows and columns of the file."""
    rows: range
    """The indices of the block's rows of numbers among the rows of the whole file."""
    first_numeric: int
    """The index, in the whole file, of the block's first column of numbers or times."""
    options: Options
    """The user's options, of which `header=` and `skip=` concern the block."""

    @cached_property
    def columns(self) -> range:
        """The block's columns within the whole file, without empty ones at the left and right."""
        return range(*self.file.part(self.rows).extent)

    @cached_property
    def headers(self) -> Table:
        """The header rows that describe the columns of numbers."""
        return Table([], []) if self.options.header is False else _header_rows(self)

    @cached_property
    def body(self) -> Table:
        """The rows of numbers, named by the header row with the most distinct cells, if any."""
        names = max(self.headers.rows, key=lambda row: len({*row[1:]}), default=None)
        body = self.file.part(self.rows).cut(self.columns.start, self.columns.stop)
        return replace(body, names=names)

    @property
    def lines_above(self) -> int:
        """The number of lines above the block and its header, with which `skip=` chooses it."""
        return min([*_header_rows(self).lines, self.file.lines[self.rows[0]]]) - 1

    def values(self, j: int) -> steps.Series:
        """Return column `j` of a file's rectangle of numbers as floats, with NaN for unreadable
        cells.

        A single unreadable cell within regularly spaced values is interpolated. The floats are only
        good enough to guess how the table is laid out.
        """
        numbers = self.file.numbers(self.columns.start + j)
        return steps.fill_single_gaps(numbers[self.rows.start : self.rows.stop])

    @cached_property
    def sample(self) -> Float[np.ndarray, "rows columns"]:
        """The numbers in up to 200 middle rows and the first 200 columns of the block, which are
        enough to judge whether curves run along the rows or down the columns.
        """
        start = max(0, len(self.rows) // 2 - 100)
        rows = self.body.rows[start : start + 200]
        return approximate_numbers([c for row in rows for c in row[:200]]).reshape(len(rows), -1)


def find_block(file: Table, options: Options) -> Block | None:
    """Find the main block of numbers in a file, or return None if there is none.

    The block is a long run of consecutive rows that have a number or a time in the same column, the
    leftmost such. If the file has several tables, the one below `options.skip` lines is taken.
    """
    if not file.rows:
        return None
    left, stop = file.extent
    found = [(rows, j) for j in range(left, min(left + 3, stop)) for rows in _numeric_runs(file, j)]
    if not found:
        later = ([(rows, j) for rows in _numeric_runs(file, j)] for j in range(left + 3, stop))
        found = next(filter(None, later), [])
    if not found:
        return None
    longest = max(len(rows) for rows, _ in found)
    # Numeric header cells lengthen the runs in later columns, so prefer the leftmost column whose
    # run is at least half as long as the longest.
    rows, first_numeric = min(
        ((rows, j) for rows, j in found if 2 * len(rows) >= longest),
        key=lambda pair: (pair[1], -len(pair[0])),
    )
    block = Block(file, rows, first_numeric, options)
    if options.skip is not None:
        block = next((b for b in _tables(block) if b.lines_above == options.skip), block)
    block = _without_lone_numbers(block)
    if len(block.rows) > 1 and _opens_with_header(block):
        return replace(block, rows=block.rows[1:])
    return block


def check_block(block: Block) -> None:
    """Raise a `ValueError` if reading only this block of numbers from a file would lose data.

    That is so if one of its rows is cut off, if the row above or below it has values but an
    unreadable grid position, or if the file has several tables and `skip=` does not pick one.
    """
    file, rows, stop = block.file, block.rows, block.columns.stop
    for i in rows:
        if len(file.rows[i]) < stop and len(file.rows[rows[0]]) >= stop:
            raise ValueError(
                f"line {file.lines[i]} has {len(file.rows[i])} cells, but line "
                f"{file.lines[rows[0]]} has {stop}. Is it cut off?"
            )
    for i in (rows.start - 1, rows.stop):
        if 0 <= i < len(file.rows) and _has_damaged_position(block, i):
            cell = quoted(file.rows[i][block.first_numeric])
            raise ValueError(
                f"line {file.lines[i]} holds values, but {cell} is not a valid position. Correct "
                "it, or delete the line if it is not a point of the curves."
            )
    tables = _tables(block)
    if len(tables) > 1 and block.options.skip != block.lines_above:
        choices = [
            f"skip={table.lines_above} for the one in line {file.lines[table.rows[0]]}"
            for table in tables[:4]
        ]
        raise ValueError(f"there are {len(tables)} tables of numbers. Pass {' or '.join(choices)}.")


def _numeric_runs(file: Table, j: int) -> list[range]:
    """Return the runs of consecutive rows that have a number or a time in column `j`.

    A single damaged cell within regularly spaced values does not end a run.
    """
    numeric = np.isfinite(steps.fill_single_gaps(file.numbers(j)))
    edges = np.flatnonzero(np.diff(numeric, prepend=False, append=False)).tolist()
    return list(map(range, edges[::2], edges[1::2]))


def _tables(main: Block) -> list[Block]:
    """Return all tables of numbers in the file, including the `main` one.

    Another run of rows counts as a table if it rises or falls throughout in the main table's first
    column of numbers, and has more than half as many filled columns.
    """
    file, positions = main.file, main.file.numbers(main.first_numeric)
    size = count_filled(file.rows[main.rows[len(main.rows) // 2]])
    return [
        replace(main, rows=rows)
        for rows in _numeric_runs(file, main.first_numeric)
        if main.rows[0] in rows
        or (
            len(rows) >= min(3, len(main.rows))
            and 2 * count_filled(file.rows[rows[-1]]) > size
            and steps.is_monotonic(positions[rows.start : rows.stop])
        )
    ]


def _without_lone_numbers(block: Block) -> Block:
    """Trim rows that hold only a single number from both ends of the block.

    Such rows are a count of the points above the data, or the unused times below a measurement that
    was stopped early. They are kept, as points with missing values, if their numbers continue the
    rising or falling grid.
    """
    file, rows = block.file, block.rows
    full = [i for i in rows if count_filled(file.rows[i]) > 1]
    if len(full) == len(rows) or (2 * len(full) <= len(rows) and len(full) < 3):
        return block
    positions = file.numbers(block.first_numeric)
    start, stop = full[0], full[-1] + 1
    has_empty_cells = len(file.rows[rows[0]]) > block.first_numeric + 1
    if has_empty_cells and steps.is_monotonic(positions[rows.start : stop]):
        start = rows.start
    if steps.is_monotonic(positions[start : rows.stop]):
        stop = rows.stop
    return replace(block, rows=range(start, stop))


def _opens_with_header(block: Block) -> bool:
    """Return whether the block's first row of numbers is a header rather than a row of data.

    Unless the user's `header=` decides, the sign is that its numbers count up, are regularly spaced
    or are whole, unlike those below. Columns left of the first numeric one are ignored.
    """
    if block.options.header is not None:
        return block.options.header and block.rows[0] == 0
    j = block.first_numeric
    first, *rest = (approximate_numbers(block.file.rows[i][j : j + 50]) for i in block.rows[:12])
    if not all(map(len, rest)):
        return False
    leading = np.array([row[0] for row in (first, *rest)])
    if steps.starts_with_placeholder(leading) and steps.is_whole(first) and first.any():
        return len({*first[1:]}) > 1 and not steps.is_whole(rest[0][1:])
    if len(first) > 2 and steps.is_count(first):
        return not (all(map(steps.is_monotonic, rest)) and steps.is_regular(leading))
    return (
        len(first) > 3
        and steps.is_regular(first[1:])
        and not any(steps.is_regular(row[1:]) for row in rest)
    )


def _header_rows(block: Block) -> Table:
    """Return the header rows of a block of numbers, cut to the block's columns.

    The search goes upwards from the block and stops at the first line that looks like a title or an
    instrument setting. A row of class labels right below the block is included as well.
    """
    file, rows, first_numeric = block.file, block.rows, block.first_numeric
    start, stop = block.columns.start, block.columns.stop
    spacing = (file.lines[rows[-1]] - file.lines[rows[0]]) // max(1, len(rows) - 1)
    headers: list[list[str]] = []
    lines: list[int] = []
    for i in reversed(range(rows[0])):
        row = _aligned_header(file.rows[i], stop)
        cells = row[min(first_numeric + 1, stop - 1) : stop]
        if stop - first_numeric <= 2:
            # A line of settings also has two cells, so accept only a name.
            fits = not headers and any(cells) and not any(map(is_numeric, cells))
            fits = fits and not re.search(r"=|:$", row[0])
        elif headers and row[0].endswith(":") and not is_label_name(row[0]):
            # A line that starts like `Plate:` holds settings, unless it has one entry per curve.
            is_uniform = len(row) == stop and all(cells) and len({*map(is_numeric, cells)}) == 1
            fits = is_id_name(row[0]) or is_uniform
        elif headers and lines[-1] - file.lines[i] > spacing:  # above an empty line
            fits = len(row) == stop and all(cells) and not is_numeric(row[first_numeric])
        else:
            fits = count_filled(cells) > 1 or (not headers and _names_only_the_axis(block, i))
        if not fits or count_filled(row) >= 2 * (stop - start):
            break
        headers.append(row)
        lines.append(file.lines[i])
    headers, lines = headers[::-1], lines[::-1]
    if rows.stop < len(file.rows):  # A row of classes may also stand below the curves.
        row = file.rows[rows.stop]
        if len(row) == stop > first_numeric + 2 and is_label_name(row[first_numeric]):
            headers, lines = [*headers, row], [*lines, file.lines[rows.stop]]
    return Table(headers, lines).cut(start, stop)


def _aligned_header(row: list[str], width: int) -> list[str]:
    """Return a header row with its cells aligned to the `width` columns of data below it.

    This removes the `#` that `numpy.savetxt` puts before a header, and adds the empty first cell
    that R leaves out.
    """
    if row[0] == "#" and len(row) == width + 1:
        return row[1:]
    if len(row) == width - 1 > 1 and all(row):
        return ["", *row]
    return [row[0].removeprefix("# "), *row[1:]]


def _names_only_the_axis(block: Block, i: int) -> bool:
    """Return whether row `i` of the file stands below two rows with a cell for each curve of the
    block, and so may belong to the header although it is nearly empty.

    When a data frame has several header rows, pandas writes the name of its index in such a row.
    """
    above = block.file.rows[max(0, i - 2) : i]
    return len(above) == 2 and all(
        len(row) == block.columns.stop and all(row[block.first_numeric + 1 :]) for row in above
    )


def _has_damaged_position(block: Block, i: int) -> bool:
    """Return whether row `i` of the file, just above or below the block, seems to be a row of data
    whose grid position is missing or unreadable.
    """
    file, rows, first_numeric = block.file, block.rows, block.first_numeric
    near = rows[:50] if i < rows.start else rows[::-1][:50]
    row, data_row = file.rows[i], file.rows[near[0]]
    if len(row) != len(data_row):
        return False
    cell = row[first_numeric]
    if is_numeric(cell) or is_label_name(cell):
        return False
    is_value = np.isfinite(approximate_numbers(data_row[first_numeric + 1 :]))
    values = approximate_numbers(row[first_numeric + 1 :])[is_value]
    if not len(values) or np.isnan(values).any():
        return False
    if _was_a_position(cell, approximate_numbers(file.part(near).column(first_numeric))):
        return True
    if i >= rows.stop:
        adjacent = file.lines[i] == file.lines[near[0]] + 1
        return adjacent and (len(values) > 1 or is_missing(cell))
    # A row above the block may be a header of replicate numbers or doses. Unlike measurements,
    # those are whole numbers, repeat, or lie far from the values of the curves.
    measured = (values % 1).all() and len({*values}) == len(values)
    curves = np.concatenate([approximate_numbers(file.rows[k][first_numeric + 1 :]) for k in near])
    return (is_missing(cell) or cell[0].isdigit()) and measured and not steps.is_far(values, curves)


def _was_a_position(cell: str, positions: steps.Series) -> bool:
    """Return whether a cell that is not a number looks like a damaged grid position.

    It does if it is a spreadsheet error such as `#REF!` or an infinity, if at least half of its
    characters are digits, or if it ends in the number that linearly extrapolates `positions`, the
    grid in the neighbouring rows (nearest first).
    """
    if re.fullmatch(r"#[A-Z/0]+[!?]|[-+]?(?i:inf(inity)?)", cell):
        return True
    if 2 * sum(map(str.isdigit, cell)) >= len(cell) > 0 and not cell.endswith(":"):
        return True
    number = re.search(r"\b\d+([.,]\d+)?$", cell)
    if not number or len(positions) < 2:
        return False
    expected = 2 * positions[0] - positions[1]
    return bool(np.isclose(approximate_numbers([number[0]])[0], expected, rtol=1e-3))
