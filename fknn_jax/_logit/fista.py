"""FISTA for a quadratic plus a proximable term, with backtracking and adaptive restart."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, summed

Vector = Float[Array, " D"]


class _Iterates(NamedTuple):
    point: Vector
    gradient: Vector
    ahead: Vector
    ahead_gradient: Vector


class _Pace(NamedTuple):
    momentum: AnyArray
    lipschitz: AnyArray
    in_excess: AnyArray
    steps_left: AnyArray


_Stacked = tuple[Float[Array, "4 D"], Float[Array, "4"]]
"""Both of the above, each as one array: XLA spends a kernel on every array that a loop carries."""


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

    def step(state: _Stacked) -> _Stacked:
        old, pace = _Iterates(*state[0]), _Pace(*state[1])
        stiffness = pace.lipschitz * metric
        new = prox(start + (old.ahead - old.ahead_gradient / stiffness), 1 / stiffness) - start
        move, advance = new - old.ahead, new - old.point
        change = hessian(move)
        gradient, subgradient = old.ahead_gradient + change, change - stiffness * move
        terms = subgradient * move, stiffness * move * advance, jnp.abs(subgradient) > tolerance
        overshoot, alignment, in_excess = summed(jnp.stack(terms))

        restart = alignment < 0
        momentum = jnp.where(restart, 1, (1 + jnp.sqrt(1 + 4 * pace.momentum**2)) / 2)
        inertia = jnp.where(restart, 0, (pace.momentum - 1) / momentum)
        ahead = new + inertia * advance, gradient + inertia * (gradient - old.gradient)
        taken = _Pace(momentum, 0.95 * pace.lipschitz, in_excess, pace.steps_left - 1)
        retried = pace._replace(lipschitz=2 * pace.lipschitz, steps_left=taken.steps_left)
        return (
            jnp.where(overshoot <= 0, jnp.stack(_Iterates(new, gradient, *ahead)), state[0]),
            jnp.where(overshoot <= 0, jnp.stack(taken), jnp.stack(retried)),
        )

    def unfinished(state: _Stacked) -> Array:
        pace = _Pace(*state[1])
        return (pace.in_excess > 0) & (pace.steps_left > 0)

    iterates = jnp.stack(_Iterates(0 * start, gradient, 0 * start, gradient))
    pace = jnp.array(_Pace(momentum=1, lipschitz=4, in_excess=1, steps_left=max_iter), start.dtype)
    iterates, _ = lax.while_loop(unfinished, step, (iterates, pace))
    return start + _Iterates(*iterates).point
