"""All of a file is read, or the user is told what was left out."""

import struct

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

from fknn_jax.io import read
from tests.io.files import NM, SPECTRA, TREES, jcamp, motion, pairs, text, write

SMALL = np.random.default_rng(0).normal(size=(3, 4))


def cells(items):
    return np.fromiter(items, object)


def matlab(folder, variables, **options):
    savemat(folder / "a.mat", variables)
    return read(folder / "a.mat", **options)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_cell_array_of_unequal_trials(tmp_path, channels):
    trials = [motion(50 + i, channels, i).squeeze() for i in range(6)]
    data = matlab(tmp_path, {"trials": cells(trials), "calibration": SMALL, "y": TREES})
    for found, trial in zip(data.x, trials, strict=True):
        assert_array_equal(found, trial.T)
    assert data.y.tolist() == TREES


def test_an_array_of_structures_with_one_for_each_case(tmp_path):
    trials = np.zeros(6, [("signal", object), ("label", object)])
    trials["signal"], trials["label"] = cells(SPECTRA), TREES
    data = matlab(tmp_path, {"trials": trials, "settings": SMALL})
    assert_array_equal(data.x, SPECTRA)
    assert data.y.tolist() == TREES


def test_complex_values_become_two_channels(tmp_path):
    data = matlab(tmp_path, {"z": SPECTRA + 1j * SPECTRA[::-1], "settings": SMALL, "wl": NM})
    assert_array_equal(data.by_channel["real"], SPECTRA)
    assert_array_equal(data.by_channel["imaginary"], SPECTRA[::-1])


def test_a_larger_array_that_cannot_be_read_is_named(tmp_path):
    variables = {"cube": np.ones((2, 3, 4, 5)), "small": SMALL}
    with pytest.warns(UserWarning, match="leaves out 'cube', whose 120 numbers"):
        matlab(tmp_path, variables)
    assert_array_equal(matlab(tmp_path, variables, variable="small").x, SMALL)


def test_a_class_without_a_window_is_named_with_a_size_that_keeps_it(load):
    labels = (["walk"] * 200 + ["fall"] * 30 + ["sit"] * 200) * 2
    rows = [
        [i / 50, *v, label] for i, (v, label) in enumerate(zip(motion(860, 2), labels, strict=True))
    ]
    content = text([["time", "ax", "ay", "activity"], *rows])
    with pytest.warns(UserWarning, match="class 'fall'.*Pass window=30"):
        load(content, window=100)
    assert "fall" in load(content, window=30).y


def test_a_class_that_another_file_has_is_not_lost(tmp_path):
    def log(falls):
        labels = ["walk"] * 20 + ["fall"] * falls
        steps = zip(motion(len(labels), 2), labels, strict=True)
        return [["ax", "ay", "activity"], *([*values, label] for values, label in steps)]

    data = read(write(tmp_path, {"a.csv": log(5), "b.csv": log(12)}), window=10)
    assert data.y.tolist().count("fall") == 1


@pytest.mark.parametrize("lengths", [[24] * 6, [20, 24, 30, 22], [24, 24]])
@pytest.mark.parametrize("timed", [False, True])
def test_empty_lines_part_the_cases(load, lengths, timed):
    trials = [motion(length, 3, seed) for seed, length in enumerate(lengths)]
    rows = [["time"] * timed + ["aX", "aY", "aZ"]]
    for trial in trials:
        rows += [*([t / 4] * timed + [*values] for t, values in enumerate(trial)), []]
    for found, trial in zip(load(text(rows)).x, trials, strict=True):
        assert_array_equal(found, trial.T)


def test_a_stray_empty_line_does_not_part_a_recording(load):
    x = motion(50, 3)
    assert_array_equal(load(text([["aX", "aY", "aZ"], *x[:20], [], *x[20:]])).x, [x.T])


def test_every_header_row_is_kept(load):
    head = [["Sample Number:", 1, 1, 2, 2, 3, 3], ["Wavenumbers", *np.repeat(TREES[:3], 2)]]
    data = load(text([*head, *np.c_[NM + 0.5, SPECTRA.T]]))
    assert data.columns["Sample Number:"].tolist() == [1, 1, 2, 2, 3, 3]


def test_a_second_block_of_numbers_is_named(load):
    block = np.random.default_rng(0).normal(size=(9, 3)).round(3)
    content = text([*block, ["Spectrum"], ["nm", "value"], *zip(NM, SPECTRA[0], strict=True)])
    with pytest.warns(UserWarning, match="numbers in lines 1 to 9.*skip=10"):
        load(content)
    assert_array_equal(load(content, skip=10).x, SPECTRA[:1])


def test_a_channel_with_much_text_is_named(load):
    rows = [[i, t, 0.1 * t + i, "ND" if t else 1.5 + i] for i in range(6) for t in range(5)]
    with pytest.warns(UserWarning, match="'crp', which has text like 'ND'"):
        load(text([["patient", "day", "weight", "crp"], *rows]))


def test_the_index_of_a_parquet_file_is_its_grid(tmp_path):
    index = pd.RangeIndex(400, 448, 2, name="nm")
    pd.DataFrame(SPECTRA.T, index, list("abcdef")).to_parquet(tmp_path / "a.parquet")
    data = read(tmp_path / "a.parquet")
    assert_array_equal(data.x, SPECTRA)
    assert_array_equal(data.grid, NM)


