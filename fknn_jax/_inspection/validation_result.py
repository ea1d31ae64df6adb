"""The record that `validate` returns, and its printed form."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import distance_numbers
from fknn_jax._explanation.features import ModelFeature
from fknn_jax._inspection.intervals import Interval
from fknn_jax._inspection.refits import accuracy_by_size
from fknn_jax._inspection.validation_setup import Setup, recurrence_table, setup_lines, setup_of
from fknn_jax._model.model import training_of
from fknn_jax._runtime.tables import Document, Table, as_html, as_text

MIN_GROUPS_PER_CLASS = 3
"""The fewest independent groups that a class needs for its cross-validated accuracy to be reported.

One group is held out, and the fit needs two more so that each has a neighbour of its own class.
"""
TOO_FEW_GROUPS_MESSAGE = (
    "the accuracy cannot be estimated: that needs two classes with at least "
    f"{MIN_GROUPS_PER_CLASS} independent groups or cases each, so the results of the folds are not "
    "meaningful"
)
MAX_FEATURES_TRIED = 1, 2, 3, 5, 10
"""A printed validation lists the cross-validated accuracy of the model when it is limited to so
many ways of comparing curves, as by the option `max_features`.
"""


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The results of `validate`: a model's figures in cross-validation, or on a test set.

    In all figures each case counts once, whatever its weight, except that cases of weight 0 are
    left out.

    Attributes:
        accuracy: The fraction of the held-out cases that are predicted correctly.
        interval: A 95% confidence interval for `accuracy`, which allows for the dependence of cases
            within a group. It is (0, 1) if there are too few groups.
        balanced_accuracy: The mean of the accuracies within each class.
        brier: The Brier score of the held-out probabilities.
        brier_by_chance: The Brier score of always predicting the class frequencies of the
            training cases.
        confusion: Counts by true class (rows) and predicted class (columns), shape (G, G).
        classes: The label of each row and column of `confusion`.
        y: The true label of each case.
        probabilities: The held-out probabilities of each case, shape (n, G).
        folds: The fold of each case, or -1 if its weight is 0. Named folds are numbered in the
            sorted order of their names. All cases of a test set have 0.
        features: The aspects of the curves that the model uses, such as the slope in one window, or
            none if its permutation test was not significant. There are none for a test set either,
            since no model is refitted.
        feature_rfi: Each feature's percentage of the weight (its RFI) in each fold's fit, shape
            (folds, features).
        recurrence: For each feature, the fraction of folds in which it has at least a third of the
            RFI that it has in the validated model.
        p_value: The p-value of a permutation test of the Brier score, or None if no `permutations`
            were requested.
        groups: The number of independent groups or, without groups, of cases.
        groups_by_class: The number of groups (or cases) that contain each class. The accuracy for a
            class with fewer than 3 is not meaningful.
        auc: The area under the ROC curve of `probabilities`. With more than two classes it is the
            mean over each class that occurs against the rest. It is NaN if only one class occurs.
        auc_interval: A 95% confidence interval for `auc`, which counts groups as `interval` does.
        sensitivity: For each class, the fraction of its cases that are assigned to it, or NaN if it
            has no cases.
        specificity: For each class, the fraction of the other cases that are not assigned to it, or
            NaN if there are no others.
        sensitivity_interval: A 95% confidence interval for each class's sensitivity, shape (G, 2).
        specificity_interval: A 95% confidence interval for each class's specificity, shape (G, 2).
    """

    accuracy: float
    interval: tuple[float, float]
    balanced_accuracy: float
    brier: float
    brier_by_chance: float
    confusion: Int[np.ndarray, "G G"]
    classes: np.ndarray
    y: np.ndarray
    probabilities: Float[np.ndarray, "n G"]
    folds: Int[np.ndarray, " n"]
    features: tuple[ModelFeature, ...]
    feature_rfi: Float[np.ndarray, "folds features"]
    recurrence: Float[np.ndarray, " features"]
    p_value: float | None
    groups: int = 0
    groups_by_class: Int[np.ndarray, " G"] = field(default_factory=lambda: np.zeros(0, int))
    auc: float = np.nan
    auc_interval: Interval = (0.0, 1.0)
    sensitivity: Float[np.ndarray, " G"] = field(default_factory=lambda: np.zeros(0))
    specificity: Float[np.ndarray, " G"] = field(default_factory=lambda: np.zeros(0))
    sensitivity_interval: Float[np.ndarray, "G 2"] = field(default_factory=lambda: np.zeros((0, 2)))
    specificity_interval: Float[np.ndarray, "G 2"] = field(default_factory=lambda: np.zeros((0, 2)))
    _setup: Setup = field(default_factory=Setup)

    @cached_property
    def accuracy_by_features(self) -> dict[int, float]:
        """The cross-validated accuracy, in the same folds, if the model is limited to 1, 2, 3, 5 or
        10 ways of comparing curves, as by the option `max_features`.

        The first access, or printing the validation, runs the folds again. Values that would not
        restrict the model are left out. The result is empty if the model's permutation test was not
        significant, for a test set, and for the models of `fit_simple` and `fit_kernel`.
        """
        model = self._setup.model
        if not model or not self.features or model.penalty is None:
            return {}
        usable = named_members(model.ensemble) & np.isfinite(training_of(model).penalty_weights)
        n_distances = len(set(distance_numbers(model.ensemble)[usable]))
        sizes = [size for size in MAX_FEATURES_TRIED if size < n_distances]
        if not sizes:
            return {}
        return dict(zip(sizes, accuracy_by_size(model, self.folds, sizes), strict=True))

    def __repr__(self) -> str:
        return as_text(describe_validation(self))

    def _repr_html_(self) -> str:
        return as_html(describe_validation(self))


