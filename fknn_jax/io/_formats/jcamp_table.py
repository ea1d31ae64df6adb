"""The numbers of a JCAMP-DX table, plain or in its compressed forms (SQZ, DIF and DUP)."""

import math
import re

from fknn_jax.io._values import shown

# In each form a letter stands for the sign and first digit of a number.
_VALUE = {letter: str(i) for i, letter in enumerate("@ABCDEFGHI")} | {
    letter: str(-i) for i, letter in enumerate("abcdefghi", 1)
}
_DIFFERENCE = {letter: str(i) for i, letter in enumerate("%JKLMNOPQR")} | {
    letter: str(-i) for i, letter in enumerate("jklmnopqr", 1)
}
_COUNT = {letter: str(i) for i, letter in enumerate("STUVWXYZs", 1)}

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_PLAIN = re.compile(rf"{_NUMBER}(?:[eE][-+]?\d+)?|[^\s,;]", re.ASCII)
_PACKED = re.compile(rf"{_NUMBER}|[@%A-Za-s]\d*\.?\d*|[^\s,;]", re.ASCII)

Lines = list[tuple[int, str]]


def plain_numbers(lines: Lines) -> list[float]:
    """All numbers of a table that is not compressed."""
    return [_number(token, line) for line, text in lines for token in _PLAIN.findall(text)]


def ordinates(lines: Lines, count: int) -> tuple[list[float], list[tuple[int, int, float]]]:
    """The values of an (X++(Y..Y)) table, and for each line its number, first point and X."""
    pattern = _PACKED if _is_packed(lines) else _PLAIN
    values: list[float] = []
    marks = []
    check = False  # a line that ends in a difference is followed by its last value once more
    for line, text in lines:
        position, *tokens = pattern.findall(text) or ["?"]
        row, ends_in_difference = _expand(tokens, line, count + 1 - len(values))
        marks.append((line, len(values) - check, _number(position, line)))
        if check and row:
            closing = len(values) == count and row == [0]  # some programs end with a bare zero
            if not closing and not math.isclose(row[0], values[-1], abs_tol=1e-6):
                raise ValueError(
                    f"line {line} starts with {row[0]:g}, but the line before it ends with "
                    f"{values[-1]:g}. The JCAMP-DX table is damaged."
                )
            row = row[1:]
        values += row
        check = ends_in_difference
    return values, marks


def _is_packed(lines: Lines) -> bool:
    """An E may start an exponent or a compressed value. Other letters, or a lone X, decide."""
    if any(re.search(r"[@%A-DF-Za-df-s]", text) for _, text in lines):
        return True
    return any(len(_PLAIN.findall(text)) == 1 and "e" in text.lower() for _, text in lines)


def _expand(tokens: list[str], line: int, room: int) -> tuple[list[float], bool]:
    """One line's values, and whether the last was written as a difference."""
    row: list[float] = []
    step = None
    for token in tokens:
        letter, digits = token[0], token[1:]
        if letter in _DIFFERENCE and row:
            step = _number(_DIFFERENCE[letter] + digits, line)
            row.append(row[-1] + step)
        elif letter in _COUNT and row:
            times = _number(_COUNT[letter] + digits, line)
            if len(row) + times - 1 > room:
                raise ValueError(f"line {line} holds more points than ##NPOINTS declares.")
            row += [row[-1] + i * (step or 0) for i in range(1, int(times))]
        else:
            step = None
            row.append(_number(_VALUE.get(letter, letter) + digits, line))
    return row, step is not None


def _number(token: str, line: int) -> float:
    if token == "?":
        return math.nan
    try:
        return float(token)
    except ValueError:
        raise ValueError(f"line {line}: {shown(token)} is not a JCAMP-DX number.") from None
