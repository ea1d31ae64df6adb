"""The judge step: a permutation test of the whole search against chance, and what follows from it.

The statistic is a soft maximum of the members' score tests. The test is sequential, after Besag and
Clifford: it stops as soon as one permutation does as well as the true labels.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt32

from fknn_jax._fitting.design import Design
from fknn_jax._fitting.screening import Scores, score_tests
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.records import Path
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient
from fknn_jax._runtime.control import may_hold, while_loop
from fknn_jax._runtime.keys import Key, random_words
from fknn_jax._runtime.segments import segments_of

PERMUTATIONS = 19
"""The signal is weak if one of this many permutations does as well, which is a test at 5%."""
OBVIOUS_MARGIN = 1.6
"""No permutation is drawn if a score is this many times the largest of p null statistics."""
EARLY_STOP_MARGIN = 1.0
"""Stop after three permutations if the observed statistic exceeds all of them by this much."""
ENOUGH_GROUPS = 5
"""With fewer groups in a class, three permutations do not show how far chance can go."""
RARE_CLASS = 0.2
"""A class is rare if it has less than this share of the groups, or of the cases."""
LEAST_SHRINKAGE_FACTOR = 0.2
"""A signal that passes the test keeps at least this share of its log odds, given many groups."""
NEGLIGIBLE_SHRINKAGE = 0.8
"""A signal that would keep this share of its log odds is left alone."""
WEAK_LOG_ODDS = 0.1
"""About the most that the members of a model with a weak signal add to the log odds."""


class Progress(NamedTuple):
    """The statistic and the best score test under the true labels, and under those drawn so far."""

    in_doubt: Bool[AnyArray, ""]
    """Whether the true labels call for permutations at all."""
    observed: Float[AnyArray, ""]
    best_z: Float[AnyArray, ""]
    drawn: Int[AnyArray, ""]
    lowest_permuted: Float[AnyArray, ""]
    highest_permuted: Float[AnyArray, ""]
    sum_of_permuted_best_z: Float[AnyArray, ""]


def is_in_doubt(scores: Scores | None, cases: Cases) -> Bool[AnyArray, ""]:
    """Whether permutations are needed, because some members are tested and none is obviously good.

    The margin covers the skew, unless a class is so scarce that two lucky cases can carry it.
    """
    assert scores is not None
    xp, groups = namespace(scores, cases.codes), cases.groups_by_class
    rare = xp.minimum(groups.min() / groups.sum(), cases.shares.min()) < RARE_CLASS
    z = xp.where(rare | (groups.min() < ENOUGH_GROUPS), scores.skew_corrected, scores.z)
    largest_null = xp.sqrt(2 * xp.log(xp.maximum(scores.tested.sum(), 100)))
    return scores.tested.any() & (z.max() <= OBVIOUS_MARGIN * largest_null)


def shrinkage_factor(
    design: Design, design_on: Callable[[Cases], Design], key: Key, in_doubt: Bool[AnyArray, ""]
) -> Float[AnyArray, ""]:
    """The share of the log odds that is beyond chance: 1 for a clear signal, and 0 for a weak one.

    `design_on` repeats the search with other labels. No permutation is drawn unless `in_doubt`.
    """
    cases = stop_gradient(design.cases)

    def step(test: Progress) -> Progress:
        return added(test, design_on(permuted(cases, key, test.drawn)))

    test = started(design, in_doubt)
    return verdict(while_loop(partial(is_open, cases), step, test, is_traced(test, key)), cases)


def started(design: Design, in_doubt: Bool[AnyArray, ""]) -> Progress:
    """The test before its first permutation, from the design with the true labels."""
    scores = stop_gradient(_scores(design))
    lowest, highest, zero = np.array([np.inf, -np.inf, 0], scores.z.dtype)
    return Progress(
        in_doubt, _statistic(scores), scores.z.max(), np.int32(0), lowest, highest, zero
    )


def added(test: Progress, design: Design) -> Progress:
    """The test after one more permutation, which gave this design."""
    scores = stop_gradient(_scores(design))
    xp, statistic = namespace(test, scores), _statistic(scores)
    return test._replace(
        drawn=test.drawn + 1,
        lowest_permuted=xp.minimum(test.lowest_permuted, statistic),
        highest_permuted=xp.maximum(test.highest_permuted, statistic),
        sum_of_permuted_best_z=test.sum_of_permuted_best_z + xp.maximum(scores.z.max(), 0),
    )


def is_open(cases: Cases, test: Progress) -> Bool[AnyArray, ""]:
    """Whether the test needs another permutation."""
    return test.in_doubt & (test.drawn < PERMUTATIONS) & ~_is_weak(test) & ~_is_clear(test, cases)


def verdict(test: Progress, cases: Cases) -> Float[AnyArray, ""]:
    """The shrinkage factor that a finished test gives."""
    xp = namespace(test)
    null_z = test.sum_of_permuted_best_z / xp.maximum(test.drawn, 1)
    partly = _james_stein(test.best_z, null_z, _with_mixed_groups_dissolved(cases))
    return xp.where(
        test.in_doubt, xp.where(_is_weak(test), 0, xp.where(_is_clear(test, cases), 1, partly)), 1
    )


def _is_weak(test: Progress) -> Bool[AnyArray, ""]:
    return (test.best_z <= 0) | (test.highest_permuted >= test.observed - 1e-4)


def _is_clear(test: Progress, cases: Cases) -> Bool[AnyArray, ""]:
    margin = namespace(test).maximum(
        EARLY_STOP_MARGIN, test.highest_permuted - test.lowest_permuted
    )
    groups = _with_mixed_groups_dissolved(cases).second_most_groups
    return (
        (test.drawn >= 3)
        & (groups >= ENOUGH_GROUPS)
        & (test.observed > test.highest_permuted + margin)
    )


def _scores(design: Design) -> Scores:
    assert design.scores is not None
    if design.cases.groups is None:
        return design.scores
    units = _with_mixed_groups_dissolved(design.cases)
    return score_tests(design.votes, units, design.scores.tested)


def _statistic(scores: Scores) -> Float[AnyArray, ""]:
    """A soft maximum, in which many good members count for more than one lucky one."""
    xp = namespace(scores)
    z = xp.where(scores.tested, scores.skew_corrected, -1e30)
    return z.max() + xp.log(xp.exp(2 * (z - z.max())).sum()) / 2


def _james_stein(best_z: AnyArray, null_z: AnyArray, cases: Cases) -> Float[AnyArray, ""]:
    """The James–Stein factor for the best member's correlation with the labels, on Fisher's scale.

    Two or three groups can look alike by chance in so many ways that it is lowered further there.
    """
    xp = namespace(best_z, null_z, cases.codes)
    perfect = xp.sqrt(cases.groups_by_class.sum() * (cases.n_classes - 1))
    scale = 0.99 / xp.maximum(perfect, xp.maximum(best_z, null_z))
    ratio = xp.arctanh(null_z * scale) / xp.arctanh(xp.maximum(best_z, 1e-6) * scale)
    factor = xp.maximum(1 - ratio**2, LEAST_SHRINKAGE_FACTOR)
    factor *= 1 - 2 / xp.maximum(1.0 * cases.second_most_groups, 2) ** 2
    return xp.where(factor < NEGLIGIBLE_SHRINKAGE, factor, 1)


def _with_mixed_groups_dissolved(cases: Cases) -> Cases:
    """Split the groups that span classes into single cases, which is how they are permuted.

    Counted as wholes, a few such groups would cap every statistic, and hide any signal.
    """
    if cases.groups is None:
        return cases
    mixed = ((cases.counts_by_group > 0).sum(axis=0) > 1)[cases.groups]
    groups = namespace(mixed).where(mixed, len(cases) + np.arange(len(cases)), cases.groups)
    return replace(cases, groups=segments_of(groups)[0])


def permuted(cases: Cases, key: Key, number: Any) -> Cases:
    """The permutation with this number. Cases of weight 0 keep their labels.

    Groups of a single class swap labels as wholes. In the others, the cases swap theirs.
    """
    xp = namespace(cases.codes, cases.present, cases.groups, key, number)
    strata = xp.where(cases.present, 0 if cases.groups is None else cases.groups, -1)
    codes = _permute_within(strata, cases.codes, random_words(key, 2 * number, len(cases)))
    if cases.groups is not None:
        counts = cases.counts_by_group
        pure, draws = (
            (counts > 0).sum(axis=0) == 1,
            random_words(key, 2 * number + 1, len(counts.T)),
        )
        swapped = _permute_within(pure, counts.argmax(axis=0), draws)[cases.groups]
        codes = xp.where(pure[cases.groups], swapped, codes)
    codes = xp.where(cases.present, codes, cases.codes).astype(np.int32)

    # A case's weight keeps its ratio to the mean of its class, so class weights follow the labels.
    means = xp.asarray(cases.class_weights / xp.maximum(cases.class_counts, 1))
    weights = cases.weights * means[codes] / xp.where(cases.present, means[cases.codes], 1)
    return replace(cases, codes=codes, weights=weights).keeping(True)


def _permute_within(
    strata: Int[AnyArray, " n"], values: Int[AnyArray, " n"], draws: UInt32[AnyArray, " n"]
) -> Int[AnyArray, " n"]:
    xp = namespace(strata, values, draws)
    places = xp.argsort(xp.argsort(strata, stable=True))
    return xp.asarray(values)[xp.lexsort((draws, strata))[places]]


def shrink_to_prior(
    path: Path, factor: Float[AnyArray, ""], cases: Cases, recipe: Recipe
) -> tuple[Path, Float[AnyArray, ""]]:
    """Move the intercepts towards the class frequencies, and give the factor for the members.

    A factor of 0 is raised just enough that the members still decide the best guess among classes
    of equal frequency. Lambda is the last of the path.
    """
    if not may_hold(factor < 1):
        return path, factor
    xp, totals = namespace(path, factor), cases.class_weights + 1e-12
    largest = path.coef[-1].reshape(-1, path.coef.shape[-1]).sum(axis=1).max()
    factor = xp.where(factor > 0, factor, WEAK_LOG_ODDS / xp.maximum(largest, WEAK_LOG_ODDS))
    if not recipe.intercept:
        return path, factor
    rest = totals[:0:-1].cumsum()[::-1] if recipe.ordinal else totals[-1:]
    intercept = factor * path.intercept + (1 - factor) * xp.log(totals[:-1] / rest)[None]
    return replace(path, intercept=intercept.astype(path.intercept.dtype)), factor
