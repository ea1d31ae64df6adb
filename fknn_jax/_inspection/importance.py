"""Which members, and which parts of the curves, a model relies on."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._ensemble.members import Member, Name
from fknn_jax._model.model import Model, percentages

ASPECTS: dict[str, Callable[[Member], Any]] = {
    "covariate": lambda member: member.covariate,
    "semimetric": lambda member: member.semimetric.heading(),
    "derivative": lambda member: member.derivative,
    "k": lambda member: member.k,
}


def importance(model: Model, *, per_class: bool = False) -> Float[np.ndarray, "... p"]:
    """The relative feature importance (RFI): each member's share of all weights, in percent.

    It is all zeros if no member was selected.

    Args:
        model: A fitted model.
        per_class: Whether to split it into shape (G−1, p), one row for each class but the
            reference. The rows add up to the plain RFI; shared weights are split equally.
    """
    percent = percentages(model)
    return percent if per_class else percent.sum(axis=0)


def importance_by(model: Model, aspect: str) -> dict[Any, float]:
    """The RFI summed by "covariate", "semimetric" (its kind), "derivative" or "k".

    The largest comes first.
    """
    if aspect not in ASPECTS:
        raise ValueError(f"aspect must be one of {list(ASPECTS)}, not {aspect!r}")
    totals: dict[Any, float] = defaultdict(float)
    for percent, member in zip(importance(model), model.ensemble.members, strict=True):
        totals[ASPECTS[aspect](member)] += float(percent)
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def importance_along_grid(model: Model) -> dict[Name, Float[np.ndarray, " T"]]:
    """The RFI spread over the grid points that each member looks at, by covariate.

    Members that look at the whole curve spread theirs evenly. All entries add up to 100, and each
    array is in the order of that covariate's grid.
    """
    percents, grids = importance(model), model.ensemble.grids
    profiles = {name: np.zeros(len(grid)) for name, grid in grids.items()}
    for index in np.flatnonzero(percents):
        member = model.ensemble.members[index]
        order = np.argsort(grids[member.covariate])
        footprint = member.semimetric.footprint_on(Grid(np.sort(grids[member.covariate])))
        profiles[member.covariate][order] += percents[index] * footprint / footprint.sum()
    return profiles
