"""The parsed content of a file, chiefly a `Table` of text, before its curves are located."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax.io._dataset import Dataset, PassedOver
from fknn_jax.io._options import Column
from fknn_jax.io._positions import approximate_numbers
from fknn_jax.io._values import is_missing, is_numeric, quoted, to_floats


def count_filled(row: list[str]) -> int:
    """Return the number of cells in a row that are not empty."""
    return len(row) - row.count("")


class Covered(str):
    """An empty cell of a workbook that a merged cell to its left covers.

    It counts as empty, since a title may be merged across the whole table. Readers that know the
    cell to be a label take its `text`.
    """

    text: str = ""


def shown(cell: str) -> str:
    """Return the text that a spreadsheet shows over a cell, which may be a merged cell's."""
    return cell.text if isinstance(cell, Covered) else cell


@dataclass(frozen=True)
class Table:
    """A table read from a file, as rows of text cells with their line numbers."""

    rows: list[list[str]]
    """The text of each row's cells, without surrounding spaces. Rows may differ in length."""
    lines: list[int]
    """The line number in the file of each row, counted from 1."""
    names: list[str] | None = None
    """The column names, or None if no header has been identified."""
    header_line: int = 0
    """The line number of the column names, or 0 if there are none."""
    ambiguous_points: bool = False
    """Whether the point in a number such as 1.234 might separate thousands.

    This holds for files separated by semicolons, which come from countries with a decimal comma.
    """
    positions: list[str] | None = None
    """The cells of a second header row that holds the grid, or None if there is no such row."""
    positions_line: int = 0
    """The line number of a second header row that holds the grid, or 0 if there is none."""
    positions_title: str = ""
    """The cell that names the second header row, such as "Wavelength (nm)", or "" if none does."""
    units: list[str] | None = None
    """The cells of a row of units below the column names, or None if there is no such row."""
    declared: dict[int, list[str]] = field(default_factory=dict)
    """The columns that an ARFF header declares as not numeric, each with its permitted values.

    The keys are column indices. The list is empty unless the column is nominal.
    """
    filled: tuple[int, ...] = ()
    """The columns whose empty cells have been filled from above, because they were merged cells."""
    has_header: bool = False
    """Whether the format guarantees that the first row holds column names, as in a data frame."""
    _numbers_cache: dict[int, np.ndarray] = field(default_factory=dict, init=False, compare=False)
    _text_cache: dict[int, bool] = field(default_factory=dict, init=False, compare=False)
    _distinct_cache: dict[tuple[int, ...], int] = field(
        default_factory=dict, init=False, compare=False
    )

    @cached_property
    def width(self) -> int:
        """The number of cells in the longest row."""
        return max(map(len, self.rows))

    @property
    def extent(self) -> tuple[int, int]:
        """The start and stop of the range of columns, without empty columns at either side."""

        def is_used(j: int) -> bool:
            return any(j < len(row) and row[j] for row in self.rows)

        columns = range(self.width)
        return next(filter(is_used, columns)), next(filter(is_used, reversed(columns))) + 1

    @property
    def place(self) -> str:
        """The lines of the file that the table covers, as text such as "lines 2 to 40"."""
        return f"lines {self.lines[0]} to {self.lines[-1]}"

    def part(self, rows: Sequence[int]) -> "Table":
        """Return a table of only the rows with the given indices."""
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def below(self, start: int) -> "Table":
        """Return the table without its first `start` rows."""
        return replace(self, rows=self.rows[start:], lines=self.lines[start:])

    def cut(self, start: int, stop: int) -> "Table":
        """Return the table with each row padded with empty cells and sliced to `start:stop`."""
        if start == 0 and all(len(row) == stop for row in self.rows):
            return self
        return replace(self, rows=[(r + [""] * (stop - len(r)))[start:stop] for r in self.rows])

    def column(self, j: int) -> list[str]:
        """Return the cells of column `j`, with an empty string for each row that is too short."""
        try:
            return list(map(itemgetter(j), self.rows))
        except IndexError:
            return [row[j] if j < len(row) else "" for row in self.rows]

    def name(self, j: int) -> str:
        """Return the name of column `j`, or a name such as "column 3" if it has none."""
        if self.names and j < len(self.names) and self.names[j]:
            return self.names[j]
        return f"column {j}"

    def numbers(self, j: int) -> Float[np.ndarray, " rows"]:
        """Return column `j` converted leniently to numbers, with NaN for other text.

        The result is cached. It serves to detect the table's layout, and not as data.
        """
        if j not in self._numbers_cache:
            self._numbers_cache[j] = approximate_numbers(self.column(j))
        return self._numbers_cache[j]

    def distinct(self, *columns: int) -> int:
        """Return the number of distinct combinations of cells in the given columns, at least 1."""
        if columns not in self._distinct_cache:
            cells = list(map(self.column, columns))
            combinations = cells[0] if len(cells) == 1 else zip(*cells, strict=True)
            self._distinct_cache[columns] = len(set(combinations)) or 1
        return self._distinct_cache[columns]

    def holds_text(self, j: int) -> bool:
        """Return whether column `j` is a column of text rather than of numbers.

        It is if the file declares so, or if most of its non-missing cells in a sample of up to 20
        rows are not numbers. Going by the majority keeps one typo from changing the answer.
        """
        if j not in self._text_cache:
            sample = self.rows[:: len(self.rows) // 20 + 1]
            cells = [row[j] for row in sample if j < len(row) and not is_missing(row[j])]
            self._text_cache[j] = 2 * sum(map(is_numeric, cells)) < len(cells)
        return j in self.declared or self._text_cache[j]

    def floats(self, columns: list[int], decimal: str | None) -> Float[np.ndarray, "n columns"]:
        """Convert the given columns to a matrix of floats, with NaN for missing cells.

        `decimal` is the decimal mark, or None to infer it. A cell that is not a number is an error.
        """
        cells = [row[j] for row in self.cut(0, self.width).rows for j in columns]
        lines = [line for line in self.lines for _ in columns]
        values = to_floats(cells, lines, decimal, ambiguous_points=self.ambiguous_points)
        return values.reshape(len(self.rows), len(columns))

    def locate(self, column: Column, option: str) -> int:
        """Return the index of the column that the user gave by position or by name.

        If no name matches exactly, upper and lower case are ignored. `option` is the option of
        `read` that gave the column, for error messages.
        """
        if isinstance(column, int):
            if -self.width <= column < self.width:
                return column % self.width
            raise ValueError(
                f"{option}= asks for position {column}, but there are {self.width} columns, "
                "counted from 0. Put a name in quotes."
            )
        if self.names is None:
            raise ValueError(
                f"{option}= names {column!r}, but no header was found. Give a position from 0, or "
                "pass header=True."
            )
        wanted = unicodedata.normalize("NFC", column.strip())
        found = [j for j, name in enumerate(self.names) if name == wanted]
        if not found:
            found = [j for j, name in enumerate(self.names) if name.casefold() == wanted.casefold()]
        if len(found) != 1:
            raise ValueError(
                f"{option}= names {column!r}, but {len(found) or 'no'} columns have that name. "
                f"The columns are {self.listing(range(self.width))}."
            )
        return found[0]

    def select(self, curve: list[Column] | slice) -> list[int]:
        """Return the indices of the columns that hold the curves' values, which the user gave in
        `curve` as a list of names or positions, or as a slice.
        """
        chosen: Iterable[Column] = range(self.width)[curve] if isinstance(curve, slice) else curve
        columns = [self.locate(column, "curve") for column in chosen]
        if not columns or len({*columns}) < len(columns):
            raise ValueError(
                f"curve= selects no columns (there are {self.width}), or selects one twice."
            )
        return columns

    def listing(self, columns: Collection[int]) -> str:
        """Return the quoted names of the columns for a message, shortened if there are over 8."""
        names = [quoted(self.name(j)) for j in columns]
        return ", ".join(names if len(names) <= 8 else [*names[:4], "…", *names[-4:]])

    def span(self, columns: Sequence[int]) -> str:
        """Return the quoted names of the first and last of the columns, as in `'400' … '700'`."""
        return " … ".join(quoted(self.name(j)) for j in dict.fromkeys([columns[0], columns[-1]]))


class ArffContent(NamedTuple):
    """The content of an ARFF file: a table whose header declares the type of each column."""

    table: Table
    nested: tuple[int, Dataset] | None
    """The index of the column that holds all channels of a case in one cell (a "relational
    attribute" in ARFF), and the curves read from it. None if there is no such column.
    """
    extra: dict[str, np.ndarray]
    """Values for each case that are not in the table, by name: the weights that ARFF rows may
    have.
    """


@dataclass(frozen=True)
class Arrays:
    """The variables of a MATLAB, NumPy or R file."""

    by_name: dict[str, np.ndarray]
    """The arrays by name. Curves of unequal lengths are an array of objects, one for each case."""
    structures: dict[str, str] = field(default_factory=dict)
    """For each array that is a field of a structure, the name of that structure."""
    unread: list[PassedOver] = field(default_factory=list)
    """The variables that hold numbers, but in no form that can be a set of curves."""


Content = Table | ArffContent | Arrays | Dataset
"""Anything that parsing a file can return.

It is a finished `Dataset` if the format itself says what the curves are, as JCAMP-DX does. In the
other types, the curves still have to be located.
"""
