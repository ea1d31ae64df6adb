"""Recordings of unequal length: stretched so that all start and end together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import as_grid
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.checks import as_floats, warn
from fknn_jax._runtime.limits import check_memory

DURATION = "duration"
"""The covariate that keeps each recording's own number of points."""


class Stretched(NamedTuple):
    curves: Float[AnyArray, "n channels T"]
    durations: Float[np.ndarray, " n"]


def are_ragged(x: Any) -> bool:
    """Whether `x` is a list of arrays `(channels, T)` that differ in shape."""
    if not isinstance(x, list | tuple) and getattr(x, "dtype", None) != np.dtype(object):
        return False
    shapes = {getattr(own, "shape", ()) for own in x} if getattr(x, "ndim", 1) == 1 else set()
    return len(shapes) > 1 and all(len(shape) == 2 for shape in shapes)


def channels_in(x: Mapping[Any, Any]) -> list[Any]:
    """The keys of a dict whose entries are lists of curves, if these are several and match."""
    shapes = {
        name: [getattr(curve, "shape", ()) for curve in own]
        for name, own in x.items()
        if isinstance(own, list) and own and all(getattr(c, "ndim", 0) == 1 for c in own)
    }
    return [*shapes] if len(shapes) > 1 and len({*map(tuple, shapes.values())}) == 1 else []


def stretched(x: Any, grids: Any, length: int | None) -> Stretched:
    """Interpolated linearly to `length` points, by default those of the longest.

    Without `grids`, one for each recording, its points are evenly spaced.
    """
    recordings = [_checked(own, index, np.shape(x[0])) for index, own in enumerate(x)]
    if not recordings:
        raise ValueError("x holds no recordings")
    durations = np.array([own.shape[1] for own in recordings], np.float32)
    times = [np.arange(size) for size in durations] if grids is None else _times(grids, durations)
    length = length or int(durations.max())
    size = len(recordings) * len(recordings[0]) * length
    check_memory(16 * size, f"stretching all recordings to {length:,} points")
    curves = [_on(own, at, length) for own, at in zip(recordings, times, strict=True)]
    return Stretched(namespace(recordings).stack(curves), durations)


def _times(grids: Any, durations: Float[np.ndarray, " n"]) -> list[Float[np.ndarray, " _"]]:
    if [len(grid) for grid in grids] != durations.tolist():
        raise ValueError("grid must be one sequence, or have the positions of each recording")
    times = [np.array(as_grid(own, f"the grid of recording {i}")) for i, own in enumerate(grids)]
    times = [np.abs(own - own[0]) for own in times]
    steps = [own[-1] / (len(own) - 1) for own in times if len(own) > 1] or [1]
    if max(steps) > 1.1 * min(steps):
        warn(
            f"the recordings have mean steps from {min(steps):g} to {max(steps):g}, so their "
            "numbers of points, which the model takes as their duration, are not comparable; "
            "fk.resample(x, grid) puts them on one clock"
        )
    return times


def _checked(recording: Any, index: int, first: tuple[int, ...]) -> Float[AnyArray, "channels T"]:
    what = f"recording {index} of x"
    if is_traced(recording):
        recording = jnp.asarray(recording, jax.dtypes.result_type(recording, 1.0, np.float32))
    else:
        recording = as_floats(recording, what, "its channels must be equally long")
    if recording.ndim != 2 or not recording.size:
        raise ValueError(f"{what} must have shape (channels, T), not {recording.shape}")
    if len(recording) != first[0]:
        raise ValueError(
            f"{what} has shape {recording.shape} and the first has {first}, but all need the same "
            "channels, on the first axis; if that is time, transpose each recording"
        )
    if not is_traced(recording) and not np.isfinite(recording).all():
        channel, point = np.argwhere(~np.isfinite(recording))[0]
        raise ValueError(
            f"{what} has a non-finite value at point {point} of channel {channel}; cut off any "
            "padding, and fill gaps with fk.resample([recording])"
        )
    return recording


def _on(
    recording: Float[AnyArray, "channels T"], times: Float[np.ndarray, " T"], length: int
) -> Float[AnyArray, "channels length"]:
    positions = np.interp(np.linspace(0, float(times[-1]), length), times, np.arange(len(times)))
    left, right = (recording[:, edge(positions).astype(int)] for edge in (np.floor, np.ceil))
    return left + (positions % 1).astype(recording.dtype)[None] * (right - left)
