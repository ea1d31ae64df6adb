"""Solving a ridge regression once, so that the fit without any case or group follows exactly.

Let H be the hat matrix, and r the residuals of a group S when S is left out (its PRESS residuals).
The fitted values without S are then those of the full fit minus `H[:, S] @ r`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, matmul, rows_at, take
from fknn_jax._runtime.linear import inverse_root
from fknn_jax._runtime.loops import repeat
from fknn_jax.semimetrics._distances import Voters


class HatMatrix(NamedTuple):
    """The n × n hat matrix H of a ridge regression, not counting the intercept.

    With fewer features than cases it is stored in factored form, as `H = rows @ columns` with
    `columns = rows.T`. Otherwise `rows` is H itself and `columns` is None.
    """

    rows: Float[Array, "n rank"]
    columns: Float[Array, "rank n"] | None

    def columns_for(self, cases: Int[Array, " m"]) -> Float[Array, "n m"]:
        """Return `H[:, cases]`, the columns of the hat matrix for the given cases."""
        selected = take(self.rows, cases).T
        return selected if self.columns is None else matmul(self.rows, selected)

    def submatrix(self, cases: Int[Array, " size"]) -> Float[Array, "size size"]:
        """Return the square block of the hat matrix whose rows and columns are the given cases."""
        rows = self.rows[cases]
        return rows[:, cases] if self.columns is None else matmul(rows, rows.T)


class SolvedRidge(NamedTuple):
    """A solved ridge regression. Its slopes for the responses `y` are `outer @ inner @ y`."""

    hat: HatMatrix
    outer: Float[Array, "F rank"]
    inner: Float[Array, "rank n"]


def solve_ridge(
    design: Float[Array, "F n"], damping: Array, width: Int[AnyArray, ""], voters: Voters
) -> SolvedRidge:
    """Solve a ridge regression on the centred predictors `design`, with the penalty `damping`.

    Only the first `width` predictors are real, and the rest are zero padding.
    """
    identity = jnp.eye(min(design.shape), dtype=design.dtype)
    if len(design) < design.shape[1]:  # Fewer predictors than cases: solve the primal problem.
        factor = inverse_root(matmul(design, design.T) + damping * identity, width)
        whitened = matmul(factor, design)
        return SolvedRidge(HatMatrix(whitened.T, whitened), factor.T, whitened)
    # Solve the dual problem, which has one unknown per case.
    factor = inverse_root(_gram(design, width) + damping * identity, voters.n_cases)
    inverse = matmul(factor.T, factor)
    return SolvedRidge(HatMatrix(identity - damping * inverse, None), design, inverse)


def _gram(design: Float[Array, "F n"], width: Int[AnyArray, ""]) -> Float[Array, "n n"]:
    """Return `design.T @ design`, skipping the zero padding beyond the first `width` rows."""
    size = math.gcd(len(design), 256)

    def add(step: Array, total: Array) -> Array:
        rows = rows_at(design, step * size, size)
        return total + matmul(rows.T, rows)

    zeros = jnp.zeros((design.shape[1],) * 2, design.dtype)
    return repeat((width + size - 1) // size, len(design) // size, add, zeros)


def left_out_residuals(
    hat: HatMatrix, intercept_leverage: Array, residuals: Float[Array, "n G"], voters: Voters
) -> Array:
    """Return each training case's residuals under the ridge fit without its group (PRESS).

    For a single case they are `residual / (1 - leverage)`. For a group S they are
    `inv(I - H[S, S]) @ residuals[S]`, where H is the hat matrix including the intercept.
    """
    leverage = jnp.diagonal(hat.rows) if hat.columns is None else (hat.columns**2).sum(axis=0)
    divisor = jnp.maximum(1 - intercept_leverage - leverage[:, None], 1e-12)
    as_single_cases = jnp.where(voters.present[:, None], residuals / divisor, 0)
    if not voters.grouped:
        return as_single_cases

    def of_groups(cases: Int[Array, " size"]) -> Float[Array, "size G"]:
        is_voter = ((cases >= 0) & voters.present[cases])[:, None]
        groups = voters.groups[cases]
        same_group = is_voter & is_voter.T & (groups[:, None] == groups[None])
        hat_block = jnp.where(same_group, hat.submatrix(cases) + intercept_leverage, 0)
        used = len(cases) if small_groups else (cases >= 0).sum()
        factor = inverse_root(jnp.eye(len(cases), dtype=hat_block.dtype) - hat_block, used)
        return matmul(factor.T, matmul(factor, jnp.where(is_voter, residuals[cases], 0)))

    index = voters.group_index
    if index is None:  # The groups are traced, so they are solved as one block-diagonal system.
        index = jnp.arange(len(residuals), dtype=np.int32)[None]
    # Small groups are solved all at once under `vmap`, and larger ones one row after another.
    small_groups = index.shape[1] <= 8

    def with_groups(found: Array, cases: Array, solved: Array) -> Array:
        return found.at[cases].set(solved, mode="drop", wrap_negative_indices=False)

    def add_row(row: Array, found: Array) -> Array:
        cases = rows_at(index, row, 1)[0]
        return with_groups(found, cases, of_groups(cases))

    if small_groups:
        return with_groups(as_single_cases, index, jax.vmap(of_groups)(index))
    return repeat((index[:, 0] >= 0).sum(), len(index), add_row, as_single_cases)
