"""FISTA (accelerated proximal gradient descent), with backtracking and adaptive restart.

It minimises a quadratic plus a convex term whose proximal operator is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, summed

Vector = Float[Array, " D"]


class _Iterates(NamedTuple):
    """FISTA's current and extrapolated points, and the gradient of the quadratic at each.

    Both points are stored as offsets from the starting point.
    """

    point: Vector
    gradient: Vector
    extrapolated: Vector
    extrapolated_gradient: Vector


class _Scalars(NamedTuple):
    """The scalar part of FISTA's loop state."""

    momentum: AnyArray
    lipschitz: AnyArray
    n_violations: AnyArray
    """The number of coordinates in which the objective's subgradient exceeds FISTA's tolerance."""
    steps_left: AnyArray


_Stacked = tuple[Float[Array, "4 D"], Float[Array, "4"]]
"""FISTA's loop state: its four vectors stacked in one array, and its four scalars in another.

They are stacked because XLA runs a separate kernel for every array that a loop carries.
"""


def fista(
    hessian: Callable[[Vector], Vector],
    prox: Callable[[Vector, Vector], Vector],
    start: Vector,
    gradient: Vector,
    metric: Vector,
    tolerance: Vector,
    max_iter: Int[Array, ""],
) -> Vector:
    """Minimise a quadratic plus a convex term by FISTA, and return the last iterate.

    The quadratic is given by its Hessian-vector product `hessian` and its `gradient` at `start`.
    The convex term is given by its proximal operator `prox(point, step_sizes)`. Iteration stops
    when a subgradient is within `tolerance` in every coordinate, or after `max_iter` iterations.

    Coordinate `j` has the step size `1 / (lipschitz * metric[j])`, where `lipschitz` is found by
    backtracking. A step that proves too long is dropped and retried in the next iteration, so that
    under `vmap` no problem waits for another's line search.

    Iterates are stored as offsets from `start`. Rounding the full values would put errors into the
    running gradient, which the momentum would then amplify.
    """

    def step(state: _Stacked) -> _Stacked:
        old, scalars = _Iterates(*state[0]), _Scalars(*state[1])
        inverse_step = scalars.lipschitz * metric
        descended = start + (old.extrapolated - old.extrapolated_gradient / inverse_step)
        new = prox(descended, 1 / inverse_step) - start
        move, progress = new - old.extrapolated, new - old.point
        change = hessian(move)
        gradient, subgradient = old.extrapolated_gradient + change, change - inverse_step * move
        terms = subgradient * move, inverse_step * move * progress, jnp.abs(subgradient) > tolerance
        overshoot, alignment, n_violations = summed(jnp.stack(terms))

        restart = alignment < 0
        momentum = jnp.where(restart, 1, (1 + jnp.sqrt(1 + 4 * scalars.momentum**2)) / 2)
        extrapolation = jnp.where(restart, 0, (scalars.momentum - 1) / momentum)
        extrapolated = (
            new + extrapolation * progress,
            gradient + extrapolation * (gradient - old.gradient),
        )
        # The step was too long if `overshoot` is positive. The Lipschitz estimate then doubles,
        # and otherwise it falls slowly, so that steps can grow again.
        taken = _Scalars(momentum, 0.95 * scalars.lipschitz, n_violations, scalars.steps_left - 1)
        retried = scalars._replace(lipschitz=2 * scalars.lipschitz, steps_left=taken.steps_left)
        return (
            jnp.where(overshoot <= 0, jnp.stack(_Iterates(new, gradient, *extrapolated)), state[0]),
            jnp.where(overshoot <= 0, jnp.stack(taken), jnp.stack(retried)),
        )

    def unfinished(state: _Stacked) -> Array:
        scalars = _Scalars(*state[1])
        return (scalars.n_violations > 0) & (scalars.steps_left > 0)

    iterates = jnp.stack(_Iterates(0 * start, gradient, 0 * start, gradient))
    scalars = jnp.array(
        _Scalars(momentum=1, lipschitz=4, n_violations=1, steps_left=max_iter), start.dtype
    )
    iterates, _ = lax.while_loop(unfinished, step, (iterates, scalars))
    return start + _Iterates(*iterates).point
