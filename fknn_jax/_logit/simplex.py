"""Weights on the simplex that minimise the Brier score: the paper's equations 1 and 2."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.fista import fista
from fknn_jax._runtime.arrays import matmul
from fknn_jax._runtime.compiling import compiled


@compiled()
def simplex_weights(
    errors: Float[Array, "p rows"],
    usable: Bool[Array, " p"],
    tol: Float[Array, ""],
    max_iter: Int[Array, ""],
) -> tuple[Float[Array, " p"], Bool[Array, ""], Int[Array, ""]]:
    """Minimise `‖c @ errors‖²`. Returns the weights, whether they converged, and the FISTA runs.

    It stops when the duality gap shows the score to be within `tol` of its minimum, relatively.
    """
    from optax.projections import projection_simplex  # Slow to import, and only needed here.

    def hessian(weights: Float[Array, " p"]) -> Float[Array, " p"]:
        return matmul(errors, matmul(weights, errors))

    def project(point: Float[Array, " p"], _: Array) -> Float[Array, " p"]:
        lowest = jnp.min(point) - 1  # At least 1 below the largest entry, so it projects to 0.
        return projection_simplex(jnp.where(usable, point, lowest))

    sizes = jnp.sum(errors**2, axis=1)
    typical = jnp.mean(sizes, where=usable) + 1e-20
    metric = jnp.full_like(sizes, typical)

    def gap_and_limit(weights: Array, gradient: Array) -> tuple[Array, Array]:
        loss = jnp.sum(weights * gradient)
        gap = 2 * (loss - jnp.min(gradient, where=usable, initial=jnp.inf))
        return gap, tol * loss + 16 * jnp.finfo(errors.dtype).eps * typical

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        gap, limit = gap_and_limit(*state[:2])
        return (gap > limit) & (state[2] < max_iter)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, gradient, runs = state
        tolerance = jnp.full_like(weights, gap_and_limit(weights, gradient)[1] / 8)
        # Adding a constant to the gradient changes nothing on the simplex, but costs digits.
        centred = gradient - jnp.sum(weights * gradient)
        weights = fista(hessian, project, weights, centred, metric, tolerance, jnp.int32(200))
        return weights, hessian(weights), runs + 1

    start = usable.astype(errors.dtype) / usable.sum().astype(errors.dtype)
    weights, gradient, runs = lax.while_loop(
        unfinished, improve, (start, hessian(start), jnp.int32(0))
    )
    gap, limit = gap_and_limit(weights, gradient)
    return weights, gap <= limit, runs
