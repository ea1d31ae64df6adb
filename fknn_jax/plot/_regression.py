"""Plots of a regression's held-out predictions: against the measured response, and as residuals."""

from typing import TYPE_CHECKING

from fknn_jax._inspection.regression_validation import RegressionValidation
from fknn_jax.plot._canvas import axes_or_new, check_validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def predicted(validation: RegressionValidation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each held-out prediction against the measured response, with the line of equality.

    Args:
        validation: The result of `validate` for a model from `regress`.
        ax: The axes to draw on. By default a new figure is created.
    """
    check_validation(validation, RegressionValidation)
    ax, used = axes_or_new(ax), validation.folds >= 0
    ax.scatter(validation.y[used], validation.predicted[used], s=12, alpha=0.6, linewidths=0)
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, color="0.7", linestyle="--", linewidth=1, zorder=0)
    ax.set(xlim=ends, ylim=ends, aspect="equal", xlabel="measured", ylabel="predicted")
    ax.set_title(f"RMSE {validation.rmse:.3g}, R² {validation.r2:.3f}", size="medium")
    return ax


def residuals(validation: RegressionValidation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot each held-out residual (measured minus predicted) against the prediction.

    A curve in this plot shows a systematic error. A funnel shows that the errors are larger for
    some responses, where the intervals of `predict_interval` are then too narrow.

    Args:
        validation: The result of `validate` for a model from `regress`.
        ax: The axes to draw on. By default a new figure is created.
    """
    check_validation(validation, RegressionValidation)
    ax, used = axes_or_new(ax), validation.folds >= 0
    predictions = validation.predicted[used]
    ax.scatter(predictions, validation.y[used] - predictions, s=12, alpha=0.6, linewidths=0)
    ax.axhline(0, color="0.7", linestyle="--", linewidth=1, zorder=0)
    ax.set(xlabel="predicted", ylabel="measured − predicted")
    return ax
