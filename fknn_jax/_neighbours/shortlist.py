"""Finding the few smallest values in each column, in a form that XLA vectorises.

`lax.top_k` works through one row at a time with a heap. Here each step is an elementwise
minimum across all queries at once, which is several times faster on a CPU.
"""

import math
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import BLOCK, take


def shortlist(
    values: Float[Array, "n m"], size: int
) -> tuple[Int[Array, "size m"], Float[Array, " m"]]:
    """Rows with about the smallest values, and a floor under every value that was left out.

    The best rows lie in the runs of rows with the best minima, so only those are looked at twice.
    """
    n, m = values.shape
    run = min(BLOCK, 2 ** int(math.log2(n / size) / 2 + 0.25))
    runs = values.reshape(n // run, run, m)
    minima = reduce(jnp.minimum, [runs[:, row] for row in range(run)])  # Unrolled, XLA fuses it.
    best_runs, run_floor = _extract(minima, size)
    rows = (best_runs[:, None] * run + np.arange(run, dtype=np.int32)[None, :, None]).reshape(-1, m)
    best, row_floor = _extract(_pick(values, rows), size)
    return _pick(rows, best), jnp.minimum(run_floor, row_floor).astype(values.dtype)


def _pick(matrix: Array, rows: Int[Array, "K m"]) -> Array:
    m = matrix.shape[1]
    return take(matrix.ravel(), rows * m + np.arange(m, dtype=np.int32)[None])


def _extract(
    values: Float[Array, "n m"], size: int
) -> tuple[Int[Array, "size m"], Float[Array, " m"]]:
    """Take the minimum `size` times.

    Nonnegative floats sort like their bits. The lowest bits are replaced by the row, so keys are
    unique, and subtracting the last minimum makes the keys already taken wrap around to the top.
    """
    row_bits = np.uint32(2 ** (len(values) - 1).bit_length() - 1)
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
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
    return (taken & row_bits).astype(jnp.int32), floor
