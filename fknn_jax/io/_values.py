"""From the text of cells to numbers and labels."""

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
_NUMERIC = re.compile(
    r"[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}(([.,]|[^\S\t])\d{3})+([.,]\d*)?)(e[-+−]?\d+)?"
)
# Codes such as 007 and 1E5 are not matched: as integers they would lose their spelling.
_PLAIN = re.compile(r"[-+]?(0|[1-9]\d{0,30})(\.\d*([eE][-+]?\d{1,3})?|[eE][-+]\d{1,3})?", re.ASCII)
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,\s]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.\s]\d{3})+(,\d*)?"),
}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_numeric(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return _NUMERIC.fullmatch(cell.lower()) is not None


def shown(cell: str) -> str:
    """The cell as quoted in a message."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")


def as_cell(value: object, decimal: str | None = None) -> str:
    """The text that an export in full precision would have."""
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0").replace(".", decimal or ".")
    return "" if value is None else unicodedata.normalize("NFC", str(value).strip())


def to_floats(
    cells: Sequence[str], lines: Sequence[int], decimal: str | None, *, doubt_points: bool = False
) -> Float[np.ndarray, " cells"]:
    """Convert cells that share a decimal mark, with NaN for the missing ones.

    `lines` has the line of each cell. `doubt_points` is for files in which 1.234 may be 1234.
    """
    joined = "".join(cells)
    mark = decimal or ("," if "," in joined else ".")
    if decimal is None and (mark == "," or doubt_points):
        _check_mark(cells, lines, mark)
    if "_" not in joined and (mark == "." or "." not in joined):  # float() would accept 1_0
        with contextlib.suppress(ValueError):
            plain = cells if mark == "." else [cell.replace(",", ".") for cell in cells]
            values = np.array(plain, dtype=np.float64)
            if not np.isinf(values).any():
                return values
    return np.array(
        [_to_float(cell, line, mark, decimal) for cell, line in zip(cells, lines, strict=True)]
    )


def _check_mark(cells: Sequence[str], lines: Sequence[int], mark: str) -> None:
    """Refuse a mark that could separate thousands wherever it appears, or that has a rival."""
    marked = [i for i, cell in enumerate(cells) if mark in cell]
    other = "." if mark == "," else ","
    if marked and all(_GROUPED[other].fullmatch(cells[i]) for i in marked):
        raise ValueError(
            f"line {lines[marked[0]]}: the {mark!r} in {shown(cells[marked[0]])} may mark "
            'decimals or thousands. Name the decimal mark: decimal="," or decimal=".".'
        )
    rival = next((i for i, cell in enumerate(cells) if other in cell), None)
    if marked and rival is not None and is_numeric(cells[marked[0]]):
        raise ValueError(
            f"numbers have both commas (line {lines[marked[0]]}: {shown(cells[marked[0]])}) and "
            f"points (line {lines[rival]}: {shown(cells[rival])}). Name the decimal mark: "
            'decimal="," or decimal=".".'
        )
    if marked and not is_numeric(cells[marked[0]]):
        _to_float(cells[marked[0]], lines[marked[0]], mark, None)


def _to_float(cell: str, line: int, mark: str, decimal: str | None) -> float:
    text = cell.strip().replace("−", "-")
    if is_missing(text):
        return math.nan
    other = "." if mark == "," else ","
    if _GROUPED[mark].fullmatch(text):
        text = "".join((text.replace(other, "") if decimal else text).split())
    if other not in text and "_" not in text:
        with contextlib.suppress(ValueError):
            if math.isfinite(value := float(text.replace(",", "."))):
                return value
    detail = f" with the decimal mark {mark!r}" if other in text and is_numeric(text) else ""
    raise ValueError(
        f"line {line}: {shown(cell)} is not a finite number{detail}. Correct it, write NaN for "
        "a missing point, or delete the line if it is not data."
    )


def whole_number(cell: str) -> int | None:
    """The integer that the cell spells, if it spells one that fits in 64 bits."""
    if re.fullmatch(r"-?\d+,(0{1,2}|0{4,}|0+[eE][-+]\d+)", cell):  # but 1,000 may be a thousand
        cell = cell.replace(",", ".")
    if not _PLAIN.fullmatch(cell):
        return None
    value = Decimal(cell)
    return int(value) if abs(value) < 2**63 and value == int(value) else None


def to_labels(
    cells: Sequence[str], lines: Sequence[int], declared: Sequence[str] = ()
) -> Shaped[np.ndarray, " n"]:
    """Integers if all labels, with those that the file declares, are whole; otherwise strings."""
    cells = _as_declared(cells, declared)
    whole = {cell: whole_number(cell) for cell in {*cells, *declared}}
    numbered = all(value is not None or is_missing(cell) for cell, value in whole.items())
    known = {name.casefold() for name in declared} | {whole[name] for name in declared} - {None}
    for cell, line in zip(cells, lines, strict=True):
        if cell in ("", "?") or (numbered and is_missing(cell)):
            raise ValueError(
                f"line {line} has no label. Add it, delete the line, or pass label=False."
            )
        if declared and cell.casefold() not in known and whole[cell] not in known:
            raise ValueError(
                f"line {line}: the label {shown(cell)} is not among the classes that the file "
                "declares. The line may be cut off."
            )
    return np.array([whole[cell] for cell in cells], np.int64) if numbered else np.array(cells)


def _as_declared(cells: Sequence[str], declared: Sequence[str]) -> Sequence[str]:
    """Where the cases spell a declared class in several ways, use the declared spelling."""
    if not declared:
        return cells
    spellings = Counter(cell.casefold() for cell in {*cells})
    names = {name.casefold(): name for name in declared if spellings[name.casefold()] > 1}
    exact = {*declared}
    return [cell if cell in exact else names.get(cell.casefold(), cell) for cell in cells]


def to_column(cells: Sequence[str], decimal: str | None) -> Shaped[np.ndarray, " n"]:
    """A column beside the curve: integers, else floats, else the text as it is."""
    whole = {cell: whole_number(cell) for cell in set(cells)}
    if None not in whole.values():
        return np.array([whole[cell] for cell in cells], np.int64)
    codes = any(re.match(r"0\d|\d{16}|\d+[eE]\d", cell) for cell in whole)
    if not codes and any(map(is_numeric, whole)):
        with contextlib.suppress(ValueError):
            return to_floats(cells, range(len(cells)), decimal)
    return np.array(cells)
