"""A classifier, a regressor and a transformer for scikit-learn. They need the `sklearn` extra."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from jaxtyping import Float

import fknn_jax as fk
from fknn_jax._fitting.encoding import training_votes
from fknn_jax._fitting.fit import with_ensemble
from fknn_jax._inputs.containers import is_container
from fknn_jax._inputs.labels import as_labels, encode
from fknn_jax._inputs.recordings import are_ragged
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._logit.interface import MAX_ITER, TOL
from fknn_jax._neighbours.posteriors import check_k, checked_votes
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.extras import require

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["FKNNClassifier", "FKNNRegressor", "FKNNTransformer"]

_ARRAY_OPTIONS: dict[str, Any] = {"allow_nd": True, "dtype": [np.float64, np.float32]}
"""Options for scikit-learn's `validate_data` that allow 3-D arrays and keep float32 as it is."""


def _training_data(estimator: Any, X: Any, y: Any) -> tuple[Any, Any]:
    """Validate training data for a scikit-learn estimator, and clear the estimator's earlier fit.

    An ordinary array gets scikit-learn's checks and error messages. Data frames, dicts and curves
    of unequal length are returned unchanged, since converting them to an array would lose
    information.
    """
    # If this fit fails, the attributes of an earlier fit must not be mistaken for its result.
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(estimator, name)
    numeric = isinstance(estimator, RegressorMixin)
    if not is_container(X) and not are_ragged(X):
        X, labels = validate_data(
            estimator, X, y, ensure_min_samples=2, y_numeric=numeric, **_ARRAY_OPTIONS
        )
        # Masked and pandas labels are kept as given: converting them loses their mask or type.
        if not np.ma.isMaskedArray(y) and not hasattr(y, "isna"):
            y = labels
    elif hasattr(X, "shape") and not are_ragged(X):
        validate_data(estimator, X, skip_check_array=True)
    if not numeric:
        check_classification_targets(as_labels(y, "y"))
    return X, y


@contextmanager
def _new_data(estimator: Any, X: Any) -> Iterator[Any]:
    """Yield `X` validated for prediction, and report mismatched column names as scikit-learn does.

    The code in the `with` block decides whether a data frame's columns match the training data. If
    it raises a ValueError and scikit-learn also rejects the columns, the two messages are combined.
    """
    check_is_fitted(estimator, ["classes_", "model_"], all_or_any=any)
    if not is_container(X) and hasattr(estimator, "n_features_in_"):
        X = validate_data(estimator, X, reset=False, **_ARRAY_OPTIONS)
    try:
        yield X
    except ValueError as library_error:
        if hasattr(X, "columns") and hasattr(estimator, "feature_names_in_"):
            try:
                validate_data(estimator, X, reset=False, skip_check_array=True)
            except ValueError as sklearn_error:
                raise ValueError(f"{library_error}\n{sklearn_error}") from None
        raise
    # For an ordinary array, `validate_data` has already given the warning about feature names.
    name, had_names = type(estimator).__name__, hasattr(estimator, "feature_names_in_")
    if _has_feature_names(X) and not had_names:
        warn(f"X has feature names, but {name} was fitted without feature names")
    elif had_names and is_container(X) and not _has_feature_names(X):
        warn(f"X does not have valid feature names, but {name} was fitted with feature names")


def _has_feature_names(X: Any) -> bool:
    """Return whether `X` is a table with string column names, scikit-learn's feature names."""
    # The `columns` of a pyarrow table are its arrays, and not their names.
    names = X.column_names if hasattr(X, "column_names") else getattr(X, "columns", None)
    return names is not None and all(isinstance(name, str) for name in names)


def _as_table(votes: Float[np.ndarray, "p G m"]) -> Float[np.ndarray, "m G*p"]:
    """Reshape the votes of p members for G classes into one row per case, ordered by class."""
    return votes.T.astype(np.float64).reshape(votes.shape[2], -1)


