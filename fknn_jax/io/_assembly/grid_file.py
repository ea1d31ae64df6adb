"""Give curves the grid that a separate file lists."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from fknn_jax.io._axis import column_label
from fknn_jax.io._checks.axis import with_compact_times_converted
from fknn_jax.io._dataset import Dataset, with_grid_label, with_notes
from fknn_jax.io._formats.parse import parse_small_table
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers, to_positions
from fknn_jax.io._steps import is_count, is_monotonic, starts_with_placeholder
from fknn_jax.io._table import Table


def with_grid(data: Dataset, file: Path, options: Options) -> Dataset:
    """Return the data set with its grid replaced by the positions in `file`.

    The positions are one row or one column of the file, with or without a heading.
    """
    if isinstance(data.x, list):
        raise ValueError("one grid cannot be used for curves that differ in length or positions.")
    grid, label = _positions(parse_small_table(file, options), options)
    if len(grid) != data.x.shape[-1]:
        message = f"it has {len(grid)} positions for curves of {data.x.shape[-1]} points."
        if len(grid) == len(data.x):
            message += ' If each column is a curve, pass layout="columns".'
        raise ValueError(message)
    data = with_notes(with_grid_label(replace(data, grid=grid), label), grid=file.name)
    return with_compact_times_converted(data)


def _positions(table: Table, options: Options) -> tuple[Float[np.ndarray, " T"], str | None]:
    """Return the grid and its axis title, from the table of a file that lists grid positions.

    The grid is the table's only strictly monotonic column, or row if the table is wide, without any
    heading. Row numbers (1, 2, 3, …) are taken only if nothing else is monotonic.
    """
    if len(table.rows) > table.width:
        series = [(table.column(j), table.lines) for j in range(table.width)]
    else:
        series = [(row, [n] * len(row)) for row, n in zip(table.rows, table.lines, strict=True)]
    # pandas writes a 0 above an unnamed column, and a blank above the row numbers beside it.
    first_cells = approximate_numbers([cells[0] for cells, _ in series])
    has_heading = not np.isfinite(first_cells).all() or starts_with_placeholder(
        approximate_numbers(series[0][0][:3])
    )
    start = int(has_heading)
    numbers = [approximate_numbers(cells[start:]) for cells, _ in series]
    monotonic = [i for i, values in enumerate(numbers) if is_monotonic(values)]
    candidates = [i for i in monotonic if not is_count(numbers[i])]
    if not candidates:
        candidates = monotonic[:1]
    if len(candidates) != 1:
        raise ValueError(
            f"{len(candidates)} of its rows or columns rise or fall, but a grid needs exactly one."
        )
    cells, lines = series[candidates[0]]
    grid = to_positions(cells[start:], lines[start:], options, table.ambiguous_points)
    return grid, column_label(cells[:start], cells[start])
