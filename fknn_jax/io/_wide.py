"""Tables with one curve per row."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fknn_jax.io._columns import (
    POSITION_NAMES,
    Choices,
    find_label,
    key,
    listing,
    locate,
    other_columns,
)
from fknn_jax.io._dataset import Dataset, assemble, counted
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing, is_numeric, shown, to_floats, to_labels, whole_number

_WITH_UNIT = re.compile(r"()([-+−]?\d+(?:[.,]\d+)?)(\s*[(\[]?[^\W\d_].*)")  # 4000 cm-1
_NUMBERED = re.compile(r"(.*?)((?:(?<![^\W_])-)?\d+(?:[.,]\d+)?)(\D*)")  # x.1, X400.5, t_-2
_PICK = "Pass curve= with the columns of the curve, as in curve=slice(2, None)"


def read_wide(
    table: Table, choices: Choices, *, ucr: bool = False, classes: Sequence[str] = ()
) -> Dataset:
    """`ucr` puts the label first in a table without header; `classes` are the declared labels."""
    columns = range(table.width)
    if isinstance(choices.curve, slice):
        curve = list(columns[choices.curve])
    elif choices.curve is not None:
        curve = [locate(table, column, "curve") for column in choices.curve]
    elif table.names:
        curve = _named_curve(table, choices)
    else:
        curve = [j for j in columns if not table.holds_text(j)]

    if choices.curve is None and not table.names:
        label = _unnamed_label(table, choices, curve, ucr)
        curve = [j for j in curve if j != label]
    else:
        label = find_label(table, choices, sorted({*columns} - {*curve}))
    if not curve or len({*curve}) < len(curve):
        raise ValueError(f"the curve has no columns, or one of them twice. {_PICK}.")
    rest = sorted({*columns} - {*curve, label})

    x = table.floats(curve, choices.decimal)
    if choices.curve is None:
        _refuse_strays(table, curve, rest, x)
    y = None if label is None else to_labels(table.column(label), table.lines, classes)
    others = other_columns(table, rest, choices.decimal)
    if min(map(len, table.rows)) == table.width:
        return Dataset(x, y, _grid(table, curve, choices.decimal), others)

    lengths = [sum(j < len(row) for j in curve) for row in table.rows]
    if 0 in lengths or (label is not None and label > min(curve)):
        shortest = min(range(len(lengths)), key=lambda i: len(table.rows[i]))
        raise ValueError(
            f"line {table.lines[shortest]} has only {len(table.rows[shortest])} of {table.width} "
            "cells. Rows may differ in length only if they have a curve, and any label before it."
        )
    curves = [row[None, :length] for row, length in zip(x, lengths, strict=True)]
    return assemble(curves, [counted(length) for length in lengths], y, others)


def _split_name(name: str) -> tuple[tuple[str, str], str] | None:
    """The text around a name's number, and the number."""
    if is_numeric(name):
        return ("", ""), name
    match = len(name) < 100 and (_WITH_UNIT.fullmatch(name) or _NUMBERED.fullmatch(name))
    return ((match[1].casefold(), match[3].casefold()), match[2]) if match else None


def numbered_runs(table: Table, without: int | None = None) -> list[list[int]]:
    """Groups of columns whose names differ only in a number, the largest first."""
    runs: dict[tuple[str, str], list[int]] = {}
    for j, name in enumerate(table.names or ()):
        if j != without and (parts := _split_name(name)):
            runs.setdefault(parts[0], []).append(j)
    return sorted((run for run in runs.values() if len(run) > 1), key=len, reverse=True)


def _chosen_label(table: Table, choices: Choices) -> int | None:
    if choices.label is None or choices.label is False:
        return None
    return locate(table, choices.label, "label")


