"""Read one sheet of an Excel workbook (`.xlsx`) as a table of text cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from fknn_jax._runtime.extras import require
from fknn_jax.io._formats.decode import check_size
from fknn_jax.io._table import Covered, Table, count_filled
from fknn_jax.io._values import as_cell, is_numeric

_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def is_workbook(data: bytes) -> bool:
    """Return whether the bytes begin like a zip archive, which an `.xlsx` workbook is."""
    return data.startswith(b"PK\x03\x04")


def sheet_rows(data: bytes, sheet: str | int | None, skip: int, decimal: str | None) -> Table:
    """Return the non-empty rows of one sheet of a workbook as a `Table` of text cells.

    `sheet` is its name or position, or None for the only sheet with numbers. The first `skip` rows
    are ignored. Numbers are written in full precision, with `decimal` as their decimal mark.
    """
    openpyxl = require("openpyxl", "excel")
    with _damage_as_value_error(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
    check_size(size)

    def load(data_only: bool, only: str | None = None) -> dict[str, list[Any]]:
        with _damage_as_value_error():
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
            with closing(book):
                for page in book.worksheets:
                    page.reset_dimensions()  # Some programs record the sheet's size wrongly.
                return {p.title: list(p.rows) for p in book.worksheets if only in (None, p.title)}

    sheets = load(data_only=True)
    title = _choose(sheets, sheet)
    rows = sheets[title][skip:]
    # A formula that no spreadsheet program has calculated looks like an empty cell.
    blank = {c.coordinate for row in rows for c in row if _is_stored_blank(c)}
    if blank:
        for cell in (cell for row in load(False, title)[title] for cell in row):
            if cell.data_type == "f" and cell.coordinate in blank:
                raise ValueError(
                    f"the formula in cell {cell.coordinate} has no stored result. Open the "
                    "workbook in a spreadsheet program and save it again."
                )

    texts = {n: [as_cell(c.value, decimal) for c in row] for n, row in enumerate(rows, skip + 1)}
    texts = {n: row for n, row in texts.items() if any(row)}
    width = max(map(len, texts.values()), default=0)
    texts = {n: row + [""] * (width - len(row)) for n, row in texts.items()}
    ranges = _merged_ranges(openpyxl, data, title)
    # The name of a column is not repeated in a second header row, which would then look like data.
    full = next((n for n, row in texts.items() if 2 * count_filled(row) > width), 0)
    is_header = bool(full and ranges) and not any(map(is_numeric, texts[full]))
    for left, top, right, bottom in ranges:
        _fill_merged(texts, left, top, right, top if is_header and top == full else bottom)
    return Table(list(texts.values()), list(texts))


def _merged_ranges(openpyxl: Any, data: bytes, title: str) -> list[tuple[int, int, int, int]]:
    """Return the left, top, right and bottom of each merged range of a sheet, which openpyxl does
    not report in its fast mode.
    """
    with _damage_as_value_error():
        reader = openpyxl.reader.excel.ExcelReader(io.BytesIO(data), read_only=True)
        reader.read_manifest()
        reader.read_workbook()
        path = next(link.target for page, link in reader.parser.find_sheets() if page.name == title)
        merged = _MERGED.findall(reader.archive.read(path))
        return [openpyxl.utils.range_boundaries(cells.decode()) for cells in merged]


def _fill_merged(rows: dict[int, list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """Repeat the text of a merged range down its first column, and mark its other cells as covered.

    `rows` has the rows that are not empty, by their numbers. All bounds count from 1.
    """
    if top not in rows or left > len(rows[top]):
        return
    covered = Covered()
    covered.text = rows[top][left - 1]
    for row in filter(None, map(rows.get, range(top, min(bottom, next(reversed(rows))) + 1))):
        for j in range(left - 1, min(right, len(row))):
            row[j] = row[j] or (covered.text if j < left else covered)


@contextmanager
def _damage_as_value_error() -> Iterator[None]:
    """Turn an exception from reading a workbook into a ValueError that says that it is damaged.

    The warnings of openpyxl, which concern styles and not values, are silenced.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # zipfile, zlib, XML and openpyxl raise different types.
            raise ValueError(
                f"this is not an .xlsx workbook, or a damaged one ({error}). Unpack a zip "
                "archive first, and save other spreadsheets as .xlsx or CSV."
            ) from error


def _is_stored_blank(cell: Any) -> bool:
    """Return whether a cell is stored in the workbook without a value.

    Such a cell may be a formula that has never been calculated.
    """
    return cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")


def _choose(sheets: dict[str, list[Any]], sheet: str | int | None) -> str:
    """Return the title of the sheet that `sheet` names, or else of the only one with numbers."""
    titles = list(sheets)
    if sheet is None:
        tables = [title for title in titles if any(map(_has_numbers, sheets[title]))]
        if len(tables) != 1:
            raise ValueError(
                f"{len(tables)} of the sheets {titles} hold rows of numbers. Pick one with sheet=."
            )
        return tables[0]
    if isinstance(sheet, str):
        if sheet in sheets:
            return sheet
    elif -len(titles) <= sheet < len(titles):
        return titles[sheet]
    raise ValueError(f"there is no sheet {sheet!r}. The sheets are {titles}.")


def _has_numbers(row: Any) -> bool:
    """Return whether a row of a sheet has at least two numeric cells."""
    return sum(is_numeric(as_cell(cell.value, None)) for cell in row) >= 2
