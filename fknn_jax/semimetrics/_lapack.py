"""Factorisations that never run batched, even under `vmap`.

jaxlib's batched LAPACK calls block a thread of XLA's pool while they wait for the others. As many
of them at once as there are cores deadlock.
"""

import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.lax.linalg import cholesky, triangular_solve
from jaxtyping import Array, Float


@sequential_vmap
def eigh(matrix: Float[Array, "F F"]) -> tuple[Float[Array, " F"], Float[Array, "F F"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@sequential_vmap
def inverse_root(positive: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix `R` for which `R.T @ R` is the inverse."""
    lower = cholesky(positive, symmetrize_input=False)
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    return triangular_solve(lower, identity, left_side=True, lower=True)
