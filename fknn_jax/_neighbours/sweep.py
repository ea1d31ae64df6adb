"""Running every family of a plan over the queries.

Members go through `vmap` a chunk at a time, so memory never holds members × n × n values. With
concrete inputs the chunks run from a few threads. Under a trace they become one `lax.map` per
family. No program asks the host what to do next, so off the CPU all of them are queued at once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases
from fknn_jax._neighbours import tiles, whole
from fknn_jax._neighbours.batch import Batch
from fknn_jax._neighbours.index import Index, Reference, embed, index_of
from fknn_jax._neighbours.memory import memory_of
from fknn_jax._neighbours.plan import Chunk, Family, Plan, needs_float64
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, on_host, placed
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.mesh import gathered, map_on_mesh, n_devices
from fknn_jax._runtime.sizes import BLOCK, FEW, TILED, round_up
from fknn_jax._runtime.threads import on_cpu, once, run_all
from fknn_jax.semimetrics._distances import Features, Ties


class _Work(NamedTuple):
    family: Family
    ids: Int[np.ndarray, " few"]
    chunk: Chunk


Task = list[_Work]
"""Chunks that compare the same features."""


def sweep(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
) -> Float[AnyArray, "p G m"]:
    """The votes of the given members on `query`, or on the training cases, each left out."""
    x, known = (cases.x, True) if query is None else (query, False)
    if mesh is None and not is_traced(cases, x):
        with _precision(cases, ensemble) as dtype:
            return (
                _Search(cases, ensemble, dtype, query)
                .votes(members)
                .astype(cases.dtype, copy=False)
            )
    if cases.dtype == "float32" and needs_float64(ensemble):
        warn("float32 cannot tell the positions of the grid apart; subtract its first one from it")
    cases, x = gathered((cases, x))
    index = index_of(cases, ensemble, np.dtype(cases.dtype), grouped=known, tiled=False)
    [train], m = index.batches(on_host(cases.x), index.batch_size, True), n_cases(x)
    size = round_up(-(-m // n_devices(mesh)), BLOCK)
    if mesh is None:
        asked = train if known else index.batches(x, size, known)[0]
        return _traced(index, members, train, asked)[:, : cases.n_classes, :m]
    stacked = jax.tree.map(
        lambda *parts: namespace(parts).stack(parts), *index.batches(x, size, known)
    )
    shares = map_on_mesh(_Share(tuple(members.tolist()), known), (False, False, True), mesh)
    votes = shares(Index(index.voters, {}, index.plan, 0), train, stacked)
    return votes.transpose(1, 2, 0, 3).reshape(*votes.shape[1:3], -1)[:, : cases.n_classes, :m]


@dataclass(frozen=True)
class _Share:
    """One device's part of a sweep. Equal ones share their compilation."""

    members: tuple[int, ...]
    known: bool

    def __call__(self, index: Index, train: Batch, asked: Batch) -> Float[Array, "p G size"]:
        return _traced(index, np.array(self.members), train, asked, self.known)


def _traced(
    index: Index, members: Int[np.ndarray, " p"], train: Batch, asked: Batch, known: bool = False
) -> Float[Array, "p G m"]:
    def run(family: Family, chunk: Chunk) -> Float[Array, "M G ks m"]:
        features = _embed(family, chunk, train)
        learned = whole.learn(chunk.distance, [features], index.voters)
        learned = learned if known or asked is train else learned.for_new_cases()
        query = features if asked is train else _embed(family, chunk, asked)
        return whole.vote(
            family.rule, chunk.distance, learned, query, asked.queries, index.voters, 1
        )

    ids, parts, order = index.plan.ids[members], [], []
    for family in index.plan.families:
        if rows := family.chunks(ids):
            chunks = jax.tree.map(lambda *each: np.stack(each), *map(family.chunk, rows))
            parts.append(jax.lax.map(partial(run, family), chunks)[:, 0])
            order += [family.ids[own[0]] for own in rows]
    place = np.argsort(order)[np.searchsorted(np.sort(order), ids)]
    return jnp.concatenate(parts)[place, :, index.plan.k_index[members]]


def _embed(family: Family, chunk: Chunk, batch: Batch) -> Features:
    views = batch.views[family.covariate]
    if is_traced(chunk.view):
        curves = jax.tree.map(lambda *each: jnp.stack(each)[chunk.view], *views)
    else:
        curves = views[chunk.view]
    return embed(family.embedder, family.width, chunk.constants, curves)


