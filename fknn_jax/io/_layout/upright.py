"""Tables with one curve per column, down to files with a single spectrum."""

from bisect import bisect
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, assemble, counted, left_out, noting
from fknn_jax.io._layout.axes import (
    column_names,
    final_axis,
    find_axis,
    is_named_axis,
    is_one_of_a_series,
    repeated_axes,
    stands_apart,
)
from fknn_jax.io._layout.block import Block, check_block
from fknn_jax.io._layout.columns import as_option, listing, locate, other_columns, select, span
from fknn_jax.io._layout.label import find_label
from fknn_jax.io._layout.names import (
    is_summary_name,
    is_temperature_name,
)
from fknn_jax.io._layout.upright_header import header_table, label_candidates
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock, to_positions
from fknn_jax.io._steps import first_turn, is_count, is_numbering, is_regular, order
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, shown, to_labels


def read_upright(block: Block, options: Options) -> Dataset:
    """Each curve lies on the nearest column of positions to its left."""
    check_block(block, options)
    table = replace(block.body, names=column_names(block) if block.heads.rows else None)
    axes = _axes(block, table, options)
    if options.curve is None:
        curves = _curves(block, table, axes)
    elif {*(curves := select(table, options.curve))} & {*axes}:
        raise ValueError(f"curve= includes the positions, {listing(table, axes)}. Leave them out.")

    x, grids = _points(table, axes, curves, options.decimal)
    cases = header_table(block, axes, curves)
    free = [i for i in range(len(block.heads.rows)) if any(cases.column(i))]
    label = find_label(cases, options, label_candidates(cases, free, options))
    y = (
        None
        if label is None
        else to_labels(cases.column(label), [block.heads.lines[label]] * len(x))
    )
    data = assemble(
        x, grids, y, other_columns(cases, [i for i in free if i != label], options.decimal)
    )

    unused = [j for j in sorted({*range(table.width)} - {*axes, *curves}) if any(table.column(j))]
    minutes = bool(axes) and is_clock(table.rows[0][axes[0]])
    return noting(
        data,
        x=f"one curve per column, {span(table, curves)}, {table.place}",
        y=label is not None and f"line {block.heads.lines[label]}",
        grid=bool(axes) and listing(table, axes) + ", in minutes" * minutes,
        unused=listing(table, unused),
        skipped=left_out(block.file.lines, [*block.heads.lines, *table.lines]),
    )


def _axes(block: Block, table: Table, options: Options) -> list[int]:
    if options.grid is False:
        return []
    if isinstance(options.grid, str | int):
        return [locate(replace(table, names=_corners(block) or table.names), options.grid, "grid")]
    axis = find_axis(block)
    if (last := final_axis(block)) and not (axis is not None and is_named_axis(block, axis)):
        return [last]
    if axis is None:
        if is_named_axis(block, 0) and table.width > 1:
            return [0]  # whose disorder is reported with its line
        return []
    if len(axes := repeated_axes(block, axis)) > 1:
        return axes
    if is_one_of_a_series(block, axis) and not (
        stands_apart(block, axis) and (is_regular(block.values(axis)) or len(table.rows) > 7)
    ):
        if block.heads.rows:
            return []
        if table.width > 2:
            raise ValueError(
                f"column {axis} rises or falls, so it may hold positions or a curve. Pass "
                f"grid={axis} for positions, or grid=False."
            )
    return axes


def _corners(block: Block) -> list[str]:
    """Each column's lowest header cell, where several header rows name the columns."""
    columns = zip(*block.heads.rows, strict=True)
    return [next((cell for cell in reversed(cells) if cell), "") for cells in columns]


def _curves(block: Block, table: Table, axes: list[int]) -> list[int]:
    """The columns of numbers, without row numbers, the axis in other units, and temperatures."""
    taken = {*axes}
    before = range(axes[0] if axes else 0)
    taken |= {j for j in before if is_numbering(block.values(j)) or table.holds_text(j)}
    columns = [
        j
        for j in range(table.width)
        if j not in taken and any(is_numeric(row[j]) for row in table.rows)
    ]
    for j in [j for j in columns if is_named_axis(block, j)]:
        values = block.values(j)
        if axes and len(columns) > 1 and order(values[np.isfinite(values)]) > 0.9:
            columns.remove(j)
            if is_count(block.values(axes[0])):
                warn(f"The grid only counts the points. Pass grid={j} to use {span(table, [j])}.")
    logged = [j for j in columns if any(map(is_temperature_name, block.heads.column(j)))]
    if 2 * len(logged) < len(columns):
        columns = [j for j in columns if j not in logged]
    if len(columns) > 2 and is_summary_name(table.name(columns[-1])):
        warn(
            f"{span(table, columns[-1:])} was taken as a curve, but may summarise the others. Pass "
            f'layout="columns" and {as_option(columns[:-1])} to leave it out.'
        )
    if not columns:
        raise ValueError("there are positions, but no column of values beside them.")
    return columns


def _points(
    table: Table, axes: list[int], curves: list[int], decimal: str | None
) -> tuple[list[Float[np.ndarray, "1 _"]], list[Float[np.ndarray, " _"]]]:
    # Positions and values are converted together, because either may reveal the decimal mark.
    numeric = [j for j in axes if is_numeric(table.rows[0][j])]
    columns = [*numeric, *curves]
    values = dict(zip(columns, table.floats(columns, decimal).T, strict=True))
    on_offer = [_grid(table, j, values.get(j)) for j in axes] or [counted(len(table.rows))]
    x, grids = [], []
    for j in curves:
        grid = on_offer[max(0, bisect(axes, j) - 1)]
        if not np.isnan(values[j][len(grid) :]).all():
            raise ValueError(f"line {table.lines[len(grid)]}: a point has no position. Add it.")
        x.append(values[j][None, : len(grid)])
        grids.append(grid)
    return x, grids


def _grid(
    table: Table, axis: int, numbers: Float[np.ndarray, " rows"] | None
) -> Float[np.ndarray, " T"]:
    cells = table.column(axis)
    if numbers is None:
        grid = to_positions(cells, table.lines, None)
    else:
        grid = numbers[: np.flatnonzero(np.isfinite(numbers))[-1] + 1].copy()
    for i in np.flatnonzero(np.isnan(grid))[:1]:
        raise ValueError(f"line {table.lines[i]}: a point has no position. Add it.")
    if (turn := first_turn(grid)) is not None:
        raise ValueError(
            f"line {table.lines[turn]}: the positions must rise or fall throughout, but "
            f"{shown(cells[turn])} follows {shown(cells[turn - 1])}. Correct or delete the line."
        )
    return grid
