"""The neighbour search among up to 512 training cases, with programs that other data sets reuse.

Distances are measured between tiles of 64 cases, by one small program for each kind of distance.
One larger program, which all kinds share, counts the votes from the tiles of all training cases.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.batch import Queries
from fknn_jax._neighbours.family import CHUNK_SIZE
from fknn_jax._neighbours.index import Reference, joined, over_members, typical_noise
from fknn_jax._neighbours.untiled_search import estimate
from fknn_jax._neighbours.votes import QueryBlock, VoteRule
from fknn_jax._runtime.arrays import namespace, pad, take, with_rows
from fknn_jax._runtime.compiling import (
    LOW_OPTIMISATION,
    NO_FUSION_EMITTERS,
    CompilerOption,
    compiled,
)
from fknn_jax._runtime.sizes import BLOCK, MAX_TILED_CASES, padded_size
from fknn_jax.semimetrics._distances import Distance, Embedded, Voters

Tile = Float[Array, "CHUNK_SIZE BLOCK m"]
"""The distances from 64 training cases to `m` queries, for each of a stack of semi-metrics."""
Column = tuple[list[Tile], Float[Array, "CHUNK_SIZE m"]]
"""The tiles of all training cases for one batch of queries, and the queries' rounding errors."""

MAX_TILES = MAX_TILED_CASES // BLOCK
"""The largest number of blocks of 64 cases (tiles) into which a small training set is split."""


def learn(distance: Distance, tiles: list[Embedded], voters: Voters) -> Reference:
    """Precompute what `distance` needs from the training feature vectors to find neighbours.

    `tiles` holds the vectors in blocks of 64 cases. If the distance compares cases after a PCA or a
    regression, that is fitted here.
    """
    noise = _typical_noise(
        _padded([tile.noise for tile in tiles], MAX_TILES), _for_counting(voters)
    )
    if not distance.learns:
        return Reference(tiles, noise)
    learned, for_new = _learn(distance, _padded_to_power_of_two(tiles), voters)
    return Reference([learned], noise, for_new and for_new[: len(tiles)])


def vote(
    rule: VoteRule,
    distance: Distance,
    learned: Reference,
    query: Embedded,
    queries: Queries,
    voters: Voters,
    members: int,
) -> Float[Array, "CHUNK_SIZE G ks m"]:
    """Return the votes on one batch of queries, for every k and each of a stack of distances.

    `learned` holds the training cases as `learn` prepared them, and `query` the queries' feature
    vectors. Only the first `members` distances are counted; the remaining ones are padding.
    """
    if distance.estimates:
        shape = voters.class_slots, len(rule.ks)
        return estimate(shape, CHUNK_SIZE, distance, learned.parts[0], query, queries.cases)
    return count(
        rule, measure(distance, learned, query, queries), queries, voters, members, learned
    )


def measure(distance: Distance, learned: Reference, query: Embedded, queries: Queries) -> Column:
    """Return the distances from all training cases to one batch of queries."""
    column: list[Tile] = []
    for part in learned.parts:
        tiles, noise = _measure(distance, part, query, queries.cases)
        # Slow calls are not queued up, since a queue cannot be interrupted.
        column += jax.block_until_ready(tiles) if distance.costly else tiles
    return column, noise


def count(
    rule: VoteRule,
    measured: Column,
    queries: Queries,
    voters: Voters,
    members: int,
    learned: Reference,
) -> Float[Array, "CHUNK_SIZE G ks m"]:
    """Return the votes, given the distances from `measure`. The rest is as for `vote`."""
    voters, column = _for_counting(voters), _padded_to_power_of_two(measured[0])
    return _count(
        rule, column, learned.noise, measured[1], queries, voters, namespace(members).int32(members)
    )


def distances(distance: Distance, learned: Reference, query: Embedded, cases: Array) -> np.ndarray:
    """Return the distances from all training cases to the queries, as (members, cases, queries).

    The axes include their padding.
    """
    parts = [_measure(distance, part, query, cases)[0] for part in learned.parts]
    return np.concatenate([tile for tiles in parts for tile in tiles], axis=1)


def _padded(tiles: list[Any], size: int) -> list[Any]:
    """Pad a list of blocks of 64 training cases to `size` entries, by repeating the last block.

    The repeats take no memory, and they fall on padded cases, which do not vote.
    """
    return tiles + tiles[-1:] * (size - len(tiles))


def _padded_to_power_of_two(tiles: list[Any]) -> list[Any]:
    """Pad a list of blocks of training cases to a length that is a power of two, by repeating the
    last block, so that few programs are compiled.
    """
    return _padded(tiles, padded_size(len(tiles), 1))


