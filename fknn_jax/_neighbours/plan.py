"""Grouping an ensemble's members so that few programs need to be compiled.

Members that differ only in k share one distance. Distances that differ only in their array
parameters and preprocessing form a `Family`, which one compiled program serves.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from fknn_jax._curves.grid import Grid, same_grid
from fknn_jax._curves.views import View
from fknn_jax._ensemble.members import (
    Ensemble,
    Member,
    canonical,
    distance_key,
    has_traced_parameters,
    identity_of,
    view_of,
)
from fknn_jax._ensemble.names import Source, covariate_label, names_in
from fknn_jax._neighbours.family import Embedder, Family, Row, family_of, size_class, vote_rule
from fknn_jax._runtime.arrays import namespace
from fknn_jax.semimetrics._base import (
    ANY_LENGTH,
    Constants,
    distance_of_channels,
    join_of,
)
from fknn_jax.semimetrics._custom import UserFunction, fingerprint_of
from fknn_jax.semimetrics._distances import Distance, Manhattan, Scalar
from fknn_jax.semimetrics._learned import features_of

Needed = tuple[tuple[int, tuple[View, ...]], ...]
"""The preprocessing that some members need: pairs of a position among the keys of `Plan.views`, and
its list there. The views that they do not use are replaced by the raw curves, which cost nothing.
"""


@dataclass(frozen=True, eq=False)
class Plan:
    """How an ensemble's votes are to be computed: its distinct distances, grouped so that those of
    one kind on one covariate share a compiled program.

    Member `i` votes by the distance `ids[i]`, with the k at position `k_index[i]` of `VoteRule.ks`.
    """

    families: tuple[Family, ...]
    dtype: np.dtype
    tiled: bool
    """Whether distances are computed in blocks of 64 × 64 cases, which lets all small data sets
    share the same compiled programs.
    """
    grids: dict[Source, Grid]
    views: dict[Source, tuple[View, ...]]
    """For each covariate (or tuple of channels), the distinct preprocessings that members use."""
    ids: Int[np.ndarray, " p"]
    k_index: Int[np.ndarray, " p"]
    keys: tuple[Member, ...]
    """For each distinct distance, an ensemble member that uses it, with its number of neighbours k
    set to 1. It serves as a dictionary key for that distance.
    """

    def views_of(self, members: Int[np.ndarray, " few"]) -> Needed:
        """Return the covariates that the given ensemble members use, with the preprocessings that
        they apply.
        """
        ids, used = self.ids[members], defaultdict[int, set[int]](set)
        for family in self.families:
            used[family.source] |= {*family.views[np.isin(family.ids, ids)].tolist()}
        return tuple(
            (source, tuple(view if i in used[source] else View() for i, view in enumerate(views)))
            for source, views in enumerate(self.views.values())
            if used[source]
        )


def plan_for(
    ensemble: Ensemble, dtype: np.dtype, tiled: bool, fingerprints: tuple[bytes, ...] | None = None
) -> Plan:
    """Return an ensemble's distinct distances, grouped so that they share compiled programs.

    The ensemble must have a grid for each of its covariates. `tiled` selects the search for small
    training sets, and `fingerprints` are the hashes of any user-defined functions. The result is
    cached, unless a semi-metric has traced parameters.
    """
    fingerprints = fingerprints_of(ensemble) if fingerprints is None else fingerprints
    build = _plan if has_traced_parameters(ensemble) else _cached_plan
    return build(ensemble, dtype, tiled, fingerprints)


def fingerprints_of(ensemble: Ensemble) -> tuple[bytes, ...]:
    """Return a hash of each user-defined function in the ensemble, including the current values of
    the variables that it reads.
    """
    find = _user_functions if has_traced_parameters(ensemble) else _cached_user_functions
    return tuple(fingerprint_of(metric, length) for metric, length in find(ensemble))


def _user_functions(ensemble: Ensemble) -> list[tuple[UserFunction, int]]:
    """List the ensemble's distinct user-defined semi-metrics, each with its curves' length."""
    used = (
        (features_of(m.semimetric), len(ensemble.grids[m.covariates[0]])) for m in ensemble.members
    )
    return [
        *dict.fromkeys((metric, size) for metric, size in used if isinstance(metric, UserFunction))
    ]


_cached_user_functions = lru_cache(maxsize=16)(_user_functions)


def _plan(
    ensemble: Ensemble, dtype: np.dtype, tiled: bool, fingerprints: tuple[bytes, ...]
) -> Plan:
    """Find the ensemble's distinct distances, and group those that can share a compiled program."""
    members = [canonical(member) for member in ensemble.members]
    sources = list(dict.fromkeys(member.covariate for member in members))
    grids = {source: _grid(ensemble, source, dtype, tiled) for source in sources}
    keys: dict[Any, int] = {}
    ids = [
        keys.setdefault((m.covariate, identity_of(m.semimetric), view_of(m), m.kernel), len(keys))
        for m in members
    ]
    distinct = dict(zip(ids, members, strict=True))
    views: dict[Source, dict[View, int]] = {source: {} for source in sources}

    rows: dict[Any, list[Row]] = defaultdict(list)
    embeddings: dict[Any, int] = {}
    for index, member in distinct.items():
        source, metric = member.covariate, member.semimetric
        constants, distance = _prepare(member, grids[source])
        view = views[source].setdefault(view_of(member), len(views[source]))
        embedding = embeddings.setdefault(
            (source, view, identity_of(features_of(metric))),
            len(embeddings),
        )
        length = None if metric.embed in ANY_LENGTH else len(grids[source])
        join = join_of(metric) if isinstance(source, tuple) else None
        hashes = fingerprints if isinstance(features_of(metric), UserFunction) else ()
        embedder = Embedder(metric.embed, length, tiled, join, hashes)
        sizes = tuple((key, size_class(a)) for key, a in constants.items())
        kind = sources.index(source), embedder, member.kernel, jax.tree.structure(distance), sizes
        rows[kind].append(Row(index, view, embedding, constants, distance))

    ks = np.unique([member.k for member in members])
    families = tuple(
        family_of(source, embedder, vote_rule(ks, alike[0].distance, kernel, dtype), alike)
        for (source, embedder, kernel, *_), alike in rows.items()
    )
    return Plan(
        families,
        dtype,
        tiled,
        grids,
        {source: tuple(numbered) for source, numbered in views.items()},
        np.array(ids),
        np.searchsorted(ks, [member.k for member in members]),
        tuple(map(distance_key, distinct.values())),
    )


