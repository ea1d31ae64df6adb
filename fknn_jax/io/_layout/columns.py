"""Reading a table with one curve per column. A file with a single spectrum is the simplest case."""

import re
from bisect import bisect
from dataclasses import replace
from itertools import accumulate

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.axis import common_label
from fknn_jax._runtime.checks import warn
from fknn_jax.io import _steps as steps
from fknn_jax.io._axis import column_label
from fknn_jax.io._checks.coverage import with_skipped_lines
from fknn_jax.io._dataset import (
    Dataset,
    assemble,
    default_grid,
    with_curve_columns,
    with_grid_label,
    with_notes,
    with_position_cells,
    with_units,
)
from fknn_jax.io._layout import names
from fknn_jax.io._layout.block import Block, check_block
from fknn_jax.io._layout.column_evidence import ColumnEvidence
from fknn_jax.io._layout.label import find_label, forms_classes, with_label_and_columns
from fknn_jax.io._layout.points import axis_notes
from fknn_jax.io._options import Options
from fknn_jax.io._positions import to_positions
from fknn_jax.io._table import Table, shown
from fknn_jax.io._values import is_numeric

_UNIT = re.compile(r"[(\[].*[)\]]|[mµun]?s|sec|min|h|nm|cm-1|1/cm|hz|ppm|units?", re.IGNORECASE)
_Y_UNIT = re.compile(
    r"\W*(?:y.?units?|y.?axis|(?:data|photometric|measuring).?mode)\W+?(%?\w.*)", re.I
)


def read_columns(evidence: ColumnEvidence) -> Dataset:
    """Read a table with one curve per column, as located by `evidence`, into a `Dataset`.

    Each curve's grid is the nearest column of positions to its left, or the first such column if
    none lies to its left. The header rows supply the class labels and other metadata of the curves.
    """
    block, table, options = evidence.block, evidence.block.body, evidence.options
    check_block(block)
    axes = _position_columns(evidence)
    if options.curve is None:
        curves = _curve_columns(evidence, axes)
    else:
        curves = table.select(options.curve)
        if {*curves} & {*axes}:
            raise ValueError(
                f"curve= includes the positions, {table.listing(axes)}. Leave them out."
            )
    data = assemble(*_curves_and_grids(table, axes, curves, options), None, {})
    grid_labels = (column_label(block.headers.column(j), table.rows[0][j]) for j in axes)
    data = with_grid_label(data, common_label(grid_labels))
    data = with_units(with_curve_columns(data, curves), {"values": _quantity(block, curves)})
    if len(axes) == 1:
        data = with_position_cells(data, table.lines, table.column(axes[0]))
    data = with_skipped_lines(data, block.file, [*block.headers.lines, *table.lines], options)

    cases, unit_rows = _header_table(block, axes, curves)
    filled_rows = [i for i in range(len(block.headers.rows)) if any(cases.column(i))]
    candidates = [i for i in filled_rows if options.label is not None or i not in unit_rows]
    if options.label is None and not any(names.is_label_name(cases.name(i)) for i in filled_rows):
        # Prefer a header row of text as the label. Numbers tend to be replicates or doses.
        words = [i for i in candidates if cases.holds_text(i) and forms_classes(cases, i)]
        candidates = words or candidates
    label = find_label(cases, options, candidates)
    line = 0 if label is None else block.headers.lines[label]
    unused = [j for j in sorted({*range(table.width)} - {*axes, *curves}) if any(table.column(j))]
    cases = replace(cases, lines=[line] * len(curves))
    return with_notes(
        with_label_and_columns(data, cases, label, filled_rows, options),
        x=f"one curve per column, {table.span(curves)}, {table.place}",
        y=label is not None and f"line {line}",
        **axis_notes(table, axes),
        unused=table.listing(unused),
    )


def _quantity(block: Block, curves: list[int]) -> str:
    """Return the text that may say what the columns `curves` measure: a setting such as `YUNITS`
    above the table, or else the header of the last curve, with any row of units in brackets.
    """
    for row in block.file.rows[: min(block.rows.start, 200)]:
        if setting := _Y_UNIT.match(" ".join(row)):
            return setting[1]
    *cells, last = block.headers.column(curves[-1]) or [""]
    return f"{cells[-1]} ({last.strip('([])')})" if cells else last


def _position_columns(evidence: ColumnEvidence) -> list[int]:
    """Return the indices of the columns that hold grid positions, or an empty list if none does."""
    table, options = evidence.block.body, evidence.options
    if options.grid_column is not None:
        # With several header rows, a column's name is its lowest header cell that is not empty.
        columns = zip(*evidence.block.headers.rows, strict=True)
        corners = [next(filter(None, reversed(cells)), "") for cells in columns]
        return [replace(table, names=corners or None).locate(options.grid_column, "grid")]
    if options.grid is False:
        return []
    if evidence.last_is_axis and not (evidence.is_monotone and evidence.has_axis_name):
        return [table.width - 1]
    if not evidence.is_monotone:
        # Keep an unordered column that is named like an axis, so that its line is reported later.
        return [0] if evidence.is_named_axis(0) and table.width > 1 else []
    spaced = steps.is_regular(evidence.values) or len(table.rows) > 7
    is_distinct = len(evidence.axes) > 1 or not evidence.lacks_distinct_name
    if not (is_distinct or (spaced and evidence.stands_apart(evidence.axis))):
        if evidence.header:
            return []
        if table.width > 2:
            raise ValueError(
                f"column {evidence.axis} rises or falls, so it may hold positions or a curve. Pass "
                f"grid={evidence.axis} for positions, or grid=False."
            )
    return evidence.axes


