"""The grid on which curves are measured, with weights for interpolating and integrating on it."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient
from fknn_jax._runtime.checks import unmasked
from fknn_jax._runtime.sizes import BLOCK, STANDARD_LENGTH, loose_padded_size, round_up

Positions = tuple[float, ...]
"""The type of a grid in hashable form: the positions of a curve's points, as a tuple."""


def as_grid(points: Any, name: str = "grid") -> Positions:
    """Return `points` as a tuple of floats, after checking that they are finite and strictly
    increasing or strictly decreasing. `name` is what error messages call the argument.
    """
    try:
        grid = np.asarray(unmasked(points), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be one sequence of numbers; for per-curve grids use fk.resample first"
        ) from error
    if grid.ndim != 1 or grid.size == 0:
        raise ValueError(
            f"{name} must be one sequence of numbers, not of shape {grid.shape}; "
            "for per-curve grids use fk.resample first"
        )
    if not np.isfinite(grid).all():
        raise ValueError(f"{name} has non-finite values")
    steps = np.diff(grid)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(
            f"{name} must rise or fall strictly; sort the points, and merge repeated positions"
        )
    return tuple(grid.tolist())


def default_grid(length: int) -> Positions:
    """Return the grid 1, 2, …, `length`, which is used for curves that come without positions."""
    return as_grid(np.arange(1, length + 1))


def same_grid(a: Positions, b: Positions) -> bool:
    """Return whether two grids have the same points, to within a hundredth of the smallest step."""
    if len(a) != len(b):
        return False
    step = np.abs(np.diff(a)).min() if len(a) > 1 else 0.0
    return bool(np.abs(np.subtract(a, b)).max() <= step / 100)


def normalise_magnitude(weights: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """Multiply `weights` by the power of two that brings their largest magnitude into [0.5, 1).

    This avoids overflow and underflow without any rounding error. It scales all distances alike, so
    the nearest neighbours stay the same.
    """
    xp = namespace(weights)
    return weights * xp.ldexp(1.0, -xp.frexp(stop_gradient(abs(weights).max()))[1])


def trapezoid(nodes: Float[AnyArray, " F"]) -> Float[AnyArray, " F"]:
    """Return the weights of the trapezoid rule on the given nodes. A single node has weight 1."""
    if len(nodes) == 1:
        return np.ones(1)
    steps = namespace(nodes).diff(nodes, prepend=nodes[:1], append=nodes[-1:])
    return (steps[1:] + steps[:-1]) / 2


@dataclass(frozen=True, eq=False)
class Grid:
    """The positions at which a covariate's curves are measured. The methods of a `SemiMetric`
    receive a `Grid`, and can use it to interpolate and integrate curves.

    Attributes:
        points: The positions, in increasing order.
    """

    points: Float[AnyArray, " T"]
    eps: float = float(np.finfo(np.float32).eps)
    """The machine epsilon of the floating-point type in which the curves are compared."""
    loose: bool = False
    """Whether arrays on this grid are padded to a few coarse standard sizes. That wastes some
    arithmetic, but lets data of different lengths share compiled programs.
    """

    def __len__(self) -> int:
        return len(self.points)

    @property
    def weights(self) -> Float[AnyArray, " T"]:
        """The weight of each grid point when a curve is integrated by the trapezoid rule."""
        return trapezoid(self.points)

    @property
    def step(self) -> float:
        """The mean distance between adjacent grid points."""
        return float(np.ptp(self.points)) / (len(self) - 1) if len(self) > 1 else 1.0

    @property
    def rows(self) -> int:
        """The number of points to which curves on this grid are padded for compiled code."""
        return (
            max(loose_padded_size(len(self)), STANDARD_LENGTH)
            if self.loose
            else round_up(len(self), BLOCK)
        )

    def locate(self, positions: Any) -> tuple[Int[AnyArray, " F"], Float[AnyArray, " F"]]:
        """Return the index of the grid point at or before each position, and the fraction of the
        way from that point to the next. A position outside the grid is an error unless it is
        traced.
        """
        if is_traced(positions):
            place = jnp.interp(jnp.asarray(positions), self.points, np.arange(1.0 * len(self)))
            return place.astype(np.int32), place - jnp.floor(place)
        positions = np.asarray(positions, dtype=np.float64)
        first, last, slack = self.points[0], self.points[-1], 1e-4 * self.step
        outside = positions[(positions < first - slack) | (positions > last + slack)]
        if outside.size:
            raise ValueError(f"{outside[0]:g} is outside the grid [{first:g}, {last:g}]")
        index = np.interp(positions, self.points, np.arange(len(self)))
        index = np.where(np.abs(index - index.round()) < 1e-9, index.round(), index)
        left = index.astype(np.int32)
        return left, index - left

    def nodes(self, start: float, stop: float) -> Float[AnyArray, " F"]:
        """Return the positions at which to evaluate a curve to integrate it over an interval: the
        two ends, and the grid points between them.
        """
        if is_traced(start, stop):
            # To keep the shape static, outside points move to the ends, and so add no width.
            return jnp.clip(self.points, start, stop)
        self.locate([start, stop])  # Raises an error if an end is outside the grid.
        slack = 1e-9 * self.step
        inner = self.points[(self.points > start + slack) & (self.points < stop - slack)]
        return np.concatenate([[start], inner, [stop]])

    def combine(self, positions: Any, weights: Any) -> Float[AnyArray, " T"]:
        """Return the vector `v` for which `v @ x` is the weighted sum of a curve `x` at
        `positions`.

        Between grid points the curve is interpolated linearly.
        """
        left, fraction = self.locate(positions)
        if is_traced(fraction):
            hats = 1 - abs((left + fraction)[:, None] - np.arange(1.0 * len(self))[None])
            return (hats.clip(0) * jnp.reshape(weights, (-1, 1))).sum(axis=0)
        vector = np.zeros(len(self) + 1)
        np.add.at(vector, left, (1 - fraction) * weights)
        np.add.at(vector, left + 1, fraction * weights)
        return vector[:-1]

    def integral(self, start: float, stop: float) -> Float[AnyArray, " T"]:
        """Return the vector `v` for which `v @ x` is the integral of a curve `x` from `start` to
        `stop`, by the trapezoid rule.
        """
        nodes = self.nodes(start, stop)
        return self.combine(nodes, trapezoid(nodes))
