"""Two measures of prediction error: the Brier score and the misclassification rate."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._inputs.labels import as_labels, codes_in, encode
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace


def brier_score(y: Any, probabilities: Any, classes: Any = None) -> float:
    """Return the Brier score: the mean squared error of predicted class probabilities.

    The mean is over both cases and classes. This function can be traced by JAX. A traced `y` with a
    label that has no column then gives NaN instead of an error.

    Args:
        y: The true labels.
        probabilities: The predicted probabilities, shape (n, G).
        classes: The label of each column, such as `model.classes`. By default these are the sorted
            labels of `y`, which must then contain every class. Always pass them for an ordinal
            model, whose columns need not be sorted.
    """
    codes, probabilities = _read_probabilities(y, probabilities, classes)
    truth = codes[:, None] == np.arange(probabilities.shape[1])[None]
    return _mean((truth - probabilities) ** 2, (codes >= 0).all())


def misclassification_rate(y: Any, predicted: Any, classes: Any = None) -> float:
    """Return the fraction of wrong predictions (MCR). This function can be traced by JAX.

    Args:
        y: The true labels.
        predicted: The predicted labels, or probabilities of shape (n, G).
        classes: For probabilities, the label of each column, as for `brier_score`.
    """
    if getattr(predicted, "ndim", 1) == 2 and predicted.shape[1] > 1:
        codes, probabilities = _read_probabilities(y, predicted, classes)
        wrong = codes != probabilities.argmax(axis=1)
        has_no_nan = (probabilities == probabilities).all()
        return _mean(wrong, (codes >= 0).all() & has_no_nan)
    labels = _read_labels(y, "y")
    guesses = _read_labels(predicted, "predicted", len(labels))
    if _is_text(labels) != _is_text(guesses):
        raise TypeError("one of y and predicted holds text and the other does not")
    return _mean(labels != guesses, True)


def _mean(errors: AnyArray, valid: Bool[AnyArray, ""]) -> float:
    """Return the mean of `errors`. Under a JAX trace it is NaN unless `valid` is true."""
    mean: Any = errors.mean()
    return namespace(mean).where(valid, mean, np.nan) if is_traced(mean) else float(mean)


def _read_probabilities(
    y: Any, probabilities: Any, classes: Any
) -> tuple[Int[AnyArray, " n"], Float[AnyArray, "n G"]]:
    """Check a matrix of probabilities, and return the column index of each true label with it."""
    traced = is_traced(probabilities)
    probabilities = jnp.asarray(probabilities) if traced else np.asarray(probabilities, np.float64)
    if probabilities.ndim != 2 or not (traced or np.isfinite(probabilities).all()):
        raise ValueError(
            f"probabilities must be finite and of shape (n, G), not {probabilities.shape}"
        )
    n, n_classes = probabilities.shape
    return _codes(_read_labels(y, "y", n), classes, n_classes), probabilities


def _read_labels(labels: Any, name: str, n: int | None = None) -> AnyArray:
    """Check that `labels` is a vector, of length `n` if given, and return it as a flat array.

    `name` is the argument's name for error messages. Under a trace only the shape is checked.
    """
    if not is_traced(labels):
        return as_labels(labels, name, n)
    labels = jnp.asarray(labels)
    as_labels(np.zeros(labels.shape), name, n)
    return labels.ravel()


def _is_text(labels: AnyArray) -> bool:
    return not is_traced(labels) and all(isinstance(label, str) for label in labels)


def _codes(labels: AnyArray, classes: Any, n_classes: int) -> Int[AnyArray, " n"]:
    """Return the index of each label in `classes`, which are by default the sorted distinct labels.

    An unknown label is an error, except under a JAX trace, where it gets -1.
    """
    if classes is not None:
        classes = _read_labels(classes, "classes")
    elif is_traced(labels):
        # If fewer than G distinct labels occur, they are taken to be the codes 0 … G−1.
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
