"""Counters, clocks, settings and references are not read as curves, channels or points."""

import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fknn_jax.io import read
from tests.io.files import NM, SPECTRA, TREES, jcamp, motion, pairs, text, write

STEPS = np.arange(60)
SENSORS = ["Fx", "Fy", "Fz"]


def trials(folder, name, column):
    """Write four trials with a time, three forces and the extra column that `column(i)` gives."""
    tables = {
        f"{'ab'[i // 2]}/{i}.csv": [
            ["time", name, *SENSORS],
            *zip(STEPS / 4, column(i), *motion(60, 3, i).T, strict=True),
        ]
        for i in range(4)
    }
    return write(folder, tables)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("Sub Frame", lambda i: STEPS % 5),
        ("Sub Frame", lambda i: STEPS % 2),
        ("PacketCounter", lambda i: (230 + STEPS + STEPS // 25) % 256),
        ("Zähler", lambda i: 4100 + 900 * i + STEPS),
        ("SampleTimeFine", lambda i: 10**6 * i + 16667 * STEPS + STEPS % 3),
        ("received", lambda i: 1.7e9 + 3600 * i + STEPS // 4),
        ("device_time_raw", lambda i: 100.03 * i + STEPS / 4),
        ("age_months", lambda i: 100.5 + i + STEPS / 8),
    ],
)
def test_a_counter_or_a_clock_is_no_channel(tmp_path, name, column):
    data = read(trials(tmp_path, name, column))
    assert data.channels == tuple(SENSORS)
    assert_array_equal(data.x[3], motion(60, 3, 3).T)
    assert repr(name) in str(data)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("trigger", lambda i: STEPS // 10 % 2),
        ("Temperature", lambda i: 20 + STEPS),
        ("distance", lambda i: np.random.default_rng(i).integers(0, 9, 60).cumsum()),
        ("photon counts", lambda i: np.random.default_rng(i).poisson(9, 60)),
    ],
)
def test_a_measurement_of_whole_numbers_stays(tmp_path, name, column):
    assert read(trials(tmp_path, name, column)).channels == (name, *SENSORS)


def test_a_counter_that_the_user_names_stays(tmp_path):
    folder = trials(tmp_path, "Zähler", lambda i: STEPS + 7)
    data = read(folder, layout="channels", curve=["Zähler", "Fx"])
    assert data.channels == ("Zähler", "Fx")


