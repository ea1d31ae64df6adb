"""Matching the user's covariates to the covariate names and grids of an ensemble or model."""

from dataclasses import replace
from typing import Any

import numpy as np

from fknn_jax._curves.grid import Grid, Positions, default_grid, same_grid
from fknn_jax._ensemble.members import Ensemble
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._inputs.containers import as_positions, positions_in
from fknn_jax._inputs.covariates import Covariate, Covariates, are_stretched, read_covariates
from fknn_jax._inputs.recordings import DURATION
from fknn_jax._runtime.checks import warn

RESAMPLE_ADVICE = "fk.resample(x, grid, to=...) moves curves to another grid"


def bind(
    ensemble: Ensemble, x: Covariates, extra: tuple[Name, ...] = ()
) -> tuple[Ensemble, Covariates]:
    """Return the ensemble and the covariates `x` with matching covariate names and the same grids.

    If a grid of `x` runs in the opposite direction, the ensemble's grid is reversed and the data
    are not, so that new data can be passed in the same form as `x`. `extra` names covariates to
    keep although no member uses them.
    """
    if not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble must be an Ensemble, not {type(ensemble).__name__}")
    curves = dict.fromkeys((*ensemble.covariates, *ensemble.grids))
    x, grids = _rename(x, tuple(dict.fromkeys((*curves, *extra)))), dict(ensemble.grids)
    for name in curves:
        grid = grids.get(name) or _grid_from_data(ensemble, name, x[name])
        grids[name] = grid[:: _direction(x, name, grid)]
    bound = ensemble if grids == ensemble.grids else Ensemble(ensemble.members, grids)
    return bound, Covariates(
        (name, _bound(covariate, grids.get(name))) for name, covariate in x.items()
    )


def read_like(known: Covariates, x: Any, grid: Any, offset_name: Name | None) -> Covariates:
    """Return the new cases `x` as covariates, checked against the training covariates `known`.

    Their grids, categories and column names must match. Curves whose grid runs in the opposite
    direction are reversed. `offset_name` is the key of the offset to the log odds, if there is one.
    """
    new = _rename(read_covariates(x, grid, known, offset_name), tuple(known))
    for name, training in known.items():
        given, columns = new[name], new[name].columns
        header_is_reversed = (
            training.columns and len(training.columns) > 1 and training.columns[::-1] == columns
        )
        has_only_names = not given.grid and len(columns or ()) == training.length
        if given.grid and header_is_reversed:
            step = -1
        elif training.grid and not training.columns and has_only_names:
            step = _direction_of_names(columns, training.grid)
        else:
            same_header = grid is None and training.columns and training.columns == columns
            checked = new | {name: replace(given, grid=None)} if same_header else new
            step = _direction(checked, name, training.grid or given.positions[: training.length])
            _check_columns(columns, training.columns)
        new[name] = replace(training, values=given.values[:, ::step])
    return new


def _direction_of_names(columns: Any, grid: Positions) -> int:
    """Return -1 if column names such as "X400" or "400 nm" list the `grid` in reverse, else 1.

    Names that only number the columns, such as V1, V2, …, fit any grid. Names with other numbers
    that contradict the grid cause a warning.
    """
    given = positions_in(columns)
    if given is None or same_grid(given, grid):
        return 1
    numberings = [tuple(np.arange(first, first + len(grid))) for first in (0, 1)]
    if same_grid(given[::-1], grid) or given[::-1] in numberings:
        return -1
    is_unordered = len({*np.sign(np.diff(given))}) > 1
    if given not in numberings and (grid != default_grid(len(grid)) or is_unordered):
        worst = max(range(len(grid)), key=lambda i: abs(given[i] - grid[i]))
        warn(
            f"x has the column {columns[worst]!r} where the model's grid has {grid[worst]:g}, but "
            "is taken to be on that grid; pass a plain array if that is right, or else "
            f"{RESAMPLE_ADVICE}"
        )
    return 1


def _check_columns(given: tuple[str, ...] | None, known: tuple[str, ...] | None) -> None:
    """Raise an error if new data have as many column names as the training data, but other names or
    another order.
    """
    if given and known and len(given) == len(known) and given != known:
        found, expected = next(
            pair for pair in zip(given, known, strict=True) if pair[0] != pair[1]
        )
        raise ValueError(
            f"x has the column {found!r} where the training data had {expected!r}; put the "
            "columns in the same order, or pass an array if the order is already right"
        )


