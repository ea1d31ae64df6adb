"""Running every family of a plan over the queries.

Members go through `vmap` a chunk at a time, so memory never holds members × n × n values. With
concrete inputs the chunks run from a few threads and have fixed shapes, so one compilation serves
every batch size and every subset of members. Under a trace they become one `lax.map` per family.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._curves.views import Curves, resolution
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._neighbours.index import Index, Views
from fknn_jax._neighbours.plan import Family
from fknn_jax._neighbours.search import Pass, Queries, combined_noise, passes
from fknn_jax._runtime.arrays import (
    BLOCK,
    AnyArray,
    capacity,
    is_traced,
    namespace,
    pad,
    round_up,
    vmap_or_call,
)
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.mesh import map_on_mesh, n_devices
from fknn_jax._runtime.threads import run_all
from fknn_jax.semimetrics._base import Constants, Embedding, norm
from fknn_jax.semimetrics._distances import Distance, Voters

Batch = tuple[Views, Queries]


def sweep(
    index: Index,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
) -> Float[AnyArray, "p G m"]:
    """The votes of the given members on `query`, or on the training cases, each left out."""
    if query is None and mesh is None:
        own = Queries(index.voters.groups, np.int32(index.n))
        return _vote(index, members, [(index.views, own)], index.n)
    x = index.x if query is None else query
    m = n_cases(x)
    groups = index.voters.groups[:m] if query is None else np.full(m, -1, np.int32)
    if mesh is None and not is_traced(index, x):
        return _vote(index, members, _batches(index, x, groups, capacity(index.n)), m)
    size = round_up(-(-m // n_devices(mesh)), BLOCK)
    batches = _batches(index, x, groups, size)
    if mesh is None:
        return _vote(index, members, batches, m)
    stacked = jax.tree.map(lambda *parts: namespace(parts).stack(parts), *batches)
    shares = map_on_mesh(_Share(tuple(members.tolist()), size), (False, True), mesh)
    votes = shares(replace(index, x={}), stacked)
    return votes.transpose(1, 2, 0, 3).reshape(*votes.shape[1:3], -1)[:, :, :m]


@dataclass(frozen=True)
class _Share:
    """One device's part of a sweep. Equal ones share their compilation."""

    members: tuple[int, ...]
    size: int

    def __call__(self, index: Index, batch: Batch) -> Float[Array, "p G size"]:
        return _vote(index, np.array(self.members), [batch], self.size)


def _batches(index: Index, x: Covariates, groups: Int[AnyArray, " m"], size: int) -> list[Batch]:
    batches = []
    for start in range(0, len(groups), size):
        part = rows_of(x, slice(start, start + size))
        own = groups[start : start + size]
        queries = Queries(pad(own, size, -1), np.int32(len(own)))
        batches.append((index.views_of(part, size), queries))
    return batches


def _vote(
    index: Index, members: Int[np.ndarray, " p"], batches: list[Batch], m: int
) -> Float[AnyArray, "p G m"]:
    """The votes on the first `m` queries of the batches."""
    ids, k_index = index.plan.ids[members], index.plan.k_index[members]
    work = [(f, _chunks(f, ids, index.n)) for f in index.plan.families]
    work = [(family, chunks) for family, chunks in work if len(chunks)]

    def run(family: Family, constants: Constants, views: Array) -> list[Float[Array, "M ks G m"]]:
        train = index.views[family.covariate]
        reference = _embed(family.embed, constants, views, train)
        votes = []
        for curves, queries in batches:
            asked = curves[family.covariate]
            query = reference if asked is train else _embed(family.embed, constants, views, asked)
            votes.append(_settle(family, reference, query, index.voters, queries))
        return votes

    if is_traced(index.views, index.voters, batches):
        parts = []
        for family, chunks in work:
            [votes] = jax.lax.map(lambda a, f=family: run(f, *a), _arguments(family, chunks))
            parts.append(votes.reshape(-1, *votes.shape[2:]))
        order = np.concatenate([family.ids[chunks.ravel()] for family, chunks in work])
        known, first = np.unique(order, return_index=True)
        return jnp.concatenate(parts)[first[np.searchsorted(known, ids)], k_index, :, :m]

    result = np.empty((len(members), index.voters.n_classes, m), index.plan.dtype)
    by_id = np.argsort(ids)
    edges = np.searchsorted(ids[by_id], np.arange(ids.max() + 2))

    def fill(family: Family, chunk: Int[np.ndarray, " M"]) -> None:
        votes = np.concatenate(run(family, *_arguments(family, chunk)), axis=-1)
        for distance, own in zip(family.ids[chunk], votes, strict=True):
            rows = by_id[edges[distance] : edges[distance + 1]]
            result[rows] = own[k_index[rows], :, :m]

    run_all([partial(fill, *task) for task in _interleave(work)], "Finding neighbours")
    return result


