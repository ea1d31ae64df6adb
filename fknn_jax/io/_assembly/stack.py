"""Concatenate the curves of several files."""

import unicodedata
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np
from jaxtyping import Float, Shaped

from fknn_jax.io._checks.agreement import check_agreement
from fknn_jax.io._dataset import (
    Dataset,
    assemble,
    grids_of,
    notes_of,
    passed_over_in,
    with_names_of,
    with_notes,
    with_passed_over,
)
from fknn_jax.io._formats.decode import uncompressed_name


def stack(parts: dict[str, Dataset]) -> Dataset:
    """Concatenate the data sets of several files, given by file name, into one `Dataset`.

    Channels are matched by name, and a curve whose grid runs opposite to the first curve's is
    reversed. Nothing is interpolated. Each case gets the metadata "file", "folder" if there are
    several (and "folder 1", "folder 2" for their levels), and "id" (the file's stem) if each file
    is one case or a time series cut into cases.
    """
    check_agreement(parts)
    name, first = next(iter(parts.items()))
    curves: list[Float[np.ndarray, "channels _"]] = []
    grids: list[Float[np.ndarray, " _"]] = []
    for data in parts.values():
        order: list[int] | slice = slice(None)
        if data.channels:
            order = [data.channels.index(channel) for channel in first.channels or ()]
        for curve, grid in zip(data.x, grids_of(data), strict=True):
            step = -1 if grids and _falls(grid) != _falls(grids[0]) else 1
            curves.append(np.atleast_2d(curve)[order][:, ::step])
            grids.append(grid[::step])

    files = [name for name, data in parts.items() for _ in data.x]
    windowed = "stretch" in first.columns and "recording" in first.columns
    columns = (
        {"id": np.array([*map(file_id, files)])} if windowed or len(files) == len(parts) else {}
    )
    columns["file"] = np.array(files)
    folders = [str(PurePosixPath(file).parent) for file in files]
    if len(set(folders)) > 1:
        columns["folder"] = np.array(folders)
        levels = [folder.split("/") for folder in folders]
        if len({*map(len, levels)}) == 1 and len(levels[0]) > 1:
            columns |= {f"folder {i}": level for i, level in enumerate(np.array(levels).T, 1)}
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
    for file, part in parts.items():
        omitted = (p._replace(what=f"{p.what} of {file}") for p in passed_over_in(part))
        data = with_passed_over(data, omitted) if passed_over_in(part) else data
        if "note" not in notes and "note" in notes_of(part):
            notes["note"] = f"in {file}, {notes_of(part)['note']}"
    return with_notes(replace(data, channels=first.channels), **notes)


def _falls(grid: Float[np.ndarray, " _"]) -> bool:
    return bool(grid[0] > grid[-1])


def file_id(file: str) -> str:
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
