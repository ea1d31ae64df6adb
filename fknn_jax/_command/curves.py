"""From what was read to what a model takes: complete curves on one grid, or whole recordings."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

import fknn_jax as fk
from fknn_jax._inputs.covariates import are_stretched
from fknn_jax._model.model import training_of
from fknn_jax._runtime.checks import warn

Axis = Float[np.ndarray, " T"]


def for_fitting(data: fk.io.Dataset) -> tuple[Any, Any]:
    """`x` and `grid`. Recordings are stretched unless all last about as long."""
    spans = [np.ptp(grid) for grid in _grids(data)]
    stretch = data.x[0].ndim == 2 and min(spans) < 0.95 * max(spans)
    data = _without_gaps(data) if stretch else _on_grid(data, None)
    return data.by_channel, data.grid


def for_predicting(data: fk.io.Dataset, model: fk.Model) -> tuple[Any, Any]:
    """`x` and `grid`, treated as the training data were."""
    known = training_of(model).cases.x
    named = all(isinstance(name, str) for name, own in known.items() if own.length > 1)
    if are_stretched(known):
        data = _without_gaps(data)
    else:
        data = _on_grid(data, np.array(next(iter(model.ensemble.grids.values()))))
    return data.by_channel if named else data.x, data.grid if _has_positions(data) else None


def _grids(data: fk.io.Dataset) -> list[Axis]:
    return data.grid if isinstance(data.grid, list) else [data.grid] * len(data.x)


def _has_positions(data: fk.io.Dataset) -> bool:
    return isinstance(data.grid, list) or not np.array_equal(
        data.grid, np.arange(len(data.grid)) + 1
    )


def _without_gaps(data: fk.io.Dataset) -> fk.io.Dataset:
    """As a list, each recording on its own grid."""
    x, grids = list(data.x), _grids(data)
    if gaps := [i for i, own in enumerate(x) if np.isnan(own).any()]:
        warn(f"the gaps in case {_listed(gaps)} were interpolated")
    for i in gaps:
        try:
            x[i] = fk.resample([x[i]], grids[i])[0][0]
        except ValueError:
            raise ValueError(f"a channel of case {i + 1} has no value; leave it out") from None
    return replace(data, x=x, grid=grids)


def _on_grid(data: fk.io.Dataset, to: Axis | None) -> fk.io.Dataset:
    complete = not isinstance(data.x, list) and np.isfinite(data.x).all()
    if complete and (
        to is None or not _has_positions(data) or np.array_equal(np.sort(data.grid), np.sort(to))
    ):
        return data
    x, grid = fk.resample(data.x, data.grid, to=to)
    warn("the curves have gaps or another grid, and were interpolated")
    observed = zip(data.x, _grids(data), strict=True)
    seen = [own[np.isfinite(np.atleast_2d(curve)).all(axis=0)] for curve, own in observed]
    starts, ends = np.array([(own.min(initial=np.inf), own.max(initial=-np.inf)) for own in seen]).T
    inside = np.maximum(starts - grid.min(), grid.max() - ends)
    beyond = np.maximum(grid.min() - starts, ends - grid.max())
    if len(short := np.flatnonzero(inside > np.ptp(grid) / len(grid) / 2)):
        warn(
            f"the start or end is missing in case {_listed(short)}. It was filled with the nearest "
            "value, so do not trust a result that depends on it"
        )
    if len(long := np.flatnonzero(beyond > 0.05 * np.ptp(grid))):
        warn(
            f"case {_listed(long)} reaches beyond the model's grid, {grid.min():g} to "
            f"{grid.max():g}, and the rest was cut off. Check its unit and its length",
            fk.ShiftWarning,
        )
    return replace(data, x=x, grid=grid)


def _listed(cases: Any) -> str:
    """Counted from 1."""
    return ", ".join(str(case + 1) for case in cases[:10]) + " and more" * (len(cases) > 10)
