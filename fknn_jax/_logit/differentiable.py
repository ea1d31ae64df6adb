"""The penalised logit's regularisation path and lambda max, as functions JAX can differentiate."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from fknn_jax._logit.implicit import SolverInputs, at_optimum
from fknn_jax._logit.path import solve_path
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import (
    Observations,
    Path,
    build_problem,
    path_of,
    per_shard,
    vectors_of,
)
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
    """Fit the penalised logit at each lambda, with derivatives if any input is traced.

    JAX does not differentiate the solver's iterations; the derivatives come from the implicit
    function theorem. `factors` multiplies each member's penalty, and an infinite factor excludes
    the member.
    """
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
    """Attach implicit derivatives to `path`, the logit's fitted coefficients at each lambda.

    The values stay the same, but become differentiable in the other arguments. `factors` multiplies
    each ensemble member's penalty.
    """
    problem = build_problem(data, penalty)[0]
    strengths = lambdas[:, None, None] * jnp.where(jnp.isinf(factors), 0, factors)
    vectors = at_optimum(
        vectors_of(path, problem, data), path.converged, SolverInputs(problem, strengths)
    )
    loglik = _with_derivatives_of(
        path.loglik, jax.vmap(lambda v: problem.likelihood.loglik(problem.odds(v)))(vectors)
    )
    return path_of(problem, data, lambdas, vectors, loglik, path.converged, path.iterations)


@jax.custom_jvp
def _with_derivatives_of(value: Array, formula: Array) -> Array:
    """Return `value`, but with the derivatives of `formula`.

    The value of `formula` is unused, so the compiler drops it unless derivatives are needed.
    """
    return value


_with_derivatives_of.defjvps(None, lambda change, *_: change)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION, n_static=1)
def compute_lambda_max(
    has_null_fit: bool,
    data: Observations,
    penalty: Penalty,
    factors: Float[Array, " p"],
    settings: Settings,
) -> Float[Array, ""]:
    """The smallest lambda at which the logit's penalised weights are all zero, or NaN on failure.

    `factors` multiplies the penalty on each weight. `has_null_fit` says whether the model without
    penalised weights needs the iterative solver. If it is false, that model has at most intercepts,
    which have a closed form.
    """
    return per_shard(partial(_lambda_max, has_null_fit))(data, penalty, factors, settings)


def _lambda_max(
    has_null_fit: bool, data: Observations, penalty: Penalty, factors: Array, settings: Settings
) -> Float[Array, ""]:
    problem, start = build_problem(data, penalty)
    factors = factors.astype(start.dtype)
    odds, valid = problem.odds(start), jnp.array(True)
    if has_null_fit:  # Fit the null model, in which every penalised member is excluded.
        null_factors = jnp.where(factors > 0, jnp.inf, factors)[None, None]
        null = solve(
            stop_gradient(problem),
            stop_gradient(start),
            jnp.zeros(1, start.dtype),
            stop_gradient(null_factors),
            settings,
        )
        vectors = at_optimum(
            null.vector, null.converged, SolverInputs(problem, jnp.zeros_like(null_factors))
        )
        odds, valid = problem.odds(vectors[0]), null.converged[0]
    gradient = problem.gradient(odds)
    entry_strengths = problem.penalty.dual_norm(-problem.split(gradient)[0]).max(axis=0)
    valid &= jnp.isfinite(gradient).all()
    ratios = entry_strengths / jnp.where(factors > 0, factors, jnp.inf)
    return jnp.where(valid, ratios.max(), jnp.nan)
