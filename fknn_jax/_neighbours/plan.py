"""Sorting an ensemble's members into families that one compiled program can serve."""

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
    identity_of,
    is_movable,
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
from fknn_jax.semimetrics._distances import STRIDE, Distance, Manhattan, Scalar
from fknn_jax.semimetrics._joining import Join
from fknn_jax.semimetrics._learned import features_of

WIDTH = 8
"""The members that go through `vmap` together, if each is little work."""
SPARE = 3
"""Candidates kept beyond the largest k."""


class Embedder(NamedTuple):
    """The static part of an embedding."""

    function: Embed
    length: int | None
    """The length of the curves, unless the function takes them padded."""
    loose: bool
    join: Join | None
    """For joint members."""
    fingerprints: tuple[bytes, ...] = ()
    """Of the ensemble, if the function is a user's."""


class Chunk(NamedTuple):
    """The arrays of some distances of one family on one view, stacked for `vmap`."""

    constants: Constants
    distance: Distance
    view: Int[AnyArray, ""]


@dataclass(frozen=True, eq=False)
class Family:
    """Distinct distances of one kind on one source."""

    source: int
    """Its place among the plan's."""
    embedder: Embedder
    rule: VoteRule
    width: int
    ids: Int[np.ndarray, " R"]
    views: Int[np.ndarray, " R"]
    embeddings: Int[np.ndarray, " R"]
    """Equal for distances that compare the same features, also across families."""
    constants: Constants
    distance: Distance

    @property
    def is_user_defined(self) -> bool:
        """Whether a user's code is part of it."""
        return (
            program_key((self.embedder, jax.tree.structure(self.distance)), default_device())
            is None
        )

    def chunks(self, wanted: Int[np.ndarray, " p"]) -> list[Int[np.ndarray, " few"]]:
        """The rows of the wanted distances, at most `width` at a time."""
        rows = np.flatnonzero(np.isin(self.ids, wanted))
        by_view = [rows[self.views[rows] == view] for view in sorted(set(self.views[rows]))]
        return [own[i : i + self.width] for own in by_view for i in range(0, len(own), self.width)]

    def chunk(self, rows: Int[np.ndarray, " few"]) -> Chunk:
        rows = pad(rows, self.width)
        constants, distance = jax.tree.map(lambda a: a[rows], (self.constants, self.distance))
        return Chunk(constants, distance, self.views[rows[0]])


@dataclass(frozen=True, eq=False)
class Plan:
    """Member `i` is the vote of distance `ids[i]` with the k at `k_index[i]` of the rule."""

    families: tuple[Family, ...]
    dtype: np.dtype
    tiled: bool
    grids: dict[Source, Grid]
    views: dict[Source, tuple[View, ...]]
    ids: Int[np.ndarray, " p"]
    k_index: Int[np.ndarray, " p"]
    keys: tuple[Member, ...]
    """The `distance_key` of each distance."""

    def sources_of(self, members: Int[np.ndarray, " few"]) -> frozenset[int]:
        ids = set(self.ids[members].tolist())
        return frozenset(
            own.source for own in self.families if not ids.isdisjoint(own.ids.tolist())
        )


class _Row(NamedTuple):
    id: int
    view: int
    embedding: int
    constants: Constants
    distance: Distance


def plan_for(
    ensemble: Ensemble, dtype: np.dtype, tiled: bool, fingerprints: tuple[bytes, ...] | None = None
) -> Plan:
    """Plan an ensemble that has a grid for each of its covariates."""
    fingerprints = fingerprints_of(ensemble) if fingerprints is None else fingerprints
    return (_plan if is_movable(ensemble) else _remembered_plan)(
        ensemble, dtype, tiled, fingerprints
    )


def fingerprints_of(ensemble: Ensemble) -> tuple[bytes, ...]:
    """Of the user's functions, as they are now."""
    found = (_user_functions if is_movable(ensemble) else _remembered_functions)(ensemble)
    return tuple(fingerprint_of(metric, length) for metric, length in found)


def _user_functions(ensemble: Ensemble) -> list[tuple[UserFunction, int]]:
    used = (
        (features_of(m.semimetric), len(ensemble.grids[m.covariates[0]])) for m in ensemble.members
    )
    return [*dict.fromkeys((own, size) for own, size in used if isinstance(own, UserFunction))]


_remembered_functions = lru_cache(maxsize=16)(_user_functions)


