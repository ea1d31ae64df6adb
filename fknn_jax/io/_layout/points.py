"""Tables with one point per row: long tables, single recordings, and logs that are cut up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.limits import check_memory
from fknn_jax.io._dataset import Dataset, assemble, noting
from fknn_jax.io._layout.header import check_rows
from fknn_jax.io._layout.label import described, find_label
from fknn_jax.io._layout.names import STATE_NAMES, is_counter_name, is_label_name, is_time_name
from fknn_jax.io._layout.roles import Roles
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock, to_positions
from fknn_jax.io._steps import Series
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, shown

Rows = Int[np.ndarray, " rows"]


def read_points(table: Table, roles: Roles, options: Options) -> Dataset:
    """Cases in order of first appearance, each sorted by position."""
    check_rows(table)
    ids, position, channel, values = roles
    if not values:
        raise ValueError("no column of numbers is left for the values.")
    owner, channels = _codes(table, ids), _codes(table, [] if channel is None else [channel])
    cases = np.split(np.argsort(owner, kind="stable"), np.cumsum(np.bincount(owner))[:-1])
    times = _times(table, roles, cases, channels, options)
    if len(cases) > 1 and not options.long and not any(np.ptp(times[rows]) for rows in cases):
        raise ValueError(
            f"each {table.listing(ids)} has a single position. Name the columns (id, position, "
            'value) with long=, or pass layout="rows" if each row is a curve.'
        )
    free = [j for j in range(table.width) if j not in (position, channel, *values)]
    # The numbers that place a curve on a map repeat, but they are no classes.
    places = [j for j in ids if not table.holds_text(j) and not is_label_name(table.name(j))]
    candidates = [j for j in free if options.label is not None or j not in places]
    if options.window:
        label = find_label(table, options, candidates, STATE_NAMES)
        cases, more = _windows(table, roles, cases, times, label, options.window)
    else:
        firsts = table.part([rows[0] for rows in cases])
        label, more = find_label(firsts, options, candidates, STATE_NAMES), {}
    changes = {j: _first_change(table, cases, j) for j in free}
    if label is not None and (row := changes[label]) is not None:
        raise ValueError(
            f"line {table.lines[row]}: the label {shown(table.name(label))} changes within "
            f"{f'curve {shown(table.rows[row][ids[0]])}' if ids else 'the recording'}. Correct it, "
            "or pick another with label=. To cut a log into cases of 100 steps, pass window=100."
        )

    if channel is not None:
        _warn_of_absent_channel(table, cases, channels, channel)
    numbers, names = table.floats(values, options.decimal), _channel_names(table, roles)
    curves = [_curve(table, rows, times, channels, numbers, len(names)) for rows in cases]
    data = assemble([x for x, _ in curves], [grid for _, grid in curves], None, more)
    named = len(names) > 1 and (table.names or channel is not None)
    whose = f"for each {table.listing(ids)}" if ids else "of one recording"
    data = noting(
        replace(data, channels=names if named else None),
        x=f"one point per row, {table.listing(values)} {whose}",
        grid=position is not None and axis_note(table, [position]),
        time=position is not None and is_timed(table, position, len(names)) and "as in the file",
        unused=table.listing([j for j in free if changes[j] is not None]),
    )
    constant = [j for j in free if changes[j] is None]
    return described(data, table.part([rows[0] for rows in cases]), label, constant, options)


def axis_note(table: Table, axes: list[int]) -> str:
    return table.listing(axes) + ", in minutes" * is_clock(table.rows[0][axes[0]])


def is_timed(table: Table, j: int, channels: int = 1) -> bool:
    """Whether a column of positions is a time. The steps of several channels are taken as one."""
    name = table.name(j)
    stepped = channels > 1 and (is_counter_name(name) or name == f"column {j}")
    return is_time_name(name) or is_clock(table.rows[0][j]) or stepped


def _codes(table: Table, columns: list[int]) -> Rows:
    """A number for each combination of their cells, in order of first appearance."""
    seen: dict[tuple[str, ...], int] = {}
    keys = zip(*map(table.column, columns), strict=True)
    codes = np.array([seen.setdefault(key, len(seen)) for key in keys] or [0] * len(table.rows))
    for key, code in seen.items():
        if not any(key):
            line, name = table.lines[np.argmax(codes == code)], shown(table.name(columns[0]))
            raise ValueError(f"line {line} has no id in {name}. Write it on every row.")
    return codes


def _channel_names(table: Table, roles: Roles) -> tuple[str, ...]:
    """A name that comes twice gets its column's position."""
    own = [table.name(j) for j in roles.values]
    own = [n if own.count(n) == 1 else f"{n} ({j})" for n, j in zip(own, roles.values, strict=True)]
    if roles.channel is None:
        return tuple(own)
    sensors = dict.fromkeys(table.column(roles.channel))
    return tuple(f"{sensor} {n}" if len(own) > 1 else sensor for sensor in sensors for n in own)


