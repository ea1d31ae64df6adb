"""Convert the text of table cells to numbers and class labels."""

import contextlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from jaxtyping import Float, Shaped

_MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null"})
"""The spellings of a missing value, in lower case."""
_NO_LABEL = re.compile(r"[?.]?|nan|NaN|<NA>|#(N/A|NV|[A-Z/0]+[!?])")
"""The pattern of cells that are never a class: blanks, and the errors that spreadsheets show."""
_NUMERIC = re.compile(
    r"[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}(([.,]|[^\S\t])\d{3})+([.,]\d*)?)(e[-+−]?\d+)?"
)
"""The pattern of a number in lower case, with either decimal mark and any grouping of thousands."""
_ORDINARY = re.compile(
    r"[-+]?(0|[1-9]\d{0,30})(\.\d*([eE][-+]?\d{1,3})?|[eE][-+]\d{1,3})?", re.ASCII
)
"""The pattern of a number written in the ordinary way, with a point as its decimal mark.

Codes such as 007 and 1E5 do not match, because as integers they would lose their spelling.
"""
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.\s]\d{3})+(,\d*)?"),
}
"""For each decimal mark, the pattern of a number with grouped thousands, such as 1,234.5."""


def is_missing(cell: str) -> bool:
    """Return whether the cell is empty or spells a missing value, such as `NA` or `?`."""
    return cell.lower() in _MISSING


def is_numeric(cell: str) -> bool:
    """Return whether the cell is a number, with a point or a comma as its decimal mark."""
    return _NUMERIC.fullmatch(cell.lower()) is not None


