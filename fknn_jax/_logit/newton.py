"""One proximal Newton step of the penalised logit, for a batch of lambdas at once.

The lambdas share one working set (the members whose weights the step may change) and, unless that
set is very large, one Hessian matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.fista import fista
from fknn_jax._logit.likelihood import Odds
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._runtime.arrays import matmul, summed

FISTA_ITERATIONS = 200
"""The maximum number of FISTA iterations within one Newton step.

With fewer, the steps are rougher and more are needed; with more, time goes into solving a quadratic
model that is only approximate.
"""
REDUCTION = 0.01
"""The factor by which FISTA must cut the violation of optimality within one Newton step.

The violation is the largest residual of the KKT conditions. A smaller value costs more FISTA
iterations in each Newton step; a larger one needs more Newton steps.
"""
DENSE_LIMIT = 1200
"""The largest number of coefficients for which a Newton step forms the Hessian as a matrix.

Beyond it, Hessian-vector products go through the design matrix. The matrix makes each product
cheap, but its memory and the time to build it grow with the square of its size.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LambdaBatch:
    """The logit solver's state for each of the W penalty strengths that take a step together.

    Inside `vmap`, the same class holds a single lambda, without the leading axis.
    """

    vector: Float[Array, "W D"]
    """The current coefficients of the logit for each lambda."""
    odds: Float[Array, "W H n"]
    probabilities: Float[Array, "W H n"]
    gradient: Float[Array, "W D"]
    """The gradient of the negative log-likelihood with respect to the coefficients."""
    strength: Float[Array, "W D"]
    """Lambda times each coefficient's penalty factor, and 0 for unpenalised coefficients."""
    limit: Float[Array, "W D"]
    """The largest violation of the optimality conditions that counts as converged."""
    violation: Float[Array, "W D"]
    """Each coefficient's violation of the optimality conditions, divided by its tolerance."""
    active: Bool[Array, " W"]
    """Whether each lambda still needs a Newton step."""


def newton_step(
    problem: Problem, batch: LambdaBatch, size: int
) -> tuple[Float[Array, "W D"], Float[Array, "W H n"]]:
    """Take one proximal Newton step of the penalised logit for each lambda in `batch`.

    The step changes the weights of at most `size` ensemble members (per class, if weights are per
    class). Returns the new coefficient vectors and the resulting change in the log odds.
    """
    restricted, positions = problem, jnp.arange(batch.vector.shape[1])
    if size < problem.shape[1]:
        members = _working_set(problem, batch, size)
        restricted, positions = problem.on_members(members), problem.positions(members)
    if len(positions) <= DENSE_LIMIT:
        model = _shared_model(restricted, batch)
    else:
        model = _matrix_free_model(restricted)

    def step(single: LambdaBatch) -> tuple[Vector, Odds]:
        vector, gradient = single.vector[positions], single.gradient[positions]
        strength, limit = single.strength[positions], single.limit[positions]
        violation = single.violation[positions]
        hessian, diagonal = model(single.probabilities)
        diagonal = restricted.on_weights(restricted.penalty.pool, diagonal)
        metric = jnp.maximum(diagonal, 1e-20 * diagonal.max() + 1e-30)
        # Solving the model to much less than the allowed violation (`limit`) would gain nothing.
        target = fista(
            lambda move: hessian(move) + 1e-5 * metric * move,  # Damped: it can be singular.
            lambda point, step: restricted.prox(point, step * strength),
            vector,
            gradient,
            metric,
            limit * jnp.maximum(REDUCTION * violation.max(), 0.3),
            jnp.where(single.active, FISTA_ITERATIONS, 0),
        )
        move = target - vector
        odds_move = restricted.odds(move)
        slope = jnp.sum(gradient * move)
        length = _step_length(
            lambda t: t * slope + restricted.penalty_change(vector, t * move, strength),
            lambda t: restricted.likelihood.excess_loss(single.odds, t * odds_move),
        )
        moved = jnp.where(length > 0, vector + length * move, vector)
        vector = single.vector.at[positions].set(moved, unique_indices=True)
        return vector, jnp.where(length > 0, length * odds_move, 0)

    return jax.vmap(step)(batch)


