"""Intermediate results of the neighbour search, which are used to explain a model.

These are an ensemble member's preprocessed curves, a score for how much each value that it compares
helps to separate the classes, and its distances from a new case to the training cases.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates
from fknn_jax._neighbours.batch import AnyCurves, Channels
from fknn_jax._neighbours.index import over_members
from fknn_jax._neighbours.jobs import Job, embed_all
from fknn_jax._neighbours.relevance import relieff_scores, variance_shares
from fknn_jax._neighbours.search import Search, precision
from fknn_jax._runtime.arrays import to_numpy
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax.semimetrics._distances import Distance, Ties
from fknn_jax.semimetrics._joining import Join
from fknn_jax.semimetrics._linear import linear_embedding


class MemberDetails(NamedTuple):
    """The training curves as one ensemble member compares them, with scores for which of their
    parts help it to separate the classes.
    """

    curves: Float[np.ndarray, "C T n"]
    """The training curves of each channel after the member's preprocessing, in increasing grid
    order.
    """
    relevance: Float[np.ndarray, "C F"] | None
    """For each channel and each entry of the feature vector that the ensemble member compares, a
    score for how much that entry helps to separate the classes. It is None if it was not computed,
    as for most single-channel members.
    """


def member_details(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"], windows: bool = False
) -> list[MemberDetails]:
    """For each of the ensemble's `members`, return its preprocessed training curves, and a score
    for how much each entry of its feature vector helps to separate the classes.

    The scores are computed for members that compare several channels or fit a projection (PCA, PLS
    or ridge). With `windows`, they are also computed for single-channel members that compare linear
    functions of the curve, such as its values on an interval.
    """
    if not len(members):
        return []
    found: dict[int, MemberDetails] = {}
    with precision(cases, ensemble) as dtype:
        search = Search(cases, ensemble, members, dtype, on_training=False)

        @cache
        def curves_in(source: int, view: int) -> Float[np.ndarray, "C T n"]:
            parts = [_as_numpy(batch.views[source][view]) for batch in search.train()]
            return np.concatenate(parts, axis=2)[:, :, : len(cases)]

        for job in chain(*search.tasks()):
            curves = curves_in(job.family.source, job.chunk.view)
            learned_or_joint = job.chunk.distance.learns or len(curves) != 1
            relevance: list[np.ndarray | None] = [None] * len(job.ids)
            if learned_or_joint or (windows and job.family.embedder.function is linear_embedding):
                relevance = [*_relevance(search, job, cases, len(curves))]
            for id_, scores in zip(job.ids, relevance, strict=True):
                found[id_] = MemberDetails(curves, scores)
    return [found[id_] for id_ in search.ids]


def _as_numpy(view: AnyCurves) -> Float[np.ndarray, "C T n"]:
    """Return the curves as a NumPy array, without the padded channels and grid points.

    A single channel is converted back to the user's units, unless the unit overflows or underflows
    the float type. Stacked channels keep their standardised scale.
    """
    if isinstance(view, Channels):
        length = np.max(to_numpy(view.curves.length))
        return np.asarray(view.curves.values)[: int(view.count), :length]
    unit = float(view.unit) if 0 < float(view.unit) < np.inf else 1.0
    values = np.asarray(view.values, np.float64)[None, : int(view.length)]
    return (values + float(view.offset)) * unit


def _relevance(search: Search, job: Job, cases: Cases, channels: int) -> list[np.ndarray]:
    """Score how much each entry of the feature vector matters to each distance in `job`.

    Each result has a row for each channel. If the distance fits a projection (PCA, PLS or ridge),
    an entry's score is its share of the projection's variance. Otherwise it is the ReliefF score.
    """
    distance, join = job.chunk.distance, job.family.embedder.join or Join()
    train = embed_all(job, search.train())
    values = np.concatenate([batch.values for batch in train], axis=2)
    values = values[: len(job.ids), :, : len(cases)]
    if distance.learns:
        learned = search.reference(job, train.copy).parts[0]
        loadings = np.asarray(_loadings(distance, learned), np.float64)
        parts = [variance_shares(*pair, cases) for pair in zip(loadings, values, strict=False)]
    else:
        parts = [relieff_scores(features, cases) for features in values]
    return [join.by_channel(scores, channels) for scores in parts]


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _loadings(distance: Distance, learned: Any) -> Float[Array, "M K F"]:
    """Return the fitted PCA, PLS or ridge matrix of each of M stacked distances.

    Each matrix maps a feature vector of length F to the K scores by which cases are compared.
    """
    return over_members(lambda distance, learned: distance.loadings(learned), distance, learned)


def distances_to(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"], case: Covariates
) -> list[tuple[Float[np.ndarray, " n"], Callable[[np.ndarray], np.ndarray]]]:
    """For each of `members`, return the distances from one new `case` to all training cases.

    Each array comes with a function that maps the k-th smallest distance to the tolerance within
    which other distances count as tied with it.
    """
    found = {}
    with precision(cases, ensemble) as dtype:
        search = Search(cases, ensemble, members, dtype, on_training=False)
        batches = search.batches(case)
        for job in chain(*search.tasks()):
            reference = search.reference(job, search.embedded(job))
            [query], indices = embed_all(job, batches), batches[0].queries.cases
            rows = np.asarray(
                search.engine.distances(job.chunk.distance, reference, query, indices)
            )
            noises = map(max, np.asarray(query.noise)[:, 0], np.asarray(reference.noise))
            ties = Ties(*np.asarray(job.family.rule.tolerances))
            for id_, row, noise in zip(job.ids, rows, noises, strict=False):
                found[id_] = row[: len(cases), 0], partial(ties.slack, noise)
    return [found[id_] for id_ in search.ids]
