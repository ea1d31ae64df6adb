"""Estimating the memory of a search, so that one that cannot fit is refused before it starts."""

import math

import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.members import Ensemble, view_of
from fknn_jax._ensemble.names import Source, names_in
from fknn_jax._inputs.cases import Cases
from fknn_jax._neighbours.sampled import is_expensive
from fknn_jax._runtime.limits import check_memory
from fknn_jax._runtime.sizes import BLOCK, RUN, capacity
from fknn_jax._runtime.threads import n_threads
from fknn_jax.semimetrics._base import join_of
from fknn_jax.semimetrics._learned import Learned, features_of


def check_job_memory(
    ensemble: Ensemble, cases: Cases, copies: float, m: int | None = None, voters: int | None = None
) -> None:
    """Some `copies` of the posteriors, the views, and the largest distance in every thread.

    The views are those of the `voters`, by default all cases, and of one run of the `m` queries.
    """
    n, p, members = capacity(min(len(cases), voters or len(cases))), len(ensemble), ensemble.members
    run = RUN if voters else min(m or 0, max(RUN, n))
    views = {(member.covariate, view_of(member)) for member in members}
    shapes = {source: _shape(cases, source) for source, _ in views}
    points = sum(math.prod(shapes[source]) for source, _ in views)
    points += max(
        math.prod(shapes[source]) * (view.derivative + 3 * view.smoothing) for source, view in views
    )
    metrics = {(id(m.semimetric), m.covariate): m.semimetric for m in members}
    working = n_threads() * max(
        _working_values(metric, n, *shapes[source]) for (_, source), metric in metrics.items()
    )
    if voters:
        kept = {
            (features_of(own), source) for (_, source), own in metrics.items() if is_expensive(own)
        }
        working += n * sum(_n_features(own, shapes[source][1]) for own, source in kept)
    values = copies * (m or len(cases)) * cases.n_classes * p + 2 * (n + run) * points + working
    what = f"a job with {m or len(cases):,} cases, {cases.n_classes} classes and {p:,} members"
    check_memory(values * np.dtype(cases.dtype).itemsize, what)


def _shape(cases: Cases, source: Source) -> tuple[int, int]:
    """The number of channels, and of points."""
    names = names_in(source)
    return len(names), cases.x[names[0]].length


def _working_values(metric: sm.SemiMetric, n: int, channels: int, length: int) -> int:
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
    """At most; for a user's own, a guess."""
    match metric:
        case sm.Filters(groups=groups):
            return 16 * groups
        case sm.Spline(size) | sm.Fourier(size):
            return min(2 * size + 8, length)
        case sm.Sorted(quantiles=int(quantiles)):
            return min(quantiles, length)
    return length
