"""Finding the few smallest values in each column, in a form that XLA vectorises.

`lax.top_k` works through one row at a time with a heap. Here each step is an elementwise minimum
across all queries at once. The rows play a tournament in groups of four: the best rows are among
the groups with the best minima, so every round looks at only four times as many as it keeps.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import AnyArray, take

FAN = 4


class Shortlist(NamedTuple):
    rows: Int[Array, "size m"]
    floor: Float[Array, " m"]
    """No value that was left out is smaller."""


def shortlist(values: Float[Array, "n m"], size: int, used: Int[AnyArray, ""] | None) -> Shortlist:
    """Rows with about the smallest values. All rows from `used` on must be infinite."""
    rounds = [values]
    while len(rounds[-1]) > FAN * size and len(rounds[-1]) % FAN == 0:
        rounds.append(reduce(jnp.minimum, jnp.split(rounds[-1], FAN)))  # Unrolled, XLA fuses it.
    best = _extract(rounds.pop(), size)
    for players in reversed(rounds):
        stride = len(players) // FAN

        def replay(best: Shortlist, players: Array = players, stride: int = stride) -> Shortlist:
            seats = stride * np.arange(FAN, dtype=np.int32)
            rows = (best.rows[None] + seats[:, None, None]).reshape(FAN * size, -1)
            winners = _extract(pick(players, rows), size)
            return Shortlist(pick(rows, winners.rows), jnp.minimum(best.floor, winners.floor))

        best = replay(best) if used is None else lax.cond(used > stride, replay, lambda b: b, best)
    return best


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
