"""The computations behind `Regression`, whose vote is its own estimate of a numeric response.

Both the linear and the kernel regression are ridge regressions with an unpenalised intercept. The
fit without a group is derived exactly from the fit on all cases, by `_hat_matrix`.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, matmul, static, take
from fknn_jax._runtime.linear import eigh, inverse_root
from fknn_jax._runtime.precision import in_float64_on_cpu
from fknn_jax.semimetrics._distances import Distance, Embedded, Voters
from fknn_jax.semimetrics._hat_matrix import left_out_residuals, solve_ridge

MAX_LANDMARKS = 256
"""The largest number of training cases on which the kernels of a kernel regression are centred.

With no more cases than this, the regression is exact. More landmarks can follow finer detail, at a
cost that grows with their square.
"""
WHITENING_FLOOR = 1e-5
"""Whitening treats a principal component as having at least this share of the total variance, so
that it does not amplify rounding errors.
"""


class _Inputs(NamedTuple):
    """The map from a case's feature vector to the predictors of a regression."""

    mean: Float[Array, "F 1"]
    scale: Float[Array, "..."]
    """The number, or the F × F whitening matrix, by which centred features are multiplied."""
    landmarks: Float[Array, "F K"] | None = None

    def __call__(self, features: Float[Array, "F n"]) -> Float[Array, "K n"]:
        x = features - self.mean
        x = matmul(self.scale, x) if self.scale.ndim else self.scale * x
        return x if self.landmarks is None else _kernel_minus_one(self.landmarks, x)


class _Fitted(NamedTuple):
    """A fitted regression. Its coefficients are the slopes, followed by the intercept."""

    inputs: _Inputs
    coef: Float[Array, "K+1 1"]
    changes: Float[Array, "K+1 n"] | None = None
    """For each training case, by how much the coefficients fall if its group is left out."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearEstimate(Distance):
    """A ridge regression of the response on the feature vectors, which needs no neighbours."""

    shrinkage: Float[AnyArray, ""]
    width: int = static()
    """The number of leading entries of each feature vector that are not padding, at most."""
    whiten: bool = static()

    learns: ClassVar[bool] = True
    supervised: ClassVar[bool] = True
    estimates: ClassVar[bool] = True

    def learn(self, train: Embedded, voters: Voters) -> _Fitted:
        fit = partial(type(self)._fit, rounding=float(np.finfo(train.values.dtype).eps))
        arguments = jax.lax.stop_gradient((self, train.values[: self.width], voters))
        if train.values.dtype == np.float64:
            return fit(*arguments)
        return in_float64_on_cpu(fit, *arguments)

    def for_new_cases(self, learned: _Fitted, parts: int) -> list[Any]:
        return [learned._replace(changes=None)]

    def estimate(
        self, learned: _Fitted, query: Embedded, cases: Int[Array, " m"]
    ) -> Float[Array, " m"]:
        coef = learned.coef
        if learned.changes is not None:
            changes = take(learned.changes.T, jnp.maximum(cases, 0)).T
            coef = coef - jnp.where(cases[None] >= 0, changes, 0)
        return (coef[:-1] * learned.inputs(query.values[: self.width])).sum(axis=0) + coef[-1]

    def loadings(self, learned: _Fitted) -> Float[Array, "1 F"]:
        """Return the gradient of the estimate at the mean of the training cases."""

        def at(features: Float[Array, "F 1"]) -> Array:
            return (learned.coef[:-1] * learned.inputs(features)).sum()

        return jax.grad(at)(learned.inputs.mean).T

    def _fit(self, x: Float[Array, "F n"], voters: Voters, rounding: float) -> _Fitted:
        inputs = _standardised(x, voters, self.whiten, rounding)
        return _Fitted(inputs, *_ridge(inputs(x), None, voters, self.shrinkage))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KernelEstimate(LinearEstimate):
    """A ridge regression with a Gaussian kernel, in Nyström's approximation."""

    bandwidth: Float[AnyArray, ""] = 1.0

    costly: ClassVar[bool] = True

    def _fit(self, x: Float[Array, "F n"], voters: Voters, rounding: float) -> _Fitted:
        inputs = _standardised(x, voters, self.whiten, rounding)
        inputs = inputs._replace(scale=inputs.scale / self.bandwidth)
        size, counts = min(MAX_LANDMARKS, x.shape[1]), voters.present.cumsum(dtype=np.int32)
        evenly_spaced = np.arange(size, dtype=np.int32) * counts[-1] // size
        rows = (counts[None] <= evenly_spaced[:, None]).sum(axis=1, dtype=np.int32)
        landmarks = take(inputs(x).T, rows).T
        # The jitter keeps the kernel matrix definite when landmarks are repeated or very close.
        jitter = 1e-7 + 16 * size * jnp.finfo(x.dtype).eps
        kernel = _kernel_minus_one(landmarks, landmarks) + 1 + jitter * jnp.eye(size, dtype=x.dtype)
        inputs = inputs._replace(landmarks=landmarks)
        basis = inverse_root(kernel, size)
        return _Fitted(inputs, *_ridge(inputs(x), basis, voters, self.shrinkage))


