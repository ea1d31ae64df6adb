"""Finding which columns hold the case ids, the grid positions, the channel names and the
measurements, in a table in which each row is one point of a curve (long format).
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from fknn_jax.io import _steps as steps
from fknn_jax.io._layout import names
from fknn_jax.io._layout.label import chosen_label
from fknn_jax.io._options import Options
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_missing

_CHANNELS = re.compile(r"(ch|chan|channel|sensor|axis|lead|electrode|dim(ension)?)(id|name|type)?")
_DECIMAL_WITH_TEXT = re.compile(r"\W*\d+[.,]\d+\D{0,6}")
_POSSIBLE_CHANNELS = re.compile(r"variable|signal|measure|metric|parameter|quantity|feature")
_LAB_TESTS = re.compile(r"(lab|lb)?(test|analyte|assay|item|(bio)?marker|param)(name|code|cd)?")


class Roles(NamedTuple):
    """The column indices of the case ids, grid positions, channel names and measurements, in a
    table in which each row is one point of a curve (long format).
    """

    ids: list[int]
    """The columns that together identify a row's case. Empty if all rows form one time series."""
    position: int | None
    """The column of grid positions, such as times, or None if the table has none."""
    channel: int | None
    """The column that names each row's channel, or None if the table has none."""
    values: list[int]
    """The indices of the table's columns that hold the measured values of the curves."""


def find_roles(table: Table, options: Options) -> Roles:
    """Return which columns hold the case ids, grid positions, channel names and measurements, in a
    table in which each row is one point of a curve (long format).

    The user's options decide where they are given. The rest is inferred from the column names and
    from the order of the rows.
    """
    channel = None if options.channel is None else table.locate(options.channel, "channel")
    if options.long:
        ids, at, values = ([table.locate(c, "long") for c in part] for part in options.long)
        if len({*ids, *at, channel, *values}) <= len([*ids, *at, *values]):
            raise ValueError("long= has a column twice.")
        return Roles(ids, at[0] if at else None, channel, values)
    values = [] if options.curve is None else table.select(options.curve)
    label = chosen_label(table, options)
    candidates = [j for j in range(table.width) if j not in (channel, label, *values)]
    ids = _named_ids(table, candidates)
    position = _position(table, [j for j in candidates if j not in ids], ids, options)
    candidates = [j for j in candidates if j != position and j not in ids]
    if channel is None:
        channel = next((j for j in candidates if _holds_channels(table, j, ids, position)), None)
    candidates = [j for j in candidates if j != channel]
    channels = [] if channel is None else [channel]
    if position is not None:
        others = candidates if label is None else [*candidates, label]
        ids += _further_ids(table, others, [*ids, *channels], position)
    numeric = [j for j in candidates if j not in ids and _is_numeric(table, j)]
    measured = [j for j in numeric if _is_measured(table, j, [*ids, *channels])]
    return Roles(ids, position, channel, values or measured or numeric[-1:])


def restart_counts(positions: steps.Series) -> Int[np.ndarray, " rows"]:
    """Return, for each row of a table, how many times its column of grid `positions` has started
    over up to that row, as it does when a new curve begins.

    A restart is a fall in positions that mostly rise, or a rise in positions that mostly fall.
    """
    signs = np.sign(np.diff(positions))
    return np.r_[0, np.cumsum(signs == (1 if np.nansum(signs) < 0 else -1))]


def _named_ids(table: Table, candidates: list[int]) -> list[int]:
    """Return the columns among `candidates` that are named like ids and group the rows into cases.

    The cases must have at least 1.5 rows on average, which rules out a column of row numbers.
    """
    rows, axes = len(table.rows), [j for j in candidates if names.is_axis_name(table.name(j))]

    def groups_rows(j: int) -> bool:
        name, n_distinct = names.key(table.name(j)), table.distinct(j)
        if _CHANNELS.fullmatch(name) or name in names.STATE_NAMES:
            return False
        in_runs = np.count_nonzero(np.diff(table.numbers(j))) < max(n_distinct, rows / 8)
        interleaved = any(max(n_distinct, table.distinct(k)) < table.distinct(j, k) for k in axes)
        is_whole = steps.is_whole(table.numbers(j))
        return table.holds_text(j) or (is_whole and bool(in_runs or interleaved))

    ids: list[int] = []
    named = [j for j in candidates if names.is_id_or_replicate_name(table.name(j))]
    for j in sorted(named, key=table.distinct):
        if 3 * table.distinct(*ids, j) <= 2 * rows and groups_rows(j):
            ids.append(j)
    return sorted(ids)


