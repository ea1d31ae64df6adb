"""The search among up to 512 cases, in programs that all data share.

Distances are measured between tiles of 64 cases, by a small program for each kind of distance. One
larger program counts the votes on a column of such tiles, whatever measured them.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.batch import Queries
from fknn_jax._neighbours.index import Reference, joined, over_members, typical_noise
from fknn_jax._neighbours.plan import WIDTH
from fknn_jax._neighbours.votes import QueryBlock, VoteRule
from fknn_jax._runtime.arrays import pad, take, with_rows
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.sizes import BLOCK, TILED, padded_size
from fknn_jax.semimetrics._distances import Distance, Embedded, Voters

Tile = Float[Array, "WIDTH BLOCK m"]

COLUMN = TILED // BLOCK


def learn(distance: Distance, tiles: list[Embedded], voters: Voters) -> Reference:
    noise = _typical(_filled([tile.noise for tile in tiles], COLUMN), _for_counting(voters))
    if not distance.learns:
        return Reference(tiles, noise)
    learned, for_new = _learn(distance, _standard(tiles), voters)
    return Reference([learned], noise, for_new and for_new[: len(tiles)])


def vote(
    rule: VoteRule,
    distance: Distance,
    learned: Reference,
    query: Embedded,
    queries: Queries,
    voters: Voters,
    members: int,
) -> Float[Array, "WIDTH G ks m"]:
    """The votes of the first `members` of the chunk."""
    column, noise = [], None
    for part in learned.parts:
        tiles, noise = _measure(distance, part, query, queries.cases)
        column += tiles
    voters, column = _for_counting(voters), _standard(column)
    return _count(rule, column, learned.noise, noise, queries, voters, np.int32(members))


def distances(distance: Distance, learned: Reference, query: Embedded, cases: Array) -> np.ndarray:
    parts = [_measure(distance, part, query, cases)[0] for part in learned.parts]
    return np.concatenate([tile for tiles in parts for tile in tiles], axis=1)


def _filled(tiles: list[Any], size: int) -> list[Any]:
    """Repeating a tile takes no memory, and no case in the repeats is a voter."""
    return tiles + tiles[-1:] * (size - len(tiles))


def _standard(tiles: list[Any]) -> list[Any]:
    return _filled(tiles, padded_size(len(tiles), 1))


def _within(tiles: list[Any], voters: Voters) -> Voters:
    size = BLOCK * len(tiles)
    codes, present, groups = (a[:size] for a in (voters.codes, voters.present, voters.groups))
    return replace(voters, codes=codes, present=present, groups=groups)


def _for_counting(voters: Voters) -> Voters:
    """The voters in one form for data with and without groups, which then share a program."""
    return replace(voters, group_index=None, grouped=True)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _typical(noise: list[Float[Array, "M BLOCK"]], voters: Voters) -> Float[Array, " WIDTH"]:
    return pad(jax.vmap(typical_noise, (0, None))(jnp.concatenate(noise, axis=1), voters), WIDTH)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _learn(distance: Distance, tiles: list[Embedded], voters: Voters) -> Any:
    train, voters = joined(tiles, BLOCK * len(tiles)), _within(tiles, voters)

    def one(distance: Distance, train: Embedded) -> tuple[Any, list[Any] | None]:
        learned = distance.learn(train, voters)
        return learned, distance.for_new_cases(learned, len(tiles))

    return over_members(one, distance, train)


def _measure(distance: Distance, *sides: Any) -> tuple[list[Tile], Float[Array, "WIDTH m"]]:
    """Compiled with as much care as that kind of distance repays."""
    shortcuts = (
        []
        if distance.costly
        else [NO_FUSION_EMITTERS, LOW_OPTIMISATION]
        if distance.learns
        else [LOW_OPTIMISATION]
    )
    return compiled(*shortcuts)(_between)(distance, *sides)


def _between(
    distance: Distance, learned: Any, query: Embedded, cases: Int[Array, " m"]
) -> tuple[list[Tile], Float[Array, "WIDTH m"]]:
    """Also the queries' noise, in the shape in which `_count` takes it."""
    found = over_members(lambda d, *sides: d.between(*sides, cases), distance, learned, query)
    tiles = jnp.split(pad(found, WIDTH, 0, axis=0), found.shape[1] // BLOCK, axis=1)
    return tiles, pad(query.noise, WIDTH, 0, axis=0)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _count(
    rule: VoteRule,
    column: list[Tile],
    typical: Float[Array, " WIDTH"],
    noise: Float[Array, "WIDTH m"],
    queries: Queries,
    voters: Voters,
    members: Int[Array, ""],
) -> Float[Array, "WIDTH G ks m"]:
    noise, voters = jnp.maximum(noise, typical[:, None]), _within(column, voters)
    asked = np.arange(len(queries.cases), dtype=np.int32) < queries.count
    # Joined outside the loop, the tiles are copied whole. Inside, they would go value by value.
    stacked, firsts = jnp.concatenate(column), WIDTH * np.arange(len(column), dtype=np.int32)

    def add_member(member: Array, votes: Array) -> Array:
        block = QueryBlock(rule, voters, queries.cases, take(noise, member), asked)
        distances = take(stacked, member + firsts).reshape(-1, len(asked))
        return with_rows(votes, member, block.on_distances(distances)[None])

    none = jnp.zeros((WIDTH, voters.class_slots, len(rule.ks), len(asked)), noise.dtype)
    return jnp.where(
        jnp.isfinite(noise)[:, None, None], lax.fori_loop(0, members, add_member, none), jnp.nan
    )
