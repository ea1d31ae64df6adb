"""FISTA for a quadratic plus a proximable term, with backtracking and adaptive restart."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import matmul

Vector = Float[Array, " D"]
State = tuple[Float[Array, "4 D"], Float[Array, "4"]]
"""Vectors and scalars, each stacked: XLA spends a kernel on every array that a loop carries."""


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

    Iterates are held as offsets from `start`. Rounding them at full size would put errors into
    the running gradient, which the momentum then amplifies.
    """

    def step(state: State) -> State:
        (old, old_gradient, ahead, ahead_gradient), (momentum, lipschitz, excess, left) = state
        stiffness = lipschitz * metric
        new = prox(start + (ahead - ahead_gradient / stiffness), 1 / stiffness) - start
        move, advance = new - ahead, new - old
        change = hessian(move)
        new_gradient, subgradient = ahead_gradient + change, change - stiffness * move
        terms = subgradient * move, stiffness * move * advance, jnp.abs(subgradient) > tolerance
        overshoot, alignment, new_excess = matmul(jnp.stack(terms), jnp.ones_like(move))

        restart = alignment < 0
        new_momentum = jnp.where(restart, 1, (1 + jnp.sqrt(1 + 4 * momentum**2)) / 2)
        inertia = jnp.where(restart, 0, (momentum - 1) / new_momentum)
        extrapolated = (
            new + inertia * advance,
            new_gradient + inertia * (new_gradient - old_gradient),
        )
        taken = jnp.stack([new_momentum, 0.95 * lipschitz, new_excess, left - 1])
        retried = jnp.stack([momentum, 2 * lipschitz, excess, left - 1])
        return (
            jnp.where(overshoot <= 0, jnp.stack([new, new_gradient, *extrapolated]), state[0]),
            jnp.where(overshoot <= 0, taken, retried),
        )

    def unfinished(state: State) -> Array:
        return state[1][2:].min() > 0  # Some coordinates are in excess, and iterations are left.

    first = (
        jnp.stack([0 * start, gradient, 0 * start, gradient]),
        jnp.array([1, 4, 1, max_iter], start.dtype),
    )
    return start + lax.while_loop(unfinished, step, first)[0][0]
