"""The options of the command, and the checks that come before any work."""

import argparse
import ast
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from fknn_jax._report.page import check_page
from fknn_jax.io._assembly.paths import without_results

FOR_READING = (
    "layout",
    "grid",
    "curve",
    "long",
    "header",
    "sheet",
    "skip",
    "decimal",
    "encoding",
    "variable",
    "channel",
    "window",
    "day_first",
)
"""They apply to the file to predict as well."""
FOR_FITTING = "label", "labels_from", "groups", "max_features", "balanced"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> Any:
        self.exit(2, f"error: {message}; see --help\n")


def parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fknn",
        description="Fit and validate a model on a file of curves. Without one, run a simulation.",
    )
    add = parser.add_argument
    add("file", nargs="?", help="curves with labels (a file, folder or pattern), or a saved model")
    add("--label", type=_value, metavar="COLUMN", help="the column of labels")
    add(
        "--labels-from",
        type=_source,
        metavar="SOURCE",
        help='a table of labels, "folder", "name", or a pattern in names such as "_([a-z]+)$"',
    )
    add("--layout", choices=["rows", "columns", "channels"], help="if that is unclear")
    add("--channel", type=_value, metavar="COLUMN", help="the column that names the channels")
    add("--window", type=_value, metavar="STEPS", help='cut a log into cases; "100,50" overlaps')
    add(
        "--day-first",
        type=_value,
        nargs="?",
        const=True,
        choices=[True, False],
        help="whether 01/02/2024 is in February",
    )
    add("--grid", type=_value, metavar="SOURCE", help="a file or column with the positions")
    add("--curve", type=_value, metavar="COLUMNS", help='such as "slice(2, 40)" or "[2, 3, 4]"')
    add("--long", type=_value, metavar="COLUMNS", help='id, position and value, as in "(0, 1, 2)"')
    add("--header", type=_value, choices=[True, False], help="whether the first row holds names")
    add("--sheet", help="the sheet of a workbook")
    add("--variable", metavar="NAME", help="the array with the curves, or an OPUS block")
    add("--skip", type=int, metavar="LINES", help="lines to ignore at the top")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--encoding", help="the code page of a file that is not Unicode")
    add("--groups", metavar="COLUMN", help="the column of subjects or replicates")
    add("--max-features", type=int, metavar="N", help="use at most this many named features")
    add("--balanced", action="store_true", help="give all classes the same weight")
    add("--folds", type=int, metavar="N", help="for the validation (default: up to 5)")
    add("--permutations", type=int, default=0, metavar="N", help="shuffles for a p-value")
    add("--report", nargs="?", const="report.html", metavar="PAGE", help="write an HTML page")
    add("--save", metavar="MODEL", help="save the model, which contains the curves")
    add("--predict", metavar="FILE", help="new curves to classify")
    add("--output", metavar="CSV", help="where their predictions go (default: predictions.csv)")
    return parser


def _value(text: str) -> Any:
    """As it would be written in Python, so that a reader's advice can be followed. Else a name."""
    sliced = re.fullmatch(r"slice(\(.*\))", text)
    with suppress(ValueError, SyntaxError):
        value = ast.literal_eval(sliced[1] if sliced else text)
        if isinstance(value, int | str | tuple | list):
            return slice(*value) if sliced and isinstance(value, tuple) else value
    return text


def _source(text: str) -> str | re.Pattern[str]:
    """A pattern has a group, and is no file."""
    with suppress(re.error):
        if re.compile(text).groups and not os.path.exists(text):
            return re.compile(text)
    return text


def check(options: argparse.Namespace) -> None:
    """Before the work, so that none of it and no input is lost."""
    if options.output and not options.predict:
        raise ValueError("--output needs --predict")
    if options.report:
        check_page(options.report)
    if options.predict and is_model(options.predict):
        raise ValueError("--predict takes the new curves; name the model first, in their place")
    unused = [name for name in FOR_FITTING if getattr(options, name)]
    if unused and options.file and is_model(options.file):
        raise ValueError(f"--{unused[0].replace('_', '-')} does not apply to a saved model")
    options.output = options.predict and (options.output or "predictions.csv")
    outputs = [
        Path(name).resolve() for name in (options.report, options.save, options.output) if name
    ]
    if outputs and not options.file:
        raise ValueError("name a file of curves first")
    for path in outputs:
        if outputs.count(path) > 1:
            raise ValueError(f"{path.name} is named twice, and would be overwritten")
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )
        if path.exists() and any(map(path.samefile, _inputs(options))):
            raise ValueError(f"{path.name} is among the files to read, and would be overwritten")


def _inputs(options: argparse.Namespace) -> Iterator[Path]:
    for source in (options.file, options.predict, options.labels_from, options.grid):
        if isinstance(source, str) and source:
            with suppress(FileNotFoundError):
                yield from filter(Path.exists, without_results(source))


def is_model(path: str) -> bool:
    if path.endswith(".fknn"):
        return True
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # The reader names any damage.
        return "model.json" in archive.namelist()
    return False
