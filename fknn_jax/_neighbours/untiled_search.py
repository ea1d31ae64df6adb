"""The neighbour search with one compiled program for all training cases and a batch of queries.

It serves training sets of more than 512 cases, searches in which only a sample of the cases are
neighbours, and large searches under a JAX trace. Arrays get little padding, because at these sizes
the search costs more than compiling it.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fknn_jax._neighbours.batch import Queries
from fknn_jax._neighbours.euclidean_bounds import DistanceBounds, bounds_of, votes_from_bounds
from fknn_jax._neighbours.index import Reference, joined, over_members, typical_noise
from fknn_jax._neighbours.regressions import compared
from fknn_jax._neighbours.scalar_search import votes_by_sorting
from fknn_jax._neighbours.votes import QueryBlock, VoteRule, Votes
from fknn_jax._runtime.arrays import rows_at, with_rows
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.sizes import BLOCK
from fknn_jax.semimetrics._distances import Distance, Embedded, Euclidean, Scalar, Voters

MIN_CASES_FOR_BOUNDS = 256
"""The smallest training set in which Euclidean neighbours are found by way of lower bounds.

Among fewer cases it is as quick to compute every distance exactly. A much larger value would give
up the speed of the matrix product that yields the bounds.
"""


def learn(distance: Distance, batches: list[Embedded], voters: Voters) -> Reference:
    """Prepare the training feature vectors, given in `batches`, for searches by `distance`.

    If the distance compares cases after a PCA or a regression, that is fitted here.
    """
    distances, train = zip(*(compared(distance, batch) for batch in batches), strict=True)
    return _learn(distances[0], [*train], voters)


@compiled()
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
) -> Float[Array, "M G ks m"]:
    """Return the votes on one batch of queries, for every k and each of a stack of distances.

    `members` is ignored, because these stacks have no padding. It is there to match the signature
    of `tiled_search.vote`.
    """
    distance, query = compared(distance, query)
    return _vote(rule, distance, learned, query, queries, voters)


@compiled()
def _vote(
    rule: VoteRule,
    distance: Distance,
    learned: Reference,
    query: Embedded,
    queries: Queries,
    voters: Voters,
) -> Float[Array, "M G ks m"]:
    """Compute the nearest-neighbour votes on a batch of queries, for each stacked distance.

    If each case is a single number, and there are no groups or distance weights, neighbours are
    found by sorting. Otherwise distances are computed for one block of queries at a time.
    """
    is_real = np.arange(len(queries.cases), dtype=np.int32) < queries.count

    def one(distance: Distance, learned: Reference, query: Embedded) -> Votes:
        [part], noise = learned.parts, jnp.maximum(query.noise, learned.noise)
        block = QueryBlock(rule, voters, queries.cases, noise, is_real)
        if type(distance) is Scalar and not voters.grouped and not rule.kernel:
            votes = votes_by_sorting(part.values[0], query.values[0], block)
        else:
            votes = _by_block(distance, part, query, block, queries.count)
        return jnp.where(jnp.isfinite(noise)[None, None], votes, jnp.nan)

    return over_members(one, distance, learned, query)


def _by_block(
    distance: Distance, learned: Any, query: Embedded, block: QueryBlock, count: Array
) -> Votes:
    """Compute one distance's votes on the first `count` queries, 64 at a time to save memory."""
    size = min(BLOCK, len(block.cases))
    rows = query.values.T

    def add_block(number: Array, votes: Votes) -> Votes:
        current_rows, cases, noise, is_real = (
            rows_at(a, number * size, size) for a in (rows, block.cases, block.noise, block.is_real)
        )
        values = current_rows.T
        part = Embedded(values, noise, query.width)
        current = QueryBlock(block.rule, block.voters, cases, noise, is_real)
        if (
            isinstance(learned, DistanceBounds)
            and not block.rule.kernel
            and block.rule.shortlist_size < len(learned.rows)
        ):
            counted = votes_from_bounds(learned, part, current)
        else:
            counted = current.on_distances(distance.between(_without_bounds(learned), part, cases))
        return with_rows(votes, number * size, counted, axis=2)

    zeros = jnp.zeros(
        (block.voters.class_slots, len(block.rule.ks), len(block.cases)), block.noise.dtype
    )
    return lax.fori_loop(0, (count + size - 1) // size, add_block, zeros)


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
