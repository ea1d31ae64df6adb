"""Ensemble weights that are nonnegative, sum to 1 and minimise the Brier score.

This is the simple ensemble in equations 1 and 2 of Fuchs, Pößnecker and Tutz.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.fista import fista
from fknn_jax._runtime.arrays import matmul
from fknn_jax._runtime.compiling import compiled


class _State(NamedTuple):
    """The state of the search for ensemble weights that minimise the squared prediction error.

    It holds the weights, the gradient of half that error, and the number of FISTA runs so far.
    """

    weights: Float[Array, " p"]
    gradient: Float[Array, " p"]
    number: Int[Array, ""]


@compiled()
def simplex_weights(
    errors: Float[Array, "p rows"],
    usable: Bool[Array, " p"],
    tol: Float[Array, ""],
    max_iter: Int[Array, ""],
) -> tuple[Float[Array, " p"], Bool[Array, ""], Int[Array, ""]]:
    """Find the weights `c` on the probability simplex that minimise `‖c @ errors‖²`.

    Each row of `errors` holds one member's prediction errors, and members that are not `usable` get
    weight 0. FISTA is run up to `max_iter` times, until the Frank-Wolfe duality gap shows that the
    objective is within a relative `tol` of its minimum.

    Returns the weights, whether they converged, and the number of FISTA runs.
    """
    from optax.projections import projection_simplex  # Slow to import, and only needed here.

    def hessian(weights: Float[Array, " p"]) -> Float[Array, " p"]:
        return matmul(errors, matmul(weights, errors))

    def project(point: Float[Array, " p"], _: Array) -> Float[Array, " p"]:
        lowest = jnp.min(point) - 1  # At least 1 below the largest entry, so it projects to 0.
        return projection_simplex(jnp.where(usable, point, lowest))

    squared_errors = jnp.sum(errors**2, axis=1)
    mean_squared_error = jnp.mean(squared_errors, where=usable) + 1e-20
    metric = jnp.full_like(squared_errors, mean_squared_error)

    def allowed_gap(state: _State) -> Array:
        return (
            tol * jnp.sum(state.weights * state.gradient)
            + 16 * jnp.finfo(squared_errors.dtype).eps * mean_squared_error
        )

    def gap(state: _State) -> Array:
        steepest = jnp.min(state.gradient, where=usable, initial=jnp.inf)
        return 2 * (jnp.sum(state.weights * state.gradient) - steepest)

    def improve(state: _State) -> _State:
        tolerance = jnp.full_like(squared_errors, allowed_gap(state) / 8)
        # Adding a constant to the gradient changes nothing on the simplex, but costs digits.
        centred = state.gradient - jnp.sum(state.weights * state.gradient)
        weights = fista(hessian, project, state.weights, centred, metric, tolerance, jnp.int32(200))
        return _State(weights, hessian(weights), state.number + 1)

    start = usable.astype(errors.dtype) / usable.sum().astype(errors.dtype)
    last = lax.while_loop(
        lambda state: (gap(state) > allowed_gap(state)) & (state.number < max_iter),
        improve,
        _State(start, hessian(start), jnp.int32(0)),
    )
    return last.weights, gap(last) <= allowed_gap(last), last.number
