"""Splitting lines of text into cells."""

import csv
import re
from collections.abc import Iterable, Iterator

from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric


def split_rows(lines: list[str], skip: int) -> Table:
    """The rows that are not empty, split at the file's separator."""
    lines = [""] * min(skip, len(lines)) + lines[skip:]
    lines = ["" if line.startswith("```") else line for line in lines]  # a pasted code fence
    hint = re.fullmatch(r'"?sep=([^"])"?[,;\t]*', lines[0], re.IGNORECASE)
    if hint:
        lines[0] = ""
    separator = hint[1] if hint else _find_separator(lines)
    rows, numbers = [], []
    for number, row in _parse(lines, separator, strict=True):
        if any(row):
            rows.append(row)
            numbers.append(number)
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

    return max("\t;,| ", key=score) if any(map(score, "\t;,| ")) else ","
