"""The axis of a curve: quadrature, interpolation and differentiation as constant weights."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient
from fknn_jax._runtime.checks import unmasked
from fknn_jax._runtime.sizes import BLOCK, LONG, loose_padded_size, round_up

Positions = tuple[float, ...]


def as_grid(points: Any, name: str = "grid") -> Positions:
    """Check that `points` is finite and strictly rising or falling, and make it hashable."""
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
    return as_grid(np.arange(1, length + 1))


def same_grid(a: Positions, b: Positions) -> bool:
    """Whether two grids agree to a hundredth of the smallest step."""
    if len(a) != len(b):
        return False
    step = np.abs(np.diff(a)).min() if len(a) > 1 else 0.0
    return bool(np.abs(np.subtract(a, b)).max() <= step / 100)


def near_one(weights: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """Rescale by a power of two: that is exact, and no semi-metric's order depends on scale."""
    xp = namespace(weights)
    return weights * xp.ldexp(1.0, -xp.frexp(stop_gradient(abs(weights).max()))[1])


def trapezoid(nodes: Float[AnyArray, " F"]) -> Float[AnyArray, " F"]:
    """Weights of the trapezoid rule. A single node has weight 1."""
    if len(nodes) == 1:
        return np.ones(1)
    steps = namespace(nodes).diff(nodes, prepend=nodes[:1], append=nodes[-1:])
    return (steps[1:] + steps[:-1]) / 2


@dataclass(frozen=True, eq=False)
class Grid:
    """The axis of a covariate, as the hooks of a `SemiMetric` get it.

    Attributes:
        points: The positions, rising.
    """

    points: Float[AnyArray, " T"]
    eps: float = float(np.finfo(np.float32).eps)
    """The relative precision of the values."""
    loose: bool = False
    """Whether constants are to be padded generously, to share programs with other data."""

    def __len__(self) -> int:
        return len(self.points)

    @property
    def weights(self) -> Float[AnyArray, " T"]:
        """The weights of the trapezoid rule."""
        return trapezoid(self.points)

    @property
    def step(self) -> float:
        """The mean distance between neighbouring points."""
        return float(np.ptp(self.points)) / (len(self) - 1) if len(self) > 1 else 1.0

    @property
    def rows(self) -> int:
        """The padded length of the curves."""
        return max(loose_padded_size(len(self)), LONG) if self.loose else round_up(len(self), BLOCK)

    def locate(self, positions: Any) -> tuple[Int[AnyArray, " F"], Float[AnyArray, " F"]]:
        """The grid point at or before each position, and the fraction of the way to the next."""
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
        """Both ends of an interval, and the grid points between them."""
        if is_traced(start, stop):  # The others fall on the ends, where they have no weight.
            return jnp.clip(self.points, start, stop)
        self.locate([start, stop])
        slack = 1e-9 * self.step
        inner = self.points[(self.points > start + slack) & (self.points < stop - slack)]
        return np.concatenate([[start], inner, [stop]])

    def combine(self, positions: Any, weights: Any) -> Float[AnyArray, " T"]:
        """The vector `v` for which `v @ x` is the weighted sum of `x` at `positions`."""
        left, fraction = self.locate(positions)
        if is_traced(fraction):
            hats = 1 - abs((left + fraction)[:, None] - np.arange(1.0 * len(self))[None])
            return (hats.clip(0) * jnp.reshape(weights, (-1, 1))).sum(axis=0)
        vector = np.zeros(len(self) + 1)
        np.add.at(vector, left, (1 - fraction) * weights)
        np.add.at(vector, left + 1, fraction * weights)
        return vector[:-1]

    def integral(self, start: float, stop: float) -> Float[AnyArray, " T"]:
        """The vector `v` for which `v @ x` is the integral of `x` over an interval."""
        nodes = self.nodes(start, stop)
        return self.combine(nodes, trapezoid(nodes))
