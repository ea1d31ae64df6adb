"""Preparing curves from files for a model, by interpolating NaNs and resampling to one grid."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

import fknn_jax as fk
from fknn_jax._inputs.covariates import are_stretched
from fknn_jax._inputs.recordings import DURATION
from fknn_jax._model.model import training_of
from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import grids_of, positions_are_times
from fknn_jax.io._steps import MAX_VISITS, are_visits

Axis = Float[np.ndarray, " T"]
MAX_LISTED = 10
"""The largest number of cases that a message names. More would bury the rest of the message."""


def for_fitting(data: fk.io.Dataset, terms: dict[str, np.ndarray]) -> tuple[Any, Any]:
    """Return the arguments `x` and `grid` for `fit`, from the curves in `data` and the columns
    `terms`, such as age, that enter the model as unpenalised covariates.

    Multichannel cases whose grids differ in range by more than 5% keep their separate grids, so
    that `fit` stretches them to a common length, unless they are visits. All other curves are put
    on one grid. NaNs are linearly interpolated in either case.
    """
    spans = [np.ptp(grid) for grid in grids_of(data)]
    has_channels = data.x[0].ndim == 2
    if has_channels and min(spans) < 0.95 * max(spans) and not _are_visits(data):
        data = _without_gaps(data)
    else:
        data = _on_grid(data, None)
    if not terms:
        return data.by_channel, data.grid
    curves = _by_name(data, data.channels or _default_names(data))
    if taken := [name for name in terms if name in (*curves, DURATION)]:
        raise ValueError(f"the model uses the name {taken[0]!r} itself; rename that column")
    return curves | terms, data.grid


def for_predicting(
    data: fk.io.Dataset, model: fk.Model, terms: dict[str, np.ndarray]
) -> tuple[Any, Any]:
    """Return `x` and `grid` for `predict_proba`, prepared as the model's training data were.

    `terms` are the covariates other than curves, such as age, that the model needs. The grid is
    None if the file gave no positions for the points.
    """
    covariates = training_of(model).cases.x
    names = tuple(name for name, values in covariates.items() if values.length > 1)
    if are_stretched(covariates):
        data = _without_gaps(data)
    else:
        to = np.array(max(model.ensemble.grids.values(), key=len))
        data = _on_grid(data, to, _training_curves(model, names, data))
    grid = data.grid if _has_positions(data) else None
    if terms:
        by_order = not data.channels or names == _default_names(data)
        return _by_name(data, names if by_order else data.channels or ()) | terms, grid
    return data.by_channel if all(isinstance(name, str) for name in names) else data.x, grid


def _training_curves(
    model: fk.Model, names: tuple[Any, ...], data: fk.io.Dataset
) -> Float[np.ndarray, "n channels T"] | None:
    """Return the model's training curves with their channels in the order of the new cases `data`,
    or None if no new case lacks a channel, or if the channels cannot be matched.
    """
    if not any(np.isnan(curve).all(axis=-1).any() for curve in data.x):
        return None
    covariates = training_of(model).cases.x
    order = data.channels if {*(data.channels or ())} == {*names} else names
    curves = [np.asarray(covariates[name].values) for name in order or ()]
    fits = len(curves) == len(np.atleast_2d(data.x[0])) and len({c.shape for c in curves}) == 1
    return np.stack(curves, axis=1) if fits else None


def _are_visits(data: fk.io.Dataset) -> bool:
    """Return whether the cases have a few points each, at times of their own."""
    if len(data.x) == 1:
        return positions_are_times(data) and len(grids_of(data)[0]) <= MAX_VISITS
    return isinstance(data.grid, list) and are_visits(data.grid)


def _default_names(data: fk.io.Dataset) -> tuple[str, ...]:
    """Return the name "curve", or "channel 0", "channel 1", … for multichannel data.

    Unnamed curves need these as keys when they share a dict with covariates such as age.
    """
    if data.x[0].ndim == 1:
        return ("curve",)
    return tuple(f"channel {channel}" for channel in range(len(data.x[0])))


def _by_name(data: fk.io.Dataset, names: tuple[Any, ...]) -> dict[str, Any]:
    """Return the curves as a dict, in which the channels have the given `names` in their order."""
    channels = len(np.atleast_2d(data.x[0]))
    if channels != len(names):
        raise ValueError(f"the file has {channels} channel(s), but the model has {len(names)}")
    if data.x[0].ndim == 1:
        return {names[0]: data.x}
    return replace(data, channels=names).by_channel


def _has_positions(data: fk.io.Dataset) -> bool:
    """Return whether the points have positions other than the default numbering 1, 2, …, T."""
    if isinstance(data.grid, list):
        return True
    return not np.array_equal(data.grid, np.arange(len(data.grid)) + 1)


def _without_gaps(data: fk.io.Dataset) -> fk.io.Dataset:
    """Replace the NaNs in each case's curves by linear interpolation, and warn if there are any.

    No case is moved to another grid. The result's `x` and `grid` are lists with an entry per case.
    """
    x, grids = list(data.x), grids_of(data)
    gaps = [i for i, recording in enumerate(x) if np.isnan(recording).any()]
    if gaps:
        warn(f"the gaps in case {listed(gaps)} were interpolated")
    for i in gaps:
        try:
            x[i] = fk.resample([x[i]], grids[i])[0][0]
        except ValueError:
            raise ValueError(f"a channel of case {i + 1} has no value; leave it out") from None
    return replace(data, x=x, grid=grids)


def _on_grid(
    data: fk.io.Dataset, to: Axis | None, training: np.ndarray | None = None
) -> fk.io.Dataset:
    """Return the data interpolated onto the grid `to`, or onto a common grid if `to` is None.

    Curves that have no NaNs and need no new grid are returned unchanged. Otherwise there is a
    warning, and further ones name the cases that fall short of the grid by more than about half its
    spacing, or that overshoot it by more than 5% of its range. A channel that a case lacks is
    filled from the `training` curves on the grid `to`, if they are given.
    """
    complete = not isinstance(data.x, list) and np.isfinite(data.x).all()
    if complete and (
        to is None or not _has_positions(data) or np.array_equal(np.sort(data.grid), np.sort(to))
    ):
        return data
    reference = None if training is None else (training, to)
    if _are_visits(data):
        x, grid = fk.resample(data.x, grids_of(data), to=to, reference=reference)
        warn("each case has a few visits of its own, so its values were interpolated between them")
        return replace(data, x=x, grid=grid)
    x, grid = fk.resample(data.x, data.grid, to=to, reference=reference)
    warn("the curves have gaps or were measured at other positions, so they were interpolated")
    ranges = []
    for curve, positions in zip(data.x, grids_of(data), strict=True):
        observed = positions[np.isfinite(np.atleast_2d(curve)).all(axis=0)]
        ranges.append((observed.min(initial=np.inf), observed.max(initial=-np.inf)))
    starts, ends = np.array(ranges).T
    shortfall = np.maximum(starts - grid.min(), grid.max() - ends)
    overhang = np.maximum(grid.min() - starts, ends - grid.max())
    short = np.flatnonzero(shortfall > np.ptp(grid) / len(grid) / 2)
    long = np.flatnonzero(overhang > 0.05 * np.ptp(grid))
    if len(short):
        warn(
            f"the start or end is missing in case {listed(short)}. It was filled with the nearest "
            "value, so do not trust a result that depends on it"
        )
    if len(long):
        warn(
            f"case {listed(long)} reaches beyond the model's grid, {grid.min():g} to "
            f"{grid.max():g}, and the rest was cut off. Check its unit and its length",
            fk.ShiftWarning,
        )
    return replace(data, x=x, grid=grid)


def listed(cases: Any) -> str:
    """Format case indices for a message: the first few, numbered from 1 instead of 0."""
    text = ", ".join(str(case + 1) for case in cases[:MAX_LISTED])
    if len(cases) > MAX_LISTED:
        text += " and more"
    return text
