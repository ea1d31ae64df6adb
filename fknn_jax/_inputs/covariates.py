"""Converting the argument `x`, in any of its accepted forms, to checked covariates."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Positions, as_grid, default_grid, same_grid
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._inputs.axis import label_of
from fknn_jax._inputs.containers import (
    Unwrapped,
    check_layout,
    check_same_order,
    facing,
    positions_with_unit,
    unwrap,
)
from fknn_jax._inputs.labels import check_spelling
from fknn_jax._inputs.recordings import DURATION, are_ragged, channels_in, stretched
from fknn_jax._inputs.resample import is_per_curve
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, static
from fknn_jax._runtime.checks import as_floats, is_missing, unmasked, warn
from fknn_jax._runtime.forks import check_process

RAGGED_ADVICE = (
    "put the curves on one grid with fk.resample(x, grid) first, or, if it is the channels that "
    "differ, pass a dict with an array for each"
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Covariate:
    """One input variable, with a curve for each case. A number or a category is stored as a curve
    of a single point.
    """

    values: Float[AnyArray, "n T"]
    grid: Positions | None = static(default=None)
    """The positions of the curves' points, or None if neither the user, the data nor an ensemble
    has supplied them yet.
    """
    levels: tuple[str, ...] | None = static(default=None)
    """The category names of a categorical covariate, whose `values` are indices into this tuple. It
    is None for a numeric covariate.
    """
    columns: tuple[str, ...] | None = static(default=None)
    """The column names of the table that the curves came from, or the name of their channel. They
    are kept to check that new data have the same order, unless they only repeat the grid.
    """
    is_channel: bool = static(default=False)
    """Whether the covariate is identified by its position in an array, not by a key in a dict."""
    strict_grid: bool = static(default=True)
    """Whether it is always an error if `grid` differs from the ensemble's grid. If False, an
    ensemble whose grid is just 1 … T is accepted with a warning.
    """
    is_duration: bool = static(default=False)
    """Whether this covariate holds each case's original number of points. It is added when cases of
    unequal length are interpolated to a common length.
    """
    label: str | None = static(default=None)
    """The name and unit of `positions`, such as "wavelength (nm)", or None if they are unknown."""

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def positions(self) -> Positions:
        """The positions of the curves' points: `grid` if it is known, or else the numbers in column
        names such as "400 nm", or else 1 … T.
        """
        return self.grid or positions_with_unit(self.columns) or default_grid(self.length)

    def label_for(self, grid: Positions | None) -> str | None:
        """Return this covariate's axis label, such as "time (s)", if `grid` has the same positions
        as the covariate in any order, and otherwise None.
        """
        if not grid or not self.label:
            return None
        described = positions_with_unit(self.columns) if self.grid is None else self.grid
        if described is None:
            return None
        return self.label if same_grid(tuple(sorted(grid)), tuple(sorted(described))) else None


Covariates = OrderedDict[Name, Covariate]
"""The type of a set of covariates, keyed by name or by channel index.

