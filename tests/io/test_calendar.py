"""Weeks, months and quarters are placed in true proportions, also across a New Year."""

from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.io.files import NM, SPECTRA, TREES, text

X = SPECTRA[:, :8]
WEEKS = [(2023, w) for w in (49, 50, 51, 52)] + [(2024, w) for w in (1, 2, 3, 4)]
MONTHS = [(2023, m) for m in (9, 10, 11, 12)] + [(2024, m) for m in (1, 2, 3, 4)]
WEEKLY, MONTHLY = [7] * 7, [30, 31, 30, 31, 31, 29, 31]
NAMES = ["Sep 2023", "Oct 2023", "Nov 2023", "Dec 2023", "Jan 2024", "Feb 2024", "Mar 2024"]


def table(layout, positions):
    if layout == "rows":
        return text([["class", *positions], *([c, *x] for c, x in zip(TREES, X, strict=True))])
    if layout == "columns":
        return text([["period", *"abcdef"], *zip(positions, *X, strict=True)])
    rows = ([f"s{i}", p, X[i, j]] for i in range(6) for j, p in enumerate(positions))
    return text([["site", "period", "value"], *rows])


def spelt(form, periods):
    return [form.format(*period) for period in periods]


@pytest.mark.parametrize("layout", ["rows", "columns", "long"])
@pytest.mark.parametrize(
    ("positions", "days"),
    [
        *((spelt(f, WEEKS), WEEKLY) for f in ("{}{:02}", "{}-W{:02}", "{}-{:02}", "{}.{:02}")),
        *((spelt(f, MONTHS), MONTHLY) for f in ("{}-{:02}", "{}M{:02}", "{1:02}/{0}", "{}.{:02}")),
        ([*NAMES, "Apr 2024"], MONTHLY),
        ([f"{2023 + i // 4}Q{i % 4 + 1}" for i in range(8)], [90, 91, 92, 92, 91, 91, 92]),
        # The year 2020 has an ISO week 53, and 2014 has one in the calendar of epidemiologists.
        ([*range(202049, 202053), *range(202101, 202105)], [7, 7, 7, 14, 7, 7, 7]),
        ([*range(201450, 201454), *range(201501, 201505)], WEEKLY),
    ],
)
def test_steps_at_new_year(load, layout, positions, days):
    data = load(table(layout, positions))
    assert_array_equal(data.x, X)
    assert (np.diff(data.grid) / 86400).tolist() == days


@pytest.mark.parametrize(
    "positions",
    [
        [2023.96, 2023.97, 2023.98, 2023.99, 2024, 2024.01, 2024.02, 2024.03],
        [2022.25, 2022.5, 2022.75, 2023, 2023.25, 2023.5, 2023.75, 2024],
        [*range(199925, 200300, 50)],
        [*range(199925, 200700, 100)],
        [405, 410, 415, 420, 505, 510, 515, 520],
    ],
)
def test_other_numbers_keep_their_value(load, positions):
    assert load(table("rows", positions)).grid.tolist() == positions


def test_samples_that_are_numbered_within_a_year_are_no_months(load):
    data = load(text([["nm", *(f"2023-0{i}" for i in range(1, 7))], *np.c_[NM, SPECTRA.T]]))
    assert_array_equal(data.x, SPECTRA)


@pytest.mark.parametrize(
    ("positions", "step"),
    [
        ([125920, 125930, 125940, 125950, 130000, 130010, 130020, 130030], 10),
        ([231204, 231211, 231218, 231225, 240101, 240108, 240115, 240122], 7 * 86400),
        (["0403", "0410", "0417", "0424", "0501", "0508", "0515", "0522"], 7 * 86400),
        ([2349, 2350, 2351, 2352, 2401, 2402, 2403, 2404], 7 * 86400),
    ],
)
def test_short_dates_and_times(load, positions, step):
    assert load(table("rows", positions)).grid.tolist() == [step * i for i in range(8)]


def visits(names):
    x = SPECTRA[:, : len(names)]
    rows = ([f"p{i}", TREES[i], *row] for i, row in enumerate(x))
    return text([["id", "class", *names], *rows]), x


@pytest.mark.parametrize(
    ("names", "grid"),
    [
        ("0min,30min,60min,90min,2h,4h", [0, 30, 60, 90, 120, 240]),
        ("0 h,6 h,12 h,1 d,2 d,3 d", [0, 6, 12, 24, 48, 72]),
        ("day1,day3,day5,week1,week2", [1, 3, 5, 7, 14]),
        ("Baseline,Week 2,Week 4,Week 8", [0, 2, 4, 8]),
        ("glc_fasting,glc_30min,glc_1h,glc_1.5h,glc_2h", [0, 30, 60, 90, 120]),
    ],
)
def test_times_in_several_units_are_one_curve(load, names, grid):
    content, x = visits(names.split(","))
    data = load(content)
    assert data.grid.tolist() == grid
    assert data.x.tolist() == x.tolist()


