"""A fixed-shape layout of the logit's design matrix, so that small fits share one compiled solver.

The design matrix is cut into blocks, each for one log odds and `BLOCK_CASES` cases. The array of
blocks is always large enough for the largest supported problem, but loops stop after the last block
that holds data, and the rest of the array is never touched.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._logit.likelihood import Odds
from fknn_jax._logit.problem import Problem, Vector
from fknn_jax._runtime.arrays import AnyArray, matmul, pad, rows_from, static, take, untouched_zeros
from fknn_jax._runtime.sizes import MAX_LOG_ODDS, MAX_TILED_CASES, round_up

BLOCK_CASES = 128
"""The number of cases in one block of the design matrix.

Larger blocks waste more arithmetic on padding; smaller ones need more loop iterations.
"""
PADDED_MEMBERS = (128, 2048)
"""The two sizes to which the logit's predictors, one per ensemble member, are padded in number.

Each size needs a separately compiled solver, so more sizes would mean less padding but more
compilation. Problems with more members than the last size do not use the block layout.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DesignBlocks:
    """The logit's design matrix, cut into blocks and padded to a fixed shape.

    `values[b * n_log_odds + h]` holds every member's predictor for log odds `h` in the `b`-th set
    of `BLOCK_CASES` consecutive cases. Only the first `n_case_blocks * n_log_odds` blocks hold
    data.
    """

    values: Float[AnyArray, "n_blocks p BLOCK_CASES"]
    n_case_blocks: Int[AnyArray, ""]
    n_log_odds: Int[AnyArray, ""]


def fits_in_blocks(p: int, n_log_odds: int, n: int) -> bool:
    """Whether a logit is small enough for the padded design matrix that small fits share.

    It has `p` ensemble members as predictors, `n_log_odds` + 1 classes and `n` cases.
    """
    return p <= PADDED_MEMBERS[-1] and n_log_odds <= MAX_LOG_ODDS and n <= MAX_TILED_CASES


