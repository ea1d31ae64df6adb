"""Functions that tell what an ensemble member compares, and in which window of the curve."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax.semimetrics._learned import features_of

Span = tuple[float, float]
"""The start and the end of an interval along a curve, in the units of the curve's grid."""


def base_semimetric(member: Member) -> sm.SemiMetric:
    """Return the ensemble member's distance measure (semi-metric), without any learned wrapper.

    A wrapper such as `Ridge` regresses the labels on the values that another semi-metric compares,
    such as the points in a window. That inner semi-metric is then returned.
    """
    return features_of(member.semimetric)


def is_named(member: Member) -> bool:
    """Return whether the ensemble member compares a part or property of the curve that has a name.

    All members do, except those that compare the outputs of random convolution filters.
    """
    return not isinstance(base_semimetric(member), sm.Filters)


def has_neighbours(member: Member) -> bool:
    """Return whether the member's vote comes from neighbours, as all do but a `Regression`."""
    return not isinstance(member.semimetric, sm.Regression)


def compares_channels(member: Member) -> bool:
    """Return whether the member compares cases by the correlations between their channels."""
    return isinstance(base_semimetric(member), sm.Correlation)


def is_extreme(member: Member) -> bool:
    """Return whether the member compares curves by their maximum or their minimum."""
    return isinstance(base_semimetric(member), sm.Max | sm.Min)


def span_of(member: Member, grid: Positions) -> Span | None:
    """Return the interval of the curve on which an ensemble member compares cases, in grid units.

    For a Gaussian window (`Scan`), this is 1.5 standard deviations on either side of its centre. It
    is None for members without an interval, such as those on extremes, single points or spectra.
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
    """Return a mask of the interpretable members: all but those on random convolution filters."""
    return np.array([is_named(member) for member in ensemble.members])


def has_joint_members(ensemble: Ensemble) -> bool:
    """Return whether any member of the ensemble compares several channels together. Single
    numbers do not count as channels."""
    joint = (member for member in ensemble.members if isinstance(member.covariate, tuple))
    return any(not isinstance(base_semimetric(member), sm.Numeric) for member in joint)
