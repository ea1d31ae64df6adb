"""Estimating the memory of a neighbour search, to refuse one that is too large before it starts."""

from functools import lru_cache

import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.members import Ensemble, has_traced_parameters, view_of
from fknn_jax._ensemble.names import Name, names_in
from fknn_jax._inputs.cases import Cases
from fknn_jax._neighbours.sampled_search import is_expensive
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.limits import check_device_memory, check_memory
from fknn_jax._runtime.sizes import (
    BLOCK,
    QUERIES_IN_MEMORY,
    STANDARD_LENGTH,
    loose_padded_size,
    tight_padded_size,
)
from fknn_jax._runtime.threads import n_threads
from fknn_jax.semimetrics._base import join_of
from fknn_jax.semimetrics._learned import Learned, features_of


def check_job_memory(
    ensemble: Ensemble, cases: Cases, copies: float, m: int | None = None, voters: int | None = None
) -> None:
    """Raise a ValueError if a search would need more memory than the machine or device has.

    The estimate adds up `copies` copies of the votes, the preprocessed curves, and the working
    arrays of the most demanding semi-metric in every thread. `m` is the number of new cases, if
    any. `voters` is given if only a sample of that many training cases serve as neighbours.
    """
    n, p = tight_padded_size(min(len(cases), voters or len(cases))), len(ensemble)
    queries_at_once = QUERIES_IN_MEMORY if voters else min(m or 0, max(QUERIES_IN_MEMORY, n))
    lengths = tuple((name, covariate.length) for name, covariate in cases.x.items())
    # An ensemble with traced parameters cannot be a key of the cache.
    sizes = _search_sizes.__wrapped__ if has_traced_parameters(ensemble) else _search_sizes
    points, per_thread, cached = sizes(ensemble, lengths, n)
    votes = (m or len(cases)) * cases.n_classes * p
    search = (
        2 * (n + queries_at_once) * points + n_threads() * per_thread + (cached if voters else 0)
    )
    what = f"a job with {m or len(cases):,} cases, {cases.n_classes} classes and {p:,} members"
    itemsize = np.dtype(cases.dtype).itemsize
    check_memory((copies * votes + search) * itemsize, what)
    # The other copies of the votes stay on the host.
    check_device_memory((min(copies, 1) * votes + search) * itemsize, what, default_device())


@lru_cache(maxsize=16)
def _search_sizes(
    ensemble: Ensemble, lengths: tuple[tuple[Name, int], ...], n: int
) -> tuple[int, int, int]:
    """Count the values that a search among `n` cases holds, given each covariate's length.

    The results are the points of one case's preprocessed curves, the working values of one thread,
    and the values that a subsampled search keeps because they are expensive to compute.
    """
    length_of, members = dict(lengths), ensemble.members
    views = {(member.covariate, view_of(member)) for member in members}
    shapes = {s: (len(names_in(s)), length_of[names_in(s)[0]]) for s, _ in views}
    padded = {
        s: c * (loose_padded_size(T) if T > STANDARD_LENGTH else T) for s, (c, T) in shapes.items()
    }
    points = sum(padded[source] for source, _ in views)
    points += 3 * max(padded.values())  # The steps on the way to a view.
    # A stencil has an index and a weight for each tap and point, whatever the number of cases.
    points += sum(max(64, view.smoothing) * shapes[source][1] for source, view in views) // n
    metrics = {(id(m.semimetric), m.covariate): m.semimetric for m in members}
    per_thread = max(
        _working_values(metric, n, *shapes[source]) for (_, source), metric in metrics.items()
    )
    expensive = {
        (features_of(metric), source)
        for (_, source), metric in metrics.items()
        if is_expensive(metric)
    }
    cached = n * sum(_n_features(metric, shapes[source][1]) for metric, source in expensive)
    return points, per_thread, cached


def _working_values(metric: sm.SemiMetric, n: int, channels: int, length: int) -> int:
    """Estimate how many floats are in use at once while `metric` is computed among `n` cases."""
    if not isinstance(metric, Learned):
        return channels * _values_per_channel(metric, n, channels, length)
    embedding = _working_values(metric.on, n, channels, length)
    width = join_of(metric).size(_n_features(metric.on, length), channels)
    match metric:
        case sm.Pca():
            return embedding + 5 * width**2
        case sm.Pls(components):
            return embedding + 2 * BLOCK * width * min(components, width)
    return embedding + 8 * n * width + 10 * min(n, width) ** 2


def _values_per_channel(metric: sm.SemiMetric, n: int, channels: int, length: int) -> int:
    """Estimate how many floats each channel needs while `metric` is computed among `n` cases.

    `metric` must not be one that learns a projection.
    """
    match metric:
        case sm.Correlation():
            return n * (3 * length + 4 * channels)
        case sm.Dtw(band, points):
            points = min(points or length, length)
            averaging = 3 * points * length if points < length else 0
            return (averaging + 8 * int(band * points + 16) * n * BLOCK) // channels + n * points
        case sm.Spline(size) | sm.Fourier(size):
            return 16 * min(size, length) * length
        case sm.Filters(groups=groups):
            return 16 * groups * (3 * n + 4 * BLOCK)
    return 3 * n * length


def _n_features(metric: sm.SemiMetric, length: int) -> int:
    """Return an upper bound on the length of the feature vector that `metric` computes from a curve
    of `length` points.

    For a user-defined semi-metric the result is only a guess.
    """
    match metric:
        case sm.Filters(groups=groups):
            return 16 * groups
        case sm.Spline(size) | sm.Fourier(size):
            return min(2 * size + 8, length)
        case sm.Sorted(quantiles=int(quantiles)):
            return min(quantiles, length)
    return length
