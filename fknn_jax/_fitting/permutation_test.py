"""A permutation test of whether any member is related to the labels, and the resulting shrinkage.

The test statistic is a soft maximum of the members' score statistics. Each permutation of the
labels repeats the whole computation of the votes. With unpenalised covariates, it tests whether the
members add anything to them. The test is sequential: it stops as soon as the number of permutations
that do as well as the true labels is clearly above or below 5%, so only close cases draw many.

The outcome is a factor on the model's log odds. It is 1 for a clear signal, 0 for a weak one (not
significant at 5%), and in between for a signal that is only just significant.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._fitting.design import Design
from fknn_jax._fitting.permutations import permuted
from fknn_jax._fitting.screening import Scores, score_tests
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient
from fknn_jax._runtime.control import while_loop
from fknn_jax._runtime.segments import segments_of

PERMUTATIONS = 19
"""The fewest label permutations with which a test can reach the 5% level.

The result is significant if none of them does as well as the true labels. A fit whose recipe
asks for a short test draws no more than this.
"""
MAX_PERMUTATIONS = 999
"""The largest number of label permutations that are drawn while the p-value is close to 5%.

The p-value is then known to about ±0.007. More would leave even fewer verdicts to the random seed,
but each costs another computation of the votes.
"""
MAX_PERMUTED_CASES = 40_000
"""The limit on the number of label permutations times the number of cases, in a permutation test
whose p-value stays close to 5%.

It keeps the longest test to about a minute on small data, at the price of fewer permutations for
larger studies.
"""
STOPPING_ERRORS = 2.5
"""By how many standard errors the permutation test's running p-value must differ from 5% for the
test to stop.

A larger number draws more permutations, and a smaller one lets the random seed decide more
verdicts.
"""
LEVEL = 1 / (PERMUTATIONS + 1)
"""The significance level of the permutation test, 5%."""
EARLY_STOP_MARGIN = 1.0
"""The permutation test may stop early, with a significant result, once the statistic for the true
labels exceeds those for all permuted labels by this much.

It applies from the third permutation on. A larger margin needs more permutations, and a smaller one
accepts more noise as signal.
"""
EARLY_STOP_STATISTIC = 3.0
"""The least test statistic with which a signal is accepted after only a few label permutations.

With few ensemble members the statistic is about as variable as a single z, so noise can lead three
permutations by a wide margin. A higher value would draw more permutations for clear signals.
"""
ENOUGH_GROUPS = 5
"""The number of independent groups of cases that the classes need for the permutation test to be
stopped after a few permutations, or skipped on uncorrected score statistics.

With fewer, the test does not stop early, and the decision to skip it uses skew-corrected
statistics, since a few permutations do not show the tail of the null distribution. A larger value
costs permutations, and a smaller one accepts more noise in small studies. A group counts as large
if it has this many cases of at least two classes.
"""
LEAST_SHRINKAGE_FACTOR = 0.2
"""The lower limit of the James–Stein factor by which a model's log odds are multiplied when the
permutation test is only just significant.

A further reduction for few groups is applied afterwards. A lower limit could erase a real signal,
and a higher one leaves borderline models overconfident.
"""
NEGLIGIBLE_SHRINKAGE = 0.8
"""After a borderline permutation test, the model's log odds are multiplied by a shrinkage factor. A
factor that is at least this large is rounded up to 1.

A higher value would alter fits with a good signal, and a lower one would leave borderline fits
overconfident.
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
    as_good: Int[AnyArray, ""]
    """The number of permutations so far with a statistic as large as that of the true labels."""
    lowest_permuted: Float[AnyArray, ""]
    highest_permuted: Float[AnyArray, ""]
    sum_of_permuted_best_z: Float[AnyArray, ""]