def _bound(covariate: Covariate, grid: Positions | None) -> Covariate:
    """Return the covariate with `grid`, the grid on which the ensemble uses it, as its own.

    From then on it is identified by its name, and a mismatch with that grid is always an error.

    Column names that only repeat the grid are dropped, since new data may format the same numbers
    differently.
    """
    header = as_positions(covariate.columns)
    repeats = grid and header and same_grid(tuple(header), grid)
    columns = None if repeats else covariate.columns
    label = covariate.label_for(grid)
    return replace(
        covariate, grid=grid, columns=columns, is_channel=False, strict_grid=True, label=label
    )


def _grid_from_data(ensemble: Ensemble, name: Name, covariate: Covariate) -> Positions:
    """Return the grid to use for a covariate for which the ensemble specifies none.

    Normally that is the covariate's grid. But if that grid was only inferred (as from xarray
    coordinates) and a member refers to positions that do not fit on it, those are taken to be point
    numbers, and the grid 1 … T is returned.
    """
    if covariate.strict_grid or covariate.grid is None:
        return covariate.grid or default_grid(covariate.length)
    try:
        metrics = {id(m.semimetric): m.semimetric for m in ensemble.members if name in m.covariates}
        for metric in metrics.values():
            metric.constants_on(Grid(np.sort(covariate.grid)))
    except ValueError:
        return default_grid(covariate.length)
    return covariate.grid


def _direction(x: Covariates, name: Name, expected: Positions) -> int:
    """Return 1 if the covariate `x[name]` is on the `expected` grid, and -1 if on its reverse.

    A covariate without a grid only needs the right length. Any other grid is an error, or only a
    warning if 1 … T was expected and the grid was merely inferred, as from xarray coordinates.
    """
    given, where = x[name].grid, f"{covariate_label(name)} of x" if len(x) > 1 else "x"
    if x[name].length != len(expected):
        raise ValueError(
            f"{where} has curves of length {x[name].length}, but the ensemble's "
            f"grid has {len(expected)} points; {RESAMPLE_ADVICE}"
        )
    if given is None or same_grid(given, expected):
        return 1
    if same_grid(given[::-1], expected):
        return -1
    if not x[name].strict_grid and expected == default_grid(len(expected)):
        warn(
            f"{where} has the positions {given[0]:g} … {given[-1]:g}, but is taken to be on the "
            f"ensemble's grid, 1 … {len(expected)}; pass a plain array if that is right"
        )
        return 1
    raise ValueError(
        f"{where} is on another grid ({given[0]:g} … {given[-1]:g}) than the ensemble "
        f"({expected[0]:g} … {expected[-1]:g}); {RESAMPLE_ADVICE}"
    )


def _rename(x: Covariates, wanted: tuple[Name, ...]) -> Covariates:
    """Return the covariates of `x` that an ensemble needs, under the names in `wanted`.

    Entries of a dict are matched by key. Channels of an array are matched by index or, if `wanted`
    holds strings, in order.
    """
    if are_stretched(x):
        curves = Covariates((name, covariate) for name, covariate in x.items() if name != DURATION)
        names = tuple(name for name in wanted if name != DURATION) or tuple(curves)
        return _rename(curves, names) | {DURATION: x[DURATION]}
    if len({isinstance(name, str) for name in wanted if name != DURATION}) > 1:
        raise ValueError(f"covariates must be all names or all channel indices, not {wanted}")
    channels = all(covariate.is_channel for covariate in x.values())
    if not channels and not (wanted == (0,) and len(x) == 1):
        if missing := [name for name in wanted if name not in x]:
            raise ValueError(f"x has no covariate {missing[0]!r}; its keys are {list(x)}")
        return Covariates((name, x[name]) for name in wanted)
    by_index = channels and all(isinstance(name, int) for name in wanted)
    size = max(map(int, wanted)) + 1 if by_index else len(wanted)
    if len(x) != size:
        raise ValueError(f"x has {len(x)} channel(s), but the ensemble has {size} covariate(s)")
    pairs = zip(wanted if by_index else x, wanted, strict=True)
    return Covariates((new, x[old]) for old, new in pairs)
