"""What DataFrames and scikit-fda's FDataGrid say about their curves, without importing either."""

from typing import Any

import numpy as np


def unwrap(x: Any) -> tuple[Any, Any]:
    """The curves, and the grid that came with them or None.

    A numeric header is a grid, unless it only counts the columns from 0.
    """
    if hasattr(x, "data_matrix") and hasattr(x, "grid_points"):
        if len(x.grid_points) != 1:
            raise ValueError(f"x has a domain of {len(x.grid_points)} dimensions, not curves")
        curves = np.swapaxes(x.data_matrix, 1, 2)
        return curves[:, 0] if curves.shape[1] == 1 else curves, x.grid_points[0]
    try:
        points = [float(column) for column in x.columns]
    except (AttributeError, TypeError, ValueError):
        return x, None
    return x, None if points == list(range(len(points))) else points


def column_names(x: Any) -> tuple[str, ...] | None:
    """A DataFrame's header, unless it is a grid."""
    if hasattr(x, "columns") and unwrap(x)[1] is None:
        return tuple(map(str, x.columns))
    return None
