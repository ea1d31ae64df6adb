"""Roots and factorisations that are safe in threads, and whose gradients stay finite."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, is_traced, matmul, rows_at, with_rows
from fknn_jax._runtime.loops import repeat

PANEL = 64


@jax.custom_jvp
def root(x: Array) -> Array:
    """The square root, with slope 0 at 0, where a duplicate or a padded case would give NaN."""
    return jnp.sqrt(x)


root.defjvps(lambda change, y, x: change * jnp.where(y > 0, 0.5 / jnp.where(y > 0, y, 1), 0))


@jax.custom_jvp
@sequential_vmap
def eigh(matrix: Float[Array, "F F"]) -> tuple[Float[Array, " F"], Float[Array, "F F"]]:
    """Never batched: such calls wait for each other in XLA's pool, and enough of them deadlock."""
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
def _eigh_tangents(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """Equal eigenvalues, such as those of padding, do not turn each other's vectors."""
    values, vectors = eigh(*primals)
    change, gaps = matmul(vectors.T, matmul(tangents[0], vectors)), values[None] - values[:, None]
    apart = jnp.abs(gaps) > 10 * jnp.finfo(gaps.dtype).eps * values[-1]
    turn = change * jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(change), matmul(vectors, turn))


@sequential_vmap
def inverse_cholesky(positive: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By LAPACK, and like `eigh` never batched. A search uses `inverse_root` instead."""
    factor = lax.linalg.cholesky(positive, symmetrize_input=False)
    identity = jnp.eye(len(positive), dtype=positive.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def inverse_diagonal(positive: Float[AnyArray, "n n"]) -> Float[AnyArray, " n"]:
    """The diagonal of the inverse of a positive definite matrix."""
    if is_traced(positive):
        return jnp.diagonal(_inverse(positive))
    return np.diagonal(np.linalg.inv(positive))


@jax.custom_jvp
def _inverse(positive: Float[Array, "n n"]) -> Float[Array, "n n"]:
    factor = inverse_cholesky(positive)
    return matmul(factor.T, factor)


_inverse.defjvps(lambda change, inverse, _: -matmul(inverse, matmul(change, inverse)))


def root_of(values: AnyArray) -> AnyArray:
    """`root` for traced values, and NumPy's square root for concrete ones."""
    return root(values) if is_traced(values) else np.sqrt(values)


def inverse_root(positive: Float[Array, "n n"], used: Int[AnyArray, ""]) -> Float[Array, "n n"]:
    """The inverse of the Cholesky factor, for a matrix that is diagonal beyond its `used` rows.

    Only those rows of the result are meaningful. LAPACK would do the rest as well, one matrix at a
    time, and leave threads spinning on the cores that the search needs.
    """
    if len(positive) <= PANEL:
        return _eliminate(positive, 1, used, lax.rsqrt)
    panel = math.gcd(len(positive), PANEL)
    return _eliminate(positive, panel, used, lambda pivot: _eliminate(pivot, 1, panel, lax.rsqrt))


def solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n m"], size: int) -> Array:
    """Without LAPACK, like `inverse_root`. Each `size` rows leave a smaller system to be solved."""
    factor = inverse_root(matrix[:size, :size], size)
    first = matmul(factor, right[:size])
    if len(matrix) <= size:
        return matmul(factor.T, first)
    upper = matmul(factor, matrix[:size, size:])
    smaller = matrix[size:, size:] - matmul(upper.T, upper), right[size:] - matmul(upper.T, first)
    rest = solve_positive(*smaller, min(size, len(matrix) - size))
    return jnp.concatenate([matmul(factor.T, first - matmul(upper, rest)), rest])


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
        return jnp.where(cleared.T, panel, rest) if size == 1 else with_rows(rest, start, panel)

    return jnp.tril(repeat((used + size - 1) // size, len(matrix) // size, step, matrix))


def _product(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    return a * b if len(b) == 1 else matmul(a, b)
