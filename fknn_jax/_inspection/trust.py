"""How far one prediction can be trusted: sets of classes, and likeness to the training cases."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._curves import stencils
from fknn_jax._curves.grid import Grid
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariate, Covariates
from fknn_jax._inspection.validation import cross_validated
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.predict import predict_proba
from fknn_jax._runtime.checks import refuse_traced, warn


def predict_set(
    model: Model, x: Any, level: float = 0.9, *, grid: Any = None, per_class: bool = False
) -> Bool[np.ndarray, "m G"]:
    """For each case the classes that cannot be ruled out, in the order of `model.classes`.

    A class is ruled out if its probability is lower than the true class got in nearly all
    out-of-fold predictions of the training cases. The most probable class is always kept. The first
    call costs a `validate`.

    Args:
        model: A fitted or loaded model.
        x: New cases, as for `predict`.
        level: The share of new cases whose set should hold their class.
        grid: As for `predict`.
        per_class: Whether that is to hold within each class, however rare, and not just overall.

    Warns:
        UserWarning: There are too few groups or cases for the level, so a class is in every set.
    """
    refuse_traced("predict_set", x=x, level=level)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")
    chances, cases = predict_proba(model, x, grid=grid), training_of(model).all_cases
    own = cross_validated(model).probabilities[np.arange(len(cases)), cases.codes]
    peers = [cases.codes == code if per_class else True for code in range(cases.n_classes)]
    p = np.transpose(
        [
            _p_values(-found, -own, cases.group_codes, cases.present & among)
            for found, among in zip(chances.T, peers, strict=True)
        ]
    )
    _warn_if_scarce(cases, level, per_class)
    return (p > 1 - level + 1e-9) | (chances == chances.max(axis=1, keepdims=True))


def _warn_if_scarce(cases: Cases, level: float, per_class: bool) -> None:
    needed, kind = (
        math.ceil(level / (1 - level) - 1e-6),
        "cases" if cases.groups is None else "groups",
    )
    if not per_class and (found := len(np.unique(cases.group_codes[cases.present]))) < needed:
        warn(
            f"{found} {kind} are too few for level {level:g}, which takes {needed}, "
            "so no class can be ruled out"
        )
    scarce = zip(cases.classes.values, cases.groups_by_class, strict=True)
    if per_class and (listed := [f"{label!r} has {n}" for label, n in scarce if n < needed]):
        warn(
            f"a class with too few {kind} for level {level:g}, which takes {needed}, is in every "
            f"set: {', '.join(listed)}"
        )


def typicality(model: Model, x: Any, *, grid: Any = None) -> Float[np.ndarray, " m"]:
    """A p-value for each case being like the training cases. It is small for an outlier.

    It ranks the distance to the nearest training case among those that the training cases have to
    other groups. It cannot be below 1 / (groups + 1). The arguments are those of `predict`.
    """
    refuse_traced("typicality", x=x)
    cases = training_of(model).cases
    new = cases.read_new(x, grid)
    known = _training_gaps(model)
    centre, spread = np.median(known, axis=1)[:, None], known.std(axis=1)[:, None] + 1e-6
    own, found = (((gaps - centre) / spread).max(axis=0) for gaps in (known, _gaps(cases, new)))
    return _p_values(found, own, cases.group_codes, cases.present)


def outliers(model: Model) -> dict[int, float]:
    """The training cases that lie far from all other groups, with that distance over the usual."""
    training, known = training_of(model), _training_gaps(model)
    curves = [own.length > 1 for own in training.cases.x.values() for _ in _aspects(own)]
    low, usual, high = np.quantile(known := known[curves], [0.25, 0.5, 0.75], axis=1, keepdims=True)
    far = (known > high + np.maximum(3 * (high - low), np.log(2))) & training.cases.present
    ratios = np.exp((known - usual) * far).max(axis=0, initial=1)
    rows = training.population.voters if training.population else np.arange(len(ratios))
    return {int(rows[i]): float(ratios[i]) for i in np.argsort(-ratios) if ratios[i] > 1}


def _training_gaps(model: Model) -> Float[np.ndarray, "aspects n"]:
    cases = training_of(model).cases
    return cases.caches[model.ensemble].get_or_compute("typical", lambda: _gaps(cases, None))


def _p_values(
    found: np.ndarray,
    known: Float[np.ndarray, " n"],
    units: Int[np.ndarray, " n"],
    among: Bool[np.ndarray, " n"],
) -> np.ndarray:
    """Conformal p-values for large scores. The new case weighs as much as an average group."""
    known, n_units = np.sort(known[among]), len(np.unique(units[among]))
    as_large = 1 - np.searchsorted(known, found - 1e-9) / max(len(known), 1)
    return (1 + n_units * as_large) / (1 + n_units)


def _gaps(cases: Cases, new: Covariates | None) -> Float[np.ndarray, "aspects m"]:
    """The logarithm of the nearest distance, in each aspect of each covariate."""
    present, gaps = cases.present, []
    for name, known in cases.x.items():
        for aspect in _aspects(known):
            train = aspect(np.asarray(known.values, np.float64))
            asked = train if new is None else aspect(np.asarray(new[name].values, np.float64))
            mean, spread = train[present].mean(axis=0), train[present].std(axis=0)
            spread = spread + (0.1 * spread.mean() or 1)
            train, asked = ((a - mean) / spread for a in (train[present], asked))
            nearest = np.empty(len(asked))
            for start in range(0, len(asked), 512):
                block = slice(start, start + 512)
                squares = (train**2).sum(axis=1) - 2 * asked[block] @ train.T
                if new is None:
                    squares[cases.group_codes[block, None] == cases.group_codes[present]] = np.inf
                nearest[block] = ((asked[block] - train[squares.argmin(axis=1)]) ** 2).mean(axis=1)
            gaps.append(np.log(nearest + (1e-6 if known.length > 1 else 0.05)) / 2)
    return np.array(gaps)


def _aspects(covariate: Covariate) -> list[Callable[[np.ndarray], np.ndarray]]:
    if covariate.levels:
        return [lambda x: 1.0 * (x == np.arange(-1, len(covariate.levels or ())))]
    if covariate.length < 8:
        return [np.asarray]
    order, grid = np.argsort(covariate.positions), Grid(np.sort(covariate.positions))
    stencil = stencils.savitzky_golay(grid, 5, 1)

    def snv_slope(x: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n T"]:
        return stencil.apply((x[:, order] / (x.std(axis=1, keepdims=True) + 1e-300)).T).T

    return [snv_slope, np.asarray]
