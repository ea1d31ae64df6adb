"""Splitting lines of text into cells."""

import csv
import re
from collections.abc import Iterable, Iterator

from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric

_SPACED_COMMAS = re.compile(r" *-?\d+(,\d+)?( +-?\d+,\d+([eE][-+]?\d+)?)+ *")  # 400,5 0,11


def split_rows(lines: list[str], skip: int) -> Table:
    """The rows that are not empty, split at the file's separator."""
    lines = [""] * min(skip, len(lines)) + lines[skip:]
    lines = ["" if line.startswith("```") else line for line in lines]  # a pasted code fence
    hint = re.fullmatch(r'"?sep=([^"])"?[,;\t]*', lines[0], re.IGNORECASE)
    if hint:
        lines[0] = ""
    return _split(lines, hint[1] if hint else _find_separator(lines))


def split_words(lines: list[str]) -> Table:
    """The rows of a small table that need not hold numbers, such as a list of labels."""
    filled = [line.strip() for line in lines if line.strip()]
    if filled and filled[0].lower().startswith("sep="):
        return split_rows(lines, 0)
    commas = all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in filled[1:])
    if commas and len(filled) > 1 and not filled[1].startswith(("0,", "1,", "2,")):
        return _split(lines, ";")  # one column with decimal commas, not a numbered list
    for separator in "\t;,|":
        if 2 * sum(separator in line for line in filled) > len(filled):
            return _split(lines, separator)
    spaced = len(filled) == 1 or all(any(map(is_numeric, line.split())) for line in filled[1:])
    return _split(lines, " " if spaced and len({*filled}) == len(filled) else "\t")


def _split(lines: list[str], separator: str) -> Table:
    rows, numbers = [], []
    for number, row in _parse(lines, separator, strict=True):
        if any(row):
            rows.append(row)
            numbers.append(number)
    for i, row in enumerate(rows[:100]):  # a header that is lined up with doubled tabs
        if row[0].startswith("#") and len(row) > len(rows[-1]) == len(row) - row.count(""):
            rows[i] = [cell for cell in row if cell]
    return Table(rows, numbers, doubt_points=separator == ";")


def _parse(lines: Iterable[str], separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row with the line that it starts on."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    ended = (line.rstrip(" ") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=strict)
    start = 1
    try:
        for row in reader:
            yield start, list(map(str.strip, row))
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"line {start} cannot be split into cells ({error}). Check its quotation marks."
        ) from None


def _find_separator(lines: list[str]) -> str:
    """The separator that yields the most numbers."""
    filled = [line for line in lines if line.strip(" \t,;")]
    sample = [line[:2000] for line in filled[:: len(filled) // 20 + 1]]

    def score(separator: str) -> float:
        rows = (row for line in sample for _, row in _parse([line], separator, strict=False))
        count = sum(is_numeric(cell) for row in rows if len(row) > 1 for cell in row)
        return count / 2 if separator == " " else count  # text cells contain spaces, too

    if 2 * sum(_SPACED_COMMAS.fullmatch(line) is not None for line in sample) > len(sample):
        return " "
    scores = {separator: score(separator) for separator in "\t;,| "}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","
