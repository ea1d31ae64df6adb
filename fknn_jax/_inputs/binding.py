"""Matching a user's covariates to an ensemble's names and grids."""

from dataclasses import replace
from typing import Any

from fknn_jax._curves.grid import same_grid
from fknn_jax._ensemble.members import Ensemble, Name, covariate_label
from fknn_jax._inputs.covariates import Inputs, Levels, read_inputs

MOVE = "fk.resample(x, grid, to=...) moves curves to another grid"


def bind(
    ensemble: Ensemble, inputs: Inputs, extra: tuple[Name, ...] = (), *, new: bool = False
) -> tuple[Ensemble, Inputs]:
    """Give the covariates the ensemble's names, and the ensemble their grids.

    Where their directions are opposite, the ensemble turns to face training data, so that later
    arrays can look like those. `new` data turn to face the ensemble.
    """
    if not isinstance(ensemble, Ensemble):
        raise TypeError(f"ensemble must be an Ensemble, not {type(ensemble).__name__}")
    inputs = _rename(inputs, tuple(dict.fromkeys((*ensemble.covariates, *ensemble.grids, *extra))))
    values, grids = dict(inputs.values), dict(ensemble.grids)
    for name in dict.fromkeys((*ensemble.covariates, *ensemble.grids)):
        given = inputs.grids.get(name)
        expected = grids.setdefault(name, inputs.grid(name))
        where = f"{covariate_label(name)} of x" if len(values) > 1 else "x"
        if values[name].shape[1] != len(expected):
            raise ValueError(
                f"{where} has curves of length {values[name].shape[1]}, but the ensemble's "
                f"grid has {len(expected)} points; {MOVE}"
            )
        if given is not None and not same_grid(given, expected):
            if not same_grid(given[::-1], expected):
                raise ValueError(
                    f"{where} is on another grid ({given[0]:g} … {given[-1]:g}) than the ensemble "
                    f"({expected[0]:g} … {expected[-1]:g}); {MOVE}"
                )
            if new:
                values[name] = values[name][:, ::-1]
            else:
                grids[name] = expected[::-1]
    bound = ensemble if grids == ensemble.grids else Ensemble(ensemble.members, grids)
    return bound, replace(inputs, values=values, grids=grids)


def read_like(
    ensemble: Ensemble,
    x: Any,
    grid: Any,
    levels: Levels,
    headers: dict[Name, tuple[str, ...]],
    extra: tuple[Name, ...] = (),
) -> Inputs:
    """New cases, checked against the training data's grids, categories and column names."""
    inputs = bind(ensemble, read_inputs(x, grid, levels), extra, new=True)[1]
    for name in inputs.headers.keys() & headers.keys():
        for given, known in zip(inputs.headers[name], headers[name], strict=True):
            if given != known:
                raise ValueError(
                    f"x has the column {given!r} where the training data had {known!r}; put the "
                    "columns in the same order, or pass an array if they are"
                )
    return inputs


def _rename(inputs: Inputs, wanted: tuple[Name, ...]) -> Inputs:
    """Dicts are matched by key; channels by index, or in order if the ensemble has names."""
    given = tuple(inputs.values)
    if len({isinstance(name, str) for name in wanted}) > 1:
        raise ValueError(f"covariates must be all names or all channel indices, not {wanted}")
    if inputs.named and not (wanted == (0,) and len(given) == 1):
        if missing := [name for name in wanted if name not in given]:
            raise ValueError(f"x has no covariate {missing[0]!r}; its keys are {list(given)}")
        source = wanted
    elif isinstance(wanted[0], int) and not inputs.named:
        _check_channels(len(given), max(map(int, wanted)) + 1)
        source = wanted
    else:
        _check_channels(len(given), len(wanted))
        source = given

    def pick(table: dict[Name, Any]) -> dict[Name, Any]:
        return {new: table[old] for old, new in zip(source, wanted, strict=True) if old in table}

    return Inputs(
        pick(inputs.values),
        pick(inputs.grids),
        pick(inputs.levels),
        pick(inputs.headers),
        inputs.named,
    )


def _check_channels(given: int, wanted: int) -> None:
    if given != wanted:
        raise ValueError(f"x has {given} channel(s), but the ensemble has {wanted} covariate(s)")
