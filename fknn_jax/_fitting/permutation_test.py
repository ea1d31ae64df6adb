"""A permutation test of whether any member is related to the labels, and the resulting shrinkage.

The test statistic is a soft maximum of the members' score statistics. Each permutation of the
labels repeats the whole computation of the votes. The test is sequential, after Besag and Clifford:
it stops as soon as one permutation does as well as the true labels.

The outcome is a factor on the model's log odds. It is 1 for a clear signal, 0 for a weak one (not
significant at 5%), and in between for a signal that is only just significant.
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
"""The largest number of permutations of the labels that the permutation test draws.

The signal is significant if none does as well as the true labels, so 19 gives a test at the 5%
level. More would make the test stricter, and each costs another computation of the votes.
"""
OBVIOUS_MARGIN = 1.6
"""The permutation test is skipped if a member's score statistic exceeds √(2 log p) by this factor.

√(2 log p) is about the largest of p null statistics. A larger factor spends time on permutations
for clear signals, and a smaller one lets noise pass untested.
"""
EARLY_STOP_MARGIN = 1.0
"""The lead over all permuted statistics at which the permutation test accepts a signal early.

It applies from the third permutation on. A larger margin needs more permutations, and a smaller one
accepts more noise as signal.
"""
ENOUGH_GROUPS = 5
"""The number of independent groups that a class needs for the permutation test's shortcuts.

With fewer, the test does not stop early, and the decision to skip it uses skew-corrected
statistics, since a few permutations do not show the tail of the null distribution. A larger value
costs permutations, and a smaller one accepts more noise in small studies.
"""
RARE_CLASS = 0.2
"""A class counts as rare if it has less than this fraction of the groups, or of the cases.

With a rare class, the decision to skip the permutation test uses skew-corrected statistics. A
larger fraction runs the test more often, and a smaller one lets more chance results skip it.
"""
LEAST_SHRINKAGE_FACTOR = 0.2
"""The lower limit of the James–Stein factor on the log odds of a signal that is significant.

A further reduction for few groups is applied afterwards. A lower limit could erase a real signal,
and a higher one leaves borderline models overconfident.
"""
NEGLIGIBLE_SHRINKAGE = 0.8
"""A shrinkage factor on the log odds that is at least this large is rounded up to 1.

A higher value would alter fits with a good signal, and a lower one would leave borderline fits
overconfident.
"""
WEAK_LOG_ODDS = 0.1
"""Roughly the most that the members add to the log odds if the permutation test finds no signal.

It is above 0 so that the members still break ties between equally frequent classes, and small so
that the predicted probabilities stay near the class frequencies.
"""


class PermutationState(NamedTuple):
    """The state of the sequential permutation test after the permutations drawn so far."""

    in_doubt: Bool[AnyArray, ""]
    """Whether permutations are needed at all, because no member is obviously significant."""
    observed: Float[AnyArray, ""]
    """The test statistic, a soft maximum of the members' score statistics, for the true labels."""
    best_z: Float[AnyArray, ""]
    """The largest score statistic of any member for the true labels."""
    drawn: Int[AnyArray, ""]
    """The number of permutations drawn so far."""
    lowest_permuted: Float[AnyArray, ""]
    highest_permuted: Float[AnyArray, ""]
    sum_of_permuted_best_z: Float[AnyArray, ""]


def is_in_doubt(scores: Scores | None, cases: Cases) -> Bool[AnyArray, ""]:
    """Return whether the permutation test is needed, because no member is obviously significant.

    A member is obviously significant if its score statistic is well above the largest expected by
    chance. That margin allows for skewness unless a class is rare or has few groups, in which case
    the skew-corrected statistics are used. The result is false if no member is tested.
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
    """Run the permutation test, and return the factor by which to multiply the model's log odds.

    The factor is 1 for a clear signal, 0 for one that is not significant, and in between for a
    borderline one. `design_on` builds the design again for cases with permuted labels. Unless
    `in_doubt` is true, no permutation is drawn and the factor is 1.
    """
    cases = stop_gradient(design.cases)

    def step(test: PermutationState) -> PermutationState:
        return after_permutation(test, design_on(permuted(cases, key, test.drawn)))

    test = initial_state(design, in_doubt)
    test = while_loop(partial(is_undecided, cases), step, test, is_traced(test, key))
    return factor_from_test(test, cases)


def initial_state(design: Design, in_doubt: Bool[AnyArray, ""]) -> PermutationState:
    """Return the test's state before any permutation, given the design for the true labels."""
    scores = stop_gradient(_scores(design))
    lowest, highest, zero = np.array([np.inf, -np.inf, 0], scores.z.dtype)
    return PermutationState(
        in_doubt, _statistic(scores), scores.z.max(), np.int32(0), lowest, highest, zero
    )


