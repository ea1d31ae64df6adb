"""Tables of pandas, polars and pyarrow, and Parquet files."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np

from fknn_jax._runtime.extras import require
from fknn_jax.io._content import Content
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table
from fknn_jax.io._values import as_cell


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns")


def read_parquet(data: bytes, suffix: str, options: Options) -> Content:
    return read_frame(require("pyarrow.parquet", "instruments").read_table(io.BytesIO(data)))


def read_frame(frame: Any) -> Content:
    """A table or, if a column has a whole curve in each cell, arrays."""
    columns = _columns(frame)
    if not columns or not len(columns[0][1]):
        raise ValueError("the table is empty.")
    if not any(np.ndim(values[0]) for _, values in columns):
        return table_of(columns)
    try:
        return {name: np.array(values) for name, values in columns}
    except ValueError:
        raise ValueError("its cells hold curves of unequal length. Use fk.resample.") from None


def table_of(columns: Iterable[tuple[Any, list[Any]]]) -> Table:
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
