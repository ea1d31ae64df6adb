"""What tables and labelled arrays say about their curves, without importing their packages."""

import re
from typing import Any, NamedTuple

import numpy as np

from fknn_jax._curves.grid import Positions, same_grid
from fknn_jax._runtime.checks import warn

ROW_NUMBERS = re.compile(r"|unnamed: \d+|index|level_0|__index_level_0__|row[._ ]?(names?|nr)?")


class Unwrapped(NamedTuple):
    values: Any
    """Anything that `as_floats` takes."""
    grid: Any = None
    """The positions that came with the curves: one sequence, or a list with one for each."""
    columns: tuple[str, ...] | None = None
    channels: tuple[str, ...] | None = None
    binding: bool = True
    """False for coordinates that release 0.1 ignored, so that a conflict is only a warning."""


def is_container(x: Any) -> bool:
    """Whether `numpy.asarray` would lose something of it."""
    if isinstance(x, list | tuple):
        return any(map(is_container, x[:1])) or any(map(np.ma.isMaskedArray, x))
    marks = "columns", "dims", "data_matrix", "iloc", "keys", "mask"
    return not hasattr(x, "toarray") and any(hasattr(x, mark) for mark in marks)


def unwrap(x: Any, what: str = "x", length: int | None = None, quiet: bool = False) -> Unwrapped:
    """The curves and their description. `length` is their number of points, if that is known.

    `quiet` is for new cases, whose like has been remarked on in the training data.
    """
    if hasattr(x, "data_matrix") and hasattr(x, "grid_points"):  # scikit-fda
        if len(x.grid_points) != 1:
            raise ValueError(f"{what} has a domain of {len(x.grid_points)} dimensions, not curves")
        curves = np.swapaxes(x.data_matrix, 1, 2)
        return Unwrapped(curves[:, 0] if curves.shape[1] == 1 else curves, x.grid_points[0])
    if hasattr(x, "dims") and hasattr(x, "indexes") and np.ndim(x) > 1:  # xarray
        points, channels = (_names(x.indexes.get(x.dims[axis])) for axis in (-1, 1))
        grid = _coordinate(x)
        channels = channels if x.ndim == 3 else None
        return Unwrapped(x.values, grid, None if grid else points, channels, binding=False)
    if hasattr(x, "columns"):
        return _table(x, what, length, quiet)
    return Unwrapped(x, _own_grids(x), binding=False)


def facing(grid: Positions, own: Any) -> Positions:
    """The grid that was passed, or its reverse if the curves' own positions are that."""
    if len(grid) > 1 and own is not None and same_grid(grid[::-1], tuple(own)):
        warn("the positions that came with x are those of grid in reverse; their order is taken")
        return grid[::-1]
    return grid


def ids_of(x: Any) -> list[Any] | None:
    """The labels of the rows, for pandas and xarray."""
    if hasattr(x, "dims") and hasattr(x, "indexes") and np.ndim(x):
        index = x.indexes.get(x.dims[0])
        return None if index is None else list(index)
    return list(x.index) if hasattr(x, "iloc") else None


def check_same_order(arguments: dict[str, Any]) -> None:
    """Cases are matched by position, which is wrong if one argument was sorted or shuffled."""
    indexed = [(name, ids) for name, value in arguments.items() if (ids := ids_of(value))]
    for name, ids in indexed[1:]:
        first, expected = indexed[0]
        if ids != expected and set(ids) == set(expected):
            warn(
                f"{name} has the ids of {first} in another order, but cases are matched by "
                f"position. To match them by id pass {name}.loc[{first}.index]; if the positions "
                f"are right, pass {name}.to_numpy()."
            )


def _table(table: Any, what: str, length: int | None, quiet: bool) -> Unwrapped:
    """pandas, polars or pyarrow. A numeric header is the grid, unless it only counts from 0."""
    is_arrow = hasattr(table, "column_names")
    header = list(table.column_names if is_arrow else table.columns)
    values = np.asarray(table)
    if values.dtype == object and values.size and np.ndim(values.flat[0]):  # A curve in each cell.
        cells = values[:, 0].tolist() if len(header) == 1 else values.tolist()
        channels = _names(header) if len(header) > 1 else None
        return Unwrapped(cells, _own_grids(values[:, 0]), channels=channels, binding=False)

    stray = [i for i, name in enumerate(header) if ROW_NUMBERS.fullmatch(str(name).lower())]
    if len(stray) == 1 and len(header) > 2 and len(header) != length:
        if not quiet:
            warn(f"the column {header[stray[0]]!r} of {what} numbers its rows, and was left out")
        del header[stray[0]]
        values = np.delete(values, stray, axis=1)
    grid, words = as_positions(header), [name for name in header if not as_positions([name, -1])]
    if not quiet and 0 < 4 * len(words) < len(header) and values.dtype != object:
        warn(
            f"the column {words[0]!r} of {what} is taken as a point of the curves, so the other "
            "names are not taken as their grid; drop it if it is no such point"
        )
    return Unwrapped(values, grid, _names(header), binding=not is_arrow and not stray)


def _names(header: Any) -> tuple[str, ...] | None:
    return None if header is None else tuple(map(str, header))


def as_positions(names: Any) -> list[float] | None:
    """Names as numbers, unless they are none or only count from 0."""
    try:
        points = [float(name) for name in names]
    except (TypeError, ValueError):
        return None
    return None if points == list(range(len(points))) else points


def positions_in(names: tuple[str, ...]) -> Positions | None:
    """The numbers in names that differ in nothing else."""
    parts = [
        re.fullmatch(r"(\D*?)((?<!\w)-?\d+|\d+)(?:[.,_](\d+))?(\D.*)?", name) for name in names
    ]
    matches = [match for match in parts if match]
    if len(matches) < max(len(names), 2) or len({(match[1], match[4]) for match in matches}) > 1:
        return None
    return tuple(float(f"{match[2]}.{match[3] or 0}") for match in matches)


def _coordinate(x: Any) -> list[float] | None:
    """The numbers along the last axis of a Series or DataArray, if they rise or fall."""
    if hasattr(x, "dims") and hasattr(x, "indexes"):
        points = as_positions(x.indexes.get(x.dims[-1]) if x.dims else None)
    else:
        points = as_positions(x.index) if hasattr(x, "iloc") and x.ndim == 1 else None
    steps = np.diff(points or [0, 0])
    return points if (steps > 0).all() or (steps < 0).all() else None


def _own_grids(curves: Any) -> Any:
    """For a sequence of Series or DataArrays."""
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
    """Warn of an array that is valid, but probably not what was meant."""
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
                f"the first column of {what} counts its rows; if it is no point, pass {what}[:, 1:]"
            )
