"""A neighbour search in linear time, in which only a sample of the training cases are neighbours.

The sampled cases are called voters, and every training case gets votes from them. A `Ridge`
semi-metric, which compares cases by a ridge regression's predictions, is still fitted on all cases.
To keep a case's label out of its votes, it is compared with the voters by the regression that was
fitted without its fold.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import groupby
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
from fknn_jax._neighbours.jobs import Task, embed_all
from fknn_jax._neighbours.regressions import Regressed, Regression
from fknn_jax._neighbours.search import Search, precision
from fknn_jax._runtime.arrays import pad, to_numpy
from fknn_jax._runtime.caches import Cache
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.sizes import BATCH, QUERIES_IN_MEMORY
from fknn_jax._runtime.threads import run_all
from fknn_jax.semimetrics import Filters, Ridge, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Embedded, Voters
from fknn_jax.semimetrics._learned import features_of

FOLDS = 5
"""The number of folds for cross-fitting the ridge regressions by whose predictions some members
compare cases. A case's neighbours are found by the regression fitted without its fold.

With more folds each regression is closer to the one on all cases, but every fold needs memory for
its cross-products, and time for a solve.
"""

Rows = Int[np.ndarray, " rows"]
Members = Int[np.ndarray, " p"]
_VoterFeatures = Callable[[], list[Embedded]]


class _FoldBatch(NamedTuple):
    """A preprocessed batch of training cases, all from one fold, whose votes are to be computed."""

    positions: Rows
    """The position of each of the batch's cases in the list of all cases whose votes were
    requested.
    """
    fold: int
    batch: Batch
    voters: Rows | None
    """Each case's index in the sample of training cases that serve as neighbours, padded. It is
    None if some case of the batch is not in that sample.
    """


class SampledSearch:
    """Computes votes on all training cases, with only a sample of them serving as neighbours.

    Each case's own group is left out of its vote.
    """

    def __init__(
        self, cases: Cases, rows: Rows, ensemble: Ensemble, members: Members, seed: int
    ) -> None:
        """Set up a search in which only the cases in `rows` (increasing) serve as neighbours.

        Any of `members` that compares cases by the predictions of a ridge regression has that
        regression fitted here, on all cases and without each fold. `seed` determines the folds.
        """
        self.cases, self.rows, self.ensemble = cases, rows, ensemble
        self.voters = replace(cases.sample(rows), slopes=OrderedDict())
        self.folds = stratified_group_folds(cases, FOLDS, seed)
        self.voter_index = np.full(cases.group_codes.max() + 1, -1, np.int32)
        self.voter_index[cases.group_codes[rows]] = np.arange(len(rows))
        self.voter_index = self.voter_index[cases.group_codes]
        """For each case, the index of a case from its group in the sample of training cases that
        serve as neighbours, or -1 if there is none.

        The search excludes that sampled case's group, so no case gets votes from its own group.
        """
        self.slopes: dict[Member, Float[np.ndarray, "folds G F"]] = {}
        """For each ensemble member that compares cases by a ridge regression's predictions, the
        coefficients fitted without each fold in turn, and last those fitted on all cases.
        """
        self.voter_scores = Cache()
        """A cache of the ridge predictions for the training cases that serve as neighbours, with an
        entry for each regression and left-out fold.
        """
        self.voter_features = Cache()
        """A cache of the feature vectors of the training cases that serve as neighbours, for
        semi-metrics whose vectors are slow to compute.
        """
        ridges = [i for i in members if isinstance(ensemble.members[i].semimetric, Ridge)]
        if ridges:
            with precision(cases, ensemble) as dtype:
                self._regress(Search(self.voters, ensemble, np.array(ridges), dtype))

    def for_new_cases(self, members: Members) -> Cases:
        """Return the sample of training cases that serve as neighbours when new cases are
        predicted.

        Some of the ensemble's `members` may compare cases by the predictions of a ridge regression.
        The result carries their coefficients, as fitted on all cases and not only on the sample.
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

        Each batch lies within one cross-validation fold. In each fold, the cases that also serve as
        neighbours come first, so that batches of only such cases can reuse cached feature vectors.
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
        """Return two functions that compute the feature vectors for the distances in `task`.

        The first gives the vectors of the sample of training cases that serve as neighbours. The
        second gives those of a batch of cases whose neighbours are sought.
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
        """Compute the votes of the ensemble members whose distances are in `task`, on each batch of
        training cases in `run`, and write them into `result`.
        """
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
        """Fit the ridge regressions by whose predictions the members in `search` compare cases.

        Each regresses the one-hot labels on feature vectors, once without each fold and once on all
        cases. The coefficients are stored in `self.slopes`.
        """
        cases, rows = self.cases, np.flatnonzero(self.cases.present)
        targets = cases.targets[:, rows] * (cases.weights[rows] / cases.weights[rows].mean())[None]
        regressions = [(task, Regression(FOLDS)) for task in search.tasks()]

        def add(run: list[_FoldBatch], task: Task, regression: Regression) -> None:
            embedded = self._embedded(search, task)[1]
            for fold, batches in groupby(run, lambda queries: queries.fold):
                regression.add(fold, ((embedded(q), targets[:, q.positions]) for q in batches))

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
    """Precompute what `distance` needs from the training cases that serve as neighbours, whose
    feature vectors `train()` returns.
    """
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
