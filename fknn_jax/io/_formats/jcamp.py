"""JCAMP-DX, the exchange format of spectroscopy."""

import math
import re
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, assemble, noting
from fknn_jax.io._steps import first_turn
from fknn_jax.io._values import shown, to_floats

MAX_POINTS = 2**24
_TABLES = ("XYDATA", "XYPOINTS", "PEAKTABLE")

# In each form a letter stands for the sign and first digit of a number.
_VALUE = {letter: str(i) for i, letter in enumerate("@ABCDEFGHI")} | {
    letter: str(-i) for i, letter in enumerate("abcdefghi", 1)
}
_DIFFERENCE = {letter: str(i) for i, letter in enumerate("%JKLMNOPQR")} | {
    letter: str(-i) for i, letter in enumerate("jklmnopqr", 1)
}
_COUNT = {letter: str(i) for i, letter in enumerate("STUVWXYZs", 1)}

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
# A second decimal point stays in its token, which is then refused.
_PLAIN = re.compile(rf"{_NUMBER}(?:[eE][-+]?\d+)?[.\d]*|[^\s,;]", re.ASCII)
_PACKED = re.compile(rf"(?:{_NUMBER}|[@%A-Za-s])[.\d]*|[^\s,;]", re.ASCII)

Lines = list[tuple[int, str]]
Spectrum = tuple[Float[np.ndarray, " T"], Float[np.ndarray, " T"]]


@dataclass
class Record:
    """What follows a `##LABEL=`: the rest of its line, and the lines up to the next label."""

    line: int
    value: str
    lines: Lines = field(default_factory=list)


def is_jcamp(lines: list[str]) -> bool:
    opens = next((line for line in lines if line.strip()), "").lstrip().startswith(("##", "$$"))
    table = re.compile(r"\s*##\s*(xy.?data|xy.?points|peak.?table|ntuples|jcamp.?dx)\s*=", re.I)
    return opens and any(map(table.match, lines))


def read_jcamp(lines: list[str]) -> Dataset:
    """One curve for each block that holds a spectrum. Peak tables count where there is none."""
    blocks = _blocks(lines)
    spectra = [block for block in blocks if "XYDATA" in block or "XYPOINTS" in block]
    if not spectra and (spectra := [block for block in blocks if "PEAKTABLE" in block]):
        warn(
            "a JCAMP-DX peak table lists peaks, and is no curve: fk.resample would join them by "
            "lines. Put them on a common grid yourself, with zeros between them."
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
    return noting(data, x="one curve per JCAMP-DX block", grid=f"the blocks' X, in {shown(x_unit)}")


def _blocks(lines: list[str]) -> list[dict[str, Record]]:
    """The records of each block, from its ##TITLE to its ##END. Blocks may be nested."""
    blocks: list[dict[str, Record]] = []
    unfinished: list[dict[str, Record]] = []
    record = Record(0, "")
    for number, line in enumerate(lines, 1):
        text = line.partition("$$")[0].strip()
        if not text.startswith("##"):
            record.lines += [(number, text)] if text else []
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
    return block[name].value if name in block else ""


def _setting(block: dict[str, Record], name: str, default: float | None = None) -> float:
    if text := _text(block, name):
        return float(to_floats([text], [block[name].line], "," if "," in text else ".")[0])
    if default is None:
        raise ValueError(f"a JCAMP-DX block has no ##{name}, which its table needs.")
    return default


def _spectrum(block: dict[str, Record]) -> Spectrum:
    table = next(block[name] for name in _TABLES if name in block)
    form = table.value.replace(" ", "").upper()
    with np.errstate(all="ignore"):
        if re.fullmatch(r"\(X\+\+\(([YRI])\.\.\1\)\)", form):
            grid, values = _evenly_spaced(block, table)
        elif form in ("(XY..XY)", "(XY)"):
            grid, values = _pairs(block, table)
        else:
            raise ValueError(f"line {table.line}: JCAMP-DX of the form {shown(form)} is not read.")
        values = values * _setting(block, "YFACTOR", 1)
    if not np.isfinite(grid).all() or first_turn(grid) is not None:
        raise ValueError(f"line {table.line}: the positions must rise or fall throughout.")
    if np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(f"line {table.line}: the JCAMP-DX table holds no finite values.")
    return grid, values


def _evenly_spaced(block: dict[str, Record], table: Record) -> Spectrum:
    count = _setting(block, "NPOINTS")
    if not 1 <= count <= MAX_POINTS:
        raise ValueError(f"##NPOINTS must be between 1 and {MAX_POINTS:,}, not {count:g}.")
    values, marks = _ordinates(table.lines, int(count))
    _check_count(table, len(values), count)
    grid = np.linspace(_setting(block, "FIRSTX"), _setting(block, "LASTX"), len(values))
    # Each line's X is rounded, and some programs are a point off. More means lines out of order.
    factor = _setting(block, "XFACTOR", 1)
    slack = 2 * abs(grid[-1] - grid[0]) / max(1, count - 1) + abs(factor)
    for line, point, position in marks:
        if point < len(grid) and abs(position * factor - grid[point]) > slack:
            raise ValueError(
                f"line {line} starts at {position * factor:g}, but ##FIRSTX and ##LASTX put it at "
                f"{grid[point]:g}. The JCAMP-DX table is damaged or unevenly spaced."
            )
    return grid, np.array(values)


def _pairs(block: dict[str, Record], table: Record) -> Spectrum:
    numbers = np.array([_number(t, n) for n, text in table.lines for t in _PLAIN.findall(text)])
    _check_count(table, len(numbers) / 2, _setting(block, "NPOINTS", len(numbers) // 2))
    return numbers[::2] * _setting(block, "XFACTOR", 1), numbers[1::2]


def _check_count(table: Record, found: float, declared: float) -> None:
    if found != declared or found % 1:
        raise ValueError(
            f"the JCAMP-DX table in line {table.line} holds {found:g} points, but ##NPOINTS is "
            f"{declared:g}. The file is damaged; export it again."
        )


def _ordinates(lines: Lines, count: int) -> tuple[list[float], list[tuple[int, int, float]]]:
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
    """An E may start an exponent or a compressed value. Other letters, or its place, decide."""
    if any(re.search(r"[@%A-DF-Za-df-s]", text) for _, text in lines):
        return True
    rows = (_PLAIN.findall(text.lower()) for _, text in lines if "e" in text.lower())
    return any(len(tokens) == 1 or "e" in tokens for tokens in rows)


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
