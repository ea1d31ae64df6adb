"""The job that the options of the command describe."""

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
from fknn_jax._report.page import write_page
from fknn_jax.io._dataset import notes_of
from fknn_jax.io._layout.names import is_label_name


def main(arguments: Sequence[str] | None = None) -> int:
    """Warnings and errors are one line each. Returns the exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in (
        "strict",
        "surrogateescape",
    ):
        sys.stdout.reconfigure(errors="backslashreplace")  # For what the console cannot show.
    options = parser().parse_args(arguments)
    options.line = shlex.join(["fknn", *(sys.argv[1:] if arguments is None else arguments)])
    with warnings.catch_warnings(action="default"):
        warnings.showwarning = lambda message, *_: _say("warning", message)  # type: ignore[assignment]
        try:
            check(options)
            if options.file:
                _run(options)
            else:
                demonstrate()
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            _say("error", error)
            return 1
    return 0


def _say(kind: str, message: object) -> None:
    """The readers advise options as in Python, which become flags here."""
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
    model = model if saved else _fit(data, options)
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
        ids = None if saved else _ids(data)
        write_page(model, options.report, validation, ids, options.file, options.line)
    if new:
        _predict(model, new, options.output, None if saved else notes_of(data).get("heading"))
    for name in filter(None, (options.save, options.report, options.output)):
        print(f"Wrote {name}")


def _read(path: str, options: argparse.Namespace, **more: Any) -> fk.io.Dataset:
    return fk.io.read(path, **{name: getattr(options, name) for name in FOR_READING} | more)


def _read_new(options: argparse.Namespace, channels: int) -> fk.io.Dataset:
    """New curves need no labels, and one trial does not show that its columns are channels."""
    ways: list[dict[str, Any]] = [{}, {"label": False}]
    if isinstance(options.label, str) and not options.labels_from:
        ways.insert(0, {"label": options.label})
    if channels > 1 and not options.layout:
        ways = [way | {"layout": "channels"} for way in ways] + ways
    for way in ways[:-1]:
        with suppress(ValueError):
            return _read(options.predict, options, **way)
    return _read(options.predict, options, **ways[-1])


def _fit(data: fk.io.Dataset, options: argparse.Namespace) -> fk.Model:
    print(data, end="\n\n", flush=True)
    if data.y is None:
        raise ValueError(f"found no labels in {options.file}; pass --label or --labels-from")
    if options.groups and options.groups not in data.columns:
        raise ValueError(
            f"there is no column {options.groups!r} beside the label, only {list(data.columns)}"
        )
    x, grid = for_fitting(data)
    return fk.fit(
        x,
        data.y,
        grid=grid,
        groups=data.columns[options.groups] if options.groups else _sources(data, options),
        max_features=options.max_features,
        class_weight="balanced" if options.balanced else None,
    )


def _sources(data: fk.io.Dataset, options: argparse.Namespace) -> np.ndarray | None:
    """Windows of one recording are alike. If recordings are few, stretches are the groups."""
    if not options.window or data.y is None:
        return None
    for name in ("recording", "stretch"):
        own = data.columns[name]
        if min(len({*own[data.y == label]}) for label in {*data.y}) >= 3:
            print(f"The windows are grouped by {name}.", end="\n\n")
            return own
    raise ValueError(
        "the windows of a class come from fewer than three stretches, so a model could not tell "
        "that class from the moment of its recording; record more, or name --groups"
    )


def _ids(data: fk.io.Dataset) -> np.ndarray | None:
    """The column that tells the most cases apart, text before numbers."""
    columns = [own for own in data.columns.values() if own.dtype.kind != "f"]
    return max(columns, key=lambda own: (len({*own}), own.dtype.kind == "U"), default=None)


def _predict(model: fk.Model, new: fk.io.Dataset, path: str, label: str | None) -> None:
    x, grid = for_predicting(new, model)
    chances = fk.predict_proba(model, x, grid=grid)
    columns = [("case", np.arange(1, len(chances) + 1)), *new.columns.items()]
    columns += [] if new.y is None else [(_heading(new, model, label), new.y)]
    columns += [("predicted", model.classes[chances.argmax(axis=1)])]
    columns += [
        (f"P({label})", own.round(6)) for label, own in zip(model.classes, chances.T, strict=True)
    ]
    columns += [("typicality", fk.typicality(model, x, grid=grid).round(6))]
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        cells = ([name, *values.tolist()] for name, values in columns)
        csv.writer(file).writerows(map(_as_cell, row) for row in zip(*cells, strict=True))


def _heading(new: fk.io.Dataset, model: fk.Model, label: str | None) -> str:
    """What the reader took for labels keeps its own name, unless it is the model's classes."""
    if (name := notes_of(new).get("heading", label)) == label or not name or new.y is None:
        return "label"
    known = np.isin(new.y.astype(str), model.classes.astype(str)).any()
    return "label" if known and (new.y.dtype.kind == "U" or is_label_name(name)) else name


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if is_formula else value
