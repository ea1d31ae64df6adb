"""Labels and grids that come in files of their own."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, noting, some
from fknn_jax.io._formats.parse import parse_words
from fknn_jax.io._layout.columns import other_columns
from fknn_jax.io._layout.label import find_label
from fknn_jax.io._layout.names import is_bookkeeping_name, is_id_name, is_label_name
from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough, to_positions
from fknn_jax.io._steps import is_count, is_steady, starts_with_filler
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, shown, to_labels


def _cells(file: Path, options: Options) -> Table:
    table = parse_words(file, options)
    if not table.rows:
        raise ValueError("the file is empty.")
    return table.cut(*table.extent)


def with_grid(data: Dataset, file: Path, options: Options) -> Dataset:
    """Put the curves on the positions in a file: one row or column, with or without a name."""
    if isinstance(data.x, list):
        raise ValueError("one grid cannot serve curves that differ in length or positions.")
    grid = _positions(_cells(file, options), options.decimal)
    if len(grid) != data.x.shape[-1]:
        turned = ' If each column is a curve, pass layout="columns".' * (len(grid) == len(data.x))
        raise ValueError(
            f"it has {len(grid)} positions for curves of {data.x.shape[-1]} points.{turned}"
        )
    return noting(replace(data, grid=grid), grid=file.name)


def _positions(table: Table, decimal: str | None) -> Float[np.ndarray, " T"]:
    if len(table.rows) > table.width:
        series = [(table.column(j), table.lines) for j in range(table.width)]
    else:
        series = [(row, [n] * len(row)) for row, n in zip(table.rows, table.lines, strict=True)]
    # pandas writes a 0 above an unnamed column, and a blank above the row numbers beside it.
    named = not all(np.isfinite(rough([cells[0] for cells, _ in series])))
    if starts_with_filler(rough(series[0][0][:3])):
        named = True
    series = [(cells[named:], lines[named:]) for cells, lines in series]
    steady = [pair for pair in series if is_steady(rough(pair[0]))]
    steady = [pair for pair in steady if not is_count(rough(pair[0]))] or steady[:1]
    if len(steady) != 1:
        raise ValueError(
            f"{len(steady)} of its rows or columns rise or fall, but a grid needs exactly one."
        )
    return to_positions(*steady[0], decimal, doubt_points=table.doubt_points)


def with_labels(data: Dataset, file: Path, options: Options, *, by_id: bool = False) -> Dataset:
    """Join a table of labels to the curves: by id if there are ids in both, or else in order."""
    table = _cells(file, options)
    count = len(data.x)
    if len(table.rows) == 1 and table.width in (count, count + 1) and count > 1:
        table = Table([[cell] for cell in table.rows[0]], table.lines * table.width)
    if found := _shared_ids(data, table):
        name, key, rows = found
        has_header = 0 not in rows and _is_header(table, options, key)
        cases, how = table.part(rows), f"joined on {shown(name)}"
    elif by_id:
        raise ValueError("it has none of the curves' ids.")
    else:
        has_header = len(table.rows) == count + 1 or _is_header(table, options, None)
        key, cases, how = None, table.below(has_header), "in order"
        _check_order(data, table, cases, has_header)
    cases = replace(cases, names=table.rows[0] if has_header else None)

    free = [j for j in range(table.width) if j != key]
    only = len(free) == 1 and options.label is None
    label = free[0] if only else find_label(cases, options, free)
    if label is None and options.label is not False:
        raise ValueError("no column looks like classes. Pick one with label=.")
    y = None if label is None else to_labels(cases.column(label), cases.lines)
    columns = other_columns(cases, [j for j in free if j != label], options.decimal)
    renamed = {f"{n} ({file.name})" if n in data.columns else n: c for n, c in columns.items()}
    return noting(
        replace(data, y=y, columns=data.columns | renamed),
        y=label is not None and f"{shown(cases.name(label))} of {file.name}, {how}",
    )


def _is_header(table: Table, options: Options, key: int | None) -> bool:
    """Whether the first row, which is no curve's by its id, holds names."""
    first = table.rows[0]
    if key is not None:
        return not any(first[j] in table.column(j)[1:] for j in range(len(first)) if j != key)
    known = (is_label_name(c) or is_bookkeeping_name(c) or c == options.label for c in first)
    above_numbers = len(table.rows) > 1 and not any(map(is_numeric, first))
    above_numbers = above_numbers and all(map(is_numeric, table.column(table.width - 1)[1:]))
    return (any(known) and first not in table.rows[1:]) or above_numbers


def _spellings(cell: str) -> list[str]:
    """An id as it is, and as a file's name without folders and suffix."""
    path = PurePosixPath(cell.replace("\\", "/") or "-")
    stem = re.sub(r"\.[A-Za-z]\w{0,3}$", "", path.name)
    return [str(path).casefold(), stem.casefold()]


def _shared_ids(data: Dataset, table: Table) -> tuple[str, int, list[int]] | None:
    """The curves' column and the table's that hold the same ids, and each curve's row."""
    best: tuple[int, str, int, list[list[int]]] = (0, "", 0, [])
    for j in range(table.width if table.width > 1 else 0):
        index: dict[str, list[int]] = {}
        for i, cell in enumerate(table.column(j)):
            for spelling in {*_spellings(cell)}:
                index.setdefault(spelling, []).append(i)
        for name, ids in data.columns.items():
            if not (is_bookkeeping_name(name) or len(np.unique(ids)) == len(ids)):
                continue
            rows = [index.get(_spellings(str(value))[0], []) for value in ids]
            score = sum(len(found) == 1 for found in rows) + sum(map(bool, rows))
            if score > best[0] and 2 * len(index) > len(table.rows):
                best = score, name, j, rows
    score, name, j, rows = best
    if 2 * score < len(data.x):
        return None
    for problem, wrong in (("no row", lambda n: n == 0), ("several rows", lambda n: n > 1)):
        ids = data.columns[name]
        if bad := [shown(str(i)) for i, r in zip(ids, rows, strict=True) if wrong(len(r))]:
            raise ValueError(f"it has {problem} for {some(bad)}. Each curve's id needs one row.")
    return name, j, [found[0] for found in rows]


def _check_order(data: Dataset, table: Table, cases: Table, has_header: bool) -> None:
    """Without shared ids, only the order ties labels to curves."""
    if len(cases.rows) != len(data.x):
        raise ValueError(
            f"it has {len(cases.rows)} rows for {len(data.x)} curves, and none of their ids. Give "
            "each curve one row, or add a column of ids."
        )
    own_ids = [name for name in data.columns if is_id_name(name)]
    if own_ids and has_header and table.width > 1 and any(map(is_id_name, table.rows[0])):
        raise ValueError(
            f"its ids match none of the curves', which start with "
            f"{shown(str(data.columns[own_ids[0]][0]))}. Spell them alike."
        )
    if has_header and table.rows[0] in table.rows[1:] and table.rows[0] != ["0"]:
        raise ValueError(f"it has {len(table.rows)} labels for {len(data.x)} curves.")
    if "file" in data.columns:
        warn(
            "The labels have no ids, so they were matched to the files in the order of "
            'columns["file"]. Add a column of file names to be sure.'
        )