def test_a_setting_that_differs_between_cases_is_pointed_out(tmp_path):
    folder = trials(tmp_path, "range", lambda i: [2.5 + i // 2] * 60)
    with pytest.warns(UserWarning, match="'range' is constant within each case.*curve="):
        read(folder)
    assert read(folder, layout="channels", curve=SENSORS).channels == tuple(SENSORS)


@pytest.mark.parametrize("name", ["Counter", "Zähler", "nSeq"])
@pytest.mark.parametrize("counts", [4100 + np.arange(200), (150 + np.arange(200)) % 256])
def test_sensors_beside_a_counter_are_one_recording(load, name, counts):
    x = motion(200, 6)
    head = [name, "Acc_X", "Acc_Y", "Acc_Z", "Gyr_X", "Gyr_Y", "Gyr_Z"]
    rows = ([count, *values] for count, values in zip(counts, x, strict=True))
    assert_array_equal(load(text([["// Rate: 50Hz"], head, *rows], "\t"), "a.txt").x, [x.T])


def test_a_recording_without_a_header_whose_counter_starts_over(load):
    x = (512 + 100 * motion(200, 3)).astype(int)
    head = [["# OpenSignals Text File Format"], ['# {"device": {"rate": 100}}'], ["# EndOfHeader"]]
    rows = ([i % 16, 0, 0, *values, ""] for i, values in enumerate(x))
    data = load(text([*head, *rows], "\t"), "a.txt")
    assert_array_equal(data.x[0, -3:], x.T)
    assert data.grid.tolist() == list(range(200))


@pytest.mark.parametrize("channels", [1, 3])
def test_a_start_time_and_a_rate_are_no_points(tmp_path, channels):
    x = [motion(120, channels, i) for i in range(4)]
    files = {
        f"{'ab'[i // 2]}/{i}.csv": [[f"{1.6e9 + i:.6f}"] * channels, ["4.0"] * channels, *x[i]]
        for i in range(4)
    }
    data = read(write(tmp_path, files), layout="channels" if channels > 1 else None)
    assert_array_equal(data.x, np.swapaxes(x, 1, 2).squeeze())
    assert (data.columns["start time"] - 1.6e9).tolist() == [0, 1, 2, 3]
    assert data.columns["sampling rate"].tolist() == [4] * 4


def test_a_count_above_the_values_is_pointed_out(tmp_path):
    x = motion(120, 4).T
    folder = write(tmp_path, {f"{i}.txt": [[120], *x[i][:, None]] for i in range(4)})
    with pytest.warns(UserWarning, match="first point of every curve, such as 120.*skip="):
        read(folder)
    assert_array_equal(read(folder, skip=1).x, x)
    assert read(folder, skip=0).x.shape == (4, 121)


def test_dark_and_reference_blocks_are_no_cases(tmp_path):
    for i, values in enumerate(SPECTRA):
        titles = ["PROCESSED SPECTRUM", "DARK SPECTRUM", "REFERENCE SPECTRUM"]
        blocks = zip(titles, map(pairs, [values, values / 100, values + 1]), strict=True)
        (tmp_path / f"{TREES[i]}_{i}.jdx").write_text(jcamp(*blocks))
    data = read(tmp_path, labels_from="name")
    assert_array_equal(data.x, SPECTRA[[1, 3, 5, 0, 2, 4]])
    assert data.y.tolist() == sorted(TREES)


def test_references_and_counters_among_columns(load):
    def table(*names):
        return text([["nm", *names], *np.c_[NM, SPECTRA[: len(names)].T]])

    assert_array_equal(load(table("Dark", "Sample", "Reference")).x, SPECTRA[1:2])
    with pytest.warns(UserWarning, match="'Blank' was read as a case.*curve="):
        load(table("a", "b", "Blank"))
    assert len(load(table("a", "b", "Blank"), layout="columns", curve=["a", "b"]).x) == 2
    counted = text([["nm", "a", "b", "n"], *np.c_[NM, SPECTRA[:2].T, 7 + np.arange(24)]])
    assert_array_equal(load(counted).x, SPECTRA[:2])


def test_a_column_of_settings_is_no_label(load):
    rows = [[f"s{i}", f"0.9895/0.{5 + i % 2}0/128/16", *x] for i, x in enumerate(SPECTRA)]
    assert load(text([["Sample ID", "Config.", *NM], *rows], "\t")).y is None


@pytest.mark.parametrize("name", ["agent", "refractive index", "frame 1", "visit1"])
def test_a_rising_measurement_is_no_clock(load, name):
    rising = np.tanh(STEPS / 20).round(4)
    table = [["time", name, "control"], *zip(STEPS, rising, rising / 2, strict=True)]
    assert load(text(table)).x.shape == (2, 60)


def test_a_start_time_under_a_numbered_name_is_no_point(load):
    head = ["class", *(f"V{j}" for j in range(1, 26))]
    data = load(text([head, *([TREES[i], 1.7e9 + i, *x] for i, x in enumerate(SPECTRA))]))
    assert_array_equal(data.x, SPECTRA)


def test_a_fractional_date_before_the_values_is_pointed_out(load):
    with pytest.warns(UserWarning, match="first point of every curve"):
        load(text([TREES[i], 45300.25 + i, *x] for i, x in enumerate(SPECTRA)))


def laboratory(column, unit=lambda patient: "g/l"):
    rows = [
        [f"P{i}", 30 * day + i, test, 1.5 + i + day * len(test), unit(i), TREES[i]]
        for i in range(6)
        for test in ("Bili", "Albumin")
        for day in range(4)
    ]
    return text([["patient", "day", column, "value", "unit", "outcome"], *rows])


def test_a_test_in_two_units_is_pointed_out(load):
    with pytest.warns(UserWarning, match="several units in 'unit'"):
        load(laboratory("test", lambda patient: ["g/l", "g/dl"][patient % 2]), label="outcome")


def test_an_unfamiliar_column_of_tests_is_pointed_out(load):
    with pytest.warns(UserWarning, match="channel='Laborwert'"):
        load(laboratory("Laborwert"), label="outcome")
    data = load(laboratory("Laborwert"), label="outcome", channel="Laborwert")
    assert (len(data.x), data.channels) == (6, ("Bili", "Albumin"))


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("time_remaining", lambda i: 30 + i - STEPS / 2),
        ("time to stop", lambda i: 20 - STEPS // 4),
        ("Vorrat", lambda i: 600 + i - 10 * STEPS),
    ],
)
def test_a_clock_that_counts_down_is_no_channel(tmp_path, name, column):
    data = read(trials(tmp_path, name, column))
    assert (data.channels, data.grid.tolist()) == (tuple(SENSORS), (STEPS / 4).tolist())
    assert repr(name) in str(data)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("reaction time to go", lambda i: (9 / (1 + STEPS / 9)).round(3)),
        ("mass remaining (%)", lambda i: 99.5 - STEPS / 4),
        ("level", lambda i: 9 - STEPS // 20),
    ],
)
def test_a_falling_measurement_stays(tmp_path, name, column):
    assert read(trials(tmp_path, name, column)).channels == (name, *SENSORS)