def _warn_of_absent_channel(table: Table, cases: list[Rows], channels: Rows, j: int) -> None:
    """A name that is misspelt in one row would pass for a channel of its own."""
    holders = np.bincount(np.concatenate([np.unique(channels[rows]) for rows in cases]))
    rarest = np.where(holders, holders, len(cases)).argmin()
    if 0 < holders[rarest] < len(cases):
        row = np.argmax(channels == rarest)
        warn(
            f"The channel {shown(table.rows[row][j])} of line {table.lines[row]} is in only "
            f"{holders[rarest]} of the {len(cases)} cases, and NaN in the others. Check how the "
            "channels and the ids are spelt."
        )


def _times(
    table: Table, roles: Roles, cases: list[Rows], channels: Rows, options: Options
) -> Series:
    """Each row's position. Without a column of them, each channel's rows are counted."""
    if roles.position is None:
        times = np.zeros(len(table.rows))
        for rows in cases:
            for own in (rows[channels[rows] == c] for c in np.unique(channels[rows])):
                times[own] = 1 + np.arange(len(own))
        return times
    cells = table.column(roles.position)
    times = to_positions(cells, table.lines, options, table.doubt_points, cases)
    if roles.channel is None and (options.window or len(cases) == 1):
        for rows in cases:
            times[rows] = _untied(times[rows])
    steps = np.diff(times)
    if not (roles.ids or options.window) and roles.channel is None and steps.min(initial=0) < 0:
        for i in np.flatnonzero(steps < 0)[: int(steps.max() > 0)] + 1:
            raise ValueError(
                f"line {table.lines[i]}: the positions go back, from {shown(cells[i - 1])} to "
                f"{shown(cells[i])}. Correct the line; or, if another case starts there, name its "
                "column of ids in long=, or pass window=."
            )
    return times


def _untied(times: Series) -> Series:
    """A clock that ticks more slowly than its logger writes gives several rows one time."""
    ticks = np.flatnonzero(np.diff(times, prepend=np.nan) != 0)
    if len(ticks) in (1, len(times)):
        return times
    warn("Some rows of a recording have the same time, and were spread evenly up to the next.")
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
    """Their rows, and the recording and the stretch of it that each is from."""
    (size, hop), windows, sources = window, [], []
    labels = np.array([""] * len(times) if label is None else table.column(label))
    for rows in cases:
        name = " ".join(table.rows[rows[0]][j] for j in roles.ids)
        if roles.channel is not None or (np.diff(times[rows]) < 0).all():
            rows = rows[np.argsort(times[rows], kind="stable")]
        for stretch in _stretches(rows, times, labels):
            if label is None or not is_missing(labels[stretch[0]]):
                edges = np.r_[0, np.flatnonzero(np.diff(times[stretch])) + 1, len(stretch)]
                own = [
                    stretch[edges[i] : edges[i + size]] for i in range(0, len(edges) - size, hop)
                ]
                windows += own
                sources += [(name, f"{name} line {table.lines[stretch[0]]}".strip())] * len(own)
    if not windows:
        raise ValueError(f"no stretch with one label and without a pause has {size} steps.")
    check_memory(40 * sum(map(len, windows)) * len(roles.values), f"{len(windows):,} windows")
    return windows, dict(zip(("recording", "stretch"), np.array(sources).T, strict=True))


def _stretches(rows: Rows, times: Series, labels: np.ndarray) -> Iterator[Rows]:
    """One ends where the label changes, or the time goes back or pauses for over ten steps."""
    steps = np.diff(times[rows])
    pause = 10 * np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    ends = (steps < 0) | (steps > pause) | (labels[rows[1:]] != labels[rows[:-1]])
    yield from np.split(rows, np.flatnonzero(ends) + 1)


def _first_change(table: Table, cases: list[Rows], j: int) -> int | None:
    """The first row in which column `j` differs from the start of that row's case."""
    cells = np.array(table.column(j), object)
    return next((i for rows in cases for i in rows[cells[rows] != cells[rows[0]]]), None)


def _curve(
    table: Table,
    rows: Rows,
    times: Series,
    channels: Rows,
    numbers: Float[np.ndarray, "rows values"],
    count: int,
) -> tuple[Float[np.ndarray, "channels T"], Series]:
    """On all the positions that any of its channels has."""
    grid, slots = np.unique(times[rows], return_inverse=True)
    places = channels[rows] * len(grid) + slots
    order = np.argsort(places, kind="stable")
    for i in np.flatnonzero(np.diff(places[order]) == 0)[:1]:
        raise ValueError(
            f"lines {table.lines[rows[order[i]]]} and {table.lines[rows[order[i + 1]]]} give a "
            "curve the same position twice. Give each curve its own id, which may be a list of "
            "columns in long=, and name any column of channels with channel=."
        )
    curve = np.full((count // numbers.shape[1], numbers.shape[1], len(grid)), np.nan)
    curve[channels[rows], :, slots] = numbers[rows]
    return curve.reshape(count, len(grid)), grid
