"""Concatenate the curves of several files, and turn clock readings into elapsed times."""

import unicodedata
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
from jaxtyping import Float, Shaped

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import (
    Dataset,
    abbreviated,
    assemble,
    has_positions,
    notes_of,
    positions_are_times,
    with_names_of,
    with_notes,
)
from fknn_jax.io._formats.decode import uncompressed_name
from fknn_jax.io._options import Options

MIN_UNIX_TIME = 1e8
"""Times that start above this many seconds are taken for Unix timestamps (after early 1973).

Such times are shifted to start at 0. No real elapsed time starts at over three years. A much
smaller value would shift real elapsed times too, and a larger one would miss old timestamps.
"""


def stack(parts: dict[str, Dataset]) -> Dataset:
    """Concatenate the data sets of several files, given by file name, into one `Dataset`.

    Channels are matched by name, and a curve whose grid runs opposite to the first curve's is
    reversed. Nothing is interpolated. Each case gets the metadata "file", "folder" if there are
    several, and "id" (the file's stem) if each file is one case or a time series cut into cases.
    """
    _check_alike(parts)
    name, first = next(iter(parts.items()))
    curves: list[Float[np.ndarray, "channels _"]] = []
    grids: list[Float[np.ndarray, " _"]] = []
    for data in parts.values():
        order: list[int] | slice = slice(None)
        if data.channels:
            order = [data.channels.index(channel) for channel in first.channels or ()]
        for curve, grid in zip(data.x, _grids(data), strict=True):
            step = -1 if grids and _falls(grid) != _falls(grids[0]) else 1
            curves.append(np.atleast_2d(curve)[order][:, ::step])
            grids.append(grid[::step])

    files = [name for name, data in parts.items() for _ in data.x]
    windowed = "stretch" in first.columns and "recording" in first.columns
    columns = {"id": np.array([*map(_id, files)])} if windowed or len(files) == len(parts) else {}
    columns["file"] = np.array(files)
    folders = [str(PurePosixPath(file).parent) for file in files]
    if len(set(folders)) > 1:
        columns["folder"] = np.array(folders)
    for key in dict.fromkeys(key for data in parts.values() for key in data.columns):
        column = _joined([d.columns.get(key, np.full(len(d.x), "")) for d in parts.values()])
        if windowed and key in ("recording", "stretch"):
            column = np.array(
                [f"{file} {cell}".strip() for file, cell in zip(files, column, strict=True)]
            )
        columns[f"{key} in file" if key in columns else key] = column
    labels = [data.y for data in parts.values() if data.y is not None]
    data = assemble(curves, grids, _joined(labels) if labels else None, columns)
    data = with_names_of(data, list(parts.values()))
    notes = notes_of(first) | {"x": f"{len(parts)} files; in {name}, {notes_of(first)['x']}"}
    return with_notes(replace(data, channels=first.channels), **notes)


def with_elapsed_times(data: Dataset, options: Options) -> Dataset:
    """Shift each case's grid to start at 0, if it holds absolute times or if the cases were cut
    from a longer time series (`options.window`).

    Times count as absolute if the cases' starts differ by more than the longest case lasts, or if
    all cases start late: after 1e8 seconds, like Unix times, or, with several channels, after more
    than the longest duration. If nothing is shifted, there is a warning when the grids of two files
    do not overlap.
    """
    grids = _grids(data)
    starts, ends = np.array([(grid.min(), grid.max()) for grid in grids]).T
    longest = (ends - starts).max()
    is_recording = data.x[0].ndim == 2 and not options.long
    latest_start = longest if is_recording else MIN_UNIX_TIME
    clock_readings = np.ptp(starts) > longest or starts.min() > latest_start
    if options.window or (clock_readings and positions_are_times(data)):
        # Subtracting large times leaves rounding errors, so only the reliable decimals are kept.
        rounding_error = 4 * np.spacing(max(1, np.abs(ends).max()))
        digits = int(np.floor(-np.log10(rounding_error)))
        grids = [(grid - grid.min()).round(digits) for grid in grids]
        first, tolerance = grids[0], 2 * 10**-digits
        if all(len(g) == len(first) and np.allclose(g, first, 0, tolerance) for g in grids):
            grids = [first] * len(grids)
        shifted = assemble([np.atleast_2d(x) for x in data.x], grids, None, {})
        data = replace(data, x=shifted.x, grid=shifted.grid)
        return with_notes(data, time="from the start of each case")
    if starts.max() > ends.min() and "file" in data.columns:
        files = data.columns["file"]
        warn(
            f"The positions of {files[ends.argmin()]} end at {ends.min():g}, and those of "
            f"{files[starts.argmax()]} start at {starts.max():g}. Check that both hold curves in "
            "the same unit."
        )
    return data


def _falls(grid: Float[np.ndarray, " _"]) -> bool:
    return bool(grid[0] > grid[-1])


def _grids(data: Dataset) -> list[Float[np.ndarray, " _"]]:
    """Return a list with the grid of each curve, even if all curves share one."""
    return data.grid if isinstance(data.grid, list) else [data.grid] * len(data.x)


def _id(file: str) -> str:
    """Return a file's name without its suffix, as the id of its curve.

    A numeric suffix is kept, because Bruker OPUS numbers its files that way.
    """
    path = PurePosixPath(uncompressed_name(file))
    return unicodedata.normalize("NFC", path.name if path.suffix[1:].isdigit() else path.stem)


def _joined(columns: list[Shaped[np.ndarray, " _"]]) -> Shaped[np.ndarray, " n"]:
    """Concatenate columns, converting all values to strings if any column holds text."""
    if any(column.dtype.kind == "U" for column in columns):
        return np.array([str(value) for column in columns for value in column.tolist()])
    return np.concatenate(columns)


def _check_alike(parts: dict[str, Dataset]) -> None:
    """Raise an error if the files differ in units, in channels, or in having labels or a grid."""

    def traits(data: Dataset) -> dict[str, str]:
        units = {
            name: str(data.columns[name][0]).upper()
            for name in ("x unit", "y unit")
            if name in data.columns
        }
        return units | {
            "channels": str(sorted(data.channels or ()) or len(np.atleast_2d(data.x[0]))),
            "labels": "none" if data.y is None else "present",
            "positions": "present" if has_positions(data) else "none",
        }

    seen: dict[str, dict[str, str]] = {}
    for name, data in parts.items():
        for trait, value in traits(data).items():
            seen.setdefault(trait, {}).setdefault(value, name)
    for trait, values in seen.items():
        if len(values) > 1:
            examples = abbreviated([f"{value} in {name}" for value, name in values.items()])
            message = f"The files differ in their {trait}: {examples}."
            if trait == "labels":
                message += " Pass label=False, or name the label column with label=."
            raise ValueError(message)
