"""A neighbour search in linear time, in which only a sample of the training cases are neighbours.

Every training case gets votes, and ridge regressions are still fitted on all cases. To keep a
case's label out of its votes, the regressions are cross-fitted: a case is compared with the sampled
voters by the regression that was fitted without its fold.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, Member, distance_key
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import rows_of
from fknn_jax._inputs.sampling import stratified_group_folds
from fknn_jax._neighbours import untiled_search
from fknn_jax._neighbours.batch import Batch
from fknn_jax._neighbours.index import Reference
from fknn_jax._neighbours.regressions import Regressed, Regression
from fknn_jax._neighbours.search import Search, Task, embed_all, precision
from fknn_jax._runtime.arrays import pad, to_numpy
from fknn_jax._runtime.caches import Cache
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.sizes import BATCH, QUERIES_IN_MEMORY
from fknn_jax._runtime.threads import run_all
from fknn_jax.semimetrics import Filters, Ridge, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Embedded, Voters
from fknn_jax.semimetrics._learned import features_of

FOLDS = 5
"""The number of folds over which ridge regressions are cross-fitted.

With more folds each regression is closer to the one on all cases, but every fold needs memory for
its cross-products, and time for a solve.
"""

Rows = Int[np.ndarray, " rows"]
Members = Int[np.ndarray, " p"]
_VoterFeatures = Callable[[], list[Embedded]]


class _FoldBatch(NamedTuple):
    """A preprocessed batch of training cases, all from one fold, whose votes are to be computed."""

    positions: Rows
    """The positions of the batch's cases in the array of rows whose votes were requested."""
    fold: int
    batch: Batch
    voters: Rows | None
    """The cases' indices among the sampled voters, padded, or None if some are not voters."""


