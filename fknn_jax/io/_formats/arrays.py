"""Readers for NumPy, MATLAB, R and Parquet files, and for data frames in memory.

Reading never runs code from a file, so pickled objects are refused.
"""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from fknn_jax._runtime.extras import require
from fknn_jax.io._formats.decode import check_size
from fknn_jax.io._options import Options, VariableNeeded
from fknn_jax.io._table import Arrays, Content, Table
from fknn_jax.io._values import as_cell


def read_numpy(data: bytes, suffix: str, options: Options) -> Arrays:
    """Return the arrays of a `.npz` file by name, or the array of a `.npy` file as "x"."""
    if not data.startswith(b"PK"):
        return {"x": np.load(io.BytesIO(data), allow_pickle=False)}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return dict(archive)


def read_matlab(data: bytes, suffix: str, options: Options) -> Arrays:
    """Return the arrays of a MATLAB file by name, including those inside structures."""
    from scipy.io import loadmat  # Slow to import.

    return dict(_flattened(loadmat(io.BytesIO(data), simplify_cells=True)))


def read_r(data: bytes, suffix: str, options: Options) -> Content:
    """Read an R data file (`.rda` or `.rds`) as a table or as named arrays.

    The result is a table if the file holds a data frame and no matrix. `options.variable` picks one
    of several data frames.
    """
    rdata = require("rdata", "instruments")
    # Keep data frames as dicts: those that rdata builds cannot hold a matrix in a column.
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {"data.frame": lambda frame, _: frame}
    with warnings.catch_warnings(action="ignore"):  # It warns of R classes it cannot convert.
        parsed = rdata.parser.parse_data(data, extension=".rda" if data[:2] == b"RD" else ".rds")
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    objects = found if data[:2] == b"RD" else {"x": found}
    arrays = dict(_flattened(objects))
    frames = [name for name, value in objects.items() if isinstance(value, dict)]
    if options.variable in frames:
        frames, arrays = [options.variable], dict(_flattened(objects[options.variable]))
    if any(array.ndim > 1 for array in arrays.values()) or not frames:
        return arrays
    if len(frames) > 1:
        raise VariableNeeded(f"it holds the tables {frames}. Pick one with variable=.")
    return _table_of((name, a.tolist()) for name, a in _flattened(objects[frames[0]]))


def _flattened(variables: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and value of each array among the variables of a MATLAB or R file, including
    those nested in structures (dicts).

    A field of a structure is named `structure.field` if there are several structures or a variable
    has its name, and otherwise just `field`. The column names of an R matrix are yielded as an
    array too.
    """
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
    """Extract the data, grid, ids and classes from a MATLAB data set of PLS_Toolbox.

    Its metadata are cell arrays with one row for each axis of the data: 0 for the cases, and 1 for
    the points.
    """

    def first(field: str, axis: int) -> Any:
        cell = fields[field][axis]
        while isinstance(cell, np.ndarray) and cell.dtype == object and cell.size:
            cell = cell[0]
        return cell

    places = {"position": ("axisscale", 1), "id": ("label", 0), "class": ("class", 0)}
    arrays = {"data": fields["data"]}
    for name, (field, axis) in places.items():
        if field in fields:
            arrays[name] = first(field, axis)
    return arrays


def _as_array(value: Any) -> np.ndarray | None:
    """Convert a value to an array of numbers or strings, with NaN or "" for missing entries.

    Returns None for a scalar, an empty array or any other kind of value.
    """
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    if isinstance(value, list) and not all(map(np.isscalar, value)):
        return None
    array = np.asarray(value)
    if array.dtype == object and array.ndim == 1 and not any(map(np.ndim, array)):
        array = np.array([cell if isinstance(cell, str) else _as_text(cell) for cell in array])
    return array if array.ndim and array.size and array.dtype.kind in "biufU" else None


def _as_text(cell: Any) -> str:
    """Return a value as a string, which is empty for None and NaN."""
    return "" if cell is None or cell != cell else str(cell)


def read_parquet(data: bytes, suffix: str, options: Options) -> Content:
    """Read a Parquet file as a table, or as named arrays if its cells hold whole curves."""
    return read_frame(require("pyarrow.parquet", "instruments").read_table(io.BytesIO(data)))


def read_frame(frame: Any) -> Content:
    """Convert a pandas, polars or pyarrow data frame to a `Table`.

    If a column has a whole curve in each cell, the result is a dict of arrays by column name
    instead.
    """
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
    """Build a `Table` of text cells from (name, values) pairs, with the names as its first row."""
    cells = [[as_cell(name), *map(as_cell, values)] for name, values in columns]
    rows = list(map(list, zip(*cells, strict=True)))
    return Table(rows, list(range(1, len(rows) + 1)), has_header=True)


def _columns(frame: Any) -> list[tuple[Any, list[Any]]]:
    """Return the (name, values) pair of each column of a pandas, polars or pyarrow data frame.

    A pandas index comes first, unless it is unnamed and holds integers.
    """
    if hasattr(frame, "column_names"):  # pyarrow
        pairs = zip(frame.column_names, frame.columns, strict=True)
        unnamed_index = "__index_level_0__"  # The column in which pandas saves an unnamed index.
        return [(name, column.to_pylist()) for name, column in pairs if name != unnamed_index]
    if not hasattr(frame, "iloc"):  # polars
        return [(column.name, column.to_list()) for column in frame.get_columns()]
    index, named = frame.index, list(frame.items())
    if any(index.names) or index.dtype.kind not in "iu":
        levels = [(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
        named = levels + named
    return [(name, column.tolist()) for name, column in named]
