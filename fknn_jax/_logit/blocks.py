"""Problems of ordinary size in one shape, so that they all share one compiled solver.

The contrasts are cut into blocks of one class and `BLOCK_CASES` cases. The array of blocks
has room for the
largest problem, but loops stop after the last real slab, and the rest is never touched.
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
from fknn_jax._runtime.sizes import STAGES, TILED, round_up

BLOCK_CASES = 128
MEMBERS = (128, 2048)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DesignBlocks:
    """Slab `run · n_stages + h` has the contrasts of class `h` for one run of cases."""

    values: Float[AnyArray, "slabs p BLOCK_CASES"]
    n_runs: Int[AnyArray, ""]
    n_stages: Int[AnyArray, ""]


def fits_in_blocks(p: int, n_stages: int, n: int) -> bool:
    return p <= MEMBERS[-1] and n_stages <= STAGES and n <= TILED


def blocks_of(contrasts: Float[np.ndarray, "p H n"], most: int) -> DesignBlocks:
    """`most` is how many members there might have been, which decides the size."""
    p, n_stages, n = contrasts.shape
    runs = (
        pad(contrasts, round_up(n, BLOCK_CASES), 0)
        .reshape(p, n_stages, -(-n // BLOCK_CASES), BLOCK_CASES)
        .transpose(2, 1, 0, 3)
    )
    shape = STAGES * TILED // BLOCK_CASES, MEMBERS[most > MEMBERS[0]], BLOCK_CASES
    values = untouched_zeros(shape, contrasts.dtype)
    values[: len(runs) * n_stages, :p] = runs.reshape(len(runs) * n_stages, p, BLOCK_CASES)
    return DesignBlocks(values, np.int32(len(runs)), np.int32(n_stages))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockProblem(Problem):
    """For weights that all classes share."""

    design: DesignBlocks  # type: ignore[assignment]
    members: Int[Array, " S"] | None = None
    entrywise: Callable[[Array], Array] | None = static(default=None)

    @property
    def shape(self) -> tuple[int, int]:
        return 1, self.design.values.shape[1] if self.members is None else len(self.members)

    def with_entries(self, function: Callable[[Array], Array]) -> "BlockProblem":
        return replace(self, entrywise=function)

    def on_members(self, members: Int[Array, "1 S"]) -> "BlockProblem":
        return replace(self, members=members[0])

    def odds(self, vector: Vector) -> Odds:
        def add(run: Array, h: Array, odds: Odds) -> Odds:
            own = matmul(vector, self._rows(run, h))
            return lax.dynamic_update_slice(
                odds, own[None], (h, run * BLOCK_CASES), allow_negative_indices=False
            )

        return self._over_slabs(add, jnp.zeros_like(self.likelihood.chosen))

    def pull_back(self, residuals: Odds) -> Vector:
        def add(run: Array, h: Array, total: Vector) -> Vector:
            return total + matmul(self._rows(run, h), _part(residuals, run, h))

        return self._over_slabs(add, jnp.zeros(self._size, residuals.dtype))

    def hessian(self, probabilities: Odds) -> Float[Array, "D D"]:
        shares = self.likelihood.weights * probabilities

        def add_run(run: Array, matrix: Array) -> Array:
            def weighted(h: Array) -> Float[Array, "D BLOCK_CASES"]:
                return self._rows(run, h) * _part(probabilities, run, h)[None]

            def add_class(h: Array, matrix: Array) -> Array:
                rows = self._rows(run, h)
                centred = rows - (weighted(h) if self.likelihood.ordinal else mean)
                return matrix + matmul(centred * _part(shares, run, h)[None], rows.T)

            none = jnp.zeros((self._size, BLOCK_CASES), matrix.dtype)
            mean = _loop(self.design.n_stages, lambda h, total: total + weighted(h), none)
            return _loop(self.design.n_stages, add_class, matrix)

        matrix = _loop(self.design.n_runs, add_run, jnp.zeros((self._size,) * 2, shares.dtype))
        return (matrix + matrix.T) / 2

    @property
    def _size(self) -> int:
        return self.shape[1] + STAGES * len(self.terms)

    def _rows(self, run: Array, h: Array) -> Float[Array, "D BLOCK_CASES"]:
        """What each coefficient adds to the log odds of class `h` in one run of cases."""
        slab = run * self.design.n_stages + h
        rows = take(self.design.values, slab if self.members is None else (slab, self.members))
        own = (np.arange(STAGES, dtype=np.int32) == h)[:, None, None]
        terms = jnp.where(
            own, rows_from(self.terms, run * BLOCK_CASES, BLOCK_CASES, axis=1)[None], 0
        )
        rows = jnp.concatenate([rows, terms.reshape(-1, BLOCK_CASES)])
        return self.entrywise(rows) if self.entrywise else rows

    def _over_slabs(self, add: Callable[[Array, Array, Array], Array], start: Array) -> Array:
        stages = self.design.n_stages
        return _loop(
            self.design.n_runs * stages,
            lambda slab, total: add(lax.div(slab, stages), lax.rem(slab, stages), total),
            start,
        )


def _part(values: Odds, run: Array, h: Array) -> Float[Array, " BLOCK_CASES"]:
    return lax.dynamic_slice(
        values, (h, run * BLOCK_CASES), (1, BLOCK_CASES), allow_negative_indices=False
    )[0]


def _loop(count: Int[Array, ""], body: Callable[[Array, Array], Array], start: Array) -> Array:
    return lax.fori_loop(np.int32(0), count, body, start)