class SampledSearch:
    """Computes left-out votes on the training cases, with only a sample of them as neighbours."""

    def __init__(
        self, cases: Cases, rows: Rows, ensemble: Ensemble, members: Members, seed: int
    ) -> None:
        """Take the cases in `rows` (increasing) as voters, and fit the regressions of `members`.

        `seed` determines the folds over which the ridge regressions are cross-fitted.
        """
        self.cases, self.rows, self.ensemble = cases, rows, ensemble
        self.voters = replace(cases.sample(rows), slopes=OrderedDict())
        self.folds = stratified_group_folds(cases, FOLDS, seed)
        self.voter_index = np.full(cases.group_codes.max() + 1, -1, np.int32)
        self.voter_index[cases.group_codes[rows]] = np.arange(len(rows))
        self.voter_index = self.voter_index[cases.group_codes]
        """For each case, the index of a sampled voter from the same group, or -1.

        The case reuses that voter's leave-out mask.
        """
        self.slopes: dict[Member, Float[np.ndarray, "folds G F"]] = {}
        """The slopes of each ridge regression without each fold in turn, and last on all cases."""
        self.voter_scores = Cache()
        """A cache of the voters' regression scores, for each regression and left-out fold."""
        self.voter_features = Cache()
        """A cache of the voters' feature vectors, where these are slow to compute."""
        ridges = [i for i in members if isinstance(ensemble.members[i].semimetric, Ridge)]
        if ridges:
            with precision(cases, ensemble) as dtype:
                self._regress(Search(self.voters, ensemble, np.array(ridges), dtype))

    def for_new_cases(self, members: Members) -> Cases:
        """Return the sampled voters, with the regression slopes of `members` fitted on all cases.

        The result serves as the training set when new cases are predicted.
        """
        keys = dict.fromkeys(distance_key(self.ensemble.members[index]) for index in members)
        slopes = OrderedDict((key, self.slopes[key][-1]) for key in keys if key in self.slopes)
        return replace(self.voters, slopes=slopes)

    def votes(self, members: Members, rows: Rows) -> Float[np.ndarray, "p G rows"]:
        """Return the votes of `members` on the training cases in `rows`.

        Each case's group is left out of its vote.
        """
        result = np.empty((len(members), self.cases.n_classes, len(rows)), self.cases.dtype)
        with precision(self.cases, self.ensemble) as dtype:
            search = Search(self.voters, self.ensemble, members, dtype)
            for run in self._runs(search, rows):
                count = partial(self._count, search, run, result)
                run_all([partial(count, task) for task in search.tasks()], "Finding neighbours")
        return result

    def _runs(self, search: Search, rows: Rows) -> Iterator[list[_FoldBatch]]:
        """Yield the training cases in `rows` as preprocessed batches, a few batches at a time.

        Each batch lies within one fold. In each fold the sampled voters come first, so that batches
        that hold only voters can reuse cached feature vectors.
        """
        is_voter = np.isin(rows, self.rows)
        order = np.argsort(~is_voter, kind="stable")
        folds = [order[self.folds[rows[order]] == fold] for fold in range(-1, FOLDS)]
        parts = [fold[i : i + BATCH] for fold in folds for i in range(0, len(fold), BATCH)]

        def batch_at(positions: Rows) -> _FoldBatch:
            chosen = rows[positions]
            batch = search.index.batch(
                rows_of(self.cases.x, chosen), self.voter_index[chosen], BATCH
            )
            voters = (
                pad(np.searchsorted(self.rows, chosen), BATCH)
                if is_voter[positions].all()
                else None
            )
            return _FoldBatch(positions, int(self.folds[chosen[0]]), batch, voters)

        step = QUERIES_IN_MEMORY // BATCH
        for start in range(0, len(parts), step):
            yield [*map(batch_at, parts[start : start + step])]

    def _embedded(
        self, search: Search, task: Task
    ) -> tuple[_VoterFeatures, Callable[[_FoldBatch], Embedded]]:
        """Return two functions that give the feature vectors which `task` compares.

        The first gives those of all sampled voters, and the second those of a batch of queries.
        """
        train, key = search.embedded(task[0]), search.key_of(task[0])
        expensive = is_expensive(key.semimetric)
        if expensive:
            train = cache(
                partial(self.voter_features.get_or_compute, (key, default_device()), train)
            )

        def embed_queries(queries: _FoldBatch) -> Embedded:
            if expensive and queries.voters is not None:
                return _select_cases(train(), queries.voters)
            return embed_all(task[0], [queries.batch])[0]

        return train, embed_queries

    def _count(
        self,
        search: Search,
        run: list[_FoldBatch],
        result: Float[np.ndarray, "p G rows"],
        task: Task,
    ) -> None:
        """Write the votes of `task`'s distances on the batches in `run` into `result`."""
        train, embedded = self._embedded(search, task)
        voters = search.index.voters
        for queries in run:
            positions, fold, batch, _ = queries
            query = embedded(queries)
            for job in task:
                distance, references = job.chunk.distance, search.cache
                key: tuple[Any, ...] = (*job.ids,)
                slopes = self.slopes.get(search.key_of(job))
                if slopes is not None:
                    distance, references = Regressed(slopes[fold][None]), self.voter_scores
                    key = search.key_of(job), fold, default_device()
                reference = references.get_or_compute(
                    key, partial(_learned, distance, train, voters)
                )
                votes = untiled_search.vote(
                    job.family.rule, distance, reference, query, batch.queries, voters, 1
                )
                search.store_votes(result, positions, job.ids, votes)

    def _regress(self, search: Search) -> None:
        """Fit the ridge regressions in `search`, and store them in `self.slopes`.

        Each is fitted once without each fold, and once on all cases.
        """
        cases, rows = self.cases, np.flatnonzero(self.cases.present)
        codes, weights = cases.codes[rows], cases.weights[rows] / cases.weights[rows].mean()
        regressions = [(task, Regression(FOLDS)) for task in search.tasks()]

        def add(run: list[_FoldBatch], task: Task, regression: Regression) -> None:
            embedded = self._embedded(search, task)[1]
            for queries in run:
                of_class = codes[queries.positions] == np.arange(cases.n_classes)[:, None]
                regression.add(
                    queries.fold, embedded(queries), of_class * weights[queries.positions]
                )

        for run in self._runs(search, rows):
            run_all([partial(add, run, *pair) for pair in regressions], "Regressions")

        left_out = (*range(FOLDS), -1)
        keys, solves = [], []
        for task, regression in regressions:
            for key in map(search.key_of, task):
                metric: Any = key.semimetric
                keys.append(key)
                solves += [partial(regression.slopes, metric.shrinkage, fold) for fold in left_out]
        solved = iter(run_all(solves, "Solving"))
        for key in keys:
            self.slopes[key] = np.stack([next(solved) for _ in left_out])


def is_expensive(metric: SemiMetric) -> bool:
    """Return whether `metric`'s feature vectors are slow enough to compute to be worth caching."""
    return isinstance(features_of(metric), Filters)


def _learned(distance: Distance, train: _VoterFeatures, voters: Voters) -> Reference:
    """Prepare the voters' feature vectors, which `train()` computes, for searches by `distance`."""
    return untiled_search.learn(distance, train(), voters)


def _select_cases(batches: list[Embedded], rows: Rows) -> Embedded:
    """Return the feature vectors of the cases in `rows`, which index the concatenated `batches`.

    `rows` must not decrease. The selection is done in NumPy, so it compiles nothing.
    """
    positions = [rows[rows // BATCH == index] % BATCH for index in range(len(batches))]

    def taken(parts: tuple[np.ndarray, ...]) -> Any:
        return np.concatenate(
            [a.take(indices, -1) for a, indices in zip(parts, positions, strict=True)], -1
        )

    values, noise, widths = zip(*to_numpy(batches), strict=True)
    return Embedded(taken(values), taken(noise), np.max(widths, axis=0))
