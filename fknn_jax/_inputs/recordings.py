"""Recordings of unequal length: stretched so that all start and end together."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.checks import as_floats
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


def check_one_rate(x: Any, grids: Any) -> None:
    """A grid for each recording adds nothing to their numbers of points, if all have one step."""
    if [len(grid) for grid in grids] != [np.shape(own)[-1] for own in x]:
        raise ValueError("grid must be one sequence, or have the positions of each recording")
    steps = np.concatenate([np.diff(grid) for grid in grids])
    if not np.allclose(steps, steps[:1], rtol=0.01, atol=0):
        raise ValueError(
            "the recordings are not sampled evenly at one rate, so their points cannot be counted "
            "as their duration; put them on one grid with fk.resample(x, grid) first"
        )


def stretched(x: Any, length: int | None) -> Stretched:
    """Interpolated linearly to `length` points, by default those of the longest."""
    recordings = [_checked(own, index, np.shape(x[0])) for index, own in enumerate(x)]
    if not recordings:
        raise ValueError("x holds no recordings")
    durations = np.array([own.shape[1] for own in recordings], np.float32)
    length = length or int(durations.max())
    size = len(recordings) * len(recordings[0]) * length
    check_memory(16 * size, f"stretching all recordings to {length:,} points")
    return Stretched(
        namespace(recordings).stack([_on(own, length) for own in recordings]), durations
    )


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
    recording: Float[AnyArray, "channels T"], length: int
) -> Float[AnyArray, "channels length"]:
    positions = np.linspace(0, recording.shape[1] - 1, length)
    left, right = (recording[:, edge(positions).astype(int)] for edge in (np.floor, np.ceil))
    return left + (positions % 1).astype(recording.dtype)[None] * (right - left)
