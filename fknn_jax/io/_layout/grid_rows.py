"""Finding the grid in a table with one curve per row.

The positions may be in the column names or in a further header row below them. A row of positions
among the curves is an error.
"""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io import _steps as steps
from fknn_jax.io._axis import corner_title, header_label
from fknn_jax.io._dataset import Dataset, with_grid_label, with_notes, with_position_cells
from fknn_jax.io._layout import names
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers, is_clock, to_positions
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing


def lift_grid_rows(table: Table) -> Table:
    """In a table with one curve per row, remove the rows between the header and the curves that
    hold grid positions or the temperatures logged by a plate reader.

    Unless the column names hold positions already, the first removed row that does is kept as
    `table.positions`, and later becomes the grid.
    """
    while (table.positions or table.names) and len(table.rows) > 1:
        header = table.positions or table.names or []
        row, rest = _with_minutes(table.rows[0]), table.below(1)
        is_temperature = names.is_temperature_name(row[0])
        if not is_temperature or any(map(names.is_temperature_name, rest.column(0))):
            columns = _grid_columns(table, row)
            if not columns:
                break
            if _replaces_header([header[j] for j in columns], [row[j] for j in columns]):
                positions = [cell if j in columns else "" for j, cell in enumerate(row)]
                title = next(filter(names.is_axis_name, row[: columns.start]), "")
                rest = replace(
                    rest, positions=positions, positions_line=table.lines[0], positions_title=title
                )
        table = rest
    return table


def _with_minutes(row: list[str]) -> list[str]:
    """Rewrite cells like `1 h` as `1 h 0 min` in a row of times, so that they parse as times."""
    if not any(map(is_clock, row)):
        return row
    return [f"{cell} 0 min" if re.fullmatch(r"\d+ ?h", cell) else cell for cell in row]


def _replaces_header(header: list[str], row: list[str]) -> bool:
    """Return whether a table's grid should come from `row`, a second header row, rather than from
    the column names in the `header` above it.

    That is so if the names hold no grid positions, or only serial numbers like `V101`, `V102`.
    """
    numbers = names.positions_in(header)
    if not _are_positions(numbers):
        return True
    is_serial = steps.is_numbering(numbers) and (numbers.min() < 20 or header[0][:1].isalpha())
    return is_serial and not steps.is_count(np.sort(approximate_numbers(row)))


def _are_positions(numbers: steps.Series) -> bool:
    """Return whether the numbers in a header rise or fall, and are not just column numbers."""
    return steps.is_monotonic(numbers) and not (steps.is_consecutive(numbers) and numbers[0] < 20)


def _grid_columns(table: Table, row: list[str]) -> range | None:
    """Return the columns in which `row`, the table's first row of data, holds grid positions.

    The result is None if the row looks like a curve. To count as positions, its numbers must rise
    or fall throughout, and the row must be named like an axis or differ from the rows below it in
    range, in spacing or by lacking an id.
    """
    others = table.rows[1:51]
    values = approximate_numbers(row)
    run = names.longest_run(table.names or ())
    points = run if len(run) > 2 else np.flatnonzero(np.isfinite(values)).tolist()
    columns = range(points[0], points[-1] + 1) if points else range(0)
    positions = values[columns.start : columns.stop]
    positions = positions[np.isfinite(positions)]  # A missing position is reported later.
    if len(positions) < max(3, 0.75 * len(columns)) or not steps.is_monotonic(positions):
        return None
    curves = np.array([approximate_numbers(r[columns.start : columns.stop]) for r in others])
    beside = [j for j in range(len(row)) if j not in columns]
    if any(names.is_position_name(row[j]) and row[j] not in table.column(j)[1:] for j in beside):
        return columns
    curves_not_monotone = 2 * sum(map(steps.is_monotonic, curves)) < len(curves)
    far = steps.is_far(positions, curves[len(curves) // 2 :])
    lacks_id = any(
        is_missing(row[j]) and not any(is_missing(other[j]) for other in others[-3:])
        for j in beside
    )
    has_class = any(table.holds_text(j) and row[j] in table.column(j)[1:] for j in beside if row[j])
    regular, even = steps.is_regular(positions), steps.is_evenly_spaced(positions)
    if lacks_id:
        found = far or (regular and (curves_not_monotone or even))
    else:
        even = even and len(positions) > 4 and not any(map(steps.is_evenly_spaced, curves[-3:]))
        signs = (far and regular and curves_not_monotone) or (even and (far or curves_not_monotone))
        found = signs and not has_class
    return columns if found else None


def with_header_grid(data: Dataset, table: Table, curve: list[int], options: Options) -> Dataset:
    """Return the data set with the grid that is written in the header of the columns `curve`, such
    as 400, 402 for `X400`, `X402`, and with the axis title that stands above or beside them.

    It is unchanged if there is no header, or if the names differ in more than a number.
    """
    header = table.positions or table.names
    if not header:
        return data
    cells, line = [header[j] for j in curve], table.positions_line or table.header_line
    numbers = names.numbers_in(cells)
    if numbers is None:
        matches = (re.search(r"\d+([.,]\d+)?", cell) for cell in cells)
        first_numbers = approximate_numbers([match[0] for match in matches if match])
        is_numbered = 2 * len(first_numbers) > len(cells) and _are_positions(first_numbers)
        if options.grid is None and is_numbered:
            warn(
                f"The names {table.span(curve)} differ in more than a number, so the grid only "
                "counts the points. Make them alike, or pass grid=False to confirm that."
            )
        return data
    lines, title = [line] * len(curve), table.positions_title
    if not table.positions and curve[0] > 0:
        title = corner_title(header[curve[0] - 1])
    data = replace(data, grid=to_positions(numbers, lines, options, table.ambiguous_points))
    data = with_grid_label(with_position_cells(data, lines, cells), header_label(cells, title))
    return with_notes(data, grid=f"line {line}")


def refuse_inner_header(table: Table, curve: list[int], x: Float[np.ndarray, "n T"]) -> None:
    """Raise a `ValueError` if a row of the curves `x` looks like a header row of grid positions.

    This happens when two tables were pasted one below the other in a file. `curve` lists the
    columns of `table` from which `x` was read.
    """
    if x.shape[1] < 4:
        return
    rising, falling = (x[:, 1:] > x[:, :-1]).all(1), (x[:, 1:] < x[:, :-1]).all(1)
    steady = rising | falling
    if not steady.any():
        return
    header = table.positions or table.names
    grid = names.positions_in([header[j] for j in curve] if header else [])
    rest = x[~steady][np.isfinite(x[~steady])]
    if rest.size and steady.mean() <= 0.5:
        range_of_curves = np.array([rest.min(), rest.max()])
    else:
        range_of_curves = rest[:0]
    for i in np.flatnonzero(steady):
        values = x[i].clip(-1e100, 1e100)
        repeats = np.array_equal(values, grid) and not steps.is_count(grid)
        like_header = steps.is_evenly_spaced(values) or (
            len(grid) > 0 and steps.is_regular(values) and not steps.is_far(values, grid)
        )
        if repeats or (like_header and steps.is_far(values, range_of_curves)):
            if i == 0 and not header:
                raise ValueError(
                    f"line {table.lines[0]} seems to hold positions. Pass header=True."
                )
            raise ValueError(
                f"line {table.lines[i]} looks like a header with positions, not like a curve. Save "
                "each table in a file of its own and read the list of files, or delete the line."
            )
