"""Positions that turn back, start over, repeat or leap, and axes in the wrong order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fknn_jax._inputs.containers import unwrap
from fknn_jax.io import read
from tests.io.files import NM, SPECTRA, TREES, motion, text, write

VOLTS = np.r_[np.linspace(-0.2, 0.6, 13), np.linspace(0.6, -0.2, 13)[1:-1]].round(4)


def as_rows(positions):
    rows = ([f"s{i}", TREES[i], *x] for i, x in enumerate(SPECTRA))
    return text([["id", "class", *positions], *rows])


def as_columns(positions, name="time"):
    return text([[name, *"abcdef"], *zip(positions, *SPECTRA, strict=True)])


def as_points(positions, name="time", jitter=0):
    rng = np.random.default_rng(0)
    rows = [
        [f"s{i}", position + round(rng.normal(0, jitter), 7) if jitter else position, value]
        for i in range(6)
        for position, value in zip(positions, SPECTRA[i], strict=True)
    ]
    return text([["sample", name, "value"], *rows])


@pytest.mark.parametrize(
    "content",
    [
        as_columns(VOLTS, "Potential/V"),
        as_points(VOLTS, "potential"),
        as_points(VOLTS, "potential", jitter=3e-4),
    ],
)
def test_a_sweep_keeps_its_order(load, content):
    data = load(content)
    assert_array_equal(data.x, SPECTRA)
    assert data.grid.tolist() == list(range(1, 25))
    assert "turn back" in str(data)


def test_two_scans_under_one_id_are_not_interleaved_in_silence(load):
    content = as_points(np.r_[np.arange(12) ** 1.5, np.arange(12) ** 1.5 + 0.1].round(3))
    with pytest.warns(UserWarning, match=r"line 14: the positions go back.*long=\(id, None"):
        load(content)
    assert_array_equal(load(content, long=("sample", None, "value")).x, SPECTRA)


@pytest.mark.parametrize("layout", [as_rows, as_columns, as_points])
@pytest.mark.parametrize(("start", "step", "period"), [(300, 5, 365), (13, 1, 24), (240, 1, 256)])
def test_positions_that_start_over_are_counted_on(load, layout, start, step, period):
    positions = start + step * np.arange(24)
    first = 1 if period == 365 else 0
    data = load(layout((positions - first) % period + first))
    assert_array_equal(data.x, SPECTRA)
    assert_array_equal(data.grid, positions)


@pytest.mark.parametrize("layout", [as_rows, as_columns, as_points])
@pytest.mark.parametrize(
    ("form", "step"), [("%Y%m%d", "5D"), ("%Y%j", "8D"), ("%Y%m", "MS"), ("%Y%m%d%H%M", "90min")]
)
def test_dates_written_as_one_number(load, layout, form, step):
    dates = pd.date_range("2023-11-01", periods=24, freq=step)
    data = load(layout(dates.strftime(form)))
    assert_array_equal(data.x, SPECTRA)
    assert_array_equal(data.grid, (dates - dates[0]).total_seconds())


def test_times_of_day_written_as_one_number(load):
    times = pd.date_range("2023-11-01 08:00", periods=24, freq="30min").strftime("%H%M")
    assert_array_equal(load(as_rows(times)).grid, 480 + 30 * np.arange(24))


@pytest.mark.parametrize("width", [1, 6])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("step", [0.37, 0.8])
def test_rounded_wavelengths_are_one_grid(load, width, header, step):
    exact, x = 400 + step * np.arange(120), motion(120, width).T
    head = [["Wavelength", *"abcdef"[:width]]] * header
    data = load(text([*head, *zip(exact.round().astype(int), *x, strict=True)]))
    assert_array_equal(data.x, x)
    assert_allclose(data.grid, exact, atol=1)


def test_detectors_that_overlap(load):
    positions = np.r_[NM[:14], NM[10:20] + 1]
    settings = [["/*** Spectra Vista SIG Data ***/"], ["name=", "a.sig"], ["data="]]
    content = text([*settings, *zip(positions, *SPECTRA[:3], strict=True)], " ")
    with pytest.raises(ValueError, match=r"line 18: .*detectors overlap.*grid=False"):
        load(content, "a.sig")
    data = load(content, "a.sig", layout="columns", grid=False, curve=slice(1, None))
    assert_array_equal(data.x, SPECTRA[:3])


def test_columns_sorted_as_text():
    frame = pd.DataFrame(SPECTRA, columns=[f"t_{t}" for t in range(1, 25)]).sort_index(axis=1)
    assert_array_equal(read(frame).x, SPECTRA)
    with pytest.warns(UserWarning, match="sorted as text, with 't_2' after 't_19'"):
        unwrap(frame)


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 2, 0), (2, 1, 0)])
def test_the_axes_of_an_array_in_any_order(tmp_path, order):
    x = np.stack([motion(128, 3, seed).T for seed in range(6)])
    np.savez(tmp_path / "a.npz", x=x.transpose(order), y=TREES)
    assert_array_equal(read(tmp_path / "a.npz").x, x)


def test_an_array_whose_order_is_unclear(tmp_path):
    x = np.random.default_rng(0).normal(size=(6, 20, 50))
    np.save(tmp_path / "a.npy", x.swapaxes(1, 2))
    with pytest.warns(UserWarning, match='50 channels of 20 points.*layout="channels"'):
        read(tmp_path / "a.npy")
    assert_array_equal(read(tmp_path / "a.npy", layout="channels").x, x)
    assert read(tmp_path / "a.npy", layout="rows").x.shape == (6, 50, 20)


def test_a_recording_that_was_read_as_short_curves(load):
    content = text(motion(200, 4))
    with pytest.warns(UserWarning, match='200 curves have only 4 points.*layout="channels"'):
        load(content)
    assert_array_equal(load(content, layout="channels").x, [motion(200, 4).T])


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_daily_windows_start_at_midnight_after_a_gap_or_a_change_of_clocks(load, zone):
    hours = pd.date_range("2023-03-22", periods=240, freq="h", tz=zone).delete([30, 31, 32])
    rows = [[hour.isoformat(), hour.hour + 0.5] for hour in hours]
    data = load(text([["time", "load"], *rows]), window=24)
    assert_array_equal(data.x, np.tile(np.arange(24) + 0.5, (8 if zone else 9, 1)))


@pytest.mark.parametrize(
    ("heads", "scale", "message"),
    [
        ([["nm", "%T"], ["nm", "Absorbance"]], 1, "quantity: transmittance in 0.csv, absorbance"),
        ([["nm", "U (mV)"], ["nm", "U (V)"]], 1, "unit of u: mV in 0.csv, V in 3.csv"),
        ([["nm", "force_N"], ["nm", "force_kN"]], 1, "unit of force: N in 0.csv, kN in 3.csv"),
        ([["YUNITS", "%R"], ["YUNITS", "ABSORBANCE"]], 1, "quantity: reflectance"),
        ([["nm", "signal"]] * 2, 100, "size of values"),
    ],
)
def test_files_in_different_units(tmp_path, heads, scale, message):
    files = {
        f"{i}.csv": [heads[i // 3], *zip(NM, x * scale ** (i // 3), strict=True)]
        for i, x in enumerate(SPECTRA)
    }
    with pytest.warns(UserWarning, match=message):
        read(write(tmp_path, files))
    assert_array_equal(read(str(tmp_path / "[012].csv")).x, SPECTRA[:3])


def test_channels_in_different_units(tmp_path):
    files = {
        f"{unit[0]}/{i}.csv": [["time", "ax", "ay"], ["s", unit, unit], *np.c_[NM, motion(24, 2)]]
        for i, unit in enumerate(["g", "g", "m/s2", "m/s2"])
    }
    with pytest.warns(UserWarning, match="unit of ax: g in g/0.csv, m/s2 in m/2.csv"):
        read(write(tmp_path, files))


def test_wavelengths_with_gaps_are_no_times_of_day(load):
    bands = [100 * hundred + 10 * ten for hundred in range(4, 8) for ten in range(6)]
    assert load(as_columns(bands, "Wavelength (nm)")).grid.tolist() == bands


@pytest.mark.parametrize("order", [(1, 0, 2), (2, 0, 1)])
def test_cases_on_the_middle_axis(tmp_path, order):
    x = np.array([motion(50, 3, i).T for i in range(6)])
    np.savez(tmp_path / "a.npz", x=x.transpose(order), y=TREES)
    data = read(tmp_path / "a.npz")
    assert_array_equal(data.x, x)
    assert data.y.tolist() == TREES


def test_more_numbered_channels_than_points_in_a_row(load):
    head = ["class", *(f"ch{c}_{t}" for c in range(1, 13) for t in range(8))]
    x = np.array([motion(8, 12, i).T for i in range(6)])
    assert_array_equal(load(text([head, *([TREES[i], *x[i].ravel()] for i in range(6))])).x, x)
