"""The distance behind `Ridge`, which regresses the one-hot class labels on feature vectors.

The regression is fitted once, and the fit without a case or group comes from its hat matrix.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, matmul, rows_at, take
from fknn_jax._runtime.linear import safe_sqrt
from fknn_jax._runtime.loops import is_differentiable, repeat
from fknn_jax._runtime.precision import in_float64_on_cpu
from fknn_jax.semimetrics._distances import (
    Distance,
    Embedded,
    Ties,
    Voters,
    euclidean,
    sum_over_rows,
)
from fknn_jax.semimetrics._hat_matrix import HatMatrix, left_out_residuals, solve_ridge


class _Prediction(NamedTuple):
    """The parts of a fitted ridge regression that are needed to find a new case's neighbours."""

    mean: Float[Array, "F 1"]
    slopes: Float[Array, "G F"]
    fitted: Float[Array, "G n"]
    """The ridge regression's predictions of the one-hot class labels, for the training cases.

    The intercept is omitted, because it cancels in every distance.
    """
    n_classes: Int[Array, ""]


class _Regression(NamedTuple):
    """A fitted ridge regression, with what is needed to remove any case or group from the fit."""

    prediction: _Prediction
    hat: HatMatrix
    left_out: Float[Array, "n G"]
    """Each training case's one-hot label minus its prediction by the ridge regression that is
    fitted without the case's group.
    """
    voters: Voters


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RidgeScores(Distance):
    """The Euclidean distance between class indicators predicted by ridge regression.

    If the query is a training case, the predictions come from the fit without its group.
    """

    shrinkage: Float[AnyArray, ""]

    learns: ClassVar[bool] = True
    supervised: ClassVar[bool] = True

    def learn(self, train: Embedded, voters: Voters) -> _Regression:
        regress = partial(_regress, dtype=train.values.dtype)
        if is_differentiable() or train.values.dtype == np.float64:
            return regress(train, voters, self.shrinkage)
        # The normal equations can lose several of the seven digits that float32 has.
        return in_float64_on_cpu(regress, train, voters, self.shrinkage)

    def for_new_cases(self, learned: _Regression, parts: int) -> list[Any]:
        blocks = jnp.split(learned.prediction.fitted, parts, axis=1)
        return [learned.prediction._replace(fitted=fitted) for fitted in blocks]

    def between(
        self, learned: _Regression | _Prediction, query: Embedded, cases: Array
    ) -> Float[Array, "n m"]:
        if isinstance(learned, _Prediction):
            predicted = matmul(learned.slopes, query.values - learned.mean)
            return euclidean(learned.fitted, predicted, learned.n_classes)
        if learned.voters.grouped:
            return _distances_without_group(learned, jnp.maximum(cases, 0))
        return _distances_without_case(learned, jnp.maximum(cases, 0))

    def loadings(self, learned: _Prediction) -> Float[Array, "G F"]:
        return learned.slopes

    def ties(self, dtype: np.dtype) -> Ties:
        precision = max(2 * float(np.finfo(dtype).eps), 1e-11)
        return Ties(0, 0, precision, precision)


def _regress(train: Embedded, voters: Voters, shrinkage: Array, dtype: np.dtype) -> _Regression:
    """Fit a ridge regression of the class indicators on the standardised training features.

    `dtype` is the precision in which the features were computed, which decides whether a feature
    counts as constant. The regression itself may run in a higher precision.
    """
    x, present = train.values, voters.present[None]
    mean = voters.mean(x)
    scale = _scale(voters.mean((x - mean) ** 2), mean, float(np.finfo(dtype).eps))
    standardised = (x - mean) * scale
    design = jnp.where(present, standardised, 0)
    is_class = (np.arange(voters.class_slots, dtype=np.int32) < voters.n_classes)[:, None]
    targets = jnp.where(
        is_class & present, voters.targets(x.dtype) - 1 / voters.n_classes.astype(x.dtype), 0
    )

    hat, outer, inner = solve_ridge(design, shrinkage, train.width, voters)
    coef = matmul(matmul(targets, inner.T), outer.T)

    # The intercept is penalised like a slope. It is orthogonal to the centred features, so it adds
    # the same constant to every entry of the hat matrix.
    fitted = matmul(coef, standardised)  # Held-out cases need their predictions too.
    intercept_leverage = 1 / (present.sum().astype(x.dtype) + shrinkage)
    residuals = targets - fitted - intercept_leverage * targets.sum(axis=1, keepdims=True)
    left_out = left_out_residuals(hat, intercept_leverage, residuals.T, voters)
    return _Regression(
        _Prediction(mean, coef * scale.T, fitted, voters.n_classes), hat, left_out, voters
    )


def _scale(variance: Float[Array, "F 1"], mean: Float[Array, "F 1"], eps: float) -> Array:
    """Return the factor by which each centred predictor of the ridge regression is standardised.

    A predictor is divided by its standard deviation plus a tenth of the predictors' mean standard
    deviation, so that nearly constant ones are not amplified. One that varies only by rounding
    error gets the factor 0. All factors are then scaled to make a case's mean squared norm 1.
    """
    varies, spread = variance > (64 * eps * mean) ** 2, safe_sqrt(variance)
    mean_spread = jnp.sum(spread, where=varies) / jnp.maximum(varies.sum(), 1).astype(spread.dtype)
    scale = jnp.where(varies, 1 / jnp.where(varies, spread + 0.1 * mean_spread, 1), 0)
    return scale / jnp.maximum(safe_sqrt(jnp.sum(variance * scale**2)), 1e-10)


def _distances_without_case(learned: _Regression, cases: Int[Array, " m"]) -> Array:
    """Return the distances from all training cases to each of the training cases `cases`.

    Column j compares the predictions of the ridge regression fitted without case `cases[j]`.
    """
    fitted = learned.prediction.fitted
    influence = learned.hat.columns_for(cases)
    influence = influence - influence[cases, np.arange(len(cases), dtype=np.int32)][None]
    query_fitted, left_out = fitted[:, cases], take(learned.left_out, cases).T

    def squared_difference(
        train_value: Array, query_value: Array, residual: Array
    ) -> Float[Array, "n m"]:
        return (train_value[:, None] - query_value[None] - influence * residual[None]) ** 2

    return safe_sqrt(
        sum_over_rows(
            squared_difference, (fitted, query_fitted, left_out), learned.voters.n_classes
        )
    )


def _distances_without_group(learned: _Regression, cases: Int[Array, " m"]) -> Array:
    """Return the distances from all training cases to each of the training cases `cases`.

    Column j compares the predictions of the ridge regression fitted without the whole group of case
    `cases[j]`.
    """
    fitted, voters, hat = learned.prediction.fitted, learned.voters, learned.hat
    same_group = voters.groups[:, None] == take(voters.groups, cases)[None]

    def add_class(g: Array, total: Float[Array, "n m"]) -> Array:
        left_out = jnp.where(same_group, rows_at(learned.left_out.T, g, 1).T, 0)
        correction = matmul(
            hat.rows, left_out if hat.columns is None else matmul(hat.columns, left_out)
        )
        refitted = rows_at(fitted, g, 1).T - correction
        query_refitted = refitted[cases, np.arange(len(cases), dtype=np.int32)]
        return total + (refitted - query_refitted[None]) ** 2

    return safe_sqrt(
        repeat(voters.n_classes, len(fitted), add_class, jnp.zeros(same_group.shape, fitted.dtype))
    )
