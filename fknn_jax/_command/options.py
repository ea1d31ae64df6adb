"""The command-line options of `fknn`, and a function that reads data files as they specify."""

import argparse
import ast
import os
import re
from contextlib import suppress
from typing import Any

import fknn_jax as fk
from fknn_jax._runtime.version import VERSION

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
"""The options that are passed to `io.read`, for both the training file and the file to predict."""


class _Parser(argparse.ArgumentParser):
    """An argument parser that reports an error in one line, without the usage text."""

    def error(self, message: str) -> Any:
        self.exit(2, f"error: {message}; see --help\n")


def parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fknn",
        description="Learn to classify curves, such as spectra or sensor recordings, from a file "
        "of curves whose classes are known. The command prints what it read, which features of "
        "the curves separate the classes, and the cross-validated accuracy. With --regress, it "
        "predicts a quantity instead. Without a file, it runs a demonstration on simulated data.",
        epilog='To fit and save a model, run "fknn spectra.csv --report --save spectra.fknn". To '
        'classify new curves with it, run "fknn spectra.fknn --predict new.csv".',
    )
    parser.add_argument(
        "files",
        nargs="*",
        metavar="FILE",
        help="the curves and their class labels (files, a folder, or a pattern such as "
        '"data/*.csv"), or a model that was written by --save',
    )
    parser.add_argument("--version", action="version", version=f"fknn {VERSION}")
    _add_result_options(parser)
    _add_model_options(parser)
    _add_reading_options(parser)
    return parser


def _add_result_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("results").add_argument
    add(
        "--report",
        nargs="?",
        const="report.html",
        metavar="PAGE",
        help="write a report with figures, as one HTML page (default name: report.html)",
    )
    # These abbreviations of --report would also match --regress.
    add("--r", "--re", dest="report", nargs="?", const="report.html", help=argparse.SUPPRESS)
    add(
        "--save",
        metavar="MODEL",
        help="save the model to this file, which will contain the training curves",
    )
    add(
        "--predict",
        nargs="+",
        metavar="FILE",
        help="classify the new curves in these files or folders, and print the scores if they "
        "have labels",
    )
    add(
        "--sets",
        type=float,
        metavar="LEVEL",
        help="give each new curve a set of classes, which holds the true class for this fraction "
        "of curves, such as 0.9; for a quantity, give an interval",
    )
    add(
        "--output",
        metavar="CSV",
        help="the file for the results of --predict (default: predictions.csv)",
    )


def _add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting and validation").add_argument
    add(
        "--regress",
        action="store_true",
        help="predict a quantity, such as a concentration, from labels that are measurements",
    )
    add(
        "--groups",
        metavar="COLUMN",
        help="the name of the column that says which curves come from the same subject or "
        "sample; without it, replicates make the accuracy look better than it is",
    )
    add(
        "--unpenalised",
        action="append",
        default=[],
        metavar="COLUMN",
        help="the name of a column, such as a batch or an age, that the model uses as an ordinary "
        "term beside the curves; repeat the option for several columns",
    )
    add(
        "--max-features",
        type=int,
        metavar="N",
        help="use at most N features of the curves, for a model that is easier to interpret",
    )
    add(
        "--balanced",
        action="store_true",
        help="give every class the same total weight, however few curves it has",
    )
    add(
        "--folds",
        type=_count_or_name,
        metavar="N|COLUMN",
        help="the number of folds in the cross-validation (default: up to 5), or the name of a "
        "column, such as a site, whose values are left out one at a time",
    )
    add("--no-validation", action="store_true", help="skip the cross-validation, to save time")
    add(
        "--permutations",
        type=int,
        default=0,
        metavar="N",
        help="repeat the validation N times with randomly permuted labels, to get a p-value "
        "against chance; at least 19 are needed to reach 0.05 (default: 0)",
    )


