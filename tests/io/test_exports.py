"""Reading the table layouts that instruments and their software export, with synthetic values."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fknn_jax import fit
from fknn_jax.io import read

FILES = Path(__file__).parent / "exports"
X = [
    [0.11, 0.15, 0.19, 0.16, 0.12],
    [0.12, 0.17, 0.21, 0.18, 0.13],
    [0.31, 0.28, 0.22, 0.25, 0.29],
    [0.33, 0.27, 0.24, 0.26, 0.32],
]
SIX = [*X, [0.4] * 5, [0.5] * 5]
G = [400.5, 402.5, 404.5, 406.5, 408.5]
Y = ["oak", "oak", "elm", "elm"]
S = ["S1", "S2", "S3", "S4"]

RESULTS = {
    "columns_numbered.csv": (X, G, None, S),
    "columns_numbered.xlsx": (X, G, None, S),
    "columns_pandas.csv": (X, G, None, None),
    "columns_two_prefixes.csv": (SIX, G, None, None),
    "columns_class_header.csv": (X, G, Y, None),
    "columns_three_header_rows.csv": (X, [0, 0.5, 1, 1.5, 2], Y, None),
    "plate_wells.csv": (SIX, range(0, 81, 20), None, ["A1", "A2", "A3", "B1", "B2", "B3"]),
    "plate_blocks.xlsx": (X, range(0, 41, 10), None, ["A1", "A2", "B1", "B2"]),
    "grid_in_second_row.csv": (X, G, [0, 0, 1, 1], None),
    "two_grid_rows.csv": (X, G, None, None),
    "mixed_notation_header.csv": ([[*row, 0.1] for row in X], range(998, 1004), Y, None),
    "orange_header.csv": (X, G, Y, None),
    "map_long.txt": (X, G, None, None),
    "one_spectrum.dpt": (X[:1], G, None, None),
    "one_spectrum_header.csv": (X[:1], G, None, None),
    "one_spectrum_settings.txt": (X[:1], G, None, None),
    "one_spectrum.jdx": (X[:1], G, None, None),
    "folder": (X[2:] + X[:2], G, None, ["elm-1", "elm-2", "oak-1", "oak-2"]),
    "separate": (X, G, Y, None),
}


@pytest.mark.parametrize("name", RESULTS)
def test_files_need_no_option(name):
    if name.endswith(".xlsx"):
        pytest.importorskip("openpyxl")
    x, grid, y, ids = RESULTS[name]
    data = read(FILES / name)
    assert_allclose(data.x, x, strict=True)
    assert data.grid.tolist() == list(grid)
    assert (None if data.y is None else data.y.tolist()) == y
    assert ids is None or data.columns["id"].tolist() == ids


def curves_in_columns(form, count=4, grid=G):
    """Return the test curves as text with one line per grid point.

    In the format string `form`, `{t}` is the position, `{i}` is the point's index, and each `{}` is
    the value of one of the first `count` curves.
    """
    points = enumerate(zip(grid, *X[:count], strict=True))
    return "".join(form.format(*values, t=t, i=i) + "\n" for i, (t, *values) in points)


def curves_in_rows(*starts, separator=","):
    """Return the test curves as text with one curve per line, each after its prefix in `starts`."""
    lines = (start + separator.join(map(str, row)) for start, row in zip(starts, X, strict=True))
    return "\n".join(lines) + "\n"


ONE, FOUR = curves_in_columns("{t}\t{}", 1), curves_in_columns("{t},{},{},{},{}")
GRID = ",".join(map(str, G))
EXPORTS = {
    "markers": f"Date: 3 May\nPixels: 5\n>>>>>Begin<<<<<\n{ONE}>>>>>End<<<<<\n",
    "settings on both sides": f"FIRSTX\t400.5\nNPOINTS\t5\nXYDATA\n{ONE}\n[Extra]\nGain\t2\n",
    "a setting right above": f"Laser\t785\nGain\t4\n{ONE}",
    "bare numbers above": f"#HDR\n-1\n-1\n#GR\n0.5\n400.5\n5\n#DATA\n{ONE}",
    "count of points": f"5\n{ONE}",
    "spaces and decimal commas": curves_in_columns("{t} {}", 1).replace(".", ","),
    "name with spaces": "Raman shift (cm-1) Counts\n" + curves_in_columns("{t} {}", 1),
    "pixel numbers": "Pixel,Wavelength,Counts\n" + curves_in_columns("{i},{t},{}", 1),
    "axis in two units": "nm,cm-1,Abs\n" + curves_in_columns("{t},{i}00,{}", 1),
    "trailing separators": "cm-1,%T,\n" + curves_in_columns("{t},{},", 1),
    "units below the names": f"Wavelength,a,b,c,d\nnm,AU,AU,AU,AU\n{FOUR}",
    "corner names the ids": f"Sample,S1,S2,S3,S4\n{FOUR}",
    "unknown axis": f"Verschiebung,S1,S2,S3,S4\n{FOUR}",
    "numbers as the header": f"0,1,2,3,4\n{FOUR}",
    "no header": FOUR,
    "units in the cells": ",,A1,A2,A3,A4\n" + curves_in_columns("{t}s,30 °C,{},{},{},{}"),
    "melted": "wl,leaf,v\n" + curves_in_columns("{t},a,{}\n{t},b,{}\n{t},c,{}\n{t},d,{}"),
    "positions last": "S1,S2,S3,S4,Wavenumber\n" + curves_in_columns("{},{},{},{},{t}"),
    "row names of R": '"a" "b" "c" "d"\n' + curves_in_columns('"{t}" {} {} {} {}'),
    "numpy header": "# nm a b c d\n" + curves_in_columns("{t} {} {} {} {}"),
    "pairs": "a,,b,,c,,d,,\n"
    + "nm,Abs," * 4
    + "\n"
    + curves_in_columns("{t},{}," * 4)
    + "\na\nScan rate,600\n",
    "wide settings": "Plate:,P1,1.3,Kinetic,Raw,60\nTime,Temperature,A1,A2,A3,A4\n"
    + curves_in_columns("{t},30,{},{},{},{}"),
    "empty wells": "Time,A1,A2,A3,A4,A5\n" + curves_in_columns("{t},{},{},,{},{}"),
    "cycles in columns": "Cycle Nr.,Time [s],Temp. [°C],A1,A2,B1,B2\n"
    + curves_in_columns("{i},{t},30.{i},{},{},{},{}"),
    "cycles in rows": f"Mode,Absorbance\n\nCycle Nr.,1,2,3,4,5\nTime [s],{GRID}\n"
    + "Temp. [°C],30,30.1,30,30.2,30\n"
    + curves_in_rows("A1,", "A2,", "B1,", "B2,")
    + "\nEnd Time:,noon\n",
    "names without positions": f"id,a,b,c,d,e\n,{GRID}\n" + curves_in_rows("p,", "q,", "r,", "s,"),
    "unit after the number": "id,"
    + ",".join(f"I_{t}_cm-1" for t in G)
    + "\n"
    + curves_in_rows(*["p,"] * 4),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_other_exports(load, name):
    data = load(EXPORTS[name])
    # The first ten exports hold a single curve.
    assert_array_equal(data.x, X if list(EXPORTS).index(name) >= 10 else X[:1])
    assert (data.grid.tolist(), data.y) == (G, None)


NUMBERINGS = {"backwards": [5, 4, 3, 2, 1], "cut": range(101, 106), "with a gap": [1, 2, 3, 5, 6]}


@pytest.mark.parametrize("name", NUMBERINGS)
def test_reversed_or_incomplete_row_numbers_are_not_taken_as_the_grid(load, name):
    numbers = NUMBERINGS[name]
    names = ",".join(f"V{number}" for number in numbers)
    lines = "".join(f"{i},{line}\n" for i, line in zip(numbers, FOUR.splitlines(), strict=True))
    texts = [f"id,{names}\n,{GRID}\n" + curves_in_rows("p,", "q,", "r,", "s,")]
    texts += [f"{axes},a,b,c,d\n{lines}" for axes in (",nm", "Pixel,Wavelength", "Pixel,E", "n,E")]
    for data in map(load, texts):
        assert (data.x.tolist(), data.grid.tolist()) == (X, G)


@pytest.mark.parametrize(
    "text",
    [
        "nm,cm-1,a,b,c,d\n" + curves_in_columns("35{i},{t},{},{},{},{}"),
        f"nm,350,351,352,353,354\ncm-1,{GRID}\n" + curves_in_rows("p,", "q,", "r,", "s,"),
        "id,X350,X351,X352,X353,X354\npixel,1,2,3,4,5\n" + curves_in_rows("p,", "q,", "r,", "s,"),
    ],
)
def test_a_grid_in_whole_steps_is_kept_before_a_second_one(load, text):
    data = load(text)
    assert (data.x.tolist(), data.grid.tolist()) == (X, [350, 351, 352, 353, 354])


def test_header_rows_become_labels_and_columns(load):
    text = f"Sample,a,b,c,d\n\nspecies,oak,,elm,\ndose,5,10,5,10\n{FOUR}"
    data = load(text)
    assert data.y.tolist() == Y
    assert {name: column.tolist() for name, column in data.columns.items()} == {
        "Sample": list("abcd"),
        "dose": [5, 10, 5, 10],
    }
    assert load(text, label="dose").y.tolist() == [5, 10, 5, 10]
    assert load(text, layout="columns", curve=[1, 3]).x.tolist() == [X[0], X[2]]


def test_several_header_rows_as_pandas_writes_them(load):
    data = load(f"id,a,b,c,d\nclass,0,0,1,1\nw,,,,\n{FOUR}")
    assert (data.x.tolist(), data.y.tolist(), [*data.columns]) == (X, [0, 0, 1, 1], ["id"])


@pytest.mark.parametrize("text", [f"0,1,1,2,2\n{FOUR}", f"nm,a,b,c,d\n{FOUR}class,1,1,2,2\n"])
def test_a_row_of_numeric_labels_is_not_read_as_a_point(load, text):
    data = load(text)
    assert (data.x.tolist(), data.y.tolist()) == (X, [1, 1, 2, 2])


def test_spellings_of_elapsed_time(load):
    watch = ["0:00", "20:00", "40:00", "1:00:00", "1:20:00"]
    hours = "0 h,0 h 20 min,0 h 40 min,1 h,1 h 20 min"
    for text in (
        "Time,a,b,c,d\n" + curves_in_columns("{t},{},{},{},{}", grid=watch),
        f"Well{',Raw (600)' * 5}\nTime,{hours}\n" + curves_in_rows("A1,", "A2,", "B1,", "B2,"),
    ):
        data = load(text)
        assert (data.x.tolist(), data.grid.tolist()) == (X, [0, 20, 40, 60, 80])


def test_each_pair_of_columns_keeps_its_grid(load):
    data = load("nm,a,nm,b\n400,.1,401,.5\n402,.3,403,.4\n404,.2,405,.6\n406,.1,,\n")
    assert [grid.tolist() for grid in data.grid] == [[400, 402, 404, 406], [401, 403, 405]]
    assert data.x[1].tolist() == [0.5, 0.4, 0.6]


def test_a_run_that_was_stopped_on_its_second_day(load):
    times = ["0:00:00", "12:00:30", "23:00:00", "1 day, 1:00:00", "26:00:00"]
    data = load(
        "Time;A1;A2\n" + curves_in_columns("{t};{};{}", 2, times) + "0:00:00;;\n0:00:00;;\n"
    )
    assert (data.x.tolist(), data.grid.tolist()) == (X[:2], [0, 720.5, 1380, 1500, 1560])


def test_missing_points_at_the_ends(load):
    data = load("nm,Abs\n400,\n402,.1\n404,\n406,.3\n408,.2\n410,\n")
    assert_array_equal(data.x, [[np.nan, 0.1, np.nan, 0.3, 0.2, np.nan]])


def test_a_guessed_code_page_matters_only_in_what_is_kept(load):
    assert load(f"測定者\t山田\nXYDATA\n{ONE}".encode("shift_jis")).x.tolist() == X[:1]


def test_printing_shows_where_each_part_came_from(load):
    assert str(load(f"Run 7\n\nnm,oak,oak,elm,elm\n{FOUR}")) == (
        "Dataset(curves=4, points=5, classes=2)\n"
        "  x       one curve per column, 'oak' … 'elm', lines 4 to 8\n"
        "  y       line 3: elm (2), oak (2)\n"
        "  grid    'nm': 400.5 to 408.5\n"
        "  skipped line 1"
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((FILES / "stacked_tables.csv").read_text(), "line 5 looks like a header"),
        (
            f"id,{GRID}\n" + curves_in_rows("p,", "q,", "r,", "s,") + f"t,{GRID}\n",
            "line 6 looks like",
        ),
        ("nm,a,b,c,d\n" + FOUR.replace("404.5", "402.5"), "line 4.*rise or fall"),
        ("nm,a,b,c,d\n" + FOUR.replace("400.5", "4OO.5"), "line 2.*not a valid position"),
        ("nm,a,b,c,d\n" + FOUR.replace("404.5", ""), "line 4.*no position"),
        ("nm,a,b,c,d\n" + FOUR.replace("0.21", "OVER"), "line 4: 'OVER'"),
        ("nm,a,b,c,d\n" + FOUR[:-11], "line 6 has 3 cells"),
        (ONE.replace("400.5", "about 400.5"), "line 1.*not a valid position"),
        ("Pixel,Counts\n" + curves_in_columns("{t},", 0), "only column.*positions"),
        (f"id,V1,V2,V3,V4,V5\nnm,,{GRID[6:]}\n" + curves_in_rows(*["p,"] * 4), "'V1' lies among"),
        (f"nm,a,b,c,d\n{FOUR}Mean,1,2,3,4\n", "line 7.*not a valid position"),
        (b"\n\n\xfe\xfe\0\0\0\0", "Bruker OPUS.*dpt"),
        (b"Spectral Data File\r\n\0\0", "OMNIC.*Export"),
    ],
)
def test_errors(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_a_binary_file_without_signature_is_named_by_its_suffix(load):
    with pytest.raises(ValueError, match=r"SPC file.*JCAMP-DX"):
        load(b"\0K\x01\x80" + bytes(range(256)), "a.SPC")


def test_fit_refuses_a_dataset_passed_as_x():
    data = read(FILES / "orange_header.csv")
    with pytest.raises(TypeError, match=r"whole Dataset; pass its \.x"):
        fit(data, data.y)
