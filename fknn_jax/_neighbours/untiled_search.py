"""The neighbour search with programs that are compiled for the number of training cases.

It serves training sets of more than 512 cases, searches in which only a sample of the cases are
neighbours, and large searches under a JAX trace. Arrays get little padding, because at these sizes
the search costs more than compiling it.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.batch import Queries
from fknn_jax._neighbours.euclidean_bounds import DistanceBounds, bounds_of, votes_from_bounds
from fknn_jax._neighbours.index import Reference, joined, over_members, typical_noise
from fknn_jax._neighbours.regressions import compared
from fknn_jax._neighbours.scalar_search import votes_by_sorting
from fknn_jax._neighbours.votes import QueryBlock, VoteRule, Votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, pad, rows_at, take, with_rows
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.sizes import BLOCK
from fknn_jax.semimetrics._distances import Distance, Embedded, Euclidean, Scalar, Voters
from fknn_jax.semimetrics._estimates import estimated_votes

MIN_CASES_FOR_BOUNDS = 256
"""The smallest training set in which Euclidean neighbours are found by way of lower bounds.

Among fewer cases it is as quick to compute every distance exactly. A much larger value would give
up the speed of the matrix product that yields the bounds.
"""
DISTANCES_PER_CALL = 2**19
"""About how many distances one compiled call hands to the next, which counts their votes.

More would not stay in the processor's cache, and fewer would need more calls.
"""


def learn(distance: Distance, batches: list[Embedded], voters: Voters) -> Reference:
    """Prepare the training feature vectors, given in `batches`, for searches by `distance`.

    If the distance compares cases after a PCA or a regression, that is fitted here.
    """
    distances, train = zip(*(compared(distance, batch) for batch in batches), strict=True)
    return _learn(distances[0], [*train], voters)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _learn(distance: Distance, batches: list[Embedded], voters: Voters) -> Reference:
    """Concatenate the training `batches`, and precompute what each stacked distance needs."""

    def one(distance: Distance, train: Embedded) -> Reference:
        use_bounds = type(distance) is Euclidean and len(voters.codes) >= MIN_CASES_FOR_BOUNDS
        learned = bounds_of(train, voters) if use_bounds else distance.learn(train, voters)
        for_new = distance.for_new_cases(learned, 1) if distance.learns else None
        return Reference([learned], typical_noise(train.noise, voters), for_new)

    return over_members(one, distance, joined(batches, len(voters.codes)))


def vote(
    rule: VoteRule,
    distance: Distance,
    learned: Reference,
    query: Embedded,
    queries: Queries,
    voters: Voters,
    members: int,
) -> Float[AnyArray, "M G ks m"]:
    """Return the votes on one batch of queries, for every k and each of a stack of distances.

    `members` is ignored, because these stacks have no padding. It is there to match the signature
    of `tiled_search.vote`.
    """
    if distance.estimates:
        shape = voters.class_slots, len(rule.ks)
        return estimate(shape, 1, distance, learned.parts[0], query, queries.cases)
    distance, query = compared(distance, query)
    n, m = len(voters.codes), len(queries.cases)
    if type(distance) in (Euclidean, Scalar) or is_traced(
        distance, learned, query, queries, voters
    ):
        return _vote(rule, distance, learned, query, queries, voters)
    # All other distances share the program that counts their votes, which is slow to compile. The
    # calls are also short enough to be interrupted.
    if distance.costly:
        measure, n_blocks = _measure_optimised, 1
    else:
        measure = _measure_plainly
        n_blocks = int(np.clip(DISTANCES_PER_CALL // (n * BLOCK), 1, math.ceil(m / BLOCK)))
    votes: AnyArray = np.zeros((1, voters.class_slots, len(rule.ks), m), query.noise.dtype)
    noises, voters = (learned.noise, query.noise), replace(voters, group_index=None)
    for first in range(0, math.ceil(int(queries.count) / BLOCK), n_blocks):
        found = measure(n_blocks, distance, learned.parts[0], query, queries, np.int32(first))
        votes = _count(rule, found, noises, queries, voters, np.int32(first), votes)
        if distance.costly:
            jax.block_until_ready(votes)
    return votes


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION, n_static=2)
def estimate(
    shape: tuple[int, int],
    size: int,
    distance: Distance,
    learned: Any,
    query: Embedded,
    cases: Array,
) -> Float[Array, "size G ks m"]:
    """Return the estimates of a stack of regressions as votes, with the stack padded to `size`."""
    votes = over_members(
        partial(estimated_votes, cases=cases, shape=shape), distance, learned, query
    )
    return pad(votes, size, 0, axis=0)


def _n_blocks(queries: Queries) -> Int[Array, ""]:
    """Return the number of blocks of 64 queries that are not just padding."""
    return (queries.count + BLOCK - 1) // BLOCK


def _query_block(
    rule: VoteRule, voters: Voters, queries: Queries, noise: Float[Array, " m"], number: Array
) -> QueryBlock:
    """Return the block of up to 64 queries that has this number."""
    size, is_real = min(BLOCK, len(noise)), np.arange(len(noise), dtype=np.int32) < queries.count
    parts = (rows_at(a, number * size, size) for a in (queries.cases, noise, is_real))
    return QueryBlock(rule, voters, *parts)


def _features_of_block(query: Embedded, number: Array) -> Embedded:
    """Return the feature vectors of the block of up to 64 queries that has this number."""
    size = min(BLOCK, len(query.noise))
    values, noise = (rows_at(a, number * size, size) for a in (query.values.T, query.noise))
    return Embedded(values.T, noise, query.width)


def _measure(
    n_blocks: int, distance: Distance, learned: Any, query: Embedded, queries: Queries, first: Array
) -> Float[Array, "1 blocks n BLOCK"]:
    """Return the distances from all training cases to `n_blocks` blocks of queries, from the block
    `first` on.
    """
    size, last = min(BLOCK, len(queries.cases)), _n_blocks(queries) - 1

    def one(distance: Distance, learned: Any, query: Embedded) -> Array:
        def to_block(number: Array) -> Float[Array, "n BLOCK"]:
            cases = rows_at(queries.cases, number * size, size)
            return distance.between(learned, _features_of_block(query, number), cases)

        return lax.map(to_block, jnp.minimum(first + np.arange(n_blocks, dtype=np.int32), last))

    return over_members(one, distance, learned, query)


# Without full optimisation, dynamic time warping takes about nine times as long.
_measure_optimised = compiled(n_static=1)(_measure)
_measure_plainly = compiled(LOW_OPTIMISATION, n_static=1)(_measure)


@compiled(LOW_OPTIMISATION)
def _count(
    rule: VoteRule,
    found: Float[Array, "1 blocks n BLOCK"],
    noises: tuple[Float[Array, " 1"], Float[Array, "1 m"]],
    queries: Queries,
    voters: Voters,
    first: Array,
    votes: Float[Array, "1 G ks m"],
) -> Float[Array, "1 G ks m"]:
    """Return `votes` with those on a few blocks of queries filled in, from the block `first` on.

    `found` holds their distances, and `noises` the rounding errors of the training cases and of the
    queries.
    """
    noise = jnp.maximum(noises[0][0], noises[1][0])

    def add_block(number: Array, votes: Votes) -> Votes:
        block = _query_block(rule, voters, queries, noise, number)
        counted = block.on_distances(take(found[0], number - first))
        return _with_block(votes, number, counted, block)

    stop = jnp.minimum(first + found.shape[1], _n_blocks(queries))
    return lax.fori_loop(first, stop, add_block, votes[0])[None]


def _with_block(votes: Votes, number: Array, counted: Votes, block: QueryBlock) -> Votes:
    """Put one block's votes into `votes`, as NaN for a query whose features are not finite."""
    counted = jnp.where(jnp.isfinite(block.noise)[None, None], counted, jnp.nan)
    return with_rows(votes, number * len(block.noise), counted, axis=2)


