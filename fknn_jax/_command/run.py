"""The main program of `fknn`, which fits or loads a model, validates it, reports and predicts."""

import argparse
import csv
import io
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

import fknn_jax as fk
from fknn_jax._command.curves import for_fitting, for_predicting
from fknn_jax._command.demonstration import demonstrate
from fknn_jax._command.options import FOR_READING, check, is_model, parser
from fknn_jax._report.page import write_report
from fknn_jax.io._dataset import notes_of
from fknn_jax.io._layout.names import is_label_name


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `fknn` command with `arguments` (by default `sys.argv`), and return its exit status.

    Each warning or error is printed to standard error as one line.
    """
    # Print characters that the console cannot encode as escapes, instead of failing on them.
    failing_handlers = "strict", "surrogateescape"
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in failing_handlers:
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parser().parse_args(arguments)
    options.command_line = shlex.join(["fknn", *(sys.argv[1:] if arguments is None else arguments)])
    with warnings.catch_warnings(action="default"):
        warnings.showwarning = lambda message, *_: _print_message("warning", message)  # type: ignore[assignment]
        try:
            check(options)
            if options.file:
                _run(options)
            else:
                demonstrate()
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            _print_message("error", error)
            return 1
    return 0


def _print_message(kind: str, message: object) -> None:
    """Print a warning or an error to standard error, as one line that starts with `kind`.

    Python keyword arguments that the message suggests are rewritten as command-line options:
    `labels_from=` becomes `--labels-from=`.
    """
    flags = "|".join([*FOR_READING, "label", "labels_from"])
    line = re.sub(rf"\b({flags})=", lambda m: f"--{m[1].replace('_', '-')}=", str(message))
    print(f"{kind}: {' '.join(line.split())}", file=sys.stderr)


def _run(options: argparse.Namespace) -> None:
    saved = is_model(options.file)
    if saved:
        model = fk.load(options.file)
        channels = sum(len(grid) > 1 for grid in model.ensemble.grids.values())
    else:
        data = _read(options.file, options, label=options.label, labels_from=options.labels_from)
        channels = len(np.atleast_2d(data.x[0]))
    new = _read_new(options, channels) if options.predict else None
    if not saved:
        model = _fit(data, options)
    print(fk.summary(model, top=8), end="\n\n", flush=True)
    if options.save:
        fk.save(model, options.save)
    if options.report or not (saved and new):
        try:
            validation = fk.validate(model, folds=options.folds, permutations=options.permutations)
        except ValueError as error:
            raise ValueError(f"the model could not be validated: {error}") from None
        print(validation)
    if options.report:
        ids = None if saved else _case_ids(data)
        write_report(model, options.report, validation, ids, options.file, options.command_line)
    if new:
        label_column = None if saved else notes_of(data).get("heading")
        _predict(model, new, options.output, label_column)
    for name in filter(None, (options.save, options.report, options.output)):
        print(f"Wrote {name}")


def _read(path: str, options: argparse.Namespace, **more: Any) -> fk.io.Dataset:
    return fk.io.read(path, **{name: getattr(options, name) for name in FOR_READING} | more)


def _read_new(options: argparse.Namespace, channels: int) -> fk.io.Dataset:
    """Read the curves for `--predict`, trying several sets of reading options until one works.

    The file may have no labels, so reading it without labels is tried as well. For a model with
    several channels the layout "channels" is tried first, because a file with a single recording
    does not show whether its columns are channels or separate curves.
    """
    attempts: list[dict[str, Any]] = [{}, {"label": False}]
    if isinstance(options.label, str) and not options.labels_from:
        attempts.insert(0, {"label": options.label})
    if channels > 1 and not options.layout:
        attempts = [attempt | {"layout": "channels"} for attempt in attempts] + attempts
    for attempt in attempts[:-1]:
        with suppress(ValueError):
            return _read(options.predict, options, **attempt)
    return _read(options.predict, options, **attempts[-1])


def _fit(data: fk.io.Dataset, options: argparse.Namespace) -> fk.Model:
    print(data, end="\n\n", flush=True)
    if data.y is None:
        raise ValueError(f"found no labels in {options.file}; pass --label or --labels-from")
    if options.groups and options.groups not in data.columns:
        raise ValueError(
            f"there is no column {options.groups!r} for --groups; apart from the curves and the "
            f"label, the columns are {list(data.columns)}"
        )
    x, grid = for_fitting(data)
    return fk.fit(
        x,
        data.y,
        grid=grid,
        groups=data.columns[options.groups] if options.groups else _window_groups(data, options),
        max_features=options.max_features,
        class_weight="balanced" if options.balanced else None,
    )


def _window_groups(data: fk.io.Dataset, options: argparse.Namespace) -> np.ndarray | None:
    """Return a group for each window that `--window` cut from the recordings, or None without it.

    Windows of one recording resemble each other, so they must be left out together. The groups are
    the recordings if every class occurs in at least three. Otherwise they are the stretches
    (uninterrupted periods with one label), and it is an error if a class has fewer than three.
    """
    if not options.window or data.y is None:
        return None
    for name in ("recording", "stretch"):
        groups = data.columns[name]
        groups_per_class = [len(set(groups[data.y == label])) for label in set(data.y)]
        if min(groups_per_class) >= 3:
            print(f"The windows are grouped by {name}.", end="\n\n")
            return groups
    raise ValueError(
        "the windows of a class come from fewer than three stretches (uninterrupted periods with "
        "one label), so a model could not tell the class apart from the conditions at the time "
        "of recording; record more stretches, or choose the groups with --groups"
    )


def _case_ids(data: fk.io.Dataset) -> np.ndarray | None:
    """Return the column that best identifies the cases in a report, or None if there is none.

    It is the column with the most distinct values, among those that are not floats. Text wins a
    tie.
    """
    columns = [column for column in data.columns.values() if column.dtype.kind != "f"]
    return max(
        columns, key=lambda column: (len(set(column)), column.dtype.kind == "U"), default=None
    )


def _predict(model: fk.Model, new: fk.io.Dataset, path: str, label_column: str | None) -> None:
    """Write a CSV file with each new case's predicted class, probabilities and typicality.

    `label_column` is the name of the label column in the training file, if it is known.
    """
    x, grid = for_predicting(new, model)
    probabilities = fk.predict_proba(model, x, grid=grid)
    columns = [("case", np.arange(1, len(probabilities) + 1)), *new.columns.items()]
    if new.y is not None:
        columns += [(_label_heading(new, model, label_column), new.y)]
    columns += [("predicted", model.classes[probabilities.argmax(axis=1)])]
    for label, probability in zip(model.classes, probabilities.T, strict=True):
        columns += [(f"P({label})", probability.round(6))]
    columns += [("typicality", fk.typicality(model, x, grid=grid).round(6))]
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        cells = ([name, *values.tolist()] for name, values in columns)
        csv.writer(file).writerows(map(_as_cell, row) for row in zip(*cells, strict=True))


def _label_heading(new: fk.io.Dataset, model: fk.Model, label_column: str | None) -> str:
    """Return the heading, in the predictions file, of the column that was read as the new labels.

    That column may be something else, such as a batch, and then keeps its name. It is headed
    "label" if it has no name, or the same name as the training file's `label_column`. It is also
    headed "label" if it contains a class of the model, and either holds text or is named like a
    label.
    """
    name = notes_of(new).get("heading", label_column)
    if name == label_column or not name or new.y is None:
        return "label"
    has_known_class = np.isin(new.y.astype(str), model.classes.astype(str)).any()
    if has_known_class and (new.y.dtype.kind == "U" or is_label_name(name)):
        return "label"
    return name


def _as_cell(value: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would otherwise run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if is_formula else value
