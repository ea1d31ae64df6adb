"""Ridge regression on the class indicators, in which leaving a group out is a small exact update.

With the hat matrix H, and the errors r that a group S gets when it is left out, the fitted values
without S are those with it less `H[:, S] @ r`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, einsum, matmul, take
from fknn_jax._runtime.sizes import BLOCK
from fknn_jax.semimetrics._distances import Distance, Features, Ties, Voters, euclidean
from fknn_jax.semimetrics._lapack import inverse_root


class _Hat(NamedTuple):
    """H is `rows @ columns`, or just `rows` if there are more features than cases."""

    rows: Float[Array, "n rank"]
    columns: Float[Array, "rank n"] | None

    def spread(self, rows: Float[Array, "... rank"]) -> Float[Array, "... n"]:
        return rows if self.columns is None else matmul(rows, self.columns)

    def within(self, cases: Int[Array, " size"]) -> Float[Array, "size size"]:
        rows = self.rows[cases]
        return rows[:, cases] if self.columns is None else matmul(rows, rows.T)


class _LeavingOut(NamedTuple):
    hat: _Hat
    voters: Voters
    errors: Float[Array, "groups *size G"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Regression:
    mean: Float[Array, "F 1"]
    slopes: Float[Array, "G F"]
    fitted: Float[Array, "G n"]
    """Without the intercept, which no distance sees."""
    n_classes: Int[Array, ""]
    leaving_out: _LeavingOut | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RidgeScores(Distance):
    shrinkage: Float[AnyArray, ""]

    learns: ClassVar[bool] = True

    def learn(self, train: Features, voters: Voters) -> _Regression:
        dtype = train.values.dtype
        # The normal equations lose up to seven digits, which is all that float32 has.
        with jax.enable_x64(True):
            precise = train.values.astype(np.float64)
            regression = _regress(precise, voters, self.shrinkage.astype(np.float64), dtype)
            return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, regression)

    def for_new_cases(self, learned: _Regression) -> _Regression:
        return replace(learned, leaving_out=None)

    def between(self, learned: _Regression, query: Features, cases: Array) -> Float[Array, "n m"]:
        if learned.leaving_out is None:
            predicted = matmul(learned.slopes, query.values - learned.mean)
            return euclidean(learned.fitted, predicted, learned.n_classes)
        if learned.leaving_out.voters.roster is None:
            return _without_cases(learned, learned.leaving_out, jnp.maximum(cases, 0))
        return _without_groups(learned, learned.leaving_out, jnp.maximum(cases, 0))

    def ties(self, dtype: np.dtype) -> Ties:
        precision = max(2 * float(np.finfo(dtype).eps), 1e-11)
        return Ties(0, 0, precision, precision)


def _regress(
    x: Float[Array, "F n"], voters: Voters, shrinkage: Array, dtype: np.dtype
) -> _Regression:
    mean = voters.mean(x).astype(dtype).astype(x.dtype)  # As queries will be centred.
    centred = jnp.where(voters.present[None], x - mean, 0)
    scale = _scale(voters.mean(centred**2), mean, float(np.finfo(dtype).eps))
    constant = voters.present.astype(x.dtype)[None]  # A lightly penalised intercept.
    design = jnp.concatenate([centred * scale, constant])
    real = (np.arange(voters.class_slots, dtype=np.int32) < voters.n_classes)[:, None]
    targets = jnp.where(real, voters.one_hot(x.dtype) - constant / voters.n_classes, 0)

    identity = jnp.eye(min(design.shape), dtype=x.dtype)
    if len(design) < design.shape[1]:
        root = inverse_root(matmul(design, design.T) + shrinkage * identity)
        white = matmul(root, design)
        hat, coef = _Hat(white.T, white), matmul(matmul(targets, white.T), root)
    else:
        root = inverse_root(matmul(design.T, design) + shrinkage * identity)
        inverse = matmul(root.T, root)
        hat = _Hat(identity - shrinkage * inverse, None)
        coef = matmul(matmul(targets, inverse), design.T)

    fitted, intercept = matmul(coef, design), coef[:, -1:]
    errors = _left_out_errors(hat, (targets - fitted).T, voters.roster)
    slopes, leaving_out = coef[:, :-1] * scale.T, _LeavingOut(hat, voters, errors)
    return _Regression(mean, slopes, fitted - intercept, voters.n_classes, leaving_out)


def _scale(variance: Float[Array, "F 1"], mean: Float[Array, "F 1"], eps: float) -> Array:
    """Standardise, with a floor under nearly constant features, to a mean squared norm of 1."""
    varies, spread = variance > (64 * eps * mean) ** 2, jnp.sqrt(variance)
    scale = jnp.where(varies, 1 / (spread + 0.1 * jnp.mean(spread, where=varies)), 0)
    return scale / jnp.maximum(jnp.sqrt(jnp.sum(variance * scale**2)), 1e-10)


def _left_out_errors(hat: _Hat, residuals: Float[Array, "n G"], roster: Array | None) -> Array:
    if roster is None:
        leverage = jnp.diagonal(hat.rows) if hat.columns is None else (hat.columns**2).sum(axis=0)
        return residuals / (1 - leverage[:, None])

    def of_group(cases: Int[Array, " size"]) -> Float[Array, "size G"]:
        real = (cases >= 0)[:, None]
        own = jnp.where(real & real.T, hat.within(cases), 0)
        root = inverse_root(jnp.eye(len(cases), dtype=own.dtype) - own)
        return matmul(root.T, matmul(root, jnp.where(real, residuals[cases], 0)))

    return lax.map(of_group, roster)


def _without_cases(learned: _Regression, out: _LeavingOut, cases: Int[Array, " m"]) -> Array:
    pull = out.hat.spread(take(out.hat.rows, cases)).T
    pull = pull - pull[cases, np.arange(len(cases), dtype=np.int32)][None]
    own, errors = learned.fitted[:, cases], take(out.errors, cases).T

    def add_class(g: Array, total: Float[Array, "n m"]) -> Array:
        gaps = take(learned.fitted, g)[:, None] - take(own, g)[None] - pull * take(errors, g)[None]
        return total + gaps**2

    return jnp.sqrt(lax.fori_loop(0, learned.n_classes, add_class, jnp.zeros_like(pull)))


def _without_groups(learned: _Regression, out: _LeavingOut, cases: Int[Array, " m"]) -> Array:
    roster = out.voters.roster
    assert roster is not None

    def distances(case: Int[Array, ""]) -> Float[Array, " n"]:
        group = out.voters.groups[case]
        rows = einsum("sg,sr->gr", out.errors[group], out.hat.rows[roster[group]])
        fitted = learned.fitted - out.hat.spread(rows)
        return jnp.sqrt(jnp.sum((fitted - fitted[:, case, None]) ** 2, axis=0))

    return lax.map(distances, cases, batch_size=0 if roster.shape[1] <= BLOCK else None).T
