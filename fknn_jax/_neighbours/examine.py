"""Looking inside a search, to explain it."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.views import Curves
from fknn_jax._ensemble.members import Ensemble
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, rows_of
from fknn_jax._neighbours.index import over_members
from fknn_jax._neighbours.sweep import Search, embed_all, precision
from fknn_jax._runtime.compiling import HASTY, PLAIN, compiled
from fknn_jax.semimetrics._distances import Distance, Ties


class Examined(NamedTuple):
    curves: Float[np.ndarray, "T n"]
    """The training curves after the member's preprocessing, on the rising grid."""
    relevance: Float[np.ndarray, " F"] | None
    """For a distance that learns a projection, each feature's part of its variance."""


def examine(cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"]) -> list[Examined]:
    if not len(members):
        return []
    found: dict[int, Examined] = {}
    views = {}
    with precision(cases, ensemble) as dtype:
        search = Search(cases, ensemble, dtype, rows_of(cases.x, [0]))
        for work in chain(*search.tasks(members)):
            key = name, view = work.family.covariate, work.chunk.view
            if key not in views:
                parts = [batch.views[name][view] for batch in search.train()]
                views[key] = np.hstack([_real(curves) for curves in parts])[
                    : cases.x[name].length, : len(cases)
                ]
            relevance: Any = [None] * len(work.ids)
            if work.chunk.distance.learns:
                train = embed_all(work, search.train())
                learned = search.reference(work, train.copy).parts[0]
                loadings = np.asarray(_loadings(work.chunk.distance, learned), np.float64)
                values = np.concatenate([own.values for own in train], axis=2)[
                    :, : loadings.shape[2], : len(cases)
                ]
                relevance = map(_parts_of_variance, loadings, values[:, :, cases.weights > 0])
            found |= {
                id_: Examined(views[key], own)
                for id_, own in zip(work.ids, relevance, strict=False)
            }
    return [found[id_] for id_ in search.index.plan.ids[members]]


def _real(curves: Curves) -> Float[np.ndarray, "T n"]:
    """In the user's units, unless the working precision cannot hold those."""
    unit = float(curves.unit) if 0 < float(curves.unit) < np.inf else 1.0
    return (np.asarray(curves.values, np.float64) + float(curves.offset)) * unit


def _parts_of_variance(
    loadings: Float[np.ndarray, "K F"], x: Float[np.ndarray, "F n"]
) -> np.ndarray:
    """Pratt's measure: a coefficient times its feature's covariance with the result."""
    x = x - x.mean(axis=1, keepdims=True)
    return np.maximum((loadings * (loadings @ x @ x.T)).sum(axis=0), 0)


@compiled(PLAIN, HASTY)
def _loadings(distance: Distance, learned: Any) -> Float[Array, "M K F"]:
    return over_members(lambda distance, learned: distance.loadings(learned), distance, learned)


def distances_to(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"], case: Covariates
) -> list[tuple[Float[np.ndarray, " n"], Callable[[np.ndarray], np.ndarray]]]:
    """Each member's distances from one new case, and its tolerance for ties at a radius."""
    found = {}
    with precision(cases, ensemble) as dtype:
        search = Search(cases, ensemble, dtype, case)
        for work in chain(*search.tasks(members)):
            reference = search.reference(work, lambda work=work: embed_all(work, search.train()))  # type: ignore[misc]
            [query], asked = embed_all(work, search.asked), search.asked[0].queries.cases
            rows = np.asarray(search.engine.distances(work.chunk.distance, reference, query, asked))
            noises = map(max, np.asarray(query.noise)[:, 0], np.asarray(reference.noise))
            ties = Ties(*np.asarray(work.family.rule.tolerances))
            for id_, row, noise in zip(work.ids, rows, noises, strict=False):
                found[id_] = row[: len(cases), 0], partial(ties.slack, noise)
    return [found[id_] for id_ in search.index.plan.ids[members]]
