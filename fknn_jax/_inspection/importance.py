"""Which members, and which parts of the curves, a model relies on."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._ensemble.members import Member, Name
from fknn_jax._inspection.evidence import typical_evidence
from fknn_jax._inspection.profile import points_used
from fknn_jax._model.features import distance_of
from fknn_jax._model.model import Model, origin_of, percentages
from fknn_jax._model.words import compared
from fknn_jax._neighbours.examine import examine
from fknn_jax.semimetrics import Dtw, Filters, Spectrum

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
    """The RFI spread over the grid points that each member really uses, by covariate.

    A regression's follows its coefficients, that of `Max`, `Min` and `Sorted` the places where the
    telling values lie, and a derivative's its stencil. `Filters`, `Spectrum` and `Dtw` have no
    place, and are probed on eight training cases. Points of one window count alike, however
    unevenly they are spaced. All entries add up to 100, and each array is in its grid's order.
    """
    percents, cases, ensemble = importance(model), origin_of(model).cases, model.ensemble
    profiles = {name: np.zeros(len(grid)) for name, grid in ensemble.grids.items()}
    grids = {name: Grid(np.sort(grid)) for name, grid in ensemble.grids.items()}
    placeless = np.array(
        [isinstance(compared(m), Filters | Spectrum | Dtw) for m in ensemble.members]
    )
    for name, profile in profiles.items():
        own = placeless & (percents > 0) & [m.covariate == name for m in ensemble.members]
        if own.any():
            evidence = typical_evidence(model, own, name) + 1e-12
            profile += percents[own].sum() * evidence / evidence.sum()
    active, known = np.flatnonzero(percents * ~placeless), {}
    for index, seen in zip(active, examine(cases, ensemble, active), strict=True):
        member = ensemble.members[index]
        if (key := distance_of(member)) not in known:
            known[key] = points_used(member, grids[member.covariate], seen, cases)
        profiles[member.covariate][np.argsort(ensemble.grids[member.covariate])] += (
            percents[index] * known[key]
        )
    return profiles