_cached_plan = lru_cache(maxsize=16)(_plan)


def _grid(ensemble: Ensemble, source: Source, dtype: np.dtype, tiled: bool) -> Grid:
    """Return the increasing grid of a covariate, or of a tuple of channels, which must share it.

    If `tiled` (the search for small training sets), a single covariate's curves are padded to a
    coarse standard length. Those of several channels are not, because the cost of the padding would
    be multiplied by the number of channels.
    """
    first, *others = names_in(source)
    points = tuple(sorted(ensemble.grids[first]))
    for name in others:
        if not same_grid(points, tuple(sorted(ensemble.grids[name]))):
            raise ValueError(
                f"a member over {covariate_label(source)} needs them on one grid, but "
                f"{covariate_label(name)} has another; "
                "use fk.resample(x, grid, to=...) to put them on the same grid"
            )
    return Grid(np.array(points), float(np.finfo(dtype).eps), tiled and not others)


@lru_cache(maxsize=16)
def needs_float64(ensemble: Ensemble) -> bool:
    """Return whether a user-defined function is given grid positions that float32 cannot tell
    apart, such as Unix times.
    """
    names = {m.covariates[0] for m in ensemble.members if isinstance(m.semimetric, UserFunction)}
    grids = [ensemble.grids[name] for name in names if len(ensemble.grids[name]) > 1]
    return not all(same_grid(grid, tuple(np.array(grid, np.float32).tolist())) for grid in grids)


def _prepare(member: Member, grid: Grid) -> tuple[Constants, Distance]:
    """Return the arrays with which an ensemble member turns curves on `grid` into feature vectors,
    and the distance by which it compares those vectors.

    Raises a ValueError that names the member if it cannot be applied to these curves.
    """
    metric, channels = member.semimetric, len(member.covariates)
    try:
        if member.derivative > 0 and len(grid) < 2:
            raise ValueError("a derivative needs curves of at least two points")
        if member.smoothing > len(grid):
            raise ValueError(f"the curves have only {len(grid)} points to smooth over")
        if not join_of(metric).size(1, channels):
            raise ValueError(
                "its semi-metric compares channels with each other, "
                "so its covariate must be a tuple of several channels"
            )
        constants = metric.constants_on(grid)
        distance = distance_of_channels(metric, grid, channels)
    except ValueError as error:
        raise ValueError(f"member '{member}': {error}") from None
    # The tiled search never sorts, so single numbers can share the Manhattan distance's program.
    distance = Manhattan() if grid.loose and type(distance) is Scalar else distance
    return {key: namespace(a).asarray(a) for key, a in constants.items()}, distance
