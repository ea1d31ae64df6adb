"""Give curves the labels that a separate file lists, by their ids or else by their order."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from itertools import dropwhile, product, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, abbreviated, with_label_note
from fknn_jax.io._formats.parse import parse_small_table
from fknn_jax.io._layout import names
from fknn_jax.io._layout.label import filled_down, find_label, with_label_and_columns
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers
from fknn_jax.io._steps import is_consecutive, is_count, is_whole
from fknn_jax.io._table import Table, count_filled, shown
from fknn_jax.io._values import is_numeric, quoted, whole_number

_ROW_NUMBERS = "index", "unnamed0", "rownames"
"""The normalised names under which programs save the row numbers of a table."""
_BATCH_OR_REPLICATE = re.compile("batch|group|rep|run|scan|trial|session|measurement")
_WELL = re.compile(r"[a-p] \d\d?")
"""The pattern of a well of a plate, such as `A01`, in the spelling that `_loose` gives it."""


class Join(NamedTuple):
    """A way to match the rows of a table of labels to the curves."""

    name: str
    """The name of the column of the curves' ids."""
    columns: tuple[int, ...]
    """The table's column of ids, or its two columns for the row and the column of a plate."""
    rows: list[list[int]]
    """For each curve, the rows of the table that have its id."""
    is_loose: bool
    """Whether the ids were compared without their separators and leading zeros."""


def with_labels(data: Dataset, file: Path, options: Options, *, by_id: bool = False) -> Dataset:
    """Return the data set with the labels, and any other columns, of the table in `file`.

    Rows are matched to curves by id if the table has the curves' ids, and otherwise in order. With
    `by_id`, a table without those ids is an error.
    """
    table = parse_small_table(file, options)
    count = len(data.x)
    wells = _wells_of_plate_map(table, data)
    table = wells or table
    if len(table.rows) == 1 and table.width in (count, count + 1) and count > 1:
        table = Table([[cell] for cell in table.rows[0]], table.lines * table.width)
    if table.width > 1:  # Titles above the table have a single cell.
        rest = [*dropwhile(lambda row: count_filled(row) == 1 and row[0], table.rows[:-1])]
        table = table.below(len(table.rows) - 1 - len(rest))
    join = _best_join(data, table, options)
    if join:
        rows = _row_of_each_curve(data, table, join)
        has_header = bool(wells) or (0 not in rows and _is_header(table, options, join.columns))
        id_columns, how = join.columns, f"joined on {quoted(join.name)}"
    elif wells:
        raise ValueError(
            "it is a map of a plate, but the curves are not named after its wells. Give them ids "
            "like A1, or list one label for each curve."
        )
    elif by_id:
        raise ValueError("it has none of the curves' ids.")
    else:
        has_header = len(table.rows) == count + 1 or _is_header(table, options, ())
        _check_order(data, table, has_header)
        rows, id_columns, how = [*range(has_header, len(table.rows))], (), "in order"
    body = replace(table.below(has_header), names=table.rows[0] if has_header else None)
    cases = (body if wells else filled_down(body)).part([row - has_header for row in rows])
    if wells and (empty := [quoted(row[0]) for row in cases.rows if not any(row[1:])]):
        raise ValueError(
            f"the map of the plate has no label for {abbreviated(empty)}. Fill in those wells, or "
            'choose the others with layout="columns" and curve=.'
        )

    other_columns = [j for j in range(table.width) if j not in id_columns]
    single_choice = len(other_columns) == 1 and options.label is None
    label = other_columns[0] if single_choice else find_label(cases, options, other_columns)
    if label is None and options.label is not False:
        raise ValueError("no column looks like class labels. Pick one with label=.")
    if not join:
        _check_for_unmatched_ids(data, cases, label)
    titles = [f"{n} ({file.name})" if n in data.columns else n for n in cases.names or ()]
    data = with_label_and_columns(
        data, replace(cases, names=titles or None), label, other_columns, options
    )
    if join and join.is_loose:
        ours, theirs = str(data.columns[join.name][0]), _ids_of(cases, id_columns)[0]
        how += f" although it is spelt otherwise, as in {quoted(theirs)} for {quoted(ours)}"
    where = f" of {file.name}, {how}"
    return data if label is None else with_label_note(data, cases.name(label), where)


