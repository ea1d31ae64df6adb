"""Assigning cases to stratified cross-validation folds, and looping over the folds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import stratified_group_folds
from fknn_jax._runtime.arrays import AnyArray, namespace
from fknn_jax._runtime.control import for_loop, indices_from_host
from fknn_jax._runtime.keys import Key, seed_of_words

S = TypeVar("S")

MAX_HASHED_CASES = 2**16
"""The largest number of cases for which folds are assigned independently of the row order.

That assignment reads every curve and loops over all groups, which is slow for many cases. Larger
data sets get stratified random folds.
"""


def assign_folds(cases: Cases, n_folds: int, seed: int) -> Int[np.ndarray, " n"]:
    """Return a fold number for each case, keeping groups whole and spreading the classes evenly.

    If there are fewer groups than `n_folds`, each group is a fold. Cases of weight 0 get -1.
    """
    present = cases.present
    groups = np.unique(cases.group_codes[present], return_inverse=True)[1]
    counts = np.zeros((groups.max() + 1, cases.n_classes))
    np.add.at(counts, (groups, cases.codes[present]), 1)
    if len(counts) < 3:
        raise ValueError(f"cross-validation needs at least 3 cases or groups, not {len(counts)}")
    if len(cases) > MAX_HASHED_CASES:
        return stratified_group_folds(cases, n_folds, seed)

    # Groups of equal size are ordered by a random hash of their values, not by their position, so
    # that the folds do not depend on the row order.
    rng = np.random.default_rng(seed)
    hashes = np.zeros(len(present))
    for name in sorted(cases.x):
        values = cases.x[name].values - cases.x[name].values.min()
        phases = rng.uniform(0, 7, values.shape[1])
        hashes += np.sin(1e3 * values / (values.max() or 1) + phases).sum(axis=1)
    order = np.lexsort((np.bincount(groups, hashes[present]), -counts.sum(axis=1)))

    # From the largest group down, each goes to the fold that has least of its classes so far.
    fold_counts = np.zeros((min(n_folds, len(counts)), cases.n_classes))
    rarity = 1 / np.maximum(counts.sum(axis=0), 1)
    fold_of = np.empty(len(counts), int)
    for group in order:
        fold_of[group] = np.lexsort(
            (fold_counts.sum(axis=1), fold_counts @ (counts[group] * rarity))
        )[0]
        fold_counts[fold_of[group]] += counts[group]
    folds = np.full(len(present), -1)
    folds[present] = fold_of[groups]
    return folds


def fold_numbers(cases: Cases, n_folds: int, key: Key) -> Int[AnyArray, " n"]:
    """Return a stratified fold number for each case, like `assign_folds`, but also under a trace.

    Under a trace it uses a host callback. With fewer than 3 groups, all cases get -1.
    """

    def assign(cases: Cases, key: Key) -> Int[np.ndarray, " n"]:
        cases = replace(cases, codes=cases.codes.clip(0, cases.n_classes - 1))
        if cases.n_groups < 3:
            return np.full(len(cases), -1)
        with np.errstate(all="ignore"):  # Invalid input is reported in the model's status.
            return assign_folds(cases, n_folds, seed_of_words(key))

    return indices_from_host(assign, len(cases), replace(cases, weights=None), key)


def over_folds(
    cases: Cases,
    folds: Int[AnyArray, " n"],
    step: Callable[[Cases, Bool[AnyArray, " n"], S], S],
    state: S,
    n_folds: int = 0,
    traced: bool = False,
) -> S:
    """Update `state = step(training_cases, held_out_mask, state)` for each fold, and return it.

    The training cases are all the cases, with weight 0 for those in the fold. Cases that had weight
    0 already are held out with the first fold. If `step` reads traced values, pass `traced=True`
    and `n_folds`; the last folds may then be empty.
    """

    def on_fold(fold: Any, state: S) -> S:
        return step(cases.keeping(folds != fold), namespace(folds).maximum(folds, 0) == fold, state)

    return for_loop(n_folds if traced else folds.max() + 1, on_fold, state, traced, "Folds")


def fewest_voters_in_folds(cases: Cases, n_folds: int, seed: int) -> int:
    """Return the smallest number of possible neighbours that any case has in any fold's fit.

    This is the largest k that cross-validation with these folds allows.
    """
    folds = assign_folds(cases, n_folds, seed)
    return over_folds(
        cases, folds, lambda part, _, fewest: min(fewest, part.fewest_voters), len(cases)
    )
