"""The public functions `fit_path` and `lambda_max`, and the checks of their arguments.

They fit a penalised logit whose predictors are the class votes of nearest-neighbour classifiers,
and work under JAX transformations.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._logit.differentiable import compute_lambda_max, differentiable_path
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.solver import Settings
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, to_numpy, working_dtype
from fknn_jax._runtime.checks import read_codes, read_count, read_weights
from fknn_jax._runtime.control import may_hold
from fknn_jax._runtime.mesh import gathered
from fknn_jax._runtime.split import on_flat_mesh

TOL = 1e-3
"""The default tolerance of the solver's optimality conditions, as a fraction of lambda.

A smaller value gives more accurate coefficients and derivatives, but takes more Newton steps.
"""
MAX_ITER = 200
"""The default limit on the number of Newton steps for each lambda.

A smaller limit marks more hard fits as not converged; a larger one spends longer on hopeless fits.
"""
WORKING_SET = 96
"""The default number of ensemble members whose logit weights one Newton step updates.

The cost of a step grows with the square of this number. If it is below the number of nonzero
weights, the solver needs many more steps. It affects only speed.
"""


def fit_path(
    w: Float[AnyArray, "n G p"],
    codes: Int[AnyArray, " n"],
    lambdas: Float[AnyArray, " L"],
    penalty: Penalty,
    intercept: bool = False,
    *,
    ordinal: bool = False,
    weights: Float[AnyArray, " n"] | None = None,
    penalty_weights: Float[AnyArray, " p"] | None = None,
    terms: Float[AnyArray, "n q"] | None = None,
    offset: Float[AnyArray, "n H"] | None = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    working_set: int | None = None,
    mesh: Mesh | None = None,
) -> Path:
    """Fit the penalised logit with nonnegative weights at each of the given lambdas.

    The predictors are the class votes of an ensemble's members (nearest-neighbour classifiers).
    Their weights `c ≥ 0` minimise `−loglik + λ·(J(c) + ridge/2·‖c‖²)`, where `penalty` defines `J`
    and `ridge`. The function works under `jit`, `vmap`, `grad` and `jvp`, and new lambda values
    cause no new compilation.

    Check `converged` in the result. It is false for a lambda that runs out of steps or whose traced
    input is invalid. That lambda's coefficients have zero derivatives, and the other lambdas are
    not affected.

    Args:
        w: The posteriors: `w[i, g, l]` is member `l`'s share of votes for class `g` in case `i`.
            They are used without scaling. If they are sharded along the cases, as by
            `posteriors(..., gather=False)`, each device works on its shard.
        codes: The class of each case, from 0 to G−1. The last class is the reference.
        lambdas: The penalty strengths, in any order.
        penalty: `Lasso()`, `ClassLasso()`, `Cats()`, `SparseCats()` or your own `Penalty`.
        intercept: Whether to fit unpenalised intercepts. Static under `jit`.
        ordinal: Whether to use the sequential logit, for ordered classes. Static under `jit`.
        weights: Case weights in the log-likelihood. A weight of 0 leaves a case out.
        penalty_weights: A factor on each member's penalty. A factor of 0 leaves the member
            unpenalised, and infinity excludes it.
        terms: Unpenalised covariates, each with one coefficient per log odds.
        offset: Known values added to the log odds, of shape (n, G−1), or (n,) to add the same
            value to all log odds of a case.
        tol: The optimality conditions must hold to `tol · λ`, or to rounding error if larger.
        max_iter: The maximum number of Newton steps per lambda. Static under `jit`.
        working_set: How many members one Newton step updates; by default 64 for two classes and
            otherwise 96. It affects only speed; raise it if several hundred members have nonzero
            weight. Static under `jit`.
        mesh: Devices among which to divide the lambdas. It is ignored if `w` is sharded.

    Returns:
        A `Path` with the coefficients, log-likelihood and convergence flag for each lambda, in the
        order of `lambdas`.
    """
    other_arguments = lambdas, penalty_weights, tol
    data = _read_observations(
        w, codes, penalty, weights, terms, offset, intercept, ordinal, other_arguments
    )
    lambdas, factors = read_lambdas(lambdas), _read_penalty_factors(penalty_weights, data)
    dtype = data.votes.dtype
    factors = namespace(factors).broadcast_to(
        factors.astype(dtype), (len(lambdas), 1, len(factors))
    )
    size = working_set_for(data.votes.shape[1]) if working_set is None else working_set
    settings = read_settings(tol, max_iter, size)
    with _outside_other_meshes(data):
        path = differentiable_path(data, lambdas.astype(dtype), penalty, factors, settings, mesh)
    path = path if data.mesh is None else to_numpy(path)
    return path if mesh is None and data.mesh is None else jax.device_put(path)


def lambda_max(
    w: Float[AnyArray, "n G p"],
    codes: Int[AnyArray, " n"],
    penalty: Penalty,
    intercept: bool = False,
    *,
    ordinal: bool = False,
    weights: Float[AnyArray, " n"] | None = None,
    penalty_weights: Float[AnyArray, " p"] | None = None,
    terms: Float[AnyArray, "n q"] | None = None,
    offset: Float[AnyArray, "n H"] | None = None,
) -> Float[Array, ""]:
    """The smallest lambda at which `fit_path` sets every penalised weight to zero.

    It works under `jit`, `vmap` and `grad`.

    Args:
        w: The posteriors: `w[i, g, l]` is member `l`'s share of votes for class `g` in case `i`.
        codes: The class of each case, from 0 to G−1. The last class is the reference.
        penalty: `Lasso()`, `ClassLasso()`, `Cats()`, `SparseCats()` or your own `Penalty`.
        intercept: Whether to fit unpenalised intercepts. Static under `jit`.
        ordinal: Whether to use the sequential logit, for ordered classes. Static under `jit`.
        weights: Case weights in the log-likelihood.
        penalty_weights: A factor on each member's penalty, as in `fit_path`.
        terms: Unpenalised covariates.
        offset: Known values added to the log odds, as in `fit_path`.

    Returns:
        A scalar, which is 0 if no member can improve the fit with a positive weight.
    """
    other_arguments = penalty_weights
    data = _read_observations(
        w, codes, penalty, weights, terms, offset, intercept, ordinal, other_arguments
    )
    factors = _read_penalty_factors(penalty_weights, data)
    with _outside_other_meshes(data):
        has_unpenalised = may_hold((factors == 0).any())
        largest = largest_lambda(data, penalty, factors.astype(data.votes.dtype), has_unpenalised)
    return largest if data.mesh is None else jax.device_put(np.asarray(largest))


def _outside_other_meshes(data: Observations) -> AbstractContextManager[Any]:
    """A context that suspends the caller's `jax.set_mesh` if `data` is sharded over devices."""
    return nullcontext() if data.mesh is None else jax.set_mesh(None)


