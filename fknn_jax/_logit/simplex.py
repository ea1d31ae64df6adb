"""Weights on the simplex that minimise the Brier score: the paper's equations 1 and 2."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._logit.fista import fista
from fknn_jax._runtime.arrays import matmul
from fknn_jax._runtime.compiling import compiled


class _Run(NamedTuple):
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

    def allowed_gap(run: _Run) -> Array:
        return tol * jnp.sum(run.weights * run.gradient) + 16 * jnp.finfo(sizes.dtype).eps * typical

    def gap(run: _Run) -> Array:
        steepest = jnp.min(run.gradient, where=usable, initial=jnp.inf)
        return 2 * (jnp.sum(run.weights * run.gradient) - steepest)

    def improve(run: _Run) -> _Run:
        tolerance = jnp.full_like(sizes, allowed_gap(run) / 8)
        # Adding a constant to the gradient changes nothing on the simplex, but costs digits.
        centred = run.gradient - jnp.sum(run.weights * run.gradient)
        weights = fista(hessian, project, run.weights, centred, metric, tolerance, jnp.int32(200))
        return _Run(weights, hessian(weights), run.number + 1)

    start = usable.astype(errors.dtype) / usable.sum().astype(errors.dtype)
    last = lax.while_loop(
        lambda run: (gap(run) > allowed_gap(run)) & (run.number < max_iter),
        improve,
        _Run(start, hessian(start), jnp.int32(0)),
    )
    return last.weights, gap(last) <= allowed_gap(last), last.number
