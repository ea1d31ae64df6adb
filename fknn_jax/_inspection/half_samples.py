"""Complementary half samples, and the order in which features enter the lasso path of each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._ensemble.members import subensemble
from fknn_jax._fitting.design import Design
from fknn_jax._fitting.pipeline import voted_design
from fknn_jax._fitting.proposal.automatic import Candidates, reselect_channels
from fknn_jax._fitting.proposal.regression_candidates import members_to_test
from fknn_jax._fitting.solving import solve
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.candidate_features import candidates_of
from fknn_jax._model.model import Model, is_regression, training_of
from fknn_jax._model.predict import precision_of
from fknn_jax._model.recipe import DEFAULT_SHARE, Recipe

LAMBDA_SHARES = DEFAULT_SHARE ** (np.linspace(0, 1, 25)[1:] ** 2)
"""The lambdas of a half sample's path, as fractions of that half sample's lambda max.

They are densest at the start, where the first features enter, and end where the default fit does.
More steps resolve the order of entry better, and take longer.
"""
MIN_GROUPS = 8, 4
"""The numbers of groups that stability selection needs in all, and in each of two classes.

With fewer, a half sample leaves a case no neighbour of its own class outside its group, or there
are so few distinct halves that their frequencies say nothing.
"""


class Entries(NamedTuple):
    """The candidate features that entered the path of one half sample."""

    steps: dict[str, int]
    """The index into `LAMBDA_SHARES` at which each feature entered, in the order of entry."""
    n_candidates: int
    """The number of candidate features that could have entered."""
    failed: bool
    """Whether the path ends early, because the fit failed or did not converge."""


def check_enough_groups(cases: Cases) -> None:
    """Raise an error if the cases have too few groups to be split into useful halves."""
    total, second = int(cases.n_groups), cases.second_most_groups
    if total < MIN_GROUPS[0] or second < MIN_GROUPS[1]:
        unit = "cases" if cases.groups is None else "groups"
        if cases.response is not None:
            raise ValueError(
                f"stability selection fits halves of the {unit}, so it needs at least "
                f"{MIN_GROUPS[1]} {unit} on each side of the median response and {MIN_GROUPS[0]} "
                f"in all; there are {second} on one side and {total} in all"
            )
        raise ValueError(
            f"stability selection fits halves of the {unit}, so it needs at least {MIN_GROUPS[0]} "
            f"{unit}, and {MIN_GROUPS[1]} in each of two classes; there are {total}, and "
            f"{second} in the second largest class"
        )


def complementary_halves(
    cases: Cases, repeats: int, rng: np.random.Generator
) -> Iterator[Bool[np.ndarray, " n"]]:
    """Split the groups in two at random `repeats` times, and yield a mask for each of the halves.

    The groups are sorted by the classes that they contain, and dealt to the halves in turn, so
    that both get about half of each class. Cases of weight 0 are in neither half.
    """
    contains = (cases.counts_by_group > 0)[np.argsort(-cases.groups_by_class, kind="stable")]
    for _ in range(repeats):
        groups = rng.permutation(np.flatnonzero(contains.any(axis=0)))
        groups = groups[np.lexsort(contains[:, groups])]  # The rarest class is the primary key.
        for half in (groups[::2], groups[1::2]):
            yield np.isin(cases.group_codes, half) & cases.present


def entries_on(model: Model, half: Bool[np.ndarray, " n"], rng: np.random.Generator) -> Entries:
    """Fit the model's path to the training cases in `half`, and return the features that enter.

    Features that enter at the same step are ordered by their largest weight, and then at random.
    Unpenalised members are always in the model, so they do not count.
    """
    training = training_of(model)
    recipe = replace(training.recipe, select="share", lambdas=None, relax=1.0, test=False)
    if is_regression(model):
        # Penalising members by their errors would favour the smoothest ones, even on noise.
        recipe = replace(recipe, screen=False, prefer_local=recipe.automatic)
    part = training.all_cases.keeping(half)
    if not recipe.max_voters:
        part = part.sample(np.flatnonzero(half))  # This saves three quarters of the search.
    candidates = Candidates(model.ensemble, training.penalty_weights)
    if recipe.automatic:
        candidates = reselect_channels(candidates, part)
    kept = _members_that_fit(candidates, part)
    if recipe.automatic and is_regression(model):
        # Wide regressions are most of the members, and one of them would enter in every half.
        kept = [index for index in kept if members_to_test(candidates.ensemble)[index]]
    names = np.array(candidates_of(model, candidates.ensemble))[kept]
    penalty_weights = candidates.penalty_weights[kept]
    candidates = Candidates(subensemble(candidates.ensemble, tuple(kept)), penalty_weights)
    with precision_of(model):
        design = voted_design(part, candidates, recipe, None)
        weights = _weights_along_path(design, recipe)

    preselected = design.votes.preselected
    voted = np.arange(len(kept)) if preselected is None else preselected
    usable = (penalty_weights > 0) & np.isfinite(penalty_weights)
    usable[voted] &= design.members.share > 0  # This is false for uninformative votes.
    steps: dict[str, int] = {}
    for step, row in enumerate(weights[:, design.members.column] * usable[None, voted]):
        active = rng.permutation(np.flatnonzero(row > 0))
        for name in names[voted][active[np.argsort(-row[active], kind="stable")]].tolist():
            steps.setdefault(name, step)
    return Entries(steps, len(set(names[usable])), len(weights) < len(LAMBDA_SHARES))


def _members_that_fit(candidates: Candidates, part: Cases) -> list[int]:
    """Return the indices of the members whose k is small enough for a half sample."""
    voters = part.fewest_voters
    kept = [index for index, member in enumerate(candidates.ensemble.members) if member.k <= voters]
    if not kept:
        raise ValueError(
            f"a half sample has only {voters} possible neighbours, fewer than any member's k; "
            "fit with a smaller k"
        )
    return kept


def _weights_along_path(design: Design, recipe: Recipe) -> Float[np.ndarray, "steps columns"]:
    """Return the weights of the design's columns at `LAMBDA_SHARES`, up to the first failure."""
    start, failures = solve(design, replace(recipe, share=1.0))  # This only finds lambda max.
    if failures:
        return np.zeros((0, len(design.penalty_factors)))
    path, _ = solve(design, recipe, start.lambdas[0] * LAMBDA_SHARES)
    weights = path.coef.reshape(len(LAMBDA_SHARES), -1, path.coef.shape[-1]).sum(axis=1)
    return weights[np.logical_and.accumulate(path.converged)]
