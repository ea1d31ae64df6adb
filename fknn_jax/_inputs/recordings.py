"""Interpolating multichannel time series ("recordings") of unequal length to a common length."""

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
"""The name of the covariate that holds each case's original number of points, when cases of unequal
length are interpolated to a common length.
"""


class Stretched(NamedTuple):
    """Multichannel time series interpolated to a common length, and each one's original length."""

    curves: Float[AnyArray, "n channels T"]
    durations: Float[np.ndarray, " n"]


def are_ragged(x: Any) -> bool:
    """Return whether `x` is a sequence of two-dimensional arrays whose shapes are not all equal, as
    with multichannel time series `(channels, T)` of unequal length.
    """
    if not isinstance(x, list | tuple) and getattr(x, "dtype", None) != np.dtype(object):
        return False
    shapes = {getattr(item, "shape", ()) for item in x} if getattr(x, "ndim", 1) == 1 else set()
    return len(shapes) > 1 and all(len(shape) == 2 for shape in shapes)


def channels_in(x: Mapping[Any, Any]) -> list[Any]:
    """Return the keys of the dict `x` whose entries are channels of one multichannel time series
    per case.

    Such entries are lists with a one-dimensional array for each case. The result is empty unless
    there are at least two of them, and they agree on the length of each case.
    """
    shapes = {
        name: [getattr(curve, "shape", ()) for curve in entry]
        for name, entry in x.items()
        if isinstance(entry, list) and entry and all(getattr(c, "ndim", 0) == 1 for c in entry)
    }
    return [*shapes] if len(shapes) > 1 and len({*map(tuple, shapes.values())}) == 1 else []


def stretched(x: Any, grids: Any, length: int | None) -> Stretched:
    """Interpolate each `(channels, T_i)` time series in `x` linearly to `length` evenly spaced
    points between its first and last point.

    If `length` is None, that of the longest series is used. `grids` gives the positions of each
    series' points; if it is None, they are taken to be evenly spaced.
    """
    recordings = [
        _checked_recording(recording, index, np.shape(x[0])) for index, recording in enumerate(x)
    ]
    if not recordings:
        raise ValueError("x holds no recordings")
    durations = np.array([recording.shape[1] for recording in recordings], np.float32)
    times = [np.arange(size) for size in durations] if grids is None else _times(grids, durations)
    length = length or int(durations.max())
    size = len(recordings) * len(recordings[0]) * length
    check_memory(16 * size, f"stretching all recordings to {length:,} points")
    curves = [
        _interpolate(recording, at, length) for recording, at in zip(recordings, times, strict=True)
    ]
    return Stretched(namespace(recordings).stack(curves), durations)


def _times(grids: Any, durations: Float[np.ndarray, " n"]) -> list[Float[np.ndarray, " _"]]:
    """Return each time series' grid as distances from its first point, after checking that it has
    as many points as `durations` says. Warn if the mean sampling intervals differ by over 10%.
    """
    if [len(grid) for grid in grids] != durations.tolist():
        raise ValueError("grid must be one sequence, or have the positions of each recording")
    times = [np.array(as_grid(grid, f"the grid of recording {i}")) for i, grid in enumerate(grids)]
    times = [np.abs(t - t[0]) for t in times]
    steps = [t[-1] / (len(t) - 1) for t in times if len(t) > 1] or [1]
    if max(steps) > 1.1 * min(steps):
        warn(
            f"the recordings have mean steps from {min(steps):g} to {max(steps):g}, so their "
            "numbers of points, which the model takes as their duration, are not comparable; "
            "fk.resample(x, grid) gives them the same sampling interval"
        )
    return times


def _checked_recording(
    recording: Any, index: int, first_shape: tuple[int, ...]
) -> Float[AnyArray, "channels T"]:
    """Return one case's multichannel time series as a float array, after checking that it is finite
    and has as many channels as the first case, whose shape is `first_shape`. `index` is the case's
    number, for error messages.
    """
    what = f"recording {index} of x"
    if is_traced(recording):
        recording = jnp.asarray(recording, jax.dtypes.result_type(recording, 1.0, np.float32))
    else:
        recording = as_floats(recording, what, "its channels must be equally long")
    if recording.ndim != 2 or not recording.size:
        raise ValueError(f"{what} must have shape (channels, T), not {recording.shape}")
    if len(recording) != first_shape[0]:
        raise ValueError(
            f"{what} has shape {recording.shape} and the first has {first_shape}, but all need "
            "the same channels, on the first axis; if that is time, transpose each recording"
        )
    if not is_traced(recording) and not np.isfinite(recording).all():
        channel, point = np.argwhere(~np.isfinite(recording))[0]
        raise ValueError(
            f"{what} has a non-finite value at point {point} of channel {channel}; cut off any "
            "padding, and fill gaps with fk.resample([recording])"
        )
    return recording


def _interpolate(
    recording: Float[AnyArray, "channels T"], times: Float[np.ndarray, " T"], length: int
) -> Float[AnyArray, "channels length"]:
    positions = np.interp(np.linspace(0, float(times[-1]), length), times, np.arange(len(times)))
    left, right = (recording[:, edge(positions).astype(int)] for edge in (np.floor, np.ceil))
    return left + (positions % 1).astype(recording.dtype)[None] * (right - left)