It is an `OrderedDict` because JAX sorts the keys of an ordinary dict. That would lose their order,
and fails if integers and strings are mixed.
"""


def n_cases(x: Covariates) -> int:
    return len(next(iter(x.values())).values)


def rows_of(x: Covariates, cases: Any) -> Covariates:
    """Return the covariates restricted to the rows selected by `cases`, an index array or slice."""
    return Covariates(
        (name, replace(covariate, values=covariate.values[cases])) for name, covariate in x.items()
    )


def are_stretched(x: Covariates) -> bool:
    """Return whether the cases of `x` were interpolated from their own lengths to a common one."""
    return DURATION in x and x[DURATION].is_duration


def read_covariates(
    x: Any, grid: Any = None, like: Covariates | None = None, offset_name: Any = None
) -> Covariates:
    """Check the user's `x` and `grid`, and return them as covariates.

    For new cases, `like` holds the training covariates. Categories then get the same codes as in
    training, and unseen ones get -1. `offset_name` is the key of the offset to the log odds, which
    may have several columns but is not a curve, so that `grid` does not apply to it.
    """
    check_process()
    per_curve_grids = not (grid is None or isinstance(grid, Mapping)) and is_per_curve(grid)
    recordings = _read_recordings(x, grid, per_curve_grids, like)
    if recordings is not None:
        covariates = recordings
        if per_curve_grids:  # They were used in stretching, and do not apply to the result.
            grid = None
    elif isinstance(x, Mapping):
        covariates = _read_dict(x, grid, like)
    else:
        covariates = _read_array(x, grid, like)
    if len({len(entry.values) for entry in covariates.values()}) > 1:
        counts = ", ".join(
            f"{name!r} has {len(entry.values)}" for name, entry in covariates.items()
        )
        raise ValueError(f"the covariates differ in their number of cases: {counts}")
    if not isinstance(grid, Mapping):
        curves = [
            name for name, entry in covariates.items() if entry.length > 1 and name != offset_name
        ]
        grid = dict.fromkeys(curves if len(covariates) > 1 else covariates, grid)
    if unknown := [name for name in grid if name not in covariates]:
        raise ValueError(f"grid names {unknown[0]!r}, which is not a covariate of x")
    return Covariates(
        (name, _with_grid(entry, name, grid.get(name))) for name, entry in covariates.items()
    )


def _read_recordings(
    x: Any, grid: Any, per_curve_grids: bool, like: Covariates | None
) -> Covariates | None:
    """If `x` holds multichannel cases of unequal length, interpolate them to a common length and
    return a covariate for each channel. Otherwise return None.

    The original lengths become an extra covariate, and the default grid runs from 0 to 1.
    `per_curve_grids` says that `grid` has one grid for each case. New cases are interpolated
    exactly if the training covariates, `like`, were.
    """
    names: list[Name] = []
    others = {}
    if isinstance(x, Mapping):
        if DURATION in x or isinstance(grid, Mapping):
            return None
        if like and are_stretched(like):
            names = [name for name, known in like.items() if known.length > 1 and name in x]
        else:
            names = channels_in(x)
        if not names:
            return None
        others = {name: entry for name, entry in x.items() if name not in names}
        by_case = zip(*(x[name] for name in names), strict=True)
        x = [_stack_channels(channels, i) for i, channels in enumerate(by_case)]
    uneven = are_ragged(x) or (per_curve_grids and isinstance(x, list) and np.ndim(x[0]) == 2)
    if not (are_stretched(like) if like else uneven):
        return None
    length = None if grid is None or per_curve_grids else len(as_grid(grid))
    if like:
        length = max(known.length for known in like.values())
    values, durations = stretched(x, grid if per_curve_grids else None, length)
    relative_grid = None if like else as_grid(np.linspace(0, 1, values.shape[2]))
    covariates = Covariates(
        (name, Covariate(channel, relative_grid, is_channel=not names, strict_grid=False))
        for name, channel in zip(
            names or range(values.shape[1]), values.swapaxes(0, 1), strict=True
        )
    )
    if others:
        covariates |= _read_dict(others, None, like)
    return covariates | {DURATION: Covariate(durations[:, None], is_duration=True)}


def _stack_channels(channels: tuple[Any, ...], index: int) -> Any:
    if len({np.shape(channel) for channel in channels}) > 1:
        raise ValueError(f"the channels of recording {index} of x differ in length")
    return namespace(channels).stack([namespace(channel).asarray(channel) for channel in channels])


def _read_array(x: Any, grid: Any, like: Covariates | None) -> Covariates:
    """Return an array or table of curves as covariates, one for each channel, keyed by index."""
    found = _read_numbers(x, "x", next(iter(like.values())) if like else None, grid)
    array = found.values
    if array.ndim not in (2, 3):
        hint = "; for a single curve pass x[None]" if array.ndim == 1 else ""
        raise ValueError(f"x must have shape (n, T) or (n, channels, T), not {array.shape}{hint}")
    return Covariates(
        (c, replace(_covariate(values, found), columns=_header(found, c), is_channel=True))
        for c, values in enumerate([array] if array.ndim == 2 else array.swapaxes(0, 1))
    )


def _covariate(values: Float[AnyArray, "n T"], found: Unwrapped) -> Covariate:
    """Return `values` as a covariate, with the grid, column names and axis label in `found`, which
    describes the table or array that they were taken from.
    """
    return Covariate(
        values, found.grid, columns=found.columns, strict_grid=found.strict_grid, label=found.label
    )


def _header(found: Unwrapped, channel: int) -> tuple[str, ...] | None:
    return found.channels[channel : channel + 1] if found.channels else found.columns


def _read_dict(x: Mapping[Name, Any], grid: Any, like: Covariates | None) -> Covariates:
    """Return each entry of the dict `x` as a checked covariate: curves, numbers or categories."""
    if not x:
        raise ValueError("x is an empty dict")
    check_same_order({f"x[{name!r}]": column for name, column in x.items()})
    covariates = Covariates()
    for name, column in x.items():
        what, known = f"x[{name!r}]", like.get(name) if like else None
        if (known and known.levels) or (like is None and _is_categorical(column)):
            covariates[name] = _read_categories(column, what, known.levels if known else None)
            continue
        found = _read_numbers(
            column, what, known, grid.get(name) if isinstance(grid, Mapping) else grid
        )
        array = found.values
        if array.ndim not in (1, 2) and (array.ndim != 3 or array.shape[1] != 1):
            raise ValueError(f"{what} must have shape (n, T) or (n,), not {array.shape}")
        covariates[name] = _covariate(array.reshape(len(array), -1), found)
    return covariates


def _with_grid(covariate: Covariate, name: Name, given: Any) -> Covariate:
    """Return the covariate with a checked grid: `given` if the user passed one, and otherwise the
    one that came with the data. If one is the reverse of the other, the data's direction is kept.
    """
    if given is None:
        grid = None if covariate.grid is None else as_grid(covariate.grid, "the grid of x")
        return replace(covariate, grid=grid)
    grid = as_grid(given)
    if len(grid) != covariate.length:
        raise ValueError(
            f"grid has {len(grid)} points, but {covariate_label(name)} of x has "
            f"{covariate.length}; covariates of different lengths need a dict of grids"
        )
    label = label_of(given) or covariate.label_for(grid)
    return replace(covariate, grid=facing(grid, covariate.grid), strict_grid=True, label=label)


def _read_numbers(x: Any, what: str, known: Covariate | None, grid: Any) -> Unwrapped:
    """Extract numeric data from `x`, and check that they are finite and not empty.

    In the result, `values` is a float array and `grid` is one grid for all curves, or None. For new
    cases, `known` is the corresponding training covariate.
    """
    if is_traced(x):
        x = jnp.asarray(x)
        return Unwrapped(x.astype(jax.dtypes.result_type(x, 1.0, np.float32)))
    length = None
    if known:
        length = known.length
    elif hasattr(grid, "__len__") and not isinstance(grid, Mapping):
        length = len(grid)
    found = unwrap(x, what, length, quiet=bool(known))
    array = as_floats(found.values, what, if_ragged=RAGGED_ADVICE)
    if array.ndim and array.size == 0:
        raise ValueError(f"{what} is empty: its shape is {array.shape}")
    # Testing only the extremes avoids allocating a mask as large as the data.
    if array.ndim and not np.isfinite([array.min(), array.max()]).all():
        case = next(i for i, curve in enumerate(array) if not np.isfinite(curve).all())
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


def _read_categories(column: Any, what: str, known: tuple[str, ...] | None) -> Covariate:
    """Encode a categorical column as a covariate whose values are indices into its levels.

    For new cases, `known` holds the levels seen in training, and any other category gets -1.
    """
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
