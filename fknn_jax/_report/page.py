"""Assembling the HTML report from its sections, and writing it to a file."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from fknn_jax import plot
from fknn_jax._explanation.features import distinct_descriptions
from fknn_jax._explanation.importance import importance_by
from fknn_jax._explanation.pair_findings import hardest_pair_sentence
from fknn_jax._explanation.terms import describe_terms
from fknn_jax._inspection.regression_validation import RegressionValidation, describe_errors
from fknn_jax._inspection.trust import outliers
from fknn_jax._inspection.validation import AnyValidation, validate
from fknn_jax._inspection.validation_result import (
    MIN_GROUPS_PER_CLASS,
    Validation,
    describe_validation,
)
from fknn_jax._inspection.validation_setup import is_validation_of, setup_of
from fknn_jax._model.model import Model, is_regression, training_of
from fknn_jax._report.markup import document, picture, section
from fknn_jax._report.methods import REFERENCE, methods_paragraph
from fknn_jax._report.regression_verdict import regression_verdict
from fknn_jax._report.training_record import training_record
from fknn_jax._report.verdict import Verdict, verdict_on
from fknn_jax._runtime.extras import require
from fknn_jax._runtime.outputs import replacing
from fknn_jax._runtime.tables import Document, Table, as_html
from fknn_jax._runtime.threads import in_background
from fknn_jax.io._assembly.paths import REPORT_SUFFIXES

FULL_WIDTH = 9, 3.2
"""The width and height, in inches, of a figure that fills the width of the report."""
HALF_WIDTH = 4.8, 3.8
"""The width and height, in inches, of a figure that shares a row of the report with another."""
MAX_LISTED_CASES = 30
"""The largest number of rows in the report's tables of misclassified cases and of outliers."""

FilePath = str | os.PathLike[str]


def report(
    model: Model,
    path: FilePath,
    *,
    validation: AnyValidation | None = None,
    ids: Any = None,
    source: FilePath | None = None,
) -> None:
    """Write an HTML report on whether a model tells the classes apart or predicts its response,
    which regions of the curves it reliably uses, how accurate it is, and how it was fitted.

    The report is one self-contained file. Its plots show the training curves, and need the `plot`
    extra (Matplotlib).

    Args:
        model: A fitted or loaded model.
        path: The file to write, whose name must end in `.html`. An existing file is replaced,
            but only once the new one is complete.
        validation: The result of `validate` for this model. By default it is computed here. If it
            is that of a test set, the report shows it beside a default cross-validation.
        ids: A name for each training case. Without names, cases are given only by their row number,
            counted from 1.
        source: The file or folder that the cases were read from, to record its name and checksum.
    """
    n = len(training_of(model).all_cases)
    check_report_path(path)
    if not Path(path).resolve().parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if ids is not None:
        ids = list(ids)
        if len(ids) != n:
            raise ValueError(f"ids has length {len(ids)}, but there are {n} cases")
    if validation is not None and not is_validation_of(validation, model):
        raise ValueError("the validation belongs to another model; pass validate(model)")
    write_report(
        model, path, validation or validate(model), ids, [] if source is None else [source]
    )


def check_report_path(path: FilePath) -> None:
    """Raise an error if the report's name does not end in .html or .htm, or Matplotlib is missing.

    Call this before any slow work. The check of the name prevents overwriting a data file.
    """
    if Path(path).suffix.lower() not in REPORT_SUFFIXES:
        raise ValueError(f"the report would be written to {path}; name an .html file")
    require("matplotlib", "plot")


