"""Reading Excel workbooks."""

import io
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.io.files import NM, SPECTRA, TREES

openpyxl = pytest.importorskip("openpyxl")

ROWS = [["id", "label", 4000, 3998.5], ["007", 1, 1.234, 1e-20], ["008", 2.0, "-3", 1 / 3]]


def workbook(*merged, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize("decimal", [None, ","])
def test_offset_table_behind_a_notes_sheet(load, decimal):
    rows = [["Spectra"], [], *([None, *row] for row in ROWS)]
    data = load(workbook(notes=[["Read me"]], data=rows), "a.xlsx", decimal=decimal)
    assert data.x.tolist() == [[1.234, 1e-20], [-3, 1 / 3]]
    assert (data.y.tolist(), data.grid.tolist()) == ([1, 2], [4000, 3998.5])
    assert data.columns["id"].tolist() == ["007", "008"]


def test_two_tables_need_a_choice(load):
    content = workbook(train=ROWS, test=ROWS[:2])
    with pytest.raises(ValueError, match=r"'train', 'test'.*sheet="):
        load(content)
    assert len(load(content, sheet="test").x) == len(load(content, sheet=1).x) == 1
    with pytest.raises(ValueError, match="no sheet 2"):
        load(content, sheet=2)


def test_uncalculated_formula_is_not_a_missing_point(load):
    with pytest.raises(ValueError, match="cell D4"):
        load(workbook(data=[*ROWS, ["009", 1, 2, "=C4*2"]]))


def test_damaged_workbook(load):
    with pytest.raises(ValueError, match="damaged"):
        load(workbook(data=ROWS)[:-100])


def test_missing_extra(load, monkeypatch):
    content = workbook(data=ROWS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="'excel' extra"):
        load(content)


def test_cells_merged_over_rows(load):
    varieties, fat = ["oak", None, None, "elm", "oak", None], [1.5, None, 2.5, None, None, None]
    rows = [["variety", "fat", *NM], *map(list, zip(varieties, fat, *SPECTRA.T, strict=True))]
    data = load(workbook("A2:A4", "A6:A7", "B2:B3", "B4:B6", data=rows))
    assert data.y.tolist() == ["oak", "oak", "oak", "elm", "oak", "oak"]
    assert_array_equal(data.columns["fat"], [1.5, 1.5, 2.5, 2.5, 2.5, np.nan])


@pytest.mark.parametrize("names", [[], [["nm", *"abcdef"]]])
def test_cells_merged_over_columns(load, names):
    top = ["class" if names else "nm", "oak", None, "elm", None, "oak", "elm"]
    data = load(workbook("B1:C1", "D1:E1", data=[top, *names, *np.c_[NM, SPECTRA.T].tolist()]))
    assert data.y.tolist() == ["oak", "oak", "elm", "elm", "oak", "elm"]


@pytest.mark.parametrize(
    ("header", "merged"),
    [
        ([["Run 4"], ["id", "class", *NM]], ["A1:Z1"]),
        ([["Sample", None, "Absorbance"], ["id", "class", *NM]], ["A1:B1", "C1:Z1"]),
        ([["id", "class", "Absorbance"], [None, None, *NM]], ["A1:A2", "B1:B2", "C1:Z1"]),
        ([["id", "class", *(f"V{j}" for j in range(24))], [None, None, *NM]], ["A1:A2", "B1:B2"]),
    ],
)
def test_merged_titles_are_no_data(load, header, merged):
    rows = [*header, *([f"s{i}", TREES[i], *x] for i, x in enumerate(SPECTRA))]
    data = load(workbook(*merged, data=rows))
    assert_array_equal(data.x, SPECTRA)
    assert (data.y.tolist(), data.grid.tolist(), list(data.columns)) == (TREES, NM.tolist(), ["id"])


def test_wells_merged_in_the_map_of_a_plate(load, tmp_path):
    rows = [[None, 1, 2, 3], ["A", "wild", None, "blank"], ["B", None, None, "mutant"]]
    (tmp_path / "map.xlsx").write_bytes(workbook("B2:C3", map=rows))
    curves = [["Time", "A1", "A2", "A3", "B1", "B2", "B3"], *np.c_[NM, SPECTRA.T].tolist()]
    data = load(workbook(data=curves), labels_from=tmp_path / "map.xlsx")
    assert data.y.tolist() == ["wild", "wild", "blank", "wild", "wild", "mutant"]
