"""Tables with one curve per column, down to files with a single spectrum."""

import re
from bisect import bisect
from dataclasses import replace
from itertools import accumulate

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io import _steps as steps
from fknn_jax.io._dataset import Dataset, assemble, counted, left_out, noting
from fknn_jax.io._layout import names
from fknn_jax.io._layout.as_columns import AsColumns
from fknn_jax.io._layout.block import Block, check_block
from fknn_jax.io._layout.label import described, find_label, forms_classes
from fknn_jax.io._layout.points import axis_note, is_timed
from fknn_jax.io._layout.rows import as_option
from fknn_jax.io._options import Options
from fknn_jax.io._positions import to_positions
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, shown

_UNIT = re.compile(r"[(\[].*[)\]]|[mµun]?s|sec|min|h|nm|cm-1|1/cm|hz|ppm|units?", re.IGNORECASE)


def read_columns(seen: AsColumns, options: Options) -> Dataset:
    """Each curve lies on the nearest column of positions to its left."""
    block = seen.block
    check_block(block, options)
    table = replace(block.body, names=seen.header or None)
    axes = _axes(seen, table, options)
    if options.curve is None:
        curves = _curves(seen, table, axes)
    elif {*(curves := table.select(options.curve))} & {*axes}:
        raise ValueError(f"curve= includes the positions, {table.listing(axes)}. Leave them out.")
    data = assemble(*_points(table, axes, curves, options), None, {})

    cases, units = _header_table(block, axes, curves)
    free = [i for i in range(len(block.heads.rows)) if any(cases.column(i))]
    candidates = [i for i in free if options.label is not None or i not in units]
    if options.label is None and not any(names.is_label_name(cases.name(i)) for i in free):
        # Header rows of text outrank those of numbers, which tend to be replicates and doses.
        words = [i for i in candidates if cases.holds_text(i) and forms_classes(cases, i)]
        candidates = words or candidates
    label = find_label(cases, options, candidates)
    line = 0 if label is None else block.heads.lines[label]
    unused = [j for j in sorted({*range(table.width)} - {*axes, *curves}) if any(table.column(j))]
    return noting(
        described(data, replace(cases, lines=[line] * len(curves)), label, free, options),
        x=f"one curve per column, {table.span(curves)}, {table.place}",
        y=label is not None and f"line {line}",
        grid=bool(axes) and axis_note(table, axes),
        time=bool(axes) and is_timed(table, axes[0]) and "as in the file",
        unused=table.listing(unused),
        skipped=left_out(block.file.lines, [*block.heads.lines, *table.lines]),
    )


def _axes(seen: AsColumns, table: Table, options: Options) -> list[int]:
    if options.grid_column is not None:  # by its lowest header cell, where there are several
        columns = zip(*seen.block.heads.rows, strict=True)
        corners = [next(filter(None, reversed(cells)), "") for cells in columns]
        return [replace(table, names=corners or None).locate(options.grid_column, "grid")]
    if options.grid is False:
        return []
    if seen.last_is_axis and not (seen.rises and seen.named):
        return [table.width - 1]
    if not seen.rises:  # The disorder of a named axis is reported with its line.
        return [0] if seen.is_named_axis(0) and table.width > 1 else []
    spaced = steps.is_regular(seen.values) or len(table.rows) > 7
    if len(seen.axes) == 1 and seen.nameless and not (spaced and seen.stands_apart(seen.axis)):
        if seen.header:
            return []
        if table.width > 2:
            raise ValueError(
                f"column {seen.axis} rises or falls, so it may hold positions or a curve. Pass "
                f"grid={seen.axis} for positions, or grid=False."
            )
    return seen.axes