def _position(table: Table, candidates: list[int], ids: list[int], options: Options) -> int | None:
    """Return the column of a long-format table that holds the grid positions, or None if none does.

    The user's `grid=` decides if it is given. Otherwise the first choice among `candidates` is an
    ordered column with a name like `time`, then an ordered one named like `age`, `frame` or `x`,
    then one whose values behave like a grid, and last an unordered one named like `time`. `ids` are
    the columns that identify a case.
    """
    if options.grid is False or options.grid_column is not None:
        return None if options.grid_column is None else table.locate(options.grid_column, "grid")
    rows, cases = len(table.rows), table.distinct(*ids)
    candidates = [j for j in candidates if np.isfinite(table.numbers(j)).mean() > 0.5]
    candidates = [j for j in candidates if table.distinct(*ids, j) > cases]
    leading = [j for j in candidates[:12] if not steps.is_count(table.numbers(j))] or candidates[:1]
    axis_like = [j for j in leading if _acts_as_axis(table, j, is_leading=j == leading[0])]
    axis_like += [j for j in leading[:1] if _turns_or_wraps(table, j, ids)]

    def rank(j: int) -> tuple[int, int, bool]:
        name, values = table.name(j), table.numbers(j)
        timed = names.is_time_name(name) or (bool(ids) and names.is_follow_up_name(name))
        named = timed or (names.is_axis_name(name) and names.key(name) != "x")
        is_age = bool(ids) and names.key(name) == "age"
        is_unique = bool(ids) and table.distinct(*ids, j) == rows
        are_visits = is_unique and (is_age or names.is_follow_up_name(name))
        max_restarts = max(cases, rows / (3 if timed else 10))
        in_order = j in axis_like or are_visits or restart_counts(values)[-1] < max_restarts
        named_but_unordered = timed or (names.is_axis_name(name) and is_unique)
        if named and in_order:
            level = 4
        elif (is_age or names.is_counter_name(name) or names.key(name) == "x") and in_order:
            level = 3
        elif j in axis_like:
            return 2, int(np.count_nonzero(np.diff(values))), timed
        else:
            level = 1 if named_but_unordered else 0
        return level, table.distinct(*ids, j), timed or is_age

    return max((j for j in candidates if rank(j)[0]), key=rank, default=None)


def _acts_as_axis(table: Table, j: int, is_leading: bool) -> bool:
    """Return whether the values in column `j` behave like grid positions.

    They do if they are dates or clock times, if they repeatedly restart from the same value, or if
    they are sorted with each value repeated equally often. If the column is the leftmost candidate
    (`is_leading`), a single regularly spaced run is enough.
    """
    values, name = table.numbers(j), table.name(j)
    runs = np.split(values, np.flatnonzero(np.diff(restart_counts(values)))[:1000] + 1)
    distinct, counts = np.unique_counts(runs[0][np.isfinite(runs[0])])
    if len(distinct) < 3 or names.is_id_or_replicate_name(name) or names.is_label_name(name):
        return False
    if table.holds_text(j):
        return True
    if len(runs) == 1:
        return counts.min() == counts.max() > 1 or (is_leading and steps.is_regular(distinct))
    tolerance = np.diff(distinct).min() / 2 if steps.is_regular(distinct) else 0.0
    return all(len(run) > 1 and abs(run[0] - values[0]) <= tolerance for run in runs)


def _turns_or_wraps(table: Table, j: int, ids: list[int]) -> bool:
    """Return whether column `j` goes to and fro, or starts over, within the first of several cases.

    That case ends where one of the columns `ids` changes or, without any, a column of text does.
    """
    columns = ids or [k for k in range(min(table.width, 12)) if table.holds_text(k)]
    first = table.rows[0]
    ends = (
        i
        for i, row in enumerate(table.rows)
        if any(row[k : k + 1] != first[k : k + 1] for k in columns)
    )
    values = table.numbers(j)[: next(ends, 0) if columns else 0]
    return len(values) > 7 and (steps.is_sweep(values) or steps.unwrapped(values) is not None)


