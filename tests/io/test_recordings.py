"""Reading recordings: several channels, dates and clock times, and logs cut into windows."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fknn_jax.io import read
from fknn_jax.io._layout.rules import RULES


def table(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def log(times, labels, head=("time", "ax", "ay", "activity")):
    """Return the CSV text of a sensor log with these times and labels.

    The channel `ax` is half the row index, so its values show which rows a window came from.
    """
    steps = enumerate(zip(times, labels, strict=True))
    rows = ([t, i / 2, -i / 4, label] for i, (t, label) in steps)
    return table(head, *rows)


def trials(folder, heads):
    """Write one recording into `folder` for each list of channel names in `heads`.

    The channels `ax`, `ay` and `az` start at 1, 2 and 3, so they can be recognised in any order.
    """
    for i, head in enumerate(heads):
        rows = (
            [t / 10, *(ord(name[1]) - ord("w") + t % 3 / 100 for name in head)] for t in range(12)
        )
        (folder / f"{i}.csv").write_text(table(["time", *head], *rows))
    return folder


def outcome(rule):
    """Return the result of a layout rule in the words of the manual's table."""
    if not rule.alternative:
        return rule.layout
    if rule.ambiguous:
        return f"error: {rule.layout} or {rule.alternative}?"
    return f"{rule.layout}; warns of {rule.alternative}"


def test_the_manual_lists_the_rules_in_their_order():
    manual = (Path(__file__).parents[2] / "docs/formats.md").read_text("utf-8")
    listed = re.findall(r"^\| \d+ \| (.*?) \| (.*?) \|$", manual, re.MULTILINE)
    assert listed == [(rule.description, outcome(rule)) for rule in RULES]


def test_windows_end_at_a_new_label_and_at_a_pause(load):
    times = [*range(12), *range(100, 104)]
    data = load(log(times, ["walk"] * 7 + ["run"] * 9), window=3)
    assert (2 * data.x[:, 0, 0]).tolist() == [0, 3, 7, 12]
    assert data.y.tolist() == ["walk", "walk", "run", "run"]
    assert data.grid.tolist() == [0, 1, 2]
    assert data.channels == ("ax", "ay")
    assert data.columns["stretch"].tolist() == ["line 2", "line 2", "line 9", "line 14"]


def test_windows_overlap_and_leave_out_what_has_no_label(load):
    data = load(log(range(12), [""] * 3 + ["walk"] * 9), window=(4, 2))
    assert (2 * data.x[:, 0, 0]).tolist() == [3, 5, 7]


def test_each_file_is_a_recording(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(log(range(8), ["sit"] * 4 + ["run"] * 4))
    data = read(tmp_path, window=4)
    assert data.columns["recording"].tolist() == ["a.csv", "a.csv", "b.csv", "b.csv"]


@pytest.mark.parametrize(
    ("options", "message"), [({}, "line 8: .* pass window="), ({"window": 7}, "has 7 steps")]
)
def test_a_log_that_cannot_be_cut_says_why(load, options, message):
    with pytest.raises(ValueError, match=message):
        load(log(range(12), ["sit"] * 6 + ["run"] * 6), **options)


def test_rows_with_the_same_time_are_spread_evenly(load):
    with pytest.warns(UserWarning, match="same time"):
        data = load(log(np.arange(12) // 4, ["sit"] * 12))
    assert_allclose(data.grid, np.arange(12) / 4)


def test_ambiguous_dates_need_day_first(load):
    rows = [
        [case, f"0{d}/0{m}/2023", 0.5 * d] for case in "ab" for d, m in [(1, 1), (2, 1), (3, 1)]
    ]
    content = table(["id", "date", "value"], *rows)
    with pytest.raises(ValueError, match="day_first"):
        load(content)
    assert (load(content, day_first=True).grid / 86400).tolist() == [0, 1, 2]
    assert (load(content, day_first=False).grid / 86400).tolist() == [0, 31, 59]


def test_a_date_and_a_time_in_two_columns_run_past_midnight(load):
    moments = [("2023-01-31", "23:59:00"), ("2023-02-01", "00:00:00"), ("2023-02-01", "00:02:00")]
    rows = ([*moment, 0.5 * i, 0.1, 9.8] for i, moment in enumerate(moments))
    data = load(table(["Date", "Time", "ax", "ay", "az"], *rows))
    assert_allclose(data.grid / data.grid[1], [0, 1, 3])
    assert data.x[0, 0].tolist() == [0, 0.5, 1]


def test_a_column_of_channels_with_an_unusual_name(load):
    rows = [[i, t, spot, i + t / 4] for i in (1, 2) for t in range(3) for spot in ("toe", "heel")]
    data = load(table(["id", "time", "spot", "value"], *rows), channel="spot")
    assert data.channels == ("toe", "heel")
    assert data.by_channel["heel"].tolist() == [[1, 1.25, 1.5], [2, 2.25, 2.5]]


@pytest.mark.parametrize(
    ("stray", "message"),
    [
        (["b", 1, "TOE", 7], "'TOE' of line 14 is in only 1 of the 2"),
        (["bb", 1, "toe", 7], "2 of the 3"),
    ],
)
def test_a_misspelt_channel_or_id_is_pointed_out(load, stray, message):
    rows = [[case, t, part, t / 4] for case in "ab" for part in ("toe", "heel") for t in range(3)]
    with pytest.warns(UserWarning, match=message):
        load(table(["id", "time", "channel", "value"], *rows, stray))


def test_channels_are_matched_by_name_between_files(tmp_path):
    data = read(trials(tmp_path, [["ax", "ay", "az"], ["az", "ax", "ay"]]))
    assert data.x[:, :, 0].tolist() == [[1, 2, 3]] * 2


def test_a_file_that_lacks_a_channel_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"differ in their channels: .* in 2\.csv"):
        read(trials(tmp_path, [["ax", "ay", "az"]] * 2 + [["ax", "ay"]]))


def test_cases_with_a_single_position_are_refused(load):
    rows = [[f"s{i}", 20.5 + i, f"V{j}", i + j / 7] for j in range(1, 9) for i in range(6)]
    with pytest.raises(ValueError, match="long="):
        load(table(["id", "age", "variable", "value"], *rows), grid="age")


@pytest.mark.parametrize("spelling", ["({})", "{}-", "{} g"])
def test_a_channel_of_oddly_written_numbers_is_not_left_out(load, spelling):
    rows = [[i, t, spelling.format(t + 0.5), t / 4, t / 8] for i in (1, 2) for t in range(9)]
    with pytest.raises(ValueError, match=r"line 2: .* is not a finite number"):
        load(table(["trial", "time", "ax", "ay", "az"], *rows))
