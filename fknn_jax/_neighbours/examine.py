"""Looking inside a search, to explain it."""

from collections.abc import Callable
from functools import cache, partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates
from fknn_jax._neighbours.batch import Channels, Seen
from fknn_jax._neighbours.index import over_members
from fknn_jax._neighbours.relevance import parts_of_margin, parts_of_variance
from fknn_jax._neighbours.sweep import Search, Work, embed_all, precision
from fknn_jax._runtime.arrays import to_numpy
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax.semimetrics._distances import Distance, Ties
from fknn_jax.semimetrics._joining import Join
from fknn_jax.semimetrics._linear import read


class Examined(NamedTuple):
    curves: Float[np.ndarray, "C T n"]
    """The training curves of each channel after the member's preprocessing, on the rising grid."""
    relevance: Float[np.ndarray, "C F"] | None
    """For a joint member or one that learns a projection, what each feature contributes."""


def examine(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"], windows: bool = False
) -> list[Examined]:
    """With `windows`, the features of a plain window on one curve get their relevance too."""
    if not len(members):
        return []
    found: dict[int, Examined] = {}
    with precision(cases, ensemble) as dtype:
        search = Search(cases, ensemble, members, dtype, known=False)

        @cache
        def curves_in(source: int, view: int) -> Float[np.ndarray, "C T n"]:
            parts = [_real(batch.views[source][view]) for batch in search.train()]
            return np.concatenate(parts, axis=2)[:, :, : len(cases)]

        for work in chain(*search.tasks()):
            curves = curves_in(work.family.source, work.chunk.view)
            plain = not work.chunk.distance.learns and len(curves) == 1
            relevance: list[np.ndarray | None] = [None] * len(work.ids)
            if not plain or (windows and work.family.embedder.function is read):
                relevance = [*_relevance(search, work, cases, len(curves))]
            found |= {i: Examined(curves, own) for i, own in zip(work.ids, relevance, strict=True)}
    return [found[id_] for id_ in search.ids]


def _real(seen: Seen) -> Float[np.ndarray, "C T n"]:
    """In the user's units, unless they are scaled channels or the precision cannot hold those."""
    if isinstance(seen, Channels):
        return np.asarray(seen.curves.values)[
            : int(seen.count), : np.max(to_numpy(seen.curves.length))
        ]
    unit = float(seen.unit) if 0 < float(seen.unit) < np.inf else 1.0
    return (
        np.asarray(seen.values, np.float64)[None, : int(seen.length)] + float(seen.offset)
    ) * unit


def _relevance(search: Search, work: Work, cases: Cases, channels: int) -> list[np.ndarray]:
    distance, join = work.chunk.distance, work.family.embedder.join or Join()
    train = embed_all(work, search.train())
    values = np.concatenate([own.values for own in train], axis=2)[: len(work.ids), :, : len(cases)]
    if distance.learns:
        learned = search.reference(work, train.copy).parts[0]
        loadings = np.asarray(_loadings(distance, learned), np.float64)
        parts = [parts_of_variance(*own, cases) for own in zip(loadings, values, strict=False)]
    else:
        parts = [parts_of_margin(own, cases) for own in values]
    return [join.by_channel(own, channels) for own in parts]


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _loadings(distance: Distance, learned: Any) -> Float[Array, "M K F"]:
    return over_members(lambda distance, learned: distance.loadings(learned), distance, learned)


def distances_to(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"], case: Covariates
) -> list[tuple[Float[np.ndarray, " n"], Callable[[np.ndarray], np.ndarray]]]:
    """Each member's distances from one new case, and its tolerance for ties at a radius."""
    found = {}
    with precision(cases, ensemble) as dtype:
        search = Search(cases, ensemble, members, dtype, known=False)
        batches = search.batches(case)
        for work in chain(*search.tasks()):
            reference = search.reference(work, search.embedded(work))
            [query], asked = embed_all(work, batches), batches[0].queries.cases
            rows = np.asarray(search.engine.distances(work.chunk.distance, reference, query, asked))
            noises = map(max, np.asarray(query.noise)[:, 0], np.asarray(reference.noise))
            ties = Ties(*np.asarray(work.family.rule.tolerances))
            for id_, row, noise in zip(work.ids, rows, noises, strict=False):
                found[id_] = row[: len(cases), 0], partial(ties.slack, noise)
    return [found[id_] for id_ in search.ids]
