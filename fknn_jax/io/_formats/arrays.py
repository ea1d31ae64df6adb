"""The arrays and data frames of other programs. None of their files is allowed to run code."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fknn_jax._runtime.extras import require
from fknn_jax.io._formats.decode import check_size
from fknn_jax.io._options import Options
from fknn_jax.io._table import Arrays, Content, Table
from fknn_jax.io._values import as_cell


def read_numpy(data: bytes, suffix: str, options: Options) -> Arrays:
    if not data.startswith(b"PK"):
        return {"x": np.load(io.BytesIO(data), allow_pickle=False)}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def read_matlab(data: bytes, suffix: str, options: Options) -> Arrays:
    from scipy.io import loadmat  # Slow to import.

    return dict(_flattened(loadmat(io.BytesIO(data), simplify_cells=True)))


def read_r(data: bytes, suffix: str, options: Options) -> Content:
    """A data frame without a matrix among its columns is a table."""
    rdata = require("rdata", "instruments")
    # The library's own data frames cannot hold a matrix.
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {"data.frame": lambda frame, _: frame}
    with warnings.catch_warnings(action="ignore"):  # About classes that it leaves as they are.
        parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if data[:2] == b"RD" else {"x": found}
    arrays = dict(_flattened(objects))
    frames = [name for name, own in objects.items() if isinstance(own, dict)]
    if options.variable in frames:
        frames, arrays = [options.variable], dict(_flattened(objects[options.variable]))
    if any(array.ndim > 1 for array in arrays.values()) or not frames:
        return arrays
    if len(frames) > 1:
        raise ValueError(f"it holds the tables {frames}. Pick one with variable=.")
    return _table_of((name, a.tolist()) for name, a in _flattened(objects[frames[0]]))


def _flattened(variables: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """The fields of a structure keep their own names, unless there are several structures."""
    nested = sum(isinstance(value, dict) for value in variables.values()) > 1
    for name, value in variables.items():
        if isinstance(value, dict):
            fields = _toolbox_set(value) if {"data", "axisscale"} <= value.keys() else value
            for field, inner in _flattened(fields):
                clashes = nested or field in variables
                yield f"{name}.{field}" if clashes else field, inner
        elif not name.startswith("__") and (array := _as_array(value)) is not None:
            yield str(name), array
            if array.ndim == 2 and hasattr(value, "coords") and value.dims[1] in value.coords:
                yield f"{name} columns", np.asarray(value.coords[value.dims[1]])


def _toolbox_set(fields: dict[str, Any]) -> dict[str, Any]:
    """A data set of PLS_Toolbox. Its cells have a row for each axis of the data."""

    def first(field: str, axis: int) -> Any:
        cell = fields[field][axis]
        while isinstance(cell, np.ndarray) and cell.dtype == object and cell.size:
            cell = cell[0]
        return cell

    places = {"position": ("axisscale", 1), "id": ("label", 0), "class": ("class", 0)}
    return {"data": fields["data"]} | {n: first(*at) for n, at in places.items() if at[0] in fields}


def _as_array(value: Any) -> np.ndarray | None:
    """Numbers or text, with NaN or "" for what is missing. None for anything else."""
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    if isinstance(value, list) and not all(map(np.isscalar, value)):
        return None
    array = np.asarray(value)
    if array.dtype == object and array.ndim == 1 and not any(map(np.ndim, array)):
        array = np.array([cell if isinstance(cell, str) else _spelled(cell) for cell in array])
    return array if array.ndim and array.size and array.dtype.kind in "biufU" else None


def _spelled(cell: Any) -> str:
    return "" if cell is None or cell != cell else str(cell)


def read_parquet(data: bytes, suffix: str, options: Options) -> Content:
    return read_frame(require("pyarrow.parquet", "instruments").read_table(io.BytesIO(data)))


def read_frame(frame: Any) -> Content:
    """A table or, if a column has a whole curve in each cell, arrays."""
    columns = _columns(frame)
    if not columns or not len(columns[0][1]):
        raise ValueError("the table is empty.")
    if not any(np.ndim(values[0]) for _, values in columns):
        return _table_of(columns)
    try:
        return {name: np.array(values) for name, values in columns}
    except ValueError:
        raise ValueError("its cells hold curves of unequal length. Use fk.resample.") from None


def _table_of(columns: Iterable[tuple[Any, list[Any]]]) -> Table:
    """As the text that a CSV export in full precision would have."""
    cells = [[as_cell(name), *map(as_cell, values)] for name, values in columns]
    rows = list(map(list, zip(*cells, strict=True)))
    return Table(rows, list(range(1, len(rows) + 1)), has_header=True)


def _columns(frame: Any) -> list[tuple[Any, list[Any]]]:
    if hasattr(frame, "column_names"):  # pyarrow, where pandas' unnamed index has this name.
        pairs = zip(frame.column_names, frame.columns, strict=True)
        return [(name, own.to_pylist()) for name, own in pairs if name != "__index_level_0__"]
    if not hasattr(frame, "iloc"):  # polars
        return [(own.name, own.to_list()) for own in frame.get_columns()]
    index, named = frame.index, list(frame.items())
    if any(index.names) or index.dtype.kind not in "iu":
        named[:0] = ((name, index.get_level_values(i)) for i, name in enumerate(index.names))
    return [(name, own.tolist()) for name, own in named]
