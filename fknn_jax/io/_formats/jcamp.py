"""The parser for JCAMP-DX, the standard text format for exchanging spectra."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._axis import instrument_label
from fknn_jax.io._dataset import Dataset, assemble, with_grid_label, with_notes
from fknn_jax.io._values import quoted, to_floats

MAX_POINTS = 2**24
"""The largest number of points that an evenly spaced JCAMP-DX spectrum may declare.

Repeat counts let a few bytes expand to that many values. A higher limit lets a damaged file take
more memory, and a lower one would refuse long spectra.
"""
_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE")
"""The `##` keywords that start a table of data in a JCAMP-DX spectrum file."""

# JCAMP-DX compresses a table by writing a letter for the sign and first digit of each number.
# The letter also says whether the number is a value (SQZ form), a difference from the previous
# value (DIF) or a repeat count (DUP).
_VALUE = {letter: str(i) for i, letter in enumerate("@ABCDEFGHI")} | {
    letter: str(-i) for i, letter in enumerate("abcdefghi", 1)
}
_DIFFERENCE = {letter: str(i) for i, letter in enumerate("%JKLMNOPQR")} | {
    letter: str(-i) for i, letter in enumerate("jklmnopqr", 1)
}
_COUNT = {letter: str(i) for i, letter in enumerate("STUVWXYZs", 1)}

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
# The tokens of an uncompressed and of a compressed line. A second decimal point stays in its
# token, so that the token is refused and not read as two numbers.
_UNCOMPRESSED = re.compile(rf"{_NUMBER}(?:[eE][-+]?\d+)?[.\d]*|[^\s,;]", re.ASCII)
_COMPRESSED = re.compile(rf"(?:{_NUMBER}|[@%A-Za-s])[.\d]*|[^\s,;]", re.ASCII)

Lines = list[tuple[int, str]]
"""Lines of a file, each as its line number and its text."""
Spectrum = tuple[Float[np.ndarray, " T"], Float[np.ndarray, " T"]]
"""A spectrum as the pair of its grid and its values."""


@dataclass
class Record:
    """One labelled record of a JCAMP-DX file, which starts with `##LABEL=`.

    `line` is the label's line number, `value` is the rest of that line, and `lines` are the lines
    that follow, up to the next label.
    """

    line: int
    value: str
    lines: Lines = field(default_factory=list)


def is_jcamp(lines: list[str]) -> bool:
    """Return whether the lines are a JCAMP-DX spectrum file: they begin with `##` or `$$`, and have
    a typical keyword such as `##XYDATA=`.
    """
    opens = next((line for line in lines if line.strip()), "").lstrip().startswith(("##", "$$"))
    table = re.compile(r"\s*##\s*(xy.?data|xy.?points|peak.?table|ntuples|jcamp.?dx)\s*=", re.I)
    return opens and any(map(table.match, lines))


def read_jcamp(lines: list[str]) -> Dataset:
    """Read a JCAMP-DX file, with one curve for each block that holds a spectrum.

    Peak tables are read, with a warning, only if the file holds no spectrum.
    """
    blocks = _blocks(lines)
    spectra = [block for block in blocks if "XYDATA" in block or "XYPOINTS" in block]
    peak_tables = [block for block in blocks if "PEAKTABLE" in block]
    if peak_tables and not spectra:
        spectra = peak_tables
        warn(
            "a JCAMP-DX peak table lists peaks and is not a curve: fk.resample would join the "
            "peaks by lines. Put them on a common grid yourself, with zeros between them."
        )
    if not spectra:
        raise ValueError("this JCAMP-DX file has no ##XYDATA, ##XYPOINTS or ##PEAK TABLE.")
    units = {(_text(block, "YUNITS"), _text(block, "XUNITS")) for block in spectra}
    if len({(y.upper(), x.upper()) for y, x in units}) > 1:
        raise ValueError(f"the JCAMP-DX blocks differ in their units, {sorted(units)}. Split them.")
    grids, curves = zip(*map(_spectrum, spectra), strict=True)
    y_unit, x_unit = min(units)
    columns = {
        "title": np.array([_text(block, "TITLE") for block in spectra]),
        "x unit": np.full(len(spectra), x_unit),
        "y unit": np.full(len(spectra), y_unit),
    }
    data = assemble([curve[None] for curve in curves], list(grids), None, columns)
    is_raman = "RAMAN" in _text(spectra[0], "DATATYPE").upper()
    data = with_grid_label(data, instrument_label(x_unit, is_raman))
    return with_notes(
        data, x="one curve per JCAMP-DX block", grid=f"the blocks' X, in {quoted(x_unit)}"
    )


def _blocks(lines: list[str]) -> list[dict[str, Record]]:
    """Split a JCAMP-DX file into blocks, each a dict of its records by label.

    A block runs from `##TITLE` to `##END`, and blocks may be nested.
    """
    blocks: list[dict[str, Record]] = []
    unfinished: list[dict[str, Record]] = []
    record = Record(0, "")
    for number, line in enumerate(lines, 1):
        text = line.partition("$$")[0].strip()
        if not text.startswith("##"):
            if text:
                record.lines.append((number, text))
            continue
        name, _, value = text[2:].partition("=")
        name, record = re.sub(r"[\s/_-]", "", name).upper(), Record(number, value.strip())
        if name == "NTUPLES":
            raise ValueError(
                f"line {number}: JCAMP-DX with ##NTUPLES (complex or two-dimensional data) is not "
                "read. Export the real spectrum as XYDATA or as CSV."
            )
        if name == "TITLE" or not (blocks or unfinished):
            blocks.append({})
            unfinished.append(blocks[-1])
        if name in _TABLES and (not unfinished or name in unfinished[-1]):
            raise ValueError(f"line {number}: this JCAMP-DX table has no ##TITLE of its own.")
        if unfinished:
            unfinished[-1][name] = record
            if name == "END":
                unfinished.pop()
    if unfinished:
        raise ValueError("a JCAMP-DX block has no ##END=. The file may be cut off.")
    return blocks


def _text(block: dict[str, Record], name: str) -> str:
    """Return the text after `##name=` in one section of a JCAMP-DX file, or "" if absent."""
    return block[name].value if name in block else ""


def _setting(block: dict[str, Record], name: str, default: float | None = None) -> float:
    """Return the number after `##name=` in one section of a JCAMP-DX file.

    If it is absent, the result is `default`, or an error if there is no default.
    """
    if text := _text(block, name):
        return float(to_floats([text], [block[name].line], "," if "," in text else ".")[0])
    if default is None:
        raise ValueError(f"a JCAMP-DX block has no ##{name}, which its table needs.")
    return default


def _spectrum(block: dict[str, Record]) -> Spectrum:
    """Return the grid and values of one spectrum of a JCAMP-DX file, with its scale factors
    applied.

    It is an error if a position is missing, or if the values are infinite or all missing.
    """
    table = next(block[name] for name in _TABLES if name in block)
    form = table.value.replace(" ", "").upper()
    if re.fullmatch(r"\(X\+\+\(([YRI])\.\.\1\)\)", form):
        read = _evenly_spaced
    elif form in ("(XY..XY)", "(XY)"):
        read = _pairs
    else:
        raise ValueError(f"line {table.line}: JCAMP-DX of the form {quoted(form)} is not read.")
    with np.errstate(all="ignore"):
        grid, values = read(block, _with_decimal_points(table))
        values = values * _setting(block, "YFACTOR", 1)
    if not np.isfinite(grid).all():
        raise ValueError(f"line {table.line}: a position in the JCAMP-DX table is not a number.")
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(f"line {table.line}: the JCAMP-DX table holds no finite values.")
    return grid, values


def _with_decimal_points(table: Record) -> Record:
    """Return a JCAMP-DX table with any decimal commas replaced by points.

    The standard has commas only between numbers. They are taken as decimal marks if the table has
    no points, and its numbers are separated by spaces or tabs as well.
    """
    text = "\n".join(line for _, line in table.lines)
    separator = r"[ \t]" if "+" in table.value else r", |\t"
    if "." in text or not re.search(separator, text):
        return table
    lines = [(number, re.sub(r"(?<=\d),(?=\d)", ".", line)) for number, line in table.lines]
    return Record(table.line, table.value, lines)


def _evenly_spaced(block: dict[str, Record], table: Record) -> Spectrum:
    """Return the grid and the unscaled values of a JCAMP-DX table in the form `(X++(Y..Y))`, in
    which each line has one grid position X and then consecutive values Y.

    The grid runs evenly from `##FIRSTX` to `##LASTX`, and each line's X is checked against it.
    """
    count = _setting(block, "NPOINTS")
    if not 1 <= count <= MAX_POINTS:
        raise ValueError(f"##NPOINTS must be between 1 and {MAX_POINTS:,}, not {count:g}.")
    values, line_starts = _ordinates(table.lines, int(count))
    _check_count(table, len(values), count)
    grid = np.linspace(_setting(block, "FIRSTX"), _setting(block, "LASTX"), len(values))
    # Each line's X is rounded, and some programs write it one point off. A larger deviation means
    # that the lines are out of order.
    factor = _setting(block, "XFACTOR", 1)
    tolerance = 2 * abs(grid[-1] - grid[0]) / max(1, count - 1) + abs(factor)
    for line, point, position in line_starts:
        if point < len(grid) and abs(position * factor - grid[point]) > tolerance:
            raise ValueError(
                f"line {line} starts at {position * factor:g}, but ##FIRSTX and ##LASTX put it at "
                f"{grid[point]:g}. The JCAMP-DX table is damaged or unevenly spaced."
            )
    return grid, np.array(values)


def _pairs(block: dict[str, Record], table: Record) -> Spectrum:
    """Return the grid and the unscaled values of a JCAMP-DX table that lists (X, Y) pairs."""
    numbers = np.array(
        [_number(t, n) for n, text in table.lines for t in _UNCOMPRESSED.findall(text)]
    )
    _check_count(table, len(numbers) / 2, _setting(block, "NPOINTS", len(numbers) // 2))
    points = numbers.reshape(-1, 2)
    points = points[np.diff(points, axis=0, prepend=np.nan).any(axis=1)]  # Some are listed twice.
    return points[:, 0] * _setting(block, "XFACTOR", 1), points[:, 1]


def _check_count(table: Record, found: float, declared: float) -> None:
    """Raise an error unless a JCAMP-DX table holds as many points as `##NPOINTS` declares."""
    if found != declared or found % 1:
        raise ValueError(
            f"the JCAMP-DX table in line {table.line} holds {found:g} points, but ##NPOINTS is "
            f"{declared:g}. The file is damaged or has decimal commas; export it again."
        )


def _ordinates(lines: Lines, count: int) -> tuple[list[float], list[tuple[int, int, float]]]:
    """Decode the `count` values of a JCAMP-DX spectrum whose lines each have one grid position and
    then consecutive values, possibly compressed.

    Returns the values and, for each line, its line number, the index of its first point and the
    position that it starts with.
    """
    pattern = _COMPRESSED if _is_compressed(lines) else _UNCOMPRESSED
    values: list[float] = []
    line_starts = []
    # After a line that ends in a difference, the next line repeats the last value as a check.
    starts_with_check = False
    for line, text in lines:
        position, *tokens = pattern.findall(text) or ["?"]
        row, ends_in_difference = _expand(tokens, line, count + 1 - len(values))
        first_point = len(values) - 1 if starts_with_check else len(values)
        line_starts.append((line, first_point, _number(position, line)))
        if starts_with_check and row:
            closing = len(values) == count and row == [0]  # Some programs end with a bare zero.
            if not closing and not math.isclose(row[0], values[-1], abs_tol=1e-6):
                raise ValueError(
                    f"line {line} starts with {row[0]:g}, but the line before it ends with "
                    f"{values[-1]:g}. The JCAMP-DX table is damaged."
                )
            row = row[1:]
        values += row
        starts_with_check = ends_in_difference
    return values, line_starts


def _is_compressed(lines: Lines) -> bool:
    """Return whether a JCAMP-DX table uses the compressed forms, with letters for digits.

    An E alone is ambiguous, since it may start an exponent. It shows compression only if it cannot
    be an exponent, or if reading it as one leaves a line with a single number.
    """
    if any(re.search(r"[@%A-DF-Za-df-s]", text) for _, text in lines):
        return True
    rows = (_UNCOMPRESSED.findall(text.lower()) for _, text in lines if "e" in text.lower())
    return any(len(tokens) == 1 or "e" in tokens for tokens in rows)


def _expand(tokens: list[str], line: int, max_values: int) -> tuple[list[float], bool]:
    """Decode the tokens of one JCAMP-DX line into values, expanding differences and repeats.

    Returns the values, and whether the last was written as a difference. A repeat count that would
    give more than `max_values` values is an error.
    """
    row: list[float] = []
    step = None
    for token in tokens:
        letter, digits = token[0], token[1:]
        if letter in _DIFFERENCE and row:
            step = _number(_DIFFERENCE[letter] + digits, line)
            row.append(row[-1] + step)
        elif letter in _COUNT and row:
            times = _number(_COUNT[letter] + digits, line)
            if len(row) + times - 1 > max_values:
                raise ValueError(f"line {line} holds more points than ##NPOINTS declares.")
            row += [row[-1] + i * (step or 0) for i in range(1, int(times))]
        else:
            step = None
            row.append(_number(_VALUE.get(letter, letter) + digits, line))
    return row, step is not None


def _number(token: str, line: int) -> float:
    """Convert a JCAMP-DX token to a float, with NaN for the missing value `?`."""
    if token == "?":
        return math.nan
    try:
        return float(token)
    except ValueError:
        raise ValueError(f"line {line}: {quoted(token)} is not a JCAMP-DX number.") from None
