"""Sorting an ensemble's members into families that one compiled program can serve."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Calculus, Curves, View
from fknn_jax._ensemble.members import Ensemble, Member, Name, canonical
from fknn_jax._neighbours.search import Exhaustive
from fknn_jax._runtime.arrays import round_up
from fknn_jax.semimetrics._base import Constants, Embedding


@dataclass(frozen=True, eq=False)
class Family:
    """Distinct distances of one kind on one covariate. Their arrays are stacked for `vmap`."""

    covariate: Name
    embed: Callable[[Constants, Curves], Embedding]
    search: Exhaustive
    ids: Int[np.ndarray, " R"]
    views: Int[np.ndarray, " R"]
    constants: Constants


@dataclass(frozen=True, eq=False)
class Plan:
    """Member `i` is the vote of distance `ids[i]` with `ks[k_index[i]]` neighbours."""

    families: tuple[Family, ...]
    dtype: np.dtype
    directions: dict[Name, int]
    """1 for a rising grid, -1 for a falling one."""
    views: dict[Name, tuple[View, ...]]
    calculus: dict[Name, Calculus]
    ks: tuple[int, ...]
    ids: Int[np.ndarray, " p"]
    k_index: Int[np.ndarray, " p"]


@lru_cache(maxsize=16)
def plan_for(ensemble: Ensemble, dtype: np.dtype) -> Plan:
    """Plan an ensemble that has a grid for each of its covariates."""
    eps = float(np.finfo(dtype).eps)
    grids = {name: Grid(np.sort(ensemble.grids[name]), eps) for name in ensemble.covariates}
    members = [canonical(member) for member in ensemble.members]
    ks = tuple(sorted({member.k for member in members}))
    keys = [(m.covariate, m.semimetric, m.centred, m.derivative, m.kernel) for m in members]
    distinct = dict(zip(keys, members, strict=True))
    ids = {key: index for index, key in enumerate(distinct)}
    views = {
        name: tuple(sorted({(m.centred, m.derivative) for m in members if m.covariate == name}))
        for name in grids
    }

    rows: dict[Any, list[Any]] = defaultdict(list)
    for index, member in enumerate(distinct.values()):
        name = member.covariate
        constants, search = _prepare(member, grids[name], ks)
        shapes = tuple(tuple(map(_size_class, np.shape(a))) for a in constants.values())
        view = views[name].index((member.centred, member.derivative))
        rows[name, member.semimetric.embed, search, shapes].append((index, view, constants))

    families = []
    for (name, embed, search, _), entries in rows.items():
        indices, chosen, each = zip(*entries, strict=True)
        stacked = {key: _stack([constants[key] for constants in each], dtype) for key in each[0]}
        families.append(Family(name, embed, search, np.array(indices), np.array(chosen), stacked))
    return Plan(
        tuple(families),
        dtype,
        {name: 1 if ensemble.grids[name][0] == grids[name].points[0] else -1 for name in grids},
        views,
        {name: _calculus(grid, dtype) for name, grid in grids.items()},
        ks,
        np.array([ids[key] for key in keys]),
        np.searchsorted(ks, [member.k for member in members]),
    )


def _prepare(member: Member, grid: Grid, ks: tuple[int, ...]) -> tuple[Constants, Exhaustive]:
    try:
        if member.derivative > 0 and len(grid) < 2:
            raise ValueError("a derivative needs curves of at least two points")
        metric = member.semimetric
        return metric.constants_on(grid), Exhaustive(metric.distance_on(grid), ks, member.kernel)
    except ValueError as error:
        raise ValueError(f"member '{member}': {error}") from None


def _size_class(size: int) -> int:
    """Sizes up to 64, 256, 1024, … are padded alike: a few idle columns spare a compilation."""
    return max(0, math.ceil(math.log2(max(size, 1) / 64) / 2))


def _stack(arrays: list[np.ndarray], dtype: np.dtype) -> np.ndarray:
    shape = np.max([array.shape for array in arrays], axis=0).astype(int)
    if len(shape) == 1 and shape[0] > 8:
        shape = round_up(shape, 8)  # Whole vector registers.
    stacked = np.zeros((len(arrays), *shape), dtype if arrays[0].dtype.kind == "f" else np.int32)
    for index, array in enumerate(arrays):
        stacked[index, ...][tuple(slice(size) for size in array.shape)] = array
    return stacked


def _calculus(grid: Grid, dtype: np.dtype) -> Calculus:
    stencil, step = grid.stencil() if len(grid) > 1 else (np.zeros((2, 1)), 1.0)
    with np.errstate(over="ignore"):
        parts = grid.weights / grid.weights.sum(), stencil, step
        return Calculus(*(np.asarray(part).astype(dtype) for part in parts))
