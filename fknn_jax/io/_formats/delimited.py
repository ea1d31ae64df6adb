"""Split the lines of a CSV or similar text file into cells, detecting the separator."""

import csv
import re
from collections.abc import Iterable, Iterator

from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric

_SPACED_COMMAS = re.compile(r" *-?\d+(,\d+)?( +-?\d+,\d+([eE][-+]?\d+)?)+ *")
"""The pattern of a line of space-separated numbers with decimal commas, such as `400,5 0,11`."""


def split_rows(lines: list[str], skip: int) -> Table:
    """Split the lines of a table of numbers into cells, ignoring the first `skip` lines.

    The separator is the one that gives the most numeric cells, unless a first line such as `sep=;`
    names it. Empty rows are dropped.
    """
    lines = [""] * min(skip, len(lines)) + lines[skip:]
    lines = ["" if line.startswith("```") else line for line in lines]  # Markdown code fences
    hint = re.fullmatch(r'"?sep=([^"])"?[,;\t]*', lines[0], re.IGNORECASE)
    if hint:
        lines[0] = ""
    return _split(lines, hint[1] if hint else _find_separator(lines))


def split_small_table(lines: list[str]) -> Table:
    """Split the lines of a small table, such as a list of labels, into cells.

    The table need not hold numbers, so its separator is detected as one that occurs in most lines.
    """
    filled = [line.strip() for line in lines if line.strip()]
    if filled and filled[0].lower().startswith("sep="):
        return split_rows(lines, 0)
    commas = all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in filled[1:])
    if commas and len(filled) > 1 and not filled[1].startswith(("0,", "1,", "2,")):
        return _split(lines, ";")  # One column with decimal commas, and not "index,value".
    for separator in "\t;,|":
        if 2 * sum(separator in line for line in filled) > len(filled):
            return _split(lines, separator)
    spaced = len(filled) == 1 or all(any(map(is_numeric, line.split())) for line in filled[1:])
    return _split(lines, " " if spaced and len({*filled}) == len(filled) else "\t")


def _split(lines: list[str], separator: str) -> Table:
    """Split lines at `separator` into a `Table` of the rows that are not empty."""
    rows, numbers = [], []
    for number, row in _parse(lines, separator, strict=True):
        if any(row):
            rows.append(row)
            numbers.append(number)
    # A header after "#" may be aligned with repeated tabs. Drop the empty cells that they make.
    for i, row in enumerate(rows[:100]):
        if row[0].startswith("#") and len(row) > len(rows[-1]) == len(row) - row.count(""):
            rows[i] = [cell for cell in row if cell]
    return Table(rows, numbers, ambiguous_points=separator == ";")


def _parse(lines: Iterable[str], separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Parse lines as CSV, and yield each row's first line number with its stripped cells.

    With `strict`, a misplaced quotation mark is an error.
    """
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
    """Return the separator that splits a sample of the lines into the most numeric cells."""
    filled = [line for line in lines if line.strip(" \t,;")]
    sample = [line[:2000] for line in filled[:: len(filled) // 20 + 1]]

    def score(separator: str) -> float:
        rows = (row for line in sample for _, row in _parse([line], separator, strict=False))
        count = sum(is_numeric(cell) for row in rows if len(row) > 1 for cell in row)
        return count / 2 if separator == " " else count  # Text cells contain spaces too.

    if 2 * sum(_SPACED_COMMAS.fullmatch(line) is not None for line in sample) > len(sample):
        return " "
    scores = {separator: score(separator) for separator in "\t;,| "}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else ","