def _wells_of_plate_map(table: Table, data: Dataset) -> Table | None:
    """Return a map of a plate as a table with a row for each well, or None if it is no such map.

    A map has rows lettered A, B, … below a row of column numbers. Each further map in the file
    becomes another column, named by its corner or by a title above it. A bare grid of 8 by 12 cells
    counts if the curves are named after wells, and the grid itself names none.
    """
    rows, lines = table.rows, table.lines
    if (len(rows), table.width) == (8, 12):
        has_wells = any(_WELL.fullmatch(_loose(str(ids[0]))) for ids in data.columns.values())
        if has_wells and not any(_WELL.fullmatch(_loose(cell)) for cell in rows[-1]):
            lettered = ([letter, *row] for letter, row in zip("ABCDEFGH", rows, strict=True))
            rows, lines = [["", *map(str, range(1, 13))], *lettered], [0, *lines]
    is_lettered = [re.fullmatch("[A-P]", row[0]) is not None for row in rows]
    maps: dict[str, dict[str, str]] = {}
    line_of_well = {}
    for top in np.flatnonzero(np.diff(np.array(is_lettered, int)) > 0).tolist():
        numbers = [*takewhile(str.isdecimal, rows[top][1:])]
        if len(numbers) < 3 or not is_consecutive(approximate_numbers(numbers)):
            continue
        has_title = top > 0 and not is_lettered[top - 1]
        title = rows[top][0] or (rows[top - 1][0] if has_title else "")
        labels = maps[title if title and title not in maps else f"map {len(maps) + 1}"] = {}
        for i in takewhile(is_lettered.__getitem__, range(top + 1, len(rows))):
            for number, cell in zip(numbers, rows[i][1:], strict=False):
                well = f"{rows[i][0]}{int(number)}"
                labels[well], line_of_well[well] = shown(cell), lines[i]
    body = [[well, *(labels.get(well, "") for labels in maps.values())] for well in line_of_well]
    return Table([["well", *maps], *body], [0, *line_of_well.values()]) if maps else None


def _is_header(table: Table, options: Options, id_columns: tuple[int, ...]) -> bool:
    """Return whether the first row of a table of labels holds column names.

    `id_columns` hold the curves' ids. If there are any, the row is a header
    unless one of its other cells recurs further down. If not, it must hold a familiar name such as
    "class", or be text above a last column of numbers.
    """
    first = table.rows[0]
    if id_columns:
        others = (j for j in range(len(first)) if j not in id_columns)
        return not any(first[j] in table.column(j)[1:] for j in others)
    familiar = (
        names.is_label_name(c) or names.is_id_or_replicate_name(c) or c == options.label
        for c in first
    )
    above_numbers = len(table.rows) > 1 and not any(map(is_numeric, first))
    above_numbers = above_numbers and all(map(is_numeric, table.column(table.width - 1)[1:]))
    return (any(familiar) and first not in table.rows[1:]) or above_numbers


def _exact(cell: str) -> str:
    """Return an id in lower case, with the slashes of any path written alike."""
    return cell.replace("\\", "/").removeprefix("./").casefold()


def _loose(cell: str) -> str:
    """Return the words and numbers of an id, so that `A01`, `a-1` and `A 1` are all `a 1`."""
    if (number := whole_number(cell)) is not None:
        return str(number)
    parts = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFKC", cell).casefold())
    # The zero in 1.05 is significant, unlike that in A05.
    keeps_zeros = is_numeric(cell) and not cell.isdigit()
    return " ".join(part if keeps_zeros else re.sub(r"^0+(?=\d)", "", part) for part in parts)


