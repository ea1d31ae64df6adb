"""Of members that predict alike, the default fit prefers the one that says most about where."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._model.words import is_extreme, is_named, span_of

UNNAMED = 2.5
"""The price of random filters, which no named feature exceeds."""
LOCATED = 1.5
"""That of a feature that can be anywhere, but then shows where it is."""


@lru_cache(maxsize=16)
def named_members(ensemble: Ensemble) -> Bool[np.ndarray, " p"]:
    return np.array([is_named(member) for member in ensemble.members])


@lru_cache(maxsize=16)
def prices(ensemble: Ensemble) -> Float[np.ndarray, " p"]:
    """A factor on each member's penalty."""
    ends = {name: (min(grid), max(grid)) for name, grid in ensemble.grids.items()}
    return np.array([_price(member, ends[member.covariates[0]]) for member in ensemble.members])


def _price(member: Member, ends: Positions) -> float:
    if not is_named(member):
        return UNNAMED
    if ends[0] == ends[1]:
        return 1
    if is_extreme(member):
        return LOCATED
    start, stop = span_of(member, ends) or ends
    return min(1 + 2.5 * ((stop - start) / (ends[1] - ends[0])) ** 0.5, UNNAMED)
