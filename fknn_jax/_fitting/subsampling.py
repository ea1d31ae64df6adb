"""The vote step for many cases: a sample votes, and poor candidates are dropped on smaller ones.

It takes time linear in the number of cases. It streams them from the host, and cannot be traced.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Int

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import Ensemble, distance_numbers, part_of
from fknn_jax._fitting.design import design_of
from fknn_jax._fitting.proposal.automatic import Candidates
from fknn_jax._fitting.solving import ranking_weights
from fknn_jax._fitting.voting import VoterSet, Votes, distinct_members, vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import fair_order
from fknn_jax._model.recipe import DEFAULT_PENALTY, Recipe
from fknn_jax._model.status import UNINFORMATIVE, error_for
from fknn_jax._neighbours.posteriors import check_k, checked
from fknn_jax._neighbours.sampled import Sampled
from fknn_jax._runtime.sizes import TILED
from fknn_jax._runtime.split import Split

MAX_VOTERS = 8192
"""The most cases that vote in the default fit. Its time grows in proportion."""
TRIAL_CASES = 4 * TILED
"""The number of cases on which the distances that pass the pilot are ranked again."""
AFTER_PILOT, AFTER_TRIAL = 64, 16
"""The number of distances that pass each of the two rankings."""
RANKED_K = 11
"""A distance is ranked by the one of its members whose k is nearest to this."""
RANKING = Recipe("logit", DEFAULT_PENALTY, intercept=True, screen=True, prefer_local=True)

Indices = Int[np.ndarray, " few"]


def vote_among_sample(
    cases: Cases, candidates: Candidates, recipe: Recipe, mesh: Mesh | None
) -> Votes:
    """The default's candidates are thinned out twice, and the survivors vote on all cases."""
    ensemble, order = candidates.ensemble, fair_order(cases, recipe.seed)
    members, rows = np.arange(len(ensemble)), np.sort(order[: recipe.max_voters])
    check_k(ensemble, cases.sample(rows).fewest_voters, " under max_voters")
    if recipe.automatic:
        members = _after_pilot(pilot_of(cases, ensemble, recipe.seed), candidates, recipe)
    sampled = Sampled(cases, rows, ensemble, members, recipe.seed)
    if recipe.automatic:
        members = _after_trial(sampled, np.sort(order[:TRIAL_CASES]), candidates, members)

    kept, split = part_of(ensemble, tuple(members.tolist())), Split(len(cases), mesh)
    distinct = members[distinct_members(kept)]
    values = checked(split.map(partial(sampled.votes, distinct)), ensemble, distinct, split)
    voters = VoterSet(sampled.for_new_cases(members), sampled.voter_index, rows)
    return Votes(values, kept, voters, split, members)


def pilot_of(cases: Cases, ensemble: Ensemble, seed: int) -> Cases:
    """A sample of so few cases that all members can be searched exactly."""
    size = max(TILED, 8 * cases.n_classes, 4 * max(member.k for member in ensemble.members))
    return _sample(cases, np.sort(fair_order(cases, seed)[:size]))


def _after_pilot(pilot: Cases, candidates: Candidates, recipe: Recipe) -> Indices:
    """Filters pass unseen, since their regressions have more features than the pilot has cases."""
    named, weights = named_members(candidates.ensemble), candidates.penalty_weights
    usable = np.isfinite(weights) & (named | (recipe.max_features is None))
    members, exempt = np.flatnonzero(usable | ~usable.any()), ~named | (weights == 0)
    return _best(candidates, members, exempt, pilot, lambda _, part: vote(pilot, part), AFTER_PILOT)


def _after_trial(
    sampled: Sampled, rows: Indices, candidates: Candidates, members: Indices
) -> Indices:
    """The trial has the final voters and regressions."""

    def votes_of(ranked: Indices, part: Ensemble) -> Votes:
        values = checked(sampled.votes(ranked, rows), sampled.ensemble, ranked)
        voters = VoterSet(sampled.voters, sampled.voter_index[rows])
        return Votes(values, part, voters, Split(len(rows)))

    exempt, trial = candidates.penalty_weights == 0, _sample(sampled.cases, rows)
    return _best(candidates, members, exempt, trial, votes_of, AFTER_TRIAL)


def _best(
    candidates: Candidates,
    members: Indices,
    exempt: Bool[np.ndarray, " p"],
    cases: Cases,
    votes_of: Callable[[Indices, Ensemble], Votes],
    size: int,
) -> Indices:
    """All k of `size` distances: the exempt, then by weight in a fit, then by their score test."""
    ensemble, numbers = candidates.ensemble, distance_numbers(candidates.ensemble)
    passed = np.unique(numbers[members[exempt[members]]])
    others = members[~np.isin(numbers[members], passed)]
    others = others[np.argsort([abs(ensemble.members[i].k - RANKED_K) for i in others])]
    ranked = np.sort(others[np.unique(numbers[others], return_index=True)[1]])
    wanted = max(size - len(passed), size // 2)
    if len(ranked) > wanted:
        votes = votes_of(ranked, part_of(ensemble, tuple(ranked.tolist())))
        design = design_of(votes, cases, candidates.penalty_weights[ranked], RANKING)
        weights, failures = ranking_weights(design, RANKING)
        if error := error_for(failures & ~UNINFORMATIVE):
            raise error
        assert design.scores is not None
        z = np.where(design.scores.tested, design.scores.z, -np.inf)
        ranked = ranked[np.lexsort((-z, -weights))[:wanted]]
    return members[np.isin(numbers[members], np.r_[passed, numbers[ranked]])]


def _sample(cases: Cases, rows: Indices) -> Cases:
    """A sample in which the cases of each class weigh 1 on average."""
    sample = cases.sample(rows)
    means = sample.class_weights / np.maximum(sample.class_counts, 1)
    return replace(sample, weights=sample.weights / means[sample.codes])
