"""The printed form of a validation."""

from typing import TYPE_CHECKING

import numpy as np

from fknn_jax._model.model import training_of
from fknn_jax._runtime.tables import Document, Table

if TYPE_CHECKING:
    from fknn_jax._inspection.validation import Validation

LEAST_PERMUTATIONS = 19
"""The fewest permutations with which a p-value can be as low as 0.05."""
MIN_GROUPS_PER_CLASS = 3
"""The fewest independent groups that a class needs for its cross-validated accuracy to be reported.

One group is held out, and the fit needs two more so that each has a neighbour of its own class.
"""
TOO_FEW_GROUPS_MESSAGE = (
    "the accuracy cannot be estimated: that needs two classes with at least "
    f"{MIN_GROUPS_PER_CLASS} independent groups or cases each, so the results of the folds are not "
    "meaningful"
)


def describe_validation(validation: "Validation", top: int = 8, confusion: bool = True) -> Document:
    """Return the lines and tables that are shown when a validation is printed.

    `top` is the number of features to list, and 0 also omits the accuracy by number of features.
    `confusion` says whether to include the confusion matrix, which is shown for up to 16 classes.
    """
    labels, external = [str(label) for label in validation.classes], validation._external
    is_scarce = validation.groups_by_class < MIN_GROUPS_PER_CLASS
    if external:
        is_scarce &= validation.groups_by_class > 0
    elif len(labels) - is_scarce.sum() < 2:
        return [f"{TOO_FEW_GROUPS_MESSAGE.capitalize()}."]
    lines: Document = [*_overall_lines(validation), *validation._cautions]
    if _lacks_groups(validation):
        lines.append(
            "The model was fitted with groups, but each test case counts as independent. If they "
            "are not, the intervals are too narrow; pass groups."
        )
    if is_scarce.any():
        scarce = ", ".join(labels[code] for code in np.flatnonzero(is_scarce))
        lines.append(
            f"Not reliable for classes with fewer than {MIN_GROUPS_PER_CLASS} "
            f"{'groups' if _has_groups(validation) else 'cases'}: {scarce}"
        )
    if validation.p_value is not None:
        line = f"Permutation test: p = {validation.p_value:.3g}"
        if validation._permutations < LEAST_PERMUTATIONS:
            line += f"; it takes {LEAST_PERMUTATIONS} permutations to reach 0.05"
        lines.append(line)
    if len(validation.sensitivity):
        lines.append(_class_table(validation))
    if confusion and len(labels) <= 16:
        rows = [
            (label, *map(str, row)) for label, row in zip(labels, validation.confusion, strict=True)
        ]
        lines.append(Table(("true \\ predicted", *labels), rows))
    if validation.features and top:
        rows = []
        for index, feature in enumerate(validation.features[:top]):
            rfi, recurrence = validation.feature_rfi[:, index], validation.recurrence[index]
            rfi_range = f"{rfi.min():.0f}–{rfi.max():.0f}%"
            rows.append((f"{feature.rfi:.1f}%", rfi_range, f"{recurrence:.0%}", feature.name))
        lines.append(Table(("RFI", "RFI in folds", "folds that find it", "feature"), rows))
    if top and validation.accuracy_by_features:
        by_size = validation.accuracy_by_features
        accuracies = [f"{accuracy:.3f}" for accuracy in by_size.values()]
        lines.append(Table(("with max_features", *map(str, by_size)), [("accuracy", *accuracies)]))
    return lines


def _has_groups(validation: "Validation") -> bool:
    return 0 < validation.groups < validation.confusion.sum()


def _lacks_groups(validation: "Validation") -> bool:
    """Return whether a test set came without groups, although the training cases have them."""
    model, test_set = validation._model, validation._test_set
    if model is None or test_set is None:
        return False
    return test_set.groups is None and training_of(model).all_cases.groups is not None


def _overall_lines(validation: "Validation") -> list[str]:
    """Return a line each on the accuracy, the AUC and the Brier score."""
    sample = f"{validation.confusion.sum()} cases"
    if _has_groups(validation):
        sample += f" from {validation.groups} groups"
    if validation._external:
        scheme, sizes = "a test set", "the class sizes in training"
    else:
        scheme, sizes = f"{len(validation.feature_rfi)} folds", "the class sizes"
    low, high = validation.interval
    lines = [
        f"Accuracy {validation.accuracy:.3f} (95% interval {low:.3f} to {high:.3f}) on {sample} in "
        f"{scheme}; balanced accuracy {validation.balanced_accuracy:.3f}"
    ]
    if not np.isnan(validation.auc):
        low, high = validation.auc_interval
        line = f"AUC {validation.auc:.3f} (95% interval {low:.3f} to {high:.3f})"
        if len(validation.classes) > 2:
            line += ", the mean over each class against the rest"
        lines.append(line)
    lines.append(
        f"Brier score {validation.brier:.4f} (lower is better); guessing from {sizes} gives "
        f"{validation.brier_by_chance:.4f}"
    )
    return lines


def _class_table(validation: "Validation") -> Table:
    """Tabulate each class's sensitivity and specificity, with their intervals."""

    def cell(value: float, interval: np.ndarray) -> str:
        if np.isnan(value):
            return "no cases"
        return f"{value:.3f} ({interval[0]:.3f} to {interval[1]:.3f})"

    rows = zip(
        map(str, validation.classes),
        map(cell, validation.sensitivity, validation._class_intervals[:, 0]),
        map(cell, validation.specificity, validation._class_intervals[:, 1]),
        strict=True,
    )
    return Table(("class", "sensitivity (95% interval)", "specificity (95% interval)"), [*rows])