def _kernel_minus_one(a: Float[Array, "F K"], b: Float[Array, "F n"]) -> Float[Array, "K n"]:
    """Return `exp(−‖a − b‖²) − 1` for all pairs of columns, which keeps the digits of a wide
    kernel. The intercept makes up for the missing 1.
    """
    squares = (a**2).sum(axis=0)[:, None] + (b**2).sum(axis=0)[None] - 2 * matmul(a.T, b)
    return jnp.expm1(-jnp.maximum(squares, 0))


def _standardised(x: Float[Array, "F n"], voters: Voters, whiten: bool, rounding: float) -> _Inputs:
    """Return the map that centres the features, and gives them a total variance of 1.

    With `whiten`, each principal component is first divided by the root of its standard deviation.
    That is half of a full whitening: faint components gain weight, but stay below the strong ones.
    Features whose variation is only `rounding` error are mapped to 0.
    """
    mean = voters.mean(x)
    centred = jnp.where(voters.present[None], x - mean, 0)
    total = voters.mean(centred**2).sum()
    varies = total > (64 * rounding) ** 2 * (mean**2).sum() + 1e-30
    scale = jnp.where(varies, jax.lax.rsqrt(jnp.where(varies, total, 1)), 0)
    if not whiten:
        return _Inputs(mean, scale)
    scaled = centred * scale
    variances, axes = eigh(matmul(scaled, scaled.T) / voters.present.sum().astype(x.dtype))
    gains = (jnp.abs(variances) + WHITENING_FLOOR) ** -0.25
    gains *= jax.lax.rsqrt((jnp.abs(variances) * gains**2).sum() + 1e-30)
    return _Inputs(mean, scale * gains[:, None] * axes.T)


def _ridge(
    x: Float[Array, "K n"], basis: Float[Array, "K K"] | None, voters: Voters, shrinkage: Array
) -> tuple[Float[Array, "K+1 1"], Float[Array, "K+1 n"]]:
    """Regress the response on `x`, and return the coefficients and their changes for `_Fitted`.

    The ridge penalty acts on the coefficients of `basis @ x`. It is `shrinkage` times the total
    variance of those predictors.
    """
    assert voters.response is not None
    present, n = voters.present[None], voters.present.sum().astype(x.dtype)
    mean, response_mean = voters.mean(x), voters.mean(voters.response[None])
    design = jnp.where(present, x - mean, 0)
    design = design if basis is None else matmul(basis, design)
    centred = jnp.where(present, voters.response[None] - response_mean, 0)
    # The second term outweighs the rounding error of the normal equations.
    damping = (design**2).sum() * (shrinkage / n + 16 * jnp.finfo(x.dtype).eps) + 1e-20
    hat, outer, inner = solve_ridge(design, damping, len(design), voters)
    influence = matmul(outer, inner)
    residuals = centred.T - matmul(design.T, matmul(influence, centred.T))
    left_out = left_out_residuals(hat, 1 / n, residuals, voters)

    # Each column of `influence` becomes the change of all coefficients with one case's response.
    influence = influence if basis is None else matmul(basis.T, influence)
    influence = jnp.concatenate([influence, 1 / n - matmul(mean.T, influence)])
    coef = matmul(influence, centred.T).at[-1].add(response_mean[0])
    changes = influence.T * left_out
    if voters.grouped:
        groups = jnp.maximum(voters.groups, 0)
        changes = take(jax.ops.segment_sum(changes, groups, len(groups)), groups)
    return coef, changes.T


def estimated_votes(
    distance: Distance, learned: Any, query: Embedded, cases: Array, shape: tuple[int, int]
) -> Float[Array, "G ks m"]:
    """Return a regression's estimates for the queries as votes, which are the same for every k.

    `shape` is the padded number of classes and of ks.
    """
    fractions = distance.estimate(learned, query, cases)
    fractions = jnp.where(jnp.isfinite(query.noise + fractions), fractions, jnp.nan)
    votes = jnp.pad(jnp.stack([fractions, 1 - fractions]), ((0, shape[0] - 2), (0, 0)))
    return jnp.broadcast_to(votes[:, None], (*shape, len(cases)))
