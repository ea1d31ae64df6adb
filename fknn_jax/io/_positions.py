"""From the text of cells to positions: numbers, clock times and dates."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache

import numpy as np
from jaxtyping import Float, Int

from fknn_jax.io._options import Options
from fknn_jax.io._values import is_missing, is_numeric, shown, to_floats

Cases = Sequence[Int[np.ndarray, " _"] | slice]
"""The rows of each case."""

_CLOCK = re.compile(  # Excel shows the second day of a run as 1 January 1900
    r"(?:(?:1900-01-)?(\d{1,4})(?: days?, |[. ]))?(\d{1,6}):(\d\d)"
    r"(?::(\d\d(?:[.,]\d{1,9}|:\d{3})?))?(?: ?([AaPp])[Mm])?"
    r"|()(\d{1,6}) ?h(?: ?(\d\d?) ?min)(?: ?(\d\d?) ?s)?()"
    r"|()()(\d\d?):(\d\d[.,]\d{1,9})()"
)
_DATE = re.compile(r"(\d{1,4}([-./ ])(?:\d\d?|[A-Za-z]{3})\2(?:\d{4}|\d\d?))(?:[ T,_]+(.+))?")
_WITH_UNIT = re.compile(r"(\S+?) ?(s|sec|min|h|ms|nm|µm|cm-1|ppm|Hz|eV)")


def is_clock(cell: str) -> bool:
    """Whether the cell is a time such as 1:30:00."""
    return _CLOCK.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return _DATE.match(cell) is not None and not is_clock(cell) and math.isfinite(_rough(cell))


def _minutes(cell: str) -> float:
    if not (match := _CLOCK.fullmatch(cell)):
        return math.nan
    *parts, half = match.groups()[(match.lastindex or 0) // 6 * 5 :][:5]
    days, hours, minutes, seconds = (float(re.sub("[,:]", ".", part or "0")) for part in parts)
    hours = hours % 12 + 12 * (half in "Pp") if half else hours
    return 1440 * days + 60 * hours + minutes + seconds / 60


@lru_cache(maxsize=1024)
def _day(text: str, day_first: bool) -> datetime | None:
    order = "%d %m" if day_first else "%m %d"
    for form in ("%Y %m %d", "%d %b %Y", "%d %b %y", f"{order} %Y", f"{order} %y"):
        with suppress(ValueError):
            return datetime.strptime(re.sub(r"\W", " ", text), form)
    return None


def _moment(cell: str, day_first: bool) -> datetime | None:
    """Dates with points have the day first wherever they are written."""
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    match = _DATE.fullmatch(cell)
    day = match and _day(match[1], day_first or match[2] == ".")
    minutes = _minutes(match[3] or "0:00") if match else math.nan
    return day + timedelta(minutes=minutes) if day and minutes < 1441 and day.year < 9999 else None


def rough(cells: Sequence[str]) -> Float[np.ndarray, " cells"]:
    """Numbers and times, exact enough to see their order and steps. Anything else is NaN."""
    with suppress(ValueError):
        plain = [cell.replace(",", ".").replace("_", "?") or "nan" for cell in cells]
        values = np.array(plain, np.float64)
        return np.where(np.isinf(values), np.nan, values).clip(-1e100, 1e100)
    if len(cells) > 64 and is_numeric(cells[half := len(cells) // 2]):  # settings fill the ends
        return np.concatenate([rough(cells[:half]), rough(cells[half:])])
    numbers = {cell: _rough(cell) for cell in {*cells}}
    return np.array([numbers[cell] for cell in cells]).clip(-1e100, 1e100)


def _rough(cell: str) -> float:
    if is_numeric(cell):
        head, mark, tail = "".join(cell.replace("−", "-").split()).replace(",", ".").rpartition(".")
        return float(head.replace(".", "") + mark + tail)
    if (match := _WITH_UNIT.fullmatch(cell)) and is_numeric(match[1]):
        return _rough(match[1])
    moment = not is_clock(cell) and (_moment(cell, True) or _moment(cell, False))
    return (
        (moment.replace(tzinfo=None) - datetime.min).total_seconds() if moment else _minutes(cell)
    )


def to_positions(
    cells: Sequence[str],
    lines: Sequence[int],
    options: Options,
    doubt_points: bool = False,
    cases: Cases = (slice(None),),
) -> Float[np.ndarray, " cells"]:
    """Times such as 1:30:00 become minutes, and dates seconds since their case's first."""
    for cell, line in zip(cells, lines, strict=True):
        if is_missing(cell):
            raise ValueError(f"line {line}: a point has no position. Add it or delete the point.")
    if not cells or is_numeric(cells[0]):
        return to_floats(cells, lines, options.decimal, doubt_points=doubt_points)
    if all(map(is_clock, cells)) and not cells[0].startswith("1900-"):
        return _clock_minutes(cells, cases)
    if all(map(_WITH_UNIT.fullmatch, cells)):
        numbers, units = zip(*(_WITH_UNIT.split(cell)[1:3] for cell in cells), strict=True)
        if len({*units}) == 1:
            return to_floats(numbers, lines, options.decimal, doubt_points=doubt_points)
    return _seconds(cells, lines, options.day_first, cases)


def _clock_minutes(cells: Sequence[str], cases: Cases) -> Float[np.ndarray, " cells"]:
    # Where some times have three parts, those with two are minutes and seconds.
    short = np.array([cell.count(":") == 1 and cell[-3] == ":" for cell in cells])
    minutes = np.array([_minutes(cell) for cell in cells]) / np.where(short & ~short.all(), 60, 1)
    for rows in cases:
        own = minutes[rows]
        past_midnight = own + 1440 * ((np.unwrap(own, period=1440) - own) / 1440).round()
        if own.max() < 1440 and own.min() < own[0] == past_midnight.min():
            minutes[rows] = past_midnight
    return minutes


def _seconds(
    cells: Sequence[str], lines: Sequence[int], day_first: bool | None, cases: Cases
) -> Float[np.ndarray, " cells"]:
    """Unless it is given, the order of day and month must follow from the dates or not matter."""
    in_doubt = day_first is None and re.match(r"\d\d?[-/ ]\d", cells[0])
    readings, failures = [], []
    for order in (True, False) if in_doubt else (day_first is not False,):
        moments = [_moment(cell, order) for cell in cells]
        zoned = [moment and moment.tzinfo is not None for moment in moments]
        if None in zoned or len({*zoned}) > 1:
            failures.append(
                next(i for i, own in enumerate(zoned) if own is None or own != zoned[0])
            )
            continue
        since = np.array(moments) - np.array(moments[:1])
        for rows in cases:
            since[rows] -= since[rows].min()
        readings.append(np.array([elapsed.total_seconds() for elapsed in since]))
    if not readings:
        raise ValueError(
            f"line {lines[max(failures)]}: cannot read the position {shown(cells[max(failures)])}. "
            "Write all as numbers, or all as dates like 2024-01-31 12:00:00 (each with a time "
            "zone, or none)."
        )
    for i in np.flatnonzero(readings[0] != readings[-1])[:1]:
        raise ValueError(
            f"line {lines[i]}: {shown(cells[i])} may start with the day or with the month. Pass "
            "day_first=True or day_first=False."
        )
    return readings[0]
