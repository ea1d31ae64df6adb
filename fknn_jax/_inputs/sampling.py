"""Stratified subsamples and folds for large training sets, spread over all classes and groups."""

import numpy as np
from jaxtyping import Int

from fknn_jax._inputs.cases import Cases


def stratified_order(cases: Cases, seed: int) -> Int[np.ndarray, " present"]:
    """Return the rows of the cases with positive weight, in a random order in which every prefix is
    a balanced sample.

    The order cycles through the classes, and within each class through its groups. A prefix
    therefore keeps a rare class whole, and a large group cannot crowd out the others.
    """
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(cases.present))
    for strata in (cases.group_codes * cases.n_classes + cases.codes, cases.codes):
        rows = rows[np.argsort(_rank_within_stratum(strata[rows]), kind="stable")]
    return rows


def stratified_group_folds(cases: Cases, n_folds: int, seed: int) -> Int[np.ndarray, " n"]:
    """Return a fold number for each case, keeping groups whole and stratifying by class.

    The groups are sorted by the rarest class that they contain, then by how many cases of that
    class they have, and are assigned to the folds in rotation. Cases of weight 0 get -1.
    """
    present = cases.present
    codes = cases.codes[present]
    groups = np.unique(cases.group_codes[present], return_inverse=True)[1]
    size_rank = np.argsort(np.argsort(np.bincount(codes)))  # 0 for the rarest class.
    rarest_rank = np.full(groups.max() + 1, np.inf)  # The size rank of each group's rarest class.
    np.minimum.at(rarest_rank, groups, size_rank[codes])
    rarest_count = np.bincount(groups, size_rank[codes] == rarest_rank[groups])
    tie_breaker = np.random.default_rng(seed).random(len(rarest_count))
    order = np.lexsort((tie_breaker, -rarest_count, rarest_rank))
    folds = np.full(len(cases), -1)
    folds[present] = (np.argsort(order) % n_folds)[groups]
    return folds


def _rank_within_stratum(strata: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Return, for each entry of `strata`, the number of earlier entries with the same value."""
    order = np.argsort(strata, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(strata)) - np.searchsorted(strata[order], strata[order])
    return ranks