def _holds_lab_tests(table: Table, j: int, ids: list[int], position: int | None) -> bool:
    """Return whether column `j` names the test in each row of a table of clinical visits.

    It must be named like `test`, and each patient must have a few results of several tests. These
    must alternate from row to row, or be on days of the patient's own. Otherwise each test is more
    likely a recording by itself, such as one before a treatment and one after it.
    """
    if not ids or position is None or not _LAB_TESTS.fullmatch(names.key(table.name(j))):
        return False
    rows, series, cells = len(table.rows), table.distinct(*ids, j), np.array(table.column(j))
    are_few = table.distinct(*ids) < series < rows <= steps.MAX_VISITS * series
    alternate = np.mean(cells[1:] != cells[:-1]) > 0.5
    return are_few and bool(alternate or table.distinct(position) > steps.MAX_VISITS)


def _holds_channels(table: Table, j: int, ids: list[int], position: int | None) -> bool:
    """Return whether column `j` of a long-format table names the channel of each row.

    The column must hold clinical tests; or be named like `channel` or hold sensor names, and take
    several values within a case. `ids` are the columns that identify a case.
    """
    if _holds_lab_tests(table, j, ids, position):
        return True
    name = names.key(table.name(j))
    named = _CHANNELS.fullmatch(name) or (
        ids and _POSSIBLE_CHANNELS.fullmatch(name) and table.holds_text(j)
    )
    if not named and not (table.holds_text(j) and names.are_channels({*table.column(j)[:10000]})):
        return False
    count = table.distinct(*ids, j)
    are_codes = table.holds_text(j) or steps.is_whole(table.numbers(j))
    return are_codes and 1.5 * table.distinct(*ids) <= count <= len(table.rows) / 2


def _further_ids(table: Table, candidates: list[int], known: list[int], position: int) -> list[int]:
    """Return the columns among `candidates` that are needed, beside the `known` id columns, to tell
    apart the cases of a long-format table.

    More are needed if the grid in column `position` repeats or restarts among rows with the same
    known ids. A single column is returned if it suffices, and none if positions would still repeat.
    """
    rows, continues = len(table.rows), np.diff(restart_counts(table.numbers(position))) == 0
    n_known, repeats = table.distinct(*known), table.distinct(*known, position) < 0.9 * rows

    def splits(j: int) -> bool:
        cells = np.array(table.column(j))
        constant_in_runs = continues.mean() > 0.6 and (cells[1:] == cells[:-1])[continues].all()
        interleaved = repeats and table.holds_text(j) and 2 * table.distinct(j) <= rows
        return (constant_in_runs or interleaved) and table.distinct(*known, j) > n_known

    found = [j for j in candidates if splits(j)] if repeats or not continues.all() else []
    still_repeats = table.distinct(*known, *found, position) < 0.9 * rows
    if still_repeats and not (found and _turns_or_wraps(table, position, [*known, *found])):
        return []
    count = table.distinct(*known, *found)
    return next(([j] for j in found if table.distinct(*known, j) == count), found)


def _is_numeric(table: Table, j: int) -> bool:
    """Return whether column `j` holds numbers and is not named like a label.

    Decimals with brackets or a unit, such as `(1.5)` or `1.5 g`, count as numbers here. Converting
    them later raises an error, which is better than silently dropping a channel.
    """
    if names.is_label_name(table.name(j)):
        return False
    if table.holds_text(j):
        return all(_DECIMAL_WITH_TEXT.fullmatch(cell) for cell in table.column(j)[:20])
    return not np.isnan(table.numbers(j)).all()


def _is_measured(table: Table, j: int, ids: list[int]) -> bool:
    """Return whether the numeric column `j` of a long-format table is a channel of the curves.

    It is not if it holds a second time, a counter, an integer code such as `activity`, or (with
    several cases) a number that is constant within each case. The columns `ids` identify a case,
    and any channel within it.
    """
    name, values, cases = table.name(j), table.numbers(j), table.distinct(*ids)
    if names.is_time_name(name) and restart_counts(values)[-1] < max(cases, len(values) / 10):
        return False
    nameless = table.names and name == f"column {j}"
    like_counter = names.is_id_or_replicate_name(name) or names.is_counter_name(name) or nameless
    if (like_counter or names.key(name) in names.STATE_NAMES) and steps.is_whole(values):
        jumps = np.mean(np.abs(np.diff(values, prepend=0)) > 1) > 0.5
        return bool(jumps) and table.distinct(j) < len(values)
    if cases > 1 and np.isnan(values).any():  # A weight may be written on one row of each case.
        table = table.part([i for i, cell in enumerate(table.column(j)) if not is_missing(cell)])
        return table.distinct(*ids, j) > table.distinct(*ids)
    return cases == 1 or table.distinct(*ids, j) > 1.1 * cases + 1
