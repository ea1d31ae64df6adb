"""Functions that tell what an ensemble member compares, and in which window of the curve."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax.semimetrics._learned import features_of

Span = tuple[float, float]
"""The start and the end of a window, in the units of the grid."""


def base_semimetric(member: Member) -> sm.SemiMetric:
    """Return the member's semi-metric or, for a learned one such as `Ridge`, the one it is fitted
    on.
    """
    return features_of(member.semimetric)


def is_named(member: Member) -> bool:
    """Return whether the member is interpretable, which it is unless it uses random filters."""
    return not isinstance(base_semimetric(member), sm.Filters)


def compares_channels(member: Member) -> bool:
    """Return whether the member compares cases by the correlations between their channels."""
    return isinstance(base_semimetric(member), sm.Correlation)


def is_extreme(member: Member) -> bool:
    """Return whether the member compares curves by their maximum or their minimum."""
    return isinstance(base_semimetric(member), sm.Max | sm.Min)


def span_of(member: Member, grid: Positions) -> Span | None:
    """Return the start and end of the window that the member compares, in the units of the grid.

    For the Gaussian window of `Scan`, this is 1.5 standard deviations on either side. It is None
    for members without a window, such as extremes, single points and spectra.
    """
    match base_semimetric(member):
        case sm.ShortEucl(start, stop) | sm.Sorted(start, stop):
            return start, stop
        case sm.Scan(tau, sigma):
            return max(tau - 1.5 * sigma, min(grid)), min(tau + 1.5 * sigma, max(grid))
        case sm.Correlation(float(start), float(stop)):
            return start, stop
        case sm.Eucl() | sm.Correlation() if len(grid) > 1:
            return min(grid), max(grid)
    return None


@lru_cache(maxsize=16)
def named_members(ensemble: Ensemble) -> Bool[np.ndarray, " p"]:
    """Return a mask of the interpretable members, which are all except those on random filters."""
    return np.array([is_named(member) for member in ensemble.members])
