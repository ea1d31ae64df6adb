"""Cutting a long recording into windows of equal length, each of which becomes a case."""

import numpy as np
from jaxtyping import Int

from fknn_jax._runtime.limits import check_memory
from fknn_jax.io._dataset import PassedOver
from fknn_jax.io._layout.roles import Roles
from fknn_jax.io._steps import MIN_UNIX_TIME, Series
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, quoted, whole_number

Rows = Int[np.ndarray, " rows"]
"""An integer array over rows of a table, holding either row indices or a code for each row."""


def cut_windows(
    table: Table,
    roles: Roles,
    recordings: list[Rows],
    times: Series,
    label: int | None,
    window: tuple[int, int],
) -> tuple[list[Rows], dict[str, np.ndarray], list[PassedOver]]:
    """Cut the `recordings`, given by their table rows, into windows.

    `times` holds each row's time. `window` is the number of time points in a window, and between
    the starts of two. No window spans a pause or a change of class in column `label`, and rows
    without a class are skipped.

    Returns the table rows of each window; columns that name each window's "recording" and its
    unbroken "stretch"; and the classes that have no window, because their stretches are too short.
    """
    size = window[0]
    windows, sources, longest = [], [], dict[str, int]()
    labels = np.array([""] * len(times) if label is None else table.column(label))
    # Unlike `times`, this follows the clock on the wall when summer time begins or ends.
    clock = times if roles.position is None else table.numbers(roles.position)
    for rows in recordings:
        name = " ".join(table.rows[rows[0]][j] for j in roles.ids)
        if roles.channel is not None or (np.diff(times[rows]) < 0).all():
            rows = rows[np.argsort(times[rows], kind="stable")]
        for stretch in _stretches(rows, times, labels):
            kind = str(labels[stretch[0]])
            if label is not None and is_missing(kind):
                continue
            edges = np.r_[0, np.flatnonzero(np.diff(times[stretch])) + 1, len(stretch)]
            longest[kind] = max(longest.get(kind, 0), len(edges) - 1)
            for start in _starts(clock[stretch[edges[:-1]]], clock[rows[0]], window):
                windows.append(stretch[edges[start] : edges[start + size]])
                sources.append((name, f"{name} line {table.lines[stretch[0]]}".strip()))
    if not windows:
        raise ValueError(
            f"no stretch with one label and without a pause has {size} steps. Pass a smaller "
            "window=."
        )
    check_memory(40 * sum(map(len, windows)) * len(roles.values), f"{len(windows):,} windows")
    kept = {labels[rows[0]] for rows in windows}
    lost = [
        PassedOver(
            f"the class {quoted(kind)}, whose longest stretch has {length} steps",
            f"Pass window={max(2, min(length, size - 1))} or less to keep it.",
            label=kind if whole_number(kind) is None else str(whole_number(kind)),
        )
        for kind, length in longest.items()
        if kind not in kept
    ]
    columns = dict(zip(("recording", "stretch"), np.array(sources).T, strict=True))
    return windows, columns, lost


def _stretches(rows: Rows, times: Series, labels: np.ndarray) -> list[Rows]:
    """Split the table `rows` of one time series into unbroken parts, and return the rows of each.

    A part ends where the class label changes, the time goes back, or the time jumps by more than
    ten times the median sampling interval.
    """
    steps = np.diff(times[rows])
    pause = 10 * np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    ends = (steps < 0) | (steps > pause) | (labels[rows[1:]] != labels[rows[:-1]])
    return np.split(rows, np.flatnonzero(ends) + 1)


def _starts(clock: Series, origin: float, window: tuple[int, int]) -> Rows:
    """Return the indices at which windows start, given the times of one unbroken stretch.

    If the times are dates, windows that follow each other by a day or a week all start at the time
    of day of `origin`, the recording's first time. A day that lacks some points is then left out.
    """
    size, hop = window
    starts = np.arange(len(clock) - size + 1)
    step = np.median(np.diff(clock)) if len(clock) > 1 else 0
    days = (86_400, 86_400_000) if origin > MIN_UNIX_TIME else ()  # in seconds or milliseconds
    if not any(hop * step in (day, 7 * day) for day in days):
        return starts[::hop]
    ticks = ((clock - origin) / step).round()
    is_complete = ticks[starts + size - 1] - ticks[starts] == size - 1
    return starts[is_complete & (ticks[starts] % hop == 0)]
