"""What kind of thing a member compares, and where on the curve."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax.semimetrics._learned import features_of

Span = tuple[float, float]
"""The start and the end of a window, in the units of the grid."""


def compared(member: Member) -> sm.SemiMetric:
    """The semi-metric whose features a member uses, directly or in a regression."""
    return features_of(member.semimetric)


def is_named(member: Member) -> bool:
    return not isinstance(compared(member), sm.Filters)


def compares_channels(member: Member) -> bool:
    return isinstance(compared(member), sm.Correlation)


def is_extreme(member: Member) -> bool:
    return isinstance(compared(member), sm.Max | sm.Min)


def span_of(member: Member, grid: Positions) -> Span | None:
    """The window, for members that compare all of one."""
    match compared(member):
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
    """Whether each member compares something that has a name, unlike random filters."""
    return np.array([is_named(member) for member in ensemble.members])
