"""Extracting curves, grids and column names from pandas, polars, pyarrow, xarray and scikit-fda
objects. They are recognised by their attributes, so none of those packages is imported.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from fknn_jax._curves.grid import Positions, same_grid
from fknn_jax._inputs.axis import axis_label, common_label, label_of, unit_in
from fknn_jax._runtime.checks import warn

ROW_NUMBERS = re.compile(r"|unnamed: \d+|index|level_0|__index_level_0__|row[._ ]?(names?|nr)?")
"""The pattern of lower-case column names under which tables commonly store their row numbers."""


class Unwrapped(NamedTuple):
    """The curves taken out of a table or labelled array, with the grid and names that it had."""

    values: Any
    """The values of the curves, not yet checked, in any form that `as_floats` accepts."""
    grid: Any = None
    """The positions that came with the curves: one sequence for all curves, a list with one
    sequence for each curve, or None.
    """
    columns: tuple[str, ...] | None = None
    channels: tuple[str, ...] | None = None
    strict_grid: bool = True
    """Whether it is an error if `grid` differs from the model's grid.

    It is False for positions that were only inferred, such as xarray coordinates. If the model's
    grid is just 1 … T, these cause only a warning, so that programs for release 0.1 keep running.
    """
    label: str | None = None
    """The name and unit of the positions that came with the curves, if they are known."""


def is_container(x: Any) -> bool:
    """Return whether `x` carries labels or a mask that `numpy.asarray` would discard, as a
    DataFrame, a dict or a masked array does.
    """
    if isinstance(x, list | tuple):
        return any(map(is_container, x[:1])) or any(map(np.ma.isMaskedArray, x))
    attributes = "columns", "dims", "data_matrix", "iloc", "keys", "mask"
    return not hasattr(x, "toarray") and any(hasattr(x, attribute) for attribute in attributes)


def unwrap(x: Any, what: str = "x", length: int | None = None, quiet: bool = False) -> Unwrapped:
    """Extract the curves from an array, table or labelled array, with any grid and names it has.

    `what` is the name of the argument in messages, and `length` is the expected number of points
    per curve, if known. `quiet` turns off warnings about a table's columns. It is set for new
    cases, because the training data have already caused the same warnings.
    """
    if hasattr(x, "data_matrix") and hasattr(x, "grid_points"):  # scikit-fda
        if len(x.grid_points) != 1:
            raise ValueError(f"{what} has a domain of {len(x.grid_points)} dimensions, not curves")
        curves = np.swapaxes(x.data_matrix, 1, 2)
        curves = curves[:, 0] if curves.shape[1] == 1 else curves
        name = (getattr(x, "argument_names", None) or [None])[0]
        return Unwrapped(curves, x.grid_points[0], label=axis_label(name))
    if hasattr(x, "dims") and hasattr(x, "indexes") and np.ndim(x) > 1:  # xarray
        points, channels = (_names(x.indexes.get(x.dims[axis])) for axis in (-1, 1))
        grid = _coordinate(x)
        channels = channels if x.ndim == 3 else None
        columns = None if grid else points
        return Unwrapped(x.values, grid, columns, channels, False, _coordinate_label(x))
    if hasattr(x, "columns"):
        return _unwrap_table(x, what, length, quiet)
    return _unwrap_series(x)


def facing(grid: Positions, data_grid: Any) -> Positions:
    """Return the user's `grid`, reversed with a warning if it is the reverse of `data_grid`.

    `data_grid` holds the positions that came with the curves, such as a table's header, or is None.
    """
    if len(grid) > 1 and data_grid is not None and same_grid(grid[::-1], tuple(data_grid)):
        warn("the positions that came with x are those of grid in reverse; the order of x is used")
        return grid[::-1]
    return grid


def ids_of(x: Any) -> list[Any] | None:
    """Return the row labels of a pandas or xarray object, or None if `x` has none."""
    if hasattr(x, "dims") and hasattr(x, "indexes") and np.ndim(x):
        index = x.indexes.get(x.dims[0])
        return None if index is None else list(index)
    return list(x.index) if hasattr(x, "iloc") else None


def check_same_order(arguments: dict[str, Any]) -> None:
    """Warn if the pandas or xarray `arguments` have the same row labels in different orders.

    Cases are matched by position, which pairs the wrong rows if one argument has been reordered.
    """
    indexed = [(name, ids) for name, value in arguments.items() if (ids := ids_of(value))]
    for name, ids in indexed[1:]:
        first, expected = indexed[0]
        if ids != expected and set(ids) == set(expected):
            warn(
                f"{name} has the ids of {first} in another order, but cases are matched by "
                f"position. To match them by id pass {name}.loc[{first}.index]; if the positions "
                f"are right, pass {name}.to_numpy()."
            )


def _unwrap_table(table: Any, what: str, length: int | None, quiet: bool) -> Unwrapped:
    """Extract the curves from a pandas, polars or pyarrow table that has one case per row.

    Numeric column names become the grid, unless they are just 0, 1, 2, …. A column whose name marks
    it as row numbers is dropped.
    """
    is_arrow = hasattr(table, "column_names")
    header = list(table.column_names if is_arrow else table.columns)
    values = np.asarray(table)
    if values.dtype == object and values.size and np.ndim(values.flat[0]):  # A curve in each cell.
        cells = values[:, 0].tolist() if len(header) == 1 else values.tolist()
        channels = _names(header) if len(header) > 1 else None
        return _unwrap_series(values[:, 0])._replace(values=cells, channels=channels)

    row_number_columns = [
        i for i, name in enumerate(header) if ROW_NUMBERS.fullmatch(str(name).lower())
    ]
    if len(row_number_columns) == 1 and len(header) > 2 and len(header) != length:
        if not quiet:
            warn(
                f"the column {header[row_number_columns[0]]!r} of {what} numbers its rows, and "
                "was left out"
            )
        del header[row_number_columns[0]]
        values = np.delete(values, row_number_columns, axis=1)
    grid = as_positions(header)
    # The -1 keeps a column named 0 from being mistaken for a header that counts from 0.
    text_names = [name for name in header if not as_positions([name, -1])]
    if not quiet and 0 < 4 * len(text_names) < len(header) and values.dtype != object:
        warn(
            f"the column {text_names[0]!r} of {what} is taken as a point of the curves, so the "
            "other names are not taken as their grid; drop it if it is not part of the curves"
        )
    if not quiet:
        _warn_if_sorted_as_text([str(name) for name in header], what)
    unit = None if grid else unit_in([str(name) for name in header])
    label = axis_label(getattr(table.columns, "name", None), unit)
    is_strict = not is_arrow and not row_number_columns
    return Unwrapped(values, grid, _names(header), strict_grid=is_strict, label=label)


def _warn_if_sorted_as_text(names: list[str], what: str) -> None:
    """Warn if numbered column names are in alphabetical order, like t1, t10, t2."""
    points = positions_in(tuple(names)) if names == sorted(names) else None
    if points and len({*points}) == len(points) and not _is_monotonic(points):
        turn = int(np.argmax(np.diff(points) < 0))
        warn(
            f"the columns of {what} are sorted as text, with {names[turn + 1]!r} after "
            f"{names[turn]!r}, and are used in that order; fk.io.read({what}) sorts them by number"
        )


def _unwrap_series(curves: Any) -> Unwrapped:
    """Return a sequence of curves as `Unwrapped`. If they are pandas Series or xarray DataArrays,
    their indexes supply the grid and its axis label.
    """
    grid = _grids_of_series(curves)
    label = None if grid is None else common_label(map(_coordinate_label, curves))
    return Unwrapped(curves, grid, strict_grid=False, label=label)


def _names(header: Any) -> tuple[str, ...] | None:
    return None if header is None else tuple(map(str, header))


def as_positions(names: Any) -> list[float] | None:
    """Convert column names or index labels to grid positions.

    It returns None if any of them is not a number, or if they are just the default labels 0, 1, 2,
    ….
    """
    try:
        points = [float(name) for name in names]
    except (TypeError, ValueError):
        return None
    return None if points == list(range(len(points))) else points


def positions_in(names: tuple[str, ...]) -> Positions | None:
    """Return the numbers contained in column names such as "X400", "X402" or "400 nm", "402 nm".

    It returns None unless there are at least two names, and they differ only in that number.
    """
    parts = [
        re.fullmatch(r"(\D*?)((?<!\w)-?\d+|\d+)(?:[.,_](\d+))?(\D.*)?", name) for name in names
    ]
    matches = [match for match in parts if match]
    if len(matches) < max(len(names), 2) or len({(match[1], match[4]) for match in matches}) > 1:
        return None
    return tuple(float(f"{match[2]}.{match[3] or 0}") for match in matches)


def positions_with_unit(names: tuple[str, ...] | None) -> Positions | None:
    """Return the numbers in column names that have a unit, such as "400 nm", "402 nm".

    It returns None for other names, and unless the numbers rise or fall throughout.
    """
    points = positions_in(names) if names and unit_in(names) else None
    return points if _is_monotonic(points) else None


def _is_monotonic(points: Any) -> bool:
    steps = np.diff(points or [0, 0])
    return bool((steps > 0).all() or (steps < 0).all())


def _coordinate_label(x: Any) -> str | None:
    """Return the name and unit of the last axis of a pandas Series or xarray DataArray."""
    return label_of(x[x.dims[-1]] if hasattr(x, "dims") else x.index)


def _coordinate(x: Any) -> list[float] | None:
    """Return the labels along the last axis of a pandas Series or xarray DataArray as grid
    positions, or None unless they are strictly increasing or decreasing numbers other than 0, 1, 2,
    ….
    """
    if hasattr(x, "dims") and hasattr(x, "indexes"):
        points = as_positions(x.indexes.get(x.dims[-1]) if x.dims else None)
    else:
        points = as_positions(x.index) if hasattr(x, "iloc") and x.ndim == 1 else None
    return points if _is_monotonic(points) else None


def _grids_of_series(curves: Any) -> Any:
    """Return the positions in the indexes of a sequence of pandas Series or xarray DataArrays.

    The result is one grid if all curves share it, and otherwise a list with a grid for each curve.
    It is None if any curve has no positions, or if differing indexes are only row numbers.
    """
    if not isinstance(curves, list | tuple) and str(getattr(curves, "dtype", "")) != "object":
        return None
    grids = [_coordinate(curve) for curve in curves] if getattr(curves, "ndim", 1) else []
    if not grids or not all(grids):
        return None
    if all(grid == grids[0] for grid in grids):
        return grids[0]
    are_row_numbers = all((np.diff(np.array(grid)) == 1).all() for grid in grids)
    return None if are_row_numbers else grids


def check_layout(curves: np.ndarray, what: str) -> None:
    """Warn if an array of curves seems to have its channel and time axes swapped, or to have row
    numbers in its first column.
    """
    points = curves.shape[-1] if curves.ndim == 3 else 0
    if 0 < points <= 16 and curves.shape[1] > (1 if points == 1 else 8 * points):
        warn(
            f"{what} has shape {curves.shape}, which means {curves.shape[1]} channels of "
            f"{curves.shape[2]} point(s). If time is on the middle axis, as in tslearn, pass "
            f"{what}.swapaxes(1, 2); pass plain numbers as a dict."
        )
    if curves.ndim == 2 and len(curves) >= 8 and curves.shape[1] > 2:
        counts = [(np.diff(curves[:, j]) == 1).all() and curves[0, j] in (0, 1) for j in (0, 1)]
        if counts[0] and not counts[1]:
            warn(
                f"the first column of {what} counts its rows; if it is not part of the curves, "
                f"pass {what}[:, 1:]"
            )
