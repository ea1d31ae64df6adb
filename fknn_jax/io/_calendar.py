"""Dates and times of day that are written as plain numbers, such as 20231101 or 0930."""

from datetime import datetime

import numpy as np

from fknn_jax.io._steps import Series, is_evenly_spaced, is_whole

_COMPACT_DATES = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
"""For each number of digits, the format of a date that is written as one number."""


def compact_times(numbers: Series) -> tuple[Series, str] | None:
    """Return the numbers as times, with their unit "s" or "min", if they are all dates or all times
    of day. Otherwise return None.
    """
    if len(numbers) < 3 or not np.isfinite(numbers).all() or not is_whole(numbers):
        return None
    distinct, indices = np.unique(numbers, return_inverse=True)
    for convert, unit in ((_seconds_of_dates, "s"), (_minutes_of_clock, "min")):
        if len(distinct) > 2 and (times := convert(distinct)) is not None:
            return times[indices], unit
    return None


def _seconds_of_dates(numbers: Series) -> Series | None:
    """Return the seconds since the first of some rising numbers like 20231101, or None if they are
    not all dates from 1900 to 2099. Short forms like 202311 must also span a New Year.
    """
    texts = [f"{number:.0f}" for number in numbers[[0, -1]]]
    form = _COMPACT_DATES.get(len(texts[0]))
    if not form or len(texts[1]) != len(texts[0]) or not "19" <= texts[0] <= texts[1] < "21":
        return None
    if len(texts[0]) < 8 and texts[0][:4] == texts[1][:4]:
        return None
    try:
        dates = [datetime.strptime(f"{number:.0f}", form) for number in numbers]
    except ValueError:
        return None
    if [float(date.strftime(form)) for date in dates] != numbers.tolist():
        return None
    return np.array([(date - dates[0]).total_seconds() for date in dates])


def _minutes_of_clock(numbers: Series) -> Series | None:
    """Return rising numbers like 900, 930, 1000 as minutes, if only that makes their steps even."""
    minutes = numbers // 100 * 60 + numbers % 100
    is_clock = (
        0 <= numbers[0] < numbers[-1] <= 2400 and (numbers % 100 < 60).all() and len(numbers) > 5
    )
    if is_clock and is_evenly_spaced(minutes) and not is_evenly_spaced(numbers):
        return minutes
    return None