def _chunks(family: Family, wanted: Int[np.ndarray, " p"], n: int) -> Int[np.ndarray, "chunks M"]:
    """The family's wanted rows in chunks of equal size; the last one repeats its last row."""
    rows = np.flatnonzero(np.isin(family.ids, wanted))
    width = 4 if n <= 256 and len(family.ids) >= 8 else 1
    return pad(rows, round_up(len(rows), width)).reshape(-1, width) if len(rows) else rows


def _interleave(work: list[tuple[Family, np.ndarray]]) -> Iterator[tuple[Family, np.ndarray]]:
    """Take the families in turn, so that the threads start by compiling different programs."""
    queues = [[(family, chunk) for chunk in chunks] for family, chunks in work]
    return (task for turn in zip_longest(*queues) for task in turn if task is not None)


def _arguments(family: Family, rows: Int[np.ndarray, "..."]) -> tuple[Constants, Any]:
    return {key: a[rows] for key, a in family.constants.items()}, family.views[rows]


@compiled(n_static=1)
def _embed(
    function: Callable[[Constants, Curves], Embedding],
    constants: Constants,
    views: Int[Array, " M"],
    stacked: Curves,
) -> Embedding:
    def one(constants: Constants, view: Int[Array, ""]) -> Embedding:
        features, noise = function(constants, jax.tree.map(lambda a: a[view], stacked))
        noise = resolution(features.dtype) * norm(features) if noise is None else noise
        return Embedding(features.T, noise + 0 * features.sum(axis=0))  # NaN unless all are finite.

    return vmap_or_call(one, constants, views)


def _settle(
    family: Family, train: Embedding, query: Embedding, voters: Voters, queries: Queries
) -> Float[AnyArray, "M ks G m"]:
    """Make passes until no query is open. A pass that is never needed is never compiled."""
    width, size = query.noise.shape
    votes: AnyArray = np.full(
        (width, len(family.search.ks), voters.n_classes, size), np.nan, query.noise.dtype
    )
    for one_pass in passes(family.search, voters):
        votes = _search(one_pass, train, query, votes, voters, queries)
        if not is_traced(votes) and not np.isnan(np.asarray(votes)[..., : queries.count]).any():
            break
    return votes


@compiled(n_static=1)
def _search(
    one_pass: Pass,
    train: Embedding,
    query: Embedding,
    votes: Array,
    voters: Voters,
    queries: Queries,
) -> Float[Array, "M ks G m"]:
    return vmap_or_call(partial(one_pass, voters=voters, queries=queries), train, query, votes)


def distances_to(
    index: Index, members: Int[np.ndarray, " p"], case: Covariates
) -> Iterator[tuple[Float[np.ndarray, " n"], Callable[[np.ndarray], np.ndarray]]]:
    """Each member's distances from one new case, and its tolerance for ties at a radius."""
    asked = index.views_of(case, capacity(index.n))
    found: dict[int, Any] = {}
    for family in index.plan.families:
        for chunk in _chunks(family, index.plan.ids[members], index.n):
            train, query = (
                _embed(family.embed, *_arguments(family, chunk), views[family.covariate])
                for views in (index.views, asked)
            )
            distance = family.search.distance
            rows, noises = map(np.asarray, _first_query(distance, train, query, index.voters))
            for key, row, noise in zip(family.ids[chunk], rows, noises, strict=True):
                found[key] = row[: index.n], partial(distance.tolerance, noise)
    return (found[key] for key in index.plan.ids[members])


@compiled(n_static=1)
def _first_query(
    distance: Distance, train: Embedding, query: Embedding, voters: Voters
) -> tuple[Float[Array, "M n"], Float[Array, " M"]]:
    def one(train: Embedding, query: Embedding) -> tuple[Array, Array]:
        learned = distance.learn(train.features.T, voters)
        row = distance.between(learned, query.features[:1].T, jnp.full(1, -1))[:, 0]
        return row, combined_noise(train, voters, query)[0]

    return vmap_or_call(one, train, query)
