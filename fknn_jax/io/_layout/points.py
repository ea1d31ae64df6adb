"""Reading a table in which each row is one point of a curve: long-format data with many cases, a
single time series, or a long sensor log that is cut into cases of equal length.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.limits import check_memory
from fknn_jax.io._axis import column_label
from fknn_jax.io._dataset import Dataset, assemble, with_grid_label, with_notes
from fknn_jax.io._layout.header import check_rows
from fknn_jax.io._layout.label import find_label, with_label_and_columns
from fknn_jax.io._layout.names import STATE_NAMES, is_counter_name, is_label_name, is_time_name
from fknn_jax.io._layout.roles import Roles
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock, to_positions
from fknn_jax.io._steps import Series
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, quoted

Rows = Int[np.ndarray, " rows"]
"""An integer array over rows of a table, holding either row indices or a code for each row."""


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
    case_of_row, channels = _codes(table, ids), _codes(table, [] if channel is None else [channel])
    cases = np.split(
        np.argsort(case_of_row, kind="stable"), np.cumsum(np.bincount(case_of_row))[:-1]
    )
    times = _times(table, roles, cases, channels, options)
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
        cases, window_columns = _windows(table, roles, cases, times, label, options.window)
    else:
        first_rows = table.part([rows[0] for rows in cases])
        label, window_columns = find_label(first_rows, options, candidates, STATE_NAMES), {}
    changes = {j: _first_change(table, cases, j) for j in others}
    row = None if label is None else changes[label]
    if label is not None and row is not None:
        where = f"curve {quoted(table.rows[row][ids[0]])}" if ids else "the recording"
        raise ValueError(
            f"line {table.lines[row]}: the label {quoted(table.name(label))} changes within "
            f"{where}. Correct it, or pick another with label=. To cut a log into cases of 100 "
            "steps, pass window=100."
        )

    if channel is not None:
        _warn_of_absent_channel(table, cases, channels, channel)
    numbers, names = table.floats(values, options.decimal), _channel_names(table, roles)
    curves = [_curve(table, rows, times, channels, numbers, len(names)) for rows in cases]
    data = assemble([x for x, _ in curves], [grid for _, grid in curves], None, window_columns)
    if position is not None:
        header = [row[position] for row in (table.names, table.units) if row]
        data = with_grid_label(data, column_label(header, table.rows[0][position]))
    named = len(names) > 1 and (table.names or channel is not None)
    whose = f"for each {table.listing(ids)}" if ids else "of one recording"
    data = with_notes(
        replace(data, channels=names if named else None),
        x=f"one point per row, {table.listing(values)} {whose}",
        grid=position is not None and axis_note(table, [position]),
        time=position is not None and is_timed(table, position, len(names)) and "as in the file",
        unused=table.listing([j for j in others if changes[j] is not None]),
    )
    constant = [j for j in others if changes[j] is None]
    return with_label_and_columns(
        data, table.part([rows[0] for rows in cases]), label, constant, options
    )


def axis_note(table: Table, axes: list[int]) -> str:
    """Return the text with which a printed `Dataset` names the table's columns `axes` as the source
    of its grid.
    """
    if is_clock(table.rows[0][axes[0]]):
        return f"{table.listing(axes)}, in minutes"
    return table.listing(axes)


def is_timed(table: Table, j: int, channels: int = 1) -> bool:
    """Return whether the grid positions in column `j` are times, judging by its name and first
    cell.

    If the curves have several `channels`, an unnamed column or a counter like `frame` also counts.
    """
    name = table.name(j)
    stepped = channels > 1 and (is_counter_name(name) or name == f"column {j}")
    return is_time_name(name) or is_clock(table.rows[0][j]) or stepped


def _codes(table: Table, columns: list[int]) -> Rows:
    """Return an integer code for each row that identifies its combination of cells in `columns`.

    Codes count from 0 in order of first appearance. A row in which all these cells are empty raises
    an error.
    """
    seen: dict[tuple[str, ...], int] = {}
    keys = zip(*map(table.column, columns), strict=True)
    codes = np.array([seen.setdefault(key, len(seen)) for key in keys] or [0] * len(table.rows))
    for key, code in seen.items():
        if not any(key):
            line, name = table.lines[np.argmax(codes == code)], quoted(table.name(columns[0]))
            raise ValueError(f"line {line} has no id in {name}. Write it on every row.")
    return codes


def _channel_names(table: Table, roles: Roles) -> tuple[str, ...]:
    """Return the channel names of a table in which each row is one point of a curve.

    Each column of measurements is a channel, named by its header (plus its index, if headers
    repeat). If another column says which sensor each row came from, there is a channel for each
    sensor and column, such as `wrist x`; or, with one column of measurements, just `wrist`.
    """
    names = [table.name(j) for j in roles.values]
    names = [
        n if names.count(n) == 1 else f"{n} ({j})" for n, j in zip(names, roles.values, strict=True)
    ]
    if roles.channel is None:
        return tuple(names)
    sensors = dict.fromkeys(table.column(roles.channel))
    return tuple(f"{sensor} {n}" if len(names) > 1 else sensor for sensor in sensors for n in names)


def _warn_of_absent_channel(table: Table, cases: list[Rows], channels: Rows, j: int) -> None:
    """Warn if a channel occurs in only some of the cases of a long-format table.

    `cases` holds each case's row indices, `channels` each row's channel number, and column `j` the
    channel names. The usual cause is a misspelt channel name or id, which would otherwise silently
    become an extra channel or case.
    """
    cases_with_channel = np.bincount(np.concatenate([np.unique(channels[rows]) for rows in cases]))
    rarest = np.where(cases_with_channel, cases_with_channel, len(cases)).argmin()
    if 0 < cases_with_channel[rarest] < len(cases):
        row = np.argmax(channels == rarest)
        warn(
            f"The channel {quoted(table.rows[row][j])} of line {table.lines[row]} is in only "
            f"{cases_with_channel[rarest]} of the {len(cases)} cases, and NaN in the others. Check "
            "how the channels and the ids are spelt."
        )


def _times(
    table: Table, roles: Roles, cases: list[Rows], channels: Rows, options: Options
) -> Series:
    """Return the grid position, usually a time, of each row of a long-format table.

    `cases` holds each case's row indices, and `channels` each row's channel number. If no column
    holds positions, the rows of each channel of each case are numbered from 1.
    """
    if roles.position is None:
        times = np.zeros(len(table.rows))
        for rows in cases:
            for channel_rows in (rows[channels[rows] == c] for c in np.unique(channels[rows])):
                times[channel_rows] = 1 + np.arange(len(channel_rows))
        return times
    cells = table.column(roles.position)
    times = to_positions(cells, table.lines, options, table.ambiguous_points, cases)
    if roles.channel is None and (options.window or len(cases) == 1):
        for rows in cases:
            times[rows] = _spread_tied_times(times[rows])
    steps = np.diff(times)
    single_curve = not (roles.ids or options.window) and roles.channel is None
    if single_curve and steps.min(initial=0) < 0 < steps.max(initial=0):
        i = np.flatnonzero(steps < 0)[0] + 1
        raise ValueError(
            f"line {table.lines[i]}: the positions go back, from {quoted(cells[i - 1])} to "
            f"{quoted(cells[i])}. Correct the line; or, if another case starts there, name its "
            "column of ids in long=, or pass window=."
        )
    return times


def _spread_tied_times(times: Series) -> Series:
    """Space out each run of equal timestamps evenly up to the next timestamp, with a warning.

    Such ties arise when a logger writes rows faster than its clock ticks. The last run, and one
    before a gap in time, is spread over the median interval between distinct timestamps.
    """
    ticks = np.flatnonzero(np.diff(times, prepend=np.nan) != 0)
    if len(ticks) in (1, len(times)):
        return times
    warn(
        "Some rows of a recording have the same time. They were spread evenly between that time "
        "and the next."
    )
    steps, counts = np.diff(times[ticks], append=times[-1]), np.diff(ticks, append=len(times))
    usual = np.median(steps[:-1])
    steps = np.where((steps * usual > 0) & (abs(steps) < abs(2 * usual)), steps, usual)
    return times + (np.arange(len(times)) - ticks.repeat(counts)) * (steps / counts).repeat(counts)


def _windows(
    table: Table,
    roles: Roles,
    cases: list[Rows],
    times: Series,
    label: int | None,
    window: tuple[int, int],
) -> tuple[list[Rows], dict[str, np.ndarray]]:
    """Cut long time series into sliding windows, each of which becomes one case to classify.

    `cases` holds the table rows of each series, and `times` each row's time. `window` is the number
    of time points in a window, and between the starts of two. No window spans a gap in time or a
    change of class in column `label`, and rows without a class are skipped. Returns the rows of
    each window, and two arrays that name its series and the unbroken part that it came from.
    """
    size, hop = window
    windows, sources = [], []
    labels = np.array([""] * len(times) if label is None else table.column(label))
    for rows in cases:
        name = " ".join(table.rows[rows[0]][j] for j in roles.ids)
        if roles.channel is not None or (np.diff(times[rows]) < 0).all():
            rows = rows[np.argsort(times[rows], kind="stable")]
        for stretch in _stretches(rows, times, labels):
            if label is None or not is_missing(labels[stretch[0]]):
                edges = np.r_[0, np.flatnonzero(np.diff(times[stretch])) + 1, len(stretch)]
                stretch_windows = [
                    stretch[edges[i] : edges[i + size]] for i in range(0, len(edges) - size, hop)
                ]
                windows += stretch_windows
                sources += [(name, f"{name} line {table.lines[stretch[0]]}".strip())] * len(
                    stretch_windows
                )
    if not windows:
        raise ValueError(
            f"no stretch with one label and without a pause has {size} steps. Pass a smaller "
            "window=."
        )
    check_memory(40 * sum(map(len, windows)) * len(roles.values), f"{len(windows):,} windows")
    return windows, dict(zip(("recording", "stretch"), np.array(sources).T, strict=True))


def _stretches(rows: Rows, times: Series, labels: np.ndarray) -> Iterator[Rows]:
    """Split the table `rows` of one time series into unbroken parts, and yield the rows of each.

    A part ends where the class label changes, the time goes back, or the time jumps by more than
    ten times the median sampling interval.
    """
    steps = np.diff(times[rows])
    pause = 10 * np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    ends = (steps < 0) | (steps > pause) | (labels[rows[1:]] != labels[rows[:-1]])
    yield from np.split(rows, np.flatnonzero(ends) + 1)


def _first_change(table: Table, cases: list[Rows], j: int) -> int | None:
    """Return the index of a table row in which column `j` first changes within a case.

    `cases` holds each case's row indices. The result is None if the column is constant in each
    case.
    """
    cells = np.array(table.column(j), object)
    return next((i for rows in cases for i in rows[cells[rows] != cells[rows[0]]]), None)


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