class _Estimator(BaseEstimator):
    """What the classifier and the regressor share."""

    penalty: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters; with `deep`, also the penalty's, such as `penalty__ridge`."""
        params = super().get_params(deep)
        if deep and isinstance(self.penalty, fk.Penalty):
            for field in fields(self.penalty):
                params[f"penalty__{field.name}"] = getattr(self.penalty, field.name)
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, including the penalty's (as in `penalty__ridge`), and return `self`."""
        penalty_fields = {}
        for key in list(params):
            if key.startswith("penalty__"):
                penalty_fields[key.removeprefix("penalty__")] = params.pop(key)
        super().set_params(**params)
        for name in penalty_fields:
            if f"penalty__{name}" not in self.get_params():
                raise ValueError(
                    f"penalty={self.penalty!r} has no {name!r}; set a penalty that has this field"
                )
        if penalty_fields:
            self.penalty = replace(self.penalty, **penalty_fields)
        return self

    def _fit_with(self, function: Any, X: Any, y: Any, weights: Any, groups: Any) -> None:
        options = self.get_params(deep=False)
        key = options.pop("random_state")
        if not isinstance(key, Integral):
            key = check_random_state(key).randint(2**31 - 1)
        self.model_ = function(X, y, weights=weights, groups=groups, key=key, **options)
        self.n_iter_ = max(1, int(self.model_.path.iterations.sum()))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


class FKNNClassifier(ClassifierMixin, _Estimator):
    """A scikit-learn classifier for curves, which wraps `fknn_jax.fit`.

    `X` can be anything that `fknn_jax.fit` accepts. The parameters have the same meaning as there,
    and `random_state` is its `key`.

    Attributes:
        model_: The fitted `Model`, to pass to `fknn_jax.summary`, `explain`, `save` and the plots.
        classes_: The class labels. They are sorted, as scikit-learn expects, even if `ordinal`
            gives them another order.
        n_iter_: The solver's total number of Newton steps over all lambdas, or 1 if it took none.
    """

    def __init__(
        self,
        ensemble: fk.Ensemble | None = None,
        *,
        penalty: Any = None,
        select: str | float | None = None,
        grid: Any = None,
        lambdas: Any = None,
        intercept: bool | None = None,
        penalty_weights: Any = None,
        screen: bool | None = None,
        relax: float = 1.0,
        folds: int = 5,
        random_state: Any = 0,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        max_features: int | None = None,
        class_weight: Any = None,
        max_voters: int | None = None,
        ordinal: Any = False,
        test: bool | None = None,
        prefer_local: bool | None = None,
    ) -> None:
        self.ensemble = ensemble
        self.penalty = penalty
        self.select = select
        self.grid = grid
        self.lambdas = lambdas
        self.intercept = intercept
        self.penalty_weights = penalty_weights
        self.screen = screen
        self.relax = relax
        self.folds = folds
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter
        self.max_features = max_features
        self.class_weight = class_weight
        self.max_voters = max_voters
        self.ordinal = ordinal
        self.test = test
        self.prefer_local = prefer_local

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model, and return the estimator.

        Args:
            X: The curves and other covariates, as for `fknn_jax.fit`.
            y: The class labels.
            sample_weight: A weight for each case, passed to `fknn_jax.fit` as `weights`.
            groups: A group for each case, such as its subject. Cases of one group are left out
                together, so that they do not vote on each other.
        """
        X, labels = _training_data(self, X, y)
        is_ordered_categorical = getattr(getattr(y, "dtype", None), "ordered", False)
        if not is_ordered_categorical:
            y = labels
        self._fit_with(fk.fit, X, y, sample_weight, groups)
        self.classes_, self._ranks = encode(self.model_.classes)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the class probabilities of each case in `X`, in the order of `classes_`."""
        with _new_data(self, X) as new:
            return fk.predict_proba(self.model_, new)[:, np.argsort(self._ranks)]

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class of each case in `X`."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