def _curve_columns(evidence: ColumnEvidence, axes: list[int]) -> list[int]:
    """Return the indices of the columns that hold curves, given the columns of positions, `axes`.

    Every column of numbers is a curve, except for row numbers, a copy of the grid in another unit,
    and the temperatures that a plate reader logs.
    """
    block, table = evidence.block, evidence.block.body
    before = range(axes[0] if axes else 0)
    ids = [j for j in before if steps.is_numbering(block.values(j)) or table.holds_text(j)]
    others = sorted({*range(table.width)} - {*axes, *ids})
    columns = [j for j in others if any(is_numeric(row[j]) for row in table.rows)]
    for j in [*filter(evidence.is_named_axis, columns)]:
        values = block.values(j)
        if axes and len(columns) > 1 and steps.monotonicity(values[np.isfinite(values)]) > 0.9:
            columns.remove(j)
            if steps.is_count(block.values(axes[0])):
                warn(f"The grid only counts the points. Pass grid={j} to use {table.span([j])}.")
    temperatures = [
        j for j in columns if any(map(names.is_temperature_name, block.headers.column(j)))
    ]
    if 2 * len(temperatures) < len(columns):
        columns = [j for j in columns if j not in temperatures]
    if not columns:
        raise ValueError("there are positions, but no column of values beside them.")
    return columns


def _header_table(block: Block, axes: list[int], curves: list[int]) -> tuple[Table, list[int]]:
    """Transpose the header rows into a table with one row per curve and one column per header row.

    `axes` and `curves` index the columns that hold grid positions and curves. Also return the
    indices of the header rows that only hold units of measurement.
    """
    titles, columns, unit_rows = [], [], []
    several = len(block.headers.rows) > 1
    for i, (row, line) in enumerate(zip(block.headers.rows, block.headers.lines, strict=True)):
        cells, corner = [shown(row[j]) for j in curves], row[axes[0]] if axes else ""
        if len(axes) > 1 and not any(cells):  # a name above each pair of columns
            cells, corner = [row[j - 1] for j in curves], ""
        written = [*filter(None, cells)]
        if several and cells[0] and len({*written}) == len(written) <= len(cells) / 2:
            # A merged cell is written once, and holds for the columns up to the next name.
            cells = [written[n - 1] for n in accumulate(map(bool, cells))]
        if i and _UNIT.fullmatch(corner) and names.is_axis_name(block.headers.rows[i - 1][axes[0]]):
            unit_rows.append(i)
        # The cell above the positions names either its header row or the positions themselves.
        names_row = names.is_label_name(corner) or names.is_id_or_replicate_name(corner)
        if not names_row and (not several or names.is_position_name(corner)):
            corner = ""
        unique = len({*cells}) == len(cells) and "id" not in titles
        titles.append(corner or ("id" if unique else f"line {line}"))
        columns.append(cells)
    rows = [[cells[i] for cells in columns] for i in range(len(curves))]
    return Table(rows, [0] * len(rows), titles), unit_rows


def _curves_and_grids(
    table: Table, axes: list[int], curves: list[int], options: Options
) -> tuple[list[Float[np.ndarray, "1 _"]], list[Float[np.ndarray, " _"]]]:
    """Convert the columns `curves` to numbers, and return the curves and the grid of each.

    A curve's grid is the nearest of the columns `axes` to its left (else the first), or 1 … T if
    `axes` is empty.
    """
    # Positions and values are converted together, because either may reveal the decimal mark.
    numeric = [j for j in axes if is_numeric(table.rows[0][j])]
    columns = [*numeric, *curves]
    values = dict(zip(columns, table.floats(columns, options.decimal).T, strict=True))
    axis_grids = [_grid(table, j, values.get(j), options) for j in axes]
    axis_grids = axis_grids or [default_grid(len(table.rows))]
    x, grids = [], []
    for j in curves:
        grid = axis_grids[max(0, bisect(axes, j) - 1)]
        if not np.isnan(values[j][len(grid) :]).all():
            raise ValueError(f"line {table.lines[len(grid)]}: a point has no position. Add it.")
        x.append(values[j][None, : len(grid)])
        grids.append(grid)
    return x, grids


def _grid(table: Table, axis: int, numbers: steps.Series | None, options: Options) -> steps.Series:
    """Return the positions in column `axis`, after checking that they are complete.

    `numbers` has the column already converted, or is None if it holds text such as clock times.
    """
    cells = table.column(axis)
    if numbers is None:
        grid = to_positions(cells, table.lines, options)
    else:
        grid = numbers[: np.flatnonzero(np.isfinite(numbers))[-1] + 1].copy()
    missing = np.flatnonzero(np.isnan(grid))
    if len(missing):
        raise ValueError(f"line {table.lines[missing[0]]}: a point has no position. Add it.")
    return grid
