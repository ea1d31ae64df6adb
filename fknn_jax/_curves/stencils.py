"""Derivatives and smoothing on any grid, as weights on each point's neighbours."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._runtime.arrays import AnyArray, pad
from fknn_jax._runtime.sizes import padded_size


class Stencil(NamedTuple):
    """Gives `Σ weights[:, t] · (x[rows[:, t]] − x[t]) / unit`, plus `x[t]` if smoothed."""

    rows: Int[AnyArray, "taps T"]
    weights: Float[AnyArray, "taps T"]
    own_gain: Float[AnyArray, " T"]
    """The size of the weight that this leaves on `x[t]` itself."""
    unit: Float[AnyArray, ""]
    taps: Int[AnyArray, ""]
    differences: Bool[AnyArray, ""]

    def padded(self, length: int, dtype: np.dtype) -> "Stencil":
        rows, weights = (
            pad(pad(a, length, 0), padded_size(len(a), 64), 0, axis=0) for a in self[:2]
        )
        with np.errstate(over="ignore"):
            floats = (
                np.asarray(a, dtype) for a in (weights, pad(self.own_gain, length, 0), self.unit)
            )
            return Stencil(rows.astype(np.int32), *floats, self.taps, self.differences)  # type: ignore[call-arg]

    def apply(self, x: Float[np.ndarray, "T n"]) -> Float[np.ndarray, "T n"]:
        taps = zip(self.rows, self.weights, strict=True)
        change = sum(weights[:, None] * (x[rows] - x) for rows, weights in taps) / self.unit
        return change if self.differences else x + change

    def sources(self, importance: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
        """Hand the importance of each result on to the points that it is made of."""
        sizes = np.abs(self.weights)
        share = importance / (sizes.sum(axis=0) + self.own_gain)
        return share * self.own_gain + np.bincount(
            self.rows.ravel(), (share * sizes).ravel(), len(share)
        )


def stencils_for(grid: Grid, smoothing: int, derivative: int) -> list[Stencil]:
    """Those that a member applies, in turn."""
    if smoothing:
        return [savitzky_golay(grid, smoothing, derivative)]
    return [gradient(grid) for _ in range(derivative)]


def gradient(grid: Grid) -> Stencil:
    """`numpy.gradient`."""
    unit, index = _unit(grid), np.arange(len(grid))
    steps = np.diff(grid.points) / unit
    before, after = steps[:-1], steps[1:]
    behind = np.concatenate([[0], after / before / (before + after), 1 / steps[-1:]])
    ahead = np.concatenate([1 / steps[:1], before / after / (before + after), [0]])
    rows = np.clip([index - 1, index + 1], 0, len(grid) - 1)
    return _stencil(rows, np.stack([-behind, ahead]), unit, differences=True)


def savitzky_golay(grid: Grid, window: int, order: int) -> Stencil:
    """The derivative of the least-squares polynomial through the `window` points around each point.

    Its degree is 2, or `order` if that is higher. Near the ends, the window stays inside the grid.
    """
    unit, index = _unit(grid), np.arange(len(grid))
    rows = np.clip(index - window // 2, 0, len(grid) - window)[:, None] + np.arange(window)
    gaps = (grid.points[rows] - grid.points[:, None]) / unit
    reach = np.abs(gaps).max(axis=1, keepdims=True)
    q, r = np.linalg.qr((gaps / reach)[:, :, None] ** np.arange(max(2, order) + 1))
    weights = np.linalg.solve(r, q.swapaxes(1, 2))[:, order] * math.factorial(order) / reach**order
    weights = np.where(rows == index[:, None], 0, weights)
    return _stencil(rows.T, weights.T, unit**order, differences=order > 0)


def _stencil(rows: np.ndarray, weights: np.ndarray, unit: float, differences: bool) -> Stencil:
    own_gain = np.abs((not differences) - weights.sum(axis=0))
    return Stencil(rows, weights, own_gain, unit, np.int32(len(rows)), np.bool_(differences))


def _unit(grid: Grid) -> float:
    """A power of two near the step, which keeps derivatives near the size of the curves."""
    return float(np.ldexp(0.5, np.frexp(grid.step)[1]))
