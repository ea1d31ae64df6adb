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

from fknn_jax._curves.views import Curves
from fknn_jax._neighbours.plan import Family
from fknn_jax._neighbours.search import Pass, Queries, combined_noise, passes
from fknn_jax._neighbours.training import Covariates, Training, Views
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
from fknn_jax._runtime.mesh import n_devices, spread
from fknn_jax._runtime.threads import run_all
from fknn_jax.semimetrics._base import Constants, Embedding
from fknn_jax.semimetrics._distances import Distance, Voters

Batch = tuple[Views, Queries]


def sweep(
    training: Training,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
) -> Float[AnyArray, "p G m"]:
    """The votes of the given members on `query`, or on the training cases, each left out."""
    if query is None and mesh is None:
        own = Queries(training.voters.groups, np.int32(training.n))
        return _vote(training, members, [(training.views, own)], training.n)
    x = training.x if query is None else query
    m = len(next(iter(x.values())))
    groups = training.voters.groups[:m] if query is None else np.full(m, -1, np.int32)
    if mesh is None and not is_traced(training, x):
        return _vote(training, members, _batches(training, x, groups, capacity(training.n)), m)
    size = round_up(-(-m // n_devices(mesh)), BLOCK)
    batches = _batches(training, x, groups, size)
    if mesh is None:
        return _vote(training, members, batches, m)
    stacked = jax.tree.map(lambda *parts: namespace(parts).stack(parts), *batches)
    shares = spread(_Share(tuple(members.tolist()), size), (False, True), mesh)
    votes = shares(replace(training, x={}), stacked)
    return votes.transpose(1, 2, 0, 3).reshape(*votes.shape[1:3], -1)[:, :, :m]


@dataclass(frozen=True)
class _Share:
    """One device's part of a sweep. Equal ones share their compilation."""

    members: tuple[int, ...]
    size: int

    def __call__(self, training: Training, batch: Batch) -> Float[Array, "p G size"]:
        return _vote(training, np.array(self.members), [batch], self.size)


def _batches(
    training: Training, x: Covariates, groups: Int[AnyArray, " m"], size: int
) -> list[Batch]:
    batches = []
    for start in range(0, len(groups), size):
        part = {name: values[start : start + size] for name, values in x.items()}
        own = groups[start : start + size]
        queries = Queries(pad(own, size, -1), np.int32(len(own)))
        batches.append((training.views_of(part, size), queries))
    return batches


def _vote(
    training: Training, members: Int[np.ndarray, " p"], batches: list[Batch], m: int
) -> Float[AnyArray, "p G m"]:
    """The votes on the first `m` queries of the batches."""
    ids, k_index = training.plan.ids[members], training.plan.k_index[members]
    work = [(f, _chunks(f, ids, training.n)) for f in training.plan.families]
    work = [(family, chunks) for family, chunks in work if len(chunks)]

    def run(family: Family, constants: Constants, views: Array) -> list[Float[Array, "M ks G m"]]:
        train = training.views[family.covariate]
        reference = _embed(family.embed, constants, views, train)
        votes = []
        for curves, queries in batches:
            asked = curves[family.covariate]
            query = reference if asked is train else _embed(family.embed, constants, views, asked)
            votes.append(_settle(family, reference, query, training.voters, queries))
        return votes

    if is_traced(training.views, training.voters, batches):
        parts = []
        for family, chunks in work:
            [votes] = jax.lax.map(lambda a, f=family: run(f, *a), _arguments(family, chunks))
            parts.append(votes.reshape(-1, *votes.shape[2:]))
        order = np.concatenate([family.ids[chunks.ravel()] for family, chunks in work])
        known, first = np.unique(order, return_index=True)
        return jnp.concatenate(parts)[first[np.searchsorted(known, ids)], k_index, :, :m]

    result = np.empty((len(members), training.voters.n_classes, m), training.plan.dtype)
    by_id = np.argsort(ids)
    edges = np.searchsorted(ids[by_id], np.arange(ids.max() + 2))

    def fill(family: Family, chunk: Int[np.ndarray, " M"]) -> None:
        votes = np.concatenate(run(family, *_arguments(family, chunk)), axis=-1)
        for index, own in zip(family.ids[chunk], votes, strict=True):
            rows = by_id[edges[index] : edges[index + 1]]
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
    training: Training, members: Int[np.ndarray, " p"], case: Covariates
) -> Iterator[tuple[Float[np.ndarray, " n"], Callable[[np.ndarray], np.ndarray]]]:
    """Each member's distances from one new case, and its tolerance for ties at a radius."""
    asked = training.views_of(case, capacity(training.n))
    found: dict[int, Any] = {}
    for family in training.plan.families:
        for chunk in _chunks(family, training.plan.ids[members], training.n):
            train, query = (
                _embed(family.embed, *_arguments(family, chunk), views[family.covariate])
                for views in (training.views, asked)
            )
            distance = family.search.distance
            rows, noises = map(np.asarray, _first_query(distance, train, query, training.voters))
            for index, row, noise in zip(family.ids[chunk], rows, noises, strict=True):
                found[index] = row[: training.n], partial(distance.tolerance, noise)
    return (found[index] for index in training.plan.ids[members])


@compiled(n_static=1)
def _first_query(
    distance: Distance, train: Embedding, query: Embedding, voters: Voters
) -> tuple[Float[Array, "M n"], Float[Array, " M"]]:
    def one(train: Embedding, query: Embedding) -> tuple[Array, Array]:
        learned = distance.learn(train.features.T, voters)
        row = distance.between(learned, query.features[:1].T, jnp.full(1, -1))[:, 0]
        return row, combined_noise(train, voters, query)[0]

    return vmap_or_call(one, train, query)
