"""The record that `validate` returns for a model from `regress`: its figures and printed form."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._explanation.features import ModelFeature
from fknn_jax._inputs.cases import Cases
from fknn_jax._inspection.intervals import Interval, error_intervals
from fknn_jax._inspection.validation_setup import Setup, recurrence_table, setup_lines
from fknn_jax._runtime.tables import Document, Table, as_html, as_text


@dataclass(frozen=True, eq=False, repr=False)
class RegressionValidation:
    """The errors of a model from `regress`, in cross-validation or on a test set.

    Each case of positive weight counts once. The intervals are 95% confidence intervals, which
    allow for the dependence of cases within a group.

    Attributes:
        rmse: The root mean squared error of the held-out predictions, in the response's units.
        bias: The mean of the predictions minus the measured responses.
        r2: R², which is one minus the mean squared error over the variance of the responses. It is
            negative if their mean would have been a better prediction, and NaN if they are equal.
        rpd: The ratio of performance to deviation: the responses' standard deviation over `rmse`.
        rmse_interval: The interval for `rmse`.
        bias_interval: The interval for `bias`.
        r2_interval: The interval for `r2` that follows from `rmse_interval`, for these responses.
        rpd_interval: The interval for `rpd` that follows from `rmse_interval`.
        y: The measured response of each case.
        predicted: The held-out prediction of each case.
        folds: The fold of each case, as in `Validation`.
        groups: The number of independent groups or, without groups, of cases.
        features: The features that the model uses, as in `Validation`.
        feature_rfi: Each feature's percentage of the weight in each fold's fit.
        recurrence: For each feature, the fraction of the folds that find it again.
        p_value: The p-value of a permutation test of `rmse`, or None without `permutations`.
    """

    rmse: float
    bias: float
    r2: float
    rpd: float
    rmse_interval: Interval
    bias_interval: Interval
    r2_interval: Interval
    rpd_interval: Interval
    y: Float[np.ndarray, " n"]
    predicted: Float[np.ndarray, " n"]
    folds: Int[np.ndarray, " n"]
    groups: int
    features: tuple[ModelFeature, ...] = ()
    feature_rfi: Float[np.ndarray, "folds features"] = field(
        default_factory=lambda: np.zeros((0, 0))
    )
    recurrence: Float[np.ndarray, " features"] = field(default_factory=lambda: np.zeros(0))
    p_value: float | None = None
    _setup: Setup = field(default_factory=Setup)

    def __repr__(self) -> str:
        return as_text(describe_errors(self))

    def _repr_html_(self) -> str:
        return as_html(describe_errors(self))


MEASURES = {"rmse": "RMSE", "bias": "bias", "r2": "R²", "rpd": "RPD"}
"""The printed name of each measure of a regression's error, by the name of its attribute."""


def regression_figures(
    cases: Cases, mixtures: Float[np.ndarray, "n 2"], folds: Int[np.ndarray, " n"] | None
) -> RegressionValidation:
    """Compute the errors of held-out predictions, given as `mixtures` like `cases.targets`.

    `folds` gives each case's fold in a cross-validation, and is None for a test set.
    """
    assert cases.response is not None
    y, predicted = np.array(cases.response.values), cases.response.in_units(mixtures)
    errors, measured = (predicted - y)[cases.present], y[cases.present]
    groups, n = cases.group_codes[cases.present], len(errors)
    rmse_interval, bias_interval = error_intervals(errors, groups, refitted=folds is not None)
    rmse = np.array([np.sqrt(np.mean(errors**2)), *rmse_interval[::-1]])
    with np.errstate(divide="ignore"):
        variance = measured.var() if np.ptp(measured) else np.nan
        r2, rpd = 1 - rmse**2 / variance, np.sqrt(variance * n / max(n - 1, 1)) / rmse
    return RegressionValidation(
        rmse=float(rmse[0]),
        bias=float(errors.mean()),
        r2=float(r2[0]),
        rpd=float(rpd[0]),
        rmse_interval=rmse_interval,
        bias_interval=bias_interval,
        r2_interval=(float(r2[1]), float(r2[2])),
        rpd_interval=(float(rpd[1]), float(rpd[2])),
        y=y,
        predicted=predicted,
        folds=np.zeros(len(cases), int) if folds is None else folds,
        groups=int(cases.n_groups),
    )


def describe_errors(validation: RegressionValidation, top: int = 8) -> Document:
    """Return what is shown when the validation is printed, with `top` features."""
    n, n_folds = np.count_nonzero(validation.folds >= 0), len(validation.feature_rfi)
    sample = f"{n} cases" if n > 1 else "1 case"
    if validation.groups < n:
        sample += f" from {validation.groups} groups"
    rows = []
    for name, label in MEASURES.items():
        low, high = getattr(validation, f"{name}_interval")
        rows.append((label, f"{getattr(validation, name):.4g}", f"{low:.4g} to {high:.4g}"))
    return [
        f"Errors on {sample} in {f'{n_folds} folds' if n_folds else 'a test set'}",
        Table(("measure", "value", "95% interval"), rows),
        *setup_lines(validation),
        *recurrence_table(validation, top),
    ]
