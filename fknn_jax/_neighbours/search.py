"""The driver of the neighbour search, which computes the votes of an ensemble's members.

Inputs that JAX is tracing, and requests for differentiable votes, go to `traced_search`. Otherwise
the distances go through `vmap` a few at a time, so that memory never holds members × n × n values.
On a CPU these calls run from several threads. On an accelerator they are all queued before any
result is fetched.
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

from fknn_jax._ensemble.members import Ensemble, Member, has_traced_parameters, subensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._neighbours import tiled_search, untiled_search
from fknn_jax._neighbours.batch import Batch
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.index import Index, Reference, index_of
from fknn_jax._neighbours.plan import Chunk, Family, Plan, fingerprints_of, needs_float64, plan_for
from fknn_jax._neighbours.traced_search import traced_votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, on_device, to_numpy
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.sizes import (
    BATCH,
    BLOCK,
    MAX_SINGLE_QUERIES,
    MAX_TILED_CASES,
    QUERIES_IN_MEMORY,
    round_up,
    tight_padded_size,
)
from fknn_jax._runtime.split import Split
from fknn_jax._runtime.threads import on_cpu, once, run_all
from fknn_jax.semimetrics._distances import Embedded


class Job(NamedTuple):
    """A few distances of one kind that are computed in one call, with their ids and parameters."""

    family: Family
    ids: Int[np.ndarray, " few"]
    chunk: Chunk


Task = list[Job]
"""A unit of work for one thread: distances that all compare the same feature vectors, so that those
vectors are computed only once.
"""
Queued = tuple[Int[np.ndarray, " few"], list[Array]]
"""The ids of a few distances, and their votes on each batch of queries, still on the device."""


def search_votes(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None = None,
    mesh: Mesh | None = None,
    temperature: AnyArray | None = None,
) -> Float[AnyArray, "p G m"]:
    """Return the votes of `members` on the new cases `query`, as (members, classes, cases).

    If `query` is None, the votes are on the training cases, each with its own group left out.
    """
    if needs_traced_search(cases, ensemble, query, temperature):
        return traced_votes(
            cases, *_ensemble_to_plan(cases, ensemble, members), query, mesh, temperature
        )
    split = Split(n_cases(query or cases.x), mesh)
    return split.gathered(search_local_votes(cases, ensemble, members, query, split))


def needs_traced_search(
    cases: Cases, ensemble: Ensemble, query: Covariates | None, temperature: Any
) -> bool:
    """Return whether the search must run as one computation that JAX can transform.

    This is so if the data or a semi-metric's parameters are traced, or if a `temperature` asks for
    smoothed, differentiable votes.
    """
    searched = cases.x, cases.codes, cases.present, cases.groups, cases.slopes
    return temperature is not None or is_traced(searched, query) or has_traced_parameters(ensemble)


def search_local_votes(
    cases: Cases,
    ensemble: Ensemble,
    members: Int[np.ndarray, " p"],
    query: Covariates | None,
    split: Split,
) -> Float[np.ndarray, "p G share"]:
    """Return the votes of `members` on the cases that `split` assigns to this process's devices.

    No input may be a JAX tracer. If `query` is None, the votes are on the training cases, each with
    its own group left out.
    """

    def on(rows: Int[np.ndarray, " share"]) -> Float[np.ndarray, "p G share"]:
        with precision(cases, ensemble) as dtype:
            return Search(cases, ensemble, members, dtype, query is None).votes(query, rows)

    return split.map(on)


def _ensemble_to_plan(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"]
) -> tuple[Ensemble, Int[np.ndarray, " p"]]:
    """Return the ensemble to plan the search for, and the indices of `members` in it.

    If `cases` is a sample of a large training set, the ensemble is cut down to `members`, so that
    no preprocessing is done for the others. Otherwise both are returned unchanged.
    """
    if not cases.is_sample:
        return ensemble, members
    return subensemble(ensemble, tuple(members.tolist())), np.arange(len(members))


class Search:
    """An eager (not traced) neighbour search among the training cases, for some members.

    `on_training` says whether the queries will be training cases, each with its group left out, or
    new cases.
    """

    def __init__(
        self,
        cases: Cases,
        ensemble: Ensemble,
        members: Int[np.ndarray, " p"],
        dtype: np.dtype,
        on_training: bool = True,
    ) -> None:
        ensemble, members = _ensemble_to_plan(cases, ensemble, members)
        tiled = len(cases) <= MAX_TILED_CASES and not cases.is_sample
        self.engine: Any = tiled_search if tiled else untiled_search
        if tiled:
            size = BLOCK
        elif cases.is_sample:
            size = BATCH
        else:
            size = tight_padded_size(len(cases))
        self.size = size
        """The number of cases in a full batch."""
        self.cases, self.on_training, self.cache = cases, on_training, cases.caches[ensemble]
        current = fingerprints_of(ensemble)
        fingerprints = self.cache.get_or_compute("fingerprints", lambda: current)
        if fingerprints != current:
            warn(
                "a function of this model reads a variable that has changed since the model first "
                "used it, so its answers cannot be trusted; restore the value, or fit again"
            )
        plan = plan_for(ensemble, dtype, tiled, fingerprints)
        self.ids, self.k_index = plan.ids[members], plan.k_index[members]
        # The members that use distance i are `by_id[edges[i] : edges[i + 1]]`.
        self.by_id = np.argsort(self.ids)
        self.edges = np.searchsorted(self.ids[self.by_id], np.arange(self.ids.max() + 2))
        sources = plan.sources_of(members)
        build = partial(index_of, cases, plan, sources, on_training)
        self.index: Index = build() if on_training else self.cache.get_or_compute(sources, build)
        self.train = once(lambda: self.index.batches(to_numpy(cases.x), self.size, 0))

    def batches(self, query: Covariates, m: int = 1, first: int | None = None) -> list[Batch]:
        """Preprocess `query` in batches of a size that suits a search for `m` queries in total.

        If `query` holds consecutive training cases, `first` is the index of the first.
        """
        if m <= MAX_SINGLE_QUERIES:
            size = 1
        elif 8 * m <= self.size:  # A full batch would be mostly padding.
            size = BLOCK
        else:
            size = self.size
        return self.index.batches(query, size, first)

    def votes(
        self, query: Covariates | None, rows: Int[np.ndarray, " m"]
    ) -> Float[np.ndarray, "p G m"]:
        """Return the members' votes on consecutive `rows` of the new cases `query`.

        If `query` is None, the rows are those of the training cases. The rows are preprocessed a
        few thousand at a time, to bound the memory.
        """
        m, tasks, x = len(rows), self.tasks(), query or to_numpy(self.cases.x)
        result = np.empty((len(self.ids), self.cases.n_classes, m), self.cases.dtype)
        # With few queries and nothing left to learn, threads would only contend for Python's lock.
        light = m <= MAX_SINGLE_QUERIES and all(
            tuple(job.ids) in self.cache for job in chain(*tasks)
        )

        def collect(part: np.ndarray, batches: list[Batch] | None, tasks: list[Task]) -> None:
            queued = [entry for task in tasks for entry in self._queue(batches, task)]
            for ids, by_batch in queued if on_cpu() else jax.device_get(queued):
                votes = np.concatenate([np.asarray(a)[: len(ids)] for a in by_batch], axis=-1)
                self.store_votes(part, slice(None), ids, votes)

        step = round_up(QUERIES_IN_MEMORY, self.size)
        for start in range(0, m, step):
            run, part = rows[start : start + step], result[:, :, start : start + step]
            if self.on_training and m == len(self.cases):
                batches = None
            else:
                first = run[0] if self.on_training else None
                batches = self.batches(rows_of(x, slice(run[0], run[-1] + 1)), m, first)
            if on_cpu() and not light:
                run_all([partial(collect, part, batches, [t]) for t in tasks], "Finding neighbours")
            else:
                collect(part, batches, tasks)
        return result

    def store_votes(
        self, result: Float[np.ndarray, "p G m"], positions: Any, ids: np.ndarray, votes: AnyArray
    ) -> None:
        """Copy the padded `votes` of the distances `ids` into `result[:, :, positions]`.

        Each member that uses one of these distances gets the votes for its value of k.
        """
        size = result[0, 0, positions].size
        for id_, by_k in zip(ids, np.asarray(votes), strict=False):
            for row in self.by_id[self.edges[id_] : self.edges[id_ + 1]]:
                result[row][:, positions] = by_k[: result.shape[1], self.k_index[row], :size]

    def tasks(self) -> list[Task]:
        """Return the distances to be computed, grouped by the feature vectors that they compare."""
        wanted = np.unique(self.ids).astype(np.int32).tobytes()
        tasks = _tasks(self.index.plan, wanted, default_device())
        if not self.index.slopes:
            return tasks

        def with_slopes(job: Job) -> Job:
            return job._replace(chunk=self.index.with_known_slopes(job.ids, job.chunk))

        return [[with_slopes(job) for job in task] for task in tasks]

    def key_of(self, job: Job) -> Member:
        """Return a dictionary key for the first distance in `job`: an ensemble member that uses
        this distance, with its number of neighbours k set to 1.
        """
        return self.index.plan.keys[job.ids[0]]

    def embedded(self, job: Job) -> Callable[[], list[Embedded]]:
        """Return a function that gives the training cases' feature vectors for the distances in
        `job`. It computes them on its first call only.
        """
        return cache(lambda: embed_all(job, self.train()))

    def _queue(self, batches: list[Batch] | None, task: Task) -> list[Queued]:
        """Start computing the votes of the distances in `task` on `batches` of query cases, and
        return the result arrays without waiting for the device.

        If `batches` is None, the queries are all the training cases.
        """
        train, queued = self.embedded(task[0]), []
        embedded = train() if batches is None else embed_all(task[0], batches)
        for job in task:
            arguments = job.family.rule, job.chunk.distance, self.reference(job, train)
            votes = [
                self.engine.vote(
                    *arguments, features, batch.queries, self.index.voters, len(job.ids)
                )
                for features, batch in zip(embedded, batches or self.train(), strict=True)
            ]
            queued.append((job.ids, votes))
        return queued

    def reference(self, job: Job, train: Callable[[], list[Embedded]]) -> Reference:
        """Precompute what the distances in `job` need from the training cases, such as a PCA.

        `train()` gives the training feature vectors. The part of the result that is needed to
        predict new cases is cached.
        """

        def learn() -> Reference:
            return self.engine.learn(job.chunk.distance, train(), self.index.voters)

        if not self.on_training:
            return self.cache.get_or_compute(tuple(job.ids), lambda: learn().for_new_cases())
        reference = learn()
        if reference.for_new and job.family.chunk_size == 1:
            # The part that new cases need is small, and would be expensive to learn again.
            self.cache.get_or_compute(tuple(job.ids), reference.for_new_cases)
        return reference


def embed_all(job: Job, batches: list[Batch]) -> list[Embedded]:
    """Return the feature vectors of each batch of cases, for the distances in `job`."""
    family, chunk = job.family, job.chunk
    views = (batch.views[family.source][chunk.view] for batch in batches)
    return [embed(family.embedder, family.chunk_size, chunk.constants, curves) for curves in views]


@contextmanager
def precision(cases: Cases, ensemble: Ensemble) -> Iterator[np.dtype]:
    """Set JAX's float precision for a search, and yield the dtype.

    It is float64 if the cases are, or if a user-defined function needs that to resolve its grid.
    """
    wide = cases.dtype == "float64" or needs_float64(ensemble)
    with jax.enable_x64(wide):
        yield np.dtype(np.float64 if wide else np.float32)


@lru_cache(maxsize=16)
def _tasks(plan: Plan, wanted: bytes, device: jax.Device) -> list[Task]:
    """Group the `wanted` distances by the feature vectors that they compare.

    Their parameters are placed on `device`. `wanted` holds int32 distance ids as bytes, to be
    hashable. Kinds of distance alternate in the result, so that the threads start by compiling
    different programs.
    """
    tasks: dict[Any, Task] = defaultdict(list)
    ids = np.frombuffer(wanted, np.int32)
    queues = [[(family, rows) for rows in family.chunks(ids)] for family in plan.families]
    for family, rows in filter(None, chain(*zip_longest(*queues))):
        chunk = family.chunk(rows)
        chunk = on_device(chunk._replace(view=None))._replace(view=chunk.view)
        tasks[family.chunk_size, *family.embeddings[rows]].append(
            Job(family, family.ids[rows], chunk)
        )
    return list(tasks.values())
