"""Putting the curves of several files together, and their times on one origin."""

import unicodedata
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
from jaxtyping import Float, Shaped

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, assemble, notes_of, noting, some
from fknn_jax.io._formats.decode import unpacked_name
from fknn_jax.io._options import Options

UNIX = 1e8
"""Seconds from 1970 to 1973. No elapsed time starts as late."""


def stack(parts: dict[str, Dataset]) -> Dataset:
    """Join data sets, given by the names of their files. No value is interpolated."""
    _check_alike(parts)
    name, first = next(iter(parts.items()))
    curves: list[Float[np.ndarray, "channels _"]] = []
    grids: list[Float[np.ndarray, " _"]] = []
    for data in parts.values():
        order = [*map(data.channels.index, first.channels or ())] if data.channels else slice(None)
        for curve, grid in zip(data.x, _grids(data), strict=True):
            step = -1 if grids and (grid[0] > grid[-1]) != (grids[0][0] > grids[0][-1]) else 1
            curves.append(np.atleast_2d(curve)[order][:, ::step])
            grids.append(grid[::step])

    files = [name for name, data in parts.items() for _ in data.x]
    windows = "stretch" in first.columns and "recording" in first.columns
    columns = {"id": np.array([*map(_id, files)])} if windows or len(files) == len(parts) else {}
    columns["file"] = np.array(files)
    if len({*(folders := [str(PurePosixPath(file).parent) for file in files])}) > 1:
        columns["folder"] = np.array(folders)
    for key in dict.fromkeys(key for data in parts.values() for key in data.columns):
        own = _joined([d.columns.get(key, np.full(len(d.x), "")) for d in parts.values()])
        if windows and key in ("recording", "stretch"):
            own = np.array(
                [f"{file} {cell}".strip() for file, cell in zip(files, own, strict=True)]
            )
        columns[f"{key} in file" if key in columns else key] = own
    labels = [data.y for data in parts.values() if data.y is not None]
    data = assemble(curves, grids, _joined(labels) if labels else None, columns)
    notes = notes_of(first) | {"x": f"{len(parts)} files; in {name}, {notes_of(first)['x']}"}
    return noting(replace(data, channels=first.channels), **notes)


def with_origins(data: Dataset, options: Options) -> Dataset:
    """Times that were read off a running clock count from the start of each case."""
    grids = _grids(data)
    starts, ends = np.array([(grid.min(), grid.max()) for grid in grids]).T
    longest, recorded = (ends - starts).max(), data.x[0].ndim == 2 and not options.long
    running = np.ptp(starts) > longest or starts.min() > (longest if recorded else UNIX)
    if options.window or (running and "time" in notes_of(data)):
        digits = int(-np.log10(4 * np.spacing(max(1, np.abs(ends).max()))) // 1)  # that are sure
        grids = [(grid - grid.min()).round(digits) for grid in grids]
        near = (
            len(g) == len(grids[0]) and np.allclose(g, grids[0], 0, 10**-digits * 2) for g in grids
        )
        grids = grids[:1] * len(grids) if all(near) else grids
        own = assemble([np.atleast_2d(x) for x in data.x], grids, None, {})
        return noting(replace(data, x=own.x, grid=own.grid), time="from the start of each case")
    if starts.max() > ends.min() and "file" in data.columns:
        files = data.columns["file"]
        warn(
            f"The positions of {files[ends.argmin()]} end at {ends.min():g}, and those of "
            f"{files[starts.argmax()]} start at {starts.max():g}. Check that both hold curves in "
            "the same unit."
        )
    return data


def _grids(data: Dataset) -> list[Float[np.ndarray, " _"]]:
    return data.grid if isinstance(data.grid, list) else [data.grid] * len(data.x)


def _id(file: str) -> str:
    path = PurePosixPath(unpacked_name(file))
    return unicodedata.normalize("NFC", path.name if path.suffix[1:].isdigit() else path.stem)


def _joined(columns: list[Shaped[np.ndarray, " _"]]) -> Shaped[np.ndarray, " n"]:
    if any(column.dtype.kind == "U" for column in columns):
        return np.array([str(value) for column in columns for value in column.tolist()])
    return np.concatenate(columns)


def _check_alike(parts: dict[str, Dataset]) -> None:
    def traits(data: Dataset) -> dict[str, str]:
        units = {
            name: str(data.columns[name][0]).upper()
            for name in ("x unit", "y unit")
            if name in data.columns
        }
        return units | {
            "channels": str(sorted(data.channels or ()) or len(np.atleast_2d(data.x[0]))),
            "labels": "none" if data.y is None else "present",
            "positions": "present" if "grid" in notes_of(data) else "none",
        }

    seen: dict[str, dict[str, str]] = {}
    for name, data in parts.items():
        for trait, value in traits(data).items():
            seen.setdefault(trait, {}).setdefault(value, name)
    for trait, values in seen.items():
        if len(values) > 1:
            examples = some([f"{value} in {name}" for value, name in values.items()])
            advice = " Pass label=False, or name it with label=." * (trait == "labels")
            raise ValueError(f"The files differ in their {trait}: {examples}.{advice}")
