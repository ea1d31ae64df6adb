"""Tables with one point per row."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fknn_jax.io._columns import (
    LABEL_NAMES,
    POSITION_NAMES,
    Choices,
    Column,
    find_label,
    is_id_name,
    key,
    locate,
    other_columns,
)
from fknn_jax.io._dataset import Dataset, assemble
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, shown, to_labels, to_positions
from fknn_jax.io._wide import numbered_runs


def guess_long(table: Table, choices: Choices) -> list[Column] | None:
    """The id, position and value columns, if the names show that each row is one point."""
    if not table.names or choices.curve is not None:
        return None
    runs = numbered_runs(table)
    if runs and (is_numeric(table.names[runs[0][0]]) or len(runs[0]) > len(table.rows)):
        return None
    label = locate(table, choices.label, "label") if isinstance(choices.label, str) else None
    names = {j: name for j, name in enumerate(table.names) if j != label}
    positions = [j for j, name in names.items() if key(name) in POSITION_NAMES]
    ids = [j for j, name in names.items() if is_id_name(name)]
    ids = [j for j in ids if len({*table.column(j)}) < len(table.rows)]
    if not ids or not positions:
        return None
    curves = _group(table, ids[0])
    values = [
        j
        for j, name in names.items()
        if j not in (*ids, *positions)
        and name
        and not (table.holds_text(j) or is_id_name(name) or key(name) in LABEL_NAMES)
        and _first_change(table, curves, j) is not None
    ]
    if len(ids) == len(positions) == len(values) == 1:
        return [ids[0], positions[0], values[0]]
    raise ValueError(
        f"{shown(table.name(ids[0]))} and {shown(table.name(positions[0]))} suggest one point per "
        "row, but not which columns to use. Pass long=(id, position, value), with one more value "
        "for each further channel; or curve= if each row is a whole curve."
    )


def read_long(table: Table, roles: Sequence[Column], choices: Choices) -> Dataset:
    """Curves in order of first appearance, each sorted by position."""
    used = [locate(table, column, "long") for column in roles]
    if len({*used}) < len(used):
        raise ValueError(f"long= has a column twice: {roles!r}.")
    identifier, position, *channels = used
    curves = _group(table, identifier)
    if "" in curves:
        raise ValueError(f"line {table.lines[curves[''][0]]} has no id. Write it on every row.")

    values, stamps = table.floats(channels, choices.decimal), table.column(position)
    numeric = is_numeric(stamps[0])  # numbers share a decimal mark; dates count from each start
    shared = to_positions(stamps, table.lines, choices.decimal, doubt_points=table.doubt_points)
    x, grids = [], []
    for name, rows in curves.items():
        order = np.array(rows)[np.argsort(shared[rows], kind="stable")]
        lines = [table.lines[i] for i in order]
        grid = shared[order] if numeric else to_positions([stamps[i] for i in order], lines, None)
        for i in np.flatnonzero(grid[1:] == grid[:-1])[:1]:
            raise ValueError(
                f"lines {lines[i]} and {lines[i + 1]} give curve {shown(name)} the position "
                f"{shown(stamps[order[i]])} twice. Give each curve its own id, and each channel "
                "its own column."
            )
        x.append(values[order].T)
        grids.append(grid)

    free = [j for j in range(table.width) if j not in used[1:]]
    changes = {j: _first_change(table, curves, j) for j in free}
    constant = [j for j in free if changes[j] is None]
    firsts = [rows[0] for rows in curves.values()]
    cases = replace(
        table, rows=[table.rows[i] for i in firsts], lines=[table.lines[i] for i in firsts]
    )
    # A text column that changes within a curve may be a label with a typo: it stays a candidate.
    label = find_label(cases, choices, free)
    if label is not None and (row := changes[label]) is not None:
        raise ValueError(
            f"line {table.lines[row]}: the label {shown(table.name(label))} changes within curve "
            f"{shown(table.column(identifier)[row])}. Correct it, or pick another with label=."
        )
    y = None if label is None else to_labels(cases.column(label), cases.lines)
    rest = [j for j in constant if j != label]
    return assemble(x, grids, y, other_columns(cases, rest, choices.decimal))


def _group(table: Table, identifier: int) -> dict[str, list[int]]:
    curves: dict[str, list[int]] = {}
    for i, name in enumerate(table.column(identifier)):
        curves.setdefault(name, []).append(i)
    return curves


def _first_change(table: Table, curves: dict[str, list[int]], j: int) -> int | None:
    """The first row in which column `j` differs from the start of that row's curve."""
    cells = table.column(j)
    return next((i for rows in curves.values() for i in rows if cells[i] != cells[rows[0]]), None)
