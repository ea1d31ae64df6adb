"""Reading the name and unit of the grid from files."""

import numpy as np
import pytest

from fknn_jax._inputs.axis import label_of
from fknn_jax.io import read
from tests.shared import shared_file

VALUES = ["0.5,0.1", "0.7,0.4", "0.2,0.3", "0.6,0.9"]
NUMBERS = ["400", "402", "404", "406"]
CLOCK = ["0:00:00", "0:00:30", "0:01:00", "0:01:30"]
DATES = [f"2024-01-31 12:00:0{second}" for second in range(4)]
CURVES = "\na,0.5,0.7,0.2,0.6\nb,0.1,0.4,0.3,0.9\n"


@pytest.mark.parametrize("layout", ["columns", "channels"])
@pytest.mark.parametrize(
    ("header", "positions", "expected"),
    [
        ("Wavelength (nm),a,b", NUMBERS, "Wavelength (nm)"),
        ("time,a,b", NUMBERS, "time"),
        ("time,a,b\nsec,mV,mV", NUMBERS, "time (s)"),
        ("depth,a,b\n[fathoms],mV,mV", NUMBERS, "depth (fathoms)"),
        ("time,a,b", [f"{number} ms" for number in NUMBERS], "time (ms)"),
        ("Time [h:m:s],a,b", CLOCK, "time (min)"),
        ("date,a,b", DATES, "time (s)"),
        ("x,a,b", NUMBERS, None),
        ("Sample,a,b", NUMBERS, None),
    ],
)
def test_a_column_of_positions(header, positions, expected, layout, load):
    rows = map(",".join, zip(positions, VALUES, strict=True))
    data = load("\n".join([header, *rows]), layout=layout, grid=0)
    assert label_of(data.grid) == expected


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("id,400 nm,402 nm,404 nm,406 nm", "wavelength (nm)"),
        ("id,906 cm-1,904 cm-1,902 cm-1,900 cm-1", "wavenumber (cm⁻¹)"),
        ("id,time_30,time_60,time_90,time_120", "time"),
        ("id," + ",".join(CLOCK), "time (min)"),
        ("Sample/Wavelength (nm),400,402,404,406", "Wavelength (nm)"),
        ("id,V1,V2,V3,V4\nWavenumber,400,402,404,406", "Wavenumber"),
        ("time,400,402,404,406", None),
        ("id,s1,s2,s3,s4", None),
    ],
)
def test_a_row_of_positions(header, expected, load):
    assert label_of(load(header + CURVES, layout="rows", label=False).grid) == expected


def test_a_file_of_positions_replaces_the_label(load, tmp_path):
    for heading, expected in [("2θ (°)\n", "2θ (°)"), ("", None)]:
        (tmp_path / "grid.csv").write_text(heading + "10\n20\n30\n40\n", "utf-8")
        data = load("id,1 s,2 s,3 s,4 s" + CURVES, grid=tmp_path / "grid.csv")
        assert label_of(data.grid) == expected


def test_several_files_keep_a_label_only_if_they_agree(tmp_path):
    for name, title, last in [("a", "time (s)", 6), ("b", "time (s)", 7), ("c", "time (h)", 6)]:
        (tmp_path / f"{name}.csv").write_text(f"{title},y\n0,0.5\n2,0.7\n4,0.1\n{last},0.3\n")
    assert label_of(read(str(tmp_path / "[ab].csv")).grid) == "time (s)"
    with pytest.warns(UserWarning, match=r"unit of position: s in a\.csv, h in c\.csv"):
        assert label_of(read(tmp_path).grid) is None


def test_arrays_and_tagged_formats(load, tmp_path):
    np.savez(tmp_path / "a.npz", x=np.eye(3, 4), wavelength=[400, 402, 404, 406])
    assert label_of(read(tmp_path / "a.npz").grid) == "wavelength"
    np.save(tmp_path / "one.npy", [0.5, 0.7, 0.2, 0.6])
    assert label_of(read(tmp_path / "one.npy").grid) is None
    jcamp = "##TITLE=a\n##DATA TYPE={}\n##XUNITS={}\n##XYPOINTS=(XY..XY)\n1,2 3,4\n##END=\n"
    for kind, unit, expected in [
        ("INFRARED SPECTRUM", "1/CM", "wavenumber (cm⁻¹)"),
        ("RAMAN SPECTRUM", "1/CM", "Raman shift (cm⁻¹)"),
        ("UV/VIS SPECTRUM", "NANOMETERS", "wavelength (nm)"),
        ("UV/VIS SPECTRUM", "ARBITRARY", None),
    ]:
        assert label_of(load(jcamp.format(kind, unit), "a.jdx").grid) == expected


@pytest.mark.parametrize("name", ["peach_juice.0", "wodger.spg", "BENZENE.SPC", "sp.wdf"])
def test_instruments(name):
    quantity = "Raman shift" if name == "sp.wdf" else "wavenumber"
    assert label_of(read(shared_file(f"data/instruments/{name}")).grid) == f"{quantity} (cm⁻¹)"
