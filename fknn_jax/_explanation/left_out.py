"""The ensemble members' votes on a model's training cases, in which no case has itself or a case of
its own group as a neighbour."""

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.design import corrected_for_groups
from fknn_jax._fitting.voting import VoterSet, Votes
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import stratified_order
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.predict import active_members, chosen_fit, contributions
from fknn_jax._neighbours.posteriors import checked_votes
from fknn_jax._neighbours.sampled_search import SampledSearch
from fknn_jax._runtime.split import Split

SEPARATION_CASES = 2048
"""The largest number of training cases used to measure how well a model's votes separate two
classes, if the training set is so large that neighbours are searched in only a subsample of it.

More cases give a more precise measure, but make printing the model slower.
"""


def left_out_votes(
    cases: Cases, ensemble: Ensemble
) -> tuple[Float[np.ndarray, "p G n"], Int[np.ndarray, " n"]]:
    """Return each ensemble member's votes on training cases, and the class indices of those cases.

    No case has itself or a case of its own group as a neighbour. Some members compare curves by a
    regression's predictions of the class. If `cases` is a subsample of a large training set, those
    regressions have seen these very labels, so they are refitted in folds, and at most
    `SEPARATION_CASES` cases are used.
    """
    members = np.arange(len(ensemble))
    if not cases.is_sample:
        return checked_votes(cases, ensemble, members), cases.voting_codes
    rows = np.sort(stratified_order(cases, 0)[:SEPARATION_CASES])
    sampled = SampledSearch(cases, np.arange(len(cases)), ensemble, members, 0)
    return sampled.votes(members, rows), cases.codes[rows]


def left_out_log_odds(model: Model) -> Float[np.ndarray, "H n"]:
    """Return the part of each training case's log odds that comes from the ensemble's votes.

    As in the fit, each case's own group is left out of its neighbours. Intercepts, unpenalised
    covariates and offsets are not included. There is a row for each class but the last.
    """
    training, members = training_of(model), active_members(model, chosen_fit(model))
    cases = training.all_cases
    if not len(members):
        return np.zeros((cases.n_classes - 1, len(cases)))
    if training.population:
        rows, seed = training.population.voters, training.recipe.seed
        sampled = SampledSearch(cases, rows, model.ensemble, members, seed)
        values = sampled.votes(members, np.arange(len(cases)))
        voters = VoterSet(training.cases, sampled.voter_index)
    else:
        values, voters = checked_votes(cases, model.ensemble, members), VoterSet.all_of(cases)
    votes = Votes(values, model.ensemble, voters, Split(len(cases)))
    if training.recipe.screen and cases.groups is not None:
        votes = corrected_for_groups(votes)
    return contributions(model, members, votes.values).sum(axis=0)
