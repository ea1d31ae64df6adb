"""Refitting a model with the same settings on part of its training cases, as in a fold."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, Member, first_equal_member
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.shares import percentages
from fknn_jax._explanation.words import in_words
from fknn_jax._fitting.baselines import estimate_average
from fknn_jax._fitting.fit import checked_fit
from fknn_jax._fitting.folds import fewest_voters_in_folds, over_folds
from fknn_jax._fitting.pipeline import estimate, fits_by_max_features
from fknn_jax._fitting.proposal.automatic import Candidates, reselect_channels
from fknn_jax._fitting.voting import VoterSet, Votes, vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import rows_of
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.predict import (
    active_members,
    baseline,
    chosen_fit,
    contributions,
    precision_of,
    probabilities,
    scores_of,
)
from fknn_jax._model.recipe import CRITERIA, Recipe
from fknn_jax._model.status import UninformativeVotes
from fknn_jax._runtime.progress import progress
from fknn_jax._runtime.sizes import MAX_TILED_CASES
from fknn_jax._runtime.split import Split
from fknn_jax._runtime.threads import run_all


class Refit(NamedTuple):
    """A model refitted on part of the training cases, with each member's share of its weight."""

    model: Model
    rfi: Float[np.ndarray, " p"]
    """Each member's percentage of the weight in the refit, ordered as the original ensemble."""
    votes: Votes | None
    """The refit's votes on all cases, the held-out ones included, if it searched among them all."""


class OutOfFold(NamedTuple):
    """The raw results of cross-validating a model: held-out predictions and each fold's weights."""

    probabilities: Float[np.ndarray, "n G"]
    """Each training case's class probabilities, from the fit that left out its fold."""
    folds: Int[np.ndarray, " n"]
    """The fold of each training case, or -1 for a case of weight 0."""
    rfi: Float[np.ndarray, "folds p"]
    """Each member's percentage of the weight in each fold's fit. A row is all zeros if that fit
    found no signal beyond chance."""


class _RefitSetup(NamedTuple):
    """The members and settings with which a model is refitted on part of its training cases."""

    candidates: Candidates
    recipe: Recipe
    kept: Int[np.ndarray, " q"]
    """The indices of the original members whose k is small enough for the reduced training set."""


def _prepare_refit(model: Model, part: Cases) -> _RefitSetup:
    """Adapt a model's members and settings for a refit on `part`, a subset of its training cases.

    Members whose k is too large for the subset are dropped, a fixed penalty strength lambda is
    scaled to the subset's total weight, and the default ensemble chooses its channels again from
    the subset.
    """
    if np.count_nonzero(part.shares) < 2:
        raise UninformativeVotes("a refit on part of the cases would have only one class")
    training = training_of(model)
    recipe, voters = training.recipe, part.fewest_voters
    if training.chosen_by in CRITERIA:
        recipe = replace(recipe, select=training.chosen_by)
    elif training.chosen_by == "value":
        share = part.weights.sum() / training.all_cases.weights.sum()
        recipe = replace(recipe, select="aic", lambdas=np.array([share * model.lambda_]))
    if recipe.cross_validates:
        voters = fewest_voters_in_folds(part, recipe.folds, recipe.seed)
    kept = np.flatnonzero([member.k <= voters for member in model.ensemble.members])
    if not len(kept):
        raise ValueError(
            f"a refit on part of the cases has only {voters} possible neighbours, fewer than any "
            "member's k; use a smaller k, or keep more cases in each fold or subsample"
        )
    ensemble = model.ensemble
    if len(kept) < len(ensemble):
        ensemble = Ensemble([ensemble.members[index] for index in kept], ensemble.grids)
    candidates = Candidates(ensemble, training.penalty_weights[kept])
    if recipe.automatic:
        candidates = reselect_channels(candidates, part)
    return _RefitSetup(candidates, recipe, kept)


def refit(model: Model, part: Cases, short_test: bool = False) -> Refit:
    """Repeat every step of a model's fit on `part`, its training cases with some given weight 0.

    With `short_test`, the fit's test against chance draws at most 19 permutations.
    """
    candidates, recipe, kept = _prepare_refit(model, part)
    with precision_of(model):
        votes = _votes(model, part, candidates.ensemble, recipe, keep=not short_test)
        if recipe.has_path:
            recipe = replace(recipe, short_test=short_test)
            refitted = checked_fit(estimate(part, candidates, recipe, votes=votes))
        else:
            refitted = estimate_average(part, candidates.ensemble, recipe)
    rfi = percentages(refitted).sum(axis=0)
    indices = _original_indices(candidates.ensemble, model.ensemble) if recipe.automatic else kept
    matched = indices >= 0
    return Refit(refitted, np.bincount(indices[matched], rfi[matched], len(model.ensemble)), votes)


def _votes(
    model: Model, part: Cases, ensemble: Ensemble, recipe: Recipe, keep: bool
) -> Votes | None:
    """Return the votes for a refit of a logit on `part`, or None if the refit subsamples.

    With `keep`, the votes of a small study are cached with the model, because its folds are fitted
    again for each number of features. `part` must then have the model's own labels.
    """
    if not recipe.has_path or recipe.max_voters:
        return None
    if not keep or len(part) > MAX_TILED_CASES:
        return vote(part, ensemble)
    cache, key = training_of(model).cases.caches["folds"], (ensemble, part.present.tobytes())
    values = cache.get_or_compute(key, lambda: vote(part, ensemble).values)
    return Votes(values, ensemble, VoterSet.all_of(part), Split(len(part)))


