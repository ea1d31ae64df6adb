"""The `Filters` semi-metric, which compares curves by their responses to random convolutions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import stop_gradient, take
from fknn_jax._runtime.checks import read_count
from fknn_jax._runtime.linear import safe_sqrt
from fknn_jax._runtime.loops import is_differentiable, repeat
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric, any_length, norm

POINTS_PER_STEP = 4
"""The number of grid points that one iteration of the filtering loop handles.

It must divide the padded length of the curves. A larger value means more unrolled code to compile;
a smaller one means more loop overhead.
"""


@dataclass(frozen=True)
class Filters(SemiMetric):
    """Compares curves by the local patterns that they contain, wherever those occur.

    Each curve is convolved with groups of eight random filters, as in Hydra (Dempster, Schmidt and
    Webb). A filter has nine weights (taps) that sum to zero. For each group, one histogram counts
    at how many grid points each filter has the smallest response. A second counts where each has
    the largest response, weighted by the absolute size of that response.

    The distance is the Hellinger distance: the histograms are normalised to sum to 1, and their
    square roots are compared by Euclidean distance. Taps are spaced in grid points, so resample a
    very uneven grid first.

    Attributes:
        dilations: The spacing between a filter's taps, in grid points. If several are given, the
            groups cycle through them.
        groups: The number of groups of eight filters.
        seed: The seed from which the random filters are drawn.
    """

    dilations: int | Sequence[int] = 1
    groups: int = 8
    seed: int = 0

    def __post_init__(self) -> None:
        dilations = tuple(
            read_count(d, "a dilation") for d in np.atleast_1d(self.dilations).tolist()
        )
        if not dilations:
            raise ValueError("Filters needs at least one dilation")
        self._set(dilations=dilations, groups=read_count(self.groups, "groups"))
        self._set(seed=read_count(self.seed, "seed", 0))

    def constants_on(self, grid: Grid) -> Constants:
        # NumPy keeps the stream of RandomState fixed, so a saved model keeps its filters.
        taps = np.random.RandomState(self.seed).standard_normal((self.groups, 8, 9))
        taps -= taps.mean(axis=2, keepdims=True)
        taps /= np.linalg.norm(taps, axis=2, keepdims=True)
        # The groups cycle through the dilations, and are stored in shape (cycles, period).
        period = len(np.atleast_1d(self.dilations))
        if self.groups % period:
            period = self.groups
        dilations = np.resize([min(d, len(grid)) for d in np.ravel(self.dilations)], period)
        return {
            "taps": taps.reshape(-1, period, 8, 9),
            "offsets": np.outer(np.arange(-4, 5), dilations),
        }

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        in_curve = np.arange(len(curves.values), dtype=np.int32)[:, None] < curves.length
        noise_floor = 4 * jnp.max(curves.error, axis=0, where=in_curve, initial=0)
        features = safe_sqrt(_histograms(constants, curves, noise_floor))
        spread = jnp.ptp(jnp.where(in_curve, curves.values, curves.values[:1]), axis=0)
        relative = noise_floor / jnp.where(spread > 0, spread, jnp.inf) + resolution(features.dtype)
        return Embedding(features, relative * norm(features))

    def __str__(self) -> str:
        low, high = np.min(self.dilations), np.max(self.dilations)
        scales = f"dilation {low}" if low == high else f"dilations {low}–{high}"
        return f"Filters({scales}, seed {self.seed})"


class _Counts(NamedTuple):
    """The state of the loop that builds the histograms of filter responses along the curves.

    `largest` and `smallest` are the histograms so far: for each of a group's eight filters, they
    accumulate the grid points at which it had the largest or the smallest response.
    """

    largest: Float[Array, "8 cycles period n"]
    smallest: Float[Array, "8 cycles period n"]
    pending: Int[Array, "points cycles period n"]
    """For the latest grid points, the indices of the convolution filters with the largest and the
    smallest response in each set of eight, packed into the bits of one integer.

    They are counted into the histograms in the next loop iteration. If they were counted in the
    same one, XLA would recompute them for each bin.
    """
    sizes: Float[Array, "points cycles period n"] | None
    """The largest filter response at each grid point that is not yet in the histograms.

    It is kept only when gradients are needed. Otherwise it is None, and the responses are read from
    the bits of `pending`.
    """


def _histograms(
    constants: Constants, curves: Curves, noise_floor: Float[Array, " n"]
) -> Float[Array, "F n"]:
    """Return each curve's histograms of which filter has the largest and the smallest response.

    The curves are convolved with sets of eight random filters, and each set gives two histograms
    over the grid points. Each is normalised to sum to 1, and all are concatenated. A grid point is
    not counted where a set's responses differ by no more than `noise_floor`.
    """
    dtype, filters = curves.values.dtype, np.arange(8, dtype=np.int32)[:, None, None, None]

    def advance(step: Array, counts: _Counts) -> _Counts:
        largest, smallest, pending, sizes = counts
        sizes = lax.bitcast_convert_type(pending, dtype) if sizes is None else sizes
        for packed, size in zip(pending[:, None], sizes[:, None], strict=True):
            largest += jnp.where(packed & 7 == filters, jnp.abs(size), 0)
            smallest += (packed < 0) & (packed >> 3 & 7 == filters)
        points = POINTS_PER_STEP * step + np.arange(POINTS_PER_STEP, dtype=np.int32)
        return _Counts(largest, smallest, *_extreme_filters(constants, curves, points, noise_floor))

    shape = *constants["taps"].shape[:2], len(noise_floor)
    taps = constants["taps"].transpose(2, 3, 0, 1)
    if len(noise_floor) == 1:  # A single curve is vectorised over the groups instead.
        taps = lax.optimization_barrier(taps)
    constants = constants | {"taps": taps}
    no_counts = jnp.zeros((8, *shape), dtype)
    no_sizes = jnp.zeros((POINTS_PER_STEP, *shape), dtype)
    start = _Counts(
        no_counts,
        no_counts,
        no_sizes.astype(f"int{8 * dtype.itemsize}"),
        no_sizes if is_differentiable() else None,
    )
    # One extra step counts the results that are still pending after the last points.
    steps = (curves.length + POINTS_PER_STEP - 1) // POINTS_PER_STEP + 1
    counts = repeat(steps, len(curves.values) // POINTS_PER_STEP + 1, advance, start)
    shares = jnp.stack([_shares(counts.largest), _shares(counts.smallest)])
    return jnp.moveaxis(shares, (0, 1), (2, 3)).reshape(-1, len(noise_floor))


def _shares(counts: Float[Array, "8 cycles period n"]) -> Float[Array, "8 cycles period n"]:
    total = reduce(jnp.add, counts)[None]  # `jnp.sum` takes ten times as long here.
    return counts / jnp.where(total > 0, total, 1)


def _extreme_filters(
    constants: Constants,
    curves: Curves,
    points: Int[Array, " points"],
    noise_floor: Float[Array, " n"],
) -> tuple[Int[Array, "points cycles period n"], Float[Array, "points cycles period n"] | None]:
    """Convolve the curves with sets of eight random filters at the grid `points`, and find the
    filter with the largest and the one with the smallest response in each set.

    The findings for a set and point are packed into one integer, because a fused XLA loop has only
    one output. The integer holds the bits of the float `-abs(largest response)`, with bits 0 to 2
    replaced by the index of that filter, and bits 3 to 5 by the index of the filter with the
    smallest response. It is 0 where the responses differ by no more than `noise_floor`.

    The second result holds the largest responses as floats if gradients are needed, or else is
    None.
    """
    rows = jnp.clip(points[None, :, None] + constants["offsets"][:, None], 0, curves.length - 1)
    # Beyond the end of the curve all taps read the same point, so that every response is 0.
    rows = jnp.where(points[None, :, None] < curves.length, rows, 0)
    window = take(curves.values, rows)[:, :, None]
    dtype, int_dtype = window.dtype, np.dtype(f"int{8 * window.dtype.itemsize}")
    changes = {tap: window[tap] - window[4] for tap in range(9) if tap != 4}

    def tagged_response(index: int) -> Float[Array, "points cycles period n"]:
        """Return the response of filter `index`, with its lowest three bits set to that index."""
        taps = constants["taps"][index, :, None, :, :, None]
        response = reduce(jnp.add, (taps[tap] * change for tap, change in changes.items()))
        tagged = lax.bitcast_convert_type(
            lax.bitcast_convert_type(response, int_dtype) & ~7 | index, dtype
        )
        if is_differentiable():  # A bit cast has no gradient, so attach that of the response.
            return tagged + (response - stop_gradient(response))
        return tagged

    responses = [tagged_response(index) for index in range(8)]
    # `where` is cheaper than `jnp.maximum` and `jnp.minimum`, which have to propagate NaN.
    largest = reduce(lambda a, b: jnp.where(a > b, a, b), responses)
    smallest = reduce(lambda a, b: jnp.where(a < b, a, b), responses)
    size_bits, smallest_bits = (
        lax.bitcast_convert_type(a, int_dtype) for a in (-jnp.abs(largest), smallest)
    )
    above_noise = largest - smallest > noise_floor[None, None, None]
    packed = jnp.where(above_noise, size_bits & ~56 | (smallest_bits & 7) << 3, 0)
    return packed, jnp.where(above_noise, largest, 0) if is_differentiable() else None
