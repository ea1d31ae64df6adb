"""Reading a table with one curve per row."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, assemble, default_grid, with_notes
from fknn_jax.io._layout import names
from fknn_jax.io._layout.grid_rows import refuse_inner_header, with_header_grid
from fknn_jax.io._layout.label import chosen_label, filled_down, find_label, with_label_and_columns
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers
from fknn_jax.io._steps import is_consecutive, is_count, starts_with_placeholder
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, quoted, whole_number


def read_rows(table: Table, options: Options) -> Dataset:
    """Read a table with one curve per row into a `Dataset`.

    Unless `curve=` lists them, the curves' points are in the columns with numbered names like
    `X400`, `X402`, or in the columns of numbers if there is no header. The remaining columns supply
    the class labels and other metadata.
    """
    table, columns = filled_down(table), range(table.width)
    channels: dict[str, list[int]] = {}
    if options.curve is not None:
        curve = table.select(options.curve)
        label = find_label(table, options, sorted({*columns} - {*curve}))
    elif table.names:
        channels = _named_curves(table, options)
        curve = sorted(j for run in channels.values() for j in run)
        label = find_label(table, options, sorted({*columns} - {*curve}))
    else:
        text = [j for j in columns if table.holds_text(j)]
        label = _unnamed_label(table, options, text)
        curve = sorted({*columns} - {*text, label})
    if not curve:
        raise ValueError("no columns of numbers are left for the curve.")
    rest = sorted({*columns} - {*curve, label})

    x = table.floats(curve, options.decimal)
    if options.curve is None:
        _check_guessed_columns(table, curve, rest, x)
    points = next(iter(channels.values()), curve)
    if len(channels) > 1:
        x = x[:, np.searchsorted(curve, list(channels.values()))]
    else:
        refuse_inner_header(table, curve, x)
    if min(map(len, table.rows)) == table.width:
        titles = tuple(channels) if len(channels) > 1 else None
        data = Dataset(x, None, default_grid(len(points)), channels=titles)
        if options.grid is not False:
            data = with_header_grid(data, table, points, options)
    else:
        curves = _unequal_curves(table, curve, label, x)
        data = assemble(curves, [default_grid(row.shape[1]) for row in curves], None, {})
    unit = "case" if len(channels) > 1 else "curve"
    return with_notes(
        with_label_and_columns(data, table, label, rest, options),
        x=f"one {unit} per row, {table.span(curve)}, {table.place}",
    )


def curve_option(columns: Sequence[int]) -> str:
    """Return the argument, such as `curve=slice(1, 9)`, that a message suggests to the user for
    reading these columns of a table as the curves.
    """
    stop = columns[-1] + 1
    step = columns[1] - columns[0] if len(columns) > 1 else 1
    if list(columns) != list(range(columns[0], stop, step)):
        return f"curve={list(columns)}" if len(columns) <= 12 else "curve= with a list of them"
    if step > 1:
        return f"curve=slice({columns[0]}, {stop}, {step})"
    return f"curve=slice({columns[0]}, {stop})"


def _unequal_curves(
    table: Table, curve: list[int], label: int | None, x: Float[np.ndarray, "n T"]
) -> list[Float[np.ndarray, "1 _"]]:
    """Cut each row of the NaN-padded matrix `x` to the length that the row has in the file.

    `x` was read from the columns `curve` of `table`. It is an error if a row has no points, or if
    the column of classes, `label`, comes after the first of those columns.
    """
    lengths = [sum(j < len(row) for j in curve) for row in table.rows]
    if 0 in lengths or (label is not None and label > min(curve)):
        shortest = min(range(len(lengths)), key=lambda i: len(table.rows[i]))
        raise ValueError(
            f"line {table.lines[shortest]} has only {len(table.rows[shortest])} of {table.width} "
            "cells. Rows may differ in length only if they have a curve, and any label before it."
        )
    return [row[None, :length] for row, length in zip(x, lengths, strict=True)]


def _named_curves(table: Table, options: Options) -> dict[str, list[int]]:
    """Return the columns that hold each channel's points, in a table with one case per row.

    A curve is the largest set of columns whose names differ only in a number, like `X400`, `X402`.
    Sets with the same numbers, like `ax_0` … and `ay_0` …, are the channels of one case. An error
    asks for `curve=` if there is no such set, or if one with other numbers is plausible too.
    """
    cells = table.positions or table.names or ()
    header = ["" if j in table.declared else name for j, name in enumerate(cells)]
    runs = names.numbered_runs(header, without=chosen_label(table, options))
    runs = [run for run in runs if not all(map(table.holds_text, run))] or runs[:1]
    if not runs:
        raise ValueError(
            f"the names in line {table.header_line} ({table.listing(range(table.width))}) are "
            f"not positions or numbered, so the curve is unknown. If each row is a curve, pass "
            f'{_curve_advice(table)}. If each column is one, pass layout="columns"; if each row is '
            'one point, layout="channels" or long=(id, position, value).'
        )
    runs = [run for run in runs if len(run) >= min(3, len(runs[0]))]
    channels = names.channel_runs(header, runs) if len(runs) > 1 else {"": runs[0]}
    if not channels:
        first, second = runs[:2]
        raise ValueError(
            f"the curve could be {table.span(first)} or {table.span(second)}. Pass "
            f"{curve_option(first)} or {curve_option(second)}; or, if each column is a curve, "
            'layout="columns".'
        )
    return channels


def _curve_advice(table: Table) -> str:
    """Return the part of an error message that suggests a `curve=` for the columns that look like
    measurements.
    """
    columns = [
        j
        for j, name in enumerate(table.names or ())
        if name and not table.holds_text(j)
        if not (names.is_label_name(name) or names.is_id_or_replicate_name(name))
    ]
    fractional = [j for j in columns if None in map(whole_number, table.column(j)[:50])]
    columns = [j for j in columns if not fractional or fractional[0] <= j <= fractional[-1]]
    if not columns:
        return "curve="
    return f"its columns, as in {curve_option(columns)} for {table.span(columns)}"


def _unnamed_label(table: Table, options: Options, text: list[int]) -> int | None:
    """Return the index of the class label column in a table without a header, or None.

    Unless `label=` names it, it is a column of repeating text, or else a first column of whole
    numbers. An error asks for `label=` if the first column could also hold ids or the curves' first
    points. `text` lists the columns of text.
    """
    if options.label is not None:
        return chosen_label(table, options)
    first = [whole_number(cell) for cell in table.column(0)]
    label = find_label(table, options, text)
    if label is None and options.label_first and (None not in first or text == [0]):
        if len({*table.column(0)}) == len(first) > 2:
            warn(
                "The first column was taken as the label, but no value in it repeats. Pass label=0 "
                "to confirm it; label=False and curve=slice(1, None) if it holds ids; or "
                'layout="columns" if it holds positions.'
            )
        return 0
    if text or 2 * first.count(None) > len(first):
        return label
    fractions = any(whole_number(cell) is None for row in table.rows[:20] for cell in row[1:])
    if None not in first and fractions and 1 < len({*first}) < len(first):
        return 0
    raise ValueError(
        "there is no header, and the first column may hold labels, ids or the curves' first "
        "points. Pass label=0 or label=False, and for ids curve=slice(1, None) as well. If each "
        'column is a curve, pass layout="columns".'
    )


def _check_guessed_columns(
    table: Table, curve: list[int], rest: list[int], x: Float[np.ndarray, "n T"]
) -> None:
    """Raise a `ValueError` if the columns `curve`, guessed to hold the points of the curves `x`
    (one per row), may be the wrong ones.

    One sign is that one of the other columns, `rest`, lies among them, or beside them with a
    damaged name. The other is a first or last column of whole numbers, which may hold ids or
    labels.
    """
    for j in rest:
        inside = curve[0] < j < curve[-1] and any(table.column(j))
        beside = j in (curve[0] - 1, curve[-1] + 1) and _has_damaged_name(table, j)
        if beside or (inside and not (table.names and table.holds_text(j))):
            raise ValueError(
                f"{quoted(table.name(j))} lies among the curve's columns but does not look like "
                f"one of them. Correct that column, or pass {curve_option(curve)} to leave it out."
            )
    filler = starts_with_placeholder(approximate_numbers([table.name(j) for j in curve[:3]]))
    if (table.names and not filler) or min(x.shape) < 4:
        return
    whole = x == np.round(x)
    for end in (0, -1):
        varies = whole[:, end].all() and (x[:, end] != x[0, end]).any()
        counts = len(x) > 5 and is_count(x[:, end]) and not is_consecutive(x[:, 1:-1][:, end])
        if counts or (varies and whole[:, 1:-1].mean() < 0.4):
            without_end = curve[1:] if end == 0 else curve[:-1]
            raise ValueError(
                f"column {curve[end]} holds whole numbers unlike the curve beside it, so it may be "
                f"ids or labels. Pass {curve_option(without_end)} to leave it out, with "
                f"label={curve[end]} for labels; or {curve_option(curve)} to keep it."
            )


def _has_damaged_name(table: Table, j: int) -> bool:
    """Return whether column `j` looks like a point of the curves whose position was lost.

    It must hold fractional numbers, under a name that is missing, is an error such as `#REF!`, or
    contains two digits in a row. If the table has a row of positions, the name must instead be
    numbered like those of the curves' columns.
    """
    if not table.names or table.holds_text(j):
        return False
    name = table.names[j]
    damaged = is_missing(name) or re.search(r"^#|^inf$|\d\d", name.lower()) is not None
    if table.positions:  # The column may be named like the curve's but lack a position.
        damaged = j in names.longest_run(table.names)
    return damaged and any(whole_number(cell) is None for cell in table.column(j) if cell)
