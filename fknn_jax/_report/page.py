"""The parts of the page, from its verdict to its origin."""

import os
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from fknn_jax import plot
from fknn_jax._explanation.features import finding
from fknn_jax._explanation.importance import importance_by
from fknn_jax._inspection.trust import outliers
from fknn_jax._inspection.validation import (
    FEWEST,
    Validation,
    describe_validation,
    is_validation_of,
    validate,
)
from fknn_jax._model.model import Model, training_of
from fknn_jax._report.markup import document, picture, section
from fknn_jax._report.training_record import origin_lines
from fknn_jax._report.verdict import Verdict, verdict_on
from fknn_jax._runtime.extras import require
from fknn_jax._runtime.tables import Document, Table, as_html
from fknn_jax.io._assembly.paths import PAGES

WIDE, HALF = (9, 3.2), (4.8, 3.8)
MOST_CASES = 30

FilePath = str | os.PathLike[str]


def report(
    model: Model,
    path: FilePath,
    *,
    validation: Validation | None = None,
    ids: Any = None,
    source: FilePath | None = None,
) -> None:
    """Write one HTML page with a verdict, the firm findings and the cases that went wrong.

    It needs the `plot` extra. Its pictures show the training curves.

    Args:
        model: A fitted or loaded model.
        path: The page, whose name must end in `.html`. An older one is replaced.
        validation: That of this model. By default `validate(model)`.
        ids: A name for each training case. Without them the page gives only rows, from 1.
        source: The file or folder that the cases were read from, for its name and checksum.
    """
    n = len(training_of(model).all_cases)
    check_page(path)
    if not Path(path).resolve().parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if ids is not None and len(ids := [*ids]) != n:
        raise ValueError(f"ids has length {len(ids)}, but there are {n} cases")
    if validation is not None and not is_validation_of(validation, model):
        raise ValueError("the validation is that of another model")
    write_page(model, path, validation or validate(model), ids, source)


def check_page(path: FilePath) -> None:
    """Before the work. Any other name may be that of a data file."""
    if Path(path).suffix.lower() not in PAGES:
        raise ValueError(f"the page would be written to {path}; name an .html file")
    require("matplotlib", "plot")


def write_page(
    model: Model,
    path: FilePath,
    validation: Validation,
    ids: Any,
    source: FilePath | None,
    command: str = "",
) -> None:
    verdict = verdict_on(model, validation)
    sections = [
        section("verdict", verdict.headline, as_html([*verdict.sentences])),
        section("findings", "What differs", _findings(model, validation, verdict)),
        section("curves", "The curves", _curves(model, verdict)),
        section("validation", "Validation", _validation(model, validation, verdict)),
        section("cases", "Cases to look at", as_html(_cases(model, validation, verdict, ids))),
        section("origin", "How this was made", as_html([*origin_lines(model, source, command)])),
    ]
    title = "Classifying curves" if source is None else Path(source).resolve().name
    Path(path).write_text(document(title, sections), "utf-8", "backslashreplace")


def _findings(model: Model, validation: Validation, verdict: Verdict) -> str:
    articles, folds = list[str](), len(validation.feature_rfi)
    for index in verdict.firm:
        own, recurs = validation.features[index], round(validation.recurrence[index] * folds)
        firmness = f"It has {own.rfi:.0f}% of the weight, and recurs in {recurs} of {folds} folds."
        content = as_html([f"What differs: {finding(own).words}. {firmness}"])
        if len(model.ensemble.grids[own.covariate]) > 1 or finding(own).contrast:
            content += picture(partial(plot.feature, model, index), own.name, WIDE)
        articles.append(
            f"<article><h3>{len(articles) + 1}. {escape(own.name)}</h3>{content}</article>"
        )
    if not articles:
        return ""
    rest = 100 - sum(validation.features[index].rfi for index in verdict.firm)
    notes: Document = [
        "Differences are between class means, in the data's units; slopes and curvatures are per "
        "unit of the axis. Their 95% intervals allow for the search over all places. Lines are "
        "medians, and bands hold the middle half of a class."
    ]
    if rest >= 0.5:
        notes.append(
            f"The other {rest:.0f}% of the weight is in small, unsteady or unnamed features."
        )
    return "\n".join([*articles, as_html(notes)])


def _curves(model: Model, verdict: Verdict) -> str:
    """Without a finding, no importance is drawn."""
    grids = model.ensemble.grids
    ranked = importance_by(model, "covariate") if verdict.found else grids
    names = [name for name in ranked if len(grids[name]) > 1]
    pictures = [
        picture(
            partial(plot.curves, model, name, importance=verdict.found), "The curves by class", WIDE
        )
        for name in names[:3]
    ]
    if len(names) > 1 and verdict.found:
        size = WIDE[0], 1.8 + 0.16 * min(len(names), 24)
        pictures.insert(0, picture(partial(plot.channels, model), "Importance by channel", size))
    return "".join(pictures)


def _validation(model: Model, validation: Validation, verdict: Verdict) -> str:
    if training_of(model).all_cases.second_most_groups < FEWEST:
        return ""
    method = "The whole fit was repeated without each fold."
    if verdict.found:
        method += " RFI is a feature's share of the model's weight."
    lines = describe_validation(validation, top=8 * verdict.found, confusion=False)
    side = 4.8 if len(validation.classes) <= 8 else 6
    return (
        as_html([method, *lines])
        + picture(partial(plot.confusion, validation), "The confusion matrix", (side, side - 1))
        + picture(partial(plot.calibration, validation), "Accuracy against confidence", HALF)
    )


def _cases(model: Model, validation: Validation, verdict: Verdict, ids: Any) -> Document:
    """Where nothing was found, a wrong prediction says nothing about its case."""
    chances, lines = validation.probabilities, list[str | Table]()

    def table(header: tuple[str, ...], rows: dict[int, tuple[str, ...]]) -> Document:
        named = ids is not None
        cells = [
            (str(row + 1), *([str(ids[row])] if named else []), str(validation.y[row]), *more)
            for row, more in [*rows.items()][:MOST_CASES]
        ]
        rest = [f"And {len(rows) - len(cells)} more."] * (len(rows) > len(cells))
        header = "row, from 1", *["id"] * named, "class", *header
        return [Table(header, cells), *rest] if rows else []

    if verdict.found:
        guesses, sure = chances.argmax(axis=1), chances.max(axis=1)
        wrong = (guesses != training_of(model).all_cases.codes) & (validation.folds >= 0)
        rows = [row for row in np.argsort(-sure, kind="stable").tolist() if wrong[row]]
        lines.append(f"Misclassified when left out, the surest first: {len(rows) or 'none'}.")
        lines += table(
            ("predicted", "probability"),
            {row: (str(model.classes[guesses[row]]), f"{sure[row]:.2f}") for row in rows},
        )
    far = outliers(model)
    lines.append(f"Strange, since they lie far from every other sample: {len(far) or 'none'}.")
    return lines + table(
        ("times the usual distance",), {row: (f"{times:.1f}",) for row, times in far.items()}
    )
