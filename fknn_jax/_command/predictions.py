"""The work of `--predict`: reading new curves, writing their predictions and scoring them."""

import argparse
import csv
import io
import re
import warnings
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

import fknn_jax as fk
from fknn_jax._command.columns import (
    Column,
    as_text,
    id_column,
    measured_columns,
    new_terms,
    term_names,
    window_groups,
)
from fknn_jax._command.curves import MAX_LISTED, for_predicting, listed
from fknn_jax._command.options import read_files
from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.response import as_numbers
from fknn_jax._model.model import is_regression, training_of
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.outputs import replacing
from fknn_jax.io._dataset import label_column_of
from fknn_jax.io._layout.names import is_label_name


def read_new(
    options: argparse.Namespace, channels: Sequence[Name], terms: list[str]
) -> fk.io.Dataset:
    """Read the curves for `--predict`, trying several sets of reading options until one works.

    The file may have no labels, so reading it without labels is tried as well. That is also needed
    if a column in `terms`, the model's covariates other than curves, would be taken for the labels.
    If the model has several `channels`, their layout and then their names are tried too. A file
    with a single case does not show whether its columns are channels or separate curves, nor that
    an empty column is a channel.
    """
    attempts: list[dict[str, Any]] = [{}, {"label": False}]
    if isinstance(options.label, str) and not options.labels_from:
        attempts.insert(0, {"label": options.label})
    elif options.saved and options.label is not None:
        attempts = [{"label": options.label}]
    layouts: list[dict[str, Any]] = [{}]
    if len(channels) > 1 and options.layout in (None, "channels"):
        layouts.append({"layout": "channels"})
        if all(isinstance(name, str) for name in channels):
            layouts.append({"layout": "channels", "curve": list(channels)})
    for layout, attempt in product(layouts, attempts):
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                new = read_files(options.predict, options, **attempt, **layout)
        except ValueError:
            continue
        has_channels = len(np.atleast_2d(new.x[0])) == len(channels)
        if has_channels and label_column_of(new) not in (*terms, *filter(None, [options.groups])):
            for entry in caught:
                warn(str(entry.message), entry.category)
            return new
    return read_files(options.predict, options, **attempts[-1])


def predict(
    model: fk.Model, new: fk.io.Dataset, options: argparse.Namespace, label_column: str | None
) -> None:
    """Write a CSV file with the prediction for each new case, and print scores if they have labels.

    `label_column` is the name of the label column in the training file, if it is known.
    """
    x, grid = for_predicting(new, model, new_terms(new, model))
    with warnings.catch_warnings(record=True, action="always") as caught:
        predictions = _prediction_columns(model, x, grid)
    distances = fk.typicality(model, x, grid=grid, measure="distance")
    for entry in caught:
        if isinstance(entry.message, fk.OutlierWarning):
            warn(_outlier_message(new, model, entry.message.rows, distances))
        else:
            warn(str(entry.message), entry.category)

    columns = [("case", np.arange(1, len(distances) + 1)), *new.columns.items()]
    if new.y is not None:
        columns += [(_label_heading(new, model, label_column), new.y)]
    columns += predictions
    columns += [("typicality", fk.typicality(model, x, grid=grid).round(6))]
    columns += [("distance", distances.round(3))]
    with warnings.catch_warnings():  # The calls below predict again, and would warn again.
        warnings.simplefilter("ignore", fk.OutlierWarning)
        warnings.simplefilter("ignore", fk.ShiftWarning)
        if options.sets is not None and is_regression(model):
            ends = fk.predict_interval(model, x, options.sets, grid=grid).T
            columns += [("low", _rounded(ends[0], model)), ("high", _rounded(ends[1], model))]
        elif options.sets is not None:
            sets = fk.predict_set(model, x, options.sets, grid=grid)
            texts = [" | ".join(map(str, model.classes[members])) for members in sets]
            columns += [("set", np.array(texts))]
        _write(options.output, columns)
        try:
            _print_scores(model, new, x, grid, options, label_column)
        except ValueError as error:
            warn(f"the predictions were written, but could not be scored: {error}")


def _prediction_columns(model: fk.Model, x: Any, grid: Any) -> list[tuple[str, Column]]:
    """Return the predicted response, or the predicted class and each class's probability."""
    if is_regression(model):
        return [("predicted", _rounded(fk.predict(model, x, grid=grid), model))]
    probabilities = fk.predict_proba(model, x, grid=grid)
    columns = [("predicted", model.classes[probabilities.argmax(axis=1)])]
    for label, probability in zip(model.classes, probabilities.T, strict=True):
        columns += [(f"P({label})", probability.round(6))]
    return columns


def _rounded(values: Float[np.ndarray, " m"], model: fk.Model) -> Float[np.ndarray, " m"]:
    """Round predicted responses to about a ten-millionth of the range of the training responses."""
    response = training_of(model).cases.response
    assert response is not None
    decimals = 7 - int(np.floor(np.log10(response.range)))
    return np.array([round(value, decimals) for value in values.tolist()])


