"""Recognising a table with one point per row, and its id, position and value columns."""

import numpy as np

from fknn_jax.io._layout.columns import locate
from fknn_jax.io._layout.long import first_change, group
from fknn_jax.io._layout.names import (
    POSITION_NAMES,
    is_bookkeeping_name,
    is_id_name,
    is_label_name,
    is_position_name,
    key,
    numbered_runs,
)
from fknn_jax.io._options import Column, Options
from fknn_jax.io._steps import is_count, is_steady
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, shown

Roles = list[list[Column]]


def guess_long(table: Table, options: Options) -> Roles | None:
    """The ids, the position and the value, if the table shows that each row is one point."""
    if options.curve is not None or options.layout:
        return None
    runs = numbered_runs(table.positions or table.names or ())
    if runs and (is_numeric(table.name(runs[0][0])) or len(runs[0]) > len(table.rows)):
        return None
    return _by_names(table, options) or (None if runs else _by_sweeps(table) or _by_turns(table))


def _by_names(table: Table, options: Options) -> Roles | None:
    if not table.names:
        return None
    label = locate(table, options.label, "label") if isinstance(options.label, str) else None
    names = {j: name for j, name in enumerate(table.names) if j != label}
    positions = [j for j, name in names.items() if key(name) in POSITION_NAMES]
    ids = [j for j, name in names.items() if is_id_name(name)]
    ids = [j for j in ids if len({*table.column(j)}) < len(table.rows)]
    if not ids or not positions:
        return None
    curves = group(table, ids[:1])
    values = [
        j
        for j, name in names.items()
        if j not in (*ids, *positions)
        and name
        and not (table.holds_text(j) or is_id_name(name) or is_label_name(name))
        and first_change(table, curves, j) is not None
    ]
    if len(ids) == len(positions) == len(values) == 1:
        return [[ids[0]], [positions[0]], [values[0]]]
    if roles := _by_sweeps(table):
        return roles
    raise ValueError(
        f"{shown(table.name(ids[0]))} and {shown(table.name(positions[0]))} suggest one point per "
        "row, but not which columns to use. Pass long=(id, position, value), with one more value "
        "for each further channel; or curve= if each row is a whole curve."
    )


def _by_sweeps(table: Table) -> Roles | None:
    """One column runs through its positions again and again, while others stand still."""
    if not 3 <= table.width <= 12 or len(table.rows) < 6:
        return None
    columns = [np.array(table.column(j)) for j in range(table.width)]
    numbers = [table.numbers(j) for j in range(table.width)]
    for position, cells in enumerate(columns):
        starts = np.flatnonzero(cells == cells[0])
        name = table.name(position)
        if len(starts) < 2 or is_bookkeeping_name(name) or is_label_name(name):
            continue
        sweeps = np.split(numbers[position], starts[1:])
        if len(sweeps[0]) < 3 or not np.array_equal(sweeps[0][:3], sweeps[1][:3]):
            continue
        if not all(map(is_steady, sweeps)):
            continue
        firsts = np.repeat(starts, list(map(len, sweeps)))
        still = [j for j, column in enumerate(columns) if (column == column[firsts]).all()]
        values = [
            j
            for j in range(table.width)
            if j not in (position, *still) and not table.holds_text(j) and not is_count(numbers[j])
        ]
        if not still or len(values) != 1:
            continue
        if is_count(sweeps[0]) and not is_position_name(name):
            if not table.names:
                continue
            raise ValueError(
                f"each row seems to be one point, but {shown(name)} may count the points or the "
                f"curves. If it counts the points, pass long={(tuple(still), position, values[0])}."
            )
        return [[*_fewest_ids(table, still, len(starts))], [position], [*values]]
    return None


def _by_turns(table: Table) -> Roles | None:
    """The same ids take their turn at each position, as in a melted table."""
    texts = [j for j in range(table.width) if table.holds_text(j)]
    if not table.names or not texts or table.width - len(texts) != 2:
        return None
    position, value = (j for j in range(table.width) if j not in texts)
    ids = max(texts, key=lambda j: len({*table.column(j)}))
    names, numbers = table.column(ids), table.numbers(position)
    count = len({*names})
    grid = numbers[::count]
    in_turn = count > 1 and len(grid) > 2 and names == names[:count] * len(grid)
    if in_turn and is_steady(grid) and np.array_equal(numbers, grid.repeat(count)):
        return [[ids], [position], [value]]
    return None


def _fewest_ids(table: Table, still: list[int], count: int) -> list[int]:
    """One column that tells the curves apart, or else all of them together."""
    return next(([j] for j in still if len({*table.column(j)}) == count), still)
