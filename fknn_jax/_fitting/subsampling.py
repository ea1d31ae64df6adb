"""The votes for large data sets, computed in time linear in the number of cases.

Only a sample of the cases serve as neighbours. The default ensemble's members are also narrowed
down in two rounds: all their distance measures are ranked on a small sample of the cases, and the
best are ranked again on a larger one. The cases are streamed from the host, so this cannot be
traced.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Int

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import Ensemble, distance_numbers, subensemble
from fknn_jax._fitting.design import design_of
from fknn_jax._fitting.proposal.automatic import Candidates
from fknn_jax._fitting.solving import ranking_weights
from fknn_jax._fitting.voting import VoterSet, Votes, distinct_members, vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import stratified_order
from fknn_jax._model.recipe import DEFAULT_PENALTY, DEFAULTS, Recipe
from fknn_jax._model.status import UNINFORMATIVE, error_for
from fknn_jax._neighbours.posteriors import check_k, check_votes
from fknn_jax._neighbours.sampled_search import SampledSearch
from fknn_jax._runtime.sizes import MAX_TILED_CASES
from fknn_jax._runtime.split import Split

MAX_VOTERS = 8192
"""The default limit on the number of training cases that serve as neighbours.

More of them give nearer neighbours, but the time to fit and to predict grows in proportion.
"""
RERANKING_CASES = 4 * MAX_TILED_CASES
"""On large data, the ensemble's distance measures are narrowed down by two rankings on samples of
the cases. This is the size of the second, larger sample.

More cases rank them more reliably, and take longer.
"""
KEPT_AFTER_PILOT = 64
"""On large data, the ensemble's distance measures are narrowed down by two rankings on samples of
the cases. This many are kept after the first, on the smaller sample.

Keeping more lowers the risk of losing a good one, but makes the second ranking slower.
"""
KEPT_AFTER_RERANKING = 16
"""On large data, the ensemble's distance measures are narrowed down by two rankings on samples of
the cases. This many are kept after the second, and are then used on all cases.

Keeping more gives the logit more to choose from, but time and memory grow in proportion.
"""
RANKED_K = 11
"""On large data, the ensemble's distance measures are ranked on a sample, to keep only the best. To
save time, each is tried with one number of neighbours k: the one nearest to this value.

