"""What a file is read into."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Shaped


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """The curves of one file, with their labels and positions.

    Attributes:
        x: The curves in float64, `(n, T)` or `(n, channels, T)`, with NaN for missing points.
            Where lengths or positions differ, a list of `(T_i,)` or `(channels, T_i)` arrays.
        y: The labels, `(n,)`: integers if all are whole numbers, otherwise strings as spelled
            in the file. None if the file has no labels.
        grid: The positions of the points, `(T,)`, or 1 … T if the file gives none.
            One array per curve where `x` is a list.
        columns: The other columns by name, such as ids and remarks, each `(n,)`.
    """

    x: Float[np.ndarray, "n *channels T"] | list[Float[np.ndarray, "*channels _"]]
    y: Shaped[np.ndarray, " n"] | None
    grid: Float[np.ndarray, " T"] | list[Float[np.ndarray, " _"]]
    columns: dict[str, Shaped[np.ndarray, " n"]] = field(default_factory=dict)

    def __repr__(self) -> str:
        lengths = sorted({curve.shape[-1] for curve in self.x})
        points = " to ".join(map(str, sorted({*lengths[:1], *lengths[-1:]})))
        parts = [f"curves={len(self.x)}", f"points={points or 0}"]
        if len(self.x) and self.x[0].ndim == 2:
            parts.insert(1, f"channels={len(self.x[0])}")
        parts.append("no labels" if self.y is None else f"classes={len(np.unique(self.y))}")
        if self.columns:
            names = [*self.columns][:5] + ["…"] * (len(self.columns) > 5)
            parts.append(f"columns={names}")
        return f"Dataset({', '.join(parts)})"


def counted(length: int) -> Float[np.ndarray, " T"]:
    """The grid of a curve without positions."""
    return np.arange(1.0, length + 1)


def assemble(
    curves: list[Float[np.ndarray, "channels _"]],
    grids: list[Float[np.ndarray, " _"]],
    y: Shaped[np.ndarray, " n"] | None,
    columns: dict[str, Shaped[np.ndarray, " n"]],
) -> Dataset:
    """Stack the curves if they share a grid, and drop the axis of a single channel."""
    if len(curves[0]) == 1:
        curves = [curve[0] for curve in curves]
    if all(np.array_equal(grid, grids[0]) for grid in grids):
        return Dataset(np.stack(curves), y, grids[0], columns)
    return Dataset(curves, y, grids, columns)
