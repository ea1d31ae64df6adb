"""From the text of cells to positions: numbers, elapsed times and dates."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np
from jaxtyping import Float

from fknn_jax.io._values import is_missing, is_numeric, shown, to_floats

_CLOCK = re.compile(  # Excel shows the second day of a run as 1 January 1900
    r"(?:(?:1900-01-)?(\d{1,4})(?: days?, |[. ]))?(\d{1,6}):(\d\d)(?::(\d\d(?:\.\d{1,9})?))?"
    r"|()(\d{1,6}) ?h(?: ?(\d\d?) ?min)(?: ?(\d\d?) ?s)?"
)
_WITH_UNIT = re.compile(r"(\S+?) ?(s|sec|min|h|ms|nm|µm|cm-1|ppm|Hz|eV)")


def is_clock(cell: str) -> bool:
    """Whether the cell is an elapsed time such as 1:30:00."""
    return _CLOCK.fullmatch(cell) is not None


def _minutes(cell: str) -> float:
    if not (match := _CLOCK.fullmatch(cell)):
        return math.nan
    parts = match.groups()[:4] if match[2] else match.groups()[4:]
    days, hours, minutes, seconds = (float(part or 0) for part in parts)
    return 1440 * days + 60 * hours + minutes + seconds / 60


def rough(cells: Sequence[str]) -> Float[np.ndarray, " cells"]:
    """Numbers and times, exact enough to see their order and steps. Anything else is NaN."""
    if "_" not in "".join(cells):
        with contextlib.suppress(ValueError):
            values = np.array([cell.replace(",", ".") or "nan" for cell in cells], np.float64)
            return np.where(np.isinf(values), np.nan, values).clip(-1e100, 1e100)
    if len(cells) > 64:  # settings fill only the ends of a column, so most halves are plain
        return np.concatenate([rough(cells[: len(cells) // 2]), rough(cells[len(cells) // 2 :])])
    return np.array([_rough(cell) for cell in cells]).clip(-1e100, 1e100)


def _rough(cell: str) -> float:
    if is_numeric(cell):
        head, mark, tail = "".join(cell.replace("−", "-").split()).replace(",", ".").rpartition(".")
        return float(head.replace(".", "") + mark + tail)
    if (match := _WITH_UNIT.fullmatch(cell)) and is_numeric(match[1]):
        return _rough(match[1])
    if cell[4:5] == "-" and not is_clock(cell):
        with contextlib.suppress(ValueError):
            return (
                datetime.fromisoformat(cell).replace(tzinfo=None) - datetime.min
            ).total_seconds()
    return _minutes(cell)


def to_positions(
    cells: Sequence[str], lines: Sequence[int], decimal: str | None, *, doubt_points: bool = False
) -> Float[np.ndarray, " cells"]:
    """Convert one curve's positions. 1:30:00 becomes minutes, ISO dates seconds since the first."""
    for cell, line in zip(cells, lines, strict=True):
        if is_missing(cell):
            raise ValueError(f"line {line}: a point has no position. Add it or delete the point.")
    if not cells or is_numeric(cells[0]):
        return to_floats(cells, lines, decimal, doubt_points=doubt_points)
    if all(map(is_clock, cells)) and not cells[0].startswith("1900-"):
        # Where some times have three parts, those with two are minutes and seconds.
        short = np.array([cell.count(":") == 1 for cell in cells])
        return np.array([_minutes(cell) for cell in cells]) / np.where(short & ~short.all(), 60, 1)
    units = [match for cell in cells if (match := _WITH_UNIT.fullmatch(cell))]
    if len(units) == len(cells) and len({match[2] for match in units}) == 1:
        return to_floats([match[1] for match in units], lines, decimal, doubt_points=doubt_points)
    seconds = []
    for cell, line in zip(cells, lines, strict=True):
        try:
            elapsed = datetime.fromisoformat(cell) - datetime.fromisoformat(cells[0])
        except (ValueError, TypeError):
            raise ValueError(
                f"line {line}: cannot read the position {shown(cell)}. Write all as numbers, or "
                "all as dates like 2024-01-31 12:00:00 (each with a time zone, or none)."
            ) from None
        seconds.append(elapsed)
    earliest = min(seconds)
    return np.array([(elapsed - earliest).total_seconds() for elapsed in seconds])
