"""The members that `regress` uses by default on one curve, or on several channels jointly."""

from collections.abc import Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.views import View
from fknn_jax._ensemble.kinds import span_of
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._fitting.proposal.candidates import (
    MAX_WINDOW_POINTS,
    MIN_CURVE_POINTS,
    Candidate,
    WindowMetric,
    dilations_for,
    dyadic_windows,
    interleave,
    smoothed,
)

LINEAR_SHRINKAGES = 1e-4, 1e-2, 1.0
"""The ridge penalties of the linear regressions. Each is a member of its own, because a penalty
that was chosen from the data would let a case's response into its own estimate.
"""
KERNELS = (1e-2, 1.0), (1.0, 2.0), (1e-2, 4.0), (1e-4, 4.0)
"""The ridge penalty and the bandwidth of each kernel regression. A wide kernel is nearly linear,
and can take a weaker penalty.
"""
MAX_POINTS = 256
"""The largest number of points of one channel in a regression. Longer windows are averaged down."""


def regression_candidates(grid: Float[np.ndarray, " T"], channels: int) -> Iterator[Candidate]:
    """Return the regressions and distances for so many channels on `grid`, in order of priority.

    Each kind is applied to windows of the curve, of its slope, and of the slope and curvature
    after SNV, which are the preprocessings that calibrations usually try.
    """
    views = [View()]
    if len(grid) >= MIN_CURVE_POINTS:
        snv = [smoothed(grid, order)._replace(scatter="snv") for order in (1, 2)]
        views += [smoothed(grid, 1), *snv]
    fine = partial(sm.ShortEucl, points=min(MAX_POINTS, 4 * MAX_POINTS // channels))
    coarse = partial(sm.ShortEucl, points=min(MAX_WINDOW_POINTS, max(MAX_POINTS // channels, 1)))
    values = partial(sm.Sorted, quantiles=16)

    def regression(on: WindowMetric, *settings: Any) -> WindowMetric:
        return lambda start, stop: sm.Regression(*settings, on=on(start, stop))

    kinds = []
    for view in views:
        windows = partial(dyadic_windows, grid, view=view)
        kinds += [windows(3, regression(fine, each)) for each in LINEAR_SHRINKAGES]
        kinds += [windows(1, regression(fine, *kernel)) for kernel in KERNELS]
        if view.derivative:  # Whitening the curve itself would magnify its outliers.
            kinds += [windows(1, regression(coarse, *kernel, True)) for kernel in KERNELS]
        kinds += [windows(3, regression(values, each)) for each in LINEAR_SHRINKAGES[1:]]
        kinds.append(windows(4, coarse))
    if len(grid) >= MIN_CURVE_POINTS:
        groups = max(32 // channels, 4)
        filters = sm.Filters(dilations_for(len(grid), groups), groups, seed=1001)
        kinds += map(regressions_on, (filters, sm.Spectrum(False), sm.Spectrum(True)))
    return interleave(kinds)


def regressions_on(features: sm.SemiMetric) -> list[Candidate]:
    """Return the linear and the kernel regressions on the features of one semi-metric."""
    settings = [*((each, None) for each in LINEAR_SHRINKAGES), *KERNELS]
    return [(sm.Regression(*each, on=features), View()) for each in settings]


@lru_cache(maxsize=16)
def members_to_test(ensemble: Ensemble) -> Bool[np.ndarray, " p"]:
    """Return which members of a default ensemble take part in the test against chance.

    Of the regressions, only the linear ones on a whole curve do. The others would take nine tenths
    of each permutation's time, and the neighbours already notice a local or a curved relation.
    """

    def is_tested(member: Member) -> bool:
        if not isinstance(member.semimetric, sm.Regression):
            return True
        grid = ensemble.grids[member.covariates[0]]
        is_whole = span_of(member, grid) in (None, (min(grid), max(grid)))
        return is_whole and member.semimetric.bandwidth is None

    return np.array([is_tested(member) for member in ensemble.members])
