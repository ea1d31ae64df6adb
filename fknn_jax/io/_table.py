"""Cells in rows, whatever the file format."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from fknn_jax.io._values import is_missing, is_numeric, to_floats


@dataclass(frozen=True)
class Table:
    """Rows of trimmed cells. With `names`, every row has one cell per name."""

    rows: list[list[str]]
    lines: list[int]  # where each row is in the file, from 1
    names: list[str] | None = None
    header_line: int = 0
    doubt_points: bool = False  # semicolon files come from places where 1.234 may mean 1234

    @property
    def width(self) -> int:
        return max(map(len, self.rows))

    def column(self, j: int) -> list[str]:
        return [row[j] if j < len(row) else "" for row in self.rows]

    def name(self, j: int) -> str:
        return (self.names and self.names[j]) or f"column {j}"

    def holds_text(self, j: int) -> bool:
        """Whether text outweighs numbers in a sample of the column, so a typo changes nothing."""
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
