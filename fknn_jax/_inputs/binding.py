"""Matching a user's covariates to an ensemble's names and grids."""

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

MOVE = "fk.resample(x, grid, to=...) moves curves to another grid"


def bind(
    ensemble: Ensemble, x: Covariates, extra: tuple[Name, ...] = ()
) -> tuple[Ensemble, Covariates]:
    """Give the covariates the ensemble's names, and both the same grids.

    Where their directions are opposite the ensemble turns, so that later arrays can look like `x`.
    """
    if not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble must be an Ensemble, not {type(ensemble).__name__}")
    curves = dict.fromkeys((*ensemble.covariates, *ensemble.grids))
    x, grids = _rename(x, tuple(dict.fromkeys((*curves, *extra)))), dict(ensemble.grids)
    for name in curves:
        grid = grids.get(name) or _own_grid(ensemble, name, x[name])
        grids[name] = grid[:: _direction(x, name, grid)]
    bound = ensemble if grids == ensemble.grids else Ensemble(ensemble.members, grids)
    return bound, Covariates((name, _settled(own, grids.get(name))) for name, own in x.items())


def read_like(known: Covariates, x: Any, grid: Any, plain: Name | None) -> Covariates:
    """New cases, checked against the grids, categories and column names of bound covariates."""
    new = _rename(read_covariates(x, grid, known, plain), tuple(known))
    for name, own in known.items():
        columns = new[name].columns
        if own.columns and new[name].grid and len(own.columns) > 1 and own.columns[::-1] == columns:
            step = -1
        elif (
            own.grid and not own.columns and not new[name].grid and len(columns or ()) == own.length
        ):
            step = _direction_of_names(columns, own.grid)
        else:
            same_header = grid is None and own.columns and own.columns == columns
            checked = new | {name: replace(new[name], grid=None)} if same_header else new
            step = _direction(checked, name, own.grid or new[name].positions[: own.length])
            _check_columns(columns, own.columns)
        new[name] = replace(own, values=new[name].values[:, ::step])
    return new


def _direction_of_names(columns: Any, grid: Positions) -> int:
    """For a header such as X400 or "400 nm". One that only counts may be on any grid."""
    if (given := positions_in(columns)) is None or same_grid(given, grid):
        return 1
    counts = [tuple(np.arange(first, first + len(grid))) for first in (0, 1)]
    if same_grid(given[::-1], grid) or given[::-1] in counts:
        return -1
    if given not in counts and (
        grid != default_grid(len(grid)) or len({*np.sign(np.diff(given))}) > 1
    ):
        found, expected = max(
            zip(columns, given, grid, strict=True), key=lambda t: abs(t[1] - t[2])
        )[::2]
        warn(
            f"x has the column {found!r} where the model's grid has {expected:g}, but is taken to "
            f"be on that grid; pass a plain array if that is right, or else {MOVE}"
        )
    return 1


def _check_columns(given: tuple[str, ...] | None, known: tuple[str, ...] | None) -> None:
    if given and known and len(given) == len(known) and given != known:
        found, expected = next(
            pair for pair in zip(given, known, strict=True) if pair[0] != pair[1]
        )
        raise ValueError(
            f"x has the column {found!r} where the training data had {expected!r}; put the "
            "columns in the same order, or pass an array if they are"
        )


def _settled(covariate: Covariate, grid: Positions | None) -> Covariate:
    """A header that only repeats the grid is dropped, since it may be spelled in other ways."""
    header = as_positions(covariate.columns)
    repeats = grid and header and same_grid(tuple(header), grid)
    columns = None if repeats else covariate.columns
    return replace(covariate, grid=grid, columns=columns, is_channel=False, binding=True)


def _own_grid(ensemble: Ensemble, name: Name, covariate: Covariate) -> Positions:
    """The covariate's, unless the members' positions make sense only as numbers of points."""
    if covariate.binding or covariate.grid is None:
        return covariate.positions
    try:
        for metric in {
            id(m.semimetric): m.semimetric for m in ensemble.members if name in m.covariates
        }.values():
            metric.constants_on(Grid(np.sort(covariate.grid)))
    except ValueError:
        return default_grid(covariate.length)
    return covariate.grid


def _direction(x: Covariates, name: Name, expected: Positions) -> int:
    """1 if a covariate is on the expected grid, and -1 if on its reverse."""
    given, where = x[name].grid, f"{covariate_label(name)} of x" if len(x) > 1 else "x"
    if x[name].length != len(expected):
        raise ValueError(
            f"{where} has curves of length {x[name].length}, but the ensemble's "
            f"grid has {len(expected)} points; {MOVE}"
        )
    if given is None or same_grid(given, expected):
        return 1
    if same_grid(given[::-1], expected):
        return -1
    if not x[name].binding and expected == default_grid(len(expected)):
        warn(
            f"{where} has the positions {given[0]:g} … {given[-1]:g}, but is taken to be on the "
            f"ensemble's grid, 1 … {len(expected)}; pass a plain array if that is right"
        )
        return 1
    raise ValueError(
        f"{where} is on another grid ({given[0]:g} … {given[-1]:g}) than the ensemble "
        f"({expected[0]:g} … {expected[-1]:g}); {MOVE}"
    )


def _rename(x: Covariates, wanted: tuple[Name, ...]) -> Covariates:
    """Dicts are matched by key; channels by index, or in order if the ensemble has names."""
    if are_stretched(x):
        curves = Covariates((name, own) for name, own in x.items() if name != DURATION)
        names = tuple(name for name in wanted if name != DURATION) or tuple(curves)
        return _rename(curves, names) | {DURATION: x[DURATION]}
    if len({isinstance(name, str) for name in wanted if name != DURATION}) > 1:
        raise ValueError(f"covariates must be all names or all channel indices, not {wanted}")
    channels = all(own.is_channel for own in x.values())
    if not channels and not (wanted == (0,) and len(x) == 1):
        if missing := [name for name in wanted if name not in x]:
            raise ValueError(f"x has no covariate {missing[0]!r}; its keys are {list(x)}")
        return Covariates((name, x[name]) for name in wanted)
    by_index = channels and all(isinstance(name, int) for name in wanted)
    if len(x) != (size := max(map(int, wanted)) + 1 if by_index else len(wanted)):
        raise ValueError(f"x has {len(x)} channel(s), but the ensemble has {size} covariate(s)")
    pairs = zip(wanted if by_index else x, wanted, strict=True)
    return Covariates((new, x[old]) for old, new in pairs)
