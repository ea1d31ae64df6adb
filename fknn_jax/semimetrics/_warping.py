"""Dynamic time warping."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._runtime.arrays import AnyArray, pad, static
from fknn_jax._runtime.checks import count, number
from fknn_jax._runtime.linear import root
from fknn_jax._runtime.loops import repeat
from fknn_jax._runtime.sizes import channel_slots, padded_size
from fknn_jax.semimetrics._base import Constants, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Embedded
from fknn_jax.semimetrics._linear import projection, read, sampling

SHORT = 128
"""Curves up to this length share one program, whether or not they were averaged down."""
TOGETHER = 4
"""The channels whose differences one step of a loop adds up."""


@dataclass(frozen=True)
class Dtw(SemiMetric):
    """Dynamic time warping, with squared differences, within a band around the diagonal.

    The channels of a joint member are warped as one.

    Attributes:
        band: The largest shift, as a share of the curve's length.
        points: If given, longer curves are first averaged down to this many points. The cost per
            pair is `2 · band · points²`.
    """

    band: float = 0.1
    points: int | None = None

    embed = staticmethod(read)

    def __post_init__(self) -> None:
        points = None if self.points is None else count(self.points, "points", 2)
        self._set(band=number(self.band, "band"), points=points)
        if not 0 <= self.band <= 1:
            raise ValueError(f"band must be between 0 and 1, not {self.band:g}")

    def constants_on(self, grid: Grid) -> Constants:
        length = self._length(grid)
        if length == len(grid) > SHORT:
            return sampling(grid, grid.points, np.ones(length))
        matrix = np.eye(length)
        if length < len(grid):
            edges = np.linspace(grid.points[0], grid.points[-1], length + 1)
            matrix = np.stack([grid.integral(*ends) for ends in pairwise(edges)])
        return projection(grid, pad(matrix, max(length, SHORT), 0, axis=0))

    def distance_on(self, grid: Grid) -> Distance:
        length = self._length(grid)
        reach = min(int(np.ceil(self.band * length - 1e-9)), length - 1)
        return _Warped(length, reach, lanes=padded_size(reach + 3, 16))

    def _length(self, grid: Grid) -> int:
        return min(self.points or len(grid), len(grid))

    def __str__(self) -> str:
        return f"Dtw({self.band:.0%})"


class _Diagonals(NamedTuple):
    even: Float[Array, "lanes n m"]
    odd: Float[Array, "lanes n m"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Warped(Distance):
    """Fills the band two antidiagonals at a time, each for all its cells and all pairs at once.

    In step t, lane w holds the cells (t + d − 1, t − d) and (t + d, t − d), with d = w − lanes / 2.
    """

    length: Int[AnyArray, ""]
    reach: Int[AnyArray, ""]
    lanes: int = static()
    channels: Int[AnyArray, ""] | None = None
    slots: int = static(default=1)

    costly: ClassVar[bool] = True

    def across(self, channels: int) -> Distance:
        return replace(self, channels=channels, slots=channel_slots(channels))

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        half = self.lanes // 2
        d = np.arange(-half, half, dtype=np.int32)

        def costs(i: Int[Array, " lanes"], j: Int[Array, " lanes"]) -> Float[Array, "lanes n m"]:
            inside = (jnp.minimum(i, j) >= 0) & (jnp.abs(i - j) <= self.reach)
            barrier = jnp.where(inside, 0, jnp.inf).astype(query.values.dtype)[:, None, None]
            return self._plus_squares(barrier, learned.values, query.values, i, j)

        def advance(t: Array, last: _Diagonals) -> _Diagonals:
            even, odd = last  # The outermost lanes lie beyond the band, and stay infinite.
            before = _least(_least(even[:-1], even[1:]), odd[1:])
            odd = odd.at[1:].set(costs(t + d[1:] - 1, t - d[1:]) + before)
            before = _least(_least(odd[:-1], odd[1:]), even[:-1])
            return _Diagonals(even.at[:-1].set(costs(t + d[:-1], t - d[:-1]) + before), odd)

        shape = self.lanes, learned.values.shape[1], len(cases)
        none = jnp.full(shape, jnp.inf, query.values.dtype)
        start = _Diagonals(none.at[half].set(0), none)
        return root(repeat(self.length, len(query.values) // self.slots, advance, start).even[half])

    def _plus_squares(
        self,
        start: Float[Array, "lanes 1 1"],
        train: Float[Array, "F n"],
        query: Float[Array, "F m"],
        i: Int[Array, " lanes"],
        j: Int[Array, " lanes"],
    ) -> Float[Array, "lanes n m"]:
        """Add the squared differences between points `i` and `j`, in all channels."""
        if (channels := self.channels) is None:
            a, b = (side.at[k].get(mode="clip") for side, k in ((train, i), (query, j)))
            return (a[:, :, None] - b[:, None]) ** 2 + start

        def add(step: AnyArray, total: Array) -> Float[Array, "lanes n m"]:
            own = TOGETHER * step + np.arange(TOGETHER, dtype=np.int32)[:, None]
            a, b = (
                side.at[jnp.where(own < channels, k[None] * channels + own, len(side))].get(
                    mode="fill", fill_value=0, wrap_negative_indices=False
                )
                for side, k in ((train, i), (query, j))
            )
            return total + sum((a[c, :, :, None] - b[c, :, None]) ** 2 for c in range(TOGETHER))

        first = add(np.int32(0), start)
        if self.slots == TOGETHER:
            return first
        further = (channels - 1) // TOGETHER, self.slots // TOGETHER - 1
        return repeat(*further, lambda step, total: add(step + 1, total), first)


def _least(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # Cheaper than `minimum`, which looks for NaN.
