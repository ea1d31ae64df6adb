"""Matching a user's covariates to an ensemble's names and grids."""

from dataclasses import replace
from typing import Any

from fknn_jax._curves.grid import Positions, same_grid
from fknn_jax._ensemble.members import Ensemble, Name, covariate_label
from fknn_jax._inputs.covariates import Covariate, Covariates, read_covariates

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
        grid = grids.get(name) or x[name].positions
        grids[name] = grid[:: _direction(x, name, grid)]
    bound = ensemble if grids == ensemble.grids else Ensemble(ensemble.members, grids)
    return bound, {
        name: replace(c, grid=grids.get(name), is_channel=False) for name, c in x.items()
    }


def read_like(known: Covariates, x: Any, grid: Any = None) -> Covariates:
    """New cases, checked against the grids, categories and column names of bound covariates."""
    new = _rename(read_covariates(x, grid, known), tuple(known))
    for name, own in known.items():
        step = _direction(new, name, own.grid or new[name].positions[:1])
        for given, expected in zip(new[name].columns or (), own.columns or (), strict=False):
            if given != expected:
                raise ValueError(
                    f"x has the column {given!r} where the training data had {expected!r}; put "
                    "the columns in the same order, or pass an array if they are"
                )
        new[name] = replace(own, values=new[name].values[:, ::step])
    return new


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
    raise ValueError(
        f"{where} is on another grid ({given[0]:g} … {given[-1]:g}) than the ensemble "
        f"({expected[0]:g} … {expected[-1]:g}); {MOVE}"
    )


def _rename(x: Covariates, wanted: tuple[Name, ...]) -> dict[Name, Covariate]:
    """Dicts are matched by key; channels by index, or in order if the ensemble has names."""
    if len({isinstance(name, str) for name in wanted}) > 1:
        raise ValueError(f"covariates must be all names or all channel indices, not {wanted}")
    channels = all(own.is_channel for own in x.values())
    if not channels and not (wanted == (0,) and len(x) == 1):
        if missing := [name for name in wanted if name not in x]:
            raise ValueError(f"x has no covariate {missing[0]!r}; its keys are {list(x)}")
        return {name: x[name] for name in wanted}
    by_index = channels and isinstance(wanted[0], int)
    if len(x) != (size := max(map(int, wanted)) + 1 if by_index else len(wanted)):
        raise ValueError(f"x has {len(x)} channel(s), but the ensemble has {size} covariate(s)")
    return {new: x[old] for old, new in zip(wanted if by_index else x, wanted, strict=True)}
