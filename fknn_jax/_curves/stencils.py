"""Finite-difference and Savitzky-Golay stencils, for derivatives and smoothing on any grid."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._runtime.arrays import AnyArray, pad
from fknn_jax._runtime.sizes import padded_size


class Stencil(NamedTuple):
    """A linear filter that differentiates or smooths curves, with separate weights at each point.

    Its result at point t is `Σ weights[:, t] · (x[rows[:, t]] − x[t]) / unit`. A filter that only
    smooths adds `x[t]` to that sum.
    """

    rows: Int[AnyArray, "taps T"]
    """For each grid point (column), the indices of the nearby points that the filter reads."""
    weights: Float[AnyArray, "taps T"]
    centre_gain: Float[AnyArray, " T"]
    """For each grid point t, the absolute weight that the filter gives to the curve's value at t
    itself. It is used to propagate rounding errors and importances.
    """
    unit: Float[AnyArray, ""]
    """A power of two by which the filter's output is divided to give the derivative in the grid's
    own units. It is kept out of the weights so that they neither overflow nor underflow.
    """
    taps: Int[AnyArray, ""]
    """The number of points that the filter reads for each result, not counting padding."""
    differences: Bool[AnyArray, ""]
    """Whether the filter takes a derivative, as opposed to only smoothing."""

    def padded(self, length: int, dtype: np.dtype) -> "Stencil":
        """Return the filter in `dtype`, padded with zeros to `length` grid points and to a standard
        number of weights per point, so that different filters share one compiled program.
        """
        rows, weights = (
            pad(pad(a, length, 0), padded_size(len(a), 64), 0, axis=0) for a in self[:2]
        )
        with np.errstate(over="ignore"):
            floats = (
                np.asarray(a, dtype) for a in (weights, pad(self.centre_gain, length, 0), self.unit)
            )
            return Stencil(rows.astype(np.int32), *floats, self.taps, self.differences)  # type: ignore[call-arg]

    def apply(self, x: Float[np.ndarray, "T n"]) -> Float[np.ndarray, "T n"]:
        """Filter the curves in the columns of `x`, in NumPy."""
        taps = zip(self.rows, self.weights, strict=True)
        change = sum(weights[:, None] * (x[rows] - x) for rows, weights in taps) / self.unit
        return change if self.differences else x + change

    def sources(self, importance: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
        """Map an importance for each point of the filtered curve back to the unfiltered curve.

        Each point's importance is divided among the points that the filter reads for it, in
        proportion to their absolute weights.
        """
        sizes = np.abs(self.weights)
        share = importance / (sizes.sum(axis=0) + self.centre_gain)
        return share * self.centre_gain + np.bincount(
            self.rows.ravel(), (share * sizes).ravel(), len(share)
        )


def stencils_for(grid: Grid, smoothing: int, derivative: int) -> list[Stencil]:
    """Return the filters to apply, in order, for a smoothing window and an order of derivative.

    With smoothing this is one Savitzky-Golay filter. Without it, it is one finite-difference filter
    for each order of the derivative.
    """
    if smoothing:
        return [savitzky_golay(grid, smoothing, derivative)]
    return [gradient(grid) for _ in range(derivative)]


def gradient(grid: Grid) -> Stencil:
    """Return the finite-difference stencil that takes the first derivative like
    `numpy.gradient`.
    """
    unit, index = _unit(grid), np.arange(len(grid))
    steps = np.diff(grid.points) / unit
    before, after = steps[:-1], steps[1:]
    behind = np.concatenate([[0], after / before / (before + after), 1 / steps[-1:]])
    ahead = np.concatenate([1 / steps[:1], before / after / (before + after), [0]])
    rows = np.clip([index - 1, index + 1], 0, len(grid) - 1)
    return _stencil(rows, np.stack([-behind, ahead]), unit, differences=True)


def savitzky_golay(grid: Grid, window: int, order: int) -> Stencil:
    """Return the Savitzky-Golay stencil for the derivative of a given `order`, on any grid.

    It fits a least-squares polynomial to the `window` points around each point. The degree is 2, or
    `order` if that is higher. Near the ends, the window is moved to stay inside the grid.
    """
    unit, index = _unit(grid), np.arange(len(grid))
    rows = np.clip(index - window // 2, 0, len(grid) - window)[:, None] + np.arange(window)
    gaps = (grid.points[rows] - grid.points[:, None]) / unit
    radius = np.abs(gaps).max(axis=1, keepdims=True)
    q, r = np.linalg.qr((gaps / radius)[:, :, None] ** np.arange(max(2, order) + 1))
    weights = np.linalg.solve(r, q.swapaxes(1, 2))[:, order] * math.factorial(order) / radius**order
    weights = np.where(rows == index[:, None], 0, weights)
    return _stencil(rows.T, weights.T, unit**order, differences=order > 0)


def _stencil(rows: np.ndarray, weights: np.ndarray, unit: float, differences: bool) -> Stencil:
    level_weight = 0 if differences else 1  # Smoothing adds `x[t]` back, and a derivative does not.
    centre_gain = np.abs(level_weight - weights.sum(axis=0))
    return Stencil(rows, weights, centre_gain, unit, np.int32(len(rows)), np.bool_(differences))


def _unit(grid: Grid) -> float:
    """Return a power of two close to the grid's mean step.

    Measuring steps in this unit keeps derivatives about as large as the curves, whatever the units
    of the grid, and adds no rounding error.
    """
    return float(np.ldexp(0.5, np.frexp(grid.step)[1]))
