"""scikit-learn estimators. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np

import fknn_jax as fk
from fknn_jax._fitting.fit import with_ensemble
from fknn_jax._inputs.cases import read_cases
from fknn_jax._inputs.containers import unwrap
from fknn_jax._logit.interface import MAX_ITER, TOL
from fknn_jax._neighbours.posteriors import checked_votes
from fknn_jax._runtime.extras import require

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin  # noqa: E402
from sklearn.utils import check_random_state  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["FKNNClassifier", "FKNNTransformer"]

_CURVES: dict[str, Any] = {"allow_nd": True, "dtype": [np.float64, np.float32]}


def _training_data(estimator: Any, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    X, grid = unwrap(X)
    X, y = validate_data(estimator, X, y, ensure_min_samples=2, **_CURVES)
    check_classification_targets(y)
    return X, y, grid if estimator.grid is None else estimator.grid


def _new_data(estimator: Any, X: Any) -> tuple[np.ndarray, Any]:
    check_is_fitted(estimator)
    X, grid = unwrap(X)
    return validate_data(
        estimator, X, reset=False, **_CURVES
    ), grid if estimator.grid is None else None


class FKNNClassifier(ClassifierMixin, BaseEstimator):
    """`fknn_jax.fit` as a classifier, for `X` of shape (n, T) or (n, channels, T).

    The parameters mean what they do in `fknn_jax.fit`; `random_state` is its `key`.

    Attributes:
        model_: The fitted `Model`, for `fknn_jax.summary`, `explain`, `save` and the plots.
        classes_: The sorted labels.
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
        intercept: bool = False,
        penalty_weights: Any = None,
        screen: bool | None = None,
        relax: float = 1.0,
        folds: int = 5,
        random_state: Any = 0,
        tol: float = TOL,
        max_iter: int = MAX_ITER,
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model. `sample_weight` and `groups` are `fit`'s `weights` and `groups`."""
        X, y, grid = _training_data(self, X, y)
        options = self.get_params(deep=False) | {"grid": grid}
        key = options.pop("random_state")
        key = key if isinstance(key, int) else check_random_state(key).randint(2**31 - 1)
        self.model_ = fk.fit(X, y, weights=sample_weight, groups=groups, key=key, **options)
        self.classes_ = self.model_.classes
        self.n_iter_ = max(1, int(self.model_.path.iterations.sum()))
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Probabilities, with columns in the order of `classes_`."""
        X, grid = _new_data(self, X)
        return fk.predict_proba(self.model_, X, grid=grid)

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

    Attributes:
        ensemble_: The members, which are automatic if `ensemble` is None.
        classes_: The sorted labels.
    """

    def __init__(self, ensemble: fk.Ensemble | None = None, *, grid: Any = None) -> None:
        self.ensemble = ensemble
        self.grid = grid

    def fit(self, X: Any, y: Any) -> Self:
        """Keep the training curves and their labels."""
        X, y, grid = _training_data(self, X, y)
        cases, self.ensemble_ = with_ensemble(read_cases(X, y, grid), self.ensemble, copies=2)
        self.classes_, self._cases = cases.classes.array(), cases
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The posteriors of new curves."""
        X, grid = _new_data(self, X)
        return self._posteriors(self._cases.read_new(X, grid))

    def fit_transform(self, X: Any, y: Any = None, **_: Any) -> np.ndarray:
        """Fit, and return the leave-one-out posteriors of the training curves."""
        return self.fit(X, y)._posteriors(None)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Names of the form "class | member"."""
        check_is_fitted(self)
        return np.array(
            [f"{g} | {m}" for g in self.classes_ for m in self.ensemble_.members], object
        )

    def _posteriors(self, query: Any) -> np.ndarray:
        w = checked_votes(self._cases, self.ensemble_, np.arange(len(self.ensemble_)), query).T
        return w.astype(np.float64).reshape(len(w), -1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.target_tags.required = True
        return tags
