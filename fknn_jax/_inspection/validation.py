"""Cross-validation of a fitted model, in which every step of the fit is repeated in each fold."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import distance_numbers
from fknn_jax._explanation.features import ModelFeature, features
from fknn_jax._explanation.grouping import matching_region, regions_of
from fknn_jax._fitting.permutation_test import PERMUTATIONS, permuted
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.refits import OutOfFold, accuracy_by_size, out_of_fold
from fknn_jax._model.model import Model, training_of
from fknn_jax._runtime.checks import read_count, warn
from fknn_jax._runtime.keys import read_key, seed_of
from fknn_jax._runtime.progress import progress
from fknn_jax._runtime.tables import Document, Table, as_html, as_text

DEFAULT_FOLDS = 5
"""The number of cross-validation folds that `validate` uses by default, if there are enough groups.

More folds take longer. With fewer, each fit sees less data, and the estimate is more pessimistic.
"""
MAX_FEATURES_TRIED = 1, 2, 3, 5, 10
"""The values of `max_features` for which a printed validation lists the out-of-fold accuracy."""
MIN_GROUPS_PER_CLASS = 3
"""The fewest independent groups that a class needs for its cross-validated accuracy to be reported.

One group is held out, and the fit needs two more so that each has a neighbour of its own class.
"""
INFLATION_GROUPS = 40
"""The variance of the cross-validated accuracy is multiplied by 1 + c / (c + number of groups),
where c is this constant, because fits on few groups differ much from fold to fold.

The value was set in simulations. A larger one widens the confidence interval for medium-sized
studies, and with a smaller one the interval misses the true accuracy too often.
"""
TOO_FEW_GROUPS_MESSAGE = (
    "the accuracy cannot be estimated: that needs two classes with at least "
    f"{MIN_GROUPS_PER_CLASS} independent groups or cases each, so the results of the folds are not "
    "meaningful"
)


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    """The results of cross-validating a model with `validate`.

    In all figures each case counts once, whatever its weight, except that cases of weight 0 are
    left out.

    Attributes:
        accuracy: The fraction of out-of-fold predictions that are correct.
        interval: A 95% confidence interval for `accuracy`, which allows for the dependence of cases
            within a group. It is (0, 1) if there are too few groups.
        balanced_accuracy: The mean of the accuracies within each class.
        brier: The Brier score of the out-of-fold probabilities.
        brier_by_chance: The Brier score of always predicting the class frequencies.
        confusion: Counts by true class (rows) and predicted class (columns), shape (G, G).
        classes: The label of each row and column of `confusion`.
        y: The true label of each case.
        probabilities: The out-of-fold probabilities of each case, shape (n, G).
        folds: The fold of each case, or -1 if its weight is 0.
        features: The features of the validated model, or none if its signal is weak.
        feature_rfi: Each feature's relative importance (RFI) in each fold's fit, in percent, shape
            (folds, features).
        recurrence: For each feature, the fraction of folds in which it has at least a third of the
            RFI that it has in the validated model.
        p_value: The p-value of a permutation test of the Brier score, or None if no `permutations`
            were requested.
        groups: The number of independent groups or, without groups, of cases.
        groups_by_class: The number of groups (or cases) that contain each class. The accuracy for a
            class with fewer than 3 is not meaningful.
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

    _model: Model | None = None
    _permutations: int = 0

    @cached_property
    def accuracy_by_features(self) -> dict[int, float]:
        """The cross-validated accuracy with `max_features` of 1, 2, 3, 5 and 10, in the same folds.

        The first access, or printing the validation, runs the folds again. Values that would not
        restrict the model are left out. The result is empty if the signal is weak, and for the
        models of `fit_simple` and `fit_kernel`.
        """
        model = self._model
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


