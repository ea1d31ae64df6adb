"""Running every family of a plan over the queries.

Members go through `vmap` a chunk at a time, so memory never holds members × n × n values. With
concrete inputs the chunks run from a few threads and have fixed shapes, so one compilation serves
every batch size and every subset of members. Under a trace they become one `lax.map` per family.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._arrays import BLOCK, AnyArray, capacity, is_traced, pad, round_up
from fknn_jax._curves import Curves, stack_views, standardise, units_of
from fknn_jax._ensemble import Ensemble, Name
from fknn_jax._neighbours.plan import Family, Plan, plan_for
from fknn_jax._neighbours.search import Pass, Queries, passes
from fknn_jax._threads import run_all
from fknn_jax.semimetrics._base import Constants, Embedding
from fknn_jax.semimetrics._distances import Voters

Covariates = dict[Name, Float[AnyArray, "n T"]]
Views = dict[Name, Curves]


@dataclass(frozen=True, eq=False)
class Training:
    """The training cases, padded and in working units, ready to be asked."""

    ensemble: Ensemble
    plan: Plan
    dtype: np.dtype
    units: dict[Name, tuple[AnyArray, AnyArray]]
    views: Views
    voters: Voters
    n: int

    def views_of(self, x: Covariates, size: int) -> Views:
        """The views of new cases, in the training units and padded to `size`."""
        return _views(self.ensemble, self.plan, self.dtype, self.units, x, size)


def prepare(
    ensemble: Ensemble,
    x: Covariates,
    codes: Int[AnyArray, " n"],
    n_classes: int,
    dtype: np.dtype,
    groups: Int[np.ndarray, " n"] | None = None,
) -> Training:
    """`groups`, numbered from 0, are left out whole; without them each case is its own group."""
    n, size = len(codes), capacity(len(codes))
    plan = plan_for(ensemble, dtype)
    units = {name: units_of(x[name]) for name in ensemble.covariates}
    groups = np.arange(n) if groups is None else groups
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    roster = np.full((size if sizes.max() == 1 else len(sizes), sizes.max()), -1, np.int32)
    roster[groups[order], np.arange(n) - np.repeat(sizes.cumsum() - sizes, sizes)] = order
    codes, groups = (pad(a.astype(np.int32), size, -1) for a in (codes, groups))
    voters = Voters(codes, groups, roster, n_classes)  # type: ignore[arg-type]
    return Training(
        ensemble, plan, dtype, units, _views(ensemble, plan, dtype, units, x, size), voters, n
    )


def _views(
    ensemble: Ensemble,
    plan: Plan,
    dtype: np.dtype,
    units: dict[Name, Any],
    x: Covariates,
    size: int,
) -> Views:
    views = {}
    for name in ensemble.covariates:
        grid = ensemble.grids[name]
        rising = x[name].T[:: 1 if grid[0] <= grid[-1] else -1]
        values, *rest = standardise(rising, *units[name], dtype)
        views[name] = stack_views(pad(values, size), *rest, plan.calculus[name], plan.views[name])
    return views


def sweep(
    training: Training, members: Int[np.ndarray, " p"], query: Covariates | None = None
) -> Float[AnyArray, "p G m"]:
    """The votes of the given members on `query`, or on the training cases, each left out."""
    if query is None:
        own = Queries(training.voters.groups, np.int32(training.n))  # type: ignore[arg-type]
        return vote(training, members, [(training.views, own)], training.n)
    m = len(next(iter(query.values())))
    traced = is_traced(training.views, training.voters, query)
    size = round_up(m, BLOCK) if traced else capacity(training.n)
    batches = []
    for start in range(0, m, size):
        part = {name: values[start : start + size] for name, values in query.items()}
        new = Queries(np.full(size, -1, np.int32), np.int32(min(size, m - start)))  # type: ignore[arg-type]
        batches.append((training.views_of(part, size), new))
    return vote(training, members, batches, m)


def vote(
    training: Training, members: Int[np.ndarray, " p"], batches: list[tuple[Views, Queries]], m: int
) -> Float[AnyArray, "p G m"]:
    """The votes on the first `m` queries of the batches."""
    ids, k_index = training.plan.ids[members], training.plan.k_index[members]
    work = [(f, _chunks(f, ids, training.n)) for f in training.plan.families]
    work = [(family, chunks) for family, chunks in work if len(chunks)]

    def run(family: Family, constants: Constants, views: Array) -> list[Float[Array, "M ks G m"]]:
        train = training.views[family.covariate]
        reference = embed(family.embed, constants, views, train)
        votes = []
        for curves, queries in batches:
            asked = curves[family.covariate]
            query = reference if asked is train else embed(family.embed, constants, views, asked)
            votes.append(_settle(family, reference, query, training.voters, queries))
        return votes

    if is_traced(training.views, training.voters, batches):
        parts = []
        for family, chunks in work:
            [votes] = jax.lax.map(lambda a, f=family: run(f, *a), arguments(family, chunks))
            parts.append(votes.reshape(-1, *votes.shape[2:]))
        order = np.concatenate([family.ids[chunks.ravel()] for family, chunks in work])
        known, first = np.unique(order, return_index=True)
        return jnp.concatenate(parts)[first[np.searchsorted(known, ids)], k_index, :, :m]

    result = np.empty((len(members), training.voters.n_classes, m), training.dtype)

    def fill(family: Family, chunk: Int[np.ndarray, " M"]) -> None:
        votes = np.concatenate(run(family, *arguments(family, chunk)), axis=-1)
        rows, places = np.nonzero(ids[:, None] == np.unique(family.ids[chunk])[None])
        result[rows] = votes[places, k_index[rows], :, :m]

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


def arguments(family: Family, rows: Int[np.ndarray, "..."]) -> tuple[Constants, Any]:
    return {key: a[rows] for key, a in family.constants.items()}, family.views[rows]


@partial(jax.jit, static_argnums=0)
def embed(
    function: Callable[[Constants, Curves], Embedding],
    constants: Constants,
    views: Int[Array, " M"],
    stacked: Curves,
) -> Embedding:
    def one(constants: Constants, view: Int[Array, ""]) -> Embedding:
        features, noise = function(constants, jax.tree.map(lambda a: a[view], stacked))
        return Embedding(features.T, noise + 0 * features.sum(axis=0))  # NaN unless all are finite.

    return _over_members(one, constants, views)


def _settle(
    family: Family, train: Embedding, query: Embedding, voters: Voters, queries: Queries
) -> Float[AnyArray, "M ks G m"]:
    """Make passes until no query is open. A pass that is never needed is never compiled."""
    width, size = query.noise.shape
    votes = np.full(
        (width, len(family.search.ks), voters.n_classes, size), np.nan, query.noise.dtype
    )
    for one_pass in passes(family.search, voters):
        votes = search(one_pass, train, query, votes, voters, queries)
        if not is_traced(votes) and not np.isnan(np.asarray(votes)[..., : queries.count]).any():
            break
    return votes


@partial(jax.jit, static_argnums=0)
def search(
    one_pass: Pass,
    train: Embedding,
    query: Embedding,
    votes: Array,
    voters: Voters,
    queries: Queries,
) -> Float[Array, "M ks G m"]:
    return _over_members(partial(one_pass, voters=voters, queries=queries), train, query, votes)


def _over_members(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap`, except that a single member keeps XLA's faster unbatched kernels."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], stacked)))