class _Search:
    """One sweep over concrete queries, or over the training cases if there are none."""

    def __init__(
        self, cases: Cases, ensemble: Ensemble, dtype: np.dtype, query: Covariates | None
    ) -> None:
        tiled, self.known = len(cases) <= TILED, query is None
        self.engine: Any = tiles if tiled else whole
        self.memory = memory_of(cases, ensemble)
        build = partial(index_of, cases, ensemble, dtype, self.known, tiled)
        self.index: Index = build() if self.known else self.memory.recall("index", build)
        self.train = once(lambda: self.index.batches(on_host(cases.x), self.index.batch_size, True))
        self.shape = cases.n_classes, len(cases) if query is None else n_cases(query)
        self.asked = self.train() if query is None else self._batches(query)

    def _batches(self, query: Covariates) -> list[Batch]:
        m, full = n_cases(query), self.index.batch_size
        return self.index.batches(
            query, FEW if m <= FEW else BLOCK if 8 * m <= full else full, False
        )

    def votes(self, members: Int[np.ndarray, " p"]) -> Float[np.ndarray, "p G m"]:
        plan, (n_classes, m) = self.index.plan, self.shape
        ids, k_index = plan.ids[members], plan.k_index[members]
        result = np.empty((len(members), n_classes, m), plan.dtype)
        by_id = np.argsort(ids)
        edges = np.searchsorted(ids[by_id], np.arange(ids.max() + 2))

        def collect(queued: list[tuple[np.ndarray, list[Array]]]) -> None:
            for distances, batches in queued:
                parts = [np.asarray(batch)[: len(distances), :n_classes] for batch in batches]
                for distance, votes in zip(distances, np.concatenate(parts, axis=-1), strict=True):
                    rows = by_id[edges[distance] : edges[distance + 1]]
                    result[rows] = votes[:, k_index[rows], :m].swapaxes(0, 1)

        tasks = self._tasks(ids)
        if on_cpu():
            run_all(
                [lambda t=task: collect(self._queue(t)) for task in tasks], "Finding neighbours"
            )
        else:
            collect(jax.device_get([entry for task in tasks for entry in self._queue(task)]))
        return result

    def _tasks(self, ids: Int[np.ndarray, " p"]) -> list[Task]:
        return _tasks(self.index.plan, np.unique(ids).astype(np.int32).tobytes(), default_device())

    def _queue(self, task: Task) -> list[tuple[np.ndarray, list[Array]]]:
        """The ids of each chunk's distances, and its votes on each batch."""
        train = cache(lambda: _embed_all(task[0], self.train()))
        asked, queued = train() if self.known else _embed_all(task[0], self.asked), []
        for work in task:
            search = work.family.rule, work.chunk.distance, self._reference(work, train)
            votes = [
                self.engine.vote(*search, own, batch.queries, self.index.voters, len(work.ids))
                for own, batch in zip(asked, self.asked, strict=True)
            ]
            queued.append((work.ids, votes))
        return queued

    def _reference(self, work: _Work, train: Callable[[], list[Features]]) -> Reference:
        def learn() -> Reference:
            return self.engine.learn(work.chunk.distance, train(), self.index.voters)

        if not self.known:
            return self.memory.recall(tuple(work.ids), lambda: learn().for_new_cases())
        reference = learn()
        if reference.for_new and work.family.width == 1:  # Dear to learn again, and small.
            self.memory.recall(tuple(work.ids), reference.for_new_cases)
        return reference

    def distances(
        self, members: Int[np.ndarray, " p"]
    ) -> list[tuple[np.ndarray, Callable[..., Any]]]:
        found, ids = {}, self.index.plan.ids[members]
        for work in chain(*self._tasks(ids)):
            reference = self._reference(work, lambda work=work: _embed_all(work, self.train()))  # type: ignore[misc]
            [query], cases = _embed_all(work, self.asked), self.asked[0].queries.cases
            measured = np.asarray(
                self.engine.distances(work.chunk.distance, reference, query, cases)
            )
            noises = map(max, np.asarray(query.noise)[:, 0], np.asarray(reference.noise))
            ties = Ties(*np.asarray(work.family.rule.tolerances))
            for key, rows, noise in zip(work.ids, measured, noises, strict=False):
                found[key] = rows[: int(self.index.voters.n_cases), 0], partial(ties.slack, noise)
        return [found[key] for key in ids]


def _embed_all(work: _Work, batches: list[Batch]) -> list[Features]:
    return [_embed(work.family, work.chunk, batch) for batch in batches]


def distances_to(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"], case: Covariates
) -> list[tuple[Float[np.ndarray, " n"], Callable[[np.ndarray], np.ndarray]]]:
    """Each member's distances from one new case, and its tolerance for ties at a radius."""
    with _precision(cases, ensemble) as dtype:
        return _Search(cases, ensemble, dtype, case).distances(members)


@contextmanager
def _precision(cases: Cases, ensemble: Ensemble) -> Iterator[np.dtype]:
    wide = cases.dtype == "float64" or needs_float64(ensemble)
    with jax.enable_x64(wide):
        yield np.dtype(np.float64 if wide else np.float32)


@lru_cache(maxsize=16)
def _tasks(plan: Plan, wanted: bytes, device: jax.Device) -> list[Task]:
    """The families take turns, so that the threads start by compiling different programs."""
    tasks: dict[Any, Task] = defaultdict(list)
    ids = np.frombuffer(wanted, np.int32)
    queues = [[(own, rows) for rows in own.chunks(ids)] for own in plan.families]
    for family, rows in filter(None, chain(*zip_longest(*queues))):
        chunk = family.chunk(rows)
        chunk = placed(chunk._replace(view=None))._replace(view=chunk.view)
        tasks[family.width, *family.sources[rows]].append(_Work(family, family.ids[rows], chunk))
    return list(tasks.values())
