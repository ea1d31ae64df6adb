"""Cells in rows, whatever the file format."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from fknn_jax.io._positions import rough
from fknn_jax.io._values import is_missing, is_numeric, to_floats


def filled(row: list[str]) -> int:
    return len(row) - row.count("")


@dataclass(frozen=True)
class Table:
    """Rows of trimmed cells. With `names`, every row has one cell per name."""

    rows: list[list[str]]
    lines: list[int]  # where each row is in the file, from 1
    names: list[str] | None = None
    header_line: int = 0
    doubt_points: bool = False  # semicolon files come from places where 1.234 may mean 1234
    positions: list[str] | None = None  # a second header row that holds the grid
    positions_line: int = 0
    declared_text: frozenset[int] = frozenset()  # columns that are text even if they hold digits
    has_header: bool = False  # whether the format says that the first row holds the names
    _numbers: dict[int, np.ndarray] = field(default_factory=dict, init=False, compare=False)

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

    def cut(self, start: int, stop: int) -> "Table":
        """The columns from `start` to `stop`, with short rows filled up."""
        if start == 0 and all(len(row) == stop for row in self.rows):
            return self
        return replace(self, rows=[(r + [""] * (stop - len(r)))[start:stop] for r in self.rows])

    def below(self, start: int) -> "Table":
        return replace(self, rows=self.rows[start:], lines=self.lines[start:])

    def column(self, j: int) -> list[str]:
        return [row[j] if j < len(row) else "" for row in self.rows]

    def numbers(self, j: int) -> Float[np.ndarray, " rows"]:
        """A column's rough numbers, to judge it by. They are worked out once."""
        if j not in self._numbers:
            self._numbers[j] = rough(self.column(j))
        return self._numbers[j]

    def name(self, j: int) -> str:
        return (self.names and self.names[j]) or f"column {j}"

    def holds_text(self, j: int) -> bool:
        """Whether text outweighs numbers in a sample of the column, so a typo changes nothing."""
        if j in self.declared_text:
            return True
        sample = self.rows[:: len(self.rows) // 20 + 1]
        cells = [row[j] for row in sample if j < len(row) and not is_missing(row[j])]
        return 2 * sum(map(is_numeric, cells)) < len(cells)

    def floats(self, columns: list[int], decimal: str | None) -> Float[np.ndarray, "n columns"]:
        """The numbers in `columns`, with NaN where a row ends before them."""
        width = self.width
        cells: list[str] = []
        lines: list[int] = []
        for row, line in zip(self.rows, self.lines, strict=True):
            padded = row if len(row) == width else row + [""] * (width - len(row))
            cells += [padded[j] for j in columns]
            lines += [line] * len(columns)
        values = to_floats(cells, lines, decimal, doubt_points=self.doubt_points)
        return values.reshape(len(self.rows), len(columns))
