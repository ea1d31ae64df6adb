"""The position of each row in a table with one point per row, and the check of their order."""

import numpy as np

from fknn_jax._runtime.checks import warn
from fknn_jax.io._checks.axis import straightened
from fknn_jax.io._layout.names import is_countdown_name, is_counter_name
from fknn_jax.io._layout.roles import Roles
from fknn_jax.io._layout.windows import Rows
from fknn_jax.io._options import Options
from fknn_jax.io._positions import to_positions
from fknn_jax.io._steps import Series, is_monotonic, spread_ties
from fknn_jax.io._table import Table
from fknn_jax.io._values import quoted


def row_positions(
    table: Table, roles: Roles, cases: list[Rows], channels: Rows, options: Options
) -> tuple[Series, str]:
    """Return the grid position, usually a time, of each row of a long-format table, and a
    description of any correction that the positions needed.

    `cases` holds each case's row indices, and `channels` each row's channel number. If no column
    holds positions, the rows of each channel of each case are numbered from 1.
    """
    series = cases
    if roles.channel is not None:
        series = [rows[channels[rows] == c] for rows in cases for c in np.unique(channels[rows])]
    if roles.position is None:
        times = np.zeros(len(table.rows))
        for rows in series:
            times[rows] = 1 + np.arange(len(rows))
        return times, ""
    cells, correction = table.column(roles.position), ""
    times = to_positions(cells, table.lines, options, table.ambiguous_points, cases)
    if is_countdown_name(table.name(roles.position)) and np.sign(np.diff(times)).sum() < 0:
        times, correction = 0 - times, "the clock counts down, so its times are negative"
    is_counter = is_counter_name(table.name(roles.position)) or not table.names
    disordered = []
    for rows in series:
        if len(rows) > 1 and not is_monotonic(times[rows]):
            if result := straightened(times[rows], is_counter):
                times[rows], correction = result
            else:
                disordered.append(rows)
    is_recording = roles.channel is None and (not roles.ids or len(cases) == 1)
    if is_recording or (options.window and roles.channel is None):
        tied = [rows for rows in disordered if np.ptp(times[rows]) and 0 in np.diff(times[rows])]
        for rows in tied:
            times[rows] = spread_ties(times[rows])
        if tied:
            warn(
                "Some rows of a recording have the same time. They were spread evenly between "
                "that time and the next."
            )
    if not options.window:
        _check_order(table, cells, times, disordered, is_recording and not roles.ids)
    return times, correction


def _check_order(
    table: Table, cells: list[str], times: Series, series: list[Rows], must_be_ordered: bool
) -> None:
    """Warn if sorting one of the `series` of rows by position would interleave two scans or sweeps.

    If the rows `must_be_ordered`, any step back is an error. `cells` and `times` hold each row's
    position as text and as a number.
    """
    for rows in series:
        signs = np.sign(np.diff(times[rows]))
        backward = np.flatnonzero(signs == (-1 if signs.sum() >= 0 else 1))
        if not len(backward):
            continue
        before, after = rows[backward[0] : backward[0] + 2]
        problem = (
            f"line {table.lines[after]}: the positions go back, from {quoted(cells[before])} to "
            f"{quoted(cells[after])}."
        )
        if must_be_ordered:
            raise ValueError(
                f"{problem} Correct the line; or, if another case starts there, name its column "
                "of ids in long=, or pass window=."
            )
        runs = np.r_[0, 0, np.cumsum(np.diff(signs) != 0)]
        n_switches = np.count_nonzero(np.diff(runs[np.argsort(times[rows])]))
        # Repeated positions are reported as an error later.
        if n_switches > 3 * (runs[-1] + 1) and len({*times[rows]}) == len(rows):
            warn(
                f"In {problem} The points were sorted, which interleaves the parts. Pass "
                "long=(id, None, value) to keep them in the order of the rows."
            )
            return