def write_report(
    model: Model,
    path: FilePath,
    validation: Any,
    ids: Any,
    sources: Sequence[FilePath],
    command: str = "",
) -> None:
    """Write the HTML report on a validated model to `path`, without checking the arguments.

    `ids` names the training cases, `sources` are the data files or folders, and `command` is
    the command line to record in the report.
    """
    test = None
    if setup_of(validation).test_set is not None:  # Only folds can show which features are stable.
        test, validation = validation, validate(model)
    has_classes = not is_regression(model)
    verdict = (verdict_on if has_classes else regression_verdict)(model, validation, test)
    # These refits keep the solver busy while Python draws the first pictures.
    refits = in_background(
        lambda: has_classes and verdict.has_finding and validation.accuracy_by_features
    )
    cautions = "".join(f'<p class="caution">{escape(text)}</p>' for text in verdict.cautions)
    methods = methods_paragraph(model, validation, test)
    record = training_record(model, sources, command)
    sections = [
        section("verdict", verdict.headline, cautions + as_html([*verdict.sentences])),
        section("findings", _findings_heading(model), _findings_html(model, validation, verdict)),
        section("terms", "Odds ratios", as_html(describe_terms(model))),
        section("curves", "The curves", _curves_html(model, verdict)),
        section("test-set", "The test set", _test_set_html(test)),
    ]
    refits.result()
    sections += [
        section("validation", "Validation", _validation_html(model, validation, verdict)),
        section("cases", "Cases to look at", _cases_html(model, validation, verdict, ids)),
        section("training-record", "How this was made", as_html([*record])),
        section("methods", "Methods", as_html([methods, REFERENCE])),
    ]
    title = "Classifying curves" if has_classes else "Predicting a quantity from curves"
    if len(sources) == 1:
        title = Path(sources[0]).resolve().name
    with replacing(path) as file:
        file.write(document(title, sections).encode("utf-8", "backslashreplace"))


def _findings_heading(model: Model) -> str:
    return "What changes with the response" if is_regression(model) else "What differs"


def _findings_html(model: Model, validation: AnyValidation, verdict: Verdict) -> str:
    """Return HTML that describes and plots each important region of the curves that the model uses
    in most cross-validation folds, and names the two classes that are hardest to tell apart. It is
    "" if there is nothing to say."""
    articles, n_folds = list[str](), len(validation.feature_rfi)
    stable = [validation.features[index] for index in verdict.stable]
    descriptions = distinct_descriptions(stable)
    for number, index in enumerate(verdict.stable, 1):
        feature = validation.features[index]
        n_recurring = round(validation.recurrence[index] * n_folds)
        text = (
            f"{_findings_heading(model)}: {descriptions[number - 1]}. This feature has "
            f"{feature.rfi:.0f}% of the model's weight, and is found again in {n_recurring} of "
            f"{n_folds} cross-validation folds."
        )
        content = as_html([text])
        if len(model.ensemble.grids[feature.covariate]) > 1 or feature.contrast:
            content += picture(partial(plot.feature, model, index), feature.name, FULL_WIDTH)
        articles.append(f"<article><h3>{number}. {escape(feature.name)}</h3>{content}</article>")
    hardest = hardest_pair_sentence(model, stable) if verdict.has_finding else None
    if hardest:
        articles.append(as_html([hardest]))
    if not articles:
        return ""
    rest = 100 - sum(validation.features[index].rfi for index in verdict.stable)
    notes: Document = [
        "Differences are between class means, in the data's units; slopes and curvatures are per "
        "unit of the axis. Their 95% intervals are widened to allow for the search over all "
        "positions. In the plots, lines are class medians, and bands hold the middle half of each "
        "class."
    ]
    if is_regression(model):
        notes[0] = (
            "Each change is the slope of a straight line through the training cases, per unit of "
            "the response. Its 95% interval is widened to allow for the search over all positions. "
            "The plots compare the cases above and below the median response: lines are medians, "
            "and bands hold the middle half."
        )
    if rest >= 0.5:
        notes.append(
            f"The other {rest:.0f}% of the weight is in minor or unstable features, or in random "
            "filters, which have no simple description."
        )
    return "\n".join([*articles, as_html(notes)])


def _curves_html(model: Model, verdict: Verdict) -> str:
    """Return HTML with plots of the training curves by class, for up to three channels.

    If the `verdict` is that the model beats guessing, these are the most important channels, and
    the importance along the grid is drawn too. Otherwise they are the first channels, without any
    importance.
    """
    grids = model.ensemble.grids
    ranked = importance_by(model, "covariate") if verdict.has_finding else grids
    names = [name for name in ranked if len(grids[name]) > 1]
    pictures = []
    for name in names[:3]:
        draw = partial(plot.curves, model, name, importance=verdict.has_finding)
        pictures.append(picture(draw, "The training curves", FULL_WIDTH))
    if len(names) > 1 and verdict.has_finding:
        size = FULL_WIDTH[0], 1.8 + 0.16 * min(len(names), 24)
        pictures.insert(0, picture(partial(plot.channels, model), "Importance by channel", size))
    return "".join(pictures)


