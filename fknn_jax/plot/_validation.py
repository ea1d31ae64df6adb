"""Pictures of a validation."""

from typing import TYPE_CHECKING

import numpy as np

from fknn_jax._inspection.validation import Validation
from fknn_jax.plot._canvas import (
    axes_or_new,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def confusion(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """The out-of-fold predictions of each class, shaded by their share of it."""
    ax, counts = axes_or_new(ax), validation.confusion
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for row, column in np.argwhere(counts) if len(counts) <= 20 else ():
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
    labels = [plain(str(label)[:24]) for label in validation.classes]
    ax.set_xticks(range(len(labels)), labels, rotation=45, ha="right", size="small")
    ax.set_yticks(range(len(labels)), labels, size="small")
    ax.set(xlabel="predicted", ylabel="true")
    return ax


def calibration(validation: Validation, *, ax: "Axes | None" = None) -> "Axes":
    """How often out-of-fold predictions were right, against how sure they were."""
    ax, used = axes_or_new(ax), validation.folds >= 0
    chances = validation.probabilities[used]
    right = validation.classes[chances.argmax(axis=1)] == validation.y[used]
    sure = chances.max(axis=1)
    bins = np.array_split(np.argsort(sure), np.clip(len(sure) // 20, 1, 10))
    claimed, found = (np.array([values[own].mean() for own in bins]) for values in (sure, right))
    error = np.sqrt(found * (1 - found) / [len(own) for own in bins])
    ax.plot([0, 1], [0, 1], color="0.7", linestyle="--", linewidth=1)
    ax.errorbar(claimed, found, error, marker="o", capsize=3)
    low = max(0, min(1 / len(validation.classes), (found - error).min()) - 0.05)
    ax.set(
        xlim=(low, 1.02),
        ylim=(low, 1.02),
        xlabel="probability of the predicted class",
        ylabel="share right",
    )
    return ax
