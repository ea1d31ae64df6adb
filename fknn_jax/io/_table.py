"""What a format makes of a file, before anyone decides which of its numbers are curves."""

import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax.io._dataset import Dataset
from fknn_jax.io._options import Column
from fknn_jax.io._positions import rough
from fknn_jax.io._values import is_missing, is_numeric, shown, to_floats


def filled(row: list[str]) -> int:
    return len(row) - row.count("")


@dataclass(frozen=True)
class Table:
    """Rows of trimmed cells, with the line that each stands in."""

    rows: list[list[str]]
    lines: list[int]
    names: list[str] | None = None
    header_line: int = 0
    doubt_points: bool = False  # semicolon files come from places where 1.234 may mean 1234
    positions: list[str] | None = None  # a second header row that holds the grid
    positions_line: int = 0
    declared: dict[int, list[str]] = field(default_factory=dict)  # columns of text, and its values
    has_header: bool = False  # whether the format says that the first row holds the names
    _numbers: dict[int, np.ndarray] = field(default_factory=dict, init=False, compare=False)
    _counts: dict[tuple[int, ...], int] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def width(self) -> int:
        return max(map(len, self.rows))

    @property
    def extent(self) -> tuple[int, int]:
        """Where the columns between the empty margins start and stop."""

        def is_used(j: int) -> bool:
            return any(j < len(row) and row[j] for row in self.rows)

        columns = range(self.width)
        return next(filter(is_used, columns)), next(filter(is_used, reversed(columns))) + 1

    @property
    def place(self) -> str:
        return f"lines {self.lines[0]} to {self.lines[-1]}"

    def part(self, rows: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def below(self, start: int) -> "Table":
        return replace(self, rows=self.rows[start:], lines=self.lines[start:])

    def cut(self, start: int, stop: int) -> "Table":
        """The columns from `start` to `stop`, with short rows filled up."""
        if start == 0 and all(len(row) == stop for row in self.rows):
            return self
        return replace(self, rows=[(r + [""] * (stop - len(r)))[start:stop] for r in self.rows])

    def column(self, j: int) -> list[str]:
        return [row[j] if j < len(row) else "" for row in self.rows]

    def name(self, j: int) -> str:
        return (self.names and j < len(self.names) and self.names[j]) or f"column {j}"

    def numbers(self, j: int) -> Float[np.ndarray, " rows"]:
        """A column's rough numbers, to judge it by."""
        if j not in self._numbers:
            self._numbers[j] = rough(self.column(j))
        return self._numbers[j]

    def distinct(self, *columns: int) -> int:
        """How many different combinations of cells these columns have."""
        if columns not in self._counts:
            self._counts[columns] = len({*zip(*map(self.column, columns), strict=True)}) or 1
        return self._counts[columns]

    def holds_text(self, j: int) -> bool:
        """Whether text outweighs numbers in a sample of the column, so a typo changes nothing."""
        sample = self.rows[:: len(self.rows) // 20 + 1]
        cells = [row[j] for row in sample if j < len(row) and not is_missing(row[j])]
        return j in self.declared or 2 * sum(map(is_numeric, cells)) < len(cells)

    def floats(self, columns: list[int], decimal: str | None) -> Float[np.ndarray, "n columns"]:
        """The numbers in `columns`, with NaN where a row ends before them."""
        cells = [row[j] for row in self.cut(0, self.width).rows for j in columns]
        lines = [line for line in self.lines for _ in columns]
        values = to_floats(cells, lines, decimal, doubt_points=self.doubt_points)
        return values.reshape(len(self.rows), len(columns))

    def locate(self, column: Column, option: str) -> int:
        """The position of a column given by position, exact name, or name in another case."""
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
        found = [j for j, name in enumerate(self.names) if name == wanted] or [
            j for j, name in enumerate(self.names) if name.casefold() == wanted.casefold()
        ]
        if len(found) != 1:
            raise ValueError(
                f"{option}= names {column!r}, but {len(found) or 'no'} columns have that name. "
                f"The columns are {self.listing(range(self.width))}."
            )
        return found[0]

    def select(self, curve: list[Column] | slice) -> list[int]:
        """The positions of the columns that `curve=` names."""
        chosen: Iterable[Column] = range(self.width)[curve] if isinstance(curve, slice) else curve
        columns = [self.locate(column, "curve") for column in chosen]
        if not columns or len({*columns}) < len(columns):
            raise ValueError(
                f"curve= selects no columns of the {self.width}, or one of them twice."
            )
        return columns

    def listing(self, columns: Collection[int]) -> str:
        names = [shown(self.name(j)) for j in columns]
        return ", ".join(names if len(names) <= 8 else [*names[:4], "…", *names[-4:]])

    def span(self, columns: Sequence[int]) -> str:
        """The first and last of the columns, as quoted in a message."""
        return " … ".join(shown(self.name(j)) for j in dict.fromkeys([columns[0], columns[-1]]))


class Declared(NamedTuple):
    """A table whose file declares the type of each column, as ARFF does."""

    table: Table
    nested: tuple[int, Dataset] | None
    """The column that holds whole cases, and those."""
    extra: dict[str, np.ndarray]


Arrays = dict[str, np.ndarray]
"""The variables of MATLAB, NumPy or R, by name."""

Content = Table | Declared | Arrays | Dataset
"""A `Dataset` if the format itself says what the curves are."""
