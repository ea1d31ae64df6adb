"""Samples and folds of many cases, in which no class and no group is lost."""

import numpy as np
from jaxtyping import Int

from fknn_jax._inputs.cases import Cases


def fair_order(cases: Cases, seed: int) -> Int[np.ndarray, " present"]:
    """An order whose every start is a sample: classes take turns, and within each its groups."""
    rows = np.random.default_rng(seed).permutation(np.flatnonzero(cases.present))
    for kinds in (cases.group_codes * cases.n_classes + cases.codes, cases.codes):
        rows = rows[np.argsort(_turns(kinds[rows]), kind="stable")]
    return rows


def dealt(cases: Cases, n_folds: int, seed: int) -> Int[np.ndarray, " n"]:
    """Folds of whole groups, dealt in turn by their rarest class. Cases of weight 0 get -1."""
    present = cases.present
    codes, units = (
        cases.codes[present],
        np.unique(cases.group_codes[present], return_inverse=True)[1],
    )
    rarity, rarest = np.argsort(np.argsort(np.bincount(codes))), np.full(units.max() + 1, np.inf)
    np.minimum.at(rarest, units, rarity[codes])
    held = np.bincount(units, rarity[codes] == rarest[units])
    order = np.lexsort((np.random.default_rng(seed).random(len(held)), -held, rarest))
    folds = np.full(len(cases), -1)
    folds[present] = (np.argsort(order) % n_folds)[units]
    return folds


def _turns(kinds: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """How many of its kind come before each."""
    order = np.argsort(kinds, kind="stable")
    turns = np.empty_like(order)
    turns[order] = np.arange(len(kinds)) - np.searchsorted(kinds[order], kinds[order])
    return turns
