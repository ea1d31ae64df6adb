"""Dropping poor candidates on samples, so that only a few distances meet all of many cases."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.members import Ensemble, distance_numbers, part_of
from fknn_jax._fitting.columns import Columns, columns_of
from fknn_jax._fitting.prices import named_members
from fknn_jax._fitting.screening import Electorate
from fknn_jax._fitting.solving import DEFAULT_PENALTY, weights_at_default
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.model import Recipe
from fknn_jax._neighbours.posteriors import checked, checked_votes
from fknn_jax._neighbours.sampled import Sampled
from fknn_jax._runtime.sizes import TILED

TRIAL = 4 * TILED
"""The cases on which the distances that pass the pilot are judged."""
SURVIVORS = 64, 16
"""The distances that pass the pilot, and the trial."""
JUDGED_K = 11
"""A distance is judged by the one of its members whose k is nearest to this."""
RANKING = Recipe(
    "logit", DEFAULT_PENALTY, intercept=True, screen=True, automatic=True, guarded=True
)

Members = Int[np.ndarray, " members"]
Rows = Int[np.ndarray, " rows"]
Factors = Float[np.ndarray, " p"]


def pilot_of(cases: Cases, order: Rows, ensemble: Ensemble) -> Cases:
    """So few cases that all members can be searched exactly."""
    size = max(TILED, 8 * cases.n_classes, 4 * max(member.k for member in ensemble.members))
    return _evened(cases, np.sort(order[:size]))


def after_pilot(
    cases: Cases, order: Rows, ensemble: Ensemble, factors: Factors, recipe: Recipe
) -> Members:
    """Filters pass unseen: their regressions have more features than the pilot has cases."""
    pilot, named = pilot_of(cases, order, ensemble), named_members(ensemble)
    usable = np.isfinite(factors) & (named | (recipe.max_features is None))

    def columns_for(judged: Members, own: Ensemble) -> Columns:
        votes = checked_votes(pilot, own, np.arange(len(own)))
        return columns_of(votes, pilot, own, factors[judged], RANKING)

    members = np.flatnonzero(usable | ~usable.any())
    return _best(ensemble, members, ~named | (factors == 0), columns_for, SURVIVORS[0])


def after_trial(sampled: Sampled, order: Rows, members: Members, factors: Factors) -> Members:
    """With the final voters and regressions."""
    rows = np.sort(order[:TRIAL])
    trial = _evened(sampled.cases, rows)

    def columns_for(judged: Members, own: Ensemble) -> Columns:
        votes = checked(sampled.votes(judged, rows), sampled.ensemble, judged)
        electorate = Electorate(sampled.voters, sampled.seats[rows])
        return columns_of(votes, trial, own, factors[judged], RANKING, electorate)

    return _best(sampled.ensemble, members, factors == 0, columns_for, SURVIVORS[1])


def _best(
    ensemble: Ensemble,
    members: Members,
    exempt: Bool[np.ndarray, " p"],
    columns_for: Callable[[Members, Ensemble], Columns],
    size: int,
) -> Members:
    """All k of `size` distances: the exempt, then by weight in a fit, then by their score test."""
    numbers = distance_numbers(ensemble)
    best = np.unique(numbers[members[exempt[members]]])
    others = members[~np.isin(numbers[members], best)]
    others = others[np.argsort([abs(ensemble.members[i].k - JUDGED_K) for i in others])]
    judged = np.sort(others[np.unique(numbers[others], return_index=True)[1]])
    if len(judged) > (room := max(size - len(best), size // 2)):
        columns = columns_for(judged, part_of(ensemble, tuple(judged.tolist())))
        z = np.full(len(judged), -np.inf)
        z[columns.screened] = columns.scores.z
        judged = judged[np.lexsort((-z, -weights_at_default(columns, RANKING)))[:room]]
    return members[np.isin(numbers[members], np.r_[best, numbers[judged]])]


def _evened(cases: Cases, rows: Rows) -> Cases:
    """A sample in which the cases of each class weigh 1 on average."""
    own = cases.sample(rows)
    means = np.bincount(own.codes, own.weights) / np.maximum(np.bincount(own.codes), 1)
    return replace(own, weights=own.weights / means[own.codes])