def _rows_by_id(ids: np.ndarray, cells: list[str], spell: Callable[[str], str]) -> list[list[int]]:
    """Return, for each id, the indices of the cells that have the same spelling under `spell`.

    An id or a cell that is a path also matches the other without its own folders and suffix.
    """

    def short(cell: str) -> str:
        return re.sub(r"\.[A-Za-z]\w{0,3}$", "", re.split(r"[/\\]", cell)[-1])

    by_whole: dict[str, set[int]] = defaultdict(set)
    by_short: dict[str, set[int]] = defaultdict(set)
    for i, cell in enumerate(cells):
        by_whole[spell(cell)].add(i)
        by_short[spell(short(cell))].add(i)
    found = {}
    for id_ in {*map(str, ids)} - {""}:
        rows = by_whole[spell(id_)] | by_whole[spell(short(id_))] | by_short[spell(id_)]
        found[id_] = sorted(rows)
    # A row that fits two different ids belongs only to the one that it spells exactly.
    claims = Counter(row for rows in found.values() for row in rows)
    for id_, candidates in found.items():
        found[id_] = [i for i in candidates if claims[i] == 1 or _exact(cells[i]) == _exact(id_)]
    return [found.get(id_, []) for id_ in map(str, ids)]


def _ids_of(table: Table, columns: tuple[int, ...]) -> list[str]:
    """Return the id in each row of a table, which is its cells in `columns` written together."""
    return ["".join(cells) for cells in zip(*map(table.column, columns), strict=True)]


def _well_columns(table: Table, options: Options) -> list[tuple[int, ...]]:
    """Return the pairs of adjacent columns that may give each well of a plate as a letter and a
    number. Letters that are the class labels do not count.
    """
    return [
        (j, k)
        for j, title in enumerate(table.rows[0])
        if not names.is_label_name(title) and options.label_column not in (j, title)
        if all(re.fullmatch("[A-Pa-p]", cell) for cell in table.column(j)[1:])
        for k in (j + 1, j - 1)
        if 0 <= k < table.width
    ]


def _best_join(data: Dataset, table: Table, options: Options) -> Join | None:
    """Find the columns of ids, of the curves and of a table of labels, that match best, or return
    None if too few ids match.

    Among equally good matches, text is preferred to numbers, and exact spellings to loose ones.
    """
    if table.width < 2:  # A single column can only be the labels.
        return None
    ours = [
        name
        for name, ids in data.columns.items()
        if names.is_group_name(name) or len(np.unique(ids)) == len(ids)
    ]
    theirs = [*((j,) for j in range(table.width)), *_well_columns(table, options)]
    theirs = [columns for columns in theirs if 4 * table.distinct(*columns) > len(table.rows)]
    best, best_rank = None, (len(data.x) / 2 - 0.1, False, False)
    for is_loose, columns, name in product((False, True), theirs, ours):
        ids, title = data.columns[name], names.key(table.rows[0][columns[0]])
        if _matches_by_chance(data, name, table, title):
            continue
        rows = _rows_by_id(ids, _ids_of(table, columns), _loose if is_loose else _exact)
        # An id scores 2 if it matches exactly one row, and 1 if it matches several.
        score = sum(len(found) == 1 for found in rows) + sum(map(bool, rows))
        rank = score, ids.dtype.kind == "U", title not in ("", *_ROW_NUMBERS)
        if rank > best_rank:
            best, best_rank = Join(name, columns, rows, is_loose), rank
    return best


def _matches_by_chance(data: Dataset, name: str, table: Table, title: str) -> bool:
    """Return whether the curves' column `name` merely counts 1, 2, 3, …, so that it would match the
    row numbers of any table. `title` is the normalised name of the table's column.

    Such a count is trusted if both columns have the same name, unless that is a name for row
    numbers and the table may have other ids. Otherwise, numbers of batches or replicates must use
    all of the table's rows, and a count that is not named like ids must be the curves' only ids.
    """
    distinct = np.unique(data.columns[name])
    if not is_count(approximate_numbers(distinct.astype(str).tolist())):
        return False
    if title == names.key(name) and (title not in _ROW_NUMBERS or table.width == 2):
        return False
    if _BATCH_OR_REPLICATE.match(names.key(name)) and len(distinct) < len(data.x):
        return len(distinct) < len(table.rows) - 1
    real_ids = _ids_in(data)
    return bool(real_ids) and name not in real_ids