@pytest.mark.parametrize("name", ["countdown", "Time left (s)", "remaining [s]"])
def test_a_recording_whose_only_clock_counts_down_keeps_its_order(load, name):
    x = motion(60, 2)
    data = load(text([[name, "Fx", "Fy"], *np.c_[29.5 - STEPS / 2, x]]))
    assert_array_equal(data.x, [x.T])
    assert data.grid.tolist() == (STEPS / 2 - 29.5).tolist()


@pytest.mark.parametrize("head", [[], [["class", *(f"V{j}" for j in range(1, 26))]]])
@pytest.mark.parametrize("step", [-1.5, 1.5])
def test_a_clock_before_the_values_is_pointed_out(load, head, step):
    content = text([*head, *([TREES[i], 10.25 + step * i, *x] for i, x in enumerate(SPECTRA))])
    with pytest.warns(UserWarning, match="first point of every curve.*a clock.*curve="):
        load(content)
    assert_array_equal(load(content, curve=slice(2, None)).x, SPECTRA)


def test_the_first_point_of_a_dilution_series_is_no_clock(load):
    x = (np.arange(6, 0, -1)[:, None] * np.exp(-np.arange(24) / 3)).round(4) + 0.5
    assert_array_equal(load(text([TREES[i], *row] for i, row in enumerate(x))).x, x)


def test_sensors_beside_an_unfamiliar_clock_are_pointed_out(tmp_path):
    def folder(title):
        head, times = [title, "Fx", "Fy"], 5000 + STEPS / 4
        files = {f"{i}.csv": [head, *np.c_[times, motion(60, 2, i)]] for i in range(4)}
        return write(tmp_path, files)

    with pytest.warns(UserWarning, match='named like sensors.*layout="channels"'):
        read(folder("Betriebsdauer"))
    assert_array_equal(read(tmp_path, layout="channels").x[3], motion(60, 2, 3).T)
    assert read(folder("Wavelength")).x.shape == (8, 60)


def test_a_mean_above_a_standard_deviation_is_no_case(load):
    rows = zip(["a", "b", "c", "d", "Mean", "SD"], *SPECTRA.T, strict=True)
    with pytest.raises(ValueError, match=r"line 6 \('Mean'\) looks like a summary"):
        load(text([["id", *NM], *rows]))


@pytest.mark.parametrize("layout", ["rows", "columns", "files"])
@pytest.mark.parametrize("name", ["SD", "oak_mean", "Std. Dev.", "Average (n=5)"])
def test_a_summary_among_the_cases_is_named(tmp_path, layout, name):
    titles = ["s1", name, "s3", "s4", "s5", "s6"]
    files = {
        "rows": {
            "a.csv": [["sample", *NM], *([t, *x] for t, x in zip(titles, SPECTRA, strict=True))]
        },
        "columns": {"a.csv": [["nm", *titles], *zip(NM, *SPECTRA, strict=True)]},
        "files": {
            f"{t}.csv": zip(NM, x, strict=True) for t, x in zip(titles, SPECTRA, strict=True)
        },
    }[layout]
    with pytest.warns(UserWarning, match=re.escape(f"{name!r} was read as a case, but may summ")):
        read(write(tmp_path, files) / ("" if layout == "files" else "a.csv"))


def test_summaries_among_classes_are_named_and_can_be_left_out(load):
    columns = NM, *SPECTRA, SPECTRA.mean(axis=0), SPECTRA.std(axis=0)
    table = text([["nm", *TREES, "Mean", "SD"], *zip(*columns, strict=True)])
    with pytest.warns(UserWarning, match=r"'Mean', 'SD' was read as a case.*curve=slice\(1, 7\)"):
        load(table)
    assert_array_equal(load(table, layout="columns", curve=slice(1, 7)).x, SPECTRA)


@pytest.mark.parametrize(
    "titles",
    [[f"cell{i}_mean" for i in range(6)], [f"SD_{i}" for i in range(6)], ["good", "average"] * 3],
)
def test_names_that_only_resemble_a_summary_give_no_warning(load, titles):
    assert_array_equal(load(text([["nm", *titles], *zip(NM, *SPECTRA, strict=True)])).x, SPECTRA)


@pytest.mark.parametrize(("period", "length"), [("week", 52), ("month", 12), ("day", 31)])
def test_the_larger_unit_of_a_date_is_no_channel(load, period, length):
    larger, periods = np.divmod(length - 6 + np.arange(24), length)
    rows = [[f"s{i}", 1 + larger[j], periods[j] + 1, SPECTRA[i, j]] for i, j in np.ndindex(6, 24)]
    data = load(text([["id", "month" if period == "day" else "year", period, "sales"], *rows]))
    assert_array_equal(data.x, SPECTRA)
    assert (np.diff(data.grid) == 1).all()
