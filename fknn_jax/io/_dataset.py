"""What a file is read into."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Shaped

from fknn_jax.io._values import shown, to_floats


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """Curves with their labels and positions. Print it to see what was taken for what.

    Attributes:
        x: The curves in float64, `(n, T)` or `(n, channels, T)`, with NaN for missing points.
            Where lengths or positions differ, a list of `(T_i,)` or `(channels, T_i)` arrays.
        y: The labels, `(n,)`: integers if all are whole numbers, otherwise strings as spelled
            in the file. None if the file has no labels.
        grid: The positions of the points, `(T,)`, or 1 … T if the file gives none.
            One array per curve where `x` is a list.
        columns: The other columns by name, such as ids and remarks, each `(n,)`.
        channels: The names of the channels, if there are several and the file names them.
    """

    x: Float[np.ndarray, "n *channels T"] | list[Float[np.ndarray, "*channels _"]]
    y: Shaped[np.ndarray, " n"] | None
    grid: Float[np.ndarray, " T"] | list[Float[np.ndarray, " _"]]
    columns: dict[str, Shaped[np.ndarray, " n"]] = field(default_factory=dict)
    channels: tuple[str, ...] | None = field(default=None, kw_only=True)
    _notes: dict[str, str] = field(default_factory=dict, kw_only=True)

    @property
    def by_channel(self) -> Any:
        """`x` as a dict by channel, so that a model keeps their names; without names, as it is."""
        if self.channels is None:
            return self.x
        if isinstance(self.x, list):
            return {name: [case[c] for case in self.x] for c, name in enumerate(self.channels)}
        return dict(zip(self.channels, self.x.swapaxes(0, 1), strict=True))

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

    def __str__(self) -> str:
        notes = {
            "x": "",
            "y": "none",
            "grid": "none given, so the points are counted",
        } | self._notes
        notes.pop("heading", None)
        if self.y is not None:
            classes = [f"{c} ({n})" for c, n in zip(*np.unique_counts(self.y), strict=True)]
            notes["y"] = f"{self._notes.get('y', 'given')}: {some(classes)}"
        if self.channels:
            notes["x"] += f"; data.by_channel names the channels {some([*self.channels])}"
        if isinstance(self.grid, list):
            notes["grid"] += "; it differs between curves, see fk.resample(data.x, data.grid)"
        elif len(self.grid):
            notes["grid"] += f": {self.grid[0]:g} to {self.grid[-1]:g}"
        return "\n".join([repr(self), *(f"  {k:<8}{note}" for k, note in notes.items() if note)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def notes_of(data: Dataset) -> dict[str, str]:
    return data._notes


def noting(data: Dataset, **notes: str | Literal[False]) -> Dataset:
    """Record where the parts of a data set came from. Empty notes are left out."""
    return replace(data, _notes=data._notes | {part: note for part, note in notes.items() if note})


def noting_label(data: Dataset, heading: str, where: str = "") -> Dataset:
    """Record the column that the labels came from."""
    return noting(data, y=shown(heading) + where, heading=heading)


def some(items: list[str]) -> str:
    """The first few items, for a message."""
    return ", ".join(items[:6] + ["…"] * (len(items) > 6))


def left_out(lines: Iterable[int], used: Iterable[int]) -> str:
    """The lines that were not used, as ranges."""
    unused = sorted({*lines} - {*used})
    runs = [[n for _, n in run] for _, run in groupby(enumerate(unused), lambda p: p[1] - p[0])]
    ranges = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return f"line{'s' * (len(unused) > 1)} {some(ranges)}" if unused else ""


def counted(length: int) -> Float[np.ndarray, " T"]:
    """The grid of a curve without positions."""
    return np.arange(1.0, length + 1)


def plain_case(
    channels: list[str], line: int
) -> tuple[Float[np.ndarray, "channels T"], Float[np.ndarray, " T"]]:
    """Comma-separated channels, of which the shorter ones end in NaN."""
    cells = [channel.split(",") for channel in channels]
    curve = np.full((len(cells), max(map(len, cells))), np.nan)
    for row, values in zip(curve, cells, strict=True):
        row[: len(values)] = to_floats(values, [line] * len(values), ".")
    return curve, counted(curve.shape[1])


def assemble(
    curves: list[Float[np.ndarray, "channels _"]],
    grids: list[Float[np.ndarray, " _"]],
    y: Shaped[np.ndarray, " n"] | None,
    columns: dict[str, Shaped[np.ndarray, " n"]],
) -> Dataset:
    """Stack the curves if they share a grid, and drop the axis of a single channel."""
    if len(curves[0]) == 1:
        curves = [curve[0] for curve in curves]
    if all(grid is grids[0] or np.array_equal(grid, grids[0]) for grid in grids):
        return Dataset(np.stack(curves), y, grids[0], columns)
    return Dataset(curves, y, grids, columns)