def validate(
    model: Model, *, folds: int | None = None, permutations: int = 0, key: Any = 0
) -> Validation:
    """Cross-validate a model on its training cases, keeping each group of cases within one fold.

    Each fold repeats every step that used the labels: the choice of channels, the votes, the
    screening of members, and the choice of features and of lambda. Choices that you made yourself
    after looking at the data are not repeated, and so make the estimate optimistic.

    Args:
        model: A fitted or loaded model.
        folds: The number of stratified folds. The default is 5 or, if no class has five groups, the
            largest number of groups in a class, but at least 2.
        permutations: How often to repeat the whole cross-validation with permuted labels, to get a
            p-value. At least 19 are needed to reach 0.05.
        key: A JAX key or an integer, which determines the folds and the permutations.

    Returns:
        The accuracy with its confidence interval, the Brier score, the confusion matrix, and how
        often each feature is found again in the folds. The result prints as a short report.

    Warns:
        UserWarning: There are too few groups to estimate the accuracy.
    """
    cases, seed = training_of(model).all_cases, seed_of(key)
    folds = _default_folds(cases) if folds is None else read_count(folds, "folds", 2)
    held_out = cross_validated(model, folds, seed)
    enough_groups = cases.second_most_groups >= MIN_GROUPS_PER_CLASS
    if not enough_groups:
        warn(TOO_FEW_GROUPS_MESSAGE)
    present = cases.present
    codes, predicted = cases.codes[present], held_out.probabilities[present].argmax(axis=1)
    confusion = np.zeros((cases.n_classes,) * 2, int)
    np.add.at(confusion, (codes, predicted), 1)
    sizes, brier = confusion.sum(axis=1), _brier(held_out.probabilities, cases)

    n_as_good = 0
    numbers = range(read_count(permutations, "permutations", 0))
    for number in progress(numbers, permutations, "Permutations"):
        # The first `PERMUTATIONS` numbers belong to the permutation test inside the fit.
        null = permuted(cases, read_key(key), PERMUTATIONS + number)
        n_as_good += _brier(out_of_fold(model, null, folds, seed).probabilities, null) <= brier
    ranked = () if model.weak_signal else features(model)
    rfi = _rfi_by_feature(model, ranked, held_out.rfi)
    return Validation(
        accuracy=float(np.mean(codes == predicted)),
        interval=_accuracy_interval(codes == predicted, cases) if enough_groups else (0.0, 1.0),
        balanced_accuracy=float(np.mean(confusion.diagonal()[sizes > 0] / sizes[sizes > 0])),
        brier=brier,
        brier_by_chance=_brier(sizes / sizes.sum(), cases),
        confusion=confusion,
        classes=model.classes,
        y=model.classes[cases.codes],
        probabilities=held_out.probabilities.copy(),
        folds=held_out.folds.copy(),
        features=ranked,
        feature_rfi=rfi,
        recurrence=(rfi >= np.array([feature.rfi for feature in ranked]) / 3).mean(axis=0),
        p_value=(1 + n_as_good) / (1 + permutations) if permutations else None,
        groups=len(np.unique(cases.group_codes[present])),
        groups_by_class=cases.groups_by_class,
        _model=model,
        _permutations=permutations,
    )


def _default_folds(cases: Cases) -> int:
    """Return `DEFAULT_FOLDS`, lowered to the most groups that any class has, but at least 2.

    With more folds than that, each fold would hold out only some of the classes, and its fit would
    be biased against them.
    """
    return int(np.clip(cases.groups_by_class.max(), 2, DEFAULT_FOLDS))


def cross_validated(model: Model, n_folds: int | None = None, seed: int = 0) -> OutOfFold:
    """Return a model's out-of-fold predictions on its training cases, cached with the model."""
    training = training_of(model)
    n_folds = n_folds or _default_folds(training.all_cases)
    key = "out of fold", training.chosen_by, int(model.index), n_folds, seed
    cache = training.cases.caches[model.ensemble]
    return cache.get_or_compute(key, lambda: out_of_fold(model, training.all_cases, n_folds, seed))


def _brier(probabilities: np.ndarray, cases: Cases) -> float:
    return float(
        ((probabilities - np.eye(cases.n_classes)[cases.codes]) ** 2)[cases.present].mean()
    )


