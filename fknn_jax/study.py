"""Comparing methods over repeated random splits, as the paper does."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._explanation.importance import importance
from fknn_jax._inputs.labels import as_labels, encode
from fknn_jax._inspection.scores import brier_score, misclassification_rate
from fknn_jax._model.model import Model
from fknn_jax._model.predict import predict_proba
from fknn_jax._runtime.checks import count
from fknn_jax._runtime.keys import seed_of
from fknn_jax._runtime.progress import progress

__all__ = ["Scores", "draw_splits", "evaluate"]

Split = tuple[Int[np.ndarray, " train"], Int[np.ndarray, " test"]]


@dataclass(frozen=True, eq=False)
class Scores:
    """One method's results, with one row per split.

    Attributes:
        brier: The Brier score on the test cases.
        mcr: The misclassification rate on the test cases.
        rfi: Shape (splits, p), for methods that return a `Model` with the same members each time.
    """

    brier: Float[np.ndarray, " splits"]
    mcr: Float[np.ndarray, " splits"]
    rfi: Float[np.ndarray, "splits p"] | None


def draw_splits(
    key: Any, y: Any, *, train: int | Mapping[Any, int], test: int | Mapping[Any, int], repeats: int
) -> list[Split]:
    """Random disjoint draws of training and test cases, with fixed numbers from each class.

    All splits have the same size, so a method compiles once for all of them. Asking for more
    repeats leaves the earlier splits as they were.

    Args:
        key: A JAX key or an integer.
        y: The labels.
        train: The training cases per class: one number, or a dict by label.
        test: Likewise, the test cases.
        repeats: The number of splits.

    Returns:
        A list of (training indices, test indices).
    """
    classes, codes = encode(as_labels(y, "y"))
    plan = []
    for code, label in enumerate(classes.tolist()):
        own = np.flatnonzero(codes == code)
        first, second = _size(train, label, "train"), _size(test, label, "test")
        if first + second > len(own):
            raise ValueError(
                f"class {label!r} has {len(own)} cases, too few for {first} + {second}"
            )
        plan.append((own, first, second))
    rng, splits = np.random.default_rng(seed_of(key)), []
    for _ in range(count(repeats, "repeats")):
        drawn = [np.split(rng.permutation(own)[: a + b], [a]) for own, a, b in plan]
        training, testing = (np.concatenate(part) for part in zip(*drawn, strict=True))
        splits.append((training, testing))
    return splits


def _size(sizes: int | Mapping[Any, int], label: Any, name: str) -> int:
    if isinstance(sizes, Mapping) and label not in sizes:
        raise ValueError(f"{name} has no number for class {label!r}")
    return count(sizes[label] if isinstance(sizes, Mapping) else sizes, name)


def evaluate(
    methods: Mapping[str, Callable[[Any, Any], Any]], x: Any, y: Any, splits: Iterable[Split]
) -> dict[str, Scores]:
    """Fit every method on each split's training cases, and score it on the test cases.

    Args:
        methods: Functions of `(x, y)`, by name. Each returns a `Model`, or a fitted classifier
            with `predict_proba` and `classes_`. They all get the same `x` and `y` objects.
        x: The covariates, as for `fit`.
        y: The labels.
        splits: Pairs of index arrays, from `draw_splits` or a scikit-learn splitter.
    """
    labels, splits = as_labels(y, "y"), list(splits)
    rows: dict[str, list[Any]] = {name: [] for name in methods}
    for train, test in progress(splits, len(splits), "Splits"):
        if np.intersect1d(train, test).size:
            raise ValueError("a split has cases that are in both its training and its test part")
        known, known_labels, new = _take(x, train), labels[train], _take(x, test)
        for name, method in methods.items():
            fitted = method(known, known_labels)
            ours = isinstance(fitted, Model)
            chances = predict_proba(fitted, new) if ours else fitted.predict_proba(new)
            classes = fitted.classes if ours else np.asarray(fitted.classes_)
            brier = brier_score(labels[test], chances, classes)
            mcr = misclassification_rate(labels[test], classes[chances.argmax(axis=1)])
            rows[name].append((brier, mcr, (fitted.ensemble, importance(fitted)) if ours else None))
    return {name: _scores(results) for name, results in rows.items()}


def _scores(results: list[Any]) -> Scores:
    brier, mcr, models = zip(*results, strict=True)
    comparable = all(model is not None and model[0] == models[0][0] for model in models)
    return Scores(
        np.array(brier), np.array(mcr), np.array([m[1] for m in models]) if comparable else None
    )


def _take(x: Any, cases: Int[np.ndarray, " m"]) -> Any:
    if isinstance(x, Mapping):
        return {name: _take(values, cases) for name, values in x.items()}
    if hasattr(x, "iloc"):
        return x.iloc[cases]
    return (np.asarray(x) if isinstance(x, list | tuple) else x)[cases]