def after_permutation(test: PermutationState, design: Design) -> PermutationState:
    """Return the test's state after one more permutation, given the design for its labels."""
    scores = stop_gradient(_scores(design))
    xp, statistic = namespace(test, scores), _statistic(scores)
    return test._replace(
        drawn=test.drawn + 1,
        lowest_permuted=xp.minimum(test.lowest_permuted, statistic),
        highest_permuted=xp.maximum(test.highest_permuted, statistic),
        sum_of_permuted_best_z=test.sum_of_permuted_best_z + xp.maximum(scores.z.max(), 0),
    )


def is_undecided(cases: Cases, test: PermutationState) -> Bool[AnyArray, ""]:
    """Return whether the sequential test is still undecided, and so needs another permutation."""
    return test.in_doubt & (test.drawn < PERMUTATIONS) & ~_is_weak(test) & ~_is_clear(test, cases)


def factor_from_test(test: PermutationState, cases: Cases) -> Float[AnyArray, ""]:
    """Return the factor on the log odds that follows from a finished permutation test.

    It is 0 if the signal is not significant, 1 if the test was skipped or the signal is clear, and
    otherwise a James–Stein shrinkage factor.
    """
    xp = namespace(test)
    null_z = test.sum_of_permuted_best_z / xp.maximum(test.drawn, 1)
    borderline = _james_stein(test.best_z, null_z, _split_mixed_groups(cases))
    if_significant = xp.where(_is_clear(test, cases), 1, borderline)
    if_tested = xp.where(_is_weak(test), 0, if_significant)
    return xp.where(test.in_doubt, if_tested, 1)


def _is_weak(test: PermutationState) -> Bool[AnyArray, ""]:
    """Return whether a permutation did as well as the true labels, or no score is positive."""
    return (test.best_z <= 0) | (test.highest_permuted >= test.observed - 1e-4)


def _is_clear(test: PermutationState, cases: Cases) -> Bool[AnyArray, ""]:
    """Return whether the observed statistic is so far above all permuted ones that the test can
    stop.

    This takes at least three permutations, and two classes with enough groups. The lead must exceed
    both a fixed margin and the range of the permuted statistics.
    """
    margin = namespace(test).maximum(
        EARLY_STOP_MARGIN, test.highest_permuted - test.lowest_permuted
    )
    groups = _split_mixed_groups(cases).second_most_groups
    return (
        (test.drawn >= 3)
        & (groups >= ENOUGH_GROUPS)
        & (test.observed > test.highest_permuted + margin)
    )


def _scores(design: Design) -> Scores:
    """Return the members' score tests, with groups of mixed classes counted as separate cases."""
    assert design.scores is not None
    if design.cases.groups is None:
        return design.scores
    independent = _split_mixed_groups(design.cases)
    return score_tests(design.votes, independent, design.scores.tested)


def _statistic(scores: Scores) -> Float[AnyArray, ""]:
    """Return the permutation test's statistic: log Σ exp(2z) / 2 over the members' scores z.

    The scores are skew-corrected. In this soft maximum, many good members count for more than a
    single member that is good by chance.
    """
    xp = namespace(scores)
    z = xp.where(scores.tested, scores.skew_corrected, -1e30)
    return z.max() + xp.log(xp.exp(2 * (z - z.max())).sum()) / 2


