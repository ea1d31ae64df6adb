"""The public function `table`, which lays out results as the columns of a tidy table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fknn_jax._ensemble.members import describe_member
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._explanation.features import ModelFeature, features, finding
from fknn_jax._explanation.importance import importance
from fknn_jax._explanation.terms import compared_with, term_effects
from fknn_jax._inspection.regression_validation import MEASURES, RegressionValidation
from fknn_jax._inspection.stability import Stability, stability_table
from fknn_jax._inspection.validation import AnyValidation
from fknn_jax._inspection.validation_result import Validation
from fknn_jax._model.model import Model, checked_model, require_path

Columns = dict[str, list[Any]]
"""A table as equally long lists by column name. The cells of one column are Python scalars of one
type, or None."""


def table(result: Any, by: str | None = None) -> dict[str, list[Any]]:
    """Return results as a tidy table, which `pandas.DataFrame` and `polars.DataFrame` both take.

    Args:
        result: A fitted model, the result of `validate`, or a `Stability`.
        by: What one row stands for. For a model it is "feature" (the default), "member", "lambda",
            "weight" (a nonzero weight at one lambda) or "term" (the odds ratio of an unpenalised
            covariate). For a validation it is "case" (the default), "feature", "measure" or, for a
            classifier, "class". A `Stability` has a row for each "feature". A feature is an aspect
            of the curves that the model uses, such as the slope in one window.

    Returns:
        A dict of equally long lists, one for each column. Each cell is a number, a string or a
        boolean, or None where there is no value. Class labels of any other type become strings.
    """
    builders: Mapping[str, Callable[[Any], Columns]]
    if isinstance(result, Model):
        result, builders = checked_model(result), MODEL_TABLES
    elif isinstance(result, Validation):
        builders = VALIDATION_TABLES
    elif isinstance(result, RegressionValidation):
        builders = REGRESSION_TABLES
    elif isinstance(result, Stability):
        builders = {"feature": stability_table}
    else:
        raise TypeError(
            f"table takes a model, a Validation or a Stability, not {type(result).__name__}"
        )
    if by is None:
        by = next(iter(builders))
    if by not in [*builders]:
        raise ValueError(
            f"for a {type(result).__name__}, by must be one of {[*builders]}, not {by!r}"
        )
    return {name: _cells(column) for name, column in builders[by](result).items()}


def _cells(column: Iterable[Any]) -> list[Any]:
    """Convert the cells of a column to Python scalars, with None in place of NaN."""
    cells = (cell.item() if isinstance(cell, np.generic) else cell for cell in column)
    return [cell if cell == cell else None for cell in cells]


def _from_rows(names: str, rows: Iterable[Sequence[Any]]) -> Columns:
    """Turn rows into columns, whose `names` are separated by spaces. There may be no rows."""
    columns: Columns = {name: [] for name in names.split()}
    for row in rows:
        for column, cell in zip(columns.values(), row, strict=True):
            column.append(cell)
    return columns


def _label_cells(classes: np.ndarray) -> list[Any]:
    """Return the class labels as they are if all are numbers, strings or booleans of one type, and
    otherwise as strings. If two labels would then be equal, their `repr` is used."""
    labels = classes.tolist()
    kinds = {type(label) for label in labels}
    if classes.dtype.kind not in "mM" and kinds in ({int}, {float}, {bool}, {str}):
        return labels
    texts = [str(label) for label in classes]
    return texts if len(set(texts)) == len(texts) else [repr(label) for label in labels]


def _feature_columns(ranked: Sequence[ModelFeature]) -> Columns:
    """Return table columns with a row for each part of the curves that a model relies on: its name,
    its percentage of the weight, its channel and ends on the grid, and whether it is interpretable.
    """
    rows = [
        (each.name, each.rfi, each.channel, *(each.span or (None, None)), each.named)
        for each in ranked
    ]
    return _from_rows("feature rfi channel start stop named", rows)


def _model_by_feature(model: Model) -> Columns:
    ranked, labels, rows = features(model), model.classes.tolist(), []
    cells = _label_cells(model.classes)
    for feature in ranked:
        found, _, _, is_clear = finding(feature)
        contrast: tuple[Any, ...] = (None,) * 9
        if found:
            place = (
                covariate_label(found.covariate),
                found.position,
                found.derivative,
                found.smoothing,
            )
            classes = cells[labels.index(found.higher)], cells[labels.index(found.lower)]
            interval = found.interval if np.isfinite(found.interval[0]) else (None, None)
            contrast = *place, *classes, found.size, *interval
        rows.append((len(feature.members), finding(feature).description, is_clear, *contrast))
    names = "members finding clear contrast_channel position derivative smoothing higher lower size"
    return _feature_columns(ranked) | _from_rows(f"{names} low high", rows)


def _feature_of_member(model: Model) -> dict[int, str]:
    return {index: feature.name for feature in features(model) for index in feature.members}


def _model_by_member(model: Model) -> Columns:
    members, feature_of = model.ensemble.members, _feature_of_member(model)
    indices = range(len(members))
    options = "k", "derivative", "smoothing", "scatter", "centred", "kernel"
    return {
        "member": [*indices],
        "description": [describe_member(model.ensemble, index) for index in indices],
        "rfi": [*importance(model)],
        "weight": [*np.atleast_2d(model.coef).sum(axis=0)],
        "feature": [feature_of.get(index) for index in indices],
        "semimetric": [str(member.semimetric) for member in members],
        "channel": [covariate_label(member.covariate) for member in members],
        **{name: [getattr(member, name) for member in members] for name in options},
    }


def _model_by_lambda(model: Model) -> Columns:
    require_path(model)
    path, size = model.path, len(model.path.lambdas)
    used = (path.coef > 0).reshape(size, -1, len(model.ensemble)).any(axis=1)
    return {
        "lambda": [*path.lambdas],
        "chosen": [*(np.arange(size) == model.index)],
        "converged": [*path.converged],
        "members": [*used.sum(axis=1)],
        "loglik": [*path.loglik],
        **{name: [*np.asarray(values, float)] for name, values in model.criteria.items()},
    }


def _model_by_weight(model: Model) -> Columns:
    require_path(model)
    path, feature_of = model.path, _feature_of_member(model)
    coef = path.coef.reshape(len(path.lambdas), -1, len(model.ensemble))
    labels = _label_cells(model.classes) if path.coef.ndim == 3 else [None]
    used = np.flatnonzero(coef.any(axis=(0, 1))).tolist()
    descriptions = {index: describe_member(model.ensemble, index) for index in used}
    rows = []
    for step, code, index in np.argwhere((coef > 0) & path.converged[:, None, None]).tolist():
        member = index, descriptions[index], feature_of.get(index)
        chosen = step == int(model.index)
        rows.append((path.lambdas[step], chosen, *member, labels[code], coef[step, code, index]))
    return _from_rows("lambda chosen member description feature class weight", rows)


def _model_by_term(model: Model) -> Columns:
    labels, rows = _label_cells(model.classes), []
    for term, level, first_level, code, log_ratio, interval in term_effects(model):
        with np.errstate(over="ignore"):
            ratios = np.exp(np.array([log_ratio, *(interval or (None, None))], float))
        classes = labels[code], compared_with(model, code)
        rows.append((str(term), level, first_level, *classes, *ratios, log_ratio))
    return _from_rows(
        "term level first_level class against odds_ratio low high log_odds_ratio", rows
    )


def _validation_by_case(validation: Validation) -> Columns:
    labels = _label_cells(validation.classes)
    code_of = {label: code for code, label in enumerate(validation.classes.tolist())}
    rows = np.flatnonzero(validation.folds >= 0)
    probabilities = validation.probabilities[rows]
    true = np.array([code_of[label] for label in validation.y[rows].tolist()])
    predicted = probabilities.argmax(axis=1)
    return {
        "case": [*rows],
        "fold": [*validation.folds[rows]],
        "true": [labels[code] for code in true],
        "predicted": [labels[code] for code in predicted],
        "correct": [*(true == predicted)],
        **{f"p_{label}": [*column] for label, column in zip(labels, probabilities.T, strict=True)},
    }


def _validation_by_class(validation: Validation) -> Columns:
    return {
        "class": _label_cells(validation.classes),
        "cases": [*validation.confusion.sum(axis=1)],
        "groups": [*validation.groups_by_class],
        "predicted": [*validation.confusion.sum(axis=0)],
        "correct": [*validation.confusion.diagonal()],
        "sensitivity": [*validation.sensitivity],
        "sensitivity_low": [*validation.sensitivity_interval[:, 0]],
        "sensitivity_high": [*validation.sensitivity_interval[:, 1]],
        "specificity": [*validation.specificity],
        "specificity_low": [*validation.specificity_interval[:, 0]],
        "specificity_high": [*validation.specificity_interval[:, 1]],
    }


def _validation_by_feature(validation: AnyValidation) -> Columns:
    by_feature = validation.feature_rfi.T
    return _feature_columns(validation.features) | {
        "rfi_min": [rfi.min() for rfi in by_feature],
        "rfi_max": [rfi.max() for rfi in by_feature],
        "recurrence": [*validation.recurrence],
    }


def _validation_by_measure(validation: Validation) -> Columns:
    intervals = {"accuracy": validation.interval, "auc": validation.auc_interval}
    names = ["accuracy", "balanced_accuracy", "auc", "brier", "brier_by_chance"]
    if validation.p_value is not None:
        names.append("p_value")
    rows = [(name, getattr(validation, name), *intervals.get(name, (None, None))) for name in names]
    return _from_rows("measure value low high", rows)


def _errors_by_case(validation: RegressionValidation) -> Columns:
    rows = np.flatnonzero(validation.folds >= 0)
    y, predicted = validation.y[rows], validation.predicted[rows]
    columns = rows, validation.folds[rows], y, predicted, y - predicted
    return _from_rows("case fold measured predicted residual", zip(*columns, strict=True))


def _errors_by_measure(validation: RegressionValidation) -> Columns:
    rows = [
        (name, getattr(validation, name), *getattr(validation, f"{name}_interval"))
        for name in MEASURES
    ]
    if validation.p_value is not None:
        rows.append(("p_value", validation.p_value, None, None))
    return _from_rows("measure value low high", rows)


MODEL_TABLES = {
    "feature": _model_by_feature,
    "member": _model_by_member,
    "lambda": _model_by_lambda,
    "weight": _model_by_weight,
    "term": _model_by_term,
}
"""The function that lays out a fitted model as a table, for each choice of what a row stands for
(the argument `by` of `table`). The first is the default.
"""
VALIDATION_TABLES = {
    "case": _validation_by_case,
    "class": _validation_by_class,
    "feature": _validation_by_feature,
    "measure": _validation_by_measure,
}
"""The function that lays out the results of `validate` as a table, for each choice of what a row
stands for (the argument `by` of `table`). The first is the default.
"""
REGRESSION_TABLES = {
    "case": _errors_by_case,
    "feature": _validation_by_feature,
    "measure": _errors_by_measure,
}
"""The same as `VALIDATION_TABLES`, for the validation of a model from `regress`."""
