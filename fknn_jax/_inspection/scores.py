"""The paper's two measures of prediction error."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._inputs.labels import as_labels, codes_in, encode
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace


def brier_score(y: Any, probabilities: Any, classes: Any = None) -> float:
    """The mean squared error of the probabilities, over cases and classes as in the paper.

    It can be traced. A traced `y` that does not match the columns gives NaN instead of an error.

    Args:
        y: The true labels.
        probabilities: Shape (n, G).
        classes: The label of each column, such as `model.classes`. By default the sorted labels
            of `y`, which then has to contain every class. Always pass them for an ordinal
            model, whose columns need not be sorted.
    """
    codes, probabilities = _read(y, probabilities, classes)
    truth = codes[:, None] == np.arange(probabilities.shape[1])[None]
    return _mean((truth - probabilities) ** 2, (codes >= 0).all())


def misclassification_rate(y: Any, predicted: Any, classes: Any = None) -> float:
    """The share of wrong predictions (MCR). It can be traced.

    Args:
        y: The true labels.
        predicted: The predicted labels, or probabilities of shape (n, G).
        classes: For probabilities, the label of each column, as for `brier_score`.
    """
    if getattr(predicted, "ndim", 1) == 2 and predicted.shape[1] > 1:
        codes, probabilities = _read(y, predicted, classes)
        wrong = codes != probabilities.argmax(axis=1)
        return _mean(wrong, (codes >= 0).all() & (probabilities == probabilities).all())
    labels = _labels(y, "y")
    guesses = _labels(predicted, "predicted", len(labels))
    if _is_text(labels) != _is_text(guesses):
        raise TypeError("one of y and predicted holds text and the other does not")
    return _mean(labels != guesses, True)


def _mean(errors: AnyArray, valid: Bool[AnyArray, ""]) -> float:
    mean: Any = errors.mean()
    return namespace(mean).where(valid, mean, np.nan) if is_traced(mean) else float(mean)


def _read(
    y: Any, probabilities: Any, classes: Any
) -> tuple[Int[AnyArray, " n"], Float[AnyArray, "n G"]]:
    """The column of each true label, and the checked probabilities."""
    traced = is_traced(probabilities)
    probabilities = jnp.asarray(probabilities) if traced else np.asarray(probabilities, np.float64)
    if probabilities.ndim != 2 or not (traced or np.isfinite(probabilities).all()):
        raise ValueError(
            f"probabilities must be finite and of shape (n, G), not {probabilities.shape}"
        )
    n, n_classes = probabilities.shape
    return _codes(_labels(y, "y", n), classes, n_classes), probabilities


def _labels(labels: Any, name: str, n: int | None = None) -> AnyArray:
    if not is_traced(labels):
        return as_labels(labels, name, n)
    labels = jnp.asarray(labels)
    as_labels(np.zeros(labels.shape), name, n)  # Only the shape can be checked.
    return labels.ravel()


def _is_text(labels: AnyArray) -> bool:
    return not is_traced(labels) and all(isinstance(label, str) for label in labels)


def _codes(labels: AnyArray, classes: Any, n_classes: int) -> Int[AnyArray, " n"]:
    """The column of each label. Under a trace it is -1 for a label that has none."""
    if classes is not None:
        classes = _labels(classes, "classes")
    elif is_traced(labels):  # The codes 0 … G−1 need not all occur, but other labels must.
        distinct = jnp.unique(labels, size=n_classes)
        classes = jnp.where((jnp.diff(distinct) > 0).all(), distinct, jnp.arange(n_classes))
    else:
        classes = encode(labels)[0]
    if len(classes) != n_classes:
        raise ValueError(
            f"there are {n_classes} columns for {len(classes)} classes; pass classes=model.classes"
        )
    if not is_traced(labels, classes):
        return codes_in(labels, classes)
    matches = labels[:, None] == classes[None]
    return jnp.where(matches.any(axis=1), matches.argmax(axis=1), -1)
