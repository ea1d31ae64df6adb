"""Repeating a model's whole recipe on part of its cases."""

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
from fknn_jax._fitting.folds import assign_folds, fewest_in_folds, over_folds
from fknn_jax._fitting.pipeline import estimate, with_few_features
from fknn_jax._fitting.proposal.automatic import Candidates, proposed_again
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import rows_of
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.predict import precision_of, probabilities, scores_of
from fknn_jax._model.recipe import CRITERIA, Recipe
from fknn_jax._model.status import NothingToWeigh


class Refit(NamedTuple):
    model: Model
    rfi: Float[np.ndarray, " p"]
    """In the order of the original model's members."""


class OutOfFold(NamedTuple):
    probabilities: Float[np.ndarray, "n G"]
    folds: Int[np.ndarray, " n"]
    rfi: Float[np.ndarray, "folds p"]
    """All zeros for a fold whose signal was weak."""


class _Setup(NamedTuple):
    candidates: Candidates
    recipe: Recipe
    kept: Int[np.ndarray, " q"]


def _setup(model: Model, part: Cases) -> _Setup:
    """Members whose k is too large for the part are left out, and channels are chosen anew."""
    if np.count_nonzero(part.shares) < 2:
        raise NothingToWeigh("a refit would have only one class")
    training = training_of(model)
    recipe, voters = training.recipe, part.fewest_voters
    if training.chosen_by in CRITERIA:
        recipe = replace(recipe, select=training.chosen_by)
    elif training.chosen_by == "value":
        share = part.weights.sum() / training.all_cases.weights.sum()
        recipe = replace(recipe, select="aic", lambdas=np.array([share * model.lambda_]))
    if recipe.cross_validates:
        voters = fewest_in_folds(part, recipe.folds, recipe.seed)
    kept = np.flatnonzero([member.k <= voters for member in model.ensemble.members])
    if not len(kept):
        raise ValueError(
            f"a refit has only {voters} possible neighbours, fewer than any member's k"
        )
    ensemble = model.ensemble
    if len(kept) < len(ensemble):
        ensemble = Ensemble([ensemble.members[index] for index in kept], ensemble.grids)
    candidates = Candidates(ensemble, training.penalty_weights[kept])
    if recipe.automatic:
        candidates = proposed_again(candidates, part)
    return _Setup(candidates, recipe, kept)


def refit(model: Model, part: Cases) -> Refit:
    candidates, recipe, kept = _setup(model, part)
    with precision_of(model):
        if recipe.method == "logit":
            again = checked_fit(estimate(part, candidates, recipe))
        else:
            again = estimate_average(part, candidates.ensemble, recipe)
    rfi = percentages(again).sum(axis=0)
    homes = _homes(candidates.ensemble, model.ensemble) if recipe.automatic else kept
    return Refit(again, np.bincount(homes[homes >= 0], rfi[homes >= 0], len(model.ensemble)))


def _homes(ensemble: Ensemble, original: Ensemble) -> Int[np.ndarray, " p"]:
    """Each member's place among the originals, or its like's on mostly the same channels, or -1."""
    places = {member: place for place, member in enumerate(original.members)}

    @cache
    def kind(member: Member) -> tuple[str, int]:
        return in_words(member, original.grids[member.covariates[0]]), member.k

    def like(member: Member) -> int:
        own = set(member.covariates)
        for other, place in places.items():
            close = 2 * len(own.intersection(other.covariates)) >= len(own.union(other.covariates))
            if close and kind(other) == kind(member):
                return place
        return -1

    return np.array([places[m] if m in places else like(m) for m in ensemble.members])


def out_of_fold(model: Model, cases: Cases, n_folds: int, seed: int) -> OutOfFold:
    folds = assign_folds(cases, n_folds, seed)
    chances = np.empty((len(cases), cases.n_classes))

    def add_fold(part: Cases, held_out: np.ndarray, earlier: list[np.ndarray]) -> list[np.ndarray]:
        chances[held_out], rfi = part.shares, np.zeros(len(model.ensemble))
        with suppress(NothingToWeigh):  # Then the class frequencies are all that there is to learn.
            again, found = refit(model, part)
            chances[held_out] = _predicted(again, cases, held_out)
            if again.weak_signal:
                chances[held_out] = _without_lean(chances[held_out], part, cases)
            else:
                rfi = found
        return [*earlier, rfi]

    none: list[np.ndarray] = []
    return OutOfFold(chances, folds, np.array(over_folds(cases, folds, add_fold, none)))


def accuracy_by_size(model: Model, folds: Int[np.ndarray, " n"], sizes: list[int]) -> list[float]:
    """The out-of-fold accuracy with each of these sizes as `max_features`."""
    cases = training_of(model).all_cases

    def add_fold(part: Cases, held_out: np.ndarray, right: np.ndarray) -> np.ndarray:
        chances, held_out = [part.shares[None]], held_out & cases.present
        with suppress(NothingToWeigh), precision_of(model):
            candidates, recipe, _ = _setup(model, part)
            fits = with_few_features(part, candidates, recipe, sizes)
            chances = [_predicted(checked_fit(fit), cases, held_out) for fit in fits]
        return right + np.sum(np.argmax(chances, axis=2) == cases.codes[held_out], axis=1)

    return (over_folds(cases, folds, add_fold, np.zeros(len(sizes))) / cases.present.sum()).tolist()


def _predicted(model: Model, cases: Cases, rows: np.ndarray) -> Float[np.ndarray, "m G"]:
    return probabilities(model, scores_of(model, rows_of(cases.x, rows))).T


def _without_lean(chances: Float[np.ndarray, "m G"], part: Cases, whole: Cases) -> np.ndarray:
    """A weak fit follows its class shares, which are lowest for the class that it left out."""
    chances = chances * whole.class_weights / np.where(part.shares > 0, part.class_weights, np.inf)
    return chances / chances.sum(axis=1, keepdims=True)
