"""Neighbours on a line: one sort instead of all pairs."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.votes import QueryBlock, VoteRule, Votes, share_ties
from fknn_jax._runtime.arrays import take


def votes_on_line(train: Float[Array, " n"], query: Float[Array, " m"], block: QueryBlock) -> Votes:
    """For voters without groups."""
    voters, rule = block.voters, block.rule
    is_voter = (block.cases >= 0) & voters.present[block.cases]
    query_codes = jnp.where(is_voter, voters.codes[block.cases], -1)
    places = jnp.arange(len(train), dtype=np.int32)
    line, order = lax.sort((jnp.where(voters.present, train, jnp.inf), places), num_keys=1)
    codes = take(voters.codes, order)
    classes = np.arange(voters.class_slots, dtype=np.int32)
    tally = jnp.cumsum(jnp.append(-1, codes)[:, None] == classes[None], axis=0, dtype=jnp.int32)

    radius = _radius(line, query, is_voter, rule)
    slack = rule.slack(block.noise, radius)
    reach = jnp.stack([radius - slack, radius + slack])
    # One search finds all four edges, since `v <= t` is `v < nextafter(t)`.
    low, high = query[None, None] - reach, query[None, None] + reach
    edges = jnp.stack([_next(low[0]), low[1], high[0], _next(high[1])])
    counts = take(tally, _count_below(line, edges)).swapaxes(-1, -2)

    itself = (query_codes[None] == classes[:, None])[None]
    closer = jnp.where((edges[0] <= query[None])[:, None], counts[2] - counts[0] - itself, 0)
    within = counts[3] - counts[1] - itself
    closer, within = jnp.maximum(closer, 0).swapaxes(0, 1), within.swapaxes(0, 1)
    return share_ties(closer, within, rule.ks, line.dtype)


def _next(x: Array) -> Array:
    """The next float up, skipping the subnormal ones, which a processor may treat as zero."""
    return jnp.maximum(jnp.nextafter(x, jnp.inf), x + jnp.finfo(x.dtype).tiny)


def _count_below(line: Float[Array, " n"], values: Float[Array, "..."]) -> Int[Array, "..."]:
    """`searchsorted`, at about half the cost: plain comparisons and a single counter."""
    steps = len(line).bit_length()
    padded = jnp.pad(line, (0, 2**steps - len(line)), constant_values=jnp.inf)

    def advance(count: Array, stride: Array) -> tuple[Array, None]:
        return count + stride * (take(padded, count + stride - 1) < values), None

    strides = 2 ** np.arange(steps, dtype=np.int32)[::-1]
    return lax.scan(advance, jnp.zeros_like(values, jnp.int32), jnp.asarray(strides))[0]


def _radius(
    line: Float[Array, " n"], query: Float[Array, " m"], is_voter: Array, rule: VoteRule
) -> Float[Array, "ks m"]:
    """The k-th distance: the best split of the k neighbours between left and right."""
    depth = rule.depth
    padded = jnp.pad(line, depth, constant_values=((-np.inf, np.inf),))
    position = _count_below(line, query)[None] + depth
    steps = np.arange(depth - 1, dtype=np.int32)[:, None]
    none = jnp.zeros_like(query)[None]
    left = jnp.concatenate([none, query[None] - take(padded, position - 1 - steps)])
    # A voter skips the first value to its right, which is its own or equal to it.
    right = jnp.concatenate([none, take(padded, position + is_voter[None] + steps) - query[None]])
    on_right = rule.ks[:, None] - np.arange(depth, dtype=np.int32)[None]
    reach = jnp.maximum(left[None], take(right, jnp.maximum(on_right, 0)))
    return jnp.min(reach, axis=1, where=(on_right >= 0)[:, :, None], initial=jnp.inf)
