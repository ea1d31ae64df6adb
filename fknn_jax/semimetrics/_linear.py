"""Factorisations that are safe to run from several threads."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, matmul, rows_at, with_rows

PANEL = 64


@sequential_vmap
def eigh(matrix: Float[Array, "F F"]) -> tuple[Float[Array, " F"], Float[Array, "F F"]]:
    """Never batched: such calls wait for each other in XLA's pool, and enough of them deadlock."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


def inverse_root(positive: Float[Array, "n n"], used: Int[AnyArray, ""]) -> Float[Array, "n n"]:
    """The inverse of the Cholesky factor, for a matrix that is diagonal beyond its `used` rows.

    Only those rows of the result are meaningful. LAPACK would do the rest as well, one matrix at a
    time, and leave threads spinning on the cores that the search needs.
    """
    if len(positive) <= PANEL:
        return _eliminate(positive, 1, used, lax.rsqrt)
    panel = math.gcd(len(positive), PANEL)
    return _eliminate(positive, panel, used, lambda pivot: _eliminate(pivot, 1, panel, lax.rsqrt))


def _eliminate(
    matrix: Float[Array, "n n"],
    size: int,
    used: Int[AnyArray, ""],
    of_pivot: Callable[[Array], Array],
) -> Float[Array, "n n"]:
    """Eliminate `size` rows at a time. The result grows in the columns that have been cleared."""
    index = np.arange(len(matrix), dtype=np.int32)

    def step(number: Array, matrix: Array) -> Array:
        start = number * size
        own = index[None] == start + index[:size, None]
        cleared, later = own.any(axis=0)[None], (index >= start + size)[None]
        rows = rows_at(matrix, start, size)
        panel = _product(of_pivot(rows_at(rows.T, start, size)), jnp.where(cleared, own, rows))
        rest = jnp.where(cleared, 0, matrix) - _product(jnp.where(later, panel, 0).T, panel)
        return with_rows(rest, start, panel)

    return jnp.tril(lax.fori_loop(np.int32(0), jnp.int32((used + size - 1) // size), step, matrix))


def _product(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    return a * b if len(b) == 1 else matmul(a, b)
