"""Turning whatever a user passes as `x` into checked covariates."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Positions, as_grid, default_grid
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._inputs.containers import Unwrapped, check_layout, check_same_order, facing, unwrap
from fknn_jax._inputs.labels import check_spelling
from fknn_jax._inputs.recordings import DURATION, are_ragged, channels_in, stretched
from fknn_jax._inputs.resample import is_per_curve
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, static
from fknn_jax._runtime.checks import as_floats, is_missing, unmasked, warn
from fknn_jax._runtime.forks import check_process

RESAMPLE = (
    "put the curves on one grid with fk.resample(x, grid) first, or, if it is the channels that "
    "differ, pass a dict with an array for each"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariate:
    """One curve per case. A plain number or category is a curve of one point."""

    values: Float[AnyArray, "n T"]
    grid: Positions | None = static(default=None)
    """None until the user, the data or an ensemble has given one."""
    levels: tuple[str, ...] | None = static(default=None)
    """The categories that the values index."""
    columns: tuple[str, ...] | None = static(default=None)
    """A table's header unless that is the grid, or else the channel's name."""
    is_channel: bool = static(default=False)
    """Whether it is known only by its place in an array, and not by a key."""
    binding: bool = static(default=True)
    """Whether a conflict with `grid` is an error."""
    is_duration: bool = static(default=False)
    """Whether it is the length that the other covariates had before they were stretched."""

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def positions(self) -> Positions:
        return self.grid or default_grid(self.length)


Covariates = OrderedDict[Name, Covariate]
"""JAX would sort the keys of a plain dict, and cannot where indices and names mix."""


def n_cases(x: Covariates) -> int:
    return len(next(iter(x.values())).values)


def rows_of(x: Covariates, cases: Any) -> Covariates:
    return Covariates((name, replace(own, values=own.values[cases])) for name, own in x.items())


def are_stretched(x: Covariates) -> bool:
    return DURATION in x and x[DURATION].is_duration


def read_covariates(
    x: Any, grid: Any = None, like: Covariates | None = None, plain: Any = None
) -> Covariates:
    """Check `x`. Categories get the codes that they have in `like`, and unseen ones -1.

    `plain` is the key of an entry that is no curve, whatever its shape.
    """
    check_process()
    own_grids = not (grid is None or isinstance(grid, Mapping)) and is_per_curve(grid)
    if (recorded := _recordings(x, grid, own_grids, like)) is not None:
        covariates, grid = recorded, None if own_grids else grid
    else:
        covariates = (_entries if isinstance(x, Mapping) else _channels)(x, grid, like)
    if len({len(own.values) for own in covariates.values()}) > 1:
        counts = ", ".join(f"{name!r} has {len(own.values)}" for name, own in covariates.items())
        raise ValueError(f"the covariates differ in their number of cases: {counts}")
    if not isinstance(grid, Mapping):
        curves = [name for name, own in covariates.items() if own.length > 1 and name != plain]
        grid = dict.fromkeys(curves if len(covariates) > 1 else covariates, grid)
    if unknown := [name for name in grid if name not in covariates]:
        raise ValueError(f"grid names {unknown[0]!r}, which is not a covariate of x")
    return Covariates(
        (name, _with_grid(own, name, grid.get(name))) for name, own in covariates.items()
    )


def _recordings(x: Any, grid: Any, own_grids: bool, like: Covariates | None) -> Covariates | None:
    """Stretched, if they are to be. Without one grid, positions are shares of their duration."""
    names: list[Name] = []
    others = {}
    if isinstance(x, Mapping):
        if DURATION in x or isinstance(grid, Mapping):
            return None
        curves = [name for name, own in (like or {}).items() if own.length > 1 and name in x]
        if not (names := curves if like and are_stretched(like) else channels_in(x)):
            return None
        others = {name: own for name, own in x.items() if name not in names}
        x = [_together(case, i) for i, case in enumerate(zip(*(x[n] for n in names), strict=True))]
    uneven = are_ragged(x) or (own_grids and isinstance(x, list) and np.ndim(x[0]) == 2)
    if not (are_stretched(like) if like else uneven):
        return None
    length = None if grid is None or own_grids else len(as_grid(grid))
    length = max(own.length for own in like.values()) if like else length
    values, durations = stretched(x, grid if own_grids else None, length)
    shares = None if like else as_grid(np.linspace(0, 1, values.shape[2]))
    covariates = Covariates(
        (name, Covariate(own, shares, is_channel=not names, binding=False))
        for name, own in zip(names or range(values.shape[1]), values.swapaxes(0, 1), strict=True)
    )
    covariates |= _entries(others, None, like) if others else {}
    return covariates | {DURATION: Covariate(durations[:, None], is_duration=True)}


def _together(channels: tuple[Any, ...], index: int) -> Any:
    if len({np.shape(own) for own in channels}) > 1:
        raise ValueError(f"the channels of recording {index} of x differ in length")
    return namespace(channels).stack([namespace(own).asarray(own) for own in channels])


def _channels(x: Any, grid: Any, like: Covariates | None) -> Covariates:
    found = _numbers(x, "x", next(iter(like.values())) if like else None, grid)
    array = found.values
    if array.ndim not in (2, 3):
        hint = "; for a single curve pass x[None]" if array.ndim == 1 else ""
        raise ValueError(f"x must have shape (n, T) or (n, channels, T), not {array.shape}{hint}")
    return Covariates(
        (c, Covariate(values, found.grid, None, _header(found, c), True, found.binding))
        for c, values in enumerate([array] if array.ndim == 2 else array.swapaxes(0, 1))
    )


def _header(found: Unwrapped, channel: int) -> tuple[str, ...] | None:
    return found.channels[channel : channel + 1] if found.channels else found.columns


def _entries(x: Mapping[Name, Any], grid: Any, like: Covariates | None) -> Covariates:
    if not x:
        raise ValueError("x is an empty dict")
    check_same_order({f"x[{name!r}]": column for name, column in x.items()})
    covariates = Covariates()
    for name, column in x.items():
        what, known = f"x[{name!r}]", like.get(name) if like else None
        if (known and known.levels) or (like is None and _is_categorical(column)):
            covariates[name] = _categories(column, what, known.levels if known else None)
            continue
        found = _numbers(column, what, known, grid.get(name) if isinstance(grid, Mapping) else grid)
        array = found.values
        if array.ndim not in (1, 2) and (array.ndim != 3 or array.shape[1] != 1):
            raise ValueError(f"{what} must have shape (n, T) or (n,), not {array.shape}")
        values = array.reshape(len(array), -1)
        covariates[name] = Covariate(values, found.grid, None, found.columns, False, found.binding)
    return covariates


def _with_grid(covariate: Covariate, name: Name, given: Any) -> Covariate:
    """A grid that is passed overrides one that came with the data, but not its direction."""
    if given is None:
        grid = None if covariate.grid is None else as_grid(covariate.grid, "the grid of x")
        return replace(covariate, grid=grid)
    grid = as_grid(given)
    if len(grid) != covariate.length:
        raise ValueError(
            f"grid has {len(grid)} points, but {covariate_label(name)} of x has "
            f"{covariate.length}; covariates of different lengths need a dict of grids"
        )
    return replace(covariate, grid=facing(grid, covariate.grid), binding=True)


def _numbers(x: Any, what: str, known: Covariate | None, grid: Any) -> Unwrapped:
    """With `values` as a finite float array, and one grid for all curves or none."""
    if is_traced(x):
        x = jnp.asarray(x)
        return Unwrapped(x.astype(jax.dtypes.result_type(x, 1.0, np.float32)))
    sized = hasattr(grid, "__len__") and not isinstance(grid, Mapping)
    found = unwrap(x, what, known.length if known else len(grid) if sized else None, bool(known))
    array = as_floats(found.values, what, if_ragged=RESAMPLE)
    if array.ndim and array.size == 0:
        raise ValueError(f"{what} is empty: its shape is {array.shape}")
    if array.ndim and not np.isfinite([array.min(), array.max()]).all():  # Which copy nothing.
        case = next(i for i, own in enumerate(array) if not np.isfinite(own).all())
        where = (case, *map(int, np.argwhere(~np.isfinite(array[case]))[0]))
        advice = "; fk.resample(x, grid) fills missing points" if array.ndim > 1 else ""
        raise ValueError(f"{what} has non-finite values (NaN or inf), first at {where}{advice}")
    if known is None:
        check_layout(array, what)
    if found.grid is not None and np.ndim(found.grid[0]):
        warn(f"the curves of {what} have different positions, which were ignored; see fk.resample")
        found = found._replace(grid=None)
    return found._replace(values=array)


def _is_categorical(column: Any) -> bool:
    if str(getattr(column, "dtype", "")) == "category":
        return True
    if is_traced(column):
        return jnp.asarray(column).dtype == bool
    if not hasattr(column, "__len__") or hasattr(column, "columns"):
        return False
    values = column if isinstance(column, list | tuple) else np.atleast_1d(column)
    return any(isinstance(v, str | bytes | bool | np.bool_) for v in values)


def _categories(column: Any, what: str, known: tuple[str, ...] | None) -> Covariate:
    if is_traced(column):
        levels = known or ("False", "True")
        if levels != ("False", "True") or jnp.ndim(column) != 1:
            raise TypeError(
                f"{what} is categorical, and only booleans can be traced; close over it"
            )
        return Covariate(jnp.asarray(column, np.float32)[:, None], levels=levels)
    array = np.asarray(unmasked(column), dtype=object)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"{what} is categorical and must have shape (n,), not {array.shape}")
    if (missing := is_missing(array)).any():
        raise ValueError(f"{what} has a missing category, first at case {missing.argmax()}")
    whole = [int(v) if isinstance(v, float) and v.is_integer() else v for v in array]
    if known is not None and set(known) <= {"False", "True"}:
        whole = [bool(v) if v in (0, 1) else v for v in whole]
    names = [str(value) for value in whole]
    levels = tuple(sorted(set(names))) if known is None else known
    if known is None:
        check_spelling(levels, what)
    codes = {level: code for code, level in enumerate(levels)}
    return Covariate(np.array([[codes.get(name, -1)] for name in names], np.float32), levels=levels)
