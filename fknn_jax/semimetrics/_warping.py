"""The `Dtw` semi-metric: dynamic time warping within a band."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._runtime.arrays import AnyArray, pad, static
from fknn_jax._runtime.checks import read_count, read_number
from fknn_jax._runtime.linear import safe_sqrt
from fknn_jax._runtime.loops import repeat
from fknn_jax._runtime.sizes import channel_slots, padded_size
from fknn_jax.semimetrics._base import Constants, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Embedded
from fknn_jax.semimetrics._linear import linear_embedding, projection, sampling

PADDED_LENGTH = 128
"""The length to which shorter curves are padded before dynamic time warping.

All curves up to this length then share one compiled program. A larger value wastes more work on
padding; a smaller one means more compilations.
"""
CHANNELS_PER_STEP = 4
"""The number of channels whose squared differences one loop iteration of time warping adds up.

It must divide every padded channel count that `channel_slots` returns. A smaller value means more
loop overhead.
"""


@dataclass(frozen=True)
class Dtw(SemiMetric):
    """The dynamic time warping distance, which compares shapes while allowing shifts in timing.

    The distance is the square root of the smallest `Σ (x[i] − y[j])²` over all monotone alignments
    of the points `i` of curve `x` with the points `j` of curve `y`, from the first points to the
    last. The shift `|i − j|` is limited by a Sakoe–Chiba band. If a member has several channels,
    they share one alignment. Shifts are counted in grid points, so resample a very uneven grid
    first.

    Attributes:
        band: The largest allowed shift, as a fraction of the curve's length, from 0 to 1.
        points: If given, longer curves are first averaged down to this many points. The work for
            each pair of curves is about `2 · band · points²`.
    """

    band: float = 0.1
    points: int | None = None

    embed = staticmethod(linear_embedding)

    def __post_init__(self) -> None:
        points = None if self.points is None else read_count(self.points, "points", 2)
        self._set(band=read_number(self.band, "band"), points=points)
        if not 0 <= self.band <= 1:
            raise ValueError(f"band must be between 0 and 1, not {self.band:g}")

    def constants_on(self, grid: Grid) -> Constants:
        length = self._length(grid)
        if length == len(grid) > PADDED_LENGTH:
            return sampling(grid, grid.points, np.ones(length))
        matrix = np.eye(length)
        if length < len(grid):
            edges = np.linspace(grid.points[0], grid.points[-1], length + 1)
            matrix = np.stack([grid.integral(*ends) for ends in pairwise(edges)])
        return projection(grid, pad(matrix, max(length, PADDED_LENGTH), 0, axis=0))

    def distance_on(self, grid: Grid) -> Distance:
        length = self._length(grid)
        max_shift = min(int(np.ceil(self.band * length - 1e-9)), length - 1)
        return _WarpingDistance(length, max_shift, n_offsets=padded_size(max_shift + 3, 16))

    def _length(self, grid: Grid) -> int:
        return min(self.points or len(grid), len(grid))

    def __str__(self) -> str:
        return f"Dtw({self.band:.0%})"


class _Antidiagonals(NamedTuple):
    """The latest two antidiagonals of the cumulative cost table of dynamic time warping.

    `even` holds the cells (i, j) with an even i + j and `odd` those with an odd one, for every pair
    of a training curve and a query.
    """

    even: Float[Array, "offsets n m"]
    odd: Float[Array, "offsets n m"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WarpingDistance(Distance):
    """Computes banded dynamic time warping distances for all pairs of curves at once.

    Each step fills two antidiagonals of the cumulative cost table. In step t, entry w holds the
    cells (t + d − 1, t − d) and (t + d, t − d), where d = w − n_offsets / 2.

    Attributes:
        length: The number of points in a curve, not counting padding.
        max_shift: The largest `|i − j|` for which points i and j may be aligned.
        n_offsets: The padded number of cells that are stored for each antidiagonal.
        channels: The number of channels that are warped together, or None for a single curve.
        slots: The padded number of channels.
    """

    length: Int[AnyArray, ""]
    max_shift: Int[AnyArray, ""]
    n_offsets: int = static()
    channels: Int[AnyArray, ""] | None = None
    slots: int = static(default=1)

    costly: ClassVar[bool] = True

    def across(self, channels: int) -> Distance:
        return replace(self, channels=channels, slots=channel_slots(channels))

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        half = self.n_offsets // 2
        d = np.arange(-half, half, dtype=np.int32)

        def costs(
            i: Int[Array, " offsets"], j: Int[Array, " offsets"]
        ) -> Float[Array, "offsets n m"]:
            inside = (jnp.minimum(i, j) >= 0) & (jnp.abs(i - j) <= self.max_shift)
            barrier = jnp.where(inside, 0, jnp.inf).astype(query.values.dtype)[:, None, None]
            return self._add_squared_differences(barrier, learned.values, query.values, i, j)

        def advance(t: Array, last: _Antidiagonals) -> _Antidiagonals:
            even, odd = last  # The outermost offsets lie beyond the band, and stay infinite.
            cheapest = _minimum(_minimum(even[:-1], even[1:]), odd[1:])
            odd = odd.at[1:].set(costs(t + d[1:] - 1, t - d[1:]) + cheapest)
            cheapest = _minimum(_minimum(odd[:-1], odd[1:]), even[:-1])
            return _Antidiagonals(even.at[:-1].set(costs(t + d[:-1], t - d[:-1]) + cheapest), odd)

        shape = self.n_offsets, learned.values.shape[1], len(cases)
        infinite = jnp.full(shape, jnp.inf, query.values.dtype)
        start = _Antidiagonals(infinite.at[half].set(0), infinite)
        return safe_sqrt(
            repeat(self.length, len(query.values) // self.slots, advance, start).even[half]
        )

    def _add_squared_differences(
        self,
        start: Float[Array, "offsets 1 1"],
        train: Float[Array, "F n"],
        query: Float[Array, "F m"],
        i: Int[Array, " offsets"],
        j: Int[Array, " offsets"],
    ) -> Float[Array, "offsets n m"]:
        """Return `start` plus the squared differences of `train` at points `i` and `query` at `j`.

        The squares are summed over all channels, for every pair of a training curve and a query.
        """
        channels = self.channels
        if channels is None:
            a, b = (side.at[k].get(mode="clip") for side, k in ((train, i), (query, j)))
            return (a[:, :, None] - b[:, None]) ** 2 + start

        def add(step: AnyArray, total: Array) -> Float[Array, "offsets n m"]:
            channel = (
                CHANNELS_PER_STEP * step + np.arange(CHANNELS_PER_STEP, dtype=np.int32)[:, None]
            )

            def values_at(features: Array, points: Array) -> Array:
                # A padded channel gets an index that is out of range, and so reads 0.
                rows = points[None] * channels + channel
                rows = jnp.where(channel < channels, rows, len(features))
                return features.at[rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)

            a, b = values_at(train, i), values_at(query, j)
            return total + sum(
                (a[c, :, :, None] - b[c, :, None]) ** 2 for c in range(CHANNELS_PER_STEP)
            )

        first = add(np.int32(0), start)
        if self.slots == CHANNELS_PER_STEP:
            return first
        more_steps = (channels - 1) // CHANNELS_PER_STEP
        max_steps = self.slots // CHANNELS_PER_STEP - 1
        return repeat(more_steps, max_steps, lambda step, total: add(step + 1, total), first)


def _minimum(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # Cheaper than `jnp.minimum`, which has to propagate NaN.
