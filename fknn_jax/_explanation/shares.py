"""Each ensemble member's share of a model's weight, and how it splits among the member's
channels."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import distance_key
from fknn_jax._ensemble.names import Name
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._neighbours.member_details import member_details
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace

NOISE_CHANNEL_RATIO = 0.05
"""In an ensemble member with several channels, a channel gets no importance if it contributes less
than this fraction of what the strongest channel contributes.

A larger value hides weak but real channels. A smaller one gives importance to pure noise.
"""
IMPORTANT_CHANNEL_RATIO = 0.25
"""The name of a region of the curves that a model uses, such as "slope of ax and ay", lists a
channel if it has at least this fraction of the importance of the region's strongest channel.

A larger value omits channels that contribute. A smaller one clutters names with minor channels.
"""


def percentages(model: Model) -> Float[AnyArray, "H p"]:
    """Return a model's weights as percentages of their sum, by class and ensemble member.

    There is a row for each class except the reference class, and a weight that the classes share is
    split equally among the rows. The result is NaN for a traced model that did not converge.
    """
    model = checked_model(model, allow_traced=True)
    xp, coef = namespace(model.coef), model.coef
    coef = coef if is_traced(coef) else coef.astype(np.float64)
    coef = xp.broadcast_to(coef, (len(model.classes) - 1, len(model.ensemble)))
    return xp.where(model.converged, 100 * coef / xp.where(coef.any(), coef.sum(), 1), np.nan)


def channel_shares(
    model: Model, members: list[int] | None = None
) -> dict[int, Float[np.ndarray, " C"]]:
    """Return, by ensemble member index, each channel's share in how well the member separates the
    classes.

    The shares of one member sum to 1. By default all members with nonzero weight are included.
    """
    cases, ensemble = training_of(model).cases, model.ensemble
    if members is None:
        members = np.flatnonzero(percentages(model).sum(axis=0)).tolist()
    joint = [index for index in members if len(ensemble.members[index].covariates) > 1]

    def compute(missing: list[int]) -> list[np.ndarray]:
        all_examined = member_details(cases, ensemble, np.array(missing))
        return [_shares_from_relevance(examined.relevance) for examined in all_examined]

    keys = {index: ("shares", distance_key(ensemble.members[index])) for index in joint}
    joint_shares = cases.caches[ensemble].get_or_compute_each(keys, compute)
    return {index: joint_shares.get(index, np.ones(1)) for index in members}


def _shares_from_relevance(relevance: Float[np.ndarray, "C F"] | None) -> Float[np.ndarray, " C"]:
    """Return each channel's share in how well an ensemble member separates the classes.

    `relevance` has a row for each channel, with a score for each value that the member compares.
    The shares are the row sums, scaled to add up to 1. Channels far below the strongest get 0, and
    if no sum is positive, all get equal shares.
    """
    assert relevance is not None
    totals = relevance.sum(axis=1)
    if totals.max() > 0:
        totals = totals * (totals >= NOISE_CHANNEL_RATIO * totals.max())
    else:
        totals = np.ones(len(totals))
    return totals / totals.sum()


def important_channels(importances: Mapping[Name, float]) -> frozenset[Name]:
    """Return the channels with at least `IMPORTANT_CHANNEL_RATIO` of the largest importance."""
    threshold = IMPORTANT_CHANNEL_RATIO * max(importances.values())
    return frozenset(name for name, value in importances.items() if value >= threshold)


def rfi_by_channel(model: Model, groups: Iterable[Iterable[int]]) -> list[dict[Name, float]]:
    """For each list of ensemble member indices in `groups`, sum the members' percentages of the
    model's weight by channel.

    A member with several channels is split among them. Each dictionary lists only the channels
    that its group uses, in the order of `model.ensemble.covariates`.
    """
    rfi, shares, results = percentages(model).sum(axis=0), channel_shares(model), []
    for group in groups:
        totals: dict[Name, float] = defaultdict(float)
        for index in group:
            if index not in shares:  # The member has no weight.
                continue
            names = model.ensemble.members[index].covariates
            for name, share in zip(names, shares[index], strict=True):
                totals[name] += float(rfi[index] * share)
        results.append({name: totals[name] for name in model.ensemble.covariates if name in totals})
    return results
