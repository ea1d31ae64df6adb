"""The `Correlation` semi-metric, which compares cases by the correlations of their channels."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import einsum, matmul, pad
from fknn_jax._runtime.linear import eigh, safe_sqrt
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric, any_length, interval, norm
from fknn_jax.semimetrics._joining import Join

VARIANCE_FLOOR = 0.1
"""The fraction of the channels' mean variance that is added to each channel's variance.

It regularises a case's covariance matrix before the logarithm is taken. A smaller value lets the
noise of nearly constant channels dominate; a larger one shrinks true correlations towards 0.
"""


@dataclass(frozen=True)
class ChannelPairs(Join):
    """Reduces a case's channels to one number for each pair of them, a measure of correlation.

    The numbers are the entries below the diagonal of the matrix logarithm of the case's regularised
    covariance matrix, in the order (1, 0), (2, 0), (2, 1) and so on.
    """

    costly: ClassVar[bool] = True

    def __call__(
        self, features: Float[Array, "C T n"], noise: Float[Array, "C n"], count: Int[Array, ""]
    ) -> tuple[Float[Array, "pairs n"], Float[Array, "C n"]]:
        dtype, slots = features.dtype, len(features)
        covariance = einsum("atn,btn->nab", features, features)
        floor = VARIANCE_FLOOR * jnp.trace(covariance, axis1=1, axis2=2) / count.astype(dtype)
        floor = jnp.where(floor > 0, floor, 1)
        matrices = covariance / floor[:, None, None] + np.eye(slots, dtype=dtype)[None]
        values, vectors = jax.vmap(eigh)(matrices)
        logarithm = matmul(vectors * jnp.log(values)[:, None], vectors.swapaxes(1, 2))
        later, earlier = np.tril_indices(slots, -1)
        is_real_pair = (later.astype(np.int32) < count)[:, None]
        noise = noise * jax.lax.rsqrt(floor)[None] + resolution(dtype) / VARIANCE_FLOOR
        return jnp.where(is_real_pair, logarithm[:, later, earlier].T, 0), noise

    def size(self, features: int, channels: int) -> int:
        return channels * (channels - 1) // 2

    def by_channel(
        self, parts: Float[np.ndarray, " pairs"], count: int
    ) -> Float[np.ndarray, "C 1"]:
        pairs = np.tril_indices(count, -1)
        halves = [np.bincount(channel, parts[: len(channel)] / 2, count) for channel in pairs]
        return np.add(*halves)[:, None]


@dataclass(frozen=True)
class Correlation(SemiMetric):
    """Compares cases by how their channels are correlated with each other on an interval.

    The member must have two or more channels. Each case gets the covariance matrix of its channels
    over the interval, with a tenth of the mean variance added to the diagonal. The distance is the
    Euclidean distance between the off-diagonal entries of the matrix logarithms. For two channels
    of equal variance, the one such entry is roughly Fisher's z transform of their correlation.

    Attributes:
        start: One end of the interval, in grid units. Omit both ends to use the whole grid.
        stop: The other end of the interval.
    """

    start: float | None = None
    stop: float | None = None

    ignores_level: ClassVar[bool] = True
    _join: ClassVar[Join] = ChannelPairs()

    def __post_init__(self) -> None:
        if (self.start is None) != (self.stop is None):
            raise ValueError("Correlation needs both ends of its interval, or neither")
        if self.start is not None:
            start, stop = interval((self.start, self.stop))
            self._set(start=start, stop=stop)

    def constants_on(self, grid: Grid) -> Constants:
        if len(grid) < 2:
            raise ValueError("a correlation needs curves of at least two points")
        weights = self.footprint_on(grid)
        return {"share": pad(weights / weights.sum(), grid.rows, 0)}

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        share, values = constants["share"][:, None], curves.values
        for _ in range(2):  # The second pass removes the rounding error of the first mean.
            values = values - (share * values).sum(axis=0, keepdims=True)
        values, noise = safe_sqrt(share) * values, norm(safe_sqrt(share) * curves.error)
        # A channel that varies by no more than its rounding error counts as constant.
        return Embedding(jnp.where((norm(values) > 2 * noise)[None], values, 0), noise)

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        if self.start is None or self.stop is None:
            return grid.weights
        return grid.integral(self.start, self.stop)

    def __str__(self) -> str:
        if self.start is None:
            return "Correlation"
        return f"Correlation[{self.start:g}, {self.stop:g}]"