def quoted(cell: str) -> str:
    """Return the cell in quotes for a message, shortened to 40 characters."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


def as_cell(value: object, decimal: str | None = None) -> str:
    """Return a value as the text that a CSV export would hold, with floats in full precision.

    None becomes an empty cell. `decimal` is the decimal mark to write, by default a point.
    """
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())


def to_floats(
    cells: Sequence[str],
    lines: Sequence[int],
    decimal: str | None,
    *,
    ambiguous_points: bool = False,
) -> Float[np.ndarray, " cells"]:
    """Convert text cells that share one decimal mark to floats, with NaN for missing values.

    `lines` holds each cell's line number, for error messages. If `decimal` is None, the mark is
    inferred, and it is an error if it is ambiguous. `ambiguous_points` says that the point in 1.234
    might separate thousands.
    """
    joined = "".join(cells)
    inferred_mark = "," if "," in joined else "."
    mark = decimal or inferred_mark
    if decimal is None and (mark == "," or ambiguous_points):
        _check_mark(cells, lines, mark)
    if "_" not in joined and (mark == "." or "." not in joined):  # float() would accept 1_0
        with contextlib.suppress(ValueError):
            with_points = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            values = np.array(with_points, dtype=np.float64)
            if not np.isinf(values).any():
                return values
    return np.array(
        [_to_float(cell, line, mark, decimal) for cell, line in zip(cells, lines, strict=True)]
    )


def _check_mark(cells: Sequence[str], lines: Sequence[int], mark: str) -> None:
    """Raise an error unless `mark`, a point or a comma, is clearly the decimal mark of the cells.

    It is not if it could separate thousands in every cell that has it, or if both points and commas
    occur.
    """
    marked = [i for i, cell in enumerate(cells) if mark in cell]
    other = "." if mark == "," else ","
    if marked and all(_GROUPED[other].fullmatch(cells[i]) for i in marked):
        raise ValueError(
            f"line {lines[marked[0]]}: the {mark!r} in {quoted(cells[marked[0]])} may mark "
            'decimals or thousands. Name the decimal mark: decimal="," or decimal=".".'
        )
    with_other = next((i for i, cell in enumerate(cells) if other in cell), None)
    if marked and with_other is not None and is_numeric(cells[marked[0]]):
        raise ValueError(
            f"numbers have both commas (line {lines[marked[0]]}: {quoted(cells[marked[0]])}) and "
            f"points (line {lines[with_other]}: {quoted(cells[with_other])}). Name the decimal "
            'mark: decimal="," or decimal=".".'
        )
    if marked and not is_numeric(cells[marked[0]]):
        _to_float(cells[marked[0]], lines[marked[0]], mark, None)


def _to_float(cell: str, line: int, mark: str, decimal: str | None) -> float:
    """Convert one cell with the decimal mark `mark` to a finite float, or to NaN if it is missing.

    Spaces may group thousands. Points or commas may do so only if the user gave `decimal`.
    """
    text = cell.strip().replace("−", "-")
    if is_missing(text):
        return math.nan
    other = "." if mark == "," else ","
    if _GROUPED[mark].fullmatch(text):
        if decimal:
            text = text.replace(other, "")
        text = "".join(text.split())
    if other not in text and "_" not in text:
        with contextlib.suppress(ValueError):
            value = float(text.replace(",", "."))
            if math.isfinite(value):
                return value
    detail = f" with the decimal mark {mark!r}" if other in text and is_numeric(text) else ""
    raise ValueError(
        f"line {line}: {quoted(cell)} is not a finite number{detail}. Correct it, write NaN for "
        "a missing point, or delete the line if it is not data."
    )


def whole_number(cell: str) -> int | None:
    """Return the cell's value if it is a whole number that fits in 64 bits, and otherwise None.

    `1`, `1.0` and `1,00` all give 1. Codes such as `007` and `1E5` give None.
    """
    # A comma before zeros is a decimal mark, except in 1,000, which may be a thousand.
    if re.fullmatch(r"-?\d+,(0{1,2}|0{4,}|0+[eE][-+]\d+)", cell):
        cell = cell.replace(",", ".")
    if not _ORDINARY.fullmatch(cell):
        return None
    value = Decimal(cell)
    return int(value) if abs(value) < 2**63 and value == int(value) else None


def to_labels(
    cells: Sequence[str], lines: Sequence[int], declared: Sequence[str] = ()
) -> Shaped[np.ndarray, " n"]:
    """Convert cells to class labels: integers if all are whole numbers, and otherwise strings.

    `declared` lists the classes that the file's header declares, if any, and these too must be
    whole numbers for the labels to be integers. A missing or undeclared label is an error, which
    takes its line number from `lines`.
    """
    cells = _as_declared(cells, declared)
    whole = {cell: whole_number(cell) for cell in {*cells, *declared}}
    numbered = all(value is not None or is_missing(cell) for cell, value in whole.items())
    known = {name.casefold() for name in declared} | {whole[name] for name in declared} - {None}
    are_numbers = all(is_numeric(c) or is_missing(c) or _NO_LABEL.fullmatch(c) for c in whole)
    for case, (cell, line) in enumerate(zip(cells, lines, strict=True), 1):
        if _NO_LABEL.fullmatch(cell) or (are_numbers and is_missing(cell)):
            written = f", only {quoted(cell)}" if cell else ""
            remove = "delete the line"
            if len(lines) > 1 and lines[0] == lines[-1]:
                written, remove = f" for curve {case}{written}", "delete that curve"
            advice = f"Add it, {remove}, or pass label=False."
            if are_numbers and any(map(is_numeric, whole)):
                advice = f"Every case needs a value to be fitted. Enter it, or {remove}."
            raise ValueError(f"line {line} has no label{written}. {advice}")
        if declared and cell.casefold() not in known and whole[cell] not in known:
            raise ValueError(
                f"line {line}: the label {quoted(cell)} is not among the classes that the file "
                "declares. The line may be cut off."
            )
    return np.array([whole[cell] for cell in cells], np.int64) if numbered else np.array(cells)


def _as_declared(cells: Sequence[str], declared: Sequence[str]) -> Sequence[str]:
    """Give labels that differ only in upper and lower case the spelling that the file declares.

    A class that all cells spell alike is left as it is, and so is a spelling that is declared.
    """
    if not declared:
        return cells
    spellings = Counter(cell.casefold() for cell in {*cells})
    names = {name.casefold(): name for name in declared if spellings[name.casefold()] > 1}
    exact = {*declared}
    return [cell if cell in exact else names.get(cell.casefold(), cell) for cell in cells]


def to_column(
    cells: Sequence[str], decimal: str | None, are_ids: bool = False
) -> Shaped[np.ndarray, " n"]:
    """Convert a column of metadata, such as ids, to integers, floats or else strings.

    Codes that floats would alter, such as `007`, `1E5` or numbers of 16 digits, keep a column from
    becoming floats. So does `1.10`, if the cells `are_ids` or it stands beside `1.1`.
    """
    whole = {cell: whole_number(cell) for cell in set(cells)}
    if None not in whole.values():
        return np.array([whole[cell] for cell in cells], np.int64)
    has_codes = any(re.match(r"0\d|\d{16}|\d+[eE]\d", cell) for cell in whole)
    padded = [cell for cell in whole if whole[cell] is None and re.search(r"[.,]\d+0$", cell)]
    has_codes = has_codes or any(are_ids or cell.rstrip("0") in whole for cell in padded)
    if not has_codes and any(map(is_numeric, whole)):
        with contextlib.suppress(ValueError):
            return to_floats(cells, range(len(cells)), decimal)
    return np.array(cells)
