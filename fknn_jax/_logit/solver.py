"""The solver for the penalised logit's lambda path: proximal Newton steps with warm starts.

It works on a batch of the largest unfinished lambdas at once, under `vmap`. When a lambda finishes,
the next one joins the batch, and starts from the coefficients of the smallest lambda started so
far. Each round does the following for the batch:

1. Pick one working set of members, and build one quadratic model of the loss on it.
2. Run FISTA on that model for each lambda.
3. Shorten each step until the true objective falls.
4. Check the optimality conditions on all members, and finish the lambdas that meet them.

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
from fknn_jax._logit.newton import LambdaBatch, newton_step
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._runtime.arrays import AnyArray, static

LAMBDA_BATCH_SIZE = 8
"""The number of penalty strengths (lambdas) at which the logit is fitted at once under `vmap`.

A larger batch spreads the cost of one Hessian over more lambdas. But that Hessian, and the shared
choice of weights to update, then suit each lambda less well, and warm starts come from further
away.
"""
EXCLUDED = 1e18
"""The penalty strength that replaces infinity for an excluded member, to keep its weight at 0.

It must exceed any gradient, yet be small enough that products with it stay finite in float32.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """The logit solver's tolerance, its limit on Newton steps, and the size of its working set.

    The working set is the ensemble members whose weights one step updates.
    """

    tol: Float[AnyArray, ""]
    max_iter: Int[AnyArray, ""]
    working_set: int = static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LambdaStates:
    """The logit solver's current coefficients and status, with one row per penalty strength."""

    vector: Float[Array, "L D"]
    odds: Float[Array, "L H n"]
    gradient: Float[Array, "L D"]
    iterations: Int[Array, " L"]
    converged: Bool[Array, " L"]
    finished: Bool[Array, " L"]
    """Whether work on each lambda has ended, by convergence, failure or the step limit."""


class _LoopState(NamedTuple):
    states: LambdaStates
    last_started: Int[Array, ""]
    """The index of the smallest lambda begun so far, whose coefficients warm-start the next."""


def solve(
    problem: Problem,
    start: Vector,
    lambdas: Float[Array, " L"],
    factors: Float[Array, "L #blocks p"],
    settings: Settings,
    earlier: LambdaStates | None = None,
) -> LambdaStates:
    """Fit the penalised logit at each of the `lambdas`, which must be in decreasing order.

    `factors` multiplies each member's penalty at each lambda, and an infinite factor excludes the
    member. A lambda that is negative or not finite is skipped, and reported as not converged. If
    the states of an `earlier` attempt are given, each lambda resumes from there instead of from
    `start`.
    """
    assert_shape(factors, (len(lambdas), {1, problem.shape[0]}, problem.shape[1]))
    size, likelihood = len(lambdas), problem.likelihood
    valid = (lambdas >= 0) & jnp.isfinite(lambdas) & (factors >= 0).all(axis=(1, 2))
    valid &= problem.penalty.ridge >= 0
    strengths = jnp.where(jnp.isinf(factors), EXCLUDED, lambdas[:, None, None] * factors)
    strengths = jnp.where(valid[:, None, None], jnp.minimum(strengths, EXCLUDED), EXCLUDED)
    start_odds = problem.odds(start)
    scale, rounding = _gradient_scales(problem, start_odds)

    def one_round(loop: _LoopState) -> _LoopState:
        states, last_started = loop
        [batch] = jnp.nonzero(~states.finished, size=min(LAMBDA_BATCH_SIZE, size), fill_value=size)
        rows = jnp.minimum(batch, size - 1)
        # A lambda that has just joined starts from the last one that was started before it.
        source = jnp.minimum(rows, last_started)
        vector, odds, gradient = states.vector[source], states.odds[source], states.gradient[source]
        strength = jax.vmap(problem.per_coefficient)(strengths[rows])
        limit = _allowed_violation(
            lambdas[rows], scale, rounding, jnp.asarray(settings.tol, scale.dtype)
        )

        violation = jax.vmap(problem.violation)(vector, gradient, strength) / limit
        active = (batch < size) & (violation > 1).any(axis=1) & jnp.isfinite(violation).all(axis=1)
        probabilities = jax.vmap(likelihood.probabilities)(odds)
        before = LambdaBatch(
            vector, odds, probabilities, gradient, strength, limit, violation, active
        )
        vector, odds_step = newton_step(problem, before, settings.working_set)
        odds = odds + odds_step

        gradient = jax.vmap(problem.gradient)(odds)
        remaining = jax.vmap(problem.violation)(vector, gradient, strength) / limit
        converged = (remaining <= 1).all(axis=1) & jnp.isfinite(gradient).all(axis=1)
        iterations = states.iterations[rows] + active
        continuing = active & ~converged & (iterations < settings.max_iter)
        after = LambdaStates(vector, odds, gradient, iterations, converged, ~continuing)
        states = jax.tree.map(lambda old, new: old.at[batch].set(new, mode="drop"), states, after)
        reached = jnp.where(batch < size, batch, 0).max().astype(jnp.int32)
        return _LoopState(states, jnp.maximum(last_started, reached))

    if earlier is None:
        null = start, start_odds, problem.gradient(start_odds), jnp.int32(0), jnp.array(False)
        vectors, odds, gradients, steps, done = (jnp.repeat(a[None], size, axis=0) for a in null)
        first = LambdaStates(vectors, odds, gradients, steps, done, ~valid)
    else:
        out_of_steps = earlier.iterations >= settings.max_iter
        first = replace(earlier, finished=earlier.converged | out_of_steps | ~valid)
    loop = _LoopState(first, jnp.int32(0 if earlier is None else size))
    return lax.while_loop(lambda loop: ~loop.states.finished.all(), one_round, loop).states


def _gradient_scales(problem: Problem, odds: Odds) -> tuple[Vector, Vector]:
    """Return the scale of each entry of the log-likelihood's gradient, and its rounding error.

    The scale is the sum of the absolute values of the terms in that entry. A residual is a
    probability minus 0 or 1, so even a tiny residual has the rounding error of that probability.
    """
    likelihood, absolute = problem.likelihood, problem.with_entries(jnp.abs)
    probabilities = likelihood.probabilities(odds)
    residuals = jnp.abs(likelihood.residuals(probabilities))
    terms = jnp.stack([residuals, jnp.maximum(residuals, likelihood.weights * probabilities)])
    scale, rounding_scale = (
        jnp.maximum(problem.on_weights(problem.penalty.pool, total), 1e-20)
        for total in jax.vmap(absolute.pull_back)(terms)
    )
    return scale, 4 * jnp.finfo(scale.dtype).eps * rounding_scale


def _allowed_violation(
    lambdas: Float[Array, " W"], scale: Vector, rounding: Vector, tol: Array
) -> Float[Array, "W D"]:
    """The largest violation of the optimality conditions that counts as converged.

    It is `tol` times lambda, with lambda clipped to between 1e-4 and 1 times the gradient's
    `scale`, and it is never below the gradient's `rounding` error.
    """
    relative = tol * jnp.clip(lambdas[:, None], 1e-4 * scale[None], scale[None])
    return jnp.maximum(relative, rounding[None])
