"""The front door: recognise a file's format and hand it to its parser."""

import os
import re
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from fknn_jax.io._arff import read_arff
from fknn_jax.io._columns import Choices, Column
from fknn_jax.io._dataset import Dataset
from fknn_jax.io._decode import decode_lines, load_bytes
from fknn_jax.io._delimited import split_rows
from fknn_jax.io._excel import sheet_rows
from fknn_jax.io._header import find_table
from fknn_jax.io._long import guess_long, read_long
from fknn_jax.io._ts import read_ts
from fknn_jax.io._wide import read_wide


def read(
    path: str | os.PathLike[str],
    *,
    label: str | int | Literal[False] | None = None,
    curve: Sequence[str | int] | slice | None = None,
    long: Sequence[str | int] | None = None,
    header: bool | None = None,
    skip: int = 0,
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> Dataset:
    """Read curves from a CSV, TSV, space-separated, Excel, `.ts` or ARFF file, gzipped or not.

    The format is recognised from the content. Most files need no option: where a file can be
    read in two ways, the error says which option decides. Columns are given by name, or by
    position from 0 (negative from the end).

    Args:
        path: The file.
        label: The column of class labels, or False if there is none.
        curve: The columns that hold the curve, in a table with one curve per row: a list, or a
            slice of positions.
        long: The columns `(id, position, value)` of a table with one point per row. Each
            further value column is another channel.
        header: Whether the table's first row holds column names or positions.
        skip: The number of lines to ignore at the top of a table.
        sheet: The name or position of the Excel sheet.
        decimal: The decimal mark. Once it is given, thousands may be grouped, as in `1.234,5`.
        encoding: The encoding of a text file that is not Unicode, such as `"cp1250"`.

    Returns:
        The curves with their labels, grid and other columns.

    Raises:
        ValueError: The file is damaged or ambiguous, or an option does not fit it.
        TypeError: An option has the wrong type.
        OSError: The file cannot be opened.
        ImportError: The file is an Excel workbook and the `excel` extra is not installed.
    """
    file = Path(path).expanduser()
    choices = _check_choices(label, curve, long, decimal)
    _check_layout(header, skip, sheet)
    try:
        data = load_bytes(file)
        if data.startswith(b"PK\x03\x04"):
            _refuse("an Excel workbook", encoding=encoding)
            rows = sheet_rows(data, sheet, skip, decimal)
        else:
            _refuse("a text file", sheet=sheet)
            lines = decode_lines(data, encoding)
            if kind := _tagged_format(lines):
                _refuse(kind, long=long, header=header, skip=skip or None, decimal=decimal)
                if kind == "an ARFF file":
                    return read_arff(lines, choices)
                _refuse(kind, label=None if label is False else label, curve=curve)
                return read_ts(lines, labelled=label is not False)
            rows = split_rows(lines, skip)
        table = find_table(rows, header, choices)
        if roles := choices.long or guess_long(table, choices):
            return read_long(table, roles, choices)
        return read_wide(table, choices, ucr=bool({".tsv", ".txt"} & _suffixes(file)))
    except ValueError as error:
        raise ValueError(f"{file.name}: {error}") from error.__cause__


def _suffixes(file: Path) -> set[str]:
    return {suffix.lower() for suffix in file.suffixes[-2:]}


def _tagged_format(lines: list[str]) -> str | None:
    """Tell `.ts` and ARFF from tables by their @data line."""
    if not any(re.fullmatch(r"\s*@data\s*(%.*)?", line, re.IGNORECASE) for line in lines):
        if any(re.match(r"@(relation|problemname)\s", line, re.IGNORECASE) for line in lines):
            raise ValueError("there is no @data line. The file may be cut off.")
        return None
    arff = any(re.match(r"\s*@attribute\s", line, re.IGNORECASE) for line in lines)
    return "an ARFF file" if arff else "a .ts file"


def _refuse(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name}= does not apply to {kind}. Leave it out.")


def _column(value: Any, option: str) -> Column:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        return int(value)
    raise TypeError(f"{option}= takes names (str) or positions (int), not {value!r}.")


def _columns(values: Any, option: str) -> list[Column]:
    if isinstance(values, str | set | dict) or not hasattr(values, "__iter__"):
        raise TypeError(f"{option}= takes a list of columns, not {values!r}.")
    return [_column(value, option) for value in values]


def _check_choices(label: Any, curve: Any, long: Any, decimal: Any) -> Choices:
    if label is not None and label is not False:
        label = _column(label, "label")
    if isinstance(curve, slice):
        if not all(isinstance(end, Integral | None) for end in (curve.start, curve.stop)):
            raise TypeError(f"A slice for curve= takes positions, not {curve!r}.")
    elif curve is not None:
        curve = _columns(curve, "curve")
    if long is not None:
        long = _columns(long, "long")
        if len(long) < 3:
            raise ValueError(f"long= needs the columns (id, position, value), not {long!r}.")
        if curve is not None:
            raise ValueError("Pass curve= for one curve per row or long= for one point per row.")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal= is "." or ",", not {decimal!r}.')
    return Choices(label, curve, long, decimal)


def _check_layout(header: Any, skip: Any, sheet: Any) -> None:
    if not isinstance(header, bool | None):
        raise TypeError(f"header= is True or False, not {header!r}. skip= ignores lines above it.")
    if not isinstance(skip, Integral) or int(skip) < 0:
        raise ValueError(f"skip= is a number of lines, not {skip!r}.")
    if sheet is not None:
        _column(sheet, "sheet")
