"""Each member's share of a model's weight, and each channel's share of a joint member."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import distance_key
from fknn_jax._ensemble.names import Name
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._neighbours.examine import examine
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace

NEGLIGIBLE = 0.05
"""Below this share of the leading channel's part, a channel's is taken for noise."""
MATTERS = 0.25
"""From this share of it, a channel is named."""


def percentages(model: Model) -> Float[AnyArray, "H p"]:
    """Each weight's share of all weights, with shared ones split equally among the classes."""
    model = checked_model(model, allow_traced=True)
    xp, coef = namespace(model.coef), model.coef
    coef = coef if is_traced(coef) else coef.astype(np.float64)
    coef = xp.broadcast_to(coef, (len(model.classes) - 1, len(model.ensemble)))
    return xp.where(model.converged, 100 * coef / xp.where(coef.any(), coef.sum(), 1), np.nan)


def channel_shares(
    model: Model, members: list[int] | None = None
) -> dict[int, Float[np.ndarray, " C"]]:
    """For these members, or all with weight, their channels' shares of what they contribute."""
    cases, ensemble = training_of(model).cases, model.ensemble
    if members is None:
        members = np.flatnonzero(percentages(model).sum(axis=0)).tolist()
    joint = [index for index in members if len(ensemble.members[index].covariates) > 1]

    def of_joint(missing: list[int]) -> list[np.ndarray]:
        return [_shares(own.relevance) for own in examine(cases, ensemble, np.array(missing))]

    keys = {index: ("shares", distance_key(ensemble.members[index])) for index in joint}
    found = cases.caches[ensemble].get_or_compute_each(keys, of_joint)
    return {index: found.get(index, np.ones(1)) for index in members}


def _shares(relevance: Float[np.ndarray, "C F"] | None) -> Float[np.ndarray, " C"]:
    """Equal, if no channel contributes."""
    assert relevance is not None
    parts = relevance.sum(axis=1)
    parts = parts * (parts >= NEGLIGIBLE * parts.max()) if parts.max() > 0 else np.ones(len(parts))
    return parts / parts.sum()


def that_matter(parts: Mapping[Name, float]) -> frozenset[Name]:
    least = MATTERS * max(parts.values())
    return frozenset(name for name, part in parts.items() if part >= least)


def rfi_by_channel(model: Model, groups: Iterable[Iterable[int]]) -> list[dict[Name, float]]:
    """For each group of members, their RFI by covariate, in order of first use."""
    rfi, shares, found = percentages(model).sum(axis=0), channel_shares(model), []
    for group in groups:
        totals: dict[Name, float] = defaultdict(float)
        for index in filter(shares.__contains__, group):
            names = model.ensemble.members[index].covariates
            for name, share in zip(names, shares[index], strict=True):
                totals[name] += float(rfi[index] * share)
        found.append({name: totals[name] for name in model.ensemble.covariates if name in totals})
    return found
