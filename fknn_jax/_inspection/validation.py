"""Validation of a fitted model: by cross-validating its whole fit, or by scoring a test set."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._explanation.features import features
from fknn_jax._fitting.folds import assign_folds
from fknn_jax._fitting.permutation_test import PERMUTATIONS
from fknn_jax._fitting.permutations import permuted
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.held_out import read_folds, read_test_set
from fknn_jax._inspection.intervals import auc_with_interval, proportion_interval
from fknn_jax._inspection.recurrence import rfi_by_feature
from fknn_jax._inspection.refits import OutOfFold, out_of_fold
from fknn_jax._inspection.regression_validation import RegressionValidation, regression_figures
from fknn_jax._inspection.validation_result import (
    MIN_GROUPS_PER_CLASS,
    TOO_FEW_GROUPS_MESSAGE,
    Validation,
)
from fknn_jax._inspection.validation_setup import Setup, setup_of
from fknn_jax._model.model import Model, is_regression, training_of
from fknn_jax._model.predict import predict, predict_proba
from fknn_jax._runtime.checks import read_count, warn
from fknn_jax._runtime.keys import read_key, seed_of
from fknn_jax._runtime.progress import progress

AnyValidation = Validation | RegressionValidation

DEFAULT_FOLDS = 5
"""The number of cross-validation folds that `validate` uses by default, if there are enough groups.

