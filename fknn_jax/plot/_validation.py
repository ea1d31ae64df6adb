"""Plots of held-out predictions: the confusion matrix, the ROC curves and the calibration curve."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._inputs.labels import codes_in
from fknn_jax._inspection.intervals import roc_columns
from fknn_jax._inspection.validation_result import Validation
from fknn_jax._inspection.validation_setup import setup_of
from fknn_jax.plot._canvas import (
    LEGEND_ROWS,
    axes_or_new,
    check_validation,
    class_colours,
    escape_label,
    legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def confusion(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the confusion matrix of the held-out predictions, with true classes in rows.

    Each cell is shaded by its share of the row. The counts are printed for up to 20 classes.

    Args:
        validation: The result of `validate`.
        ax: The axes to draw on. By default a new figure is created.
    """
    check_validation(validation, Validation)
    ax, counts = axes_or_new(ax), validation.confusion
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    numbered_cells = np.argwhere(counts) if len(counts) <= 20 else ()
    for row, column in numbered_cells:
        colour = "white" if shares[row, column] > 0.6 else "black"
        ax.text(
            column,
            row,
            str(counts[row, column]),
            ha="center",
            va="center",
            color=colour,
            size="small",
        )
    labels = [escape_label(str(label)[:24]) for label in validation.classes]
    ax.set_xticks(range(len(labels)), labels, rotation=45, ha="right", size="small")
    ax.set_yticks(range(len(labels)), labels, size="small")
    ax.set(xlabel="predicted class", ylabel="true class")
    return ax


def roc(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the ROC curve of the held-out probabilities: sensitivity against 1 − specificity.

    With two classes, the second is the positive one. With more, each class that occurs has a curve
    against the rest. A dot marks the result of choosing the most probable class, as `predict` does.

    Args:
        validation: The result of `validate`.
        ax: The axes to draw on. By default a new figure is created.
    """
    check_validation(validation, Validation)
    used = validation.folds >= 0
    probabilities = validation.probabilities[used]
    codes = codes_in(validation.y[used], validation.classes)
    if not np.ptp(codes):
        raise ValueError("a ROC curve needs cases of two classes, but the validation has only one")
    model = setup_of(validation).model
    assert model is not None
    ax, colours = axes_or_new(ax), class_colours(model)
    ax.plot([0, 1], [0, 1], color="0.7", linestyle="--", linewidth=1)
    for code in roc_columns(len(validation.classes), codes):
        false, true = _roc_points(probabilities[:, code], codes == code)
        label = escape_label(str(validation.classes[code])[:24])
        if len(validation.classes) > 2:
            label += f" ({np.diff(false) @ (true[1:] + true[:-1]) / 2:.2f})"
        ax.plot(false, true, color=colours[code], label=label)
        chosen = probabilities.argmax(axis=1) == code
        point = chosen[codes != code].mean(), chosen[codes == code].mean()
        ax.scatter(*point, s=25, color=colours[code], zorder=3)
    if len(validation.classes) <= LEGEND_ROWS:
        legend(
            ax, "class (AUC)" if len(validation.classes) > 2 else "positive class", "lower right"
        )
    low, high = validation.auc_interval
    name = "Mean AUC" if len(validation.classes) > 2 else "AUC"
    ax.set_title(
        f"{name} {validation.auc:.3f} (95% interval {low:.3f} to {high:.3f})", size="medium"
    )
    ax.set(
        xlim=(-0.02, 1.02),
        ylim=(-0.02, 1.02),
        aspect="equal",
        xlabel="1 − specificity",
        ylabel="sensitivity",
    )
    return ax


def _roc_points(
    scores: Float[np.ndarray, " n"], positive: Bool[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Return the false and the true positive rate at each threshold on `scores`, from 0 to 1."""
    ranks = np.unique(-scores, return_inverse=True)[1]
    false, true = (np.r_[0, np.bincount(ranks, rows).cumsum()] for rows in (~positive, positive))
    return false / false[-1], true / true[-1]


def calibration(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a reliability diagram: the held-out accuracy against the predicted probability.

    The cases are sorted by the probability of their predicted class, and split into up to ten bins
    of equal size. A well calibrated model lies on the diagonal. The bars are standard errors.

    Args:
        validation: The result of `validate`.
        ax: The axes to draw on. By default a new figure is created.
    """
    check_validation(validation, Validation)
    ax, used = axes_or_new(ax), validation.folds >= 0
    probabilities = validation.probabilities[used]
    correct = validation.classes[probabilities.argmax(axis=1)] == validation.y[used]
    confidence = probabilities.max(axis=1)
    bins = np.array_split(np.argsort(confidence), np.clip(len(confidence) // 20, 1, 10))
    mean_confidence = np.array([confidence[rows].mean() for rows in bins])
    accuracy = np.array([correct[rows].mean() for rows in bins])
    error = np.sqrt(accuracy * (1 - accuracy) / [len(rows) for rows in bins])
    ax.plot([0, 1], [0, 1], color="0.7", linestyle="--", linewidth=1)
    ax.errorbar(mean_confidence, accuracy, error, marker="o", capsize=3)
    low = max(0, min(1 / len(validation.classes), (accuracy - error).min()) - 0.05)
    ax.set(
        xlim=(low, 1.02),
        ylim=(low, 1.02),
        xlabel="probability of the predicted class",
        ylabel="fraction correct",
    )
    return ax