def _add_reading_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading the files",
        "Most files need none of these options. A column is given by its name, or by its number "
        "counted from 0. All but --label and --labels-from also apply to the file for --predict.",
    ).add_argument
    add("--label", type=_python_value, metavar="COLUMN", help="the column with the class labels")
    add(
        "--labels-from",
        type=_label_source,
        metavar="SOURCE",
        help='take the labels from elsewhere: a file with a table of labels, "folder" for the '
        'name of each file\'s folder, "name" for the file name without its last number, or a '
        'regular expression such as "_([a-z]+)$", whose part in parentheses picks the label out '
        "of the file name",
    )
    add(
        "--layout",
        choices=["rows", "columns", "channels"],
        help="whether a table has one curve per row, one curve per column, or one time step per "
        "row with the channels of a recording",
    )
    add(
        "--channel",
        type=_python_value,
        metavar="COLUMN",
        help="the column that says which channel (sensor) each row belongs to",
    )
    add(
        "--window",
        type=_python_value,
        metavar="STEPS",
        help="cut a continuous recording into windows of this many time steps, and classify "
        'those; "100,50" starts a window of 100 steps every 50 steps',
    )
    add(
        "--day-first",
        type=_python_value,
        nargs="?",
        const=True,
        choices=[True, False],
        help="read the date 01/02/2024 as 1 February (True, or no value) or as 2 January (False)",
    )
    add(
        "--grid",
        type=_python_value,
        metavar="SOURCE",
        help="the file or column with the positions of the points, such as wavelengths or times",
    )
    add(
        "--curve",
        type=_python_value,
        metavar="COLUMNS",
        help='the columns with the values of the curves, such as "[2, 3, 4]", or "slice(2, 40)" '
        "for columns 2 to 39",
    )
    add(
        "--long",
        type=_python_value,
        metavar="COLUMNS",
        help="for a table with one measured point per row: the columns with the id of the curve, "
        'the position and the value, such as "(0, 1, 2)"',
    )
    add(
        "--header",
        type=_python_value,
        choices=[True, False],
        help="whether the first row holds column names or positions, and not data",
    )
    add("--sheet", help="the name of the sheet to read in an Excel workbook")
    add(
        "--variable",
        metavar="NAME",
        help="the variable with the curves in a MATLAB, NumPy or R file, or the block to read in "
        "a Bruker OPUS file",
    )
    add("--v", dest="variable", help=argparse.SUPPRESS)  # It would also abbreviate --version.
    add("--skip", type=int, metavar="LINES", help="the number of lines to ignore at the top")
    add("--decimal", choices=[".", ","], metavar="MARK", help='the decimal mark, "." or ","')
    add("--encoding", help="the text encoding of a file that is not Unicode, such as cp1252")


def _python_value(text: str) -> Any:
    """Parse an option's text as a Python integer, boolean, string, tuple, list or `slice(...)`.

    Any other text is returned unchanged, as a name. The error messages of `io.read` suggest values
    in Python syntax, and this lets users copy them to the command line.
    """
    sliced = re.fullmatch(r"slice(\(.*\))", text)
    with suppress(ValueError, SyntaxError):
        value = ast.literal_eval(sliced[1] if sliced else text)
        if isinstance(value, int | str | tuple | list):
            return slice(*value) if sliced and isinstance(value, tuple) else value
    return text


def _count_or_name(text: str) -> int | str:
    with suppress(ValueError):
        return int(text)
    return text


def _label_source(text: str) -> str | re.Pattern[str]:
    """Parse `--labels-from`, which says where the class labels are: in a file, in the names of
    folders or files, or in the part of a file name that a regular expression captures.

    The text is compiled if it has a capturing group and is not an existing path. Otherwise it is
    returned unchanged.
    """
    with suppress(re.error):
        if re.compile(text).groups and not os.path.exists(text):
            return re.compile(text)
    return text


def read_files(paths: list[str], options: argparse.Namespace, **more: Any) -> fk.io.Dataset:
    """Read the files `paths` with `io.read`, and pass it the file-format options from the command
    line, such as `--layout`. `more` adds or overrides keyword arguments of `io.read`.
    """
    source = paths[0] if len(paths) == 1 else paths
    return fk.io.read(source, **{name: getattr(options, name) for name in FOR_READING} | more)
