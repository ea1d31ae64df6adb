"""Estimating the memory of a search, so that one that cannot fit is refused before it starts."""

import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.members import Ensemble, view_of
from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.limits import check_memory
from fknn_jax._runtime.sizes import BLOCK, capacity
from fknn_jax._runtime.threads import n_threads


def check_job_memory(ensemble: Ensemble, cases: Cases, copies: int, m: int | None = None) -> None:
    """Some `copies` of the posteriors, the views, and the largest distance in every thread."""
    n, p, members = capacity(len(cases)), len(ensemble), ensemble.members
    views = {(member.covariate, view_of(member)) for member in members}
    points = sum(cases.x[name].length for name, _ in views)
    points += max(
        cases.x[name].length * (view.derivative + 3 * view.smoothing) for name, view in views
    )
    metrics = {(id(m.semimetric), m.covariate): m.semimetric for m in members}
    working = n_threads() * max(
        _working_values(metric, n, cases.x[name].length) for (_, name), metric in metrics.items()
    )
    values = copies * (m or n) * cases.n_classes * p + 2 * (n + (m or 0)) * points + working
    what = f"a job with {m or len(cases):,} cases, {cases.n_classes} classes and {p:,} members"
    check_memory(values * np.dtype(cases.dtype).itemsize, what)


def _working_values(metric: sm.SemiMetric, n: int, length: int) -> int:
    match metric:
        case sm.Ridge(on=on):
            width = _n_features(on, length)
            return _working_values(on, n, length) + 8 * n * width + 10 * min(n, width) ** 2
        case sm.Pca(on=on):
            return _working_values(on, n, length) + 5 * _n_features(on, length) ** 2
        case sm.Pls(components, on=on):
            width = _n_features(on, length)
            return _working_values(on, n, length) + 2 * BLOCK * width * min(components, width)
        case sm.Dtw(band, points):
            points = min(points or length, length)
            averaging = 3 * points * length if points < length else 0
            return averaging + 8 * int(band * points + 16) * n * BLOCK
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
