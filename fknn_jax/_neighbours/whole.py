"""The search as one program for a whole batch: for many cases, under a trace, and on a mesh.

These programs are cut close to the size of the data, since here the work outweighs compiling.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fknn_jax._neighbours.batch import Queries
from fknn_jax._neighbours.bounds import DistanceBounds, bounds_of, votes_from_bounds
from fknn_jax._neighbours.index import Reference, joined, over_members, typical_noise
from fknn_jax._neighbours.line import votes_on_line
from fknn_jax._neighbours.regressions import compared
from fknn_jax._neighbours.votes import QueryBlock, VoteRule, Votes
from fknn_jax._runtime.arrays import rows_at, with_rows
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.sizes import BLOCK
from fknn_jax.semimetrics._distances import Distance, Embedded, Euclidean, Scalar, Voters

MIN_CASES_FOR_BOUNDS = 256
"""Among fewer cases than this, measuring all Euclidean distances is as quick as screening them."""


def learn(distance: Distance, batches: list[Embedded], voters: Voters) -> Reference:
    distances, train = zip(*(compared(distance, own) for own in batches), strict=True)
    return _learn(distances[0], [*train], voters)


@compiled()
def _learn(distance: Distance, batches: list[Embedded], voters: Voters) -> Reference:
    def one(distance: Distance, train: Embedded) -> Reference:
        screened = type(distance) is Euclidean and len(voters.codes) >= MIN_CASES_FOR_BOUNDS
        learned = bounds_of(train, voters) if screened else distance.learn(train, voters)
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
    """Like `tiles.vote`, but all `members` count, since these chunks have no padding to skip."""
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
    asked = np.arange(len(queries.cases), dtype=np.int32) < queries.count

    def one(distance: Distance, learned: Reference, query: Embedded) -> Votes:
        [part], noise = learned.parts, jnp.maximum(query.noise, learned.noise)
        block = QueryBlock(rule, voters, queries.cases, noise, asked)
        if type(distance) is Scalar and not voters.grouped and not rule.kernel:
            votes = votes_on_line(part.values[0], query.values[0], block)
        else:
            votes = _by_block(distance, part, query, block, queries.count)
        return jnp.where(jnp.isfinite(noise)[None, None], votes, jnp.nan)

    return over_members(one, distance, learned, query)


def _by_block(
    distance: Distance, learned: Any, query: Embedded, block: QueryBlock, count: Array
) -> Votes:
    size = min(BLOCK, len(block.cases))
    rows = query.values.T

    def add_block(number: Array, votes: Votes) -> Votes:
        own_rows, cases, noise, asked = (
            rows_at(a, number * size, size) for a in (rows, block.cases, block.noise, block.asked)
        )
        values = own_rows.T
        part, own = (
            Embedded(values, noise, query.width),
            QueryBlock(block.rule, block.voters, cases, noise, asked),
        )
        if (
            isinstance(learned, DistanceBounds)
            and not block.rule.kernel
            and block.rule.depth < len(learned.rows)
        ):
            counted = votes_from_bounds(learned, part, own)
        else:
            counted = own.on_distances(distance.between(_plain(learned), part, cases))
        return with_rows(votes, number * size, counted, axis=2)

    none = jnp.zeros(
        (block.voters.class_slots, len(block.rule.ks), len(block.cases)), block.noise.dtype
    )
    return lax.fori_loop(0, (count + size - 1) // size, add_block, none)


def distances(distance: Distance, learned: Reference, query: Embedded, cases: Array) -> Array:
    return _distances(*compared(distance, query), learned, cases)


@compiled()
def _distances(distance: Distance, query: Embedded, learned: Reference, cases: Array) -> Array:
    def one(distance: Distance, learned: Any, query: Embedded) -> Float[Array, "n m"]:
        return distance.between(_plain(learned), query, cases)

    return over_members(one, distance, learned.parts[0], query)


def _plain(learned: Any) -> Any:
    return learned.train if isinstance(learned, DistanceBounds) else learned
