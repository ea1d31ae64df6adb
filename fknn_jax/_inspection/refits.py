"""Refitting a model with the same settings on part of its training cases, as in a fold."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._explanation.shares import percentages
from fknn_jax._explanation.words import in_words
from fknn_jax._fitting.baselines import estimate_average
from fknn_jax._fitting.fit import checked_fit
from fknn_jax._fitting.folds import fewest_voters_in_folds, over_folds
from fknn_jax._fitting.pipeline import estimate, fits_by_max_features
from fknn_jax._fitting.proposal.automatic import Candidates, reselect_channels
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import rows_of
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.predict import precision_of, probabilities, scores_of
from fknn_jax._model.recipe import CRITERIA, Recipe
from fknn_jax._model.status import UninformativeVotes


class Refit(NamedTuple):
    """A model refitted on part of the training cases, with each member's share of its weight."""

    model: Model
    rfi: Float[np.ndarray, " p"]
    """Each member's percentage of the weight in the refit, ordered as the original ensemble."""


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
        if recipe.method == "logit":
            refitted = checked_fit(
                estimate(part, candidates, replace(recipe, short_test=short_test))
            )
        else:
            refitted = estimate_average(part, candidates.ensemble, recipe)
    rfi = percentages(refitted).sum(axis=0)
    indices = _original_indices(candidates.ensemble, model.ensemble) if recipe.automatic else kept
    matched = indices >= 0
    return Refit(refitted, np.bincount(indices[matched], rfi[matched], len(model.ensemble)))


def _original_indices(ensemble: Ensemble, original: Ensemble) -> Int[np.ndarray, " p"]:
    """Return, for each member of a refit's `ensemble`, the index of its counterpart in `original`.

    A refit may choose other channels. A member that is not in `original` is matched to the first
    one that compares curves in the same way, has the same k, and shares at least half of the
    channels that either of the two uses. Without a match, it gets -1.
    """
    indices = {member: index for index, member in enumerate(original.members)}

    @cache
    def kind(member: Member) -> tuple[str, int]:
        return in_words(member, original.grids[member.covariates[0]]), member.k

    def counterpart(member: Member) -> int:
        if member in indices:
            return indices[member]
        channels = set(member.covariates)
        for other, index in indices.items():
            shared, either = (
                channels.intersection(other.covariates),
                channels.union(other.covariates),
            )
            if 2 * len(shared) >= len(either) and kind(other) == kind(member):
                return index
        return -1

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
        predicted[held_out], rfi = part.shares, np.zeros(len(model.ensemble))
        with suppress(UninformativeVotes):
            refitted, refitted_rfi = refit(model, part, short_test)
            predicted[held_out] = _predict_rows(refitted, cases, held_out)
            if refitted.weak_signal:
                predicted[held_out] = _correct_prior(predicted[held_out], part, cases)
            else:
                rfi = refitted_rfi
        return [*earlier, rfi]

    no_folds: list[np.ndarray] = []
    return OutOfFold(predicted, folds, np.array(over_folds(cases, folds, add_fold, no_folds)))


def accuracy_by_size(model: Model, folds: Int[np.ndarray, " n"], sizes: list[int]) -> list[float]:
    """Return the cross-validated accuracy of a model refitted with each of `sizes` as its
    `max_features`, the limit on the number of ways in which it compares curves. `folds` gives the
    fold of each training case.
    """
    cases = training_of(model).all_cases

    def add_fold(part: Cases, held_out: np.ndarray, n_correct: np.ndarray) -> np.ndarray:
        predicted, held_out = [part.shares[None]], held_out & cases.present
        with suppress(UninformativeVotes), precision_of(model):
            candidates, recipe, _ = _prepare_refit(model, part)
            fits = fits_by_max_features(part, candidates, recipe, sizes)
            predicted = [_predict_rows(checked_fit(fit), cases, held_out) for fit in fits]
        return n_correct + np.sum(np.argmax(predicted, axis=2) == cases.codes[held_out], axis=1)

    return (over_folds(cases, folds, add_fold, np.zeros(len(sizes))) / cases.present.sum()).tolist()


def _predict_rows(model: Model, cases: Cases, rows: np.ndarray) -> Float[np.ndarray, "m G"]:
    return probabilities(model, scores_of(model, rows_of(cases.x, rows))).T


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
