"""The paper's two measures of prediction error."""

from typing import Any

import numpy as np

from fknn_jax._inputs.labels import as_labels, codes_in, encode


def brier_score(y: Any, probabilities: Any, classes: Any = None) -> float:
    """The mean squared error of the probabilities, over cases and classes as in the paper.

    Args:
        y: The true labels.
        probabilities: Shape (n, G).
        classes: The label of each column, such as `model.classes`. By default the sorted labels
            of `y`, which then has to contain every class. Always pass them for an ordinal
            model, whose columns need not be sorted.
    """
    probabilities = np.asarray(probabilities, np.float64)
    if probabilities.ndim != 2 or not np.isfinite(probabilities).all():
        raise ValueError(
            f"probabilities must be finite and of shape (n, G), not {probabilities.shape}"
        )
    labels = as_labels(y, "y", len(probabilities))
    classes = encode(labels)[0] if classes is None else as_labels(classes, "classes")
    if len(classes) != probabilities.shape[1]:
        raise ValueError(
            f"there are {probabilities.shape[1]} columns for {len(classes)} classes; "
            "pass classes=model.classes"
        )
    return float(np.mean((np.eye(len(classes))[codes_in(labels, classes)] - probabilities) ** 2))


def misclassification_rate(y: Any, predicted: Any) -> float:
    """The share of wrong predictions (MCR)."""
    labels = as_labels(y, "y")
    guesses = as_labels(predicted, "predicted", len(labels))
    if all(isinstance(v, str) for v in labels) != all(isinstance(v, str) for v in guesses):
        raise TypeError("one of y and predicted holds text and the other does not")
    return float(np.mean(labels != guesses))
