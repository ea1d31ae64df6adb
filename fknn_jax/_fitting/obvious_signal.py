"""Deciding from the score statistics whether a signal is too obvious to need a permutation test."""

from dataclasses import replace

from jaxtyping import Bool

from fknn_jax._fitting.design import Design
from fknn_jax._fitting.permutation_test import ENOUGH_GROUPS, split_mixed_groups
from fknn_jax._fitting.screening import Scores, score_tests
from fknn_jax._fitting.voting import Votes
from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.arrays import AnyArray, namespace
from fknn_jax._runtime.control import may_hold
from fknn_jax._runtime.segments import segment_sum

OBVIOUS_MARGIN = 1.6
"""The permutation test is skipped if a member's score statistic exceeds √(2 log p) by this factor.

√(2 log p) is about the largest of p null statistics. A larger factor spends time on permutations
for clear signals, and a smaller one lets noise pass untested.
"""
RARE_CLASS = 0.2
"""A class counts as rare if it has less than this fraction of the groups, or of the cases.

With a rare class, the decision to skip the permutation test uses skew-corrected statistics. A
larger fraction runs the test more often, and a smaller one lets more chance results skip it.
"""


def is_in_doubt(design: Design) -> Bool[AnyArray, ""]:
    """Return whether the permutation test is needed, because no member is obviously significant.

    That is judged with each group as one observation of each class, and then also from the
    differences between the cases within large groups of several classes, which count singly.
    """
    assert design.scores is not None
    cases, in_doubt = design.cases, _none_is_obvious(design.scores, design.cases)
    if cases.groups is None or not may_hold(in_doubt):
        return in_doubt
    # The score test takes the labels as independent draws from the overall class frequencies. That
    # understates its variance in small groups, and if groups of a single class are counted too.
    is_large = ((cases.counts_by_group >= ENOUGH_GROUPS).sum(axis=0) > 1)[cases.groups]
    if not may_hold(is_large.any()):
        return in_doubt
    singly = split_mixed_groups(cases).keeping(is_large | ~is_large.any())
    within = score_tests(_within_groups(design.votes, cases), singly, design.scores.tested)
    return in_doubt & (_none_is_obvious(within, singly) | ~is_large.any())


def _within_groups(votes: Votes, cases: Cases) -> Votes:
    """Return the votes minus the mean of their group."""
    groups, present = cases.group_codes[votes.split.rows], cases.present[votes.split.rows]
    totals = votes.split.total(segment_sum(votes.values * present[None, None], groups, len(cases)))
    xp, counts = namespace(totals, cases.codes), cases.counts_by_group
    sizes = xp.maximum(xp.asarray(counts.sum(axis=0))[groups], 1).astype(totals.dtype)
    differences = votes.values - xp.asarray(totals)[:, :, groups] / sizes[None, None]
    # A score statistic does not depend on the scale, and would make a signal of rounding errors.
    return replace(votes, values=xp.where(abs(differences) > 1e-4, differences, 0))


def _none_is_obvious(scores: Scores, cases: Cases) -> Bool[AnyArray, ""]:
    """Return whether no member's score statistic is well above the largest expected by chance.

    That margin allows for skewness unless a class is rare or has few groups, in which case the
    skew-corrected statistics are used. The result is false if no member is tested.
    """
    xp, groups = namespace(scores, cases.codes), cases.groups_by_class
    rare = xp.minimum(groups.min() / groups.sum(), cases.shares.min()) < RARE_CLASS
    z = xp.where(rare | (groups.min() < ENOUGH_GROUPS), scores.skew_corrected, scores.z)
    largest_null = xp.sqrt(2 * xp.log(xp.maximum(scores.tested.sum(), 100)))
    return scores.tested.any() & (z.max() <= OBVIOUS_MARGIN * largest_null)