@pytest.mark.parametrize("lettered", [False, True])
def test_a_block_of_the_plate_for_each_read(load, lettered):
    x = np.random.default_rng(0).random((96, 5)).cumsum(axis=1).round(3)
    rows = [] if lettered else [["Time", "Temperature", *range(1, 13)]]
    for i, plate in enumerate(x.T.reshape(5, 8, 12)):
        if lettered:
            rows += [[f"Cycle {i + 1} ({10 * i} min)"], ["<>", *range(1, 13)]]
            rows += [*([row, *values] for row, values in zip("ABCDEFGH", plate, strict=True)), []]
        else:
            rows += [[f"0:{i}0:00", 30.0, *plate[0]], *(["", "", *v] for v in plate[1:]), []]
    data = load(text(rows, "\t"), "kinetic.txt")
    assert_array_equal(data.x, x)
    assert data.grid.tolist() == [0, 10, 20, 30, 40]
    assert data.columns["id"][[0, 12, 95]].tolist() == ["A1", "B1", "H12"]


@pytest.mark.parametrize("name", ["{c}_{t}", "{c}{t}", "t{t}_{c}", "{c} [{t}]"])
@pytest.mark.parametrize("channels", [("ax", "ay", "az"), ("ch1", "ch2", "ch3")])
@pytest.mark.parametrize("interleaved", [False, True])
def test_channels_side_by_side_in_a_row(load, name, channels, interleaved):
    if name == "{c}{t}" and channels[0] == "ch1":
        name = "{c}.t{t}"
    x = np.stack([motion(30, 3, seed).T for seed in range(40)])
    places = sorted(np.ndindex(3, 30), key=lambda place: place[interleaved])
    head = [name.format(c=channels[c], t=t) for c, t in places]
    rows = [[["wave", "push"][i // 20], *(case[p] for p in places)] for i, case in enumerate(x)]
    data = load(text([["label", *head], *rows]))
    assert_array_equal(data.x, x)
    assert data.grid.tolist() == list(range(30))
    assert [channel[: len(channels[0])] for channel in data.channels] == list(channels)


def test_numbered_sensors_are_not_points(load):
    head = [f"{kind}{i}" for kind in ("emg", "acc") for i in range(1, 9)]
    x = motion(200, 16) * np.random.default_rng(0).normal(size=16).round(1)
    assert load(text([["time", *head], *np.c_[np.arange(200) / 8, x]])).x.shape == (1, 16, 200)


def test_jcamp_with_decimal_commas_or_a_repeated_point(load):
    german = [line.replace(".", ",") for line in pairs(SPECTRA[0])]
    repeated = pairs(SPECTRA[0])[:9] + pairs(SPECTRA[0])[8:]
    for lines in (german, repeated):
        data = load(jcamp(("leaf", lines)), "a.jdx")
        assert_array_equal(data.x, SPECTRA[:1])
        assert_array_equal(data.grid, NM)


def test_spc_has_one_exponent_and_keeps_its_order(load, capsys):
    pytest.importorskip("spc_io")

    def spc(flags, parts):
        header = struct.pack("<BBBbIddI", flags, 0x4B, 0, 2, 24, 400.0, 446.0, len(parts))
        body = (
            struct.pack("<BbHff", 0, exponent, i, -i, -i - 1).ljust(32, b"\0")
            + (values * 2**30).astype("<i4").tobytes()
            for i, (exponent, values) in enumerate(parts)
        )
        return load(header.ljust(512, b"\0") + b"".join(body), "a.spc")

    assert_allclose(spc(0, [(0, SPECTRA[0])]).x, SPECTRA[:1], atol=1e-8)
    assert_allclose(spc(4, [(2, values) for values in SPECTRA]).x, SPECTRA, atol=1e-8)
    assert capsys.readouterr() == ("", "")


def test_an_r_file_in_ascii_form(tmp_path):
    rdata = pytest.importorskip("rdata")
    variables = {"x": SPECTRA, "wl": NM}
    rdata.write_rda(tmp_path / "a.rda", variables, file_format="ascii", compression=None)
    assert_array_equal(read(tmp_path / "a.rda").x, SPECTRA)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda table: table + "\0" * 500 + "\n",
        lambda table: table.replace("\ns3", "\n" + "\0" * 90 + "s3"),
        lambda table: table + "End of data\n",
        lambda table: table + "Exported on Monday by the lab,,,\n",
    ],
)
def test_padding_and_a_line_of_footer_are_skipped(load, spoil):
    rows = [[f"s{i}", TREES[i], *values] for i, values in enumerate(SPECTRA)]
    assert_array_equal(load(spoil(text([["id", "class", *NM], *rows]))).x, SPECTRA)


@pytest.mark.parametrize("units", [["", "s", "mV", ""], ["-", "[s]", "[mV]", "-"], ["", "", "mV"]])
def test_a_row_of_units_in_a_long_table(load, units):
    rows = [[i, t, SPECTRA[i, t], TREES[i]] for i in range(6) for t in range(24)]
    assert_array_equal(load(text([["id", "time", "value", "class"], units, *rows])).x, SPECTRA)


@pytest.mark.parametrize("orient", ["records", "columns", "values"])
@pytest.mark.parametrize("indent", [None, 2])
def test_json_is_refused_as_json(load, orient, indent):
    with pytest.raises(ValueError, match="this is JSON"):
        load(pd.DataFrame(SPECTRA).to_json(orient=orient, indent=indent), "a.json")
