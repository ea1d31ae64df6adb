"""Column names that give the times of one series in several ways, as in `baseline`, `30min`, `2h`,
or in `Nov-23`, `Dec-23`, `Jan-24`.

Such names differ in more than a number, so without this step only some would become the curve.
"""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from fknn_jax.io._calendar import period_number
from fknn_jax.io._table import Table

SECONDS = {
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600),
    **dict.fromkeys(["d", "day", "days"], 86_400),
    **dict.fromkeys(["wk", "wks", "week", "weeks"], 604_800),
    **dict.fromkeys(["month", "months"], 2_629_800),
    **dict.fromkeys(["yr", "year", "years"], 31_557_600),
}
"""The number of seconds in each unit of time, by its spelling."""
_STEM, _NUMBER = r"(?P<stem>|\D*?[ _.])", r"(?P<number>\d{1,6}(\.\d+)?)"
_UNIT = f"(?P<unit>{'|'.join(SECONDS)})"
_NUMBER_FIRST = re.compile(rf"{_STEM}{_NUMBER}[ _]?{_UNIT}", re.IGNORECASE)
_UNIT_FIRST = re.compile(rf"{_STEM}(?=[a-z][a-z]){_UNIT}[ _]?{_NUMBER}", re.IGNORECASE)
"""The pattern of names like `week 2`. A single letter, as in `H2` or `S1`, is not a unit here."""
_BASELINE = re.compile(rf"{_STEM}(baseline|bl|pre[ _-]?dose|fasting)", re.IGNORECASE)
_MONTH_AND_YEAR = re.compile(rf"{_STEM}(?P<month>[A-Za-z]{{3,9}})[- _.]?(?P<year>\d\d|\d{{4}})")


class _Time(NamedTuple):
    """The time in the name of one column."""

    column: int
    seconds: float
    unit: str


def with_uniform_times(table: Table) -> Table:
    """Return the table with uniform names as its `positions`, if some columns are named by rising
    times in several units, or by times after a baseline. The times are put in the smallest unit.
    """
    if table.positions or not table.names:
        return table
    series: dict[str, list[_Time]] = defaultdict(list)
    baselines = {}
    for j, name in enumerate(table.names):
        if match := _NUMBER_FIRST.fullmatch(name) or _UNIT_FIRST.fullmatch(name):
            unit = match["unit"].lower()
            series[match["stem"]].append(_Time(j, float(match["number"]) * SECONDS[unit], unit))
        elif (match := _BASELINE.fullmatch(name)) and not table.holds_text(j):
            baselines[match["stem"]] = j

    uniform = list(table.names)
    for stem, times in series.items():
        unit = min((time.unit for time in times), key=SECONDS.__getitem__)
        is_mixed = any(SECONDS[time.unit] != SECONDS[unit] for time in times)
        if baselines.get(stem, len(uniform)) < times[0].column and times[0].seconds > 0:
            times, is_mixed = [_Time(baselines[stem], 0, unit), *times], True
        if is_mixed and len(times) > 2 and all(a.seconds < b.seconds for a, b in pairwise(times)):
            for time in times:
                uniform[time.column] = f"{stem}{time.seconds / SECONDS[unit]:.10g}{unit}"
    return table if uniform == table.names else replace(table, positions=uniform)


def with_uniform_months(table: Table) -> Table:
    """Return the table with uniform names as its `positions`, if three or more columns are named by
    months like `Dec-23` or `sales_dec_2023`, in rising order and less than a year apart.
    """
    if table.positions or not table.names:
        return table
    series: dict[str, dict[int, int]] = defaultdict(dict)
    for j, name in enumerate(table.names):
        match = _MONTH_AND_YEAR.fullmatch(name)
        if match and (number := period_number(f"{match['month'][:3].title()}-{match['year']}")):
            series[match["stem"]][j] = number

    uniform = list(table.names)
    for stem, months in series.items():
        if len(months) > 2 and all(0 < b - a < 100 for a, b in pairwise(months.values())):
            for j, number in months.items():
                uniform[j] = f"{stem}{number}" if stem else f"{number % 100:02}/{number // 100}"
    return table if uniform == table.names else replace(table, positions=uniform)