A smaller k gives noisier votes, and a larger one is less local in a small sample.
"""
RANKING_RECIPE = Recipe("logit", DEFAULT_PENALTY, intercept=True, screen=True, prefer_local=True)
"""The settings of the logit that is fitted to a sample of large data, to rank the ensemble's
distance measures by their weight and keep only the best.
"""
REGRESSION_RANKING_RECIPE = Recipe(
    "least_squares", DEFAULTS["least_squares"][0], intercept=True, screen=True
)

Indices = Int[np.ndarray, " few"]


def vote_among_sample(
    cases: Cases, candidates: Candidates, recipe: Recipe, mesh: Mesh | None
) -> Votes:
    """Return the leave-one-out votes on all cases, with only a sample of them as neighbours.

    With the default ensemble, only the members that rank best in two fits on smaller samples vote.
    An ensemble that the user gave keeps all its members.
    """
    ensemble, order = candidates.ensemble, stratified_order(cases, recipe.seed)
    members, rows = np.arange(len(ensemble)), np.sort(order[: recipe.max_voters])
    check_k(ensemble, cases.sample(rows).fewest_voters, " under max_voters")
    if recipe.automatic:
        members = _preselect_on_pilot(
            pilot_sample(cases, ensemble, recipe.seed), candidates, recipe
        )
    sampled = SampledSearch(cases, rows, ensemble, members, recipe.seed)
    if recipe.automatic:
        members = _preselect_by_reranking(
            sampled, np.sort(order[:RERANKING_CASES]), candidates, members
        )

    kept, split = subensemble(ensemble, tuple(members.tolist())), Split(len(cases), mesh)
    distinct = members[distinct_members(kept)]
    values = check_votes(split.map(partial(sampled.votes, distinct)), ensemble, distinct, split)
    voters = VoterSet(sampled.for_new_cases(members), sampled.voter_index, rows)
    return Votes(values, kept, voters, split, members)


def pilot_sample(cases: Cases, ensemble: Ensemble, seed: int) -> Cases:
    """Return a stratified sample of the cases, small enough for every member to vote on quickly."""
    size = max(
        MAX_TILED_CASES, 8 * cases.n_classes, 4 * max(member.k for member in ensemble.members)
    )
    return _sample(cases, np.sort(stratified_order(cases, seed)[:size]))


def _preselect_on_pilot(pilot: Cases, candidates: Candidates, recipe: Recipe) -> Indices:
    """Return the indices of the members whose distance measures rank best in a fit to `pilot`, a
    small sample of the cases. This is the first of two rounds that narrow down the ensemble.

    Members with a penalty weight of 0 are always kept. So are those on random convolution filters,
    unless `max_features` excludes them: they regress the classes on more filter outputs than the
    sample has cases.
    """
    named, weights = named_members(candidates.ensemble), candidates.penalty_weights
    usable = np.isfinite(weights) & (named | (recipe.max_features is None))
    members, exempt = np.flatnonzero(usable | ~usable.any()), ~named | (weights == 0)
    return _with_best_distances(
        candidates, members, exempt, pilot, lambda _, part: vote(pilot, part), KEPT_AFTER_PILOT
    )


def _preselect_by_reranking(
    sampled: SampledSearch, rows: Indices, candidates: Candidates, members: Indices
) -> Indices:
    """Return those of `members` whose distance measures rank best in a fit to the cases `rows`.

    This is the second of two rounds that narrow down the ensemble on large data. It searches with
    `sampled`, and so among the same sample of possible neighbours as the final fit.
    """

    def votes_of(ranked: Indices, part: Ensemble) -> Votes:
        values = check_votes(sampled.votes(ranked, rows), sampled.ensemble, ranked)
        voters = VoterSet(sampled.voters, sampled.voter_index[rows])
        return Votes(values, part, voters, Split(len(rows)))

    exempt, subset = candidates.penalty_weights == 0, _sample(sampled.cases, rows)
    return _with_best_distances(candidates, members, exempt, subset, votes_of, KEPT_AFTER_RERANKING)


def _with_best_distances(
    candidates: Candidates,
    members: Indices,
    exempt: Bool[np.ndarray, " p"],
    cases: Cases,
    votes_of: Callable[[Indices, Ensemble], Votes],
    size: int,
) -> Indices:
    """Return those of `members` that use one of the `size` best distance measures, with any k.

    Distances with an `exempt` member are always kept. The others are ranked by their weight in a
    fit on `cases`, and then by their score statistic against the labels. They get the places that
    are left, but at least half of `size`. `votes_of(indices, ensemble)` gives those members' votes
    on `cases`.
    """
    ensemble, numbers = candidates.ensemble, distance_numbers(candidates.ensemble)
    passed = np.unique(numbers[members[exempt[members]]])
    others = members[~np.isin(numbers[members], passed)]
    others = others[np.argsort([abs(ensemble.members[i].k - RANKED_K) for i in others])]
    ranked = np.sort(others[np.unique(numbers[others], return_index=True)[1]])
    wanted = max(size - len(passed), size // 2)
    if len(ranked) > wanted:
        votes = votes_of(ranked, subensemble(ensemble, tuple(ranked.tolist())))
        recipe = RANKING_RECIPE if cases.response is None else REGRESSION_RANKING_RECIPE
        design = design_of(votes, cases, candidates.penalty_weights[ranked], recipe)
        weights, failures = ranking_weights(design, recipe)
        error = error_for(failures & ~UNINFORMATIVE)
        if error:
            raise error
        assert design.scores is not None
        z = np.where(design.scores.tested, design.scores.z, -np.inf)
        ranked = ranked[np.lexsort((-z, -weights))[:wanted]]
    return members[np.isin(numbers[members], np.r_[passed, numbers[ranked]])]


def _sample(cases: Cases, rows: Indices) -> Cases:
    """Return the cases in `rows`, with weights rescaled to a mean of 1 within each class."""
    sample = cases.sample(rows)
    means = sample.class_weights / np.maximum(sample.class_counts, 1)
    return replace(sample, weights=sample.weights / means[sample.codes])
