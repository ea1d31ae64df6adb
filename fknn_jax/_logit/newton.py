"""One proximal Newton step for a wave of lambdas that share a working set and a model."""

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
REDUCTION = 0.01
"""FISTA stops once it has cut the violation to this share."""
DENSE_LIMIT = 1200
"""Up to this many coefficients the Hessian is a matrix; beyond, it is applied through the data."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wave:
    """What is known of each lambda in the wave. Under `vmap`, the first axis is gone."""

    vector: Float[Array, "W D"]
    odds: Float[Array, "W H n"]
    probabilities: Float[Array, "W H n"]
    gradient: Float[Array, "W D"]
    strength: Float[Array, "W D"]
    limit: Float[Array, "W D"]
    violation: Float[Array, "W D"]
    """In multiples of `limit`."""
    live: Bool[Array, " W"]


def advance(
    problem: Problem, wave: Wave, size: int
) -> tuple[Float[Array, "W D"], Float[Array, "W H n"]]:
    """Step on at most `size` members. Returns the new vectors and the change in the log odds."""
    small, places = problem, jnp.arange(wave.vector.shape[1])
    if size < problem.shape[1]:
        members = _working_set(problem, wave, size)
        small, places = problem.on_members(members), problem.places(members)
    model = _shared_model(small, wave) if len(places) <= DENSE_LIMIT else _own_model(small)

    def step(lane: Wave) -> tuple[Vector, Odds]:
        vector, gradient, strength, limit, violation = (
            a[places]
            for a in (lane.vector, lane.gradient, lane.strength, lane.limit, lane.violation)
        )
        hessian, diagonal = model(lane.probabilities)
        diagonal = small.on_weights(small.penalty.pool, diagonal)
        metric = jnp.maximum(diagonal, 1e-20 * diagonal.max() + 1e-30)
        target = fista(
            lambda move: hessian(move) + 1e-5 * metric * move,  # Damped, since it can be singular.
            lambda point, step: small.prox(point, step * strength),
            vector,
            gradient,
            metric,
            limit * jnp.maximum(REDUCTION * violation.max(), 0.3),
            jnp.where(lane.live, FISTA_ITERATIONS, 0),
        )
        move = target - vector
        odds_move = small.odds(move)
        slope = jnp.sum(gradient * move)
        length = _step_length(
            lambda t: t * slope + small.penalty_change(vector, t * move, strength),
            lambda t: small.likelihood.excess(lane.odds, t * odds_move),
        )
        moved = jnp.where(length > 0, vector + length * move, vector)
        vector = lane.vector.at[places].set(moved, unique_indices=True)
        return vector, jnp.where(length > 0, length * odds_move, 0)

    return jax.vmap(step)(wave)


Curvature = Callable[[Odds], tuple[Callable[[Vector], Vector], Vector]]
"""From a lambda's probabilities to a product with its Hessian, and that Hessian's diagonal."""


def _shared_model(problem: Problem, wave: Wave) -> Curvature:
    """One matrix at the wave's mean probabilities, rescaled for each lambda."""
    live = jnp.where(wave.live[:, None, None], wave.probabilities, 0)
    typical = live.sum(axis=0) / jnp.maximum(wave.live.sum(), 1).astype(live.dtype)
    matrix = problem.hessian(typical)

    def trace(probabilities: Odds) -> Float[Array, ""]:
        variances = problem.likelihood.variances(probabilities).ravel()
        return problem.likelihood.total(summed(variances)) + 1e-20

    def model(probabilities: Odds) -> tuple[Callable[[Vector], Vector], Vector]:
        ratio = jnp.clip(trace(probabilities) / trace(typical), 0.01, 100)
        return lambda move: ratio * matmul(move, matrix), ratio * jnp.diagonal(matrix)

    return model


def _own_model(problem: Problem) -> Curvature:
    def model(probabilities: Odds) -> tuple[Callable[[Vector], Vector], Vector]:
        def product(move: Vector) -> Vector:
            return problem.pull_back(problem.likelihood.curve(probabilities, problem.odds(move)))

        return product, problem.hessian_diagonal(probabilities)

    return model


def _working_set(problem: Problem, wave: Wave, size: int) -> Int[Array, "blocks size"]:
    """The worst violators, with a head start for the members in use, then the nearest misses.

    If the members in use do not all fit, the rounds take turns over them, as in greedy block
    coordinate descent.
    """

    def urgency(lane: Wave) -> Array:
        violation, weights, gradient, strength = (
            problem.split(a)[0] for a in (lane.violation, lane.vector, lane.gradient, lane.strength)
        )
        nearness = jnp.minimum(problem.penalty.dual_norm(-gradient) / (strength + 1e-30), 1)
        in_use = (weights > 0).astype(weights.dtype)
        score = violation / (violation.max() + 1e-30) + 0.5 * in_use + 1e-4 * nearness
        return jnp.where(lane.live, problem.penalty.pool(score), 0)

    return lax.top_k(jax.vmap(urgency)(wave).max(axis=0).astype(jnp.float32), size)[1]


class _Trial(NamedTuple):
    length: Float[Array, ""]
    falls: Bool[Array, ""]


def _step_length(
    linearised: Callable[[Array], Array], excess: Callable[[Array], Array]
) -> Float[Array, ""]:
    """Halve the step until the objective falls by a tenth of what was promised, or return 0.

    The objective changes by the sum of the two functions of the step length.
    """
    promised = jnp.minimum(linearised(1.0), 0)  # type: ignore[arg-type]

    def halve(trial: _Trial) -> _Trial:
        length = trial.length / 2
        return _Trial(length, linearised(length) + excess(length) <= 0.1 * length * promised)

    first = _Trial(jnp.full_like(promised, 2), jnp.array(False))
    last = lax.while_loop(lambda trial: ~trial.falls & (trial.length > 1e-9), halve, first)
    return jnp.where(last.falls, last.length, 0)
