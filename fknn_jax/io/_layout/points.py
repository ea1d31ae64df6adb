"""Reading a table in which each row is one point of a curve: long-format data with many cases, a
single time series, or a long sensor log that is cut into cases of equal length.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax.io._axis import column_label
from fknn_jax.io._checks.axis import SWEEP
from fknn_jax.io._checks.channels import (
    unread_channels,
    warn_of_absent_channel,
    warn_of_doubtful_columns,
)
from fknn_jax.io._dataset import (
    Dataset,
    assemble,
    with_correction,
    with_grid_label,
    with_notes,
    with_passed_over,
    with_units,
)
from fknn_jax.io._layout.header import check_rows
from fknn_jax.io._layout.label import find_label, with_label_and_columns
from fknn_jax.io._layout.names import STATE_NAMES, is_counter_name, is_label_name, is_time_name
from fknn_jax.io._layout.point_order import row_positions
from fknn_jax.io._layout.roles import Roles, restart_counts
from fknn_jax.io._layout.windows import Rows, cut_windows
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock
from fknn_jax.io._steps import Series
from fknn_jax.io._table import Table
from fknn_jax.io._values import quoted


def read_points(table: Table, roles: Roles, options: Options) -> Dataset:
    """Read a table in which each row is one point of a curve (long format) into a `Dataset`.

    `roles` says which columns hold the case ids, grid positions, channel names and measurements.
    Cases come in order of first appearance, with their points sorted by position. If
    `options.window` is set, each time series is cut into pieces of that many points, and each piece
    is a case.
    """
    check_rows(table)
    ids, position, channel, values = roles
    if not values:
        raise ValueError("no column of numbers is left for the values.")
    channels = _codes(table, [] if channel is None else [channel])
    case_of_row = _codes(table, ids) if ids or options.window else _blocks(table, roles)
    order = np.argsort(case_of_row, kind="stable")
    cases = np.split(order, np.cumsum(np.bincount(case_of_row))[:-1])
    times, correction = row_positions(table, roles, cases, channels, options)
    if len(cases) > 1 and not options.long and not any(np.ptp(times[rows]) for rows in cases):
        raise ValueError(
            f"each {table.listing(ids)} has a single position. Name the columns (id, position, "
            'value) with long=, or pass layout="rows" if each row is a curve.'
        )
    others = [j for j in range(table.width) if j not in (position, channel, *values)]
    # Numeric ids, such as the coordinates of spectra on a map, repeat but are not classes.
    numeric_ids = [j for j in ids if not table.holds_text(j) and not is_label_name(table.name(j))]
    candidates = [j for j in others if options.label is not None or j not in numeric_ids]
    if options.window:
        label = find_label(table, options, candidates, STATE_NAMES)
        cases, sources, lost = cut_windows(table, roles, cases, times, label, options.window)
        by_case, changes = _values_by_case(table, cases, others)
    else:
        sources, lost = {}, []
        by_case, changes = _values_by_case(table, cases, others)
        label = find_label(by_case, options, candidates, STATE_NAMES)
    if label in changes:
        row = changes[label]
        where = f"curve {quoted(table.rows[row][ids[0]])}" if ids else "the recording"
        raise ValueError(
            f"line {table.lines[row]}: the label {quoted(table.name(label))} changes within "
            f"{where}. Correct it, or pick another with label=. To cut a log into cases of 100 "
            "steps, pass window=100."
        )

    if channel is not None:
        warn_of_absent_channel(table, cases, channels, channel)
    warn_of_doubtful_columns(table, roles, label, options)
    numbers, names = table.floats(values, options.decimal), _channel_names(table, roles)
    curves = [_curve(table, rows, times, channels, numbers, len(names)) for rows in cases]
    data = assemble([x for x, _ in curves], [grid for _, grid in curves], None, sources)
    if position is not None and correction != SWEEP:
        header = [row[position] for row in (table.names, table.units) if row]
        data = with_grid_label(data, column_label(header, table.rows[0][position]))
    if table.units:
        units = {table.name(j): f"({table.units[j].strip('([])')})" for j in values}
        data = with_units(data, units)
    named = len(names) > 1 and (table.names or channel is not None)
    whose = f"for each {table.listing(ids)}" if ids else "of one recording"
    if not ids and not options.window and len(cases) > 1:
        whose = "with an empty line after each case"
    data = with_notes(
        replace(data, channels=names if named else None),
        x=f"one point per row, {table.listing(values)} {whose}",
        **axis_notes(table, [] if position is None else [position], len(names)),
        unused=table.listing(changes),
    )
    unread = [] if options.names_the_curves else unread_channels(table, changes)
    data = with_passed_over(with_correction(data, correction), [*lost, *unread])
    constant = [j for j in others if j not in changes]
    return with_label_and_columns(data, by_case, label, constant, options)


def _blocks(table: Table, roles: Roles) -> Rows:
    """Return the case of each row in a table without ids, in which empty lines may end the cases.

    They do if the positions start over after each, or if they part the rows into blocks of about
    equal length. Otherwise all rows are one case.
    """
    gaps = np.diff(table.lines)
    ends = gaps > np.median(gaps) if len(gaps) else gaps > 0
    blocks = np.r_[0, np.cumsum(ends)]
    sizes = np.bincount(blocks)
    is_even = np.ptp(sizes) == 0 or (len(sizes) > 2 and 2 * sizes.min() >= np.median(sizes))
    restarts = roles.position is not None and np.array_equal(
        restart_counts(table.numbers(roles.position)), blocks
    )
    is_parted = roles.channel is None and (restarts or (is_even and sizes.min() >= 8))
    return blocks if is_parted else np.zeros_like(blocks)


def axis_notes(table: Table, axes: list[int], channels: int = 1) -> dict[str, str]:
    """Return the notes with which a `Dataset` names the table's columns `axes` as the source of its
    grid, and says whether the positions are times.

    That is judged by the name and the first cell of the first such column. If the curves have
    several `channels`, an unnamed column or a counter like `frame` also holds times.
    """
    if not axes:
        return {}
    name, has_clock = table.name(axes[0]), is_clock(table.rows[0][axes[0]])
    notes = {"grid": f"{table.listing(axes)}, in minutes" if has_clock else table.listing(axes)}
    counts_steps = channels > 1 and (is_counter_name(name) or name == f"column {axes[0]}")
    if has_clock or is_time_name(name) or counts_steps:
        notes["time"] = "as in the file"
    return notes


def _codes(table: Table, columns: list[int]) -> Rows:
    """Return an integer code for each row that identifies its combination of cells in `columns`.

    Codes count from 0 in order of first appearance. Cells that differ only in their kind of spaces
    are the same. A row in which all these cells are empty raises an error.
    """
    if not columns:
        return np.zeros(len(table.rows), int)
    seen: dict[tuple[str, ...], int] = {}
    keys = zip(*map(table.column, columns), strict=True)
    codes = np.array([seen.setdefault(cells, len(seen)) for cells in keys])
    merged: dict[tuple[str, ...], int] = {}
    spellings = [tuple(" ".join(cell.replace("\u200b", "").split()) for cell in k) for k in seen]
    new_codes = [merged.setdefault(spelling, len(merged)) for spelling in spellings]
    for cells, code in seen.items():
        if all(cell in ("", "#N/A") for cell in cells):
            line, name = table.lines[np.argmax(codes == code)], quoted(table.name(columns[0]))
            raise ValueError(f"line {line} has no id in {name}. Write it on every row.")
    return np.array(new_codes)[codes]


def _channel_names(table: Table, roles: Roles) -> tuple[str, ...]:
    """Return the channel names of a table in which each row is one point of a curve.

    Each column of measurements is a channel, named by its header (plus its index, if headers
    repeat). If another column says which sensor each row came from, there is a channel for each
    sensor and column, such as `wrist x`; or, with one column of measurements, just `wrist`.
    """
    titles = {j: table.name(j) for j in roles.values}
    counts = Counter(titles.values())
    names = [title if counts[title] == 1 else f"{title} ({j})" for j, title in titles.items()]
    if roles.channel is None:
        return tuple(names)
    sensors = dict.fromkeys(table.column(roles.channel))
    return tuple(f"{sensor} {n}" if len(names) > 1 else sensor for sensor in sensors for n in names)


def _values_by_case(
    table: Table, cases: list[Rows], columns: list[int]
) -> tuple[Table, dict[int, int]]:
    """Return a table with one row for each case, and the `columns` that change within a case, each
    with the index of a row in which it does.

    `cases` holds each case's row indices. A value that is written on only some of a case's rows
    holds for the whole case.
    """
    by_case = [list(table.rows[rows[0]]) for rows in cases]
    changes: dict[int, int] = {}
    for j in columns:
        cells = np.array(table.column(j), object)
        for row, rows in zip(by_case, cases, strict=True):
            written = rows[cells[rows] != ""]
            if len(written):
                row[j] = cells[written[0]]
                differing = written[cells[written] != row[j]]
                if len(differing):
                    changes.setdefault(j, differing[0])
    return replace(table, rows=by_case, lines=[table.lines[rows[0]] for rows in cases]), changes


def _curve(
    table: Table,
    rows: Rows,
    times: Series,
    channels: Rows,
    numbers: Float[np.ndarray, "rows values"],
    n_channels: int,
) -> tuple[Float[np.ndarray, "channels T"], Series]:
    """Return one case's curve and grid, from its `rows` in a long-format table.

    For each table row, `times` has the grid position, `channels` the index of the sensor, and
    `numbers` the measurements. Each pair of a sensor and a column of `numbers` is one channel. The
    grid is the sorted union of the case's positions, and a channel is NaN where it has no value.
    """
    grid, slots = np.unique(times[rows], return_inverse=True)
    places = channels[rows] * len(grid) + slots
    order = np.argsort(places, kind="stable")
    duplicates = np.flatnonzero(np.diff(places[order]) == 0)
    if len(duplicates):
        i = duplicates[0]
        raise ValueError(
            f"lines {table.lines[rows[order[i]]]} and {table.lines[rows[order[i + 1]]]} give a "
            "curve the same position twice. Give each curve its own id, which may be a list of "
            "columns in long=, and name any column of channels with channel=."
        )
    curve = np.full((n_channels // numbers.shape[1], numbers.shape[1], len(grid)), np.nan)
    curve[channels[rows], :, slots] = numbers[rows]
    return curve.reshape(n_channels, len(grid)), grid
