"""Reading one file: recognise its format and layout, and hand it to its parser."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fknn_jax.io._arff import read_arff
from fknn_jax.io._block import find_block
from fknn_jax.io._clues import Layout
from fknn_jax.io._dataset import Dataset, left_out, noting
from fknn_jax.io._decode import decode, load_bytes
from fknn_jax.io._delimited import split_rows
from fknn_jax.io._excel import is_workbook, sheet_rows
from fknn_jax.io._grid_rows import lift_grid_rows
from fknn_jax.io._header import find_table
from fknn_jax.io._jcamp import is_jcamp, read_jcamp
from fknn_jax.io._layout import ADVICE, doubt, find_layout
from fknn_jax.io._long import read_long
from fknn_jax.io._long_roles import guess_long
from fknn_jax.io._options import Options
from fknn_jax.io._orange import strip_orange
from fknn_jax.io._table import Table
from fknn_jax.io._ts import read_ts
from fknn_jax.io._upright import read_upright
from fknn_jax.io._warn import warn
from fknn_jax.io._wide import read_wide

_FOR_TABLES = ("long", "header", "skip", "decimal")


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Put a file's name before the errors that it causes."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error.__cause__


def read_file(file: Path, options: Options) -> Dataset:
    data = load_bytes(file)
    ucr = bool({".tsv", ".txt"} & {suffix.lower() for suffix in file.suffixes[-2:]})
    if is_workbook(data):
        options.refuse("an Excel workbook", "encoding")
        return _read_table(
            sheet_rows(data, options.sheet, options.skip or 0, options.decimal), options, ucr
        )
    options.refuse("a text file", "sheet")
    text = decode(data, options.encoding, file.suffix)
    del data
    try:
        result = _read_text(text.lines, options, ucr)
    except ValueError:
        text.refuse_foreign()
        raise
    words = [
        c for c in (result.y, *result.columns.values()) if c is not None and c.dtype.kind == "U"
    ]
    text.confirm([*result.columns, *("".join(column) for column in words)])
    return result


def _read_text(lines: list[str], options: Options, ucr: bool) -> Dataset:
    kind = "a JCAMP-DX file" if is_jcamp(lines) else _tagged_format(lines)
    if kind is None:
        return _read_table(split_rows(lines, options.skip or 0), options, ucr)
    options.refuse(kind, *_FOR_TABLES)
    if options.layout == "columns" and kind != "a JCAMP-DX file":
        options.refuse(kind, "layout")
    _refuse_grid_column(options, kind)
    if kind == "an ARFF file":
        return read_arff(lines, options)
    options.refuse(kind, "curve", *["label"] * (options.label is not False))
    if kind == "a .ts file":
        return read_ts(lines, labelled=options.label is not False)
    return read_jcamp(lines)


def _tagged_format(lines: list[str]) -> str | None:
    """Tell `.ts` and ARFF from tables by their @data line."""
    tags = [line for line in lines if "@" in line]
    if not any(re.fullmatch(r"\s*@data\s*(%.*)?", line, re.IGNORECASE) for line in tags):
        if any(re.match(r"@(relation|problemname)\s", line, re.IGNORECASE) for line in tags):
            raise ValueError("there is no @data line. The file may be cut off.")
        return None
    arff = any(re.match(r"\s*@attribute\s", line, re.IGNORECASE) for line in tags)
    return "an ARFF file" if arff else "a .ts file"


def _read_table(file: Table, options: Options, ucr: bool) -> Dataset:
    rows, options = strip_orange(file, options) or (file, options)
    block = None if options.long or options.layout == "rows" else find_block(rows, options)
    if block is None:
        if options.layout == "columns":
            raise ValueError("there is no column of numbers, so the file holds no curves.")
        return _read_rows(file, rows, options, ucr)
    layout = find_layout(block, options)
    if layout is Layout.COLUMNS:
        return read_upright(block, options)
    if layout is Layout.ROWS:
        return _read_rows(file, rows, options, ucr)
    try:
        data = _read_rows(file, rows, options, ucr)
    except ValueError as error:
        raise ValueError(f"{doubt(block)} {ADVICE} Read by rows, {error}") from None
    warn(f"Each row was taken as a curve, but {doubt(block)} {ADVICE}")
    return data


def _read_rows(file: Table, rows: Table, options: Options, ucr: bool) -> Dataset:
    _refuse_grid_column(options, "a table with one curve or one point per row")
    table = find_table(rows, options)
    if roles := options.long or guess_long(table, options):
        data = read_long(table, roles, options)
    else:
        table = table if options.grid is False else lift_grid_rows(table)
        data = read_wide(table, options, ucr=ucr)
    used = [table.header_line, table.positions_line, *table.lines]
    return noting(data, skipped=left_out(file.lines, used))


def _refuse_grid_column(options: Options, kind: str) -> None:
    if isinstance(options.grid, str | int) and options.grid is not False:
        raise ValueError(f"grid={options.grid!r} is no file, and {kind} has no column for it.")