def largest_lambda(
    data: Observations,
    penalty: Penalty,
    factors: Float[AnyArray, " p"],
    has_unpenalised_members: bool,
) -> Array:
    """The smallest lambda at which the logit's penalised weights are all zero, for checked data.

    `factors` multiplies each ensemble member's penalty, and `has_unpenalised_members` says whether
    any factor may be 0.
    """
    has_null_fit = bool(data.terms.shape[1] or has_unpenalised_members)
    has_null_fit |= data.intercept and data.offset is not None
    return compute_lambda_max(
        has_null_fit, data, penalty, factors, Settings(1e-4, MAX_ITER, WORKING_SET)
    )


def working_set_for(n_classes: int) -> int:
    """The default number of ensemble members whose logit weights one Newton step updates.

    It should cover the nonzero weights of a sparse fit, and a fit with two classes has fewer of
    them.
    """
    return 64 if n_classes == 2 else WORKING_SET


def read_lambdas(lambdas: Any) -> Float[AnyArray, " L"]:
    """Return `lambdas` as a 1-D array. Unless traced, they must be finite and nonnegative."""
    xp = namespace(lambdas)
    lambdas = xp.atleast_1d(xp.asarray(lambdas))
    if lambdas.ndim != 1 or not len(lambdas):
        raise ValueError(f"lambdas must have shape (L,) with L ≥ 1, not {lambdas.shape}")
    if not is_traced(lambdas):
        bad = lambdas[~((lambdas >= 0) & np.isfinite(lambdas))]
        if bad.size:
            raise ValueError(f"every lambda must be finite and not negative, but one is {bad[0]:g}")
    return lambdas


