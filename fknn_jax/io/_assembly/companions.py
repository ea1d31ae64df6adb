"""Labels and grids from elsewhere: files of their own, and the names of files and folders."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, noting, noting_label, some
from fknn_jax.io._formats.parse import parse_words
from fknn_jax.io._layout import names
from fknn_jax.io._layout.label import described, find_label
from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough, to_positions
from fknn_jax.io._steps import is_count, is_steady, starts_with_filler
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, shown, to_labels

_BEFORE_THE_NUMBER = re.compile(r"^(.*?[^\W_])(?:[\W_]*(?<!\d)\d+\W?)?$")


def _cells(file: Path, options: Options) -> Table:
    table = parse_words(file, options)
    if not table.rows:
        raise ValueError("the file is empty.")
    return table.cut(*table.extent)


def with_grid(data: Dataset, file: Path, options: Options) -> Dataset:
    """Put the curves on the positions in a file: one row or column, with or without a name."""
    if isinstance(data.x, list):
        raise ValueError("one grid cannot serve curves that differ in length or positions.")
    grid = _positions(_cells(file, options), options)
    if len(grid) != data.x.shape[-1]:
        turned = ' If each column is a curve, pass layout="columns".' * (len(grid) == len(data.x))
        raise ValueError(
            f"it has {len(grid)} positions for curves of {data.x.shape[-1]} points.{turned}"
        )
    return noting(replace(data, grid=grid), grid=file.name)


def _positions(table: Table, options: Options) -> Float[np.ndarray, " T"]:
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
    return to_positions(*steady[0], options, table.doubt_points)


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
    titles = [f"{n} ({file.name})" if n in data.columns else n for n in cases.names or ()]
    data = described(data, replace(cases, names=titles or None), label, free, options)
    where = f" of {file.name}, {how}"
    return data if label is None else noting_label(data, cases.name(label), where)


def _is_header(table: Table, options: Options, key: int | None) -> bool:
    """Whether the first row, which is no curve's by its id, holds names."""
    first = table.rows[0]
    if key is not None:
        return not any(first[j] in table.column(j)[1:] for j in range(len(first)) if j != key)
    known = (
        names.is_label_name(c) or names.is_bookkeeping_name(c) or c == options.label for c in first
    )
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
            if not (names.is_bookkeeping_name(name) or len(np.unique(ids)) == len(ids)):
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
    own_ids = [name for name in data.columns if names.is_id_name(name)]
    if own_ids and has_header and table.width > 1 and any(map(names.is_id_name, table.rows[0])):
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


def labels_from_names(data: Dataset, source: str | re.Pattern[str]) -> Dataset:
    """`source` is "folder", "name", or a pattern whose first group is the label."""
    if source == "folder":
        if "folder" not in data.columns:
            raise ValueError('labels_from="folder" needs files that lie in several folders.')
        labels = [str(folder).rpartition("/")[2] for folder in data.columns["folder"]]
        return noting(
            replace(data, y=to_labels(labels, range(len(labels)))), y="the files' folders"
        )
    pattern = _BEFORE_THE_NUMBER if isinstance(source, str) else source
    ids = sorted(filter(names.is_bookkeeping_name, data.columns), key="id".__ne__)
    if not ids:
        raise ValueError("labels_from= finds no ids or file names to take the labels from.")
    labels = []
    for name in map(str, data.columns[ids[0]]):
        match = pattern.search(name)
        if not match or not (label := match[min(1, pattern.groups)]):
            raise ValueError(f"labels_from= finds no label in the name {shown(name)}.")
        labels.append(label)
    if source == "name" and len({*labels}) == len({*data.columns[ids[0]]}) > 2:
        raise ValueError(
            f"without their last number, the names ({shown(labels[0])}, …) still all differ. Pass "
            'a pattern for the class, as in labels_from=re.compile(r"^([^_]+)_").'
        )
    y = to_labels(labels, range(1, len(labels) + 1))
    return noting(replace(data, y=y), y=f"the names in {shown(ids[0])}")


def folders_are_classes(data: Dataset) -> bool:
    """Whether the files lie one level down, in folders named unlike samples or a split."""
    folders = sorted({*data.columns.get("folder", np.array([])).tolist()})
    if not 1 < len(folders) < len(data.x) or any("/" in name or name == "." for name in folders):
        return False
    numbered = [len(run) for run in names.numbered_runs(folders)] == [len(folders)]
    samples = numbered and not names.is_label_name(names.stem(folders[0]))
    return not samples and not names.SPLITS & {name.casefold() for name in folders}
