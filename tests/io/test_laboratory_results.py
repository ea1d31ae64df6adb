"""Tables of clinical visits in which each row is the result of one test."""

import numpy as np
import pytest

from tests.io.files import text


def results(days=(0, 30, 90)):
    """Return rows of patient, day, test, value, upper limit and outcome."""
    rng = np.random.default_rng(0)
    return [
        [100 + p, day + p, test, round(rng.normal(5), 2), limit, ["well", "ill"][p % 2]]
        for p in range(8)
        for day in days
        for test, limit in (("ALT", 7.5), ("CRP", 6.5))
    ]


@pytest.mark.parametrize(
    "head",
    [
        ["patient", "day", "test", "value", "upper", "outcome"],
        ["MRN", "day", "analyte", "result", "upper", "outcome"],
        ["USUBJID", "day", "LBTESTCD", "LBSTRESN", "LBSTNRHI", "ARM"],
    ],
)
def test_each_test_is_a_channel_and_its_limit_is_none(load, head):
    data = load(text([head, *results()]))
    assert data.channels == ("ALT", "CRP")
    assert data.y.tolist() == ["well", "ill"] * 4


def test_long_recordings_of_each_test_stay_separate_cases(load):
    rows = (row[:4] for row in results(range(40)))
    data = load(text([["subject", "time", "test", "value"], *rows]))
    assert data.y.tolist() == ["ALT", "CRP"] * 8


def test_the_study_day_is_preferred_to_the_number_of_the_visit(load):
    rows = ([id_, 1 + day // 30, day, test, value] for id_, day, test, value, *_ in results())
    data = load(text([["USUBJID", "VISITNUM", "LBDY", "LBTESTCD", "LBSTRESN"], *rows]))
    assert (data.channels, data.grid[1].tolist()) == (("ALT", "CRP"), [1, 31, 91])


def test_tests_that_are_rarely_done_are_channels(load):
    rows = [row for row in results() if row[1] < 30 or (row[2] == "ALT" and row[1] < 90)]
    data = load(text([["patient", "day", "test", "value", "upper", "outcome"], *rows]))
    assert data.channels == ("ALT", "CRP")


def test_a_short_protocol_that_is_repeated_gives_separate_cases(load):
    rows = (
        [subject, test, minute, 5.1 + subject / 10 + minute / 100]
        for subject in range(4)
        for test in ("before", "after")
        for minute in range(0, 150, 30)
    )
    data = load(text([["subject", "test", "time", "value"], *rows]))
    assert data.y.tolist() == ["before", "after"] * 4


def test_dates_saved_as_serial_numbers_count_from_the_first_visit(load):
    rows = (
        [p, 44200 + 90 * p + day * (p + 3), day / 7, p + day / 9]
        for p in range(8)
        for day in (0, 4, 19)
    )
    assert load(text([["patient", "date", "alt", "crp"], *rows])).grid[2].tolist() == [0, 20, 95]