@compiled(LOW_OPTIMISATION)
def _vote(
    rule: VoteRule,
    distance: Distance,
    learned: Reference,
    query: Embedded,
    queries: Queries,
    voters: Voters,
) -> Float[Array, "M G ks m"]:
    """Measure the distances to a batch of queries and count the votes, in one program.

    If each case is a single number, and classes are counted without groups or distance weights,
    neighbours are found by sorting. Otherwise the queries are taken 64 at a time, to save memory.
    """

    def one(distance: Distance, learned: Reference, query: Embedded) -> Votes:
        [part], noise = learned.parts, jnp.maximum(query.noise, learned.noise)
        counts_classes = voters.response is None and not rule.kernel
        if type(distance) is Scalar and counts_classes and not voters.grouped:
            is_real = np.arange(len(noise), dtype=np.int32) < queries.count
            everyone = QueryBlock(rule, voters, queries.cases, noise, is_real)
            votes = votes_by_sorting(part.values[0], query.values[0], everyone)
            return jnp.where(jnp.isfinite(noise)[None, None], votes, jnp.nan)
        has_bounds = isinstance(part, DistanceBounds) and not rule.kernel

        def add_block(number: Array, votes: Votes) -> Votes:
            block = _query_block(rule, voters, queries, noise, number)
            features = _features_of_block(query, number)
            if has_bounds and rule.shortlist_size < len(part.rows):
                counted = votes_from_bounds(part, features, block)
            else:
                found = distance.between(_without_bounds(part), features, block.cases)
                counted = block.on_distances(found)
            return _with_block(votes, number, counted, block)

        zeros = jnp.zeros((voters.class_slots, len(rule.ks), len(noise)), noise.dtype)
        return lax.fori_loop(0, _n_blocks(queries), add_block, zeros)

    return over_members(one, distance, learned, query)


def distances(distance: Distance, learned: Reference, query: Embedded, cases: Array) -> Array:
    """Return the distances from all training cases to the queries, as (members, cases, queries).

    The axes include their padding.
    """
    return _distances(*compared(distance, query), learned, cases)


@compiled()
def _distances(distance: Distance, query: Embedded, learned: Reference, cases: Array) -> Array:
    def one(distance: Distance, learned: Any, query: Embedded) -> Float[Array, "n m"]:
        return distance.between(_without_bounds(learned), query, cases)

    return over_members(one, distance, learned.parts[0], query)


def _without_bounds(learned: Any) -> Any:
    """Return the training feature vectors from a `DistanceBounds`, which wraps them with arrays for
    a faster Euclidean search. Any other `learned` is returned unchanged.
    """
    return learned.train if isinstance(learned, DistanceBounds) else learned
