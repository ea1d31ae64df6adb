"""The checks that each curve is a measurement, and not a counter, a clock, a setting, a reference
or a summary.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import (
    Dataset,
    abbreviated,
    curve_columns_of,
    default_grid,
    grids_of,
    has_positions,
    with_correction,
    with_curves,
)
from fknn_jax.io._layout import names
from fknn_jax.io._layout.rows import curve_option
from fknn_jax.io._steps import MIN_UNIX_TIME, Series, is_count, is_far, is_monotonic, is_whole
from fknn_jax.io._values import quoted

MIN_POINTS = 8
"""The fewest points from which a series is judged. Fewer could count up or stay level by chance."""
_CLOCK_OR_COUNTER = re.compile(
    r"time|clock|counter|countdown|^age(?!nt)|(frame|visit)[a-z]*$|^(year|quarter|month|week)s?$"
)
_SUMMARY = re.compile(
    r"(?:.*[\W_])?(total|sum|mean|average|avg|median|sd|sem|std|std?[ ._]*dev|standard deviation)"
    r"\W*(?:\(.*\))?"
)
"""The pattern of a name like `Mean`, `oak_sd` or `Average (n=3)`. Its group is the statistic."""
_REFERENCE = re.compile(
    r"((dark|white|blank|background|bg|baseline|ref|reference)(spectrum|scan|current|counts)?)+"
)


def is_counter_or_clock(name: str, series: Iterable[Series]) -> bool:
    """Return whether a channel counts the points or tells the time, given its values in each case.

    It does if its whole numbers rise in equal steps, or if it is a Unix time. With a name like
    `frame` or `time`, it is enough that it hardly ever falls, except back to its lowest value. A
    clock that counts down must do so in equal steps, since a measured time may well shrink.
    """
    named = names.is_time_name(name) or names.is_counter_name(name)
    named = named or _CLOCK_OR_COUNTER.search(names.key(name)) is not None
    observed = [values[np.isfinite(values)] for values in series]
    values = np.concatenate(observed)
    if not len(values) or not (named or values[0] % 1 == 0 or values[0] > MIN_UNIX_TIME):
        return False
    steps = np.concatenate([np.diff(part) for part in observed])
    if len(steps) < MIN_POINTS - 1 or not steps.any() or names.is_sensor_name(name):
        return False
    if np.mean(steps <= 0) >= 0.95 and np.sum(steps < 0) > np.sum(steps > 0):
        ticks = steps[steps != 0] if named else steps
        is_usual = np.abs(ticks - np.median(ticks)) < -0.1 * np.median(ticks)
        return bool((named or is_whole(values)) and is_usual.mean() >= 0.95)
    wraps = np.concatenate([part[1:] for part in observed]) == values.min()
    if named or (values.min() > MIN_UNIX_TIME and np.ptp(values) < values.min() / 10):
        return bool(np.mean((steps >= 0) | wraps) >= 0.95)
    step = np.median(steps)
    is_usual = np.abs(steps - step) <= 0.1 * step
    return bool(step > 0 and is_whole(values) and np.mean(is_usual | wraps) >= 0.95)


def without_counting_channels(data: Dataset) -> Dataset:
    """Return the data set without the channels that are counters or clocks.

    The first value that such a channel has in each case is kept in `columns`.
    """
    if data.x[0].ndim == 1:
        return data
    titles = _channel_titles(data)
    counts = [is_counter_or_clock(n, (x[c] for x in data.x[:200])) for c, n in enumerate(titles)]
    dropped, kept = np.flatnonzero(counts), np.flatnonzero(np.logical_not(counts))
    if not len(dropped) or not len(kept):
        return data
    starts = {titles[c]: np.array([x[c, 0] for x in data.x]) for c in dropped}
    channels = tuple(titles[c] for c in kept) if data.channels and len(kept) > 1 else None
    data = with_curves(data, (x[kept] for x in data.x), grids_of(data))
    data = replace(data, channels=channels, columns=starts | data.columns)
    return with_correction(data, f"left out as a counter or a clock: {_listed(starts)}")


def without_auxiliary_curves(data: Dataset) -> Dataset:
    """Return one file's unlabelled curves without those that are counters, clocks or references.

    A dark or reference spectrum is left out if the format gives it that title, or if it accompanies
    a single other curve. Among several columns of a table, it may be a sample like the others.
    """
    titles = data.columns.get("title", data.columns.get("id"))
    if data.y is not None or titles is None or data.x[0].ndim == 2 or len(data.x) == 1:
        return data
    names_and_curves = zip(map(str, titles), data.x, strict=True)
    is_dropped = np.array([is_counter_or_clock(n, [x[:1000]]) for n, x in names_and_curves])
    is_reference = _are_references(titles)
    if "title" in data.columns or np.sum(~(is_dropped | is_reference)) == 1:
        is_dropped |= is_reference
    if is_dropped.all() or not is_dropped.any():
        return data
    kept, grids = np.flatnonzero(~is_dropped), grids_of(data)
    data = with_curves(data, (data.x[i] for i in kept), [grids[i] for i in kept])
    data = replace(data, columns={name: column[kept] for name, column in data.columns.items()})
    dropped = _listed(titles[is_dropped])
    return with_correction(data, f"left out as a counter, a clock or a reference: {dropped}")


def without_header_values(data: Dataset) -> Dataset:
    """Return curves without a start time, and a sampling rate after it, that stand before their
    values. Both are moved to `columns`.

    Only curves whose points are merely counted are examined, since nothing else marks where they
    begin. If the file does not even number the points, any other first or last point that is unlike
    the rest of every curve gives a warning. So does one that lies outside the other values and runs
    up or down from case to case, like a clock.
    """
    curves = [np.atleast_2d(x) for x in data.x]
    if not is_count(grids_of(data)[0]) or min(x.shape[1] for x in curves) < MIN_POINTS:
        return data
    first, second, last = (np.array([x[:, j] for x in curves]) for j in (0, 1, -1))
    inner = np.concatenate([x[:, 1:-1].ravel() for x in curves[:: len(curves) // 50 + 1]])
    inner = inner[np.isfinite(inner)]
    if not inner.size:
        return data
    size = np.abs(inner).max()
    if not (first > max(MIN_UNIX_TIME, 1000 * size)).all():
        for name, values in (("first", first), ("last", last)):
            is_clock = len(values) > 4 and is_monotonic(values[:, 0]) and is_far(values, inner)
            if is_clock or (not has_positions(data) and _stand_apart(values, inner)):
                warn(
                    f"The {name} point of every curve, such as {values[0, 0]:g}, is far from all "
                    "the others, so it may be an id, a clock or a setting. Leave it out with "
                    "skip= or curve=, or pass skip=0 to keep it."
                )
        return data
    columns = {"start time": first[:, 0]}
    if second[0, 0] > 0 and is_whole(second) and (second == second[0, 0]).all():
        columns["sampling rate"] = second[:, 0]
    curves = [x[:, len(columns) :] for x in curves]
    data = with_curves(data, curves, [default_grid(x.shape[1]) for x in curves])
    data = replace(data, columns=data.columns | columns)
    return with_correction(data, f"moved from the start of each curve to {_listed(columns)}")


def warn_of_hidden_positions(data: Dataset) -> None:
    """Warn if the grid only counts the points, while one channel of whole numbers rises throughout
    every case, as the day of a visit does.
    """
    curves, grids = data.x[:200], grids_of(data)[:200]
    if curves[0].ndim == 1 or not all(is_whole(g) and (np.diff(g) == 1).all() for g in grids):
        return
    steps = np.concatenate([np.diff(x) for x in curves], axis=1)
    rises = ((steps > 0) & (steps % 1 == 0)).all(axis=1)
    if steps.shape[1] >= 30 and rises.sum() == 1:
        name = _channel_titles(data)[rises.argmax()]
        warn(
            f"The channel {quoted(name)} rises throughout every case, so it may hold the "
            f"positions. Pass grid={name!r} if it does, or name the channels with curve=."
        )


def warn_of_settings_and_references(data: Dataset) -> None:
    """Warn of a channel that is constant within each case but differs between cases, and of cases
    that are named like a dark or reference measurement.
    """
    if data.x[0].ndim == 2 and min(x.shape[1] for x in data.x) >= MIN_POINTS:
        is_level = np.all([(x == x[:, :1]).all(axis=1) for x in data.x], axis=0)
        differs = np.ptp([x[:, 0] for x in data.x], axis=0) > 0
        settings = np.array(_channel_titles(data))[is_level & differs]
        if len(settings):
            warn(
                f"{_listed(settings)} is constant within each case, so it may be a setting or a "
                "code that gives the class away. Name the columns that are channels with curve=."
            )
    ids = data.columns.get("id", np.array([]))
    is_reference = _are_references(ids)
    if data.y is None and 0 < 2 * is_reference.sum() <= len(ids):
        warn(
            f"{_listed(ids[is_reference])} was read as a case, but is named like a reference "
            'measurement. Choose the files with a pattern, or the columns with layout="columns" '
            "and curve=."
        )


def warn_of_summaries(data: Dataset) -> None:
    """Warn of cases that are named like the mean or the standard deviation of other cases.

    If every case is named like the same statistic, they are all measured in the same way, and there
    is no warning. A label counts as a name only if a single case has it.
    """
    if len(data.x) < 3:
        return
    candidates = [column for name, column in data.columns.items() if names.is_id_name(name)]
    if data.y is not None:
        labels, counts = np.unique_counts(data.y)
        candidates.append(np.where(np.isin(data.y, labels[counts == 1]), data.y.astype(str), ""))
    for titles in candidates:
        matches = {title: _SUMMARY.fullmatch(str(title).casefold()) for title in {*titles.tolist()}}
        if len({match and match[1] for match in matches.values()}) < 2:
            continue
        is_summary = np.array([matches[title] is not None for title in titles.tolist()])
        advice = "Delete it, or rename it if it is a measurement."
        if (columns := curve_columns_of(data)) and not is_summary.all():
            others = np.array(columns)[~is_summary].tolist()
            advice = f'Pass layout="columns" and {curve_option(others)} to leave it out.'
        listed = _listed(titles[is_summary])
        warn(f"{listed} was read as a case, but may summarise the others. {advice}")
        return


def _stand_apart(values: Float[np.ndarray, "n channels"], others: Series) -> bool:
    """Return whether the values lie over 1000 times the range of the others away from those. For
    whole numbers, 20 times is enough.
    """
    limit = (20 if is_whole(values) else 1000) * np.ptp(others)
    return bool(limit > 0 and (np.abs(values - np.median(others)) > limit).all())


def _are_references(titles: np.ndarray) -> Bool[np.ndarray, " n"]:
    keys = (names.key(str(title).rpartition("/")[2]) for title in titles)
    return np.array([_REFERENCE.fullmatch(key) is not None for key in keys], bool)


def _channel_titles(data: Dataset) -> tuple[str, ...]:
    return data.channels or tuple(f"column {c}" for c in range(len(data.x[0])))


def _listed(titles: Iterable[object]) -> str:
    return abbreviated([quoted(str(title)) for title in dict.fromkeys(titles)])
