"""The second half of the pure layer: from posteriors to weights."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._logit.differentiable import differentiable_path, entry_lambda
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.solver import Settings
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, to_numpy, working_dtype
from fknn_jax._runtime.checks import count, read_codes, read_weights
from fknn_jax._runtime.control import may_hold
from fknn_jax._runtime.mesh import gathered
from fknn_jax._runtime.split import on_flat_mesh

TOL = 1e-3
MAX_ITER = 200
WORKING_SET = 96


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
    """Minimise `−loglik + λ·(J(c) + ridge/2·‖c‖²)` over `c ≥ 0`, for every lambda.

    Works under `jit`, `vmap`, `grad` and `jvp`, and new lambda values cause no new compilation.
    Check `path.converged`: a lambda that runs out of steps, or whose traced input is invalid, is
    marked there, has coefficients without derivatives, and does not affect the others.

    Args:
        w: Posteriors, used as they are, without scaling. If they are split along their cases, as
            by `posteriors(..., gather=False)`, each device works on its share.
        codes: Classes, 0 … G−1. The last is the reference.
        lambdas: In any order.
        penalty: `Lasso()`, `ClassLasso()`, `Cats()`, `SparseCats()` or your own `Penalty`.
        intercept: Whether to fit unpenalised intercepts. Static under `jit`.
        ordinal: Whether to use the sequential logit. Static under `jit`.
        weights: Case weights in the log-likelihood. 0 leaves a case out.
        penalty_weights: A factor on each member's penalty: 0 frees it, infinity excludes it.
        terms: Unpenalised covariates, each with one coefficient per log odds.
        offset: Known parts of the log odds, shape (n, G−1), or (n,) if they are all alike.
        tol: The optimality conditions must hold to `tol · λ`, or to rounding error if larger.
        max_iter: The most Newton steps per lambda. Static under `jit`.
        working_set: How many members a step moves at once, by default 64 or 96. It affects speed
            only; raise it if several hundred members have nonzero weight. Static under `jit`.
        mesh: Devices among which the lambdas are split, unless the cases are.
    """
    others = lambdas, penalty_weights, tol
    data = _read_observations(w, codes, penalty, weights, terms, offset, intercept, ordinal, others)
    lambdas, factors = read_lambdas(lambdas), _factors(penalty_weights, data)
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
    """The smallest lambda at which every penalised weight is zero. Works under `jit` and `vmap`.

    The arguments are those of `fit_path`. It is 0 if no member helps at all.
    """
    others = penalty_weights
    data = _read_observations(w, codes, penalty, weights, terms, offset, intercept, ordinal, others)
    factors = _factors(penalty_weights, data)
    with _outside_other_meshes(data):
        free = may_hold((factors == 0).any())
        top = largest_lambda(data, penalty, factors.astype(data.votes.dtype), free)
    return top if data.mesh is None else jax.device_put(np.asarray(top))


def _outside_other_meshes(data: Observations) -> AbstractContextManager[Any]:
    return nullcontext() if data.mesh is None else jax.set_mesh(None)


def largest_lambda(
    data: Observations, penalty: Penalty, factors: Float[AnyArray, " p"], has_free_members: bool
) -> Array:
    """Lambda max. `has_free_members` says whether some penalty factor may be 0."""
    has_null_fit = bool(data.terms.shape[1] or has_free_members)
    has_null_fit |= data.intercept and data.offset is not None
    return entry_lambda(has_null_fit, data, penalty, factors, Settings(1e-4, MAX_ITER, WORKING_SET))


def working_set_for(n_classes: int) -> int:
    """Room for the members that a sparse fit uses. Two classes need fewer."""
    return 64 if n_classes == 2 else WORKING_SET


def read_lambdas(lambdas: Any) -> Float[AnyArray, " L"]:
    xp = namespace(lambdas)
    lambdas = xp.atleast_1d(xp.asarray(lambdas))
    if lambdas.ndim != 1 or not len(lambdas):
        raise ValueError(f"lambdas must have shape (L,) with L ≥ 1, not {lambdas.shape}")
    if not is_traced(lambdas) and (bad := lambdas[~((lambdas >= 0) & np.isfinite(lambdas))]).size:
        raise ValueError(f"every lambda must be finite and not negative, but one is {bad[0]:g}")
    return lambdas


def read_settings(tol: float, max_iter: int, working_set: int) -> Settings:
    if not is_traced(tol) and not 0 < tol < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    return Settings(tol, count(max_iter, "max_iter"), count(working_set, "working_set"))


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
    others: Any,
) -> Observations:
    """The cases stay split unless something, such as the `others` of the call, is traced."""
    check_penalty(penalty)
    traced = is_traced(codes, penalty, weights, terms, offset, others)
    shares = None if traced else on_flat_mesh(w)
    if (
        isinstance(w, jax.Array)
        and not is_traced(w)
        and w.is_fully_replicated
        and any(jax.typeof(w).sharding.spec)
    ):
        w = np.asarray(w)  # Split over a mesh of one device.
    w = _finite(w if shares is None else shares, "w")
    if w.ndim != 3 or w.shape[1] < 2 or not w.size:
        raise ValueError(f"w must have shape (n, G, p) with at least two classes, not {w.shape}")
    n, dtype = len(w), working_dtype(w)
    if np.ndim(codes) == 1 and 0 < n - len(codes) < _devices_of(w):  # The rest fills up shares.
        n = len(codes)
        w = w if shares is not None else gathered(w)[:n]
    weights = read_weights(weights, n, "weights")
    terms = np.zeros((n, 0)) if terms is None else _finite(terms, "terms")
    if terms.ndim != 2 or len(terms) != n:
        raise ValueError(f"terms must have shape ({n}, q), not {terms.shape}")
    w, weights, terms = (a if a.dtype == dtype else a.astype(dtype) for a in (w, weights, terms))
    w, codes, weights, terms = gathered((w, read_codes(codes, n, w.shape[1]), weights, terms))
    if offset is not None:
        offset = read_offset(_finite(offset, "offset"), n, w.shape[1]).astype(dtype)
    data = Observations(w, codes, weights, terms, bool(intercept), bool(ordinal), False, offset)
    return data if shares is None else data.in_shares(w)


def _devices_of(w: AnyArray) -> int:
    if is_traced(w):
        return jax.typeof(w).sharding.mesh.size
    return len(w.sharding.device_set) if isinstance(w, jax.Array) else 1


def read_offset(offset: AnyArray, n: int, n_classes: int) -> Float[AnyArray, "n H"]:
    if offset.shape not in [(n,), (n, 1), (n, n_classes - 1)]:
        raise ValueError(
            f"offset must have shape ({n}, {n_classes - 1}), one for each log odds against the "
            f"last class, or ({n},); not {offset.shape}"
        )
    return namespace(offset).broadcast_to(offset.reshape(n, -1), (n, n_classes - 1))


def _finite(array: Any, name: str) -> AnyArray:
    array = array if isinstance(array, jax.Array) else namespace(array).asarray(array)
    if not is_traced(array) and not _all_finite(array):
        raise ValueError(f"{name} has non-finite values (NaN or inf)")
    return array


def _all_finite(array: AnyArray) -> bool:
    if _devices_of(array) == 1 or array.is_fully_replicated:
        return bool(np.isfinite(array).all())
    return all(np.isfinite(shard.data).all() for shard in array.addressable_shards)


def _factors(penalty_weights: Any, data: Observations) -> Float[AnyArray, " p"]:
    return read_weights(penalty_weights, data.votes.shape[2], "penalty_weights", infinite=True)