def describe_validation(validation: Validation, top: int = 8, confusion: bool = True) -> Document:
    """Return the lines and tables that are shown when a validation is printed.

    `top` is the number of features (the parts of the curves that the model relies on) to list, and
    0 also omits the accuracy by number of features. `confusion` says whether to include the
    confusion matrix, which is shown for up to 16 classes.
    """
    labels, external = (
        [str(label) for label in validation.classes],
        (setup_of(validation).test_set is not None),
    )
    is_scarce = validation.groups_by_class < MIN_GROUPS_PER_CLASS
    if external:
        is_scarce &= validation.groups_by_class > 0
    elif len(labels) - is_scarce.sum() < 2:
        return [f"{TOO_FEW_GROUPS_MESSAGE.capitalize()}."]
    lines: Document = [*_overall_lines(validation), *setup_lines(validation)]
    if is_scarce.any():
        scarce = ", ".join(labels[code] for code in np.flatnonzero(is_scarce))
        lines.append(
            f"Not reliable for classes with fewer than {MIN_GROUPS_PER_CLASS} "
            f"{'groups' if _has_groups(validation) else 'cases'}: {scarce}"
        )
    if len(validation.sensitivity):
        lines.append(_class_table(validation))
    if confusion and len(labels) <= 16:
        rows = [
            (label, *map(str, row)) for label, row in zip(labels, validation.confusion, strict=True)
        ]
        lines.append(Table(("true \\ predicted", *labels), rows))
    lines += recurrence_table(validation, top)
    if top and validation.accuracy_by_features:
        by_size = validation.accuracy_by_features
        accuracies = [f"{accuracy:.3f}" for accuracy in by_size.values()]
        lines.append(Table(("with max_features", *map(str, by_size)), [("accuracy", *accuracies)]))
    return lines


def _has_groups(validation: Validation) -> bool:
    return 0 < validation.groups < validation.confusion.sum()


def _overall_lines(validation: Validation) -> list[str]:
    """Return a line each on the accuracy, the AUC and the Brier score."""
    sample = f"{validation.confusion.sum()} cases"
    if _has_groups(validation):
        sample += f" from {validation.groups} groups"
    if setup_of(validation).test_set is not None:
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


def _class_table(validation: Validation) -> Table:
    """Tabulate each class's sensitivity and specificity, with their intervals."""

    def cell(value: float, interval: np.ndarray) -> str:
        if np.isnan(value):
            return "no cases"
        return f"{value:.3f} ({interval[0]:.3f} to {interval[1]:.3f})"

    rows = zip(
        map(str, validation.classes),
        map(cell, validation.sensitivity, validation.sensitivity_interval),
        map(cell, validation.specificity, validation.specificity_interval),
        strict=True,
    )
    return Table(("class", "sensitivity (95% interval)", "specificity (95% interval)"), [*rows])
