"""Grouping an ensemble's members so that few programs need to be compiled.

Members that differ only in k share one distance. Distances that differ only in their array
parameters and preprocessing form a family, which one compiled program serves. A family is run in
chunks: a few of its distances at a time, stacked for `vmap`.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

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
from fknn_jax._neighbours.votes import VoteRule
from fknn_jax._runtime.arrays import AnyArray, namespace, pad
from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.identity import program_key
from fknn_jax._runtime.sizes import BLOCK, padded_size, round_up
from fknn_jax.semimetrics._base import (
    ANY_LENGTH,
    Constants,
    Embed,
    distance_of_channels,
    join_of,
)
from fknn_jax.semimetrics._custom import UserFunction, fingerprint_of
from fknn_jax.semimetrics._distances import FEATURES_PER_STEP, Distance, Manhattan, Scalar
from fknn_jax.semimetrics._joining import Join
from fknn_jax.semimetrics._learned import features_of

CHUNK_SIZE = 8
"""The number of cheap distances that are computed together in one `vmap` call.

A larger value needs fewer calls, but more memory, and wastes more work on padding when a call is
not full.
"""
SPARE_CANDIDATES = 3
"""How many more candidates than the largest k, at least, are kept as a query's possible nearest
neighbours. The spare ones show whether other cases are tied with the k-th nearest.

With fewer, near-ties force more queries to be compared with all cases. With more, the candidates
take longer to select.
"""

Needed = tuple[tuple[int, tuple[View, ...]], ...]
"""The preprocessing that some members need: pairs of a position among the keys of `Plan.views`, and
its list there. The views that they do not use are replaced by the raw curves, which cost nothing.
"""


class Embedder(NamedTuple):
    """The hashable settings of an embedding, which is the map from curves to feature vectors.

    It is a static argument of the compiled embedding program.
    """

    function: Embed
    length: int | None
    """The number of grid points to which the padded curves are cut before they are embedded, or
    None if the embedding function accepts padded curves.
    """
    loose: bool
    """Whether feature vectors are padded to a few coarse standard lengths, so that other data sets
    can reuse the compiled programs.
    """
    join: Join | None
    """How the feature vectors of several channels are combined, or None for a single channel."""
    fingerprints: tuple[bytes, ...] = ()
    """Hashes of the ensemble's user-defined functions, so that a change in one causes a new
    compilation. It is empty if these feature vectors come from a built-in semi-metric.
    """


class Chunk(NamedTuple):
    """The parameters of a few distances that run in one `vmap` call, stacked on a first axis.

    The distances are of one kind, and use the same covariate with the same preprocessing.
    """

    constants: Constants
    distance: Distance
    view: Int[AnyArray, ""]
    """The preprocessing (such as smoothing or a derivative) that all distances of this chunk apply
    to the curves, as an index into the covariate's list in `Plan.views`.
    """


@dataclass(frozen=True, eq=False)
class Family:
    """Distances of one kind on one covariate (or tuple of channels), which share compiled programs.

    They differ only in their preprocessing and their array parameters. Each array has one row for
    each distance.
    """

    source: int
    """The covariate (or tuple of channels) that these distances compare, as a position among the
    keys of `Plan.views`.
    """
    embedder: Embedder
    rule: VoteRule
    chunk_size: int
    """How many of these distances are computed together in one `vmap` call."""
    ids: Int[np.ndarray, " R"]
    views: Int[np.ndarray, " R"]
    embeddings: Int[np.ndarray, " R"]
    """For each distance, an id of the feature vectors that it compares. Distances with equal ids,
    even of different kinds, share one computation of those vectors.
    """
    constants: Constants
    distance: Distance

    @property
    def is_user_defined(self) -> bool:
        """Whether these distances, or the feature vectors they compare, run a user's own code."""
        return (
            program_key((self.embedder, jax.tree.structure(self.distance)), default_device())
            is None
        )

    def chunks(self, wanted: Int[np.ndarray, " p"]) -> list[Int[np.ndarray, " few"]]:
        """Split the distances whose ids are `wanted` into lists that can each run in one call.

        Each list holds at most `chunk_size` positions in `self.ids`, of distances that all use the
        same preprocessing.
        """
        rows = np.flatnonzero(np.isin(self.ids, wanted))
        by_view = [rows[self.views[rows] == view] for view in sorted(set(self.views[rows]))]
        return [
            same_view[i : i + self.chunk_size]
            for same_view in by_view
            for i in range(0, len(same_view), self.chunk_size)
        ]

    def chunk(self, rows: Int[np.ndarray, " few"]) -> Chunk:
        """Stack the parameters of the distances in `rows`, padded by repeating the last."""
        rows = pad(rows, self.chunk_size)
        constants, distance = jax.tree.map(lambda a: a[rows], (self.constants, self.distance))
        return Chunk(constants, distance, self.views[rows[0]])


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


