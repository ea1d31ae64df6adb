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

from fknn_jax._ensemble.members import Ensemble, Member, is_movable, part_of
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._neighbours import tiles, whole
from fknn_jax._neighbours.batch import Batch
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.index import Index, Reference, index_of
from fknn_jax._neighbours.plan import Chunk, Family, Plan, fingerprints_of, needs_float64, plan_for
from fknn_jax._neighbours.traced import traced_sweep
from fknn_jax._runtime.arrays import AnyArray, is_traced, placed, to_numpy
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.sizes import BATCH, BLOCK, FEW, RUN, TILED, capacity, round_up
from fknn_jax._runtime.split import Split
from fknn_jax._runtime.threads import on_cpu, once, run_all
from fknn_jax.semimetrics._distances import Embedded


class Work(NamedTuple):
    family: Family
    ids: Int[np.ndarray, " few"]
    chunk: Chunk


Task = list[Work]
"""Chunks that compare the same features."""
Queued = tuple[Int[np.ndarray, " few"], list[Array]]
"""The ids of a chunk's distances, and its votes on each batch."""


def sweep(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
    temperature: AnyArray | None = None,
) -> Float[AnyArray, "p G m"]:
    """The votes of the given members on `query`, or on the training cases, each left out."""
    if needs_traced_search(cases, ensemble, query, temperature):
        return traced_sweep(cases, *_needed(cases, ensemble, members), query, mesh, temperature)
    split = Split(n_cases(query or cases.x), mesh)
    return split.gathered(sweep_share(cases, ensemble, members, query, split))


def needs_traced_search(
    cases: Cases, ensemble: Ensemble, query: Covariates | None, temperature: Any
) -> bool:
    """Whether the search must be one computation that JAX can transform."""
    searched = cases.x, cases.codes, cases.present, cases.groups, cases.slopes
    return temperature is not None or is_traced(searched, query) or is_movable(ensemble)


def sweep_share(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None,
    split: Split,
) -> Float[np.ndarray, "p G share"]:
    """The votes on this process's share of concrete queries."""

    def on(rows: Int[np.ndarray, " share"]) -> Float[np.ndarray, "p G share"]:
        with precision(cases, ensemble) as dtype:
            return Search(cases, ensemble, members, dtype, query is None).votes(query, rows)

    return split.map(on)


def _needed(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"]
) -> tuple[Ensemble, Int[np.ndarray, " p"]]:
    """A sample of voters serves a few of the members, which need few of the views."""
    if not cases.is_sample:
        return ensemble, members
    return part_of(ensemble, tuple(members.tolist())), np.arange(len(members))


