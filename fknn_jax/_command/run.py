"""The job that the options of the command describe."""

import argparse
import csv
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import fknn_jax as fk
from fknn_jax._command.demonstration import demonstrate
from fknn_jax._command.options import FOR_READING, check, is_model, parser
from fknn_jax._command.report import report


def main(arguments: Sequence[str] | None = None) -> int:
    """Warnings and errors are one line each. Returns the exit status."""
    options = parser().parse_args(arguments)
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
    new = _read_new(options) if options.predict else None
    model = fk.load(options.file) if saved else _fit(options)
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
        Path(options.report).write_text(report(model, validation, Path(options.file).name), "utf-8")
    if new:
        _predict(model, new, options.output)
    for name in filter(None, (options.save, options.report, options.output)):
        print(f"Wrote {name}")


def _read(path: str, options: argparse.Namespace, **labels: Any) -> fk.io.Dataset:
    return fk.io.read(path, **{name: getattr(options, name) for name in FOR_READING}, **labels)


def _read_new(options: argparse.Namespace) -> fk.io.Dataset:
    try:
        return _read(options.predict, options)
    except ValueError:  # New curves need no labels, so those may be empty or in doubt.
        return _read(options.predict, options, label=False)


def _fit(options: argparse.Namespace) -> fk.Model:
    data = _read(options.file, options, label=options.label, labels_from=options.labels_from)
    print(data, end="\n\n", flush=True)
    if data.y is None:
        raise ValueError(f"found no labels in {options.file}; pass --label or --labels-from")
    if options.groups and options.groups not in data.columns:
        raise ValueError(
            f"there is no column {options.groups!r} beside the label, only {list(data.columns)}"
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
        if np.array_equal(data.grid, np.arange(len(data.grid)) + 1):  # The file has no positions.
            return data.x, None
    x, grid = fk.resample(data.x, data.grid, to=to)
    warnings.warn("the curves have gaps or another grid, and were interpolated", stacklevel=1)
    if short := _cut_short(data, grid):
        listed = ", ".join(map(str, short[:10])) + " and more" * (len(short) > 10)
        warnings.warn(
            f"the start or end is missing in case {listed}. It was filled with the nearest value, "
            "so do not trust a result that depends on it",
            stacklevel=1,
        )
    return x, grid


def _cut_short(data: fk.io.Dataset, to: np.ndarray) -> list[int]:
    """The cases, from 1, that end more than half a step inside the grid."""
    grids = data.grid if isinstance(data.x, list) else [data.grid] * len(data.x)
    margin = np.ptp(to) / len(to) / 2
    seen = (
        own[np.isfinite(np.atleast_2d(x)).all(axis=0)] for x, own in zip(data.x, grids, strict=True)
    )
    return [
        case
        for case, own in enumerate(seen, 1)
        if not ((own <= min(to) + margin).any() and (own >= max(to) - margin).any())
    ]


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
