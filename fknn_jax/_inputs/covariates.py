"""Turning whatever a user passes as `x` into checked arrays of shape (n, T)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import as_grid, default_grid
from fknn_jax._ensemble.members import Name, covariate_label
from fknn_jax._inputs.containers import column_names, unwrap
from fknn_jax._inputs.labels import is_missing
from fknn_jax._runtime.arrays import AnyArray, is_traced
from fknn_jax._runtime.limits import check_memory

RESAMPLE = "put the curves on one grid with fk.resample(x, grid) first"

Levels = dict[Name, tuple[str, ...]]


@dataclass(frozen=True)
class Inputs:
    """Covariates by name. A plain number or category is a curve of one point."""

    values: dict[Name, Float[AnyArray, "n T"]]
    grids: dict[Name, tuple[float, ...]]
    """Only those that the user gave, as an argument or with the data."""
    levels: Levels
    """The categories of each categorical covariate; its values index them."""
    headers: dict[Name, tuple[str, ...]]
    """The column names of covariates that came as DataFrames."""
    named: bool

    @property
    def n(self) -> int:
        return len(next(iter(self.values.values())))

    def grid(self, name: Name) -> tuple[float, ...]:
        return self.grids.get(name) or default_grid(self.values[name].shape[1])


def read_inputs(x: Any, grid: Any = None, known_levels: Levels | None = None) -> Inputs:
    """Check `x`. With `known_levels`, categories get those codes, and unseen ones -1."""
    values: dict[Name, AnyArray] = {}
    grids: dict[Name, Any] = {}
    levels: Levels = {}
    if isinstance(x, Mapping):
        if not x:
            raise ValueError("x is an empty dict")
        for name, column in x.items():
            what, known = f"x[{name!r}]", (known_levels or {}).get(name)
            if known is not None or (known_levels is None and _is_categorical(column)):
                values[name], levels[name] = _categories(column, what, known)
                continue
            array, grids[name] = _numbers(column, what)
            if array.ndim == 3 and array.shape[1] == 1:
                array = array[:, 0]
            if array.ndim not in (1, 2):
                raise ValueError(f"{what} must have shape (n, T) or (n,), not {array.shape}")
            values[name] = array.reshape(len(array), -1)
    else:
        array, own = _numbers(x, "x")
        if array.ndim not in (2, 3):
            hint = "; for a single curve pass x[None]" if array.ndim == 1 else ""
            raise ValueError(
                f"x must have shape (n, T) or (n, channels, T), not {array.shape}{hint}"
            )
        values = {0: array} if array.ndim == 2 else {c: array[:, c] for c in range(array.shape[1])}
        grids = dict.fromkeys(values, own)
    if len({len(a) for a in values.values()}) > 1:
        counts = ", ".join(f"{name!r} has {len(a)}" for name, a in values.items())
        raise ValueError(f"the covariates differ in their number of cases: {counts}")
    tables = x if isinstance(x, Mapping) else {0: x}
    headers = {name: header for name, table in tables.items() if (header := column_names(table))}
    return Inputs(values, _grids(values, grids, grid), levels, headers, isinstance(x, Mapping))


def _grids(values: dict[Name, AnyArray], own: dict[Name, Any], grid: Any) -> dict[Name, Any]:
    if isinstance(grid, Mapping):
        if unknown := [name for name in grid if name not in values]:
            raise ValueError(f"grid names {unknown[0]!r}, which is not a covariate of x")
        passed = dict(grid)
    else:
        passed = {name: grid for name, a in values.items() if a.shape[1] > 1 or len(values) == 1}
    grids = {
        name: as_grid(g, "the grid of x")
        for name, g in own.items()
        if g is not None and passed.get(name) is None
    }
    for name, points in passed.items():
        if points is None:
            continue
        grids[name] = as_grid(points)
        if len(grids[name]) != values[name].shape[1]:
            raise ValueError(
                f"grid has {len(grids[name])} points, but {covariate_label(name)} of x has "
                f"{values[name].shape[1]}; covariates of different lengths need a dict of grids"
            )
    return grids


def _numbers(x: Any, what: str) -> tuple[AnyArray, Any]:
    """A float array, and the grid that came with it, if any."""
    if is_traced(x) and isinstance(x, jax.Array):
        return x.astype(jax.dtypes.result_type(x, 1.0, np.float32)), None
    x, grid = unwrap(x)
    array = _as_floats(x, what)
    if array.ndim and array.size == 0:
        raise ValueError(f"{what} is empty: its shape is {array.shape}")
    if array.ndim and not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        advice = "; fk.resample(x, grid) fills missing points" if array.ndim > 1 else ""
        raise ValueError(f"{what} has non-finite values (NaN or inf), first at {where}{advice}")
    return array, grid


def _as_floats(x: Any, what: str) -> np.ndarray:
    if hasattr(x, "toarray"):
        raise TypeError(f"{what} is a sparse matrix; pass {what}.toarray()")
    try:
        array = np.asarray(x)
    except ValueError:
        raise ValueError(f"{what} has curves of unequal length; {RESAMPLE}") from None
    check_memory(32 * array.size, f"{what}, of shape {array.shape},")
    if array.dtype == object and array.size and np.ndim(array.flat[0]):
        return _as_floats([np.asarray(row).tolist() for row in array], what)
    if array.dtype.kind in "cUSMm" or (array.dtype == object and array.ndim == 0):
        raise TypeError(f"{what} must hold real numbers, not {array.dtype} ({type(x).__name__})")
    if array.dtype == object:
        array = np.where(is_missing(array), np.nan, array)
    try:
        short = array.dtype.kind in "fV" and array.dtype.itemsize <= 4
        array = array.astype(np.float32 if short else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} must hold real numbers, with no label or id column: {error}"
        ) from None
    return np.where(np.ma.getmaskarray(x), np.nan, array) if np.ma.is_masked(x) else array


def _is_categorical(column: Any) -> bool:
    if str(getattr(column, "dtype", "")) == "category":
        return True
    if is_traced(column) or not hasattr(column, "__len__") or hasattr(column, "columns"):
        return False
    return any(isinstance(v, str | bytes | bool | np.bool_) for v in column)


def _categories(
    column: Any, what: str, known: tuple[str, ...] | None
) -> tuple[Float[np.ndarray, "n 1"], tuple[str, ...]]:
    array = np.asarray(column, dtype=object)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{what} is categorical and must have shape (n,), not {array.shape}")
    if (missing := is_missing(array)).any():
        raise ValueError(f"{what} has a missing category, first at case {missing.argmax()}")
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in array]
    if known is not None and set(known) <= {"False", "True"}:
        whole = [bool(v) if v in (0, 1) else v for v in whole]
    names = [str(value) for value in whole]
    levels = tuple(sorted(set(names))) if known is None else known
    codes = {level: code for code, level in enumerate(levels)}
    return np.array([[codes.get(name, -1)] for name in names], np.float32), levels
