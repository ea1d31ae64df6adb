"""Plots of cross-validation results: the confusion matrix and the calibration curve."""

from typing import TYPE_CHECKING

import numpy as np

from fknn_jax._inspection.validation import Validation
from fknn_jax.plot._canvas import axes_or_new, escape_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def confusion(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot the confusion matrix of the out-of-fold predictions, with true classes in rows.

    Each cell is shaded by its share of the row. The counts are printed for up to 20 classes.

    Args:
        validation: The result of `validate`.
        ax: The axes to draw on. By default a new figure is created.
    """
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


def calibration(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a reliability diagram: the out-of-fold accuracy against the predicted probability.

    The cases are sorted by the probability of their predicted class, and split into up to ten bins
    of equal size. A well calibrated model lies on the diagonal. The bars are standard errors.

    Args:
        validation: The result of `validate`.
        ax: The axes to draw on. By default a new figure is created.
    """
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