def _james_stein(best_z: AnyArray, null_z: AnyArray, cases: Cases) -> Float[AnyArray, ""]:
    """Return a James–Stein shrinkage factor for the log odds of a signal that is just significant.

    The factor is 1 − (ζ₀/ζ)², within limits. ζ is Fisher's transform of the best member's
    correlation with the labels, derived from its score statistic `best_z`. ζ₀ is the same for
    `null_z`, the mean best score under permutation. A few groups can easily look alike by chance,
    so the factor is also multiplied by 1 − 2/g², where g is the second largest number of groups in
    a class.
    """
    xp = namespace(best_z, null_z, cases.codes)
    # Dividing by the score statistic of a perfect member turns a score into a correlation.
    perfect_z = xp.sqrt(cases.groups_by_class.sum() * (cases.n_classes - 1))
    scale = 0.99 / xp.maximum(perfect_z, xp.maximum(best_z, null_z))
    ratio = xp.arctanh(null_z * scale) / xp.arctanh(xp.maximum(best_z, 1e-6) * scale)
    factor = xp.maximum(1 - ratio**2, LEAST_SHRINKAGE_FACTOR)
    factor *= 1 - 2 / xp.maximum(1.0 * cases.second_most_groups, 2) ** 2
    return xp.where(factor < NEGLIGIBLE_SHRINKAGE, factor, 1)


def _split_mixed_groups(cases: Cases) -> Cases:
    """Return the cases with each group that contains several classes split into single cases.

    Labels are permuted case by case within such groups. If a few of them counted as single
    observations, they would limit the size of every statistic and hide any signal.
    """
    if cases.groups is None:
        return cases
    mixed = ((cases.counts_by_group > 0).sum(axis=0) > 1)[cases.groups]
    groups = namespace(mixed).where(mixed, len(cases) + np.arange(len(cases)), cases.groups)
    return replace(cases, groups=segments_of(groups)[0])


def permuted(cases: Cases, key: Key, number: Any) -> Cases:
    """Return the cases with their labels randomly permuted, as determined by `key` and `number`.

    Groups that contain a single class exchange labels with each other as whole groups. In a group
    with several classes, the labels are permuted among its cases. Cases of weight 0 keep their
    labels.
    """
    xp = namespace(cases.codes, cases.present, cases.groups, key, number)
    strata = xp.where(cases.present, 0 if cases.groups is None else cases.groups, -1)
    codes = _permute_within(strata, cases.codes, random_words(key, 2 * number, len(cases)))
    if cases.groups is not None:
        counts = cases.counts_by_group
        has_one_class = (counts > 0).sum(axis=0) == 1
        draws = random_words(key, 2 * number + 1, len(counts.T))
        swapped = _permute_within(has_one_class, counts.argmax(axis=0), draws)[cases.groups]
        codes = xp.where(has_one_class[cases.groups], swapped, codes)
    codes = xp.where(cases.present, codes, cases.codes).astype(np.int32)

    # A case's weight keeps its ratio to the mean of its class, so class weights follow the labels.
    means = xp.asarray(cases.class_weights / xp.maximum(cases.class_counts, 1))
    weights = cases.weights * means[codes] / xp.where(cases.present, means[cases.codes], 1)
    return replace(cases, codes=codes, weights=weights).keeping(True)


def _permute_within(
    strata: Int[AnyArray, " n"], values: Int[AnyArray, " n"], draws: UInt32[AnyArray, " n"]
) -> Int[AnyArray, " n"]:
    """Permute `values` within each stratum, into the order of the random numbers `draws`."""
    xp = namespace(strata, values, draws)
    places = xp.argsort(xp.argsort(strata, stable=True))
    return xp.asarray(values)[xp.lexsort((draws, strata))[places]]


def shrink_to_prior(
    path: Path, factor: Float[AnyArray, ""], cases: Cases, recipe: Recipe
) -> tuple[Path, Float[AnyArray, ""]]:
    """Shrink a fit towards the class frequencies, and return the new path and the factor to use.

    The intercepts of the path are moved here, and the caller multiplies the members' part of the
    log odds by the returned factor. A `factor` of 0 is replaced by a small one, based on the
    weights at the last lambda, so that the members still break ties between equally frequent
    classes.
    """
    if not may_hold(factor < 1):
        return path, factor
    xp, totals = namespace(path, factor), cases.class_weights + 1e-12
    largest = path.coef[-1].reshape(-1, path.coef.shape[-1]).sum(axis=1).max()
    factor = xp.where(factor > 0, factor, WEAK_LOG_ODDS / xp.maximum(largest, WEAK_LOG_ODDS))
    if not recipe.intercept:
        return path, factor
    # Each class is compared with all higher classes if they are ordered, or else with the last.
    reference = totals[:0:-1].cumsum()[::-1] if recipe.ordinal else totals[-1:]
    intercept = factor * path.intercept + (1 - factor) * xp.log(totals[:-1] / reference)[None]
    return replace(path, intercept=intercept.astype(path.intercept.dtype)), factor