def _row_of_each_curve(data: Dataset, table: Table, join: Join) -> list[int]:
    """Return the row of a table of labels for each curve. It is an error if a curve's id has no
    row, or has several that differ.
    """
    counts = [len({tuple(table.rows[i]) for i in rows}) for rows in join.rows]
    pairs = list(zip(map(str, data.columns[join.name]), counts, strict=True))
    absent = [quoted(id_) for id_, count in pairs if count == 0]
    repeated = [quoted(id_) for id_, count in pairs if count > 1]
    for problem, bad in (("no row", absent), ("several rows", repeated)):
        if bad:
            raise ValueError(
                f"it has {problem} for {abbreviated(bad)}. Each curve's id needs one row."
            )
    return [rows[0] for rows in join.rows]


def _check_order(data: Dataset, table: Table, has_header: bool) -> None:
    """Raise an error unless a table of labels has one row for each curve, apart from any header."""
    count, labels = len(data.x), table.column(table.width - 1)
    gaps = np.flatnonzero(np.diff(table.lines) > 1)
    if table.width == 1 and gaps.size and table.lines[-1] - table.lines[0] == count:
        raise ValueError(f"line {table.lines[gaps[0]] + 1} has no label. Add it.")
    if len(table.rows) - has_header != count:
        raise ValueError(
            f"it has {len(table.rows) - has_header} rows for {count} curves, and none of their "
            "ids. Give each curve one row, or add a column of ids."
        )
    if has_header and table.rows[0] in table.rows[1:] and table.rows[0] != ["0"]:
        raise ValueError(f"it has {len(table.rows)} labels for {count} curves.")
    sizes = Counter(labels)
    if not has_header and sizes.pop(labels[0]) == 1 and min(sizes.values(), default=0) > 2:
        warn(
            f"The first label, {quoted(labels[0])}, occurs only once. If it is a header, then a "
            "label is missing. Add a column of ids to be sure."
        )


def _ids_in(data: Dataset) -> list[str]:
    """Return the names of the columns that identify the curves, apart from mere row numbers."""
    return [
        name
        for name, ids in data.columns.items()
        if names.key(name) not in _ROW_NUMBERS
        and (names.is_group_name(name) or (ids.dtype.kind == "U" and len({*ids}) == len(ids)))
    ]


def _check_for_unmatched_ids(data: Dataset, cases: Table, label: int | None) -> None:
    """Check a table of labels that is matched to the curves by order, although they have ids.

    It is an error if both sides have a column that is named like ids, or one of the same name that
    tells the curves apart. There is a warning if the table's other columns tell its rows apart, or
    if the curves are files, whose order is arbitrary.
    """
    titles = cases.names or ()
    shared = [
        name
        for name, ids in data.columns.items()
        if name in titles and len({*ids}) == len(ids) and ids.dtype.kind != "f"
    ]
    ours = shared or _ids_in(data)
    if not ours:
        return
    first = quoted(str(data.columns[ours[0]][0]))

    def may_hold_ids(j: int) -> bool:
        numbers = approximate_numbers(cases.column(j))
        return j != label and (cases.holds_text(j) or (is_whole(numbers) and not is_count(numbers)))

    def is_like_ids(j: int) -> bool:
        is_varied = cases.holds_text(j) and 3 * cases.distinct(j) > len(cases.rows)
        return is_varied or names.is_id_or_replicate_name(cases.name(j))

    others = list(filter(may_hold_ids, range(cases.width)))
    tells_apart = cases.distinct(*others) >= len({*data.columns[ours[0]]})
    are_named = any(map(names.is_id_name, titles)) and any(map(names.is_id_name, data.columns))
    if cases.width > 1 and (shared or are_named):
        raise ValueError(
            f"its ids match none of the curves' ids, the first of which is {first}. Spell them "
            "alike in both places."
        )
    if "file" in data.columns:
        warn(
            "The labels have no ids, so they were matched to the files in the order of "
            'columns["file"]. Add a column of file names to be sure.'
        )
    elif others and (tells_apart or any(map(is_like_ids, others))):
        warn(
            f"The labels were matched to the curves by order, since {cases.listing(others)} does "
            f"not match their ids, such as {first}. Spell the ids alike in both places, or give "
            "the file only its labels to confirm the order."
        )
