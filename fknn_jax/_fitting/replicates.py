"""Noticing training cases that are not independent, although the user has named no groups.

A replicate is its twin's nearest neighbour and has the same label, so even random labels then look
predictable. Each function here looks for one sign of that, and describes it in a clause.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.segments import segment_sum

MIN_POINTS = 8
"""The number of points that curves need to be searched for replicate measurements. Shorter curves
are often alike by chance.
"""
MAX_CASES = 4096
"""The largest number of cases among which replicates are sought. More would slow a large fit."""
MAX_VALUES = 2**23
"""The number of values that the search for replicates copies, which limits its memory.

Long recordings are therefore sought among fewer cases.
"""
MAX_QUERIES = 256
"""The largest number of cases whose nearest neighbours are examined for signs of replicates.

It is enough to estimate a share to a few percent, and more would only cost time.
"""
SUMMARY_POINTS = 128
"""The number of points to which a case's curves are averaged before cases are compared in the
search for replicate measurements.

More points cost time and add measurement noise. Fewer would hide what replicates have in common.
"""
NEIGHBOURS = 12
"""The number of a case's nearest neighbours that are examined for signs of being replicate
measurements of it. It limits the sets of replicates that are seen to about 8 cases, and a larger
number would need larger classes.
"""
MIN_COPIED = 0.1
"""A fit warns if at least this share of the training cases have an exact copy among the others.
Fewer copies hardly bias an estimate of accuracy.
"""
MIN_SHARE = 0.25
"""The share of cases, beyond chance, that must show a sign of being replicates for a fit to warn.

A lower share warns about independent cases that happen to cluster, and a higher one misses real
replicates, which are often only a little closer to each other than to other samples.
"""
MIN_Z = 4.5
"""The number of binomial standard errors by which a sign of replicates must exceed chance.

Two cases are often each other's nearest, so this corresponds to only about 3 true standard errors.
"""
PLAIN_Z = 5.5
"""The z statistic from which a difference between the classes' mean curves is taken to be real.
Agreement of nearest neighbours in their class is then not blamed on replicate measurements.

Triplicates with random labels rarely reach it. A lower value would miss replicates, and a higher
one would suspect them wherever a real difference is too local to show among whole curves.
"""
GAP_FACTOR = 8
"""A case's nearest neighbours are suspected to be its replicates if the gap in log distance to the
next neighbour, scaled by rank, is this many times the median gap.

Among independent cases, a gap exceeds this multiple of the median with a probability of 2⁻⁸.
"""


class _Distances(NamedTuple):
    """The squared distances from a sample of the training cases, the queries, to the others. They
    are examined for signs of replicate measurements.
    """

    squared: Float[np.ndarray, "queries n"]
    """The squared distance from each sampled case (row) to each case, and infinity to itself."""
    same_class: Bool[np.ndarray, "queries n"]
    """Whether each sampled case (row) has the same class as each other case (column)."""
    adjacent: Bool[np.ndarray, "queries n"]
    """Whether each sampled case (row) is within two places of each case in the user's order."""
    codes: Int[np.ndarray, " queries"]
    """The class index of each sampled case whose distances to the others are measured."""


