"""Square roots and matrix factorisations that are safe in threads and have finite gradients."""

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
"""The number of rows that the blocked Cholesky factorisation eliminates in one step.

Such a block of rows is a panel. Larger panels leave more work to the slow row-by-row elimination
within a panel; smaller ones need more passes over the whole matrix.
"""


@jax.custom_jvp
def safe_sqrt(x: Array) -> Array:
    """The square root, with its derivative at 0 defined as 0.

    The usual infinite derivative would give NaN gradients at a distance of 0, as between duplicate
    cases.
    """
    return jnp.sqrt(x)


safe_sqrt.defjvps(lambda change, y, x: change * jnp.where(y > 0, 0.5 / jnp.where(y > 0, y, 1), 0))


@jax.custom_jvp
@sequential_vmap
def eigh(matrix: Float[Array, "F F"]) -> tuple[Float[Array, " F"], Float[Array, "F F"]]:
    """The eigenvalues, in ascending order, and eigenvectors of a symmetric matrix.

    Under `vmap` the matrices are decomposed one at a time, because batched LAPACK calls wait for
    each other in XLA's thread pool, and enough of them at once deadlock.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@eigh.defjvp
def _eigh_tangents(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """The JVP rule of `eigh`, which stays finite when eigenvalues are repeated.

    The terms that would divide by the gap between two equal eigenvalues are set to 0. Zero padding
    produces such eigenvalues.
    """
    values, vectors = eigh(*primals)
    change, gaps = matmul(vectors.T, matmul(tangents[0], vectors)), values[None] - values[:, None]
    distinct = jnp.abs(gaps) > 10 * jnp.finfo(gaps.dtype).eps * values[-1]
    rotation = change * jnp.where(distinct, 1 / jnp.where(distinct, gaps, 1), 0)
    return (values, vectors), (jnp.diagonal(change), matmul(vectors, rotation))


@sequential_vmap
def inverse_cholesky(positive: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower Cholesky factor of a positive definite matrix, by LAPACK.

    Under `vmap` it handles one matrix at a time, because batched LAPACK calls can deadlock. During
    a neighbour search, use `inverse_root`, which avoids LAPACK.
    """
    factor = lax.linalg.cholesky(positive, symmetrize_input=False)
    identity = jnp.eye(len(positive), dtype=positive.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def inverse_of(positive: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """Invert a positive definite matrix, without calling LAPACK if it is traced."""
    return _inverse(positive) if is_traced(positive) else np.linalg.inv(positive)


@jax.custom_jvp
def _inverse(positive: Float[Array, "n n"]) -> Float[Array, "n n"]:
    factor = inverse_cholesky(positive)
    return matmul(factor.T, factor)


_inverse.defjvps(lambda change, inverse, _: -matmul(inverse, matmul(change, inverse)))


def root_of(values: AnyArray) -> AnyArray:
    """The square root: by NumPy for concrete values, and with derivative 0 at 0 for traced ones."""
    return safe_sqrt(values) if is_traced(values) else np.sqrt(values)


def inverse_root(positive: Float[Array, "n n"], used: Int[AnyArray, ""]) -> Float[Array, "n n"]:
    """The inverse of the lower Cholesky factor of a padded positive definite matrix.

    The matrix must be diagonal beyond its first `used` rows, and only those rows of the result are
    meaningful. LAPACK is avoided because it would also factorise the padding, handle one matrix at
    a time, and leave idle threads spinning on the cores that the neighbour search needs.
    """
    if len(positive) <= PANEL:
        return _eliminate(positive, 1, used, lax.rsqrt)
    panel = math.gcd(len(positive), PANEL)
    return _eliminate(positive, panel, used, lambda pivot: _eliminate(pivot, 1, panel, lax.rsqrt))


def solve_positive(matrix: Float[Array, "n n"], right: Float[Array, "n m"], size: int) -> Array:
    """Solve `matrix @ x = right` for a positive definite matrix, without calling LAPACK.

    It eliminates the first `size` rows by a Cholesky factorisation, and recurses on the Schur
    complement.
    """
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
    factor_pivot: Callable[[Array], Array],
) -> Float[Array, "n n"]:
    """Compute the inverse Cholesky factor of `matrix` by eliminating `size` rows at a time.

    `factor_pivot` returns the inverse Cholesky factor of one diagonal block. The loop stops after
    `used` rows. The result is built in place, in the columns that have already been eliminated.
    """
    index = np.arange(len(matrix), dtype=np.int32)

    def step(number: Array, matrix: Array) -> Array:
        start = number * size
        pivot_identity = index[None] == start + index[:size, None]
        cleared, later = pivot_identity.any(axis=0)[None], (index >= start + size)[None]
        rows = rows_at(matrix, start, size)
        panel = _product(
            factor_pivot(rows_at(rows.T, start, size)), jnp.where(cleared, pivot_identity, rows)
        )
        rest = jnp.where(cleared, 0, matrix) - _product(jnp.where(later, panel, 0).T, panel)
        return jnp.where(cleared.T, panel, rest) if size == 1 else with_rows(rest, start, panel)

    return jnp.tril(repeat((used + size - 1) // size, len(matrix) // size, step, matrix))


def _product(a: Float[Array, "i j"], b: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """The matrix product `a @ b`, computed by broadcasting if the inner dimension is 1."""
    return a * b if len(b) == 1 else matmul(a, b)
