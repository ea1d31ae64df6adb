"""The options of the command, and the job that they describe."""

import argparse
import csv
import os
import sys
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import fknn_jax as fk
from fknn_jax._command.demonstration import demonstrate
from fknn_jax._command.report import report
from fknn_jax._runtime.extras import require


def main(arguments: Sequence[str] | None = None) -> int:
    """Warnings and errors are one line each. Returns the exit status."""
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings(action="default"):
        warnings.showwarning = lambda message, *_: _say("warning", message)  # type: ignore[assignment]
        try:
            _check_outputs(options)
            if options.file:
                _run(options)
            else:
                demonstrate()
        except (ValueError, TypeError, OSError, ImportError, RuntimeError) as error:
            _say("error", error)
            return 1
    return 0


def _say(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"error: {message}; see --help\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="python -m fknn_jax",
        description="Fit and validate a model on a file of curves. Without one, run a simulation.",
    )
    add = parser.add_argument
    add("file", nargs="?", help="curves with labels (a file, folder or pattern), or a saved model")
    add("--label", metavar="COLUMN", help="the column of labels")
    add("--labels-from", metavar="SOURCE", help='a table of labels, "folder" or "name"')
    add("--layout", choices=["rows", "columns"], help="where the curves are, if that is unclear")
    add("--grid", metavar="SOURCE", help="a file or column with the positions")
    add("--sheet", help="the sheet of a workbook")
    add("--skip", type=int, metavar="LINES", help="lines to ignore at the top")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--encoding", help="the code page of a file that is not Unicode")
    add("--groups", metavar="COLUMN", help="the column of subjects or replicates")
    add("--max-features", type=int, metavar="N", help="use at most this many named features")
    add("--balanced", action="store_true", help="give all classes the same weight")
    add("--folds", type=int, default=5, metavar="N", help="for the validation (default: 5)")
    add("--permutations", type=int, default=0, metavar="N", help="shuffles for a p-value")
    add("--report", nargs="?", const="report.html", metavar="PAGE", help="write an HTML page")
    add("--save", metavar="MODEL", help="save the model, which contains the curves")
    add("--predict", metavar="FILE", help="new curves to classify")
    add("--output", metavar="CSV", help="where their predictions go (default: predictions.csv)")
    return parser


def _check_outputs(options: argparse.Namespace) -> None:
    """Before the work, so that none of it and no input is lost."""
    if options.output and not options.predict:
        raise ValueError("--output needs --predict")
    options.output = options.predict and (options.output or "predictions.csv")
    outputs = [
        Path(name).resolve() for name in (options.report, options.save, options.output) if name
    ]
    inputs = (options.file, options.predict, options.labels_from, options.grid)
    if outputs and not options.file:
        raise ValueError("name a file of curves first")
    for path in outputs:
        if outputs.count(path) > 1 or any(name and Path(name).resolve() == path for name in inputs):
            raise ValueError(f"{path.name} is named twice, and would be overwritten")
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )
    if options.report:
        require("matplotlib", "plot")


def _run(options: argparse.Namespace) -> None:
    saved = _is_model(options.file)
    new = _read(options.predict, options) if options.predict else None
    model = fk.load(options.file) if saved else _fit(options)
    print(fk.summary(model, top=8), end="\n\n", flush=True)
    if options.save:
        fk.save(model, options.save)
    if options.report or not (saved and new):
        validation = fk.validate(model, folds=options.folds, permutations=options.permutations)
        print(validation)
    if options.report:
        Path(options.report).write_text(report(model, validation, Path(options.file).name), "utf-8")
    if new:
        _predict(model, new, options.output)
    for name in filter(None, (options.save, options.report, options.output)):
        print(f"Wrote {name}")


def _is_model(path: str) -> bool:
    if path.endswith(".fknn") or not zipfile.is_zipfile(path):
        return path.endswith(".fknn")
    with zipfile.ZipFile(path) as archive:
        return "model.json" in archive.namelist()


def _read(path: str, options: argparse.Namespace, **labels: Any) -> fk.io.Dataset:
    shared = "layout", "grid", "sheet", "skip", "decimal", "encoding"
    return fk.io.read(path, **{name: getattr(options, name) for name in shared}, **labels)


def _fit(options: argparse.Namespace) -> fk.Model:
    data = _read(options.file, options, label=options.label, labels_from=options.labels_from)
    print(data, end="\n\n", flush=True)
    if data.y is None:
        raise ValueError(f"found no labels in {options.file}; pass --label or --labels-from")
    if options.groups and options.groups not in data.columns:
        raise ValueError(
            f"there is no column {options.groups!r}; the others are {list(data.columns)}"
        )
    x, grid = _complete(data, None)
    return fk.fit(
        x,
        data.y,
        grid=grid,
        groups=data.columns.get(options.groups),
        max_features=options.max_features,
        class_weight="balanced" if options.balanced else None,
    )


def _complete(data: fk.io.Dataset, to: Any) -> tuple[Any, Any]:
    if not isinstance(data.x, list) and np.isfinite(data.x).all():
        if to is None or np.array_equal(np.sort(data.grid), np.sort(to)):
            return data.x, data.grid
        if np.array_equal(data.grid, np.arange(1, len(to) + 1)):  # The file has no positions.
            return data.x, None
    warnings.warn("the curves have gaps or another grid, and were interpolated", stacklevel=1)
    return fk.resample(data.x, data.grid, to=to)


def _predict(model: fk.Model, new: fk.io.Dataset, path: str) -> None:
    x, grid = _complete(new, next(iter(model.ensemble.grids.values())))
    chances = fk.predict_proba(model, x, grid=grid)
    columns = [("case", np.arange(1, len(chances) + 1)), *new.columns.items()]
    columns += [] if new.y is None else [("label", new.y)]
    columns += [("predicted", model.classes[chances.argmax(axis=1)])]
    columns += [
        (f"P({label})", own.round(6)) for label, own in zip(model.classes, chances.T, strict=True)
    ]
    columns += [("typicality", fk.typicality(model, x, grid=grid).round(6))]
    with open(path, "w", newline="", encoding="utf-8-sig") as file:
        cells = ([name, *values.tolist()] for name, values in columns)
        csv.writer(file).writerows(map(_as_cell, row) for row in zip(*cells, strict=True))


def _as_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if is_formula else value