def _voters_in(tiles: list[Any], voters: Voters) -> Voters:
    """Cut the padded class and group arrays of the training cases down to 64 cases for each block
    in `tiles`.
    """
    size = BLOCK * len(tiles)
    arrays = voters.codes, voters.present, voters.groups, voters.response
    codes, present, groups, response = jax.tree.map(lambda a: a[:size], arrays)
    return replace(voters, codes=codes, present=present, groups=groups, response=response)


def _for_counting(voters: Voters) -> Voters:
    """Return the training cases' class and group arrays in a pytree whose structure is the same
    whether or not the data have groups.

    Both kinds of data then share one compiled program for counting votes.
    """
    return replace(voters, group_index=None, grouped=True)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _typical_noise(
    noise: list[Float[Array, "M BLOCK"]], voters: Voters
) -> Float[Array, " CHUNK_SIZE"]:
    """Return the typical rounding error of the training vectors, for each stacked distance."""
    return pad(
        jax.vmap(typical_noise, (0, None))(jnp.concatenate(noise, axis=1), voters), CHUNK_SIZE
    )


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _learn(distance: Distance, tiles: list[Embedded], voters: Voters) -> Any:
    """Fit the PCA or regression of each stacked distance to the training feature vectors, which
    `tiles` holds in blocks of 64 cases.

    Returns the fit, and a smaller form of it that suffices for new cases, if there is one.
    """
    train, voters = joined(tiles, BLOCK * len(tiles)), _voters_in(tiles, voters)

    def one(distance: Distance, train: Embedded) -> tuple[Any, list[Any] | None]:
        learned = distance.learn(train, voters)
        return learned, distance.for_new_cases(learned, len(tiles))

    return over_members(one, distance, train)


def _measure(distance: Distance, *sides: Any) -> tuple[list[Tile], Float[Array, "CHUNK_SIZE m"]]:
    """Return the distances from training cases to queries, and the queries' rounding errors.

    `sides` are the remaining arguments of `_between`. It is compiled with full optimisation only if
    the distance is expensive enough to repay the longer compilation.
    """
    if distance.costly:
        shortcuts = []
    elif distance.learns:
        shortcuts = [NO_FUSION_EMITTERS, LOW_OPTIMISATION]
    else:
        shortcuts = [LOW_OPTIMISATION]
    return _compiled_between(*shortcuts)(distance, *sides)


@cache
def _compiled_between(*options: CompilerOption) -> Any:
    return compiled(*options)(_between)


def _between(
    distance: Distance, learned: Any, query: Embedded, cases: Int[Array, " m"]
) -> tuple[list[Tile], Float[Array, "CHUNK_SIZE m"]]:
    """Return the distances from training cases to queries, split into tiles of 64 training cases.

    The second result is the rounding error of the queries' feature vectors. Both are padded to
    `CHUNK_SIZE` stacked distances.
    """
    found = over_members(lambda d, *sides: d.between(*sides, cases), distance, learned, query)
    tiles = jnp.split(pad(found, CHUNK_SIZE, 0, axis=0), found.shape[1] // BLOCK, axis=1)
    return tiles, pad(query.noise, CHUNK_SIZE, 0, axis=0)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _count(
    rule: VoteRule,
    column: list[Tile],
    typical: Float[Array, " CHUNK_SIZE"],
    noise: Float[Array, "CHUNK_SIZE m"],
    queries: Queries,
    voters: Voters,
    members: Int[Array, ""],
) -> Float[Array, "CHUNK_SIZE G ks m"]:
    """Turn distances into nearest-neighbour votes, for the first `members` stacked semi-metrics.

    `column` holds the distances to the queries, with one array for each block of 64 training cases.
    `typical` and `noise` are the rounding errors of the training cases and of the queries, which
    decide what counts as a tie.
    """
    noise, voters = jnp.maximum(noise, typical[:, None]), _voters_in(column, voters)
    is_real = np.arange(len(queries.cases), dtype=np.int32) < queries.count
    # Concatenating before the loop copies whole tiles. Inside it, XLA would copy value by value.
    stacked, firsts = jnp.concatenate(column), CHUNK_SIZE * np.arange(len(column), dtype=np.int32)

    def add_member(member: Array, votes: Array) -> Array:
        block = QueryBlock(rule, voters, queries.cases, take(noise, member), is_real)
        distances = take(stacked, member + firsts).reshape(-1, len(is_real))
        return with_rows(votes, member, block.on_distances(distances)[None])

    zeros = jnp.zeros((CHUNK_SIZE, voters.class_slots, len(rule.ks), len(is_real)), noise.dtype)
    return jnp.where(
        jnp.isfinite(noise)[:, None, None], lax.fori_loop(0, members, add_member, zeros), jnp.nan
    )
