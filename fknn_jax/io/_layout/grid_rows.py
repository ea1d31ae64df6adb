"""Rows of positions in a table with one curve per row: in the header, below it, or astray."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io import _steps as steps
from fknn_jax.io._layout.names import (
    is_position_name,
    is_temperature_name,
    numbered_runs,
    numbers_in,
)
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock, rough, to_positions
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, shown


def lift_grid_rows(table: Table) -> Table:
    """Take further header rows out of the cases. The first row with true positions is the grid."""
    while (header := table.positions or table.names) and len(table.rows) > 1:
        row, rest = _with_minutes(table.rows[0]), table.below(1)
        if is_temperature_name(row[0]) and not any(map(is_temperature_name, rest.column(0))):
            table = rest
        elif columns := _grid_columns(table, row):
            if _gives_way([header[j] for j in columns], [row[j] for j in columns]):
                positions = [cell if j in columns else "" for j, cell in enumerate(row)]
                rest = replace(rest, positions=positions, positions_line=table.lines[0])
            table = rest
        else:
            break
    return table


def _with_minutes(row: list[str]) -> list[str]:
    """Spell `1 h` like its neighbour `1 h 10 min`."""
    if not any(map(is_clock, row)):
        return row
    return [f"{cell} 0 min" if re.fullmatch(r"\d+ ?h", cell) else cell for cell in row]


def _gives_way(names: list[str], row: list[str]) -> bool:
    """Whether the names only number the columns, so that the row below has the positions."""
    if not _has_positions(names):
        return True
    numbers = rough(numbers_in(names) or [])
    like_names = numbers.min() < 20 or names[0][:1].isalpha()
    return like_names and steps.is_numbering(numbers) and not steps.is_count(np.sort(rough(row)))


def _has_positions(names: list[str]) -> bool:
    """Whether the names hold numbers that do more than count the columns."""
    numbers = rough(numbers_in(names) or [])
    counts = steps.is_count(numbers) or (steps.is_consecutive(numbers) and numbers[0] < 20)
    return steps.is_steady(numbers) and not counts


def _grid_columns(table: Table, row: list[str]) -> range | None:
    """The columns in which the first row holds positions rather than a curve, if it does."""
    others = table.rows[1:51]
    values = rough(row)
    runs = numbered_runs(table.names or ())
    if runs and len(runs[0]) > 2:
        columns = range(runs[0][0], runs[0][-1] + 1)
    else:
        numeric = np.flatnonzero(np.isfinite(values))
        columns = range(numeric[0], numeric[-1] + 1) if len(numeric) else range(0)
    own = values[columns.start : columns.stop]
    own = own[np.isfinite(own)]  # a missing position is reported once the row is the header
    if len(own) < max(3, 0.75 * len(columns)) or not steps.is_steady(own):
        return None
    curves = np.array([rough(other[columns.start : columns.stop]) for other in others])
    beside = [j for j in range(len(row)) if j not in columns]
    if any(is_position_name(row[j]) and row[j] not in table.column(j)[1:] for j in beside):
        return columns
    unlike = 2 * sum(map(steps.is_steady, curves)) < len(curves)
    far = steps.is_far(own, curves[len(curves) // 2 :])
    nameless = any(
        is_missing(row[j]) and not any(is_missing(other[j]) for other in others[-3:])
        for j in beside
    )
    has_class = any(table.holds_text(j) and row[j] in table.column(j)[1:] for j in beside if row[j])
    if nameless:
        found = far or (steps.is_regular(own) and (unlike or steps.is_even(own)))
    else:
        even = steps.is_even(own) and len(own) > 4 and not any(map(steps.is_even, curves[-3:]))
        found = not has_class and (
            (far and steps.is_regular(own) and unlike) or (even and (far or unlike))
        )
    return columns if found else None


def header_grid(table: Table, curve: list[int], options: Options) -> Float[np.ndarray, " T"] | None:
    """The positions that the header gives for the curve's columns."""
    if not (header := table.positions or table.names):
        return None
    names, line = [header[j] for j in curve], table.positions_line or table.header_line
    numbers = numbers_in(names)
    if numbers is None:
        spelt = [found[0] for name in names if (found := re.search(r"\d+([.,]\d+)?", name))]
        if options.grid is None and 2 * len(spelt) > len(names) and _has_positions(spelt):
            warn(
                f"The names {table.span(curve)} differ in more than a number, so the grid only "
                "counts the points. Make them alike, or pass grid=False to confirm that."
            )
        return None
    grid = to_positions(numbers, [line] * len(curve), options, table.doubt_points)
    if (turn := steps.first_turn(grid)) is not None:
        raise ValueError(
            f"line {line}: the positions must rise or fall throughout, but {shown(names[turn])} "
            f"follows {shown(names[turn - 1])}. Correct the header, or list the columns in order "
            "with curve=."
        )
    return grid


def refuse_inner_header(table: Table, curve: list[int], x: Float[np.ndarray, "n T"]) -> None:
    """Refuse a row of positions among the curves, as where two tables were stacked."""
    if x.shape[1] < 4:
        return
    rising, falling = (x[:, 1:] > x[:, :-1]).all(1), (x[:, 1:] < x[:, :-1]).all(1)
    steady = rising | falling
    if not steady.any():
        return
    names = table.positions or table.names
    grid = rough(numbers_in([names[j] for j in curve]) or []) if names else np.empty(0)
    rest = x[~steady][np.isfinite(x[~steady])]
    ends = np.array([rest.min(), rest.max()]) if rest.size and steady.mean() <= 0.5 else rest[:0]
    for i in np.flatnonzero(steady):
        values = x[i].clip(-1e100, 1e100)
        repeats = np.array_equal(values, grid) and not steps.is_count(grid)
        like_header = steps.is_even(values) or (
            len(grid) > 0 and steps.is_regular(values) and not steps.is_far(values, grid)
        )
        if repeats or (like_header and steps.is_far(values, ends)):
            if i == 0 and not names:
                raise ValueError(
                    f"line {table.lines[0]} seems to hold positions. Pass header=True."
                )
            raise ValueError(
                f"line {table.lines[i]} looks like a header with positions, not like a curve. Save "
                "each table in a file of its own and read the list of files, or delete the line."
            )
