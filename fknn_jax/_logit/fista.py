"""FISTA for a quadratic plus a proximable term, with backtracking and adaptive restart."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Vector = Float[Array, " D"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _State:
    point: Vector
    gradient: Vector
    ahead: Vector
    """The extrapolated point from which the next step is taken."""
    ahead_gradient: Vector
    momentum: Float[Array, ""]
    lipschitz: Float[Array, ""]
    residual: Float[Array, ""]
    iterations: Int[Array, ""]


def fista(
    hessian: Callable[[Vector], Vector],
    prox: Callable[[Vector, Vector], Vector],
    start: Vector,
    gradient: Vector,
    metric: Vector,
    tolerance: Vector,
    max_iter: Int[Array, ""],
) -> Vector:
    """Minimise the quadratic with this `gradient` at `start`, plus the term behind `prox`.

    Coordinate `j` takes steps of `1 / (lipschitz * metric[j])`. A step that proves too long is
    dropped and retried in the next iteration, so under `vmap` no lane waits for another's line
    search. It stops when a subgradient at the iterate is below `tolerance` everywhere.
    """

    def step(state: _State) -> _State:
        stiffness = state.lipschitz * metric
        point = prox(state.ahead - state.ahead_gradient / stiffness, 1 / stiffness)
        move, advance = point - state.ahead, point - state.point
        change = hessian(move)
        new_gradient = state.ahead_gradient + change
        curvature, allowed, backwards = (
            jnp.stack([change, stiffness * move, stiffness * advance]) @ move
        )
        restart = backwards < 0
        momentum = jnp.where(restart, 1, (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2)
        inertia = jnp.where(restart, 0, (state.momentum - 1) / momentum)
        accepted = _State(
            point,
            new_gradient,
            point + inertia * advance,
            new_gradient + inertia * (new_gradient - state.gradient),
            momentum,
            0.95 * state.lipschitz,
            jnp.max(jnp.abs(change - stiffness * move) / tolerance),
            state.iterations + 1,
        )
        retry = replace(state, lipschitz=2 * state.lipschitz, iterations=state.iterations + 1)
        return jax.tree.map(lambda a, b: jnp.where(curvature <= allowed, a, b), accepted, retry)

    def unfinished(state: _State) -> Array:
        return (state.residual > 1) & (state.iterations < max_iter)

    one = jnp.ones((), start.dtype)
    first = _State(start, gradient, start, gradient, one, 4 * one, jnp.inf * one, jnp.int32(0))
    return lax.while_loop(unfinished, step, first).point
