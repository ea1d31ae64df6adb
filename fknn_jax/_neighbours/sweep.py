"""Running every family of a plan over the queries.

Members go through `vmap` a chunk at a time, so memory never holds members × n × n values. On the
CPU the chunks run from a few threads. No program asks the host what to do next, so elsewhere all of
them are queued at once.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble, is_movable
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases
from fknn_jax._neighbours import tiles, whole
from fknn_jax._neighbours.batch import Batch
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.index import Index, Reference, index_of
from fknn_jax._neighbours.memory import memory_of
from fknn_jax._neighbours.plan import Chunk, Family, Plan, needs_float64, plan_for
from fknn_jax._neighbours.staged import staged_sweep
from fknn_jax._runtime.arrays import AnyArray, is_traced, on_host, placed
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.sizes import BLOCK, FEW, TILED
from fknn_jax._runtime.threads import on_cpu, once, run_all
from fknn_jax.semimetrics._distances import Features


class Work(NamedTuple):
    family: Family
    ids: Int[np.ndarray, " few"]
    chunk: Chunk


Task = list[Work]
"""Chunks that compare the same features."""


def sweep(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
    temperature: AnyArray | None = None,
) -> Float[AnyArray, "p G m"]:
    """The votes of the given members on `query`, or on the training cases, each left out."""
    if (
        mesh is not None
        or temperature is not None
        or is_traced(cases, query)
        or is_movable(ensemble)
    ):
        return staged_sweep(cases, ensemble, members, query, mesh, temperature)
    with precision(cases, ensemble) as dtype:
        votes = Search(cases, ensemble, members, dtype, query).votes()
    return votes.astype(cases.dtype, copy=False)


class Search:
    """One sweep of some members over concrete queries or, without those, the training cases."""

    def __init__(
        self,
        cases: Cases,
        ensemble: Ensemble,
        members: Int[np.ndarray, " p"],
        dtype: np.dtype,
        query: Covariates | None,
    ) -> None:
        tiled, self.known = len(cases) <= TILED, query is None
        self.engine: Any = tiles if tiled else whole
        self.members, self.memory = members, memory_of(cases, ensemble)
        plan = plan_for(ensemble, dtype, tiled)
        build = partial(index_of, cases, plan, sources := plan.sources_of(members), self.known)
        self.index: Index = build() if self.known else self.memory.recall(sources, build)
        self.train = once(lambda: self.index.batches(on_host(cases.x), self.index.batch_size, True))
        self.shape = cases.n_classes, len(cases) if query is None else n_cases(query)
        self.asked = self.train() if query is None else self._batches(query)

    def _batches(self, query: Covariates) -> list[Batch]:
        m, full = n_cases(query), self.index.batch_size
        size = 1 if m <= FEW else BLOCK if 8 * m <= full else full
        return self.index.batches(query, size, False)

    def votes(self) -> Float[np.ndarray, "p G m"]:
        plan, members, (n_classes, m) = self.index.plan, self.members, self.shape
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

        tasks = self.tasks()
        # For a few queries, threads would only contend for the interpreter.
        light = m <= FEW and all(tuple(work.ids) in self.memory for work in chain(*tasks))
        if on_cpu() and not light:
            run_all(
                [lambda t=task: collect(self._queue(t)) for task in tasks], "Finding neighbours"
            )
        else:
            collect(jax.device_get([entry for task in tasks for entry in self._queue(task)]))
        return result

    def tasks(self) -> list[Task]:
        return _tasks(
            self.index.plan,
            np.unique(self.index.plan.ids[self.members]).astype(np.int32).tobytes(),
            default_device(),
        )

    def _queue(self, task: Task) -> list[tuple[np.ndarray, list[Array]]]:
        """The ids of each chunk's distances, and its votes on each batch."""
        train = cache(lambda: embed_all(task[0], self.train()))
        asked, queued = train() if self.known else embed_all(task[0], self.asked), []
        for work in task:
            search = work.family.rule, work.chunk.distance, self.reference(work, train)
            votes = [
                self.engine.vote(*search, own, batch.queries, self.index.voters, len(work.ids))
                for own, batch in zip(asked, self.asked, strict=True)
            ]
            queued.append((work.ids, votes))
        return queued

    def reference(self, work: Work, train: Callable[[], list[Features]]) -> Reference:
        def learn() -> Reference:
            return self.engine.learn(work.chunk.distance, train(), self.index.voters)

        if not self.known:
            return self.memory.recall(tuple(work.ids), lambda: learn().for_new_cases())
        reference = learn()
        if reference.for_new and work.family.width == 1:  # Dear to learn again, and small.
            self.memory.recall(tuple(work.ids), reference.for_new_cases)
        return reference


def embed_all(work: Work, batches: list[Batch]) -> list[Features]:
    family, chunk = work.family, work.chunk
    views = (batch.views[family.source][chunk.view] for batch in batches)
    return [embed(family.embedder, family.width, chunk.constants, curves) for curves in views]


@contextmanager
def precision(cases: Cases, ensemble: Ensemble) -> Iterator[np.dtype]:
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
        tasks[family.width, *family.embeddings[rows]].append(Work(family, family.ids[rows], chunk))
    return list(tasks.values())
