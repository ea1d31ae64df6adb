"""Conformal tools for single predictions: prediction sets and intervals, and p-values that flag
outliers.
"""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates
from fknn_jax._inspection.validation import cross_validated
from fknn_jax._model.model import Model, checked_model, require_classes, training_of
from fknn_jax._model.outliers import Reference, relative_distances, views_of
from fknn_jax._model.predict import predict, predict_proba
from fknn_jax._runtime.checks import refuse_traced, warn


def predict_set(
    model: Model, x: Any, level: float = 0.9, *, grid: Any = None, per_class: bool = False
) -> Bool[np.ndarray, "m G"]:
    """Return, for each new case, the set of classes that cannot be ruled out.

    This is conformal prediction, calibrated on cross-validated predictions of the training cases. A
    class is ruled out if its probability is below the probability that the true class received in
    about `level` of those predictions. The most probable class is always kept. The first call
    cross-validates the model, and later calls reuse the result.

    Args:
        model: A fitted or loaded model.
        x: New cases, in any form that `predict` accepts.
        level: The fraction of new cases whose set should contain their true class.
        grid: The positions of the points of `x`, as for `predict`.
        per_class: Whether that fraction is to be reached within each class, however rare, and not
            only on average.

    Returns:
        A Boolean array with a row for each case and a column for each of `model.classes`. An entry
        is True if the class is in the case's set.

    Warns:
        UserWarning: There are too few groups or cases for the level, so a class is in every set.
    """
    require_classes(checked_model(model), "predict_set", "use predict_interval")
    _check_level("predict_set", x, level)
    predicted, cases = predict_proba(model, x, grid=grid), training_of(model).all_cases
    for_true_class = cross_validated(model).probabilities[np.arange(len(cases)), cases.codes]
    by_class = []
    for code, column in enumerate(predicted.T):
        included = cases.present & (cases.codes == code) if per_class else cases.present
        by_class.append(_conformal_p_values(-column, -for_true_class, cases.group_codes, included))
    _warn_if_too_few_groups(cases, level, per_class)
    is_most_probable = predicted == predicted.max(axis=1, keepdims=True)
    return (np.transpose(by_class) > 1 - level + 1e-9) | is_most_probable


def predict_interval(
    model: Model, x: Any, level: float = 0.9, *, grid: Any = None
) -> Float[np.ndarray, "m 2"]:
    """Return, for each new case, an interval that should contain its response.

    This is conformal prediction, calibrated on the cross-validated errors of the training cases,
    and it counts each group as one sample. All intervals have the same width, so they reach the
    level on average over cases like the training cases. The first call cross-validates the model,
    and later calls reuse the result.

    Args:
        model: A model from `regress`.
        x: New cases, in any form that `predict` accepts.
        level: The fraction of new cases whose interval should contain their response.
        grid: The positions of the points of `x`, as for `predict`.

    Returns:
        The lower and the upper end of each interval, shape (m, 2).

    Warns:
        UserWarning: There are too few groups or cases to guarantee the level. The intervals then
            reach as far as the largest cross-validated error.
    """
    cases = training_of(model).all_cases
    if cases.response is None:
        raise TypeError(
            "predict_interval needs a model from fk.regress; for classes, use predict_set"
        )
    _check_level("predict_interval", x, level)
    predicted = predict(model, x, grid=grid)
    errors = cases.response.in_units(cross_validated(model).probabilities) - cases.response.values
    _warn_if_too_few_groups(cases, level, per_class=False)
    # This is the error beyond which the p-value of `_conformal_p_values` falls to 1 − level.
    share = min(level * (1 + 1 / cases.n_groups), 1)
    radius = np.quantile(np.abs(errors[cases.present]), share - 1e-9, method="inverted_cdf")
    return np.stack([predicted - radius, predicted + radius], axis=1)


def _check_level(function: str, x: Any, level: float) -> None:
    refuse_traced(function, x=x, level=level)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}")


def _warn_if_too_few_groups(cases: Cases, level: float, per_class: bool) -> None:
    """Warn if there are too few groups for a conformal p-value ever to fall to 1 − `level`.

    The smallest possible p-value is 1 / (groups + 1). With `per_class`, each class is checked.
    """
    needed = math.ceil(level / (1 - level) - 1e-6)
    kind = "cases" if cases.groups is None else "groups"
    if per_class:
        counts = zip(cases.classes.values, cases.groups_by_class, strict=True)
        scarce = [f"{label!r} has {n}" for label, n in counts if n < needed]
        if scarce:
            warn(
                f"a class with too few {kind} for level {level:g}, which needs {needed}, is in "
                f"every set: {', '.join(scarce)}"
            )
        return
    if cases.n_groups < needed:
        result = (
            "the intervals may be too narrow" if cases.response else "no class can be ruled out"
        )
        warn(
            f"{cases.n_groups} {kind} are too few for level {level:g}, which needs {needed}, "
            f"so {result}; lower the level, or fit on more {kind}"
        )


