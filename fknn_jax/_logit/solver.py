"""A lambda path by proximal Newton steps, with a few lambdas at a time under `vmap`.

A wave of the largest unfinished lambdas moves down the path; a lambda that joins it starts from
its predecessor. In each round the wave

1. picks one working set and builds one quadratic model on it;
2. runs FISTA on that model for each lambda;
3. shortens each step until the true objective falls;
4. checks the optimality conditions on all members, and retires the lambdas that meet them.

The shared working set and model only propose steps. Steps 3 and 4 are exact for each lambda.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import assert_shape
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.likelihood import Odds
from fknn_jax._logit.newton import Wave, advance
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._runtime.arrays import AnyArray, static

WAVE = 8
EXCLUDED = 1e18
"""The strength that stands for infinity."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    tol: Float[AnyArray, ""]
    max_iter: Int[AnyArray, ""]
    working_set: int = static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lanes:
    """The state of each lambda."""

    vector: Float[Array, "L D"]
    odds: Float[Array, "L H n"]
    gradient: Float[Array, "L D"]
    iterations: Int[Array, " L"]
    converged: Bool[Array, " L"]
    finished: Bool[Array, " L"]


class _Descent(NamedTuple):
    lanes: Lanes
    frontier: Int[Array, ""]
    """The smallest lambda that has been started."""


def solve(
    problem: Problem,
    start: Vector,
    lambdas: Float[Array, " L"],
    factors: Float[Array, "L #blocks p"],
    settings: Settings,
    earlier: Lanes | None = None,
) -> Lanes:
    """Solve for falling `lambdas`, each with its own penalty weights (infinite to exclude).

    A lambda that is negative or not finite is skipped, and reported as not converged. Lanes of
    an `earlier` attempt go on from where they stopped.
    """
    assert_shape(factors, (len(lambdas), {1, problem.shape[0]}, problem.shape[1]))
    size, likelihood = len(lambdas), problem.likelihood
    valid = (lambdas >= 0) & jnp.isfinite(lambdas) & (factors >= 0).all(axis=(1, 2))
    valid &= problem.penalty.ridge >= 0
    strengths = jnp.where(jnp.isinf(factors), EXCLUDED, lambdas[:, None, None] * factors)
    strengths = jnp.where(valid[:, None, None], jnp.minimum(strengths, EXCLUDED), EXCLUDED)
    start_odds = problem.odds(start)
    scale, rounding = _gradient_scales(problem, start_odds)

    def one_round(state: _Descent) -> _Descent:
        lanes, frontier = state
        [wave] = jnp.nonzero(~lanes.finished, size=min(WAVE, size), fill_value=size)
        rows = jnp.minimum(wave, size - 1)
        source = jnp.minimum(rows, frontier)
        vector, odds, gradient = lanes.vector[source], lanes.odds[source], lanes.gradient[source]
        strength = jax.vmap(problem.per_coefficient)(strengths[rows])
        limit = _limit(lambdas[rows], scale, rounding, jnp.asarray(settings.tol, scale.dtype))

        violation = jax.vmap(problem.violation)(vector, gradient, strength) / limit
        live = (wave < size) & (violation > 1).any(axis=1) & jnp.isfinite(violation).all(axis=1)
        probabilities = jax.vmap(likelihood.probabilities)(odds)
        before = Wave(vector, odds, probabilities, gradient, strength, limit, violation, live)
        vector, odds_step = advance(problem, before, settings.working_set)
        odds = odds + odds_step

        gradient = jax.vmap(problem.gradient)(odds)
        remaining = jax.vmap(problem.violation)(vector, gradient, strength) / limit
        converged = (remaining <= 1).all(axis=1) & jnp.isfinite(gradient).all(axis=1)
        iterations = lanes.iterations[rows] + live
        going = live & ~converged & (iterations < settings.max_iter)
        after = Lanes(vector, odds, gradient, iterations, converged, ~going)
        lanes = jax.tree.map(lambda old, new: old.at[wave].set(new, mode="drop"), lanes, after)
        reached = jnp.where(wave < size, wave, 0).max().astype(jnp.int32)
        return _Descent(lanes, jnp.maximum(frontier, reached))

    if earlier is None:
        null = start, start_odds, problem.gradient(start_odds), jnp.int32(0), jnp.array(False)
        vectors, odds, gradients, steps, done = (jnp.repeat(a[None], size, axis=0) for a in null)
        first = Lanes(vectors, odds, gradients, steps, done, ~valid)
    else:
        spent = earlier.iterations >= settings.max_iter
        first = replace(earlier, finished=earlier.converged | spent | ~valid)
    state = _Descent(first, jnp.int32(0 if earlier is None else size))
    return lax.while_loop(lambda state: ~state.lanes.finished.all(), one_round, state).lanes


def _gradient_scales(problem: Problem, odds: Odds) -> tuple[Vector, Vector]:
    """The sum of the absolute terms in each gradient, and its rounding error.

    A residual is a probability less 1 for the chosen class, so it errs like that probability.
    """
    likelihood, absolute = problem.likelihood, problem.with_entries(jnp.abs)
    probabilities = likelihood.probabilities(odds)
    residuals = jnp.abs(likelihood.residuals(probabilities))
    terms = jnp.stack([residuals, jnp.maximum(residuals, likelihood.weights * probabilities)])
    scale, coarse = (
        jnp.maximum(problem.on_weights(problem.penalty.pool, total), 1e-20)
        for total in jax.vmap(absolute.pull_back)(terms)
    )
    return scale, 4 * jnp.finfo(scale.dtype).eps * coarse


def _limit(
    lambdas: Float[Array, " W"], scale: Vector, rounding: Vector, tol: Array
) -> Float[Array, "W D"]:
    """The violation allowed: `tol` of lambda, but no less than rounding can deliver."""
    relative = tol * jnp.clip(lambdas[:, None], 1e-4 * scale[None], scale[None])
    return jnp.maximum(relative, rounding[None])
