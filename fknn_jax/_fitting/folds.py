"""Cross-validation: dealing cases into folds, and scoring the held-out ones."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._fitting.columns import Columns
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import dealt
from fknn_jax._logit.likelihood import contrasts, log_probabilities
from fknn_jax._logit.records import Path

BY_CONTENT = 2**16
"""More cases are dealt at random, which reads no curve and evens out by itself."""


def assign_folds(cases: Cases, n_folds: int, seed: int) -> Int[np.ndarray, " n"]:
    """Folds of whole groups, or of single cases, with the classes as evenly spread as possible.

    There are fewer folds than asked for if there are fewer groups. Cases of weight 0 get -1.
    """
    present = cases.weights > 0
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


def fewest_in_folds(cases: Cases, n_folds: int, seed: int) -> int:
    """The fewest neighbours that any case has to choose from in any fold."""
    folds = assign_folds(cases, n_folds, seed)
    return min(cases.keeping(folds != fold).fewest_voters for fold in range(folds.max() + 1))


def probabilities_of(
    columns: Columns, path: Path, held: Bool[np.ndarray, " n"]
) -> Float[np.ndarray, "L held G"]:
    data, split = columns.data, columns.split
    v = contrasts(data.votes[:, :, held[split.rows]], data.ordinal)
    coef = path.coef.reshape(len(path.coef), -1, len(v)).swapaxes(0, 1)
    odds = np.zeros((v.shape[1], len(path.coef), held.sum()))
    odds[:, :, (held.cumsum() - 1)[split.rows][held[split.rows]]] = coef @ v.swapaxes(0, 1)
    odds = split.total(odds)
    odds += (path.intercept[:, :, None] + path.term_coef @ data.terms[held].T).swapaxes(0, 1)
    odds += 0 if data.offset is None else data.offset[held].T[:, None]
    return np.exp(log_probabilities(odds, data.ordinal)).transpose(1, 2, 0)


def cv_scores(out_of_fold: Float[np.ndarray, "L n G"], cases: Cases) -> dict[str, Any]:
    """The Brier score, which unlike the deviance stays bounded when a fold lacks a rare class."""
    errors = ((out_of_fold - np.eye(cases.n_classes)[cases.codes]) ** 2).mean(axis=2)
    weights = cases.weights / cases.weights.sum()
    mean = errors @ weights
    by_unit = np.array(
        [np.bincount(cases.group_codes, row) for row in (errors - mean[:, None]) * weights]
    )
    return {"cv": mean, "cv_se": np.sqrt((by_unit**2).sum(axis=1))}
