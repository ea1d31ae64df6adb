"""Neighbour search for semi-metrics that reduce each curve to a single number.

The training values are sorted once, and neighbours are found by binary search instead of by
comparing all pairs.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.votes import QueryBlock, VoteRule, Votes, share_ties
from fknn_jax._runtime.arrays import take


def votes_by_sorting(
    train: Float[Array, " n"], query: Float[Array, " m"], block: QueryBlock
) -> Votes:
    """Return the k-nearest-neighbour votes on `query`, where each case is a single number.

    The classes within a distance are counted from cumulative sums over the sorted `train` values. A
    query that is a training case is left out of its vote, but whole groups cannot be left out.
    """
    voters, rule = block.voters, block.rule
    is_voter = (block.cases >= 0) & voters.present[block.cases]
    query_codes = jnp.where(is_voter, voters.codes[block.cases], -1)
    indices = jnp.arange(len(train), dtype=np.int32)
    ordered, order = lax.sort((jnp.where(voters.present, train, jnp.inf), indices), num_keys=1)
    codes = take(voters.codes, order)
    classes = np.arange(voters.class_slots, dtype=np.int32)
    cumulative = jnp.cumsum(
        jnp.append(-1, codes)[:, None] == classes[None], axis=0, dtype=jnp.int32
    )

    radius = _radius(ordered, query, is_voter, rule)
    tolerance = rule.tie_tolerance(block.noise, radius)
    reach = jnp.stack([radius - tolerance, radius + tolerance])
    # The ties on each side of a query have an inner and an outer edge. One binary search finds all
    # four, since `v <= t` is the same as `v < nextafter(t)`.
    low, high = query[None, None] - reach, query[None, None] + reach
    edges = jnp.stack([_next_float(low[0]), low[1], high[0], _next_float(high[1])])
    counts = take(cumulative, _count_below(ordered, edges)).swapaxes(-1, -2)

    itself = (query_codes[None] == classes[:, None])[None]
    closer = jnp.where((edges[0] <= query[None])[:, None], counts[2] - counts[0] - itself, 0)
    within = counts[3] - counts[1] - itself
    closer, within = jnp.maximum(closer, 0).swapaxes(0, 1), within.swapaxes(0, 1)
    return share_ties(closer, within, rule.ks, ordered.dtype)


def _next_float(x: Array) -> Array:
    """Return the next float above `x`, skipping subnormals, which a processor may treat as zero."""
    return jnp.maximum(jnp.nextafter(x, jnp.inf), x + jnp.finfo(x.dtype).tiny)


def _count_below(ordered: Float[Array, " n"], values: Float[Array, "..."]) -> Int[Array, "..."]:
    """Count the entries of the sorted array `ordered` that are smaller than each of `values`.

    This is a binary search like `jnp.searchsorted`, at about half the cost because it uses simple
    comparisons and a single counter.
    """
    steps = len(ordered).bit_length()
    padded = jnp.pad(ordered, (0, 2**steps - len(ordered)), constant_values=jnp.inf)

    def advance(count: Array, stride: Array) -> tuple[Array, None]:
        return count + stride * (take(padded, count + stride - 1) < values), None

    strides = 2 ** np.arange(steps, dtype=np.int32)[::-1]
    return lax.scan(advance, jnp.zeros_like(values, jnp.int32), jnp.asarray(strides))[0]


def _radius(
    ordered: Float[Array, " n"], query: Float[Array, " m"], is_voter: Array, rule: VoteRule
) -> Float[Array, "ks m"]:
    """Return each query's distance to its k-th nearest value in `ordered`, for every k.

    Each way of splitting the k neighbours between the left and the right of the query is tried, and
    the smallest radius is kept. A query marked `is_voter` is itself among the sorted values, and
    does not count as its own neighbour.
    """
    shortlist_size = rule.shortlist_size
    padded = jnp.pad(ordered, shortlist_size, constant_values=((-np.inf, np.inf),))
    position = _count_below(ordered, query)[None] + shortlist_size
    steps = np.arange(shortlist_size - 1, dtype=np.int32)[:, None]
    none = jnp.zeros_like(query)[None]
    left = jnp.concatenate([none, query[None] - take(padded, position - 1 - steps)])
    # A query that is a voter skips the first value to its right: itself, or an equal value.
    right = jnp.concatenate([none, take(padded, position + is_voter[None] + steps) - query[None]])
    on_right = rule.ks[:, None] - np.arange(shortlist_size, dtype=np.int32)[None]
    reach = jnp.maximum(left[None], take(right, jnp.maximum(on_right, 0)))
    return jnp.min(reach, axis=1, where=(on_right >= 0)[:, :, None], initial=jnp.inf)