def test_each_channel_has_its_times_in_several_units(load):
    content, x = visits([f"{a}_{t}" for a in ("glc", "ins") for t in ("0min", "30min", "1h", "2h")])
    data = load(content)
    assert (data.channels, data.grid.tolist()) == (("glc", "ins"), [0, 30, 60, 120])
    assert data.x.tolist() == x.reshape(-1, 2, 4).tolist()


@pytest.mark.parametrize(
    "names", ["baseline,0min,5min,10min,15min", "sleep_8h,0min,5min,10min,15min"]
)
def test_a_column_outside_the_series_of_times_stays_out(load, names):
    content, x = visits(names.split(","))
    assert load(content).x.tolist() == x[:, 1:].tolist()


@pytest.mark.parametrize("date", ["1900-01-01", "1899-12-30", "1970-01-01", "9999-12-31"])
def test_a_date_that_stands_for_a_missing_one_is_named(load, date):
    dates = [f"2023-03-{day}" for day in range(11, 19)]
    spoilt = table("long", dates).replace("s2,2023-03-14", f"s2,{date}")
    with pytest.warns(UserWarning, match=f"'{date}' in line 21 usually marks a missing one"):
        load(spoilt, long=("site", "period", "value"))


def test_a_series_may_pass_through_1970(load):
    assert_array_equal(load(table("long", [f"{y}-01-01" for y in range(1950, 1990, 5)])).x, X)


SHORT = ["Sep-23", "Oct-23", "Nov-23", "Dec-23", "Jan-24", "Feb-24", "Mar-24", "Apr-24"]


@pytest.mark.parametrize("layout", ["rows", "columns", "long"])
@pytest.mark.parametrize(
    "positions", [SHORT, [date(*month, 1).strftime("%B %Y") for month in MONTHS]]
)
def test_months_as_spreadsheets_write_them(load, layout, positions):
    data = load(table(layout, positions))
    assert_array_equal(data.x, X)
    assert (np.diff(data.grid) / 86400).tolist() == MONTHLY


@pytest.mark.parametrize("form", ["%b-%y", "%b.%y", "%b_%Y", "%b%y", "sales_%B_%y"])
@pytest.mark.parametrize("spell", [str, str.lower, str.upper])
def test_two_years_of_months_are_one_curve_and_not_twelve_channels(load, form, spell):
    months = [date(1999 + i // 12, i % 12 + 1, 1) for i in range(24)]
    x = np.random.default_rng(0).normal(size=(6, 24)).round(3)
    header = ["class", *(spell(month.strftime(form)) for month in months)]
    data = load(text([header, *([c, *row] for c, row in zip(TREES, x, strict=True))]))
    assert_array_equal(data.x, x)
    assert (data.grid / 86400).tolist() == [(month - months[0]).days for month in months]


@pytest.mark.parametrize("stem", ["Dec-", "oct_"])
@pytest.mark.parametrize("first", [6, 10, 96])
def test_numbers_after_one_month_are_plain_numbers(load, stem, first):
    data = load(table("rows", [f"{stem}{i}" for i in range(first, first + 8)]))
    assert data.grid.tolist() == list(range(first, first + 8))
    assert getattr(data.grid, "label", None) is None


@pytest.mark.parametrize(
    "days",
    [
        ["Jan-27", "Jan-28", "Jan-29", "Jan-30", "Jan-31", "Feb-01", "Feb-02", "Feb-03"],
        ["Jan-02", "Feb-05", "Mar-09", "Apr-12", "May-15", "Jun-19", "Jul-23", "Aug-28"],
        ["Jan-15", "Feb-15", "Mar-14", "Apr-15", "May-15", "Jun-15", "Jul-15", "Aug-15"],
    ],
)
def test_days_without_a_year_are_not_taken_for_months(load, days):
    with pytest.raises(ValueError, match="may be a day or a year"):
        load(table("long", days), long=("site", "period", "value"))


@pytest.mark.parametrize("start", [0, 40])
@pytest.mark.parametrize(
    ("title", "label"),
    [("time", "time (min)"), ("time (mm.ss)", "time (s)"), ("time (min)", "time (s)")],
)
def test_clock_times_that_are_written_with_a_point(load, title, label, start):
    times = [f"{start + i // 4}.{15 * (i % 4):02}" for i in range(8)]
    data = load(table("columns", times).replace("period", title))
    assert (np.diff(data.grid).tolist(), data.grid.label) == ([15] * 7, label)


def test_each_channel_has_its_months(load):
    content, x = visits([f"{a}_{month}" for a in ("rain", "sun") for month in SHORT[2:6]])
    data = load(content)
    assert (data.channels, (data.grid / 86400).tolist()) == (("rain", "sun"), [0, 30, 61, 92])
    assert data.x.tolist() == x.reshape(-1, 2, 4).tolist()
