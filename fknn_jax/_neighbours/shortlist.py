"""Finding the few smallest values in each column of a matrix, in a form that XLA vectorises.

`lax.top_k` handles one query at a time with a heap, whereas each step here is an elementwise
minimum across all queries. The method is tournament selection: the rows are reduced to the minima
of groups of four or eight, repeatedly. The smallest values lie in the groups with the smallest
minima, so only those groups are searched on the way back.
"""

import math
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import take

DIRECT_SELECTION_RATIO = 12
"""The ratio of rows to wanted values at which the smallest values of a column are picked directly.
With more rows, they are first reduced to the minima of groups of four or eight.

A smaller value adds rounds that cost more than they save. A larger one leaves more rows to be
scanned for every minimum that is extracted.
"""


class Shortlist(NamedTuple):
    """The candidate nearest neighbours of each query (column): the indices of the training cases
    that have about the smallest distances to it.
    """

    rows: Int[Array, "size m"]
    lower_bound: Float[Array, " m"]
    """For each query, a lower bound on its distance to any case that is not among its
    candidates.
    """


def shortlist(values: Float[Array, "n m"], size: int) -> Shortlist:
    """Select `size` rows with about the smallest values in each column.

    Nearly equal values may be ranked wrongly, but the result includes a lower bound on all values
    that were not selected. Negative values count as 0.
    """
    rounds = [values]
    while (n := len(rounds[-1])) > DIRECT_SELECTION_RATIO * size and n % 4 == 0:
        group_size = 8 if n % 8 == 0 and n > 8 * DIRECT_SELECTION_RATIO * size else 4
        groups = jnp.split(rounds[-1].reshape(n // group_size, -1), group_size, axis=1)
        # XLA fuses the unrolled minimum. The barrier keeps it from being recomputed at each gather.
        rounds.append(lax.optimization_barrier(reduce(_lesser, groups)))
    best = _smallest_rows(rounds[-1], size)
    for finer, coarser in reversed(list(pairwise(rounds))):
        group_size = len(finer) // len(coarser)
        offsets = np.arange(group_size, dtype=np.int32)[:, None, None]
        rows = (group_size * best.rows[None] + offsets).reshape(group_size * size, -1)
        refined = _smallest_rows(pick(finer, rows), size)
        best = Shortlist(
            pick(rows, refined.rows), jnp.minimum(best.lower_bound, refined.lower_bound)
        )
    return best


def _lesser(a: Array, b: Array) -> Array:
    """Return the elementwise minimum, without the NaN handling that slows down `jnp.minimum`."""
    return jnp.where(a < b, a, b)


def pick(matrix: Array, rows: Int[Array, "K m"]) -> Array:
    """Return `matrix[rows[i, j], j]` for all i and j, like `take_along_axis` on the first axis."""
    m = matrix.shape[1]
    return take(matrix.ravel(), rows * m + np.arange(m, dtype=np.int32)[None])


def _smallest_rows(values: Float[Array, "n m"], size: int) -> Shortlist:
    """Select the `size` smallest values in each column, by taking the minimum repeatedly.

    Nonnegative floats sort like their bit patterns. The lowest bits are replaced by the row number,
    which makes these keys unique. Subtracting the last minimum plus 1 then makes the unsigned keys
    that are already taken wrap around to the largest values.
    """
    row_bits = np.uint32(2 ** (len(values) - 1).bit_length() - 1)
    single = values
    if values.dtype != np.float32:  # Round down, so that the lower bound remains valid.
        single = jnp.where(values < jnp.inf, jnp.minimum(values, 1e38) * (1 - 1e-7), values)
    bits = lax.bitcast_convert_type(single.astype(jnp.float32), jnp.int32)
    bits = jnp.maximum(bits, 0).astype(jnp.uint32)
    keys = (bits & ~row_bits) | lax.broadcasted_iota(jnp.uint32, values.shape, 0)

    split = max(d for d in range(1, math.isqrt(len(keys)) + 1) if len(keys) % d == 0)
    parts = keys.reshape(split, -1, keys.shape[1])

    def next_key(last: Array, _: None) -> tuple[Array, Array]:
        # XLA fuses these unrolled minima into one loop as long as their result is used only once.
        # `jnp.min` takes twice as long.
        rest = reduce(jnp.minimum, [part - (last + 1)[None] for part in parts])
        return reduce(jnp.minimum, list(rest)) + last + 1, last

    taken = lax.scan(next_key, ~jnp.zeros_like(keys[0]), length=size + 1)[1][1:]
    lower_bound = lax.bitcast_convert_type(taken[-1] & ~row_bits, jnp.float32)
    return Shortlist((taken & row_bits).astype(jnp.int32), lower_bound.astype(values.dtype))