def _outlier_message(
    new: fk.io.Dataset, model: fk.Model, rows: Any, distances: Float[np.ndarray, " m"]
) -> str:
    """Return the text of a warning that the new cases at the indices `rows` are outliers.

    It gives each one's number from 1, its id, and its entry in `distances`, which says how many
    times farther than usual it lies from the training cases.
    """
    ids = id_column(new, term_names(model))
    names = [name for name in dict.fromkeys([ids, "file"]) if name and name in new.columns]
    cases = []
    for row in rows[:MAX_LISTED]:
        details = [f"{name} {new.columns[name][row]}" for name in names]
        details.append(f"{distances[row]:,.1f} times the usual distance")
        cases.append(f"case {row + 1} ({', '.join(details)})")
    if len(rows) > MAX_LISTED:
        cases.append(f"and {len(rows) - MAX_LISTED} more")
    return (
        f"far outside the training data: {', '.join(cases)}. Check the measurement before you "
        "trust the prediction"
    )


def _label_heading(new: fk.io.Dataset, model: fk.Model, label_column: str | None) -> str:
    """Return the heading, in the predictions file, of the column that was read as the new labels.

    That column may be something else, such as a batch, and then keeps its name. It is headed
    "label" if it has no name, or the same name as the training file's `label_column`. It is also
    headed "label" if it contains a class of the model, and either holds text or is named like a
    label.
    """
    name = label_column_of(new) or label_column
    if name == label_column or not name or new.y is None:
        return "label"
    has_known_class = (_class_codes(new.y, model) >= 0).any()
    if has_known_class and (new.y.dtype.kind == "U" or is_label_name(name)):
        return "label"
    return name


def _write(path: str, columns: list[tuple[str, Column]]) -> None:
    text, cells = io.StringIO(), ([name, *values.tolist()] for name, values in columns)
    csv.writer(text).writerows(map(_as_cell, row) for row in zip(*cells, strict=True))
    with replacing(path) as file:
        file.write(text.getvalue().encode("utf-8-sig", "backslashreplace"))


def _as_cell(value: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if is_formula else value


def _print_scores(
    model: fk.Model,
    new: fk.io.Dataset,
    x: Any,
    grid: Any,
    options: argparse.Namespace,
    label_column: str | None,
) -> None:
    """Print how well the model predicts those new cases whose true class or response is known.

    `x` and `grid` are the cases `new` as prepared for the model. `label_column` is the name of the
    training file's label column, if it is known.
    """
    name, labels = _true_labels(new, model, label_column)
    if labels is None:
        needs_hint = options.saved and is_regression(model)
        if needs_hint and (found := measured_columns(new, (options.groups, *term_names(model)))):
            print(f"If {found[0]!r} holds the measured response, name it with --label for scores.")
        return
    texts = np.array([*map(as_text, labels.tolist())])
    if is_regression(model):
        truth = as_numbers(labels)
        known, reason = np.isfinite(truth), "there is no number"
    else:
        codes = _class_codes(labels, model)
        truth, known, reason = model.classes[codes], codes >= 0, "the model has no class"
    source = f"the labels in {name!r}" if name else "their labels"
    unknown = np.flatnonzero(~known & (texts != ""))
    if len(unknown):
        examples = list(dict.fromkeys(texts[unknown].tolist()))[:MAX_LISTED]
        warn(f"case {listed(unknown)} is not scored, as {reason} among {examples}")
    if not known.any():
        return
    groups = None
    if options.groups in new.columns:
        groups = new.columns[options.groups][known]
    elif options.groups:
        warn(f"the new cases have no column {options.groups!r}, so they are scored as independent")
    elif options.window:
        classes = np.zeros(len(labels)) if is_regression(model) else labels
        groups = new.columns[window_groups(new, classes) or "stretch"][known]
    if isinstance(grid, list):
        grid = _rows(grid, known)
    scores = fk.validate(model, _rows(x, known), truth[known], grid=grid, groups=groups)
    print(f"Scores of {known.sum()} of the {len(known)} new cases against {source}:\n{scores}")


def _true_labels(
    new: fk.io.Dataset, model: fk.Model, label_column: str | None
) -> tuple[str | None, Column | None]:
    """Return the name and the values of the column that holds the new cases' true classes.

    It is the column named `label_column` (as in the training file), one with a name such as
    "class", or an unnamed column that was read as labels. Failing that, and only if `label_column`
    is None, it is the only column whose text is mostly the model's classes. Numbers alone are no
    evidence, since a batch may be numbered like the classes. The values are None if there is no
    such column.
    """
    columns: dict[str | None, Column] = {} if new.y is None else {label_column_of(new): new.y}
    columns |= {n: values for n, values in new.columns.items() if n not in term_names(model)}
    if label_column and label_column in columns:
        return label_column, columns[label_column]
    like_classes = []
    for name, values in columns.items():
        is_unnamed = values is new.y and re.fullmatch(r"|(column|line) \d+", name or "")
        if is_unnamed or is_label_name(name or ""):
            return name, values
        is_text = values.dtype.kind == "U"
        if is_text and 2 * (_class_codes(values, model) >= 0).sum() > (values != "").sum():
            like_classes.append(name)
    if label_column is None and len(like_classes) == 1:
        return like_classes[0], columns[like_classes[0]]
    return None, None


def _class_codes(labels: Column, model: fk.Model) -> np.ndarray:
    """Return the index of each label among the model's classes, or -1 if it is not one of them."""
    codes = {as_text(label): code for code, label in enumerate(model.classes.tolist())}
    return np.array([codes.get(as_text(label), -1) for label in labels.tolist()])


def _rows(x: Any, kept: Bool[np.ndarray, " m"]) -> Any:
    """Return the cases that are marked in `kept` from an array, a list, or a dict of these."""
    if isinstance(x, dict):
        return {name: _rows(values, kept) for name, values in x.items()}
    return [x[row] for row in np.flatnonzero(kept)] if isinstance(x, list) else x[kept]