def _validation_html(model: Model, validation: AnyValidation, verdict: Verdict) -> str:
    """Return HTML with the cross-validation results and their plots.

    It is "" if there are too few independent groups of cases to estimate the accuracy.
    """
    cases = training_of(model).all_cases
    if cases.response is None and cases.second_most_groups < MIN_GROUPS_PER_CLASS:
        return ""
    method = (
        "The cases were split into folds, and each fold was predicted by a model that was fitted "
        "from scratch on the others."
    )
    if verdict.has_finding:
        method += " RFI is a feature's share of the model's weight."
    lines = _figures(validation, top=8 if verdict.has_finding else 0)
    return as_html([method, *lines]) + _plots_html(validation)


def _test_set_html(test: AnyValidation | None) -> str:
    """Return HTML with the results on an external test set and their plots, or "" without one."""
    if test is None:
        return ""
    method = "The model was applied, as it is, to labelled cases that were given as a test set."
    return as_html([method, *_figures(test, top=0)]) + _plots_html(test)


def _figures(validation: AnyValidation, top: int) -> Document:
    """Return the lines and tables of a validation, with its `top` features."""
    if isinstance(validation, RegressionValidation):
        return describe_errors(validation, top)
    return describe_validation(validation, top, confusion=False)


def _plots_html(validation: AnyValidation) -> str:
    """Return HTML with a validation's confusion matrix, ROC curves and calibration plot, or with
    the predictions and residuals of a regression."""
    if isinstance(validation, RegressionValidation):
        plots = picture(partial(plot.predicted, validation), "The predictions", HALF_WIDTH)
        return plots + picture(partial(plot.residuals, validation), "The residuals", HALF_WIDTH)
    side = 4.8 if len(validation.classes) <= 8 else 6
    plots = picture(partial(plot.confusion, validation), "The confusion matrix", (side, side - 1))
    if not np.isnan(validation.auc):
        plots += picture(partial(plot.roc, validation), "The ROC curves", HALF_WIDTH)
    draw = partial(plot.calibration, validation)
    return plots + picture(draw, "Accuracy against confidence", HALF_WIDTH)


def _cases_html(model: Model, validation: AnyValidation, verdict: Verdict, ids: Any) -> str:
    """Return HTML that lists the cases predicted wrongly in cross-validation, and the outliers.

    The wrong ones are listed only if the `verdict` is that the model beats guessing, because
    the errors of a model that merely guesses say nothing about the cases.
    """

    def case_table(columns: tuple[str, ...], cells_by_row: Mapping[int, tuple]) -> Document:
        """Tabulate training cases by row number, id and class, followed by the given columns."""
        if not cells_by_row:
            return []
        rows = []
        for row, cells in list(cells_by_row.items())[:MAX_LISTED_CASES]:
            id_cell = [] if ids is None else [str(ids[row])]
            y = f"{validation.y[row]:.4g}" if is_regression(model) else str(validation.y[row])
            rows.append((str(row + 1), *id_cell, y, *cells))
        id_column = [] if ids is None else ["id"]
        heading = "measured" if is_regression(model) else "class"
        parts: Document = [Table(("row (from 1)", *id_column, heading, *columns), rows)]
        if len(cells_by_row) > len(rows):
            parts.append(f"And {len(cells_by_row) - len(rows)} more.")
        return parts

    lines: Document = []
    if verdict.has_finding and isinstance(validation, RegressionValidation):
        errors = np.abs(validation.predicted - validation.y) * (validation.folds >= 0)
        worst = np.argsort(-errors)[: np.count_nonzero(errors > 3 * validation.rmse)].tolist()
        lines.append(
            f"Errors above three times the RMSE in cross-validation: {len(worst) or 'none'}."
        )
        lines += case_table(
            ("predicted",), {row: (f"{validation.predicted[row]:.4g}",) for row in worst}
        )
    elif verdict.has_finding and isinstance(validation, Validation):
        predicted = validation.probabilities.argmax(axis=1)
        confidence = validation.probabilities.max(axis=1)
        is_wrong = (predicted != training_of(model).all_cases.codes) & (validation.folds >= 0)
        wrong = {
            row: (str(model.classes[predicted[row]]), f"{confidence[row]:.2f}")
            for row in np.argsort(-confidence, kind="stable").tolist()
            if is_wrong[row]
        }
        lines.append(
            f"Misclassified in cross-validation (most confident first): {len(wrong) or 'none'}."
        )
        lines += case_table(("predicted", "probability"), wrong)
    far = {row: (f"{ratio:.1f}",) for row, ratio in outliers(model).items()}
    lines.append(f"Outliers, which lie far from every other sample: {len(far) or 'none'}.")
    lines += case_table(("distance to the nearest sample ÷ median",), far)
    return as_html(lines)