def _curves(seen: AsColumns, table: Table, axes: list[int]) -> list[int]:
    """The columns of numbers, without row numbers, the axis in other units, and temperatures."""
    block, before = seen.block, range(axes[0] if axes else 0)
    taken = {
        *axes,
        *(j for j in before if steps.is_numbering(block.values(j)) or table.holds_text(j)),
    }
    others = (j for j in range(table.width) if j not in taken)
    columns = [j for j in others if any(is_numeric(row[j]) for row in table.rows)]
    for j in [*filter(seen.is_named_axis, columns)]:
        values = block.values(j)
        if axes and len(columns) > 1 and steps.order(values[np.isfinite(values)]) > 0.9:
            columns.remove(j)
            if steps.is_count(block.values(axes[0])):
                warn(f"The grid only counts the points. Pass grid={j} to use {table.span([j])}.")
    logged = [j for j in columns if any(map(names.is_temperature_name, block.heads.column(j)))]
    if 2 * len(logged) < len(columns):
        columns = [j for j in columns if j not in logged]
    if len(columns) > 2 and names.is_summary_name(table.name(columns[-1])):
        warn(
            f"{table.span(columns[-1:])} was taken as a curve, but may summarise the others. Pass "
            f'layout="columns" and {as_option(columns[:-1])} to leave it out.'
        )
    if not columns:
        raise ValueError("there are positions, but no column of values beside them.")
    return columns


def _header_table(block: Block, axes: list[int], curves: list[int]) -> tuple[Table, list[int]]:
    """The header rows turned into columns, with a row for each curve, and those that are units."""
    titles, columns, units, several = [], [], [], len(block.heads.rows) > 1
    for i, (row, line) in enumerate(zip(block.heads.rows, block.heads.lines, strict=True)):
        cells, corner = [row[j] for j in curves], row[axes[0]] if axes else ""
        if len(axes) > 1 and not any(cells):  # a name above each pair of columns
            cells, corner = [row[j - 1] for j in curves], ""
        written = [*filter(None, cells)]
        if several and cells[0] and len({*written}) == len(written) <= len(cells) / 2:
            cells = [written[n - 1] for n in accumulate(map(bool, cells))]  # merged cells
        if i and _UNIT.fullmatch(corner) and names.is_axis_name(block.heads.rows[i - 1][axes[0]]):
            units.append(i)
        # A corner names either the header row or the positions below it.
        names_row = names.is_label_name(corner) or names.is_bookkeeping_name(corner)
        corner = corner if names_row or (several and not names.is_position_name(corner)) else ""
        unique = len({*cells}) == len(cells) and "id" not in titles
        titles.append(corner or ("id" if unique else f"line {line}"))
        columns.append(cells)
    rows = [[cells[i] for cells in columns] for i in range(len(curves))]
    return Table(rows, [0] * len(rows), titles), units


def _points(
    table: Table, axes: list[int], curves: list[int], options: Options
) -> tuple[list[Float[np.ndarray, "1 _"]], list[Float[np.ndarray, " _"]]]:
    # Positions and values are converted together, because either may reveal the decimal mark.
    numeric = [j for j in axes if is_numeric(table.rows[0][j])]
    columns = [*numeric, *curves]
    values = dict(zip(columns, table.floats(columns, options.decimal).T, strict=True))
    on_offer = [_grid(table, j, values.get(j), options) for j in axes] or [counted(len(table.rows))]
    x, grids = [], []
    for j in curves:
        grid = on_offer[max(0, bisect(axes, j) - 1)]
        if not np.isnan(values[j][len(grid) :]).all():
            raise ValueError(f"line {table.lines[len(grid)]}: a point has no position. Add it.")
        x.append(values[j][None, : len(grid)])
        grids.append(grid)
    return x, grids


def _grid(table: Table, axis: int, numbers: steps.Series | None, options: Options) -> steps.Series:
    cells = table.column(axis)
    if numbers is None:
        grid = to_positions(cells, table.lines, options)
    else:
        grid = numbers[: np.flatnonzero(np.isfinite(numbers))[-1] + 1].copy()
    for i in np.flatnonzero(np.isnan(grid))[:1]:
        raise ValueError(f"line {table.lines[i]}: a point has no position. Add it.")
    if (turn := steps.first_turn(grid)) is not None:
        raise ValueError(
            f"line {table.lines[turn]}: the positions must rise or fall throughout, but "
            f"{shown(cells[turn])} follows {shown(cells[turn - 1])}. Correct or delete the line."
        )
    return grid