More folds take longer. With fewer, each fit sees less data, and the estimate is more pessimistic.
"""


def validate(
    model: Model,
    x: Any = None,
    y: Any = None,
    *,
    grid: Any = None,
    groups: Any = None,
    folds: Any = None,
    permutations: int = 0,
    key: Any = 0,
) -> Any:
    """Estimate how well a model predicts new cases, by cross-validation or on a test set.

    `validate(model)` cross-validates on the training cases, and keeps each group within one fold.
    Each fold repeats every step that used the labels: the choice of channels, the votes, the
    screening of members, and the choice of their weights and of the penalty strength lambda.
    Choices that you made yourself after looking at the data are not repeated, and so make the
    estimate optimistic.

    `validate(model, x, y)` scores the model as it is on an external test set.

    Args:
        model: A fitted or loaded model.
        x: The cases of a test set, in the same form as the training data.
        y: The true label of each test case, which must be one of `model.classes`, or its
            measured response.
        grid: The grid of the test curves, which is checked against the model's.
        groups: A label for each test case that marks those that are not independent, such as
            replicates. Cross-validation uses the groups that were given to `fit`.
        folds: The number of stratified folds, or a label for each training case that names its
            fold, such as its site. Named folds must keep each group whole. The default is 5 or, if
            no class has five groups, the largest number of groups in a class, but at least 2.
        permutations: How often to repeat the whole cross-validation with permuted labels, to get a
            p-value. At least 19 are needed to reach 0.05. For a test set, its labels are permuted
            and the predictions stay as they are.
        key: A JAX key or an integer, which determines the folds and the permutations.

    Returns:
        A `Validation`, with the accuracy and the AUC with confidence intervals, each class's
        sensitivity and specificity, the Brier score, the confusion matrix, and how often the folds'
        fits find again each part of the curves that the model relies on. A model from `regress`
        gets a `RegressionValidation`, with its RMSE, bias, R² and RPD. Both print as short reports.

    Warns:
        UserWarning: There are too few groups to cross-validate, a class lies wholly in one named
            fold, or the test set lacks a class or contains training cases.
    """
    permutations = read_count(permutations, "permutations", 0)
    if (x is None) != (y is None):
        raise TypeError("a test set needs both its cases x and their true labels y")
    if x is None and (groups is not None or grid is not None):
        raise TypeError(
            "groups and grid describe a test set, and need x and y; to cross-validate by groups, "
            "pass them to fit, or name each case's fold with folds="
        )
    if x is None:
        validation = _cross_validate(model, folds, permutations, key)
    elif folds is None:
        validation = _score_test_set(model, x, y, grid, groups, permutations, key)
    else:
        raise TypeError("a test set is scored by the model as it is, so it takes no folds")
    for caution in setup_of(validation).cautions:
        warn(caution)
    return validation


def _cross_validate(model: Model, folds: Any, permutations: int, key: Any) -> AnyValidation:
    """Cross-validate a model on its training cases. The arguments are those of `validate`."""
    cases, seed = training_of(model).all_cases, seed_of(key)
    is_named, cautions = hasattr(folds, "__len__"), list[str]()
    if is_named:
        numbers, cautions = read_folds(folds, cases)
        held_out = out_of_fold(model, cases, numbers)
    else:
        folds = _default_folds(cases) if folds is None else read_count(folds, "folds", 2)
        held_out = cross_validated(model, folds, seed)

    shared = cases.sharing()

    def predict_again(null: Cases) -> Float[np.ndarray, "n G"]:
        null_folds = held_out.folds if is_named else assign_folds(null, folds, seed)
        return out_of_fold(model, null, null_folds, short_test=True).probabilities

    figures = _figures(model, cases, held_out.probabilities.copy(), held_out.folds.copy())
    if isinstance(figures, Validation) and cases.second_most_groups < MIN_GROUPS_PER_CLASS:
        warn(TOO_FEW_GROUPS_MESSAGE)
        figures = replace(figures, interval=(0.0, 1.0), auc_interval=(0.0, 1.0))
    n_weak = np.count_nonzero(~held_out.rfi.any(axis=1))
    if n_weak and is_regression(model) and not model.weak_signal:
        cautions.append(
            f"The fits of {n_weak} of the {len(held_out.rfi)} folds found no signal beyond chance "
            "and predicted about the mean, which raises the errors. The signal may be borderline, "
            "or a fold may leave too few groups for the test. If the relation is known, as for "
            "calibration standards, pass test=False to regress."
        )
    ranked = () if model.weak_signal else features(model)
    rfi = rfi_by_feature(model, ranked, held_out.rfi)
    return replace(
        figures,
        features=ranked,
        feature_rfi=rfi,
        recurrence=(rfi >= np.array([feature.rfi for feature in ranked]) / 3).mean(axis=0),
        p_value=_p_value(held_out.probabilities, shared, predict_again, permutations, key),
        _setup=Setup(model, permutations, named_folds=is_named, cautions=tuple(cautions)),
    )


def _score_test_set(
    model: Model, x: Any, y: Any, grid: Any, groups: Any, permutations: int, key: Any
) -> AnyValidation:
    """Score a model as it is on labelled new cases. The arguments are those of `validate`."""
    cases, cautions = read_test_set(training_of(model).all_cases, x, y, grid, groups)
    if cases.response is None:
        probabilities = np.asarray(predict_proba(model, x, grid=grid))
    else:
        predicted = replace(cases.response, values=predict(model, x, grid=grid))
        probabilities = replace(cases, response=predicted).targets.T
    figures = _figures(model, cases, probabilities, folds=None)
    absent = model.classes[cases.class_counts == 0].tolist()
    if absent and isinstance(figures, Validation):
        undefined = "the AUC and their sensitivity are"
        if not np.isnan(figures.auc):
            undefined = "the AUC leaves them out, and their sensitivity is"
        warn(f"the test set has no cases of the classes {absent}, so {undefined} NaN")
    return replace(
        figures,
        p_value=_p_value(probabilities, cases, lambda _: probabilities, permutations, key),
        _setup=Setup(model, permutations, test_set=cases, cautions=tuple(cautions)),
    )


def _figures(
    model: Model,
    cases: Cases,
    probabilities: Float[np.ndarray, "n G"],
    folds: Int[np.ndarray, " n"] | None,
) -> AnyValidation:
    """Compute the accuracy, AUC, Brier score, confusion matrix, sensitivities and specificities
    from held-out `probabilities` of `cases`. The other fields of the result are left empty.

    `folds` gives each case's fold in a cross-validation, and is None for a test set.
    """
    if cases.response is not None:
        return regression_figures(cases, probabilities, folds)
    present, refitted = cases.present, folds is not None
    codes, groups = cases.codes[present], cases.group_codes[present]
    predicted = probabilities[present].argmax(axis=1)
    confusion = np.zeros((cases.n_classes,) * 2, int)
    np.add.at(confusion, (codes, predicted), 1)

    # Each class has a sensitivity on its cases, and a specificity on the other cases.
    rates, intervals = np.full((cases.n_classes, 2), np.nan), np.empty((cases.n_classes, 2, 2))
    for code in range(cases.n_classes):
        correct = (predicted == code) == (codes == code)
        for column, rows in enumerate([codes == code, codes != code]):
            intervals[code, column] = proportion_interval(correct[rows], groups[rows], refitted)
            if rows.any():
                rates[code, column] = correct[rows].mean()
    least_size = min(int(cases.second_most_groups) - 1, 3)
    auc, auc_interval = auc_with_interval(
        probabilities[present], codes, groups, None if folds is None else folds[present]
    )
    return Validation(
        accuracy=float(np.mean(codes == predicted)),
        interval=proportion_interval(codes == predicted, groups, refitted, least_size),
        balanced_accuracy=float(np.nanmean(rates[:, 0])),
        brier=_brier(probabilities, cases),
        brier_by_chance=_brier(training_of(model).all_cases.shares, cases),
        confusion=confusion,
        classes=model.classes,
        y=model.classes[cases.codes],
        probabilities=probabilities,
        folds=np.zeros(len(cases), int) if folds is None else folds,
        features=(),
        feature_rfi=np.zeros((0, 0)),
        recurrence=np.zeros(0),
        p_value=None,
        groups=len(np.unique(groups)),
        groups_by_class=cases.groups_by_class,
        auc=auc,
        auc_interval=auc_interval,
        sensitivity=rates[:, 0],
        specificity=rates[:, 1],
        sensitivity_interval=intervals[:, 0],
        specificity_interval=intervals[:, 1],
    )


def _p_value(
    observed: Float[np.ndarray, "n G"],
    cases: Cases,
    held_out: Callable[[Cases], Float[np.ndarray, "n G"]],
    permutations: int,
    key: Any,
) -> float | None:
    """Return a permutation p-value: the share of the permuted and true labellings whose held-out
    Brier score, or squared error, is as low as that of the `observed` predictions.

    `held_out` gives the held-out probabilities for `cases` with permuted labels. The result is None
    if there are no `permutations`.
    """
    n_as_good, brier = 0, _brier(observed, cases)
    for number in progress(range(permutations), permutations, "Permutations"):
        # The first `PERMUTATIONS` numbers belong to the permutation test inside each such fit.
        null = permuted(cases, read_key(key), PERMUTATIONS + number)
        n_as_good += _brier(held_out(null), null) <= brier + 1e-12
    return (1 + n_as_good) / (1 + permutations) if permutations else None


def _default_folds(cases: Cases) -> int:
    """Return the default number of cross-validation folds: `DEFAULT_FOLDS`, lowered to the largest
    number of groups in any class, but at least 2.

    With more folds than that, each fold would hold out only some of the classes, and its fit would
    be biased against them.
    """
    most = cases.groups_by_class.max() if cases.response is None else cases.n_groups
    return int(np.clip(most, 2, DEFAULT_FOLDS))


def cross_validated(model: Model, n_folds: int | None = None, seed: int = 0) -> OutOfFold:
    """Return a model's out-of-fold predictions on its training cases, cached with the model."""
    training = training_of(model)
    cases = training.all_cases
    n_folds = n_folds or _default_folds(cases)
    key = "out of fold", training.chosen_by, int(model.index), n_folds, seed
    cache = training.cases.caches[model.ensemble]
    return cache.get_or_compute(
        key, lambda: out_of_fold(model, cases, assign_folds(cases, n_folds, seed))
    )


def _brier(probabilities: np.ndarray, cases: Cases) -> float:
    return float(((probabilities - cases.targets.T) ** 2)[cases.present].mean())
