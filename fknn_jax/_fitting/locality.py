"""The option `prefer_local`: penalty factors that favour members with narrow windows.

Among members that predict equally well, the fit then picks those that best show where on the curve
the classes differ.
"""

from functools import lru_cache

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.kinds import is_extreme, is_named, span_of
from fknn_jax._ensemble.members import Ensemble, Member

NONLOCAL_FACTOR = 2.5
"""The lasso penalty factor of members that do not show where on the curve the classes differ,
because they compare a wide window or the outputs of random convolution filters.

A larger factor would cost accuracy, and a smaller one would let them displace narrow windows.
"""
EXTREME_FACTOR = 1.5
"""The lasso penalty factor of members that compare curves by their maximum or minimum. It lies
between those of members that compare a narrow and a wide window of the curve.

An extreme can lie anywhere on the curve, but its position can be shown afterwards. A larger factor
favours windows over extremes, and a smaller one does the reverse.
"""


@lru_cache(maxsize=16)
def locality_factors(ensemble: Ensemble) -> Float[np.ndarray, " p"]:
    """Return each member's lasso penalty factor, from 1 to 2.5, which grows with the width of the
    part of the curve that the member compares.
    """
    ends = {name: (min(grid), max(grid)) for name, grid in ensemble.grids.items()}
    return np.array([_factor(member, ends[member.covariates[0]]) for member in ensemble.members])


def _factor(member: Member, ends: Positions) -> float:
    """Return a member's lasso penalty factor, given the two `ends` of its covariate's grid.

    A member that compares a window of the curve gets 1 + 2.5 √(the window's fraction of the curve),
    up to a cap. One on a scalar covariate gets 1. Those on a curve's maximum or minimum, or on
    random convolution filters, get fixed factors.
    """
    if not is_named(member):
        return NONLOCAL_FACTOR
    if ends[0] == ends[1]:
        return 1
    if is_extreme(member):
        return EXTREME_FACTOR
    start, stop = span_of(member, ends) or ends
    return min(1 + 2.5 * ((stop - start) / (ends[1] - ends[0])) ** 0.5, NONLOCAL_FACTOR)