def typicality(
    model: Model, x: Any, *, grid: Any = None, measure: str = "p-value"
) -> Float[np.ndarray, " m"]:
    """Measure how much each new case is like the training cases, to find outliers.

    Both measures start from a case's distance to its nearest training case. Neither uses labels.

    Args:
        model: A fitted or loaded model.
        x: New cases, in any form that `predict` accepts.
        grid: The positions of the points of `x`, as for `predict`.
        measure: "p-value" ranks that distance among the distances from each training case to its
            nearest neighbour in another group. This conformal p-value is small for an outlier, but
            cannot be below 1 / (number of training groups + 1). "distance" divides it by the
            distance at which the remotest 5% of the training cases lie from their neighbours. An
            ordinary case then gets less than 1, and `predict` warns about cases above 3.

    Returns:
        One number for each case.
    """
    refuse_traced("typicality", x=x)
    if measure not in ("p-value", "distance"):
        raise ValueError(f'measure must be "p-value" or "distance", not {measure!r}')
    cases = training_of(model).cases
    new = cases.read_new(x, grid)
    if measure == "distance":
        return relative_distances(model, new)
    known = _training_log_distances(model)
    centre, spread = np.median(known, axis=1)[:, None], known.std(axis=1)[:, None] + 1e-6

    def score(log_distances: np.ndarray) -> np.ndarray:
        """Return each case's outlier score: the largest of its standardised log distances to the
        nearest training case. There is a row for each transformation of each covariate.
        """
        return ((log_distances - centre) / spread).max(axis=0)

    new_scores = score(_log_nearest_distances(cases, new))
    return _conformal_p_values(new_scores, score(known), cases.group_codes, cases.present)


def outliers(model: Model) -> dict[int, float]:
    """Find the training cases whose curves lie far from those of all other groups.

    A case is an outlier if its log nearest-neighbour distance is beyond Tukey's outer fence, and
    the distance is more than twice the upper quartile. The result maps each outlier's row to its
    distance divided by the median distance, largest first.
    """
    training = training_of(model)
    is_curve = [x.length > 1 for x in training.cases.x.values() for _ in views_of(x)]
    log_distances = _training_log_distances(model)[is_curve]
    low, median, high = np.quantile(log_distances, [0.25, 0.5, 0.75], axis=1, keepdims=True)
    fence = high + np.maximum(3 * (high - low), np.log(2))
    is_far = (log_distances > fence) & training.cases.present
    ratios = np.exp((log_distances - median) * is_far).max(axis=0, initial=1)
    rows = training.population.voters if training.population else np.arange(len(ratios))
    return {int(rows[i]): float(ratios[i]) for i in np.argsort(-ratios) if ratios[i] > 1}


def _training_log_distances(model: Model) -> Float[np.ndarray, "views n"]:
    """Return the log distance from each training case to its nearest neighbour in another group.

    There is one row for each covariate, and a second for a curve's smoothed slope. The result is
    cached.
    """
    cases = training_of(model).cases
    cache = cases.caches[model.ensemble]
    return cache.get_or_compute("typical", lambda: _log_nearest_distances(cases, None))


def _conformal_p_values(
    scores: np.ndarray,
    calibration: Float[np.ndarray, " n"],
    groups: Int[np.ndarray, " n"],
    included: Bool[np.ndarray, " n"],
) -> np.ndarray:
    """Return a conformal p-value for each of `scores`, in which a large score is unusual.

    Each is ranked among the `calibration` scores that are marked by `included`. The sample size is
    their number of groups, so a new case counts as much as one average group.
    """
    calibration, n_groups = np.sort(calibration[included]), len(np.unique(groups[included]))
    share_as_large = 1 - np.searchsorted(calibration, scores - 1e-9) / max(len(calibration), 1)
    return (1 + n_groups * share_as_large) / (1 + n_groups)


def _log_nearest_distances(cases: Cases, new: Covariates | None) -> Float[np.ndarray, "views m"]:
    """Return the log of the distance from each new case to its nearest training case.

    There is one row for each covariate, and a second for a curve's smoothed slope. If `new` is
    None, the distance is from each training case to the nearest one outside its group.
    """
    rows = []
    for name, covariate in cases.x.items():
        for view in views_of(covariate):
            reference = Reference.of(cases, name, view, np.flatnonzero(cases.present))
            if new is None:
                rows.append(reference.distances(covariate.values, cases.group_codes))
            else:
                rows.append(reference.distances(new[name].values))
    return np.log(rows)
