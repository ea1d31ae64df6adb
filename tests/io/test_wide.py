"""Reading text tables with one curve per row."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fknn_jax.io._formats import decode

CLEAN = "id,variety,400,402.5,405\na,Café,0.5,-1.5,2e-3\nb,tea,1.5,2.5,3\nc,Café,4,0.25,1\n"
X = [[0.5, -1.5, 0.002], [1.5, 2.5, 3], [4, 0.25, 1]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "spaces": CLEAN.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "title": "Spectra, second run\n\n" + CLEAN,
    "settings": "Scans,32\n# exported 2024\nGain,4,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "margins": "".join(f",{line},\n" for line in CLEAN.split()),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.split()),
    "minus sign": CLEAN.replace("-1", "−1"),
    "units": CLEAN.replace("400,402.5,405", "400 cm-1,402.5 cm-1,405 cm-1"),
    "names from R": CLEAN.replace("400,402.5,405", "X400,X402.5,X405"),
    "numpy header": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_variants_read_like_the_clean_file(load, content):
    data = load(content)
    assert_array_equal(data.x, X)
    assert data.y.tolist() == ["Café", "tea", "Café"]
    assert data.grid.tolist() == [400, 402.5, 405]
    assert {name: column.tolist() for name, column in data.columns.items()} == {"id": list("abc")}


def test_code_pages_are_never_guessed_silently(load):
    with pytest.warns(UserWarning, match="Line 2.*cp1252"):
        assert load(CLEAN.encode("cp1252")).y[0] == "Café"
    russian = CLEAN.replace("Café", "кофе").encode("cp1251")
    with pytest.raises(ValueError, match=r"line 2.*encoding="):
        load(russian)
    assert load(russian, encoding="cp1251").y[0] == "кофе"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("label,1,2,3\n", "no rows below"),
        (CLEAN.replace("2.5,3", "oops,3"), "line 3: 'oops'"),
        (CLEAN.replace("2.5,3", "inf,3"), "line 3: 'inf'"),
        (CLEAN.replace("2.5,3", "1_0,3"), "line 3: '1_0'"),
        (CLEAN.replace("2.5,3", "3"), "line 3 has 4 cells"),
        (CLEAN.replace("tea", '"tea'), "line 3.*quotation"),
        (CLEAN.replace("variety", "label").replace("tea", ""), "line 3 has no label"),
        (CLEAN.replace("402.5", "400"), "'400' follows '400'"),
        (CLEAN.replace("402.5", "4O2"), "'4O2' lies among"),
        (CLEAN.replace("400", "#REF!"), "'#REF!' lies among"),
        (CLEAN + CLEAN, "line 5 repeats the header"),
        (CLEAN + "Total,,6,1.25,4\n", "line 5.*summary"),
        (GERMAN.replace("0,25", "0.25"), "both commas.*line 4"),
        ("label;1;2\na;1,234;5\nb;6;7,000\n", "line 2.*decimals or thousands"),
        ("label;1;2\na;1.234;5\nb;6;7.000\n", "line 2.*decimals or thousands"),
        ("label,1,2\n1,.5,.6\nNA,.7,.8\n", "line 3 has no label"),
        ("g,site,t1,t2\na,u,1,2\na,v,3,4\nb,v,5,6\n", "any of 'g', 'site'"),
        ("label,Jan,Feb\na,1,2\nb,3,4\n", "curve="),
        ("label,a1,a2,b1,b2\nu,1,2,3,4\n", "could be 'a1' … 'a2' or 'b1' … 'b2'"),
        ("400,402,404\n0.3,0.1,0.2\n", "header=True or header=False"),
        ("1,5,3\n2,4,9\n1,8,2\n", "label=0 or label=False"),
        (".5,.1,.7,.2,1\n.6,.2,.1,.3,2\n" * 2, "column 4 holds whole numbers"),
        (
            "s0,0,6.5,4.1,3.7\ns1,1,1.1,3.0,9.8\ns2,0,2.9,9.8,6.5\ns3,1,4.6,6.3,1.9",
            "column 1 holds",
        ),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "gzip"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
    ],
)
def test_errors_name_the_file_and_cause(load, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{message}"):
        load(content)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["1.0000000e+00", "-2", "+1"], [1, -2, 1]),
        (["01", "1", "2"], ["01", "1", "2"]),
        (["1E5", "2E5", "1"], ["1E5", "2E5", "1"]),
        (["1.5", "1.50", "2"], ["1.5", "1.50", "2"]),
        (["Oak", "oak", "None"], ["Oak", "oak", "None"]),
        (["EU", "NA", "SA"], ["EU", "NA", "SA"]),
        (["9007199254740993", "1", "2"], [9007199254740993, 1, 2]),
        (["9" * 20, "1", "2"], ["9" * 20, "1", "2"]),
    ],
)
def test_label_types(load, labels, expected):
    y = load("class,1,2\n" + "".join(f"{label},0.5,0.1\n" for label in labels)).y
    assert y.tolist() == expected
    assert y.dtype.kind == np.array(expected).dtype.kind


def test_ids_and_covariates_stay_out_of_the_curve(load):
    data = load(",age,code,t1,t2,t3,Class\n0,31.5,007,1,NA,3,u\n1,40,008,4,5,,v\n")
    assert_array_equal(data.x, [[1, np.nan, 3], [4, 5, np.nan]])
    assert {name: column.tolist() for name, column in data.columns.items()} == {
        "column 0": [0, 1],
        "age": [31.5, 40],
        "code": ["007", "008"],
    }
    assert repr(data) == (
        "Dataset(curves=2, points=3, classes=2, columns=['column 0', 'age', 'code'])"
    )


def test_row_names_of_r(load):
    data = load('"g" "x.1" "x.2"\n"1" "a b" 5 6\n"2" "c" 7 8\n', label="g")
    assert (data.x.tolist(), data.y.tolist()) == ([[5, 6], [7, 8]], ["a b", "c"])


@pytest.mark.parametrize("name", ["a.tsv", "a.txt", "a.csv"])
@pytest.mark.parametrize("separator", ["\t", "   ", ","])
def test_ucr_layout(load, name, separator):
    text = "1.0000000e+00 0.1 0.2 0.3\n2.0000000e+00 -1e-2 5 NaN\n1.0000000e+00 3 2 1\n"
    data = load(text.replace(" ", separator), name)
    assert_array_equal(data.x, [[0.1, 0.2, 0.3], [-0.01, 5, np.nan], [3, 2, 1]])
    assert (data.y.tolist(), data.grid.tolist()) == ([1, 2, 1], [1, 2, 3])


def test_a_text_column_is_preferred_as_label_to_a_first_column_of_ids(load):
    text = "0\tu\t.7\t.1\t.9\n1\tv\t.3\t.9\t.7\n2\tu\t.6\t.5\t.8\n3\tv\t.2\t.4\t.1\n"
    with pytest.raises(ValueError, match="curve="):
        load(text, "a.tsv")
    assert load(text, "a.tsv", curve=slice(2, None)).y.tolist() == list("uvuv")


def test_unequal_rows_without_header(load):
    data = load("1\t.5\n2\t.1\t.7\t.2\t.9\t.3\n1\t.4\t.2\t.6\t.1\t.8\n", "a.tsv")
    assert [len(curve) for curve in data.x] == [1, 5, 5]
    assert (data.x[0].tolist(), data.grid[0].tolist(), data.y.tolist()) == ([0.5], [1], [1, 2, 1])


def test_options(load):
    assert load(CLEAN, label=False).y is None
    assert load(CLEAN, label=0).y.tolist() == list("abc")
    assert load(CLEAN, curve=slice(3, None)).grid.tolist() == [402.5, 405]
    assert load(CLEAN, curve=["405", "400"]).x[1].tolist() == [3, 1.5]
    assert load("1,2,3,4,5\n" + CLEAN, skip=1).x.tolist() == X
    assert load("label,Jan,Feb\na,1,2\n", curve=[1, 2]).grid.tolist() == [1, 2]
    assert load("4,3,1\n.3,.1,.2\n", header=True).grid.tolist() == [4, 3, 1]
    assert load("4,3,1\n.3,.1,.2\n", header=False, label=False).x.shape == (2, 3)
    grouped = "label;1;2\na;1.234;2.000,5\n"
    assert load(grouped, decimal=",").x.tolist() == [[1234, 2000.5]]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"label": "kind"}, ValueError, "no columns have that name.*'variety'"),
        ({"label": 9}, ValueError, "5 columns"),
        ({"label": True}, TypeError, "label="),
        ({"label": 2, "curve": [2, 3]}, ValueError, "label and part of the curve"),
        ({"curve": "400"}, TypeError, "list"),
        ({"curve": []}, ValueError, "no columns"),
        ({"header": 0}, TypeError, "skip="),
        ({"sheet": 0}, ValueError, "does not apply"),
        ({"decimal": ";"}, ValueError, "decimal="),
        ({"encoding": "klingon"}, ValueError, "not a known"),
    ],
)
def test_bad_options(load, options, error, message):
    with pytest.raises(error, match=message):
        load(CLEAN, **options)


def test_size_limit_holds_after_unpacking(load, monkeypatch):
    monkeypatch.setattr(decode, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="over the limit"):
        load(gzip.compress(CLEAN.encode() * 100))
