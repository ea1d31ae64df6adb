"""Reading Excel workbooks."""

import io
import sys

import pytest

openpyxl = pytest.importorskip("openpyxl")

ROWS = [["id", "label", 4000, 3998.5], ["007", 1, 1.234, 1e-20], ["008", 2.0, "-3", 1 / 3]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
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