class _Row(NamedTuple):
    """One distinct distance with its parameters, before it is stacked with others of its kind."""

    id: int
    view: int
    embedding: int
    constants: Constants
    distance: Distance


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

    rows: dict[Any, list[_Row]] = defaultdict(list)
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
        sizes = tuple((key, _size_class(a)) for key, a in constants.items())
        kind = sources.index(source), embedder, member.kernel, jax.tree.structure(distance), sizes
        rows[kind].append(_Row(index, view, embedding, constants, distance))

    ks = np.unique([member.k for member in members])
    families = tuple(
        _family(source, embedder, _rule(ks, alike[0].distance, kernel, dtype), alike)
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


def _size_class(array: np.ndarray) -> tuple[int, ...]:
    """Return the shape of a vector or matrix with each length rounded up to 64, 256, 1024, …

    Semi-metrics whose parameter arrays have equal rounded shapes are padded and stacked, and so
    share a compiled program. An array with more than two axes keeps its exact shape.
    """
    if array.ndim > 2:
        return array.shape
    return tuple(padded_size(size, BLOCK, 4) for size in array.shape)


def _rule(ks: np.ndarray, distance: Distance, kernel: bool, dtype: np.dtype) -> VoteRule:
    """Return the settings for counting neighbours' votes, for the increasing values `ks` of k.

    With `kernel`, neighbours are weighted by their distance. The number of ks and the number of
    candidate neighbours kept per query are rounded up, so that ensembles share compiled programs.
    """
    slots, needed = padded_size(len(ks), 4), int(ks[-1]) + SPARE_CANDIDATES
    shortlist_size = 16 if needed <= 16 else padded_size(needed, 24)
    return VoteRule(
        pad(ks.astype(np.int32), slots),
        np.array(distance.ties(dtype), dtype),
        shortlist_size,
        kernel,
    )


def _family(source: int, embedder: Embedder, rule: VoteRule, rows: list[_Row]) -> Family:
    """Stack the parameters of distances of one kind, and choose how many run in one call."""
    ids, views, embeddings, constants, distances = zip(*rows, strict=True)
    dtype, any_length = rule.tolerances.dtype, embedder.length is None
    stacked = jax.tree.map(lambda *each: _stack(each, dtype, FEATURES_PER_STEP), *constants)
    distance = jax.tree.map(lambda *each: _stack(each, dtype, 1), *distances)
    small_constants = all(a.ndim <= 3 and a.shape[1:2] <= (BLOCK,) for a in stacked.values())
    costly = distance.costly or (embedder.join and embedder.join.costly)
    together = (
        embedder.loose
        and small_constants
        and not costly
        and (any_length or len(rows) >= CHUNK_SIZE)
    )
    return Family(
        source,
        embedder,
        rule,
        CHUNK_SIZE if together else 1,
        np.array(ids),
        np.array(views, np.int32),
        np.array(embeddings),
        stacked,
        distance,
    )


def _stack(values: tuple[Any, ...], dtype: np.dtype, step: int) -> AnyArray:
    """Stack arrays of unequal shapes, after padding them with zeros to the largest.

    Vectors longer than `step` are padded further to a multiple of it. Floats become `dtype`, and
    all other values int32.
    """
    arrays = [namespace(value).asarray(value) for value in values]
    shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
    if len(shape) == 1 and shape[0] > step:
        shape = [round_up(shape[0], step)]
    floats = any(array.dtype.kind == "f" for array in arrays)
    padded = []
    for array in arrays:
        for axis, size in enumerate(shape):
            array = pad(array, size, 0, axis)
        padded.append(array.astype(dtype if floats else np.int32))
    return namespace(padded).stack(padded)
