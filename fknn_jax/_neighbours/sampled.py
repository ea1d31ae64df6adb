"""The search in linear time: all cases are asked about, but only a sample of them votes.

Regressions still learn from all cases. So that no case sees its own label, each is learned once
without each fold, and a case is placed among the voters by the one that lacks its fold.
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
from fknn_jax._inputs.sampling import dealt
from fknn_jax._neighbours import whole
from fknn_jax._neighbours.batch import Batch
from fknn_jax._neighbours.index import Reference
from fknn_jax._neighbours.regressions import Regressed, Regression
from fknn_jax._neighbours.sweep import Search, Task, embed_all, precision
from fknn_jax._runtime.arrays import pad, to_numpy
from fknn_jax._runtime.caches import Cache
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.sizes import BATCH, RUN
from fknn_jax._runtime.threads import run_all
from fknn_jax.semimetrics import Filters, Ridge, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Embedded, Voters
from fknn_jax.semimetrics._learned import features_of

FOLDS = 5

Rows = Int[np.ndarray, " rows"]
Members = Int[np.ndarray, " p"]
_Train = Callable[[], list[Embedded]]


class _Asked(NamedTuple):
    """Training cases of one fold."""

    places: Rows
    """Among the rows that were asked about."""
    fold: int
    batch: Batch
    voters: Rows | None
    """If they all vote, their places among the voters, padded."""


class Sampled:
    """Some members of an ensemble, made ready to vote on the training cases."""

    def __init__(
        self, cases: Cases, rows: Rows, ensemble: Ensemble, members: Members, seed: int
    ) -> None:
        """`rows` are those of the voters, rising."""
        self.cases, self.rows, self.ensemble = cases, rows, ensemble
        self.voters = replace(cases.sample(rows), slopes=OrderedDict())
        self.folds = dealt(cases, FOLDS, seed)
        self.voter_index = np.full(cases.group_codes.max() + 1, -1, np.int32)
        self.voter_index[cases.group_codes[rows]] = np.arange(len(rows))
        self.voter_index = self.voter_index[cases.group_codes]
        """For each case, the index of a sampled voter from the same group, or -1.

        The case reuses that voter's leave-out mask.
        """
        self.slopes: dict[Member, Float[np.ndarray, "folds G F"]] = {}
        """Without each fold, and last, for fold -1, on all cases."""
        self.placed = Cache()
        """The voters as each of those places them."""
        self.filtered = Cache()
        if ridges := [i for i in members if isinstance(ensemble.members[i].semimetric, Ridge)]:
            with precision(cases, ensemble) as dtype:
                self._regress(Search(self.voters, ensemble, np.array(ridges), dtype))

    def for_new_cases(self, members: Members) -> Cases:
        """The voters, with the slopes that these members have learned from all cases."""
        keys = dict.fromkeys(distance_key(self.ensemble.members[index]) for index in members)
        slopes = OrderedDict((key, self.slopes[key][-1]) for key in keys if key in self.slopes)
        return replace(self.voters, slopes=slopes)

    def votes(self, members: Members, rows: Rows) -> Float[np.ndarray, "p G rows"]:
        """On these training cases, each without its group."""
        result = np.empty((len(members), self.cases.n_classes, len(rows)), self.cases.dtype)
        with precision(self.cases, self.ensemble) as dtype:
            search = Search(self.voters, self.ensemble, members, dtype)
            for run in self._runs(search, rows):
                count = partial(self._count, search, run, result)
                run_all([partial(count, task) for task in search.tasks()], "Finding neighbours")
        return result

    def _runs(self, search: Search, rows: Rows) -> Iterator[list[_Asked]]:
        """A few batches at a time. In each fold the voters come first."""
        votes = np.isin(rows, self.rows)
        order = np.argsort(~votes, kind="stable")
        folds = [order[self.folds[rows[order]] == fold] for fold in range(-1, FOLDS)]
        parts = [own[i : i + BATCH] for own in folds for i in range(0, len(own), BATCH)]

        def asked(places: Rows) -> _Asked:
            own = rows[places]
            batch = search.index.batch(rows_of(self.cases.x, own), self.voter_index[own], BATCH)
            voters = pad(np.searchsorted(self.rows, own), BATCH) if votes[places].all() else None
            return _Asked(places, int(self.folds[own[0]]), batch, voters)

        for start in range(0, len(parts), step := RUN // BATCH):
            yield [*map(asked, parts[start : start + step])]

    def _embedded(self, search: Search, task: Task) -> tuple[_Train, Callable[[_Asked], Embedded]]:
        """The voters' features, and any batch's."""
        train, key = search.embedded(task[0]), search.key_of(task[0])
        if expensive := is_expensive(key.semimetric):
            train = cache(partial(self.filtered.get_or_compute, (key, default_device()), train))

        def of(asked: _Asked) -> Embedded:
            if expensive and asked.voters is not None:
                return _among(train(), asked.voters)
            return embed_all(task[0], [asked.batch])[0]

        return train, of

    def _count(
        self, search: Search, run: list[_Asked], result: Float[np.ndarray, "p G rows"], task: Task
    ) -> None:
        (train, embedded), voters = self._embedded(search, task), search.index.voters
        for asked in run:
            (places, fold, batch, _), query = asked, embedded(asked)
            for work in task:
                distance, memory = work.chunk.distance, search.memory
                key: tuple[Any, ...] = (*work.ids,)
                if (slopes := self.slopes.get(search.key_of(work))) is not None:
                    distance, memory = Regressed(slopes[fold][None]), self.placed
                    key = search.key_of(work), fold, default_device()
                reference = memory.get_or_compute(key, partial(_learned, distance, train, voters))
                votes = whole.vote(
                    work.family.rule, distance, reference, query, batch.queries, voters, 1
                )
                search.file(result, places, work.ids, votes)

    def _regress(self, search: Search) -> None:
        cases, rows = self.cases, np.flatnonzero(self.cases.present)
        codes, weights = cases.codes[rows], cases.weights[rows] / cases.weights[rows].mean()
        regressions = [(task, Regression(FOLDS)) for task in search.tasks()]

        def add(run: list[_Asked], task: Task, regression: Regression) -> None:
            embedded = self._embedded(search, task)[1]
            for asked in run:
                of_class = codes[asked.places] == np.arange(cases.n_classes)[:, None]
                regression.add(asked.fold, embedded(asked), of_class * weights[asked.places])

        for run in self._runs(search, rows):
            run_all([partial(add, run, *own) for own in regressions], "Regressions")
        for task, regression in regressions:
            for key in map(search.key_of, task):
                metric: Any = key.semimetric
                solve = partial(regression.slopes, metric.shrinkage)
                solved = run_all([partial(solve, fold) for fold in (*range(FOLDS), -1)], "Solving")
                self.slopes[key] = np.stack(solved)


def is_expensive(metric: SemiMetric) -> bool:
    """Whether the voters' features are kept, since they take long to compute."""
    return isinstance(features_of(metric), Filters)


def _learned(distance: Distance, train: _Train, voters: Voters) -> Reference:
    return whole.learn(distance, train(), voters)


def _among(batches: list[Embedded], rows: Rows) -> Embedded:
    """The features of some of the cases in `batches`. The rows must rise."""
    places = [rows[rows // BATCH == index] % BATCH for index in range(len(batches))]

    def taken(parts: tuple[np.ndarray, ...]) -> Any:
        return np.concatenate([a.take(own, -1) for a, own in zip(parts, places, strict=True)], -1)

    values, noise, widths = zip(*to_numpy(batches), strict=True)
    return Embedded(taken(values), taken(noise), np.max(widths, axis=0))
