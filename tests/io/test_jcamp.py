"""Reading JCAMP-DX files."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fknn_jax.io import read
from tests.shared import shared_file

VALUES = [10, 20, 30, 30, 30, 25, -5, 0]


def block(table, form="XYDATA=(X++(Y..Y))", unit="ABSORBANCE"):
    settings = f"##Y UNITS={unit}\n##XFACTOR=2\n##YFACTOR=0.5\n##FIRSTX=16\n##LASTX=2\n##NPOINTS=8"
    return f"##TITLE=leaf $$ a comment\n##JCAMP-DX=4.24\n{settings}\n##{form}\n{table}\n##END=\n"


JCAMP = {
    "plain": block("8 10 2E1 3.0e+01, 30\n4 30 25 -5 0"),
    "signs": block("8+10+20+30+30\n4+30+25-5+0"),
    "squeezed": block("8A0B0C0C0\n4C0B5e@"),
    "repeats": block("8A0B0C0U\n3B5e@"),
    "differences": block("8A0J0T%\n5C0%nl0N\n1@"),
    "repeated check value": block("8A0J0T\n6C0Unl0N"),
    "pairs": block("; ".join(f"{8 - i},{v}" for i, v in enumerate(VALUES)), "XYPOINTS=(XY..XY)"),
}


@pytest.mark.parametrize("text", JCAMP.values(), ids=JCAMP)
def test_forms_of_a_table(load, text):
    data = load(text)
    assert_array_equal(2 * data.x, [VALUES])
    assert (data.grid.tolist(), data.columns["title"].tolist()) == ([*range(16, 0, -2)], ["leaf"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JCAMP["plain"].replace(" -5", ""), "holds 7 points"),
        (JCAMP["plain"].replace("\n4 ", "\n9 "), "line 11 starts at 18"),
        (JCAMP["plain"].replace("##END=", ""), "cut off"),
        (JCAMP["plain"].replace("##LASTX", "##L"), "no ##LASTX"),
        (JCAMP["differences"].replace("5C0", "5C1"), "line 11 starts with 31"),
        (block("8A0s999999999999"), "more points"),
        (block("", "NTUPLES=NMR SPECTRUM"), "NTUPLES.*Export"),
        (JCAMP["plain"] + block("8A0Z", unit="TRANSMITTANCE"), "differ in their units"),
    ],
)
def test_errors(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.filterwarnings("ignore:a JCAMP-DX peak table")
def test_published_files_agree_with_their_headers():
    paths = [p for p in shared_file("data/formats/jcamp").iterdir() if p.name != "xyinc2.jdx"]
    assert len(paths) == 11
    for path in paths:
        data, text = read(path), path.read_text("latin-1")

        def declared(name, text=text):
            return [float(value) for value in re.findall(rf"##{name}= *(\S+)", text)]

        assert [len(curve) for curve in data.x] == declared("NPOINTS")
        for curve, first in zip(data.x, declared("FIRSTY"), strict=False):
            assert abs(curve[0] - first) < 1e-3 * np.ptp(curve), path.name
        if len(data.x) == 1 and declared("MAXY"):
            assert_allclose(data.x.max(), declared("MAXY"), rtol=1e-3, err_msg=path.name)


def test_one_measurement_as_transmittance_and_absorbance():
    percent, absorbance = (
        read(shared_file(f"data/formats/jcamp/BRUKER{i}.JCM")).x[0] for i in (1, 2)
    )
    assert_allclose(100 * 10**-absorbance, percent.clip(0), atol=0.1)


def test_a_published_file_with_extra_lines_in_its_table():
    with pytest.raises(ValueError, match="350 points, but ##NPOINTS is 298"):
        read(shared_file("data/formats/jcamp/xyinc2.jdx"))


def read_block(tmp_path, table):
    path = tmp_path / "a.jdx"
    path.write_text(f"##TITLE=a\n##JCAMP-DX=4.24\n{table}\n##END=\n")
    return read(path)


def test_e_can_be_a_compressed_digit_and_two_decimal_points_are_refused(tmp_path):
    head = "##FIRSTX=1\n##LASTX=4\n##NPOINTS=4\n##XYDATA=(X++(Y..Y))\n"
    assert read_block(tmp_path, head + "1E1E2e3E4").x.tolist() == [[51, 52, -53, 54]]
    for line in ("1A1B2C3.4.5", "1 1 2 3.4.5"):
        with pytest.raises(ValueError, match="not a JCAMP-DX number"):
            read_block(tmp_path, head + line)


def test_a_peak_table_gives_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="lists peaks"):
        assert read_block(tmp_path, "##PEAK TABLE=(XY..XY)\n41,20 50,100").x.tolist() == [[20, 100]]