def _accuracy_interval(correct: Bool[np.ndarray, " n"], cases: Cases) -> tuple[float, float]:
    """Return a 95% Wilson interval for the accuracy, given which predictions were correct.

    Cases of one group tend to be wrong together, so the number of cases is replaced by an effective
    sample size that is estimated from the variation between groups (Korn and Graubard).
    """
    from scipy.special import stdtrit  # Slow to import.

    accuracy, n, z, groups = correct.mean(), len(correct), 1.96, cases.group_codes[cases.present]
    # Kish's effective number of groups, which is below their count if their sizes differ.
    size = n_groups = n**2 / float(np.sum(np.bincount(groups) ** 2))
    variance = np.sum(np.bincount(groups, correct - accuracy) ** 2) / n**2
    if variance > 1e-12 and n_groups > 1.5:
        size = min(accuracy * (1 - accuracy) / variance, n)
        size *= (n_groups - 1) / n_groups * (z / stdtrit(n_groups - 1, 0.975)) ** 2
        size /= 1 + INFLATION_GROUPS / (INFLATION_GROUPS + n_groups)
        size = max(size, min(cases.second_most_groups - 1, 3))
    radius = z * np.sqrt(accuracy * (1 - accuracy) / size + z**2 / (4 * size**2))
    low, high = (accuracy + z**2 / (2 * size) + np.array([-radius, radius])) / (1 + z**2 / size)
    return float(max(low, 0)), float(min(high, 1))


def _rfi_by_feature(
    model: Model, ranked: tuple[ModelFeature, ...], rfi: Float[np.ndarray, "folds p"]
) -> Float[np.ndarray, "folds features"]:
    """Sum each fold's member importances `rfi` into the features `ranked` of the full model.

    A member that has weight only in a fold counts for the first feature that compares the same part
    of the curves, and for no feature if there is none.
    """
    totals = np.zeros((len(rfi), len(ranked)))
    column_of = {
        index: column for column, feature in enumerate(ranked) for index in feature.members
    }
    used = np.flatnonzero(rfi.any(axis=0)).tolist() if ranked else []
    regions = regions_of(model, [*{*used, *column_of}])
    feature_regions = [
        regions[feature.members[0]]._replace(span=feature.span) for feature in ranked
    ]
    for index in used:
        column = column_of.get(index)
        if column is None:
            column = matching_region(model, regions[index], feature_regions)
        if column is not None:
            totals[:, column] += rfi[:, index]
    return totals


def describe_validation(validation: Validation, top: int = 8, confusion: bool = True) -> Document:
    """Return the lines and tables that are shown when a validation is printed.

    `top` is the number of features to list, and 0 also omits the accuracy by number of features.
    `confusion` says whether to include the confusion matrix, which is shown for up to 16 classes.
    """
    labels, (low, high) = [str(label) for label in validation.classes], validation.interval
    n = validation.confusion.sum()
    scarce = np.flatnonzero(validation.groups_by_class < MIN_GROUPS_PER_CLASS)
    if len(labels) - len(scarce) < 2:
        return [f"{TOO_FEW_GROUPS_MESSAGE.capitalize()}."]
    has_groups = 0 < validation.groups < n
    sample = f"{n} cases from {validation.groups} groups" if has_groups else f"{n} cases"
    lines: Document = [
        f"Accuracy {validation.accuracy:.3f} (95% interval {low:.3f} to {high:.3f}) on {sample} in "
        f"{len(validation.feature_rfi)} folds; "
        f"balanced accuracy {validation.balanced_accuracy:.3f}",
        f"Brier score {validation.brier:.4f} (lower is better); guessing from the class sizes "
        f"gives {validation.brier_by_chance:.4f}",
    ]
    if len(scarce):
        lines.append(
            f"Not reliable for classes with fewer than {MIN_GROUPS_PER_CLASS} "
            f"{'groups' if has_groups else 'cases'}: {', '.join(labels[code] for code in scarce)}"
        )
    if validation.p_value is not None:
        line = f"Permutation test: p = {validation.p_value:.3g}"
        if validation._permutations < PERMUTATIONS:
            line += f"; it takes {PERMUTATIONS} permutations to reach 0.05"
        lines.append(line)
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


def is_validation_of(validation: Validation, model: Model) -> bool:
    """Return whether `validation` was computed for `model`, or for a copy with the same weights."""
    return validation._model is not None and np.array_equal(validation._model.coef, model.coef)
