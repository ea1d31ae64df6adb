"""scikit-learn estimators. They need the `sklearn` extra."""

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
from fknn_jax._inputs.cases import read_cases
from fknn_jax._inputs.containers import is_container
from fknn_jax._inputs.labels import as_labels, encode
from fknn_jax._inputs.recordings import are_ragged
from fknn_jax._logit.interface import MAX_ITER, TOL
from fknn_jax._neighbours.posteriors import check_k, checked_votes
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.extras import require

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["FKNNClassifier", "FKNNTransformer"]

_CURVES: dict[str, Any] = {"allow_nd": True, "dtype": [np.float64, np.float32]}


def _training_data(estimator: Any, X: Any, y: Any) -> tuple[Any, Any]:
    """Plain arrays get scikit-learn's checks and messages. Containers go to the library whole."""
    for name in [name for name in vars(estimator) if name.endswith("_")]:
        delattr(
            estimator, name
        )  # If this fit fails, an earlier one must not seem to be its result.
    if not is_container(X) and not are_ragged(X):
        checked, labels = validate_data(estimator, X, y, ensure_min_samples=2, **_CURVES)
        X, y = checked, y if np.ma.isMaskedArray(y) or hasattr(y, "isna") else labels
    elif hasattr(X, "shape") and not are_ragged(X):
        validate_data(estimator, X, skip_check_array=True)
    check_classification_targets(as_labels(y, "y"))
    return X, y


@contextmanager
def _new_data(estimator: Any, X: Any) -> Iterator[Any]:
    """The library decides whether columns fit. If not, scikit-learn has its say too."""
    check_is_fitted(estimator, "classes_")
    if not is_container(X) and hasattr(estimator, "n_features_in_"):
        X = validate_data(estimator, X, reset=False, **_CURVES)
    try:
        yield X
    except ValueError as ours:
        if hasattr(X, "columns") and hasattr(estimator, "feature_names_in_"):
            try:
                validate_data(estimator, X, reset=False, skip_check_array=True)
            except ValueError as theirs:
                raise ValueError(f"{ours}\n{theirs}") from None
        raise
    # For plain arrays, scikit-learn has given these warnings itself.
    name, had_names = type(estimator).__name__, hasattr(estimator, "feature_names_in_")
    if _has_feature_names(X) and not had_names:
        warn(f"X has feature names, but {name} was fitted without feature names")
    elif had_names and is_container(X) and not _has_feature_names(X):
        warn(f"X does not have valid feature names, but {name} was fitted with feature names")


def _has_feature_names(X: Any) -> bool:
    """Whether scikit-learn would take the columns of a table as the names of features."""
    return hasattr(X, "columns") and all(isinstance(name, str) for name in X.columns)


def _as_table(votes: Float[np.ndarray, "p G m"]) -> Float[np.ndarray, "m G*p"]:
    return votes.T.astype(np.float64).reshape(votes.shape[2], -1)


class FKNNClassifier(ClassifierMixin, BaseEstimator):
    """`fknn_jax.fit` as a classifier, for any `X` that it takes.

    The parameters mean what they do in `fknn_jax.fit`; `random_state` is its `key`.

    Attributes:
        model_: The fitted `Model`, for `fknn_jax.summary`, `explain`, `save` and the plots.
        classes_: The sorted labels, also if they are `ordinal`, as scikit-learn expects.
        n_iter_: The solver's Newton steps over the whole path, counting at least one.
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

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """If `deep`, also the penalty's fields, such as `penalty__ridge`."""
        nested = fields(self.penalty) if deep and isinstance(self.penalty, fk.Penalty) else ()
        own = {f"penalty__{field.name}": getattr(self.penalty, field.name) for field in nested}
        return super().get_params(deep) | own

    def set_params(self, **params: Any) -> Self:
        """Also takes the penalty's fields, such as `penalty__ridge`."""
        nested = {key[9:]: params.pop(key) for key in list(params) if key.startswith("penalty__")}
        super().set_params(**params)
        if unknown := [key for key in nested if f"penalty__{key}" not in self.get_params()]:
            raise ValueError(
                f"penalty={self.penalty!r} has no {unknown[0]!r}; set a penalty that has"
            )
        self.penalty = replace(self.penalty, **nested) if nested else self.penalty
        return self

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model. `sample_weight` and `groups` are `fit`'s `weights` and `groups`."""
        X, labels = _training_data(self, X, y)
        y = y if getattr(getattr(y, "dtype", None), "ordered", False) else labels
        options = self.get_params(deep=False)
        key = options.pop("random_state")
        key = key if isinstance(key, Integral) else check_random_state(key).randint(2**31 - 1)
        self.model_ = fk.fit(X, y, weights=sample_weight, groups=groups, key=key, **options)
        self.classes_, self._ranks = encode(self.model_.classes)
        self.n_iter_ = max(1, int(self.model_.path.iterations.sum()))
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities, with columns in the order of `classes_`."""
        with _new_data(self, X) as new:
            return fk.predict_proba(self.model_, new)[:, np.argsort(self._ranks)]

    def predict(self, X: Any) -> np.ndarray:
        """The most probable classes."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


class FKNNTransformer(TransformerMixin, BaseEstimator):
    """The members' posteriors as features: G × p columns, class by class.

    `fit_transform` leaves each training case out, so that the next step of a pipeline does not
    learn from cases that voted for themselves. It therefore differs from `fit` then `transform`.
    Members with many ties are counted out of fold there, and those for which all cases tie give the
    class shares, since a tree could read a case's own label from their leave-one-out votes.

    Attributes:
        ensemble_: The members, which are automatic if `ensemble` is None.
        classes_: The sorted labels.
    """

    def __init__(self, ensemble: fk.Ensemble | None = None, *, grid: Any = None) -> None:
        self.ensemble = ensemble
        self.grid = grid

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Keep the training curves and their labels."""
        cases = read_cases(*_training_data(self, X, y), self.grid, groups)
        self._cases, self.ensemble_ = with_ensemble(cases, self.ensemble, copies=2)
        self.classes_ = cases.classes.array()
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The posteriors of new curves."""
        with _new_data(self, X) as checked:
            members, new = np.arange(len(self.ensemble_)), self._cases.read_new(checked)
        check_k(self.ensemble_, len(self._cases))
        return _as_table(checked_votes(self._cases, self.ensemble_, members, new))

    def fit_transform(self, X: Any, y: Any = None, groups: Any = None, **others: Any) -> np.ndarray:
        """Fit, and return the posteriors of the training curves, each without its own group."""
        if others:
            warn(f"FKNNTransformer ignores {', '.join(others)}")
        self.fit(X, y, groups)
        return _as_table(training_votes(self._cases, self.ensemble_))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names of the form "class | member", with the member's ID if another reads the same."""
        check_is_fitted(self, "classes_")
        if input_features is not None:
            known = getattr(self, "feature_names_in_", input_features)
            if list(input_features) != list(known):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != (size := getattr(self, "n_features_in_", len(known))):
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