class Search:
    """Some members, ready for concrete queries. `known`: whether those are training cases."""

    def __init__(
        self,
        cases: Cases,
        ensemble: Ensemble,
        members: Int[np.ndarray, " p"],
        dtype: np.dtype,
        known: bool = True,
    ) -> None:
        ensemble, members = _needed(cases, ensemble, members)
        tiled = len(cases) <= TILED and not cases.is_sample
        self.engine: Any = tiles if tiled else whole
        self.size = BLOCK if tiled else capacity(len(cases)) if not cases.is_sample else BATCH
        """Of a full batch."""
        self.cases, self.known, self.memory = cases, known, cases.caches[ensemble]
        now = fingerprints_of(ensemble)
        if (fingerprints := self.memory.get_or_compute("fingerprints", lambda: now)) != now:
            warn(
                "a function of this model reads a variable that has changed since the model first "
                "used it, so its answers cannot be trusted; restore the value, or fit again"
            )
        plan = plan_for(ensemble, dtype, tiled, fingerprints)
        self.ids, self.k_index = plan.ids[members], plan.k_index[members]
        self.by_id = np.argsort(self.ids)
        self.edges = np.searchsorted(self.ids[self.by_id], np.arange(self.ids.max() + 2))
        build = partial(index_of, cases, plan, sources := plan.sources_of(members), known)
        self.index: Index = build() if known else self.memory.get_or_compute(sources, build)
        self.train = once(lambda: self.index.batches(to_numpy(cases.x), self.size, 0))

    def batches(self, query: Covariates, m: int = 1, first: int | None = None) -> list[Batch]:
        """In the size that suits a job of `m` queries. `first` is as in `Index.batches`."""
        size = 1 if m <= FEW else BLOCK if 8 * m <= self.size else self.size
        return self.index.batches(query, size, first)

    def votes(
        self, query: Covariates | None, rows: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "p G m"]:
        """On consecutive rows of `query`, or of the training cases, a run of them at a time."""
        m, tasks, x = len(rows), self.tasks(), query or to_numpy(self.cases.x)
        result = np.empty((len(self.ids), self.cases.n_classes, m), self.cases.dtype)
        # For a few queries, threads would only contend for the interpreter.
        light = m <= FEW and all(tuple(work.ids) in self.memory for work in chain(*tasks))

        def collect(part: np.ndarray, asked: list[Batch] | None, tasks: list[Task]) -> None:
            queued = [entry for task in tasks for entry in self._queue(asked, task)]
            for ids, each in queued if on_cpu() else jax.device_get(queued):
                votes = np.concatenate([np.asarray(own)[: len(ids)] for own in each], axis=-1)
                self.file(part, slice(None), ids, votes)

        for start in range(0, m, step := round_up(RUN, self.size)):
            run, part = rows[start : start + step], result[:, :, start : start + step]
            own, first = rows_of(x, slice(run[0], run[-1] + 1)), run[0] if self.known else None
            asked = None if self.known and m == len(self.cases) else self.batches(own, m, first)
            if on_cpu() and not light:
                run_all([partial(collect, part, asked, [t]) for t in tasks], "Finding neighbours")
            else:
                collect(part, asked, tasks)
        return result

    def file(
        self, result: Float[np.ndarray, "p G m"], places: Any, ids: np.ndarray, votes: AnyArray
    ) -> None:
        """Hand the padded votes of some distances to the members that use them."""
        size = result[0, 0, places].size
        for id_, own in zip(ids, np.asarray(votes), strict=False):
            for row in self.by_id[self.edges[id_] : self.edges[id_ + 1]]:
                result[row][:, places] = own[: result.shape[1], self.k_index[row], :size]

    def tasks(self) -> list[Task]:
        wanted = np.unique(self.ids).astype(np.int32).tobytes()
        tasks = _tasks(self.index.plan, wanted, default_device())
        if not self.index.slopes:
            return tasks
        return [[w._replace(chunk=self.index.fitted(w.ids, w.chunk)) for w in own] for own in tasks]

    def key_of(self, work: Work) -> Member:
        return self.index.plan.keys[work.ids[0]]

    def embedded(self, work: Work) -> Callable[[], list[Embedded]]:
        """The features of the training cases, once they are needed."""
        return cache(lambda: embed_all(work, self.train()))

    def _queue(self, batches: list[Batch] | None, task: Task) -> list[Queued]:
        """Without `batches`, all training cases are asked about."""
        train, queued = self.embedded(task[0]), []
        asked = train() if batches is None else embed_all(task[0], batches)
        for work in task:
            search = work.family.rule, work.chunk.distance, self.reference(work, train)
            votes = [
                self.engine.vote(*search, own, batch.queries, self.index.voters, len(work.ids))
                for own, batch in zip(asked, batches or self.train(), strict=True)
            ]
            queued.append((work.ids, votes))
        return queued

    def reference(self, work: Work, train: Callable[[], list[Embedded]]) -> Reference:
        def learn() -> Reference:
            return self.engine.learn(work.chunk.distance, train(), self.index.voters)

        if not self.known:
            return self.memory.get_or_compute(tuple(work.ids), lambda: learn().for_new_cases())
        reference = learn()
        if reference.for_new and work.family.width == 1:  # Expensive to learn again, and small.
            self.memory.get_or_compute(tuple(work.ids), reference.for_new_cases)
        return reference


def embed_all(work: Work, batches: list[Batch]) -> list[Embedded]:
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
