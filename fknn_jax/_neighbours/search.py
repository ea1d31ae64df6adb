"""The driver of the neighbour search, which computes the votes of an ensemble's members.

Inputs that JAX is tracing, and requests for differentiable votes, go to `traced_search`. Otherwise
the distances go through `vmap` a few at a time, so that memory never holds members × n × n values.
On a CPU these calls run from several threads. On an accelerator they are all queued before any
result is fetched.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, count
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble, Member, has_traced_parameters, subensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._neighbours import single_queries, tiled_search, untiled_search
from fknn_jax._neighbours.batch import Batch, Queries
from fknn_jax._neighbours.index import Index, Reference, index_of
from fknn_jax._neighbours.jobs import Job, Task, embed_all, tasks_of
from fknn_jax._neighbours.plan import (
    fingerprints_of,
    needs_float64,
    plan_for,
)
from fknn_jax._neighbours.traced_search import traced_votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, to_numpy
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

T = TypeVar("T")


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
    searched = cases.x, cases.codes, cases.response, cases.present, cases.groups, cases.slopes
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

        def build() -> Index:
            return index_of(cases, plan, plan.views_of(members), on_training)

        key = "index", self.ids.tobytes()
        self.index: Index = build() if on_training else self.cache.get_or_compute(key, build)
        self.train = once(self._training_batches)

    def _training_batches(self) -> list[Batch]:
        compute = partial(self.index.batches, to_numpy(self.cases.x), self.size, 0)
        return self._shared(
            (self.index.plan, self.index.needed), [*self.index.preprocessors], compute
        )

    def _shared(self, key: Hashable, sources: list[int], compute: Callable[[], T]) -> T:
        """Return a result that depends only on `key` and on the training curves of the covariates
        `sources`, from the cache that folds and permutations share if there is one.

        Some preprocessing depends on which cases are held out, so its parameters are in the key.
        """
        if self.cases.shared is None:
            return compute()
        parameters = jax.tree.leaves([self.index.preprocessors[source] for source in sources])
        full_key = key, *sources, *(np.asarray(parameter).tobytes() for parameter in parameters)
        return self.cases.shared["search"].get_or_compute(full_key, compute)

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
        m, x = len(rows), query or to_numpy(self.cases.x)
        result = np.empty((len(self.ids), self.cases.n_classes, m), self.cases.dtype)
        if m <= MAX_SINGLE_QUERIES and not self.on_training and self._is_asked_repeatedly():
            key = "single queries", self.ids.tobytes()
            is_first, stacked = key not in self.cache, self.cache.get_or_compute(key, self._stacked)
            for place, batch in enumerate(self.batches(rows_of(x, rows), m)):
                votes = single_queries.vote(stacked, batch, self.index.voters, in_threads=is_first)
                result[:, :, place] = votes[np.arange(len(votes)), : result.shape[1], self.k_index]
            return result

        def collect(part: np.ndarray, batches: list[Batch] | None, tasks: list[Task]) -> None:
            queued = [entry for task in tasks for entry in self._queue(batches, task)]
            for ids, by_batch in queued if on_cpu() else jax.device_get(queued):
                votes = np.concatenate([np.asarray(a)[: len(ids)] for a in by_batch], axis=-1)
                self.store_votes(part, slice(None), ids, votes)

        step, tasks = round_up(QUERIES_IN_MEMORY, self.size), self.tasks()
        for start in range(0, m, step):
            run, part = rows[start : start + step], result[:, :, start : start + step]
            if self.on_training and m == len(self.cases):
                batches = None
            else:
                first = run[0] if self.on_training else None
                few = max(m, MAX_SINGLE_QUERIES + 1)  # A full block needs no new programs.
                batches = self.batches(rows_of(x, slice(run[0], run[-1] + 1)), few, first)
            if on_cpu():
                run_all([partial(collect, part, batches, [t]) for t in tasks], "Finding neighbours")
            else:
                collect(part, batches, tasks)
        return result

    def _is_asked_repeatedly(self) -> bool:
        """Count a request for the votes on a single case, and return whether there have been enough
        of them to compile programs for that purpose.
        """
        requests = self.cache.get_or_compute(("requests", self.ids.tobytes()), lambda: count(1))
        return next(requests) >= single_queries.MIN_REQUESTS

    def _stacked(self) -> single_queries.Stacked:
        """Learn what each distance needs from the training cases, and stack it by family."""

        def learned(task: Task) -> list[tuple[Job, Reference]]:
            train = self.embedded(task[0])
            return [(job, self.reference(job, train)) for job in task]

        by_task = run_all([partial(learned, task) for task in self.tasks()], "Preparing")
        return single_queries.stacked(chain(*by_task), self.ids)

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
        tasks = tasks_of(self.index.plan, wanted, default_device())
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
        key = "features", self._keys_of(job)
        return cache(
            partial(self._shared, key, [job.family.source], lambda: embed_all(job, self.train()))
        )

    def _keys_of(self, job: Job) -> Hashable:
        """Return a key that identifies the distances in `job`, and how many are stacked."""
        return job.family.chunk_size, *(self.index.plan.keys[id_] for id_ in job.ids)

    def _queue(self, batches: list[Batch] | None, task: Task) -> list[Queued]:
        """Start computing the votes of the distances in `task` on `batches` of query cases, and
        return the result arrays without waiting for the device.

        If `batches` is None, the queries are all the training cases.
        """
        train, queued = self.embedded(task[0]), []
        embedded = train() if batches is None else embed_all(task[0], batches)
        for job in task:
            vote = partial(self._vote, job, self.reference(job, train))
            pairs = enumerate(zip(embedded, batches or self.train(), strict=True))
            votes = [
                vote(features, batch.queries, number if batches is None else None)
                for number, (features, batch) in pairs
            ]
            queued.append((job.ids, votes))
        return queued

    def _vote(
        self, job: Job, reference: Reference, query: Embedded, queries: Queries, number: int | None
    ) -> AnyArray:
        """Return the votes of the distances in `job` on one batch of queries.

        If it is the batch of training cases with this `number`, then costly distances that learn
        nothing are measured only once for all folds and permutations of a small study.
        """
        rule, distance, voters = job.family.rule, job.chunk.distance, self.index.voters
        if number is None or distance.learns or not (distance.costly and self.index.plan.tiled):
            return self.engine.vote(rule, distance, reference, query, queries, voters, len(job.ids))
        measure = partial(tiled_search.measure, distance, reference, query, queries)
        measured = self._shared((self._keys_of(job), number), [job.family.source], measure)
        return tiled_search.count(rule, measured, queries, voters, len(job.ids), reference)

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


@contextmanager
def precision(cases: Cases, ensemble: Ensemble) -> Iterator[np.dtype]:
    """Set JAX's float precision for a search, and yield the dtype.

    It is float64 if the cases are, or if a user-defined function needs that to resolve its grid.
    """
    wide = cases.dtype == "float64" or needs_float64(ensemble)
    with jax.enable_x64(wide):
        yield np.dtype(np.float64 if wide else np.float32)
