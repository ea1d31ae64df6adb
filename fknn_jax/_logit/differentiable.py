"""Paths and lambda max, with their derivatives attached."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from fknn_jax._logit.implicit import Posed, at_optimum
from fknn_jax._logit.path import solve_path
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path, by_share, path_of, pose, vectors_of
from fknn_jax._logit.solver import Settings, solve
from fknn_jax._runtime.arrays import AnyArray, is_traced, stop_gradient
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled


def differentiable_path(
    data: Observations,
    lambdas: Float[AnyArray, " L"],
    penalty: Penalty,
    factors: Float[AnyArray, "L #blocks p"],
    settings: Settings,
    mesh: Mesh | None = None,
) -> Path:
    """`solve_path`, with derivatives if any input is traced."""
    inputs = data, lambdas, penalty, factors
    path = solve_path(
        stop_gradient(data),
        stop_gradient(lambdas),
        stop_gradient(penalty),
        stop_gradient(factors),
        stop_gradient(settings),
        mesh,
    )
    return _with_derivatives(path, *inputs) if is_traced(inputs) else path


@compiled()
def _with_derivatives(
    path: Path, data: Observations, lambdas: Array, penalty: Penalty, factors: Array
) -> Path:
    problem = pose(data, penalty)[0]
    strengths = lambdas[:, None, None] * jnp.where(jnp.isinf(factors), 0, factors)
    vectors = at_optimum(vectors_of(path, problem, data), path.converged, Posed(problem, strengths))
    loglik = _valued_as(
        path.loglik, jax.vmap(lambda v: problem.likelihood.loglik(problem.odds(v)))(vectors)
    )
    return path_of(problem, data, lambdas, vectors, loglik, path.converged, path.iterations)


@jax.custom_jvp
def _valued_as(value: Array, formula: Array) -> Array:
    """`value` with the derivatives of `formula`, which is computed only for those."""
    return value


_valued_as.defjvps(None, lambda change, *_: change)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION, n_static=1)
def entry_lambda(
    has_null_fit: bool,
    data: Observations,
    penalty: Penalty,
    factors: Float[Array, " p"],
    settings: Settings,
) -> Float[Array, ""]:
    """Lambda max. `has_null_fit`: whether anything but the intercepts is unpenalised."""
    return by_share(partial(_entry_lambda, has_null_fit))(data, penalty, factors, settings)


def _entry_lambda(
    has_null_fit: bool, data: Observations, penalty: Penalty, factors: Array, settings: Settings
) -> Float[Array, ""]:
    problem, start = pose(data, penalty)
    factors = factors.astype(start.dtype)
    odds, sound = problem.odds(start), jnp.array(True)
    if has_null_fit:
        only_free = jnp.where(factors > 0, jnp.inf, factors)[None, None]
        null = solve(
            stop_gradient(problem),
            stop_gradient(start),
            jnp.zeros(1, start.dtype),
            stop_gradient(only_free),
            settings,
        )
        vectors = at_optimum(null.vector, null.converged, Posed(problem, jnp.zeros_like(only_free)))
        odds, sound = problem.odds(vectors[0]), null.converged[0]
    gradient = problem.gradient(odds)
    needed = problem.penalty.dual_norm(-problem.split(gradient)[0]).max(axis=0)
    sound &= jnp.isfinite(gradient).all()
    ratios = needed / jnp.where(factors > 0, factors, jnp.inf)
    return jnp.where(sound, ratios.max(), jnp.nan)