class FKNNRegressor(RegressorMixin, _Estimator):
    """A scikit-learn regressor for curves, which wraps `fknn_jax.regress`.

    `X` can be anything that `fknn_jax.regress` accepts. The parameters have the same meaning as
    there, and `random_state` is its `key`.

    Attributes:
        model_: The fitted `Model`, to pass to `fknn_jax.summary`, `predict_interval` and the plots.
        n_iter_: The solver's total number of Newton steps over all lambdas, or 1 if it took none.
    """

    def __init__(
        self,
        ensemble: fk.Ensemble | None = None,
        *,
        penalty: Any = None,
        select: str | float | None = None,
        grid: Any = None,
        lambdas: Any = None,
        penalty_weights: Any = None,
        screen: bool | None = None,
        folds: int = 5,
        random_state: Any = 0,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
        max_features: int | None = None,
        max_voters: int | None = None,
        test: bool | None = None,
    ) -> None:
        self.ensemble = ensemble
        self.penalty = penalty
        self.select = select
        self.grid = grid
        self.lambdas = lambdas
        self.penalty_weights = penalty_weights
        self.screen = screen
        self.folds = folds
        self.random_state = random_state
        self.tol = tol
        self.max_iter = max_iter
        self.max_features = max_features
        self.max_voters = max_voters
        self.test = test

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model to the response `y`. The other arguments are as in `FKNNClassifier.fit`."""
        self._fit_with(fk.regress, *_training_data(self, X, y), sample_weight, groups)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the predicted response of each case in `X`."""
        with _new_data(self, X) as new:
            return fk.predict(self.model_, new)


class FKNNTransformer(TransformerMixin, BaseEstimator):
    """A scikit-learn transformer that turns curves into the votes of k-nearest-neighbour members.

    A member's vote for a class is the share of that class among a case's k nearest training cases.
    With G classes and p members there are G × p columns: all members for the first class, then all
    for the second, and so on.

    `fit_transform` leaves each training case out of its own vote, so that the next step of a
    pipeline does not learn from leaked labels. It therefore differs from `fit` followed by
    `transform`. Where many distances tie, a decision tree could still recover a case's label from
    its leave-one-out vote. So a member with many ties gets out-of-fold votes instead, and a member
    for which all cases tie returns the class frequencies.

    Args:
        ensemble: The members. By default they are chosen from the data, as in `fknn_jax.fit`.
        grid: The positions of the curves' points, as for `fknn_jax.fit`.

    Attributes:
        ensemble_: The members that are used.
        classes_: The sorted class labels.
    """

    def __init__(self, ensemble: fk.Ensemble | None = None, *, grid: Any = None) -> None:
        self.ensemble = ensemble
        self.grid = grid

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Store the training data, choose the ensemble if none was given, and return `self`.

        `X` holds the curves and `y` their labels. Cases that share a value in `groups` do not vote
        on each other in `fit_transform`.
        """
        cases = read_cases(*_training_data(self, X, y), self.grid, groups)
        self._cases, self.ensemble_ = with_ensemble(cases, self.ensemble, copies=2)
        self.classes_ = cases.classes.array()
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Return each class's share among each new case's nearest neighbours, for every member.

        There is a row for each case in `X`, and a column for each class and ensemble member.
        """
        with _new_data(self, X) as checked:
            members, new = np.arange(len(self.ensemble_)), self._cases.read_new(checked)
        check_k(self.ensemble_, len(self._cases))
        return _as_table(checked_votes(self._cases, self.ensemble_, members, new))

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None, **others: Any) -> np.ndarray:
        """Fit, and return the members' votes on the training cases, with one row for each case.

        A case's votes are computed without the case itself and, if `groups` is given, without the
        other cases in its group. Further keyword arguments are ignored with a warning.
        """
        if others:
            warn(f"FKNNTransformer ignores {', '.join(others)}")
        self.fit(X, y, groups)
        return _as_table(training_votes(self._cases, self.ensemble_))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the output columns, in the form "class | member".

        Members that would have the same name get "#" and their position, counted from 1, appended.
        `input_features` is only checked against the training columns.
        """
        check_is_fitted(self, "classes_")
        if input_features is not None:
            known = getattr(self, "feature_names_in_", input_features)
            if list(input_features) != list(known):
                raise ValueError("input_features is not equal to feature_names_in_")
            size = getattr(self, "n_features_in_", len(known))
            if len(input_features) != size:
                raise ValueError(f"input_features should have length equal to the {size} features")
        names = [str(member) for member in self.ensemble_.members]
        uses = Counter(names)
        names = [name if uses[name] == 1 else f"{name} #{i}" for i, name in enumerate(names, 1)]
        return np.array([f"{label} | {name}" for label in self.classes_ for name in names], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = True
        return tags
