"""Dates and times of day that are written as plain numbers, such as 20231101 or 0930, and
weeks, months and quarters, such as 2023-W52.
"""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from fknn_jax.io._steps import Series, is_evenly_spaced, is_whole

_COMPACT_DATES = {
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
"""For each number of digits, the format of a date that is written as one number."""
_YEAR_AND_PERIOD = re.compile(r"((?:19|20)\d\d)(?:[-/]|[- ]?(M|Q|W))(\d\d?)")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4], f"{number:02}")
}
"""The number of each month, by its spellings in lower case."""
_MONTH_AND_YEAR = re.compile(r"(\d\d|[A-Z][a-z]{2,8})[-/ ]((?:19|20)\d\d)")
SHORT_MONTH = re.compile(r"([A-Z][a-z]{2})-(\d\d)")
"""The pattern of `Jul-23`, which is how spreadsheets write July 2023, but may also be a day."""
_PLACEHOLDER_YEARS = {1, 1753, 1899, 1900, 1904, 1970, 2099, 9999}
"""The years in which spreadsheets, databases and unset clocks put a date that is missing."""


def first_placeholder(dates: Sequence[datetime | None]) -> int | None:
    """Return the index of the first date like 1900-01-01 that stands for a missing one, or None.

    Such a date is at a turn of the year, and more than ten years from all the ordinary dates.
    """
    known = {i: date for i, date in enumerate(dates) if date is not None}
    years = {date.year for date in known.values()}
    ordinary = years - _PLACEHOLDER_YEARS
    apart = {year for year in years if ordinary and min(abs(year - y) for y in ordinary) > 10}
    for i, date in known.items():
        if date.year in apart and (date.month, date.day) in ((12, 30), (12, 31), (1, 1)):
            return i
    return None


def period_number(cell: str) -> int | None:
    """Return a week, month or quarter like `2023-W52`, `2023-07`, `Jul 2023`, `Jul-23` or `2023Q3`
    as a number like 202352 or 202307, or None if the cell is none of these.
    """
    if (match := _YEAR_AND_PERIOD.fullmatch(cell)) and (match[2] or len(match[3]) == 2):
        year = int(match[1])
        period = 3 * int(match[3]) - 2 if match[2] == "Q" else int(match[3])
    elif match := _MONTH_AND_YEAR.fullmatch(cell) or SHORT_MONTH.fullmatch(cell):
        year, period = int(match[2]), _MONTHS.get(match[1].lower(), 0)
        if year < 100:
            year += 2000 if year < 69 else 1900  # This is the convention of POSIX.
    else:
        return None
    return 100 * year + period if 1 <= period <= 53 else None


def may_be_days(cells: Sequence[str], numbers: Series) -> bool:
    """Return whether the cells of one case are like `Jul-23`, and could be days and not months.

    `numbers` holds the `period_number` of each cell. Months come in order, and less than a year
    apart. Days that are read as years do not.
    """
    if not all(map(SHORT_MONTH.fullmatch, cells)):
        return False
    steps = np.diff(list(dict.fromkeys(numbers)))
    is_ordered = (steps > 0).all() or (steps < 0).all()
    return not (is_ordered and (np.abs(steps) < 100).all())


def seconds_of_periods(numbers: Series, are_weeks: bool = False) -> Series:
    """Return the seconds since the earliest of some months like 202307 or weeks like 202352.

    They are weeks if one is above 12. A year has 53 weeks if ISO 8601 or the numbers say so.
    """
    years, periods = np.divmod(numbers.astype(int), 100)
    if are_weeks or periods.max() > 12:
        span = range(years.min(), years.max() + 1)
        lengths = np.array([datetime(year, 12, 28).isocalendar().week for year in span])
        np.maximum.at(lengths, years - span[0], periods)
        days = 7 * ((lengths.cumsum() - lengths)[years - span[0]] + periods)
    else:
        months = (12 * (years - 1970) + periods - 1).astype("datetime64[M]")
        days = months.astype("datetime64[D]").astype(int)
    return 86400.0 * (days - days.min())


def compact_times(numbers: Series) -> tuple[Series, str] | None:
    """Return the numbers as times, with their unit "s" or "min", if they are all dates or all times
    of day. Otherwise return None.
    """
    if len(numbers) < 3 or not np.isfinite(numbers).all():
        return None
    if 1900 < numbers.min() < numbers.max() < 2100 and not is_whole(numbers):
        hundredths = (100 * numbers).round(6)  # July 2023 may be written 2023.07.
        if np.median(np.diff(np.unique(hundredths))) == 1:
            numbers = hundredths
    readings = [(_seconds_of_dates, "s"), (_minutes_of_clock, "min"), (_seconds_if_even, "s")]
    if not is_whole(numbers):  # The time 9:30 may be written 9.30.
        numbers, readings = (100 * numbers).round(6), [(_minutes_of_clock, "min")]
        if not is_whole(numbers):
            return None
    distinct, indices = np.unique(numbers, return_inverse=True)
    for convert, unit in readings:
        if len(distinct) > 2 and (times := convert(distinct)) is not None:
            return times[indices], unit
    return None


def _seconds_of_dates(numbers: Series) -> Series | None:
    """Return the seconds since the first of some rising numbers like 20231101, or None if they are
    not all dates from 1900 to 2099. Short forms like 202311 must also span a New Year.
    """
    texts = [f"{number:.0f}" for number in numbers[[0, -1]]]
    if len(texts[1]) != len(texts[0]) or not "19" <= texts[0] <= texts[1] < "21":
        return None
    if len(texts[0]) < 8 and texts[0][:4] == texts[1][:4]:
        return None
    if len(texts[0]) == 6:
        # Only closely spaced numbers are weeks, since 199925, 200025, … may be frequencies.
        last = 53 if np.median(np.diff(numbers)) < 14 else 12
        is_valid = (numbers % 100 >= 1) & (numbers % 100 <= last)
        return seconds_of_periods(numbers) if is_valid.all() else None
    if not (form := _COMPACT_DATES.get(len(texts[0]))):
        return None
    try:
        dates = [datetime.strptime(f"{number:.0f}", form) for number in numbers]
    except ValueError:
        return None
    if [float(date.strftime(form)) for date in dates] != numbers.tolist():
        return None
    return np.array([(date - dates[0]).total_seconds() for date in dates])


def _seconds_if_even(numbers: Series) -> Series | None:
    """Return rising numbers as seconds, if their steps are even only when they are read as times
    like 125959, as dates like 231130 or 1130, or as weeks like 2352.
    """
    if len(numbers) < 6 or not 0 <= numbers[0] < numbers[-1] < 1e6 or is_evenly_spaced(numbers):
        return None
    clock = numbers // 10000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    dates = (
        _seconds_of_dates(numbers + year) for year in (2000_0000, 2023_0000, 2024_0000, 2000_00)
    )
    is_clock = numbers[0] >= 10000 and (numbers % 100 < 60).all()
    readings = [clock if is_clock else None, *dates]
    return next((t for t in readings if t is not None and is_evenly_spaced(t)), None)


def _minutes_of_clock(numbers: Series) -> Series | None:
    """Return rising numbers like 900, 930, 1000 as minutes, if only that makes their steps even."""
    minutes = numbers // 100 * 60 + numbers % 100
    is_clock = (
        0 <= numbers[0] < numbers[-1] <= 6000 and (numbers % 100 < 60).all() and len(numbers) > 5
    )
    if is_clock and is_evenly_spaced(minutes) and not is_evenly_spaced(numbers):
        return minutes
    return None
