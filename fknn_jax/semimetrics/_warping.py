"""Dynamic time warping."""

from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._runtime.arrays import (
    AnyArray,
    pad,
    static,
)
from fknn_jax._runtime.checks import count, number
from fknn_jax._runtime.linear import root
from fknn_jax._runtime.loops import repeat
from fknn_jax._runtime.sizes import ladder
from fknn_jax.semimetrics._base import Constants, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Features
from fknn_jax.semimetrics._reading import projection, read, sampling

SHORT = 128
"""Curves up to this length share one program, whether or not they were averaged down."""


@dataclass(frozen=True)
class Dtw(SemiMetric):
    """Dynamic time warping, with squared differences, within a band around the diagonal.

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
        return _Warped(length, reach, lanes=ladder(reach + 3, 16))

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

    costly: ClassVar[bool] = True

    def between(self, learned: Features, query: Features, cases: Array) -> Float[Array, "n m"]:
        half = self.lanes // 2
        d = np.arange(-half, half, dtype=np.int32)

        def costs(i: Int[Array, " lanes"], j: Int[Array, " lanes"]) -> Float[Array, "lanes n m"]:
            inside = (jnp.minimum(i, j) >= 0) & (jnp.abs(i - j) <= self.reach)
            a, b = (side.values.at[k].get(mode="clip") for side, k in ((learned, i), (query, j)))
            return (a[:, :, None] - b[:, None]) ** 2 + jnp.where(inside, 0, jnp.inf)[:, None, None]

        def advance(t: Array, last: _Diagonals) -> _Diagonals:
            even, odd = last  # The outermost lanes lie beyond the band, and stay infinite.
            before = _least(_least(even[:-1], even[1:]), odd[1:])
            odd = odd.at[1:].set(costs(t + d[1:] - 1, t - d[1:]) + before)
            before = _least(_least(odd[:-1], odd[1:]), even[:-1])
            return _Diagonals(even.at[:-1].set(costs(t + d[:-1], t - d[:-1]) + before), odd)

        shape = self.lanes, learned.values.shape[1], len(cases)
        none = jnp.full(shape, jnp.inf, query.values.dtype)
        last = repeat(
            self.length, len(query.values), advance, _Diagonals(none.at[half].set(0), none)
        )
        return root(last.even[half])


def _least(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # Cheaper than `minimum`, which looks for NaN.
