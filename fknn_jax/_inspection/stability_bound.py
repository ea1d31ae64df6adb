"""The bound on the false selections of stability selection, and the rule that keeps it low."""

import math
from typing import NamedTuple

LOWEST_THRESHOLD = 0.75
"""The selection frequency that a feature needs, unless a stricter bound calls for more.

A higher threshold lets each half sample select more features for the same bound, but misses a
feature that a few unlucky halves overlook. A lower one selects noise more often.
"""
MIN_CANDIDATES = 6
"""The number of candidate features below which no bound is given.

Among fewer, a feature is often the first to enter merely because it has so few rivals.
"""


class SelectionRule(NamedTuple):
    """How many features a half sample selects, and how many halves must agree on a feature."""

    n_per_half: int
    threshold: float | None
    """The selection frequency that a feature needs, or None if no rule gives a useful bound."""
    bound: float | None
    obstacle: str = ""
    """If there is no bound, a sentence that says why."""


def false_selection_bound(p: int, q: int, threshold: float, repeats: int) -> float:
    """Return Shah and Samworth's (2013) bound on the expected number of false selections.

    Each half of `repeats` complementary pairs selects at most `q` of `p` candidates. This is the
    bound that assumes unimodality. It needs q ≤ p / 3 for the thresholds from 0.75 up, and a
    threshold that is a whole number of halves.
    """
    one_half = 1 / (2 * repeats)
    if threshold <= 0.75:
        factor = 1 / (2 * (2 * threshold - 1 - one_half))
    else:
        factor = 4 * (1 - threshold + one_half) / (1 + 1 / repeats)
    return factor * q**2 / p


def selection_rule(p: int, repeats: int, tolerated: float) -> SelectionRule:
    """Choose q and the threshold for `p` candidates, so that the bound is at most `tolerated`.

    q is as large as the lowest threshold allows. For a tolerance below 1, the threshold is raised
    before q is lowered, because the neighbours of a real feature crowd it out of a very small q.
    """
    if p < MIN_CANDIDATES:
        obstacle = (
            f"A useful bound on false selections needs {MIN_CANDIDATES} candidate features, so "
            "nothing is selected. Fit with a larger ensemble, or with the default."
        )
        return SelectionRule(min(p, 1), None, None, obstacle)
    halves = 2 * repeats
    counts = range(math.ceil(LOWEST_THRESHOLD * halves), halves + 1)
    thresholds = [count / halves for count in counts]
    bound_for_one = false_selection_bound(p, 1, thresholds[0], repeats)
    largest = min(int(math.sqrt(max(tolerated, 1) / bound_for_one)), p // 3)
    for q in range(largest, 0, -1):
        for threshold in thresholds:
            bound = false_selection_bound(p, q, threshold, repeats)
            if bound <= tolerated:
                return SelectionRule(q, threshold, bound)
    obstacle = (
        f"No threshold keeps the expected number of false selections below {tolerated:g}, so "
        f"nothing is selected. The lowest bound is {false_selection_bound(p, 1, 1, repeats):.2g}; "
        "raise false_selections or repeats."
    )
    return SelectionRule(largest, None, None, obstacle)