def _named_curve(table: Table, choices: Choices) -> list[int]:
    runs = numbered_runs(table, without=_chosen_label(table, choices))
    runs = [run for run in runs if not all(map(table.holds_text, run))] or runs[:1]
    if not runs:
        raise ValueError(
            f"the names in line {table.header_line} ({listing(table, range(table.width))}) are "
            f"not positions or numbered, so the curve is unknown. {_PICK}; or, if each row is "
            "one point, long=(id, position, value)."
        )
    if len(runs) > 1 and len(runs[1]) >= min(3, len(runs[0])):
        first, second = (
            f"{listing(table, run[:1])} … {listing(table, run[-1:])}" for run in runs[:2]
        )
        raise ValueError(f"the curve could be {first} or {second}. {_PICK}.")
    axis = table.column(0)
    positions_first = key(table.name(0)) in POSITION_NAMES and len({*axis}) == len(axis)
    if positions_first and choices.label is None and len(runs[0]) == table.width - 1:
        raise ValueError(
            f"the first column, {shown(table.name(0))}, suggests one curve per column. Transpose "
            "the table. If each row is a curve after all, pass curve=slice(1, None)."
        )
    return runs[0]


def _unnamed_label(table: Table, choices: Choices, numeric: list[int], ucr: bool) -> int | None:
    """Without a header, the label is a column of text or a first column of whole numbers."""
    if choices.label is not None:
        return _chosen_label(table, choices)
    text = sorted({*range(table.width)} - {*numeric})
    first = [whole_number(cell) for cell in table.column(0)]
    label = find_label(table, choices, text)
    if label is None and ucr and (None not in first or text == [0]):
        return 0
    if text:
        return label
    if 2 * first.count(None) > len(first):
        return None
    fractions = any(whole_number(cell) is None for row in table.rows[:20] for cell in row[1:])
    if None not in first and fractions and 1 < len({*first}) < len(first):
        return 0
    raise ValueError(
        "there is no header, and the first column may hold labels, ids or the curves' first "
        "points. Pass label=0 or label=False, and curve= to leave out ids."
    )


def _refuse_strays(
    table: Table, curve: list[int], rest: list[int], x: Float[np.ndarray, "n T"]
) -> None:
    """Refuse a guess that may have left out a point, or taken ids for one."""
    for j in rest:
        inside = curve[0] < j < curve[-1] and any(table.column(j))
        beside = j in (curve[0] - 1, curve[-1] + 1) and _has_damaged_name(table, j)
        if beside or (inside and not (table.names and table.holds_text(j))):
            raise ValueError(
                f"{shown(table.name(j))} lies among the curve's columns but does not look like "
                f"one of them. {_PICK}, or correct that column."
            )
    if table.names or min(x.shape) < 4:
        return
    whole = x == np.round(x)
    for end in (0, -1):
        if whole[:, end].all() and (x[:, end] != x[0, end]).any() and whole[:, 1:-1].mean() < 0.4:
            raise ValueError(
                f"{table.name(curve[end])} holds whole numbers unlike the curve beside it, so it "
                f"may be ids or labels. {_PICK}, and label= for labels."
            )


def _has_damaged_name(table: Table, j: int) -> bool:
    """Whether a column of measurements has no name, or one like a spoilt position."""
    if not table.names or table.holds_text(j):
        return False
    spoilt = is_missing(table.names[j]) or re.search(r"^#|^inf$|\d\d", table.names[j].lower())
    return bool(spoilt) and any(whole_number(cell) is None for cell in table.column(j) if cell)


def _grid(table: Table, curve: list[int], decimal: str | None) -> Float[np.ndarray, " T"]:
    parts = [part for j in curve if table.names and (part := _split_name(table.names[j]))]
    if len(parts) < len(curve) or len({around for around, _ in parts}) > 1:
        return counted(len(curve))
    numbers, lines = [number for _, number in parts], [table.header_line] * len(curve)
    grid = to_floats(numbers, lines, decimal, doubt_points=table.doubt_points)
    signs = (grid[1:] > grid[:-1]).astype(int) - (grid[1:] < grid[:-1])
    wrong = np.flatnonzero((signs == 0) | (signs != signs[:1]))
    if len(wrong):
        raise ValueError(
            f"line {table.header_line}: the positions must rise or fall throughout, but "
            f"{shown(table.name(curve[wrong[0] + 1]))} follows {shown(table.name(curve[wrong[0]]))}"
            ". Correct the header, or list the columns in order with curve=."
        )
    return grid