def sign_of_replicates(cases: Cases) -> str | None:
    """Describe the clearest sign that the cases include copies, replicate measurements, or
    overlapping pieces of one longer signal.

    The result is None if there is no such sign, or if the cases have groups.
    """
    if cases.groups is not None:
        return None
    covariates = [
        covariate
        for name, covariate in cases.x.items()
        if covariate.length >= MIN_POINTS and name != cases.offset
    ][: SUMMARY_POINTS // 4]
    n_points = sum(covariate.length for covariate in covariates)
    limit = int(np.clip(MAX_VALUES // max(n_points, 1), 64, MAX_CASES))
    rows = _blocks_of(np.flatnonzero(cases.present), limit)
    curves = [np.asarray(covariate.values[rows], np.float64) for covariate in covariates]
    curves = [x / np.abs(x).max() for x in curves if (x != x[:1]).any() and _is_varied(x[:64])]
    if not curves:
        return None
    codes = cases.codes[rows]
    queries = np.unique(np.linspace(0, len(rows) - 1, MAX_QUERIES).astype(int))
    sign = _copies(curves, codes) or _overlaps(curves[0], queries[:: len(queries) // 32 or 1])
    if sign:
        return sign
    same_class = codes[queries, None] == codes[None]
    same_class[np.arange(len(queries)), queries] = False
    adjacent = np.abs(rows[queries, None] - rows[None]) <= 2
    if cases.response is not None:  # Samples are often listed in the order of their response.
        y = cases.response.values[rows]
        adjacent &= y[queries, None] == y[None]
    summaries = _summaries(curves)
    views = [
        _Distances(_squared_distances(summary, queries), same_class, adjacent, codes[queries])
        for summary in summaries
    ]
    if np.median(views[1].squared.min(axis=1)) < 1e-9:
        views = views[:1]  # Slopes that are exactly equal come from a formula, not a measurement.
    for look_for in (_tight_sets, _alike_in_order):
        for distances in views:
            sign = look_for(distances)
            if sign:
                return sign
    # A real difference in the means, or in how channels move together, can fade just as quickly.
    if len(curves) > 1 or _means_differ(np.hstack(summaries), codes):
        return None
    return _only_nearest_agree(views)


def _blocks_of(rows: Int[np.ndarray, " n"], limit: int) -> Int[np.ndarray, " few"]:
    """Return at most `limit` of the row indices, in eight evenly spaced runs of adjacent rows,
    so that replicates that are listed together stay together.
    """
    if len(rows) <= limit:
        return rows
    return np.concatenate([part[: limit // 8] for part in np.array_split(rows, 8)])


def _copies(curves: list[Float[np.ndarray, "n _"]], codes: Int[np.ndarray, " n"]) -> str | None:
    """Return a clause for a warning if many cases have the same class and exactly the same curves
    as another case, and otherwise None.

    Curves with only a few distinct values, such as flat or binary ones, can be equal by chance and
    do not count.
    """
    joined = np.hstack(curves)
    fingerprints = (joined * np.sin(np.arange(joined.shape[1]) + 1.0)[None]).sum(axis=1)
    _, _, inverse, counts = np.unique_all(fingerprints + 1j * codes)  # This pairs the two.
    repeated = np.flatnonzero(counts[inverse] > 1)
    if len(repeated) < MIN_COPIED * len(codes):
        return None
    n_copied = sum(any(_is_varied(x[row]) for x in curves) for row in repeated)
    if n_copied < MIN_COPIED * len(codes):
        return None
    return f"{n_copied / len(codes):.0%} of the cases have an exact copy among the others"


def _is_varied(values: Float[np.ndarray, "..."]) -> bool:
    """Return whether an array has six or more distinct values, and so is unlikely to recur."""
    return len(np.unique(values)) >= 6


def _overlaps(x: Float[np.ndarray, "n T"], queries: Int[np.ndarray, " few"]) -> str | None:
    """Return a clause for a warning if many of the curves in the rows `queries` end with exactly
    the values with which another curve begins, and otherwise None.

    Candidates are found by a hash of four successive values, and are then compared in full.
    """

    def hashes(curves: Float[np.ndarray, "m T"]) -> Float[np.ndarray, "m T-3"]:
        length = curves.shape[1] - 3
        return np.sum([np.sin(k + 1.0) * curves[:, k : k + length] for k in range(4)], axis=0)

    beginnings = hashes(x[:, :4])[:, 0]
    order = np.argsort(beginnings)
    inside = hashes(x[queries])
    others = order[np.searchsorted(beginnings[order], inside).clip(max=len(x) - 1)]
    matches = (beginnings[others] == inside) & (others != queries[:, None])
    matches[:, 0] = False  # Curves that begin alike do not overlap.

    def overlaps_another(query: int) -> bool:
        for start in np.flatnonzero(matches[query])[:8]:
            tail = x[queries[query], start:]
            if (tail == x[others[query, start], : len(tail)]).all() and _is_varied(tail):
                return True
        return False

    candidates = np.flatnonzero(matches.any(axis=1)).tolist()
    if sum(map(overlaps_another, candidates)) < MIN_SHARE * len(queries):
        return None
    return "many curves end as another one begins, like overlapping windows of one recording"


def _summaries(curves: list[Float[np.ndarray, "n _"]]) -> list[Float[np.ndarray, "n F"]]:
    """Return two short, standardised vectors for each case, by which to compare cases: its curves
    averaged in bins, and the slopes of those averages divided by the curve's standard deviation.

    The slopes ignore a curve's offset and gain, in which real replicates often differ.
    """
    levels, slopes = [], []
    for x in curves:
        n_bins = min(x.shape[1], max(SUMMARY_POINTS // len(curves), MIN_POINTS))
        edges = np.linspace(0, x.shape[1], n_bins + 1).astype(int)
        means = np.add.reduceat(x, edges[:-1], axis=1) / np.diff(edges)[None]
        levels.append(_standardised(means))
        gain = means.std(axis=1, keepdims=True) + 1e-300
        slopes.append(_standardised((means[:, 2:] - means[:, :-2]) / gain))
    return [np.hstack(levels), np.hstack(slopes)]


def _standardised(x: Float[np.ndarray, "n F"]) -> Float[np.ndarray, "n F"]:
    """Centre and scale each column. Nearly constant columns are scaled up by less than others."""
    spread = x.std(axis=0, keepdims=True)
    return (x - x.mean(axis=0, keepdims=True)) / (spread + 0.1 * spread.mean() + 1e-9)


def _squared_distances(
    x: Float[np.ndarray, "n F"], queries: Int[np.ndarray, " queries"]
) -> Float[np.ndarray, "queries n"]:
    """Return the mean squared difference between each row of `x[queries]` and each row of `x`, with
    infinity between a row and itself.
    """
    norms = (x * x).sum(axis=1)
    products = np.einsum("qf,nf->qn", x[queries], x)  # BLAS would leave its threads spinning.
    squared = np.maximum(norms[queries, None] + norms[None] - 2 * products, 0) / x.shape[1]
    squared[np.arange(len(queries)), queries] = np.inf
    return squared


def _tight_sets(distances: _Distances) -> str | None:
    """Return a clause for a warning about replicates, or None. It is given if at least half the
    cases have a few close neighbours in their class, and then a wide gap to the next.

    If d₁ ≤ d₂ ≤ … are a case's distances to the others of its class, the gaps j · log(dⱼ₊₁ / dⱼ)
    have the same exponential distribution for independent cases (Levina and Bickel). Only the
    nearer two thirds of a class are used, since the gaps grow towards its edge. A set that holds
    more than a third of its class is taken for a subtype, and not for replicates.
    """
    in_class = np.sort(np.where(distances.same_class, distances.squared, np.inf), axis=1)
    nearest = in_class[:, :NEIGHBOURS]
    ranks = np.arange(1, nearest.shape[1])[None]
    class_sizes = distances.same_class.sum(axis=1, keepdims=True) + 1
    usable = ranks <= 2 / 3 * (class_sizes - 2)
    if not (usable.sum(axis=1) >= 5).any():
        return None
    logs = np.log(np.where(nearest < np.inf, nearest, 1) + 1e-10)
    gaps = np.where(usable, ranks * np.diff(logs, axis=1), 0)
    usual = np.full((len(gaps), 1), max(np.median(gaps[usable]), 0.01))  # Ties can make it 0.
    for code in np.unique(distances.codes[usable.sum(axis=1) >= 5]):
        rows = distances.codes == code  # A class that varies in few ways has wider gaps.
        usual[rows] = np.maximum(usual[rows], np.median(gaps[rows][usable[rows]]))
    gaps = np.where(3 * (ranks + 1) <= class_sizes, gaps, 0)[:, :8] / usual
    # Sets of one size have their gap at one rank, where a narrower gap is already unusual.
    at_one_rank = (gaps > GAP_FACTOR / 2).mean(axis=0).max()
    share = max(at_one_rank, np.mean(gaps.max(axis=1) > GAP_FACTOR))
    if share < 2 * MIN_SHARE:
        return None
    return f"{share:.0%} of the cases lie in small sets that are much more alike than the rest"


def _alike_in_order(distances: _Distances) -> str | None:
    """Return a clause for a warning, or None. It is given if a case's nearest neighbour within its
    class is within two rows of it far more often than by chance.

    Replicates are usually listed one after another. So are measurements that drift over time.
    """
    nearest = np.where(distances.same_class, distances.squared, np.inf).argmin(axis=1)
    candidates = distances.adjacent & distances.same_class
    share = candidates[np.arange(len(nearest)), nearest].mean()
    by_chance = np.mean(candidates.sum(axis=1) / np.maximum(distances.same_class.sum(axis=1), 1))
    if not _exceeds_chance(share, by_chance, len(nearest)):
        return None
    return (
        f"{share:.0%} of the cases are most like one in a neighbouring row, where chance would "
        f"give {by_chance:.0%}"
    )


def _means_differ(x: Float[np.ndarray, "n F"], codes: Int[np.ndarray, " n"]) -> bool:
    """Return whether, in some column of the centred `x`, one class's mean differs from that of the
    other cases by more than `PLAIN_Z` standard errors.
    """
    counts = np.bincount(codes)[None]
    variances = (x**2).mean(axis=0)[:, None] * counts * (1 - counts / len(codes))
    z = segment_sum(x.T, codes, counts.size) / np.sqrt(variances + 1e-12)
    return bool(np.abs(z).max() > PLAIN_Z)


def _only_nearest_agree(views: list[_Distances]) -> str | None:
    """Return a clause for a warning about replicates, or None. It is given if cases tend to have
    the class of their nearest neighbour, but hardly that of the fifth to twelfth nearest.

    A real difference between large classes shows in the wider neighbourhood too, in at least one of
    the `views`, which are different ways to measure the distances.
    """
    same_class = views[0].same_class
    class_sizes = same_class.sum(axis=1) + 1
    if np.median(class_sizes) < 4 * NEIGHBOURS:  # Otherwise the neighbours span much of a class.
        return None
    by_chance = (class_sizes - 1) / (same_class.shape[1] - 1)
    nearest = further = 0.0
    for distances in views:
        order = np.argsort(distances.squared, axis=1)[:, :NEIGHBOURS]
        agrees = np.take_along_axis(same_class, order, axis=1)
        # One class may draw the further neighbours of all, so excesses of either sign count.
        excesses = np.bincount(distances.codes, agrees[:, 4:].mean(axis=1) - by_chance)
        nearest = max(nearest, agrees[:, 0].mean())
        further = max(further, np.abs(excesses).sum() / len(agrees))
    fades = further < (nearest - by_chance.mean()) / 3
    if not (fades and _exceeds_chance(nearest, by_chance.mean(), len(same_class))):
        return None
    return (
        f"{nearest:.0%} of the cases have the class of their nearest neighbour, but their further "
        "neighbours agree with them hardly more than by chance"
    )


def _exceeds_chance(share: float, by_chance: float, n: int) -> bool:
    """Return whether a `share` of `n` cases exceeds the share expected `by_chance`, both by
    `MIN_SHARE` of the way to 1 and by `MIN_Z` binomial standard errors.
    """
    error = np.sqrt(max(by_chance * (1 - by_chance), 1 / n) / n)
    return bool(share - by_chance > max(MIN_SHARE * (1 - by_chance), MIN_Z * error))
