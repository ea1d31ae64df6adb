"""Of members that predict alike, the default fit prefers the one that says most about where."""

from functools import lru_cache

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.kinds import is_extreme, is_named, span_of
from fknn_jax._ensemble.members import Ensemble, Member

NO_PLACE = 2.5
"""The penalty factor of random filters and wide windows. A larger one would cost accuracy."""
ANY_PLACE = 1.5
"""The penalty factor of an extreme, which can lie anywhere but then shows where it lies."""


@lru_cache(maxsize=16)
def locality_factors(ensemble: Ensemble) -> Float[np.ndarray, " p"]:
    """A factor on each member's penalty, which grows with the width of its window."""
    ends = {name: (min(grid), max(grid)) for name, grid in ensemble.grids.items()}
    return np.array([_factor(member, ends[member.covariates[0]]) for member in ensemble.members])


def _factor(member: Member, ends: Positions) -> float:
    if not is_named(member):
        return NO_PLACE
    if ends[0] == ends[1]:
        return 1
    if is_extreme(member):
        return ANY_PLACE
    start, stop = span_of(member, ends) or ends
    return min(1 + 2.5 * ((stop - start) / (ends[1] - ends[0])) ** 0.5, NO_PLACE)
