"""Repeating a model's whole recipe on part of its cases."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._fitting.automatic import chosen_again
from fknn_jax._fitting.baselines import estimate_average
from fknn_jax._fitting.columns import NothingToWeigh
from fknn_jax._fitting.estimate import estimate, with_few_features
from fknn_jax._fitting.folds import assign_folds, fewest_in_folds
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import rows_of
from fknn_jax._model.model import CRITERIA, Model, Recipe, percentages, training_of
from fknn_jax._model.predict import precision_of, probabilities, scores_of
from fknn_jax._model.words import in_words
from fknn_jax._runtime.progress import progress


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
    ensemble: Ensemble
    factors: Float[np.ndarray, " q"]
    recipe: Recipe
    kept: Int[np.ndarray, " q"]


def _setup(model: Model, part: Cases) -> _Setup:
    """Members whose k is too large for the part are left out, and channels are chosen anew."""
    if np.count_nonzero(part.shares) < 2:
        raise NothingToWeigh("a refit would have only one class")
    origin = training_of(model)
    recipe, voters = origin.recipe, part.fewest_voters
    if origin.chosen_by in CRITERIA:
        recipe = replace(recipe, select=origin.chosen_by)
    elif origin.chosen_by == "value":
        share = part.weights.sum() / origin.all_cases.weights.sum()
        recipe = replace(recipe, select="aic", lambdas=(share * model.lambda_,))
    if str(recipe.select).startswith("cv"):
        voters = fewest_in_folds(part, recipe.folds, recipe.seed)
    kept = np.flatnonzero([member.k <= voters for member in model.ensemble.members])
    if not len(kept):
        raise ValueError(
            f"a refit has only {voters} possible neighbours, fewer than any member's k"
        )
    ensemble = model.ensemble
    if len(kept) < len(ensemble):
        ensemble = Ensemble([ensemble.members[index] for index in kept], ensemble.grids)
    factors = np.asarray(origin.penalty_weights)[kept]
    if recipe.automatic:
        ensemble, factors = chosen_again(ensemble, factors, part)
    return _Setup(ensemble, factors, recipe, kept)


def refit(model: Model, part: Cases) -> Refit:
    ensemble, factors, recipe, kept = _setup(model, part)
    with precision_of(model):
        if recipe.method == "logit":
            again = estimate(part, ensemble, factors, recipe)
        else:
            again = estimate_average(part, ensemble, recipe)
    rfi = percentages(again).sum(axis=0)
    homes = _homes(ensemble, model.ensemble) if recipe.automatic else kept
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
    rfi = np.zeros((folds.max() + 1, len(model.ensemble)))
    for fold in progress(range(folds.max() + 1), folds.max() + 1, "Folds"):
        held = np.flatnonzero(np.maximum(folds, 0) == fold)  # Cases of weight 0 are in no fit.
        part = cases.keeping(folds != fold)
        chances[held] = part.shares  # If that is all that there is to learn.
        with suppress(NothingToWeigh):
            again, rfi[fold] = refit(model, part)
            chances[held] = probabilities(again, scores_of(again, rows_of(cases.x, held))).T
            if again.weak_signal:
                chances[held], rfi[fold] = _without_lean(chances[held], part, cases), 0
    return OutOfFold(chances, folds, rfi)


def accuracy_by_size(model: Model, folds: Int[np.ndarray, " n"], sizes: list[int]) -> list[float]:
    """Out of fold, with each of these as `max_features`."""
    cases, right = training_of(model).all_cases, np.zeros(len(sizes))
    for fold in progress(range(folds.max() + 1), folds.max() + 1, "Few features"):
        part, held = cases.keeping(folds != fold), np.flatnonzero(folds == fold)
        chances = [part.shares[:, None]]
        with suppress(NothingToWeigh), precision_of(model):
            fits = with_few_features(part, *_setup(model, part)[:3], sizes)
            chances = [probabilities(own, scores_of(own, rows_of(cases.x, held))) for own in fits]
        right += np.sum(np.argmax(chances, axis=1) == cases.codes[held], axis=1)
    return (right / np.count_nonzero(folds >= 0)).tolist()


def _without_lean(chances: Float[np.ndarray, "m G"], part: Cases, whole: Cases) -> np.ndarray:
    """A weak fit follows its class shares, which are lowest for the class that it left out."""
    own, all_ = (np.bincount(c.codes, c.weights, c.n_classes) for c in (part, whole))
    chances = chances * all_ / np.where(own > 0, own, np.inf)
    return chances / chances.sum(axis=1, keepdims=True)
