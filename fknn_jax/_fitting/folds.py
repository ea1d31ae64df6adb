"""Dealing cases into folds, and the one loop over them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import dealt
from fknn_jax._runtime.arrays import AnyArray, namespace
from fknn_jax._runtime.control import for_loop, indices_from_host
from fknn_jax._runtime.keys import Key, seed_of_words

S = TypeVar("S")

BY_CONTENT = 2**16
"""More cases are dealt at random, which reads no curve and evens out by itself."""


def assign_folds(cases: Cases, n_folds: int, seed: int) -> Int[np.ndarray, " n"]:
    """Folds of whole groups, or of single cases, with the classes as evenly spread as possible.

    There are fewer folds than asked for if there are fewer groups. Cases of weight 0 get -1.
    """
    present = cases.present
    units = np.unique(cases.group_codes[present], return_inverse=True)[1]
    counts = np.zeros((units.max() + 1, cases.n_classes))
    np.add.at(counts, (units, cases.codes[present]), 1)
    if len(counts) < 3:
        raise ValueError(f"cross-validation needs at least 3 cases or groups, not {len(counts)}")
    if len(cases) > BY_CONTENT:
        return dealt(cases, n_folds, seed)

    # Shuffling by content rather than by position keeps the folds independent of the row order.
    rng = np.random.default_rng(seed)
    luck = np.zeros(len(present))
    for name in sorted(cases.x):
        values = cases.x[name].values - cases.x[name].values.min()
        luck += np.sin(1e3 * values / (values.max() or 1) + rng.uniform(0, 7, values.shape[1])).sum(
            axis=1
        )
    order = np.lexsort((np.bincount(units, luck[present]), -counts.sum(axis=1)))

    load = np.zeros((min(n_folds, len(counts)), cases.n_classes))
    rarity = 1 / np.maximum(counts.sum(axis=0), 1)
    fold_of = np.empty(len(counts), int)
    for unit in order:
        fold_of[unit] = np.lexsort((load.sum(axis=1), load @ (counts[unit] * rarity)))[0]
        load[fold_of[unit]] += counts[unit]
    folds = np.full(len(present), -1)
    folds[present] = fold_of[units]
    return folds


def fold_numbers(cases: Cases, n_folds: int, key: Key) -> Int[AnyArray, " n"]:
    """`assign_folds` for cases and a key that may be traced. With too few groups, all get -1."""

    def assign(cases: Cases, key: Key) -> Int[np.ndarray, " n"]:
        cases = replace(cases, codes=cases.codes.clip(0, cases.n_classes - 1))
        if len(np.unique(cases.group_codes[cases.present])) < 3:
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
    """Apply `step(training part, held-out mask, state)` for each fold.

    Cases of weight 0 are in no fit, and are held out with the first fold. A step that reads
    `traced` values runs for `n_folds` folds, of which the last may be empty.
    """

    def on_fold(fold: Any, state: S) -> S:
        return step(cases.keeping(folds != fold), namespace(folds).maximum(folds, 0) == fold, state)

    return for_loop(n_folds if traced else folds.max() + 1, on_fold, state, traced, "Folds")


def fewest_in_folds(cases: Cases, n_folds: int, seed: int) -> int:
    """The fewest neighbours that any case has to choose from in any fold."""
    folds = assign_folds(cases, n_folds, seed)
    return over_folds(
        cases, folds, lambda part, _, fewest: min(fewest, part.fewest_voters), len(cases)
    )