Curvature = Callable[[Odds], tuple[Callable[[Vector], Vector], Vector]]
"""A function from fitted probabilities to a Hessian-vector product and the Hessian's diagonal.

The Hessian is that of the negative log-likelihood, and may be approximate.
"""


def _shared_model(problem: Problem, batch: LambdaBatch) -> Curvature:
    """Approximate the logit's Hessian at every lambda in the batch by a multiple of one matrix.

    The matrix is the Hessian at the batch's mean fitted probabilities. For each lambda it is
    rescaled by the ratio of the summed variances `p(1 − p)`.
    """
    dtype = batch.probabilities.dtype
    masked = jnp.where(batch.active[:, None, None], batch.probabilities, 0)
    mean_probabilities = masked.sum(axis=0) / jnp.maximum(batch.active.sum(), 1).astype(dtype)
    matrix = problem.hessian(mean_probabilities)

    def trace(probabilities: Odds) -> Float[Array, ""]:
        variances = problem.likelihood.variances(probabilities).ravel()
        return problem.likelihood.total(summed(variances)) + 1e-20

    def model(probabilities: Odds) -> tuple[Callable[[Vector], Vector], Vector]:
        ratio = jnp.clip(trace(probabilities) / trace(mean_probabilities), 0.01, 100)
        return lambda move: ratio * matmul(move, matrix), ratio * jnp.diagonal(matrix)

    return model


def _matrix_free_model(problem: Problem) -> Curvature:
    """Return a function from fitted probabilities to the logit's exact Hessian-vector product.

    That function also returns the Hessian's approximate diagonal. The matrix is never formed.
    """

    def model(probabilities: Odds) -> tuple[Callable[[Vector], Vector], Vector]:
        def product(move: Vector) -> Vector:
            return problem.pull_back(
                problem.likelihood.hessian_product(probabilities, problem.odds(move))
            )

        return product, problem.hessian_diagonal(probabilities)

    return model


def _working_set(problem: Problem, batch: LambdaBatch, size: int) -> Int[Array, "blocks size"]:
    """Choose the `size` ensemble members whose logit weights the next Newton step may change.

    Members are ranked by their violation of the optimality conditions, with a bonus for a nonzero
    weight, and then by how close they are to entering the model. If the members with nonzero weight
    do not all fit, successive steps alternate among them, as in greedy block coordinate descent.
    """

    def priority(single: LambdaBatch) -> Array:
        violation, weights, gradient, strength = (
            problem.split(a)[0]
            for a in (single.violation, single.vector, single.gradient, single.strength)
        )
        nearness = jnp.minimum(problem.penalty.dual_norm(-gradient) / (strength + 1e-30), 1)
        in_use = (weights > 0).astype(weights.dtype)
        score = violation / (violation.max() + 1e-30) + 0.5 * in_use + 1e-4 * nearness
        return jnp.where(single.active, problem.penalty.pool(score), 0)

    return lax.top_k(jax.vmap(priority)(batch).max(axis=0).astype(jnp.float32), size)[1]


class _Trial(NamedTuple):
    """A step length tried by the line search, and whether it lowered the objective enough."""

    length: Float[Array, ""]
    accepted: Bool[Array, ""]


def _step_length(
    linearised: Callable[[Array], Array], excess_loss: Callable[[Array], Array]
) -> Float[Array, ""]:
    """Find a step length by Armijo backtracking, or return 0 if none is acceptable.

    At step length `t` the objective changes by `linearised(t) + excess_loss(t)`. Starting from 1,
    `t` is halved until the decrease is at least a tenth of the predicted decrease
    `-t * linearised(1)`.
    """
    predicted = jnp.minimum(linearised(1.0), 0)  # type: ignore[arg-type]

    def halve(trial: _Trial) -> _Trial:
        length = trial.length / 2
        return _Trial(length, linearised(length) + excess_loss(length) <= 0.1 * length * predicted)

    first = _Trial(jnp.full_like(predicted, 2), jnp.array(False))
    last = lax.while_loop(lambda trial: ~trial.accepted & (trial.length > 1e-9), halve, first)
    return jnp.where(last.accepted, last.length, 0)
