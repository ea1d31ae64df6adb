"""Which members, and which parts of the curves, a model relies on."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import Member
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.evidence import typical_evidence
from fknn_jax._explanation.profile import profiles_of
from fknn_jax._explanation.shares import channel_shares, percentages, rfi_by_channel
from fknn_jax._model.model import Model, checked_model
from fknn_jax._runtime.arrays import AnyArray

Points = Float[np.ndarray, "C T"]
"""For each channel of a member, shares that sum to 1, in the order of its grid."""

ASPECTS: dict[str, Callable[[Member], Any]] = {
    "semimetric": lambda member: member.semimetric.heading(),
    "derivative": lambda member: member.derivative,
    "k": lambda member: member.k,
}


def importance(model: Model, *, per_class: bool = False) -> Float[AnyArray, "... p"]:
    """The relative feature importance (RFI): each member's share of all weights, in percent.

    It is all zeros if no member was selected. It can be traced.

    Args:
        model: A fitted model.
        per_class: Whether to split it into shape (G−1, p), one row for each class but the
            reference. The rows add up to the plain RFI; shared weights are split equally.
    """
    percent = percentages(model)
    return percent if per_class else percent.sum(axis=0)


def importance_by(model: Model, aspect: str) -> dict[Any, float]:
    """The RFI summed by "covariate", "semimetric" (its kind), "derivative" or "k".

    The largest comes first. A joint member is split among its channels by what each contributes.
    """
    model = checked_model(model)
    totals: dict[Any, float] = defaultdict(float)
    if aspect == "covariate":
        [used] = rfi_by_channel(model, [np.flatnonzero(importance(model))])
        totals |= dict.fromkeys(model.ensemble.covariates, 0.0) | used
    elif aspect in ASPECTS:
        for percent, member in zip(importance(model), model.ensemble.members, strict=True):
            totals[ASPECTS[aspect](member)] += float(percent)
    else:
        raise ValueError(f"aspect must be one of {['covariate', *ASPECTS]}, not {aspect!r}")
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def importance_along_grid(model: Model) -> dict[Name, Float[np.ndarray, " T"]]:
    """The RFI spread over the grid points that each member really uses, by covariate.

    A regression's follows its coefficients, that of `Max`, `Min` and `Sorted` the places where the
    discriminating values lie, and a derivative's its stencil. `Filters`, `Spectrum` and `Dtw` have
    no place, and are probed on eight training cases. A plain window follows each point's part in a
    default model, and otherwise counts its points alike, however they are spaced. All entries
    add up to 100, and each array is in its grid's order.
    A joint member is first split among its channels, as in `importance_by`.
    """
    percents, ensemble, shares = importance(model), model.ensemble, channel_shares(model)
    profiles = {name: np.zeros(len(grid)) for name, grid in ensemble.grids.items()}
    placed = profiles_of(model, shares)
    probed = _probed(model, [index for index in shares if index not in placed])
    for index in shares:
        names = ensemble.members[index].covariates
        points = probed.get(index)
        if points is None:
            orders = [np.argsort(ensemble.grids[name]) for name in names]
            points = np.take_along_axis(placed[index], np.array(orders), axis=1)
        for name, share, own in zip(names, shares[index], points, strict=True):
            profiles[name] += percents[index] * share * own
    return profiles


def _probed(model: Model, members: list[int]) -> dict[int, Points]:
    """Those that look at the same covariates are probed together."""
    found: dict[int, Points] = {}
    looks_at = {index: model.ensemble.members[index].covariates for index in members}
    for names in dict.fromkeys(looks_at.values()):
        own = [index for index in members if looks_at[index] == names]
        evidence = typical_evidence(model, own, names) + 1e-12
        found |= dict.fromkeys(own, evidence / evidence.sum(axis=1, keepdims=True))
    return found
