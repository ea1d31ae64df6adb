"""In a table with one point per row: which columns say whose point it is, when, and of what."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from fknn_jax.io._layout import names
from fknn_jax.io._options import Options
from fknn_jax.io._steps import Series, is_count, is_regular, is_whole
from fknn_jax.io._table import Table

_CHANNELS = re.compile(r"(ch|chan|channel|sensor|axis|lead|electrode|dim(ension)?)(id|name|type)?")
_SPOILT_DECIMAL = re.compile(r"\W*\d+[.,]\d+\D{0,6}")
_PERHAPS_CHANNELS = {"variable", "signal", "measure", "metric", "parameter", "quantity", "feature"}


class Roles(NamedTuple):
    ids: list[int]
    """None of them if the whole table is one recording."""
    position: int | None
    channel: int | None
    values: list[int]


def find_roles(table: Table, options: Options) -> Roles:
    """As the options say, and for the rest as the names and the order of the rows suggest."""
    channel = None if options.channel is None else table.locate(options.channel, "channel")
    if options.long:
        ids, at, values = ([table.locate(c, "long") for c in part] for part in options.long)
        if len({*ids, *at, channel, *values}) <= len([*ids, *at, *values]):
            raise ValueError("long= has a column twice.")
        return Roles(ids, at[0] if at else None, channel, values)
    values = [] if options.curve is None else table.select(options.curve)
    label = None if options.label_column is None else table.locate(options.label_column, "label")
    free = [j for j in range(table.width) if j not in (channel, label, *values)]
    ids = _named_ids(table, free)
    position = _position(table, [j for j in free if j not in ids], ids, options)
    free = [j for j in free if j != position and j not in ids]
    if channel is None:
        channel = next((j for j in free if _holds_channels(table, j, ids)), None)
    free = [j for j in free if j != channel]
    if position is not None:
        others = free if label is None else [*free, label]
        ids += _further_ids(table, others, ids if channel is None else [*ids, channel], position)
    numeric = [j for j in free if j not in ids and _is_numeric(table, j)]
    measured = [j for j in numeric if _is_measured(table, j, ids)]
    return Roles(ids, position, channel, values or measured or numeric[-1:])


def sweeps(positions: Series) -> Int[np.ndarray, " rows"]:
    """For each row, how often the positions have started over."""
    steps = np.sign(np.diff(positions))
    return np.r_[0, np.cumsum(steps == (1 if np.nansum(steps) < 0 else -1))]


def _named_ids(table: Table, free: list[int]) -> list[int]:
    """Those named like ids that leave several rows to a case, as a count of the rows does not."""
    rows, axes = len(table.rows), [j for j in free if names.is_axis_name(table.name(j))]

    def groups_rows(j: int) -> bool:
        name, own = names.key(table.name(j)), table.distinct(j)
        if _CHANNELS.fullmatch(name) or name in names.STATE_NAMES:
            return False
        in_runs = np.count_nonzero(np.diff(table.numbers(j))) < max(own, rows / 8)
        in_turns = any(max(own, table.distinct(k)) < table.distinct(j, k) for k in axes)
        return table.holds_text(j) or (is_whole(table.numbers(j)) and bool(in_runs or in_turns))

    ids: list[int] = []
    for j in sorted(
        (j for j in free if names.is_bookkeeping_name(table.name(j))), key=table.distinct
    ):
        if 3 * table.distinct(*ids, j) <= 2 * rows and groups_rows(j):
            ids.append(j)
    return sorted(ids)


def _position(table: Table, free: list[int], ids: list[int], options: Options) -> int | None:
    """One in order that is named like an axis, else one that acts like it, else one so named."""
    if options.grid is False or options.grid_column is not None:
        return None if options.grid_column is None else table.locate(options.grid_column, "grid")
    rows, cases = len(table.rows), table.distinct(*ids)
    free = [j for j in free if np.isfinite(table.numbers(j)).mean() > 0.5]
    free = [j for j in free if table.distinct(*ids, j) > cases]
    leading = [j for j in free[:12] if not is_count(table.numbers(j))] or free[:1]
    acting = [j for j in leading if _acts_as_axis(table, j, leads=j == leading[0])]

    def rank(j: int) -> tuple[int, int, bool]:
        name, values = table.name(j), table.numbers(j)
        timed, counter = names.is_time_name(name), names.is_counter_name(name)
        named = names.is_axis_name(name) and names.key(name) != "x"
        in_order = j in acting or sweeps(values)[-1] < max(cases, rows / (3 if timed else 10))
        shuffled = timed or (ids and names.is_axis_name(name) and table.distinct(*ids, j) == rows)
        levels = [named and in_order, (counter or names.key(name) == "x") and in_order, j in acting]
        level = next((4 - i for i, own in enumerate([*levels, shuffled]) if own), 0)
        return (
            level,
            int(np.count_nonzero(np.diff(values))) if level == 2 else table.distinct(*ids, j),
            timed,
        )

    return max((j for j in free if rank(j)[0]), key=rank, default=None)


def _acts_as_axis(table: Table, j: int, leads: bool) -> bool:
    """Whether it holds dates, runs from one start again and again, or leads in regular steps."""
    values, name = table.numbers(j), table.name(j)
    runs = np.split(values, np.flatnonzero(np.diff(sweeps(values)))[:1000] + 1)
    own, counts = np.unique_counts(runs[0][np.isfinite(runs[0])])
    if len(own) < 3 or names.is_bookkeeping_name(name) or names.is_label_name(name):
        return False
    if table.holds_text(j) or len(runs) == 1:
        return (
            table.holds_text(j) or counts.min() == counts.max() > 1 or (leads and is_regular(own))
        )
    near = is_regular(own) * np.diff(own).min() / 2
    return all(len(run) > 1 and abs(run[0] - values[0]) <= near for run in runs)


def _holds_channels(table: Table, j: int, ids: list[int]) -> bool:
    name = names.key(table.name(j))
    named = _CHANNELS.fullmatch(name) or (ids and name in _PERHAPS_CHANNELS and table.holds_text(j))
    if not named and not (table.holds_text(j) and names.are_channels({*table.column(j)[:10000]})):
        return False
    count = table.distinct(*ids, j)
    return 1.5 * table.distinct(*ids) <= count <= len(table.rows) / 2 and (
        table.holds_text(j) or is_whole(table.numbers(j))
    )


def _further_ids(table: Table, free: list[int], known: list[int], position: int) -> list[int]:
    """Where the positions start over within a case, the columns that tell its parts apart."""
    rows, goes_on = len(table.rows), np.diff(sweeps(table.numbers(position))) == 0
    repeats = table.distinct(*known, position) < 0.9 * rows

    def splits(j: int) -> bool:
        cells = np.array(table.column(j))
        still = goes_on.mean() > 0.6 and (cells[1:] == cells[:-1])[goes_on].all()
        in_turns = repeats and table.holds_text(j) and 2 * table.distinct(j) <= rows
        return (still or in_turns) and table.distinct(*known, j) > table.distinct(*known)

    found = [j for j in free if splits(j)] if repeats or not goes_on.all() else []
    if table.distinct(*known, *found, position) < 0.9 * rows:
        return []
    count = table.distinct(*known, *found)
    return next(([j] for j in found if table.distinct(*known, j) == count), found)


def _is_numeric(table: Table, j: int) -> bool:
    """Decimals in brackets or with a unit count, so that they are refused and not left out."""
    if names.is_label_name(table.name(j)):
        return False
    if table.holds_text(j):
        return all(_SPOILT_DECIMAL.fullmatch(cell) for cell in table.column(j)[:20])
    return not np.isnan(table.numbers(j)).all()


def _is_measured(table: Table, j: int, ids: list[int]) -> bool:
    """Not so a second clock, a count, a state, or what stays the same in each of many cases."""
    name, values, cases = table.name(j), table.numbers(j), table.distinct(*ids)
    if names.is_time_name(name) and sweeps(values)[-1] < max(cases, len(values) / 10):
        return False
    nameless = table.names and name == f"column {j}"
    tally = names.is_bookkeeping_name(name) or names.is_counter_name(name) or nameless
    if (tally or names.key(name) in names.STATE_NAMES) and is_whole(values):
        jumps = np.mean(np.abs(np.diff(values, prepend=0)) > 1) > 0.5
        return bool(jumps) and table.distinct(j) < len(values)
    return cases == 1 or table.distinct(*ids, j) > 1.1 * cases + 1
