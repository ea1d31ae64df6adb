"""Passing the options that an error or a warning suggests makes `read` return the right data."""

import re

import pytest
from numpy.testing import assert_array_equal

from tests.io.test_exports import FILES, FOUR, GRID, G, X, Y, curves_in_rows

OPTION = re.compile(r"""\b([a-z]+)=(slice\(.*?\)|\[.*?\]|\(\(.*?\).*?\)|'.*?'|".*?"|\w+)""")
IDS = ["p,", "q,", "r,", "s,"]
COUNTED = [1, 2, 3, 4, 5]
OTHER = "nm,a,b,c,d\n400,1,2,3,4\n402,4,3,2,1\n404,2,1,4,3\n"
POINTS = "".join(f"{'pqrs'[i]},{t + 1},{v}\n" for i in range(4) for t, v in enumerate(X[i]))

# Each entry has a file's text, the indices of the suggested options to pass, and the true grid.
CASES = {
    "columns without positions": ((FILES / "columns_no_header.txt").read_text(), [2], COUNTED),
    "months": (
        "id,plot,Jan,Feb,Mar,Apr,May\n" + curves_in_rows("p,1,", "q,2,", "r,3,", "s,4,"),
        [0],
        COUNTED,
    ),
    "two groups": ("a1,a2,a3,b1,b2,b3,b4,b5\n" + curves_in_rows(*["1,5,2,"] * 4), [0], COUNTED),
    "stray column": (f"pH 25,{GRID}\n" + curves_in_rows("7.1,", "6.2,", "7.3,", "6.9,"), [0], G),
    "ids without header": (curves_in_rows("7,", "3,", "12,", "9,"), [1, 2], COUNTED),
    "numbers above the header": (
        f"1,2,3\nid,a,b,{GRID}\n" + curves_in_rows(*["p,u,v,"] * 4),
        [0],
        G,
    ),
    "first of two tables": (f"nm,a,b,c,d\n{FOUR}\nRead 2\n{OTHER}", [0], G),
    "second of two tables": (f"{OTHER}\nRead 2\nnm,a,b,c,d\n{FOUR}", [1], G),
    "positions on both sides, columns": (f"time,10,20,50,80\n{FOUR}", [0], G),
    "positions on both sides, rows": (
        f"time,{GRID}\n" + curves_in_rows("0,", "5,", "10,", "15,"),
        [1],
        G,
    ),
    "positions on both sides, named by R": (
        "time,X350,X351,X352,X353,X354\n" + curves_in_rows("0,", "5,", "10,", "15,"),
        [1],
        [350, 351, 352, 353, 354],
    ),
    "doses or positions": (
        "dose,t1,t2,t3,t4,t5\n" + curves_in_rows("2,", "4,", "6,", "8,"),
        [1],
        COUNTED,
    ),
    "a column of means": ("nm,a,b,c,d,Mean\n" + FOUR.replace("\n", ",.2\n"), [0, 1], G),
    "ids in tens": (
        "pot,V1,V2,V3,V4,V5\n" + curves_in_rows("10,", "20,", "30,", "40,"),
        [1],
        COUNTED,
    ),
    "points or curves": (f"leaf,n,value\n{POINTS}", [0], COUNTED),
}


@pytest.mark.parametrize(("text", "taken", "grid"), CASES.values(), ids=CASES)
def test_following_the_advice(load, text, taken, grid):
    with pytest.raises((ValueError, UserWarning)) as caught:
        load(text)
    offered = OPTION.findall(str(caught.value))
    data = load(text, **{offered[i][0]: eval(offered[i][1]) for i in taken})
    assert_array_equal(data.x, X)
    assert data.grid.tolist() == grid


def test_labels_under_a_header_cell_of_zero_are_not_read_as_a_point(load):
    text = f"0,{GRID}\n" + curves_in_rows("1,", "1,", "2,", "2,")
    with pytest.raises(ValueError, match=r"curve=slice\(1, 6\).*label=0"):
        load(text, header=True)
    data = load(text, header=True, curve=slice(1, 6), label=0)
    assert (data.x.tolist(), data.grid.tolist(), data.y.tolist()) == (X, G, [1, 1, 2, 2])


def test_the_curve_option_implies_one_curve_per_row(load):
    with pytest.warns(UserWarning, match='layout="columns"') as caught:
        assert load(f"nm,S1,S2,S3,S4\n{FOUR}", curve=slice(1, None)).x.shape == (5, 4)
    assert caught[0].filename.endswith("conftest.py")


def test_a_grid_is_not_dropped_silently(load):
    text = "id,400 a,402 b,404 c,406 d,408 e\n" + curves_in_rows(*IDS)
    with pytest.warns(UserWarning, match="grid=False"):
        load(text, curve=slice(1, None))
    assert load(text, curve=slice(1, None), grid=False).grid.tolist() == COUNTED


def table(names, *columns):
    """Return CSV text with the given named columns, followed by a curve of three points."""
    rows = (",".join(map(str, cells)) + ",.3,.1,.2\n" for cells in zip(*columns, strict=True))
    return f"{names},t1,t2,t3\n" + "".join(rows)


def test_replicates_and_ids_are_not_taken_as_labels(load):
    assert load(table("sample,replicate", "aaabbb", [1, 2, 3] * 2)).y is None
    assert load(table("leaf", [*range(29), 3])).y is None
    assert load(table("kind,Rep", Y, [1, 2, 1, 2])).y.tolist() == Y


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (table("Wdh", [1, 2, 3] * 3), "replicate number"),
        (table("sample,Wdh", "aabbcc", [1, 2] * 3), "replicate number"),
        (table("leaf", "abcdde"), "only once"),
        (table("leaf", [f"L{i // 2}" for i in range(12)]), "ids of samples"),
    ],
)
def test_a_doubtful_label_column_gives_a_warning(load, text, reason):
    with pytest.warns(UserWarning, match=reason) as caught:
        guessed = load(text).y
    name = eval(OPTION.search(str(caught[0].message))[2])
    assert_array_equal(load(text, label=name).y, guessed)
