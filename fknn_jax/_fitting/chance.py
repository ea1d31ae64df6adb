"""Asking whether the members agree with the labels any better than with shuffled ones."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fknn_jax._fitting.columns import Columns
from fknn_jax._fitting.screening import Scores, score_statistics
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.model import Model

SHUFFLES = 19
"""The signal is weak if one of them does as well, which is a test at the 5% level."""
OBVIOUS = 1.6
"""No shuffles are needed this far beyond the largest of p independent null statistics."""
OUT_OF_REACH = 1.0
"""Nor are more than three, with this lead over them all. They mostly differ by a third of it."""
STEADY = 5
"""With fewer groups in a class, three shuffles do not show how far chance can go."""
RARE = 0.2
"""A class is rare with less than this share of the groups, or of the cases."""
LEAST = 0.2
"""Of the shrinkage, for a signal that passes the test."""
NEARLY_ALL = 0.8
"""A signal that would keep this share is left alone."""
FAINT = 0.1
"""About the most that the members of a model with a weak signal add to the log odds."""


class WeakSignalWarning(UserWarning):
    """The default fit found no more than chance would, so it predicts about the class shares."""


def credit(
    columns: Columns, cases: Cases, columns_on: Callable[[Cases], Columns], seed: int
) -> float:
    """The share of the members' log odds that is beyond chance: 0 if the signal is weak.

    `columns_on` searches again, with other labels.
    """
    if not ((scores := _scores(columns, cases)).z > 0).any():
        return 0
    rng, found, by_chance, best = np.random.default_rng(seed), agreement(scores), [], []
    units = _by_shuffled_unit(cases)
    enough = 3 if units.second_most_groups >= STEADY else np.inf
    for _ in range(SHUFFLES):
        other = shuffled(cases, rng)
        by_chance.append(agreement(null := _scores(columns_on(other), other)))
        best.append(null.z.max(initial=0))
        if by_chance[-1] >= found - 1e-4:
            return 0
        if len(best) >= enough and found > max(by_chance) + max(OUT_OF_REACH, np.ptp(by_chance)):
            return 1
    return _shrinkage(scores.z.max(), np.mean(best), units)


def _shrinkage(found: float, by_chance: float, cases: Cases) -> float:
    """James and Stein's, for the best member's correlation with the labels, on Fisher's scale.

    Two or three groups can look alike by chance in so many ways that it is lowered further there.
    """
    perfect = np.sqrt(cases.groups_by_class.sum() * (cases.n_classes - 1))
    real, luck = np.arctanh(np.array([found, by_chance]) / max(perfect, found, by_chance) * 0.99)
    share = max(1 - (luck / real) ** 2, LEAST) * (1 - 2 / max(cases.second_most_groups, 2) ** 2)
    return float(share) if share < NEARLY_ALL else 1


def is_obvious(scores: Scores, cases: Cases) -> bool:
    """The margin covers the skew, unless a class is so scarce that two lucky cases can carry it."""
    units = cases.groups_by_class
    share = min(units.min() / units.sum(), cases.shares.min())
    z = scores.tempered if units.min() < STEADY or share < RARE else scores.z
    return bool(z.max() > OBVIOUS * np.sqrt(2 * np.log(max(len(z), 100))))


def _scores(columns: Columns, cases: Cases) -> Scores:
    if cases.groups is None:
        return columns.scores
    scores = score_statistics(columns.data.votes, _by_shuffled_unit(cases), columns.split)
    return scores.of(columns.screened)


def agreement(scores: Scores) -> float:
    """A soft maximum, in which many good members count for more than one lucky one."""
    return float(np.logaddexp.reduce(2 * scores.tempered) / 2)


def _by_shuffled_unit(cases: Cases) -> Cases:
    """With the groups that span classes dissolved, since `shuffled` moves their cases singly.

    Counted as wholes, a few such groups would cap every statistic, and hide any signal.
    """
    present = cases.weights > 0
    cells = np.unique(np.c_[cases.group_codes, cases.codes][present], axis=0)
    mixed = np.bincount(cells[:, 0], minlength=cases.group_codes.max() + 1)[cases.group_codes] > 1
    return replace(
        cases, groups=np.where(mixed, len(cases) + np.arange(len(cases)), cases.group_codes)
    )


def shuffled(cases: Cases, rng: np.random.Generator) -> Cases:
    """Groups of a single class swap labels as wholes. In the others, the cases swap theirs."""
    present = np.flatnonzero(cases.weights > 0)
    units, old = np.unique(cases.group_codes[present], return_inverse=True)[1], cases.codes[present]
    label = np.zeros(units.max() + 1, old.dtype)
    label[units] = old
    pure = np.bincount(units, label[units] != old) == 0
    label[pure] = rng.permutation(label[pure])
    within = np.empty_like(old)
    within[np.argsort(units, kind="stable")] = old[np.lexsort((rng.random(len(old)), units))]

    codes, weights = cases.codes.copy(), np.array(cases.weights)
    codes[present] = np.where(pure[units], label[units], within)
    by_class = np.bincount(old, weights[present]) / np.maximum(np.bincount(old), 1)
    weights[present] *= by_class[codes[present]] / by_class[old]  # Class weights follow the class.
    return replace(cases, codes=codes, weights=weights).keeping(True)


def subdued(model: Model, columns: Columns, cases: Cases, credit: float) -> Model:
    """With that share of its log odds, and the rest from the class shares.

    Without any credit the members are left a faint voice, so that the best guess stays the same.
    """
    totals = np.maximum(np.bincount(cases.codes, cases.weights, cases.n_classes), 1e-12)
    rest = totals[:0:-1].cumsum()[::-1] if columns.data.ordinal else totals[-1]
    factor = credit or min(1, FAINT / (np.atleast_2d(model.coef).sum(axis=1).max() + 1e-30))
    intercept = factor * model.path.intercept + (1 - factor) * np.log(totals[:-1] / rest)
    path = replace(model.path, intercept=intercept.astype(model.path.intercept.dtype))
    return replace(model, path=path, scale=model.scale / np.array(factor, model.scale.dtype))
