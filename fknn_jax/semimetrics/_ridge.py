"""Ridge regression on the class indicators, in which leaving a group out is a small exact update.

With the hat matrix H, and the errors r that a group S gets when it is left out, the fitted values
without S are those with it less `H[:, S] @ r`.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, matmul, rows_at, take
from fknn_jax._runtime.linear import inverse_root, root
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


class _Hat(NamedTuple):
    """H is `rows @ columns`, or just `rows` if there are more features than cases."""

    rows: Float[Array, "n rank"]
    columns: Float[Array, "rank n"] | None

    def towards(self, cases: Int[Array, " m"]) -> Float[Array, "n m"]:
        own = take(self.rows, cases).T
        return own if self.columns is None else matmul(self.rows, own)

    def within(self, cases: Int[Array, " size"]) -> Float[Array, "size size"]:
        rows = self.rows[cases]
        return rows[:, cases] if self.columns is None else matmul(rows, rows.T)


class _Prediction(NamedTuple):
    """All that new cases need."""

    mean: Float[Array, "F 1"]
    slopes: Float[Array, "G F"]
    fitted: Float[Array, "G n"]
    """Without the intercept, which no distance sees."""
    n_classes: Int[Array, ""]


class _Regression(NamedTuple):
    prediction: _Prediction
    hat: _Hat
    errors: Float[Array, "n G"]
    voters: Voters


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RidgeScores(Distance):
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
        runs = jnp.split(learned.prediction.fitted, parts, axis=1)
        return [learned.prediction._replace(fitted=fitted) for fitted in runs]

    def between(
        self, learned: _Regression | _Prediction, query: Embedded, cases: Array
    ) -> Float[Array, "n m"]:
        if isinstance(learned, _Prediction):
            predicted = matmul(learned.slopes, query.values - learned.mean)
            return euclidean(learned.fitted, predicted, learned.n_classes)
        without = _without_groups if learned.voters.grouped else _without_cases
        return without(learned, jnp.maximum(cases, 0))

    def loadings(self, learned: _Prediction) -> Float[Array, "G F"]:
        return learned.slopes

    def ties(self, dtype: np.dtype) -> Ties:
        precision = max(2 * float(np.finfo(dtype).eps), 1e-11)
        return Ties(0, 0, precision, precision)


def _regress(train: Embedded, voters: Voters, shrinkage: Array, dtype: np.dtype) -> _Regression:
    x, present = train.values, voters.present[None]
    mean = voters.mean(x)
    scale = _scale(voters.mean((x - mean) ** 2), mean, float(np.finfo(dtype).eps))
    design = jnp.where(present, (x - mean) * scale, 0)
    real = (np.arange(voters.class_slots, dtype=np.int32) < voters.n_classes)[:, None]
    targets = jnp.where(
        real & present, voters.one_hot(x.dtype) - 1 / voters.n_classes.astype(x.dtype), 0
    )

    damping = shrinkage * jnp.eye(min(design.shape), dtype=x.dtype)
    if len(design) < design.shape[1]:
        factor = inverse_root(matmul(design, design.T) + damping, train.width)
        white = matmul(factor, design)
        hat, coef = _Hat(white.T, white), matmul(matmul(targets, white.T), factor)
    else:
        factor = inverse_root(_gram(design, train.width) + damping, voters.n_cases)
        inverse = matmul(factor.T, factor)
        hat = _Hat(jnp.eye(len(factor), dtype=x.dtype) - shrinkage * inverse, None)
        coef = matmul(design, matmul(inverse, targets.T)).T

    # The intercept is penalised like a slope. Being orthogonal, it adds `pull` to all of H.
    fitted, pull = matmul(coef, design), 1 / (present.sum().astype(x.dtype) + shrinkage)
    residuals = targets - fitted - pull * targets.sum(axis=1, keepdims=True)
    errors = _left_out_errors(hat, pull, residuals.T, voters)
    return _Regression(
        _Prediction(mean, coef * scale.T, fitted, voters.n_classes), hat, errors, voters
    )


def _gram(design: Float[Array, "F n"], width: Int[Array, ""]) -> Float[Array, "n n"]:
    size = math.gcd(len(design), 256)

    def add(step: Array, total: Array) -> Array:
        rows = rows_at(design, step * size, size)
        return total + matmul(rows.T, rows)

    none = jnp.zeros((design.shape[1],) * 2, design.dtype)
    return repeat((width + size - 1) // size, len(design) // size, add, none)


def _scale(variance: Float[Array, "F 1"], mean: Float[Array, "F 1"], eps: float) -> Array:
    """Standardise, with a floor under nearly constant features, to a mean squared norm of 1."""
    varies, spread = variance > (64 * eps * mean) ** 2, root(variance)
    typical = jnp.sum(spread, where=varies) / jnp.maximum(varies.sum(), 1).astype(spread.dtype)
    scale = jnp.where(varies, 1 / jnp.where(varies, spread + 0.1 * typical, 1), 0)
    return scale / jnp.maximum(root(jnp.sum(variance * scale**2)), 1e-10)


def _left_out_errors(
    hat: _Hat, pull: Array, residuals: Float[Array, "n G"], voters: Voters
) -> Array:
    if not voters.grouped:
        leverage = jnp.diagonal(hat.rows) if hat.columns is None else (hat.columns**2).sum(axis=0)
        return jnp.where(
            voters.present[:, None], residuals / jnp.maximum(1 - pull - leverage[:, None], 1e-12), 0
        )

    def of_group(cases: Int[Array, " size"]) -> Float[Array, "size G"]:
        real = ((cases >= 0) & voters.present[cases])[:, None]
        groups = voters.groups[cases]
        together = real & real.T & (groups[:, None] == groups[None])
        own = jnp.where(together, hat.within(cases) + pull, 0)
        used = len(cases) if small else (cases >= 0).sum()
        factor = inverse_root(jnp.eye(len(cases), dtype=own.dtype) - own, used)
        return matmul(factor.T, matmul(factor, jnp.where(real, residuals[cases], 0)))

    index = voters.group_index
    if index is None:  # The groups are traced, so they are solved as one block-diagonal system.
        index = jnp.arange(len(residuals), dtype=np.int32)[None]
    small = index.shape[1] <= 8
    errors = lax.map(of_group, index, batch_size=0 if small else None)
    return jnp.zeros_like(residuals).at[index].set(errors, mode="drop", wrap_negative_indices=False)


def _without_cases(learned: _Regression, cases: Int[Array, " m"]) -> Array:
    fitted = learned.prediction.fitted
    pull = learned.hat.towards(cases)
    pull = pull - pull[cases, np.arange(len(cases), dtype=np.int32)][None]
    own, errors = fitted[:, cases], take(learned.errors, cases).T

    def square(theirs: Array, ours: Array, error: Array) -> Float[Array, "n m"]:
        return (theirs[:, None] - ours[None] - pull * error[None]) ** 2

    return root(sum_over_rows(square, (fitted, own, errors), learned.voters.n_classes))


def _without_groups(learned: _Regression, cases: Int[Array, " m"]) -> Array:
    fitted, voters, hat = learned.prediction.fitted, learned.voters, learned.hat
    together = voters.groups[:, None] == take(voters.groups, cases)[None]

    def add_class(g: Array, total: Float[Array, "n m"]) -> Array:
        errors = jnp.where(together, rows_at(learned.errors.T, g, 1).T, 0)
        pull = matmul(hat.rows, errors if hat.columns is None else matmul(hat.columns, errors))
        refitted = rows_at(fitted, g, 1).T - pull
        return (
            total + (refitted - refitted[cases, np.arange(len(cases), dtype=np.int32)][None]) ** 2
        )

    return root(
        repeat(voters.n_classes, len(fitted), add_class, jnp.zeros(together.shape, fitted.dtype))
    )