def _plan(
    ensemble: Ensemble, dtype: np.dtype, tiled: bool, fingerprints: tuple[bytes, ...]
) -> Plan:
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
        user_defined = isinstance(features_of(metric), UserFunction)
        embedder = Embedder(metric.embed, length, tiled, join, fingerprints * user_defined)
        sizes = tuple((key, _size_class(a)) for key, a in constants.items())
        kind = sources.index(source), embedder, member.kernel, jax.tree.structure(distance), sizes
        rows[kind].append(_Row(index, view, embedding, constants, distance))

    ks = np.unique([member.k for member in members])
    return Plan(
        tuple(
            _family(source, embedder, _rule(ks, own[0].distance, kernel, dtype), own)
            for (source, embedder, kernel, *_), own in rows.items()
        ),
        dtype,
        tiled,
        grids,
        {source: tuple(own) for source, own in views.items()},
        np.array(ids),
        np.searchsorted(ks, [member.k for member in members]),
        tuple(map(distance_key, distinct.values())),
    )


_remembered_plan = lru_cache(maxsize=16)(_plan)


def _grid(ensemble: Ensemble, source: Source, dtype: np.dtype, tiled: bool) -> Grid:
    """That of a joint member is never loose, since all its channels would pay for the padding."""
    first, *others = names_in(source)
    points = tuple(sorted(ensemble.grids[first]))
    for name in others:
        if not same_grid(points, tuple(sorted(ensemble.grids[name]))):
            raise ValueError(
                f"a member over {covariate_label(source)} needs them on one grid, but "
                f"{covariate_label(name)} has another; fk.resample(x, grid, to=...) moves curves"
            )
    return Grid(np.array(points), float(np.finfo(dtype).eps), tiled and not others)


@lru_cache(maxsize=16)
def needs_float64(ensemble: Ensemble) -> bool:
    """Whether a user's function gets a grid that float32 cannot resolve, such as Unix time."""
    names = {m.covariates[0] for m in ensemble.members if isinstance(m.semimetric, UserFunction)}
    grids = [ensemble.grids[name] for name in names if len(ensemble.grids[name]) > 1]
    return not all(same_grid(grid, tuple(np.array(grid, np.float32).tolist())) for grid in grids)


def _prepare(member: Member, grid: Grid) -> tuple[Constants, Distance]:
    metric, channels = member.semimetric, len(member.covariates)
    try:
        if member.derivative > 0 and len(grid) < 2:
            raise ValueError("a derivative needs curves of at least two points")
        if member.smoothing > len(grid):
            raise ValueError(f"the curves have only {len(grid)} points to smooth over")
        if not join_of(metric).size(1, channels):
            raise ValueError("it compares channels, so its covariate must be a tuple of several")
        constants = metric.constants_on(grid)
        distance = distance_of_channels(metric, grid, channels)
    except ValueError as error:
        raise ValueError(f"member '{member}': {error}") from None
    distance = Manhattan() if grid.loose and type(distance) is Scalar else distance
    return {key: namespace(a).asarray(a) for key, a in constants.items()}, distance


def _size_class(array: np.ndarray) -> tuple[int, ...]:
    """Vectors and matrices up to 64, 256, … long are padded alike, which spares compilations."""
    return (
        array.shape
        if array.ndim > 2
        else tuple(padded_size(size, BLOCK, 4) for size in array.shape)
    )


def _rule(ks: np.ndarray, distance: Distance, kernel: bool, dtype: np.dtype) -> VoteRule:
    slots, needed = padded_size(len(ks), 4), int(ks[-1]) + SPARE
    depth = 16 if needed <= 16 else padded_size(needed, 24)
    return VoteRule(
        pad(ks.astype(np.int32), slots), np.array(distance.ties(dtype), dtype), depth, kernel
    )


def _family(source: int, embedder: Embedder, rule: VoteRule, rows: list[_Row]) -> Family:
    ids, views, embeddings, constants, distances = zip(*rows, strict=True)
    dtype, shared = rule.tolerances.dtype, embedder.length is None
    stacked = jax.tree.map(lambda *each: _stack(each, dtype, STRIDE), *constants)
    distance = jax.tree.map(lambda *each: _stack(each, dtype, 1), *distances)
    light = all(a.ndim <= 3 and a.shape[1:2] <= (BLOCK,) for a in stacked.values())
    costly = distance.costly or (embedder.join and embedder.join.costly)
    together = embedder.loose and light and not costly and (shared or len(rows) >= WIDTH)
    return Family(
        source,
        embedder,
        rule,
        WIDTH if together else 1,
        np.array(ids),
        np.array(views, np.int32),
        np.array(embeddings),
        stacked,
        distance,
    )


def _stack(values: tuple[Any, ...], dtype: np.dtype, step: int) -> AnyArray:
    """Padded to the largest, and vectors on to a multiple of `step`."""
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
