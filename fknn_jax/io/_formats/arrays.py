"""Readers for NumPy, MATLAB, R and Parquet files, and for data frames in memory.

Reading never runs code from a file, so pickled objects are refused.
"""

import io
import math
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np

from fknn_jax._runtime.extras import require
from fknn_jax.io._dataset import PassedOver
from fknn_jax.io._formats.decode import check_size
from fknn_jax.io._options import Options, VariableNeeded
from fknn_jax.io._table import Arrays, Content, Table
from fknn_jax.io._values import as_cell, quoted


def read_numpy(data: bytes, suffix: str, options: Options) -> Arrays:
    """Return the arrays of a `.npz` file by name, or the array of a `.npy` file as "x"."""
    if not data.startswith(b"PK"):
        return _collected({"x": np.load(io.BytesIO(data), allow_pickle=False)})
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        return _collected(dict(archive))


def read_matlab(data: bytes, suffix: str, options: Options) -> Arrays:
    """Return the arrays of a MATLAB file by name, including those inside structures."""
    from scipy.io import loadmat  # Slow to import.

    return _collected(loadmat(io.BytesIO(data), simplify_cells=True))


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
    frames = [name for name, value in objects.items() if isinstance(value, dict)]
    if options.variable in frames:
        frames, objects = [options.variable], {options.variable: objects[options.variable]}
    arrays = _collected(objects)
    if not frames or any(a.ndim > 1 or a.dtype == object for a in arrays.by_name.values()):
        return arrays
    if len(frames) > 1:
        raise VariableNeeded(f"it holds the tables {frames}. Pick one with variable=.")
    return _table_of((n, a.tolist()) for n, a in _collected(objects[frames[0]]).by_name.items())


def _collected(variables: dict[str, Any]) -> Arrays:
    """Collect the arrays among the variables of a file, including those nested in structures.

    A field of a structure is named `structure.field` if there are several structures or a variable
    has its name, and otherwise just `field`. The column names of an R matrix become an array too.
    """
    found = Arrays({})
    variables = {str(n): _by_field(v) for n, v in variables.items() if not n.startswith("__")}
    several = sum(isinstance(value, dict) for value in variables.values()) > 1
    for name, value in variables.items():
        if isinstance(value, dict):
            inner = _collected(_toolbox_set(value) if {"data", "axisscale"} <= {*value} else value)
            found.unread.extend(inner.unread)
            for field, member in inner.by_name.items():
                title = f"{name}.{field}" if several or field in variables else field
                found.by_name[title] = member
                found.structures[title] = f"{name} {inner.structures.get(field, '')}"
        elif (array := _as_array(value)) is not None:
            found.by_name[name] = array
            if array.ndim == 2 and hasattr(value, "coords") and value.dims[1] in value.coords:
                found.by_name[f"{name} columns"] = np.asarray(value.coords[value.dims[1]])
        elif size := _count_numbers(value):
            what = (
                f"{quoted(name)}, whose {size:,} numbers do not form an array of up to three axes"
            )
            advice = "If it holds the curves, save them as (cases, channels, points)."
            found.unread.append(PassedOver(what, advice, size))
    return found


def _by_field(value: Any) -> Any:
    """Turn a MATLAB array of structures, one for each case, into a structure of lists. Any other
    value is returned unchanged.
    """
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        return {field: [item.get(field) for item in value] for field in value[0]}
    return value


def _count_numbers(value: Any) -> int:
    """Return how many numbers there are in the arrays within a value, however deeply nested."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return sum(map(_count_numbers, value))
    if getattr(value, "dtype", None) == np.dtype(object):
        return sum(map(_count_numbers, value.flat))
    shape = getattr(value, "shape", ())
    return math.prod(shape) if shape and value.dtype.kind in "iufc" else 0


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

    A list or cell array of curves is stacked if their shapes agree, and otherwise becomes an array
    of objects. Returns None for a scalar, an empty array or any other kind of value.
    """
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(np.float64), np.nan)
    is_cell_array = getattr(value, "dtype", None) == np.dtype(object) and np.ndim(value) == 1
    if isinstance(value, list) or is_cell_array:
        if any(isinstance(cell, list | np.ndarray) and len(cell) > 0 for cell in value):
            return _stacked(list(value))
        if isinstance(value, list) and not all(map(np.isscalar, value)):
            return None
    array = np.asarray(value)
    if array.dtype == object and array.ndim == 1:
        array = np.array([cell if isinstance(cell, str) else _as_text(cell) for cell in array])
    array = array.squeeze() if array.ndim > 3 else array
    return array if 0 < array.ndim <= 3 and array.size and array.dtype.kind in "biufcU" else None


def _stacked(cells: list[Any]) -> np.ndarray | None:
    """Return one array of the curves of several cases, or None if the cells are not all curves.

    If their shapes differ, it is an array of objects, each with its points on the last axis.
    """
    if not all(isinstance(cell, np.ndarray) and cell.dtype.kind in "iuf" for cell in cells):
        return None
    shapes = {cell.shape for cell in cells}
    if {*map(len, shapes)} not in ({1}, {2}) or not all(cell.size for cell in cells):
        return None
    if len(shapes) == 1:
        return np.stack(cells)
    if len({shape[:-1] for shape in shapes}) > 1:
        cells = [cell.T for cell in cells]
    return np.fromiter(cells, object) if len({cell.shape[:-1] for cell in cells}) == 1 else None


def _as_text(cell: Any) -> str:
    """Return a value as a string, which is empty for None and NaN."""
    return "" if cell is None or not np.size(cell) or cell != cell else str(cell)


def read_parquet(data: bytes, suffix: str, options: Options) -> Content:
    """Read a Parquet file as a table, or as named arrays if its cells hold whole curves."""
    return read_frame(require("pyarrow.parquet", "instruments").read_table(io.BytesIO(data)))


def read_frame(frame: Any) -> Content:
    """Convert a pandas, polars or pyarrow data frame to a `Table`.

    If a column has a whole curve in each cell, the result is an array for each column instead.
    """
    columns = _columns(frame)
    if not columns or not len(columns[0][1]):
        raise ValueError("the table is empty.")
    if not any(np.ndim(values[0]) for _, values in columns):
        return _table_of(columns)
    return _collected(
        {
            str(name): [np.array(v, float) for v in values]
            if np.ndim(values[0])
            else np.array(values)
            for name, values in columns
        }
    )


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
        if frame.schema.pandas_metadata:  # It records the index, which may have no column.
            return _columns(frame.to_pandas())
        pairs = zip(frame.column_names, frame.columns, strict=True)
        return [(name, column.to_pylist()) for name, column in pairs]
    if not hasattr(frame, "iloc"):  # polars
        return [(column.name, column.to_list()) for column in frame.get_columns()]
    index, named = frame.index, list(frame.items())
    if any(index.names) or index.dtype.kind not in "iu":
        levels = [(name, index.get_level_values(i)) for i, name in enumerate(index.names)]
        named = levels + named
    return [(name, column.tolist()) for name, column in named]
