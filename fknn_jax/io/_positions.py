"""Convert table cells that hold numbers, clock times or dates into positions on a grid."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.checks import warn
from fknn_jax.io._calendar import first_placeholder, may_be_days, period_number, seconds_of_periods
from fknn_jax.io._options import Options
from fknn_jax.io._values import is_missing, is_numeric, quoted, to_floats

Cases = Sequence[Int[np.ndarray, " _"] | slice]
"""For each case, the indices (or a slice) of the table rows that belong to it."""

_CLOCK = re.compile(
    r"(?:(?:1900-01-)?(\d{1,4})(?: days?, |[. ]))?(\d{1,6}):(\d\d)"
    r"(?::(\d\d(?:[.,]\d{1,9}|:\d{3})?))?(?: ?([AaPp])[Mm])?"
    r"|()(\d{1,6}) ?h(?: ?(\d\d?) ?min)(?: ?(\d\d?) ?s)?()"
    r"|()()(\d\d?):(\d\d[.,]\d{1,9})()"
)
"""The pattern of a clock time or duration: `1:30:00`, `1 h 30 min` or `30:05.2`.

Each of these three forms has five groups, some of them empty: days, hours, minutes, seconds, and
the A or P of AM or PM. The days may be written as a date in January 1900, which is how Excel shows
a duration of more than a day.
"""

_DATE = re.compile(r"(\d{1,4}([-./ ])(?:\d\d?|[A-Za-z]{3})\2(?:\d{4}|\d\d?))(?:[ T,_]+(.+))?")
"""The pattern of a date. Its groups are the date, its separator and any time of day."""
_WITH_UNIT = re.compile(r"(\S+?) ?(s|sec|min|h|ms|nm|µm|cm-1|ppm|Hz|eV)")
"""The pattern of a value followed by a unit, such as `400 nm`, with a group for each."""


def is_clock(cell: str) -> bool:
    """Return whether the cell is a clock time or duration, such as `1:30:00` or `1 h 30 min`."""
    return _CLOCK.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    """Return whether the cell is a week, a month, or a valid date with or without a time."""
    return period_number(cell) is not None or (
        _DATE.match(cell) is not None and not is_clock(cell) and math.isfinite(_rough_number(cell))
    )


def _minutes(cell: str) -> float:
    """Convert a clock time or duration to minutes, or return NaN if the cell is neither."""
    if not (match := _CLOCK.fullmatch(cell)):
        return math.nan
    form = (match.lastindex or 0) // 6  # which of the pattern's three forms matched, from 0
    *parts, am_pm = match.groups()[5 * form : 5 * form + 5]
    days, hours, minutes, seconds = (float(re.sub("[,:]", ".", part or "0")) for part in parts)
    if am_pm:
        hours %= 12
        if am_pm in "Pp":
            hours += 12
    return 1440 * days + 60 * hours + minutes + seconds / 60


@lru_cache(maxsize=1024)
def _parse_date(text: str, day_first: bool) -> datetime | None:
    """Parse a date that has no time of day, or return None if it fits no known format."""
    order = "%d %m" if day_first else "%m %d"
    for form in ("%Y %m %d", "%d %b %Y", "%d %b %y", f"{order} %Y", f"{order} %y"):
        with suppress(ValueError):
            return datetime.strptime(re.sub(r"\W", " ", text), form)
    return None


def _parse_datetime(cell: str, day_first: bool) -> datetime | None:
    """Parse a date with an optional time of day, or return None if the cell is not one.

    A date written with dots, such as 01.02.2024, has the day first whatever `day_first` says.
    """
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    match = _DATE.fullmatch(cell)
    if not match:
        return None
    day = _parse_date(match[1], day_first or match[2] == ".")
    minutes = _minutes(match[3] or "0:00")
    if day and minutes < 1441 and day.year < 9999:
        return day + timedelta(minutes=minutes)
    return None


def approximate_numbers(cells: Sequence[str]) -> Float[np.ndarray, " cells"]:
    """Convert cells to numbers leniently, with NaN for any that is not a number, time or date.

    Decimal marks and the order of day and month are guessed cell by cell. So the result serves to
    judge the order and spacing of the values when a table's layout is detected, but not as data.
    """
    with suppress(ValueError):
        with_points = [cell.replace(",", ".").replace("_", "?") or "nan" for cell in cells]
        values = np.array(with_points, np.float64)
        return np.where(np.isinf(values), np.nan, values).clip(-1e100, 1e100)
    # Text, such as an instrument's settings, usually stands only above and below the numbers.
    # Halving the cells lets most of them take the fast conversion above.
    half = len(cells) // 2
    if len(cells) > 64 and is_numeric(cells[half]):
        return np.concatenate(
            [approximate_numbers(cells[:half]), approximate_numbers(cells[half:])]
        )
    numbers = {cell: _rough_number(cell) for cell in {*cells}}
    return np.array([numbers[cell] for cell in cells]).clip(-1e100, 1e100)


def _rough_number(cell: str) -> float:
    """Convert one cell to a number leniently, or to NaN if it is not a number, time or date.

    A unit after a number is ignored. Clock times become minutes, and dates seconds since year 1.
    Weeks and months become numbers like 202352.
    """
    if is_numeric(cell):
        # The last point or comma is taken as the decimal mark, and any others are dropped.
        without_spaces = "".join(cell.replace("−", "-").split())
        head, mark, tail = without_spaces.replace(",", ".").rpartition(".")
        return float(head.replace(".", "") + mark + tail)
    if (match := _WITH_UNIT.fullmatch(cell)) and is_numeric(match[1]):
        return _rough_number(match[1])
    if is_clock(cell):
        return _minutes(cell)
    if period := period_number(cell):
        return period
    moment = _parse_datetime(cell, day_first=True) or _parse_datetime(cell, day_first=False)
    if moment is None:
        return math.nan
    return (moment.replace(tzinfo=None) - datetime.min).total_seconds()


def to_positions(
    cells: Sequence[str],
    lines: Sequence[int],
    options: Options,
    ambiguous_points: bool = False,
    cases: Cases = (slice(None),),
) -> Float[np.ndarray, " cells"]:
    """Convert cells to positions on a grid, and raise an error for any that cannot be read.

    Numbers keep their value, and may all have the same unit. Clock times such as 1:30:00 become
    minutes, and dates become seconds since the earliest date of the same case. `lines` holds each
    cell's line number, and `cases` the indices of each case's cells. `ambiguous_points` says that
    the point in 1.234 might separate thousands.
    """
    for cell, line in zip(cells, lines, strict=True):
        if is_missing(cell):
            raise ValueError(f"line {line}: a point has no position. Add it or delete the point.")
    if not cells or is_numeric(cells[0]):
        return to_floats(cells, lines, options.decimal, ambiguous_points=ambiguous_points)
    if all(map(is_clock, cells)) and not cells[0].startswith("1900-"):
        return _clock_minutes(cells, cases)
    if all(map(_WITH_UNIT.fullmatch, cells)):
        numbers, units = zip(*(_WITH_UNIT.split(cell)[1:3] for cell in cells), strict=True)
        if len({*units}) == 1:
            return to_floats(numbers, lines, options.decimal, ambiguous_points=ambiguous_points)
    if all(map(period_number, cells)):
        return _seconds_since_first_period(cells, lines, cases)
    return _elapsed_seconds(cells, lines, options.day_first, cases)


def _seconds_since_first_period(
    cells: Sequence[str], lines: Sequence[int], cases: Cases
) -> Float[np.ndarray, " cells"]:
    """Convert weeks, months or quarters to the seconds since the earliest one of the same case."""
    numbers, texts = approximate_numbers(cells), np.array(cells)
    seconds = seconds_of_periods(numbers, "W" in cells[0])
    for rows in cases:
        if may_be_days(texts[rows].tolist(), numbers[rows]):
            raise ValueError(
                f"line {lines[0]}: the number in {quoted(cells[0])} may be a day or a year. Write "
                "the positions with the whole year, like 2024-01-31 or 2024-01."
            )
        seconds[rows] -= seconds[rows].min()
    return seconds


def _clock_minutes(cells: Sequence[str], cases: Cases) -> Float[np.ndarray, " cells"]:
    """Convert clock times to minutes. In a case that passes midnight, later times gain a day."""
    minutes = np.array([_minutes(cell) for cell in cells])
    two_parts = np.array([cell.count(":") == 1 and cell[-3] == ":" for cell in cells])
    if not two_parts.all():  # Among times like 1:00:30, the time 59:30 is minutes and seconds.
        minutes[two_parts] /= 60
    for rows in cases:
        times = minutes[rows]
        past_midnight = times + 1440 * ((np.unwrap(times, period=1440) - times) / 1440).round()
        if times.max() < 1440 and times.min() < times[0] == past_midnight.min():
            minutes[rows] = past_midnight
    return minutes


def _elapsed_seconds(
    cells: Sequence[str], lines: Sequence[int], day_first: bool | None, cases: Cases
) -> Float[np.ndarray, " cells"]:
    """Convert dates to the seconds elapsed since the earliest date of the same case.

    If `day_first` is None, a date such as 01/02/2024 is read both with the day first and with the
    month first. It is an error if both readings are valid for all cells but give different results.
    """
    ambiguous = day_first is None and re.match(r"\d\d?[-/ ]\d", cells[0])
    orders = (True, False) if ambiguous else (day_first is not False,)
    readings, failures = list[np.ndarray](), list[int]()
    for order in orders:
        moments = [_parse_datetime(cell, order) for cell in cells]
        has_zone = [None if moment is None else moment.tzinfo is not None for moment in moments]
        invalid = [i for i, zone in enumerate(has_zone) if zone is None or zone != has_zone[0]]
        if invalid:
            failures.append(invalid[0])
            continue
        if not readings and (i := first_placeholder(moments)) is not None:
            warn(
                f"The date {quoted(cells[i])} in line {lines[i]} usually marks a missing one. "
                "Correct it, or delete that point."
            )
        since = np.array(moments) - np.array(moments[:1])
        for rows in cases:
            since[rows] -= since[rows].min()
        readings.append(np.array([elapsed.total_seconds() for elapsed in since]))
    if not readings:
        last = max(failures)
        raise ValueError(
            f"line {lines[last]}: cannot read the position {quoted(cells[last])}. "
            "Write all as numbers, or all as dates like 2024-01-31 12:00:00 (each with a time "
            "zone, or none)."
        )
    differing = np.flatnonzero(readings[0] != readings[-1])
    if len(differing):
        i = differing[0]
        raise ValueError(
            f"line {lines[i]}: {quoted(cells[i])} may start with the day or with the month. Pass "
            "day_first=True or day_first=False."
        )
    return readings[0]