def read_settings(tol: float, max_iter: int, working_set: int) -> Settings:
    """Check the user's solver options, and return them as `Settings`."""
    if not is_traced(tol) and not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    return Settings(tol, read_count(max_iter, "max_iter"), read_count(working_set, "working_set"))


def check_penalty(penalty: Any) -> None:
    if not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must be fk.Lasso(), fk.Cats() or another fk.Penalty, not {penalty!r}"
        )


def _read_observations(
    w: Any,
    codes: Any,
    penalty: Any,
    weights: Any,
    terms: Any,
    offset: Any,
    intercept: bool,
    ordinal: bool,
    other_arguments: Any,
) -> Observations:
    """Check the data arguments of `fit_path` or `lambda_max`, and return them in one record.

    `w` holds the ensemble members' votes, `codes` the classes, and `terms` the unpenalised
    covariates. If `w` is sharded along the cases it stays sharded, unless any argument is traced.
    The caller's remaining arguments are passed as `other_arguments` only for that check.
    """
    check_penalty(penalty)
    traced = is_traced(codes, penalty, weights, terms, offset, other_arguments)
    sharded = None if traced else on_flat_mesh(w)
    if (
        isinstance(w, jax.Array)
        and not is_traced(w)
        and w.is_fully_replicated
        and any(jax.typeof(w).sharding.spec)
    ):
        w = np.asarray(w)  # It is sharded over a mesh of only one device.
    w = _finite(w if sharded is None else sharded, "w")
    if w.ndim != 3 or w.shape[1] < 2 or not w.size:
        raise ValueError(f"w must have shape (n, G, p) with at least two classes, not {w.shape}")
    n, dtype = len(w), working_dtype(w)
    if np.ndim(codes) == 1 and 0 < n - len(codes) < _devices_of(w):
        # The extra rows of w are padding that makes all shards equally long.
        n = len(codes)
        w = w if sharded is not None else gathered(w)[:n]
    weights = read_weights(weights, n, "weights")
    terms = np.zeros((n, 0)) if terms is None else _finite(terms, "terms")
    if terms.ndim != 2 or len(terms) != n:
        raise ValueError(f"terms must have shape ({n}, q), not {terms.shape}")
    w, weights, terms = (a if a.dtype == dtype else a.astype(dtype) for a in (w, weights, terms))
    w, codes, weights, terms = gathered((w, read_codes(codes, n, w.shape[1]), weights, terms))
    if offset is not None:
        offset = read_offset(_finite(offset, "offset"), n, w.shape[1]).astype(dtype)
    data = Observations(w, codes, weights, terms, bool(intercept), bool(ordinal), False, offset)
    return data if sharded is None else data.sharded(w)


def _devices_of(w: AnyArray) -> int:
    """The number of devices across which the array `w` is placed."""
    if is_traced(w):
        return jax.typeof(w).sharding.mesh.size
    return len(w.sharding.device_set) if isinstance(w, jax.Array) else 1


def read_offset(offset: AnyArray, n: int, n_classes: int) -> Float[AnyArray, "n H"]:
    """Check the shape of a user's offset to the log odds, and broadcast it to (n, G − 1)."""
    if offset.shape not in [(n,), (n, 1), (n, n_classes - 1)]:
        raise ValueError(
            f"offset must have shape ({n}, {n_classes - 1}), one for each log odds against the "
            f"last class, or ({n},); not {offset.shape}"
        )
    return namespace(offset).broadcast_to(offset.reshape(n, -1), (n, n_classes - 1))


def _finite(array: Any, name: str) -> AnyArray:
    """Return `array` as an array. Unless it is traced, raise ValueError for NaN or infinity."""
    array = array if isinstance(array, jax.Array) else namespace(array).asarray(array)
    if not is_traced(array) and not _all_finite(array):
        raise ValueError(f"{name} has non-finite values (NaN or inf)")
    return array


def _all_finite(array: AnyArray) -> bool:
    """Whether all entries are finite. For a sharded array, only this process's shards count."""
    if _devices_of(array) == 1 or array.is_fully_replicated:
        return bool(np.isfinite(array).all())
    return all(np.isfinite(shard.data).all() for shard in array.addressable_shards)


def _read_penalty_factors(penalty_weights: Any, data: Observations) -> Float[AnyArray, " p"]:
    return read_weights(penalty_weights, data.votes.shape[2], "penalty_weights", infinite=True)