def _original_indices(ensemble: Ensemble, original: Ensemble) -> Int[np.ndarray, " p"]:
    """Return, for each member of a refit's `ensemble`, the index of its counterpart in `original`.

    A refit may choose other channels. A member that is not in `original` is matched to the first
    one that compares curves in the same way, has the same k, and shares at least half of the
    channels that either of the two uses. Without a match, it gets -1.
    """
    indices = {member: index for index, member in enumerate(original.members)}

    by_channels = defaultdict(list)
    for member in indices:
        by_channels[frozenset(member.covariates)].append(member)

    def kind(member: Member) -> tuple[str, int]:
        return in_words(member, original.grids[member.covariates[0]]), member.k

    @cache
    def first_of_each_kind(channels: frozenset[Name]) -> dict[tuple[str, int], int]:
        return {kind(member): indices[member] for member in reversed(by_channels[channels])}

    def counterpart(member: Member) -> int:
        if member in indices:
            return indices[member]
        channels, wanted = frozenset(member.covariates), kind(member)
        similar = [c for c in by_channels if 2 * len(c & channels) >= len(c | channels)]
        found = (first_of_each_kind(other).get(wanted) for other in similar)
        return min((index for index in found if index is not None), default=-1)

    return np.array([counterpart(member) for member in ensemble.members])


def out_of_fold(
    model: Model, cases: Cases, folds: Int[np.ndarray, " n"], short_test: bool = False
) -> OutOfFold:
    """Cross-validate a model's settings on `cases`: refit without each fold, and predict that fold.

    If no member's votes are informative in a fold, it predicts the class frequencies of its
    training part. With `short_test`, each fold's test against chance draws at most 19 permutations.
    """
    predicted = np.empty((len(cases), cases.n_classes))

    def add_fold(part: Cases, held_out: np.ndarray, earlier: list[np.ndarray]) -> list[np.ndarray]:
        predicted[held_out], rfi = part.mean_target, np.zeros(len(model.ensemble))
        with suppress(UninformativeVotes):
            refitted, refitted_rfi, votes = refit(model, part, short_test)
            predicted[held_out] = _predict_rows(refitted, votes, cases, held_out)
            if not refitted.weak_signal:
                rfi = refitted_rfi
            elif cases.response is None:
                predicted[held_out] = _correct_prior(predicted[held_out], part, cases)
        return [*earlier, rfi]

    no_folds: list[np.ndarray] = []
    rfi = over_folds(cases.sharing(), folds, add_fold, no_folds)
    return OutOfFold(predicted, folds, np.array(rfi))


def accuracy_by_size(model: Model, folds: Int[np.ndarray, " n"], sizes: list[int]) -> list[float]:
    """Return the cross-validated accuracy of a model refitted with each of `sizes` as its
    `max_features`, the limit on the number of ways in which it compares curves. `folds` gives the
    fold of each training case.
    """
    cases = training_of(model).all_cases.sharing()

    def n_correct(fold: int) -> Int[np.ndarray, " sizes"]:
        part, held_out = cases.keeping(folds != fold), folds == fold
        predicted = [part.shares[None]] * len(sizes)
        with suppress(UninformativeVotes), precision_of(model):
            candidates, recipe, _ = _prepare_refit(model, part)
            votes = _votes(model, part, candidates.ensemble, recipe, keep=True)
            fits = fits_by_max_features(part, candidates, recipe, sizes, votes)
            predicted = [_predict_rows(checked_fit(fit), votes, cases, held_out) for fit in fits]
        return np.sum(np.argmax(predicted, axis=2) == cases.codes[held_out], axis=1)

    tasks, label = [partial(n_correct, fold) for fold in range(folds.max() + 1)], "Fewer features"
    if len(cases) <= MAX_TILED_CASES:  # The votes are known, and the solver uses only one core.
        counts = run_all(tasks, label)
    else:
        counts = [task() for task in progress(tasks, len(tasks), label)]
    return (np.sum(counts, axis=0) / cases.present.sum()).tolist()


def _predict_rows(
    model: Model, votes: Votes | None, cases: Cases, rows: np.ndarray
) -> Float[np.ndarray, "m G"]:
    """Return a refit's class probabilities for its held-out `rows`, from its `votes` if known."""
    new = rows_of(cases.x, rows)
    if votes is None:
        return probabilities(model, scores_of(model, new)).T
    fit = chosen_fit(model)
    members = active_members(model, fit)
    columns = np.unique_inverse(first_equal_member(model.ensemble))[1][members]
    scores = contributions(model, members, votes.values[columns][:, :, rows]).sum(axis=0)
    return probabilities(model, scores + baseline(model, fit, new)[0]).T


def _correct_prior(
    predicted: Float[np.ndarray, "m G"], part: Cases, whole: Cases
) -> Float[np.ndarray, "m G"]:
    """Reweight predicted probabilities from the class frequencies of `part` to those of `whole`.

    A fit without a signal predicts the class frequencies of its training part, in which the
    held-out class is underrepresented. Uncorrected, cross-validation would then do worse than
    chance.
    """
    part_weights = np.where(part.shares > 0, part.class_weights, np.inf)
    predicted = predicted * whole.class_weights / part_weights
    return predicted / predicted.sum(axis=1, keepdims=True)
