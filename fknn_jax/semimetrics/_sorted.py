"""The `Sorted` semi-metric, which compares the distributions of curves' values on an interval."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import is_traced, pad, take
from fknn_jax._runtime.checks import read_count
from fknn_jax._runtime.loops import repeat
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric, any_length, interval
from fknn_jax.semimetrics._distances import Distance, Manhattan
from fknn_jax.semimetrics._linear import binning, linear_embedding, loosely_padded, sampling


@dataclass(frozen=True)
class Sorted(SemiMetric):
    """The L1 distance between the sorted values of two curves on an interval.

    The distance is `Σ |x₍ᵢ₎ − y₍ᵢ₎|`, where `x₍ᵢ₎` is the i-th smallest value of curve `x` from
    `start` to `stop`. It compares which values occur, and ignores where in the interval they occur.

    Attributes:
        start: One end of the interval, in grid units.
        stop: The other end of the interval.
        quantiles: If given, at most this many evenly spaced ranks are compared, including the
            minimum and the maximum. It must be at least 2.
        points: If given, neighbouring grid points in the interval are averaged before sorting, so
            that at most this many values remain.
    """

    start: float
    stop: float
    quantiles: int | None = None
    points: int | None = None

    def __post_init__(self) -> None:
        if is_traced(self.start, self.stop):
            raise TypeError(
                "the ends of Sorted decide how many values it has, so they cannot be traced"
            )
        start, stop = interval((self.start, self.stop))
        quantiles = None if self.quantiles is None else read_count(self.quantiles, "quantiles", 2)
        points = None if self.points is None else read_count(self.points, "points")
        self._set(start=start, stop=stop, quantiles=quantiles, points=points)

    def constants_on(self, grid: Grid) -> Constants:
        if self.points:
            constants = binning(grid, self.start, self.stop, self.points)
            constants["weight"] = np.sign(constants["weight"])
        else:
            nodes = grid.nodes(self.start, self.stop)
            constants = sampling(grid, nodes, np.ones(len(nodes)))
        length = np.count_nonzero(constants["weight"])
        size = min(self.quantiles or length, length)
        ranks = np.linspace(0, length - 1, size).round().astype(int)
        return constants | loosely_padded(grid, ranks=ranks, used=np.ones(size))

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        values, noise = linear_embedding(constants, curves)
        inside = constants["weight"] > 0
        ordered = _sort_columns(jnp.where(inside[:, None], values, jnp.inf), inside.sum())
        return Embedding(take(ordered, constants["ranks"]) * constants["used"][:, None], noise)

    def distance_on(self, grid: Grid) -> Distance:
        return Manhattan()

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        return grid.integral(self.start, self.stop)

    def __str__(self) -> str:
        return f"Sorted[{self.start:g}, {self.stop:g}]"


def _sort_columns(values: Float[Array, "F n"], size: Int[Array, ""]) -> Float[Array, "F n"]:
    """Sort each column with a bitonic network, which on a CPU is far faster than `jnp.sort`.

    The rows from `size` on must be infinite, so that the stages which would only merge them can be
    skipped. The result is padded with infinite rows up to a power of two.
    """
    levels = max(1, (len(values) - 1).bit_length())
    rows = np.arange(2**levels, dtype=np.int32)
    # In each stage, row r is compared with row `r ^ mask`. A level first mirrors blocks of
    # 2 ** (level + 1) rows, and then halves the distance between the partners down to 1.
    masks = []
    for level in range(levels):
        masks.append(2 ** (level + 1) - 1)
        masks.extend(2**i for i in reversed(range(level)))

    def exchange(stage: Array, x: Array) -> Array:
        partners = rows ^ take(jnp.array(masks, np.int32), stage)
        other = take(x, partners)
        return jnp.where((rows < partners)[:, None] == (x < other), x, other)

    levels_needed = 32 - lax.clz(size.astype(np.int32) - 1)  # This is ceil(log2(size)).
    padded = pad(values, len(rows), np.inf, axis=0)
    return repeat(levels_needed * (levels_needed + 1) // 2, len(masks), exchange, padded)
