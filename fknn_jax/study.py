"""Comparing classifiers over repeated random splits into training and test cases."""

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
from fknn_jax._runtime.checks import read_count
from fknn_jax._runtime.keys import seed_of
from fknn_jax._runtime.progress import progress

__all__ = ["Scores", "draw_splits", "evaluate"]

Split = tuple[Int[np.ndarray, " train"], Int[np.ndarray, " test"]]


@dataclass(frozen=True, eq=False)
class Scores:
    """The test scores of one classification method, with one entry for each train/test split.

    Attributes:
        brier: The Brier score on the test cases.
        mcr: The misclassification rate on the test cases.
        rfi: The relative feature importance of each of the p ensemble members, in percent, of shape
            (splits, p). It is None unless the method returns a `Model` with the same members for
            every split.
    """

    brier: Float[np.ndarray, " splits"]
    mcr: Float[np.ndarray, " splits"]
    rfi: Float[np.ndarray, "splits p"] | None


def draw_splits(
    key: Any, y: Any, *, train: int | Mapping[Any, int], test: int | Mapping[Any, int], repeats: int
) -> list[Split]:
    """Draw random splits into training and test cases, with fixed numbers from each class.

    No case is in both parts of a split. All splits have the same size, so a method is compiled only
    once for all of them. With the same key, a larger `repeats` adds splits and leaves the earlier
    ones unchanged.

    Args:
        key: A JAX key or an integer seed.
        y: The class labels.
        train: The number of training cases per class: one number, or a dict by label.
        test: The number of test cases per class: one number, or a dict by label.
        repeats: The number of splits.

    Returns:
        A list of pairs (training indices, test indices).
    """
    classes, codes = encode(as_labels(y, "y"))
    plan = []
    for code, label in enumerate(classes.tolist()):
        cases = np.flatnonzero(codes == code)
        n_train, n_test = _size(train, label, "train"), _size(test, label, "test")
        if n_train + n_test > len(cases):
            raise ValueError(
                f"class {label!r} has {len(cases)} cases, too few for {n_train} training and "
                f"{n_test} test cases"
            )
        plan.append((cases, n_train, n_test))
    rng, splits = np.random.default_rng(seed_of(key)), []
    for _ in range(read_count(repeats, "repeats")):
        drawn = [
            np.split(rng.permutation(cases)[: n_train + n_test], [n_train])
            for cases, n_train, n_test in plan
        ]
        training, testing = (np.concatenate(part) for part in zip(*drawn, strict=True))
        splits.append((training, testing))
    return splits


def _size(sizes: int | Mapping[Any, int], label: Any, name: str) -> int:
    if isinstance(sizes, Mapping) and label not in sizes:
        raise ValueError(f"{name} has no number for class {label!r}")
    return read_count(sizes[label] if isinstance(sizes, Mapping) else sizes, name)


def evaluate(
    methods: Mapping[str, Callable[[Any, Any], Any]], x: Any, y: Any, splits: Iterable[Split]
) -> dict[str, Scores]:
    """Fit every method on each split's training cases, and score it on the split's test cases.

    Args:
        methods: Functions of `(x, y)`, by name. Each returns a `Model`, or a fitted classifier with
            `predict_proba` and `classes_`. Within a split they all get the same `x` and `y`
            objects, so they must not modify them.
        x: The curves and other covariates, as for `fit`.
        y: The class labels.
        splits: Pairs of training and test indices, from `draw_splits` or a scikit-learn splitter.

    Returns:
        The `Scores` of each method, by its name.
    """
    labels, splits = as_labels(y, "y"), list(splits)
    rows: dict[str, list[Any]] = {name: [] for name in methods}
    for train, test in progress(splits, len(splits), "Splits"):
        if np.intersect1d(train, test).size:
            raise ValueError("a split has cases that are in both its training and its test part")
        x_train, y_train, x_test = _take(x, train), labels[train], _take(x, test)
        for name, method in methods.items():
            fitted = method(x_train, y_train)
            member_importance = None
            if isinstance(fitted, Model):
                probabilities, classes = predict_proba(fitted, x_test), fitted.classes
                member_importance = fitted.ensemble, importance(fitted)
            else:
                probabilities, classes = fitted.predict_proba(x_test), np.asarray(fitted.classes_)
            brier = brier_score(labels[test], probabilities, classes)
            mcr = misclassification_rate(labels[test], classes[probabilities.argmax(axis=1)])
            rows[name].append((brier, mcr, member_importance))
    return {name: _scores(results) for name, results in rows.items()}


def _scores(results: list[Any]) -> Scores:
    """Collect one method's results over all splits into `Scores`.

    Each result is `(brier, mcr, importance)`, where `importance` is None or a pair of the ensemble
    and its members' importances. The importances are kept only if all ensembles are equal.
    """
    brier, mcr, importances = zip(*results, strict=True)
    rfi = None
    if all(entry is not None and entry[0] == importances[0][0] for entry in importances):
        rfi = np.array([percent for _, percent in importances])
    return Scores(np.array(brier), np.array(mcr), rfi)


def _take(x: Any, cases: Int[np.ndarray, " m"]) -> Any:
    """Return the given cases (rows) of an array, a list, a pandas object or a dict of those."""
    if isinstance(x, Mapping):
        return {name: _take(values, cases) for name, values in x.items()}
    if hasattr(x, "iloc"):
        return x.iloc[cases]
    return (np.asarray(x) if isinstance(x, list | tuple) else x)[cases]
