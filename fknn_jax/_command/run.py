"""The main program of `fknn`, which fits or loads a model, validates it, reports and predicts."""

import argparse
import atexit
import gc
import io
import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence

import numpy as np

import fknn_jax as fk
from fknn_jax._command.checks import check
from fknn_jax._command.columns import (
    Column,
    column_for,
    complete_column_for,
    id_column,
    measured_columns,
    term_names,
    training_terms,
    window_groups,
)
from fknn_jax._command.curves import for_fitting
from fknn_jax._command.demonstration import demonstrate
from fknn_jax._command.options import FOR_READING, parser, read_files
from fknn_jax._command.predictions import predict, read_new
from fknn_jax._inputs.response import looks_measured
from fknn_jax._report.page import write_report
from fknn_jax.io._dataset import label_column_of

INTERRUPTED = 130
"""The exit status after Ctrl-C, by the convention of Unix shells."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `fknn` command with `arguments` (by default `sys.argv`), and return its exit status.

    Each warning or error is printed to standard error as one line.
    """
    # Print characters that the console cannot encode as escapes, instead of failing on them.
    failing_handlers = "strict", "surrogateescape"
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in failing_handlers:
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:
        # The process is our own, and its many imported objects stay until it ends. Without this,
        # the garbage collector would search them again and again.
        gc.freeze()
        atexit.register(gc.freeze)
    options = parser().parse_args(arguments)
    options.command_line = shlex.join(["fknn", *(sys.argv[1:] if arguments is None else arguments)])
    with warnings.catch_warnings(action="default"):
        warnings.showwarning = lambda message, *_: _print_message("warning", message)  # type: ignore[assignment]
        try:
            check(options)
            if options.files:
                _run(options)
            else:
                demonstrate()
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            _print_message("error", error)
            return 1
        except KeyboardInterrupt:
            _print_message("error", "interrupted")
            if arguments is None:  # Python would wait for the compiled calls that still run.
                sys.stdout.flush()
                os._exit(INTERRUPTED)
            return INTERRUPTED
    return 0


def _print_message(kind: str, message: object) -> None:
    """Print a warning or an error to standard error, as one line that starts with `kind`.

    Python keyword arguments that the message suggests are rewritten as command-line options:
    `labels_from=` becomes `--labels-from=`, and `groups=` becomes `--groups`.
    """
    flags = "|".join([*FOR_READING, "label", "labels_from"])
    line = re.sub(rf"\b({flags})=", lambda m: f"--{m[1].replace('_', '-')}=", str(message))
    line = re.sub(r"`?\b(groups|unpenalised)=`?(\w*)", lambda m: f"--{m[1]} {m[2]}".strip(), line)
    line = line.replace("fk.regress", "--regress").replace("use fk.fit", "leave out --regress")
    print(f"{kind}: {' '.join(line.split())}", file=sys.stderr)


def _run(options: argparse.Namespace) -> None:
    folds, ids, label_column = options.folds, None, None
    if options.saved:
        model = fk.load(options.files[0])
        channels = [name for name, grid in model.ensemble.grids.items() if len(grid) > 1]
        terms = term_names(model)
    else:
        labels = {"label": options.label, "labels_from": options.labels_from}
        data = read_files(options.files, options, **labels)
        if options.regress and options.label is None and not options.labels_from:
            data = _with_response(data, options)
        channels = list(data.channels or range(len(np.atleast_2d(data.x[0]))))
        terms = options.unpenalised
        if isinstance(folds, str):
            folds = complete_column_for("--folds", folds, data)
        if name := id_column(data, terms):
            ids = data.columns[name]
        label_column = label_column_of(data)
    new = read_new(options, channels, terms) if options.predict else None
    if not options.saved:
        model = _fit(data, options)
    elif new and options.label is not None:
        label_column = _new_label_column(new, options.label)
    print(fk.summary(model, top=8), end="\n\n", flush=True)
    if options.save:
        fk.save(model, options.save)
    if options.report or not (options.no_validation or (options.saved and new)):
        try:
            validation = fk.validate(model, folds=folds, permutations=options.permutations)
        except ValueError as error:
            raise ValueError(f"the model could not be validated: {error}") from None
        end = "\n\n" if new else "\n"
        try:
            if options.report:  # It comes first, since it computes part of the text meanwhile.
                sources = options.files, options.command_line
                write_report(model, options.report, validation, ids, *sources)
        except OSError:
            print(validation, end=end)
            raise
        print(validation, end=end)
    if new:
        predict(model, new, options, label_column)
    for name in filter(None, (options.save, options.report, options.output)):
        print(f"Wrote {name}")


def _with_response(data: fk.io.Dataset, options: argparse.Namespace) -> fk.io.Dataset:
    """Return the data with their only column of measurements as the labels, if there is one."""
    measured = measured_columns(data, (options.groups, options.folds))
    if not measured or (data.y is not None and looks_measured(np.unique(data.y), len(data.y))):
        return data
    guessed = label_column_of(data)
    if data.y is not None and guessed and data.y.dtype.kind == "i" and len(set(data.y)) > 2:
        measured.insert(0, guessed)  # Standards have a few whole concentrations.
    if len(measured) > 1:
        raise ValueError(f"the response could be any of {measured}; name it with --label")
    options.label = measured[0]
    return read_files(options.files, options, label=options.label)


def _new_label_column(new: fk.io.Dataset, label: str | int) -> str | None:
    """Return the name of the column of `new` that holds the true classes, which the user gave to
    `--label` by name or position when predicting with a saved model.
    """
    found = label_column_of(new)
    if not isinstance(label, str) or (found and found.casefold() == label.casefold()):
        return found
    column_for("--label", label, new)  # A column with empty cells is not read as the label.
    return label


def _fit(data: fk.io.Dataset, options: argparse.Namespace) -> fk.Model:
    print(data, end="\n\n", flush=True)
    if data.y is None:
        where = options.files[0] if len(options.files) == 1 else "the files"
        message = f"found no labels in {where}; pass --label or --labels-from"
        if measured := measured_columns(data, (options.groups, options.folds)):
            message += f". To predict a quantity, pass --regress --label {shlex.quote(measured[0])}"
        raise ValueError(message)
    groups, terms = _groups(data, data.y, options), training_terms(data, options.unpenalised)
    x, grid = for_fitting(data, terms)
    if options.regress:
        return fk.regress(x, data.y, grid=grid, groups=groups, max_features=options.max_features)
    return fk.fit(
        x,
        data.y,
        grid=grid,
        groups=groups,
        unpenalised=list(terms),
        max_features=options.max_features,
        class_weight="balanced" if options.balanced else None,
    )


def _groups(data: fk.io.Dataset, y: Column, options: argparse.Namespace) -> Column | None:
    """Return the group of each training case for cross-validation, or None if there are no groups.

    The groups are the column that `--groups` names. Failing that, cases that `--window` cut from
    long time series are grouped by the series or period that they came from.
    """
    if options.groups:
        return column_for("--groups", options.groups, data)
    if not options.window:
        return None
    # Each value of a quantity need not recur, so all its windows count as one class here.
    if name := window_groups(data, np.zeros(len(y)) if options.regress else y):
        print(f"The windows are grouped by {name}.", end="\n\n")
        return data.columns[name]
    if options.regress:
        raise ValueError("the windows come from fewer than three stretches; record more of them")
    raise ValueError(
        "the windows of a class come from fewer than three stretches (uninterrupted periods with "
        "one label), so a model could not tell the class apart from the conditions at the time "
        "of recording; record more stretches, or choose the groups with --groups"
    )
