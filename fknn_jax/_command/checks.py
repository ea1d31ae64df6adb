"""The checks on the options of `fknn`, which run before any data are read."""

import argparse
import os
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fknn_jax._report.page import check_report_path
from fknn_jax.io._assembly.paths import data_files

FOR_FITTING = "labels_from", "unpenalised", "max_features", "balanced", "regress"
"""The options that apply only when a model is fitted, and are refused with a saved model."""
FOR_SCORING = "label", "groups"
"""The options that name the label and group columns of a data file. With a saved model they are
refused unless `--predict` supplies such a file.
"""


def check(options: argparse.Namespace) -> None:
    """Raise a ValueError if options conflict, or an output is unwritable or would replace an input.

    It runs before the fit, so that no work or data are lost. It also fills in the default of
    `options.output`, and sets `options.saved` to whether the input file is a saved model.
    """
    new = options.predict or []
    if not options.files and len(new) > 1 and (len(new) == 2 or is_model(new[-1])):
        options.files = [new.pop()]  # As in "fknn --predict new.csv model.fknn".
    options.saved = any(map(is_model, options.files))
    _check_combinations(options)
    if options.predict and not options.output:
        options.output = "predictions.csv"
    _check_outputs(options)


def _check_combinations(options: argparse.Namespace) -> None:
    """Raise a ValueError if an option lacks another that it needs, or contradicts one."""
    for name in ("output", "sets"):
        if getattr(options, name) not in (None, "") and not options.predict:
            raise ValueError(f"--{name} needs --predict")
    if options.sets is not None and not 0 < options.sets < 1:
        raise ValueError(f"--sets takes a level between 0 and 1, such as 0.9, not {options.sets:g}")
    for name in ("report", "folds", "permutations"):
        if options.no_validation and getattr(options, name):
            raise ValueError(f"--{name} needs the validation, so leave out --no-validation")
    for name in ("unpenalised", "balanced"):
        if options.regress and getattr(options, name):
            raise ValueError(f"--{name} is only for classes, and cannot be combined with --regress")
    if any(map(is_model, options.predict or ())):
        raise ValueError(
            "--predict takes the new curves, not a model; name the model first, as in "
            "fknn model.fknn --predict new.csv"
        )
    if not options.saved:
        return
    if len(options.files) > 1:
        raise ValueError(
            "a saved model must be the only file before the options; name new curves after "
            "--predict, as in fknn model.fknn --predict new.csv"
        )
    for name in FOR_FITTING if options.predict else (*FOR_SCORING, *FOR_FITTING):
        if getattr(options, name):
            raise ValueError(f"--{name.replace('_', '-')} does not apply to a saved model")
    if isinstance(options.folds, str):
        raise ValueError("a saved model has no columns, so --folds takes a number with it")


def _check_outputs(options: argparse.Namespace) -> None:
    """Raise a ValueError if the report, model or predictions file cannot be written, or would
    overwrite an input file or another output.
    """
    if options.report:
        check_report_path(options.report)
    names = [name for name in (options.report, options.save, options.output) if name]
    outputs = [Path(name).resolve() for name in names]
    if (outputs or options.regress) and not options.files:
        raise ValueError("name a file of curves first, as in fknn spectra.csv --report")
    # In "fknn --save *.csv", the shell makes the first file of curves the name of the model.
    is_taken = options.save and os.path.isfile(options.save) and not is_model(options.save)
    if is_taken and len(options.files) > 1:
        raise ValueError(
            f"{options.save} is not a model, and would be overwritten; give --save another name"
        )
    for path in outputs:
        if outputs.count(path) > 1:
            raise ValueError(
                f"{path.name} is named for two outputs, and would be overwritten; give each "
                "output a different name"
            )
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"cannot write {path}: it is a folder, or its folder is missing or read-only"
            )
        if path.exists() and any(map(path.samefile, _input_files(options))):
            raise ValueError(
                f"{path.name} is among the files to read, and would be overwritten; choose "
                "another name for the output"
            )


def _input_files(options: argparse.Namespace) -> Iterator[Path]:
    """Yield the existing files that the command will read, with folders and patterns expanded."""
    for source in (*options.files, *(options.predict or ()), options.labels_from, options.grid):
        if isinstance(source, str) and source:
            with suppress(FileNotFoundError):
                yield from filter(Path.exists, data_files(source))


def is_model(path: str) -> bool:
    """Return whether `path` is a saved model: a `.fknn` file, or a zip file with `model.json`."""
    if path.endswith(".fknn"):
        return True
    # A damaged archive counts as data, so that `io.read` reports what is wrong with it.
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        return "model.json" in archive.namelist()
    return False
