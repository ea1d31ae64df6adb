"""Finding the few smallest values in each column, in a form that XLA vectorises.

`lax.top_k` works through one row at a time with a heap. Here each step is an elementwise minimum
across all queries at once. The rows play a tournament in groups of four or eight: the best
rows are among the groups with the best minima, so a round looks at only those groups.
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

ENOUGH = 12
"""Among so many times the rows that are wanted, another round does not pay."""


class Shortlist(NamedTuple):
    rows: Int[Array, "size m"]
    floor: Float[Array, " m"]
    """No value that was left out is smaller."""


def shortlist(values: Float[Array, "n m"], size: int) -> Shortlist:
    """Rows with about the smallest values."""
    rounds = [values]
    while (n := len(rounds[-1])) > ENOUGH * size and n % 4 == 0:
        fan = 8 if n % 8 == 0 and n > 8 * ENOUGH * size else 4
        groups = jnp.split(rounds[-1].reshape(n // fan, -1), fan, axis=1)
        # Unrolled, XLA fuses it. Without the barrier it would be computed again when picked from.
        rounds.append(lax.optimization_barrier(reduce(_lesser, groups)))
    best = _extract(rounds[-1], size)
    for players, winners in reversed(list(pairwise(rounds))):
        fan = len(players) // len(winners)
        offsets = np.arange(fan, dtype=np.int32)[:, None, None]
        rows = (fan * best.rows[None] + offsets).reshape(fan * size, -1)
        replay = _extract(pick(players, rows), size)
        best = Shortlist(pick(rows, replay.rows), jnp.minimum(best.floor, replay.floor))
    return best


def _lesser(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # `minimum` looks for NaN.


def pick(matrix: Array, rows: Int[Array, "K m"]) -> Array:
    """`take_along_axis` for the first axis."""
    m = matrix.shape[1]
    return take(matrix.ravel(), rows * m + np.arange(m, dtype=np.int32)[None])


def _extract(values: Float[Array, "n m"], size: int) -> Shortlist:
    """Take the minimum `size` times.

    Nonnegative floats sort like their bits. The lowest bits are replaced by the row, so keys are
    unique, and subtracting the last minimum makes the keys already taken wrap around to the top.
    """
    row_bits = np.uint32(2 ** (len(values) - 1).bit_length() - 1)
    single = values
    if values.dtype != np.float32:  # Rounded down, so that the floor stays one.
        single = jnp.where(values < jnp.inf, jnp.minimum(values, 1e38) * (1 - 1e-7), values)
    bits = lax.bitcast_convert_type(single.astype(jnp.float32), jnp.int32)
    bits = jnp.maximum(bits, 0).astype(jnp.uint32)
    keys = (bits & ~row_bits) | lax.broadcasted_iota(jnp.uint32, values.shape, 0)

    split = max(d for d in range(1, math.isqrt(len(keys)) + 1) if len(keys) % d == 0)
    parts = keys.reshape(split, -1, keys.shape[1])

    def next_key(last: Array, _: None) -> tuple[Array, Array]:
        # Unrolled, and with the result used once, this is a single loop; `min` is twice as slow.
        rest = reduce(jnp.minimum, [part - (last + 1)[None] for part in parts])
        return reduce(jnp.minimum, list(rest)) + last + 1, last

    taken = lax.scan(next_key, ~jnp.zeros_like(keys[0]), length=size + 1)[1][1:]
    floor = lax.bitcast_convert_type(taken[-1] & ~row_bits, jnp.float32)
    return Shortlist((taken & row_bits).astype(jnp.int32), floor.astype(values.dtype))
