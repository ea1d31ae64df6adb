"""Using a data file's columns other than curves and class labels: as groups, cross-validation
folds, case ids, or unpenalised covariates such as age.
"""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from jaxtyping import Shaped

import fknn_jax as fk
from fknn_jax._command.curves import listed
from fknn_jax._inputs.covariates import are_stretched
from fknn_jax._inputs.recordings import DURATION
from fknn_jax._inputs.response import as_numbers, looks_measured
from fknn_jax._model.model import training_of
from fknn_jax.io._layout.names import is_id_or_replicate_name, stem

Column = Shaped[np.ndarray, " n"]

_CATEGORY_NAME = re.compile(
    r"(batch|lot|plate|site|cent(er|re)|hospital|lab|laboratory|operator|instrument|device|cohort)"
    r"(id|no|nr|num|number|code)?"
)
"""The pattern of column names, such as "batch", whose integers are categories, not quantities."""


def column_for(option: str, name: str, data: fk.io.Dataset) -> Column:
    """Return the column `name` of `data`, or raise an error that lists the available columns.

    `option` is the command-line option that named the column, for the message.
    """
    if name not in data.columns:
        raise ValueError(
            f"there is no column {name!r} for {option}; apart from the curves and the label, the "
            f"columns are {list(data.columns)}"
        )
    return data.columns[name]


def complete_column_for(option: str, name: str, data: fk.io.Dataset) -> Column:
    """Return the column `name` of `data`, and raise an error if it is absent or has an empty cell.

    `option` is the command-line option that named the column, for the message.
    """
    values = column_for(option, name, data)
    empty = np.flatnonzero([as_text(value) == "" for value in values.tolist()])
    if len(empty):
        raise ValueError(f"the column {name!r} for {option} is empty in case {listed(empty)}")
    return values


def as_text(value: Any) -> str:
    """Return a cell or a class label as text, in which 1.0 equals 1 and NaN is empty."""
    if isinstance(value, float) and np.isnan(value):
        return ""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def training_terms(data: fk.io.Dataset, names: list[str]) -> dict[str, Column]:
    """Return the columns `names` of `data` for use as unpenalised covariates beside the curves, and
    print whether each is treated as a category or a number.

    Text is a category. So are whole numbers under a name such as "batch" or "run", because a
    straight line through their codes would not remove the differences between them.
    """
    terms = {}
    for name in dict.fromkeys(names):
        values = complete_column_for("--unpenalised", name, data)
        holds_codes = _CATEGORY_NAME.fullmatch(stem(name)) or is_id_or_replicate_name(name)
        if values.dtype.kind == "U" or (values.dtype.kind == "i" and holds_codes):
            terms[name], kind = values.astype(str), f"a category with {len(set(values))} levels"
        else:
            terms[name], kind = values, "a number; write it as text if it is a category"
        print(f"The unpenalised term {name!r} is {kind}.", end="\n\n")
    return terms


def term_names(model: fk.Model) -> list[str]:
    """Return the names of the model's covariates that are single numbers or categories, such as age
    or batch. A file of new cases needs a column for each.
    """
    x = training_of(model).cases.x
    names = [name for name, covariate in x.items() if covariate.length == 1]
    if are_stretched(x):
        names.remove(DURATION)
    return [name for name in names if isinstance(name, str)]


def new_terms(data: fk.io.Dataset, model: fk.Model) -> dict[str, Column]:
    """Return the columns of the new cases `data` that the model uses as covariates beside the
    curves, such as age. It is an error if an unpenalised category has an unknown level.
    """
    cases = training_of(model).cases
    terms = {
        name: complete_column_for("the model's terms", name, data) for name in term_names(model)
    }
    for name, values in terms.items():
        levels = cases.x[name].levels
        if name not in cases.unpenalised or not levels or levels == ("False", "True"):
            continue
        unknown = np.flatnonzero([as_text(value) not in levels for value in values.tolist()])
        if len(unknown):
            raise ValueError(
                f"the model has no coefficient for the {name!r} of case {listed(unknown)}; it "
                f"knows {list(levels)}. To predict other levels, fit it without that term"
            )
    return terms


def id_column(data: fk.io.Dataset, without: Collection[str] = ()) -> str | None:
    """Return the name of the column that best identifies the cases, or None if there is none.

    It is the column with the most distinct values, among those that are not floats and not listed
    in `without`. Text wins a tie.
    """
    ranks = {
        name: (len(set(column)), column.dtype.kind == "U")
        for name, column in data.columns.items()
        if column.dtype.kind != "f" and name not in without
    }
    return max(ranks, key=ranks.__getitem__, default=None)


def measured_columns(data: fk.io.Dataset, taken: tuple[Any, ...]) -> list[str]:
    """Return the names of the columns that look like measurements, apart from those `taken`.

    Up to half of a column's cells may be empty or hold text, such as `<0.5`.
    """
    ids, found = id_column(data), []
    for name, values in data.columns.items():
        numbers = as_numbers(values)
        known = numbers[np.isfinite(numbers)]
        has_fractions = bool((known % 1).any())
        is_id = name == ids and (is_id_or_replicate_name(name) or not has_fractions)
        if name in taken or is_id or 2 * len(known) < len(values):
            continue
        if looks_measured(np.unique(known), len(known)):
            found.append(name)
    return found


def window_groups(data: fk.io.Dataset, y: Column) -> str | None:
    """Return the name of the column that gives the cross-validation groups, when the cases are
    windows that `--window` cut from long time series.

    Windows of one series resemble each other, so they must be left out together. The column is
    "recording" (the series) if every class in `y` occurs in at least three series. Otherwise it is
    "stretch" (an uninterrupted period with one label), or None if a class has fewer than three such
    periods.
    """
    for name in ("recording", "stretch"):
        if min(len(set(data.columns[name][y == label])) for label in set(y)) >= 3:
            return name
    return None
