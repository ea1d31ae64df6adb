"""Putting the curves of several files together."""

import unicodedata
from pathlib import PurePosixPath

import numpy as np
from jaxtyping import Float, Shaped

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, assemble, notes_of, noting, some
from fknn_jax.io._formats.decode import unpacked_name


def stack(parts: dict[str, Dataset]) -> Dataset:
    """Join data sets, given by the names of their files. No value is interpolated."""
    _check_alike(parts)
    curves: list[Float[np.ndarray, "channels _"]] = []
    grids: list[Float[np.ndarray, " _"]] = []
    for data in parts.values():
        own = data.grid if isinstance(data.grid, list) else [data.grid] * len(data.x)
        for curve, grid in zip(data.x, own, strict=True):
            turn = bool(grids) and (grid[0] > grid[-1]) != (grids[0][0] > grids[0][-1])
            curves.append(np.atleast_2d(curve[..., ::-1] if turn else curve))
            grids.append(grid[::-1] if turn else grid)
    files = [name for name, data in parts.items() for _ in data.x]
    starts, ends = [grid.min() for grid in grids], [grid.max() for grid in grids]
    if max(starts) > min(ends):
        warn(
            f"The positions of {files[np.argmin(ends)]} end at {min(ends):g}, and those of "
            f"{files[np.argmax(starts)]} start at {max(starts):g}. Check that both hold curves in "
            "the same unit."
        )

    columns = _file_columns(files) if len(files) == len(parts) else {"file": np.array(files)}
    folders = [str(PurePosixPath(file).parent) for file in files]
    if len({*folders}) > 1:
        columns["folder"] = np.array(folders)
    for name in dict.fromkeys(name for data in parts.values() for name in data.columns):
        own_name = f"{name} in file" if name in columns else name
        columns[own_name] = _joined(
            [d.columns.get(name, np.full(len(d.x), "")) for d in parts.values()]
        )
    labels = [data.y for data in parts.values() if data.y is not None]
    name, first = next(iter(parts.items()))
    notes = notes_of(first) | {"x": f"{len(parts)} files; in {name}, {notes_of(first)['x']}"}
    return noting(assemble(curves, grids, _joined(labels) if labels else None, columns), **notes)


def _file_columns(files: list[str]) -> dict[str, Shaped[np.ndarray, " n"]]:
    """Where each file holds one curve, its name is the id."""
    ids = [PurePosixPath(unpacked_name(file)) for file in files]
    names = [path.name if path.suffix[1:].isdigit() else path.stem for path in ids]
    return {
        "id": np.array([unicodedata.normalize("NFC", n) for n in names]),
        "file": np.array(files),
    }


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
            "channels": str(len(np.atleast_2d(data.x[0]))),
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