def permutation_limit(cases: Cases, recipe: Recipe) -> int:
    """Return the largest number of label permutations that the permutation test may draw.

    It falls from 999 to 19 as the number of cases grows, and is always 19 with `recipe.short_test`.
    """
    if recipe.short_test:
        return PERMUTATIONS
    rounds = max(MAX_PERMUTED_CASES // len(cases) // (PERMUTATIONS + 1), 1)
    return min(rounds * (PERMUTATIONS + 1) - 1, MAX_PERMUTATIONS)


def shrinkage_factor(
    design: Design,
    design_on: Callable[[Cases], Design],
    recipe: Recipe,
    in_doubt: Bool[AnyArray, ""],
) -> Float[AnyArray, ""]:
    """Run the permutation test, and return the factor by which to multiply the model's log odds.

    The factor is 1 for a clear signal, 0 for one that is not significant, and in between for a
    borderline one. `design_on` builds the logit's design matrix of votes again for cases with
    permuted labels. Unless `in_doubt` is true, no permutation is drawn and the factor is 1.
    """
    cases = stop_gradient(design.cases).sharing()
    limit = permutation_limit(cases, recipe)
    known: dict[bytes, Scores] = {}  # A few groups have few labellings, which then recur.

    def step(test: PermutationState) -> PermutationState:
        other = permuted(cases, recipe.key, test.drawn, given_terms=True)
        if is_traced(other):
            return after_permutation(test, permutation_scores(design_on(other)))
        labelling = (other.response.values if other.response else other.codes).tobytes()
        if labelling not in known:
            known[labelling] = permutation_scores(design_on(other))
        return after_permutation(test, known[labelling])

    test = initial_state(permutation_scores(design), in_doubt)
    traced, undecided = is_traced(test, recipe.key), partial(is_undecided, cases, limit)
    test = while_loop(undecided, step, test, traced, "Testing against chance", limit)
    return factor_from_test(test, cases, limit)


def initial_state(scores: Scores, in_doubt: Bool[AnyArray, ""]) -> PermutationState:
    """Return the state of the sequential permutation test before any permutation is drawn.

    `scores` has each member's score statistic for the true labels, and `in_doubt` says whether
    permutations are needed at all.
    """
    lowest, highest, zero = np.array([np.inf, -np.inf, 0], scores.z.dtype)
    none = np.int32(0)
    return PermutationState(
        in_doubt, _statistic(scores), scores.z.max(), none, none, lowest, highest, zero
    )


def after_permutation(test: PermutationState, scores: Scores) -> PermutationState:
    """Update the counts and extremes of the sequential permutation test with one more permutation.

    `scores` has each member's score statistic for the permuted labels.
    """
    xp, statistic = namespace(test, scores), _statistic(scores)
    return test._replace(
        drawn=test.drawn + 1,
        as_good=test.as_good + (statistic >= test.observed - 1e-4),
        lowest_permuted=xp.minimum(test.lowest_permuted, statistic),
        highest_permuted=xp.maximum(test.highest_permuted, statistic),
        sum_of_permuted_best_z=test.sum_of_permuted_best_z + xp.maximum(scores.z.max(), 0),
    )


def is_undecided(cases: Cases, limit: int, test: PermutationState) -> Bool[AnyArray, ""]:
    """Return whether the sequential permutation test needs another permutation, because it is
    neither skipped nor decided yet. It may draw `limit` of them in all.
    """
    decided = _is_weak(test, limit) | _is_significant(test, limit) | _is_clear(test, cases)
    return test.in_doubt & ~decided


def factor_from_test(test: PermutationState, cases: Cases, limit: int) -> Float[AnyArray, ""]:
    """Return the factor by which to multiply the model's log odds, given a finished permutation
    test that could draw up to `limit` permutations.

    It is 0 if the signal is not significant, 1 if the test was skipped or the signal is clear, and
    otherwise a James–Stein shrinkage factor.
    """
    xp = namespace(test)
    null_z = test.sum_of_permuted_best_z / xp.maximum(test.drawn, 1)
    borderline = _james_stein(test.best_z, null_z, split_mixed_groups(cases))
    # The weights of a regression are fitted to left-out errors, and are not overconfident.
    if_significant = xp.where(_is_clear(test, cases) | bool(cases.response), 1, borderline)
    if_tested = xp.where(_is_weak(test, limit), 0, if_significant)
    return xp.where(test.in_doubt, if_tested, 1)


def _stopping_margin(test: PermutationState) -> Float[AnyArray, ""]:
    """Return the margin at which the sequential permutation test stops, as a count.

    The number of permutations that do as well as the true labels must differ by this much, a few
    binomial standard errors, from 5% of all those drawn.
    """
    return STOPPING_ERRORS * (LEVEL * (1 - LEVEL) * test.drawn) ** 0.5


def _is_weak(test: PermutationState, limit: int) -> Bool[AnyArray, ""]:
    """Return whether the permutation test ends as not significant: no member has a positive score
    statistic, the p-value is clearly above 5%, or it would be above 5% even if all `limit`
    permutations were drawn.
    """
    clearly = test.as_good >= LEVEL * test.drawn + _stopping_margin(test) + 1
    certainly = test.as_good >= (limit + 1) // (PERMUTATIONS + 1)
    return (test.best_z <= 0) | clearly | certainly


def _is_significant(test: PermutationState, limit: int) -> Bool[AnyArray, ""]:
    """Return whether the permutation test can end as significant, if it has not already failed.

    It can after `limit` permutations, or once the p-value is clearly below 5%. From the 19th on, it
    also can if the true labels lead all permutations by a quarter of their range.
    """
    clearly = test.as_good < LEVEL * test.drawn - _stopping_margin(test)
    lead = test.observed - test.highest_permuted
    leads = (test.drawn >= PERMUTATIONS) & (4 * lead > test.highest_permuted - test.lowest_permuted)
    return (test.drawn >= limit) | clearly | (leads & (test.as_good == 0))


def _is_clear(test: PermutationState, cases: Cases) -> Bool[AnyArray, ""]:
    """Return whether the observed statistic is so far above all permuted ones that the test can
    stop.

    This takes at least three permutations, and two classes with enough groups. The lead must exceed
    both a fixed margin and the range of the permuted statistics.
    """
    margin = namespace(test).maximum(
        EARLY_STOP_MARGIN, test.highest_permuted - test.lowest_permuted
    )
    groups = split_mixed_groups(cases).second_most_groups
    return (
        (test.drawn >= 3)
        & (groups >= ENOUGH_GROUPS)
        & (test.observed > test.highest_permuted + margin)
        & (test.observed > EARLY_STOP_STATISTIC)
    )


def permutation_scores(design: Design) -> Scores:
    """Return the score test of association between each member's votes and the labels, for use in
    the permutation test.

    The cases of a group that holds several classes count as separate observations, and no gradient
    flows through the result.
    """
    assert design.scores is not None
    scores = design.scores
    if design.cases.groups is not None:
        scores = score_tests(design.votes, split_mixed_groups(design.cases), scores.tested)
    return stop_gradient(scores)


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


def split_mixed_groups(cases: Cases) -> Cases:
    """Return the cases with each group that contains several classes split into single cases.

    Labels are permuted case by case within such groups. If a few of them counted as single
    observations, they would limit the size of every statistic and hide any signal.
    """
    if cases.groups is None:
        return cases
    mixed = ((cases.counts_by_group > 0).sum(axis=0) > 1)[cases.groups]
    groups = namespace(mixed).where(mixed, len(cases) + np.arange(len(cases)), cases.groups)
    return replace(cases, groups=segments_of(groups)[0])
