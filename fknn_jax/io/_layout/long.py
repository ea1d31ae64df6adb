"""Tables with one point per row."""

import numpy as np

from fknn_jax.io._dataset import Dataset, assemble, noting
from fknn_jax.io._layout.columns import listing, locate, other_columns
from fknn_jax.io._layout.label import find_label
from fknn_jax.io._layout.names import is_label_name
from fknn_jax.io._options import Column, Options
from fknn_jax.io._positions import to_positions
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, shown, to_labels

Curves = dict[tuple[str, ...], list[int]]


def read_long(table: Table, roles: list[list[Column]], options: Options) -> Dataset:
    """Curves in order of first appearance, each sorted by position."""
    ids, (position,), channels = ([locate(table, c, "long") for c in part] for part in roles)
    if len({*ids, position, *channels}) < len(ids) + 1 + len(channels):
        raise ValueError("long= has a column twice.")
    curves = group(table, ids)
    for name, rows in curves.items():
        if not any(name):
            raise ValueError(f"line {table.lines[rows[0]]} has no id. Write it on every row.")

    values, stamps = table.floats(channels, options.decimal), table.column(position)
    numeric = is_numeric(stamps[0])  # numbers share a decimal mark; dates count from each start
    shared = to_positions(stamps, table.lines, options.decimal, doubt_points=table.doubt_points)
    x, grids = [], []
    for name, rows in curves.items():
        order = np.array(rows)[np.argsort(shared[rows], kind="stable")]
        lines = [table.lines[i] for i in order]
        grid = shared[order] if numeric else to_positions([stamps[i] for i in order], lines, None)
        for i in np.flatnonzero(grid[1:] == grid[:-1])[:1]:
            raise ValueError(
                f"lines {lines[i]} and {lines[i + 1]} give curve {shown(', '.join(name))} the "
                f"position {shown(stamps[order[i]])} twice. Give each curve its own id, which may "
                "be a list of columns in long=, and each channel its own column."
            )
        x.append(values[order].T)
        grids.append(grid)

    free = [j for j in range(table.width) if j != position and j not in channels]
    changes = {j: first_change(table, curves, j) for j in free}
    cases = table.part([rows[0] for rows in curves.values()])
    # A text column that changes within a curve may be a label with a typo: it stays a candidate.
    coordinates = [j for j in ids if len(ids) > 1 and _is_coordinate(cases, j, options)]
    label = find_label(cases, options, [j for j in free if j not in coordinates])
    if label is not None and (row := changes[label]) is not None:
        raise ValueError(
            f"line {table.lines[row]}: the label {shown(table.name(label))} changes within curve "
            f"{shown(table.rows[row][ids[0]])}. Correct it, or pick another with label=."
        )
    y = None if label is None else to_labels(cases.column(label), cases.lines)
    rest = [j for j in free if changes[j] is None and j != label]
    return noting(
        assemble(x, grids, y, other_columns(cases, rest, options.decimal)),
        x=f"one point per row, {listing(table, channels)} for each {listing(table, ids)}",
        y=label is not None and shown(table.name(label)),
        grid=shown(table.name(position)),
        unused=listing(table, [j for j in free if changes[j] is not None]),
    )


def _is_coordinate(cases: Table, j: int, options: Options) -> bool:
    """The numbers that place a curve on a map repeat, but they are no classes."""
    return options.label is None and not cases.holds_text(j) and not is_label_name(cases.name(j))


def group(table: Table, ids: list[int]) -> Curves:
    """The rows of each curve, by its id."""
    curves: Curves = {}
    for i, name in enumerate(zip(*map(table.column, ids), strict=True)):
        curves.setdefault(name, []).append(i)
    return curves


def first_change(table: Table, curves: Curves, j: int) -> int | None:
    """The first row in which column `j` differs from the start of that row's curve."""
    cells = table.column(j)
    return next((i for rows in curves.values() for i in rows if cells[i] != cells[rows[0]]), None)