def blocks_of(contrasts: Float[np.ndarray, "p H n"], n_candidates: int) -> DesignBlocks:
    """Cut the logit's design matrix into zero-padded blocks of a fixed shape.

    `contrasts` is that matrix, with axes for the ensemble members, the log odds and the cases.
    `n_candidates` is the number of members before any were excluded. It decides the padded number
    of members, so that the shape does not depend on how many were excluded.
    """
    p, n_log_odds, n = contrasts.shape
    padded = pad(contrasts, round_up(n, BLOCK_CASES), 0)
    n_case_blocks = padded.shape[2] // BLOCK_CASES
    n_blocks = n_case_blocks * n_log_odds
    blocks = padded.reshape(p, n_log_odds, n_case_blocks, BLOCK_CASES).transpose(2, 1, 0, 3)
    padded_members = PADDED_MEMBERS[0] if n_candidates <= PADDED_MEMBERS[0] else PADDED_MEMBERS[1]
    shape = MAX_LOG_ODDS * MAX_TILED_CASES // BLOCK_CASES, padded_members, BLOCK_CASES
    values = untouched_zeros(shape, contrasts.dtype)
    values[:n_blocks, :p] = blocks.reshape(n_blocks, p, BLOCK_CASES)
    return DesignBlocks(values, np.int32(n_case_blocks), np.int32(n_log_odds))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockProblem(Problem):
    """A penalised logit problem whose design matrix is stored in fixed-shape blocks.

    It supports only penalties with one weight per member, shared by all classes.
    """

    design: DesignBlocks  # type: ignore[assignment]
    members: Int[Array, " S"] | None = None
    """The indices of the ensemble members that the logit uses as predictors, or None for all."""
    entrywise: Callable[[Array], Array] | None = static(default=None)
    """A function to apply to each entry of the design matrix as it is read, or None."""

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.design.values.shape[1] if self.members is None else len(self.members)

    def with_entries(self, function: Callable[[Array], Array]) -> "BlockProblem":
        return replace(self, entrywise=function)

    def on_members(self, members: Int[Array, "1 S"]) -> "BlockProblem":
        return replace(self, members=members[0])

    def odds(self, vector: Vector) -> Odds:
        def add(case_block: Array, h: Array, odds: Odds) -> Odds:
            block_odds = matmul(vector, self._rows(case_block, h))
            return lax.dynamic_update_slice(
                odds, block_odds[None], (h, case_block * BLOCK_CASES), allow_negative_indices=False
            )

        return self._over_blocks(add, jnp.zeros_like(self.likelihood.chosen))

    def pull_back(self, residuals: Odds) -> Vector:
        def add(case_block: Array, h: Array, total: Vector) -> Vector:
            return total + matmul(self._rows(case_block, h), _block_of(residuals, case_block, h))

        return self._over_blocks(add, jnp.zeros(self._size, residuals.dtype))

    def hessian(self, probabilities: Odds) -> Float[Array, "D D"]:
        weighted_probabilities = self.likelihood.weights * probabilities

        def add_case_block(case_block: Array, matrix: Array) -> Array:
            def weighted(h: Array) -> Float[Array, "D BLOCK_CASES"]:
                return self._rows(case_block, h) * _block_of(probabilities, case_block, h)[None]

            def add_class(h: Array, matrix: Array) -> Array:
                rows = self._rows(case_block, h)
                centred = rows - (weighted(h) if self.likelihood.ordinal else mean)
                return matrix + matmul(
                    centred * _block_of(weighted_probabilities, case_block, h)[None], rows.T
                )

            zeros = jnp.zeros((self._size, BLOCK_CASES), matrix.dtype)
            mean = _loop(self.design.n_log_odds, lambda h, total: total + weighted(h), zeros)
            return _loop(self.design.n_log_odds, add_class, matrix)

        matrix = _loop(
            self.design.n_case_blocks,
            add_case_block,
            jnp.zeros((self._size,) * 2, weighted_probabilities.dtype),
        )
        return (matrix + matrix.T) / 2

    @property
    def _size(self) -> int:
        """The number of the logit's coefficients, penalised or not, including padding."""
        return self.shape[1] + MAX_LOG_ODDS * len(self.terms)

    def _rows(self, case_block: Array, h: Array) -> Float[Array, "D BLOCK_CASES"]:
        """The design matrix for log odds `h` in one block of cases, with a row per coefficient."""
        block = case_block * self.design.n_log_odds + h
        rows = take(self.design.values, block if self.members is None else (block, self.members))
        is_class_h = (np.arange(MAX_LOG_ODDS, dtype=np.int32) == h)[:, None, None]
        terms = jnp.where(
            is_class_h,
            rows_from(self.terms, case_block * BLOCK_CASES, BLOCK_CASES, axis=1)[None],
            0,
        )
        rows = jnp.concatenate([rows, terms.reshape(-1, BLOCK_CASES)])
        return self.entrywise(rows) if self.entrywise else rows

    def _over_blocks(self, add: Callable[[Array, Array, Array], Array], start: Array) -> Array:
        """Accumulate `total = add(case_block, h, total)` over the blocks of the design matrix.

        A block holds log odds `h` for one run of consecutive cases. Padding blocks are skipped.
        """
        n_log_odds = self.design.n_log_odds
        return _loop(
            self.design.n_case_blocks * n_log_odds,
            lambda block, total: add(lax.div(block, n_log_odds), lax.rem(block, n_log_odds), total),
            start,
        )


def _block_of(values: Odds, case_block: Array, h: Array) -> Float[Array, " BLOCK_CASES"]:
    """Row `h` of `values`, cut to the `case_block`-th run of `BLOCK_CASES` consecutive cases."""
    return lax.dynamic_slice(
        values, (h, case_block * BLOCK_CASES), (1, BLOCK_CASES), allow_negative_indices=False
    )[0]


def _loop(count: Int[Array, ""], body: Callable[[Array, Array], Array], start: Array) -> Array:
    return lax.fori_loop(np.int32(0), count, body, start)
