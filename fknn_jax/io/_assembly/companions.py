"""Add labels or a grid to curves, from separate files or from the names of files and folders."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._axis import column_label
from fknn_jax.io._dataset import Dataset, abbreviated, with_grid_label, with_label_note, with_notes
from fknn_jax.io._formats.parse import parse_small_table
from fknn_jax.io._layout import names
from fknn_jax.io._layout.label import find_label, with_label_and_columns
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers, to_positions
from fknn_jax.io._steps import is_count, is_monotonic, starts_with_placeholder
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, quoted, to_labels

_BEFORE_THE_NUMBER = re.compile(r"^(.*?[^\W_])(?:[\W_]*(?<!\d)\d+\W?)?$")
"""The pattern that captures a name without its final number, such as `oak` in `oak_12`."""


def _read_table(file: Path, options: Options) -> Table:
    """Read a file of labels or positions as a table, without empty columns at either side."""
    table = parse_small_table(file, options)
    if not table.rows:
        raise ValueError("the file is empty.")
    return table.cut(*table.extent)


def with_grid(data: Dataset, file: Path, options: Options) -> Dataset:
    """Return the data set with its grid replaced by the positions in `file`.

    The positions are one row or one column of the file, with or without a heading.
    """
    if isinstance(data.x, list):
        raise ValueError("one grid cannot be used for curves that differ in length or positions.")
    grid, label = _positions(_read_table(file, options), options)
    if len(grid) != data.x.shape[-1]:
        message = f"it has {len(grid)} positions for curves of {data.x.shape[-1]} points."
        if len(grid) == len(data.x):
            message += ' If each column is a curve, pass layout="columns".'
        raise ValueError(message)
    return with_notes(with_grid_label(replace(data, grid=grid), label), grid=file.name)


def _positions(table: Table, options: Options) -> tuple[Float[np.ndarray, " T"], str | None]:
    """Return the grid and its axis title, from the table of a file that lists grid positions.

    The grid is the table's only strictly monotonic column, or row if the table is wide, without any
    heading. Row numbers (1, 2, 3, …) are taken only if nothing else is monotonic.
    """
    if len(table.rows) > table.width:
        series = [(table.column(j), table.lines) for j in range(table.width)]
    else:
        series = [(row, [n] * len(row)) for row, n in zip(table.rows, table.lines, strict=True)]
    # pandas writes a 0 above an unnamed column, and a blank above the row numbers beside it.
    first_cells = approximate_numbers([cells[0] for cells, _ in series])
    has_heading = not np.isfinite(first_cells).all() or starts_with_placeholder(
        approximate_numbers(series[0][0][:3])
    )
    start = int(has_heading)
    numbers = [approximate_numbers(cells[start:]) for cells, _ in series]
    monotonic = [i for i, values in enumerate(numbers) if is_monotonic(values)]
    candidates = [i for i in monotonic if not is_count(numbers[i])]
    if not candidates:
        candidates = monotonic[:1]
    if len(candidates) != 1:
        raise ValueError(
            f"{len(candidates)} of its rows or columns rise or fall, but a grid needs exactly one."
        )
    cells, lines = series[candidates[0]]
    grid = to_positions(cells[start:], lines[start:], options, table.ambiguous_points)
    return grid, column_label(cells[:start], cells[start])


def with_labels(data: Dataset, file: Path, options: Options, *, by_id: bool = False) -> Dataset:
    """Return the data set with the labels, and any other columns, of the table in `file`.

    Rows are matched to curves by id if the table has the curves' ids, and otherwise in order. With
    `by_id`, a table without those ids is an error.
    """
    table = _read_table(file, options)
    count = len(data.x)
    if len(table.rows) == 1 and table.width in (count, count + 1) and count > 1:
        table = Table([[cell] for cell in table.rows[0]], table.lines * table.width)
    if found := _shared_ids(data, table):
        name, id_column, rows = found
        has_header = 0 not in rows and _is_header(table, options, id_column)
        cases, how = table.part(rows), f"joined on {quoted(name)}"
    elif by_id:
        raise ValueError("it has none of the curves' ids.")
    else:
        has_header = len(table.rows) == count + 1 or _is_header(table, options, None)
        id_column, cases, how = None, table.below(has_header), "in order"
        _check_order(data, table, cases, has_header)
    cases = replace(cases, names=table.rows[0] if has_header else None)

    other_columns = [j for j in range(table.width) if j != id_column]
    single_choice = len(other_columns) == 1 and options.label is None
    label = other_columns[0] if single_choice else find_label(cases, options, other_columns)
    if label is None and options.label is not False:
        raise ValueError("no column looks like class labels. Pick one with label=.")
    titles = [f"{n} ({file.name})" if n in data.columns else n for n in cases.names or ()]
    data = with_label_and_columns(
        data, replace(cases, names=titles or None), label, other_columns, options
    )
    where = f" of {file.name}, {how}"
    return data if label is None else with_label_note(data, cases.name(label), where)


def _is_header(table: Table, options: Options, id_column: int | None) -> bool:
    """Return whether the first row of a table of labels holds column names.

    `id_column` is the column of the curves' ids, or None. If there is one, the row is a header
    unless one of its other cells recurs further down. If not, it must hold a familiar name such as
    "class", or be text above a last column of numbers.
    """
    first = table.rows[0]
    if id_column is not None:
        return not any(first[j] in table.column(j)[1:] for j in range(len(first)) if j != id_column)
    familiar = (
        names.is_label_name(c) or names.is_id_or_replicate_name(c) or c == options.label
        for c in first
    )
    above_numbers = len(table.rows) > 1 and not any(map(is_numeric, first))
    above_numbers = above_numbers and all(map(is_numeric, table.column(table.width - 1)[1:]))
    return (any(familiar) and first not in table.rows[1:]) or above_numbers


def _spellings(cell: str) -> list[str]:
    """Return two lower-case forms of an id: in full, and without any folders and file suffix."""
    path = PurePosixPath(cell.replace("\\", "/") or "-")
    stem = re.sub(r"\.[A-Za-z]\w{0,3}$", "", path.name)
    return [str(path).casefold(), stem.casefold()]


def _shared_ids(data: Dataset, table: Table) -> tuple[str, int, list[int]] | None:
    """Find the column of a table of labels that best matches a column of the curves' ids.

    Returns the name of the curves' column, the index of the table's column, and the table row of
    each curve; or None if too few ids match. If enough match, it is an error for a curve to have no
    row or several.
    """
    if table.width < 2:  # A single column can only be the labels.
        return None
    best: tuple[int, str, int, list[list[int]]] = (0, "", 0, [])
    for j in range(table.width):
        index: dict[str, list[int]] = {}
        for i, cell in enumerate(table.column(j)):
            for spelling in {*_spellings(cell)}:
                index.setdefault(spelling, []).append(i)
        for name, ids in data.columns.items():
            if not (names.is_id_or_replicate_name(name) or len(np.unique(ids)) == len(ids)):
                continue
            rows = [index.get(_spellings(str(value))[0], []) for value in ids]
            # An id scores 2 if it matches exactly one row, and 1 if it matches several.
            score = sum(len(found) == 1 for found in rows) + sum(map(bool, rows))
            if score > best[0] and 2 * len(index) > len(table.rows):
                best = score, name, j, rows
    score, name, j, rows = best
    if 2 * score < len(data.x):
        return None
    quoted_ids = [quoted(str(value)) for value in data.columns[name]]
    absent = [id_ for id_, found in zip(quoted_ids, rows, strict=True) if not found]
    repeated = [id_ for id_, found in zip(quoted_ids, rows, strict=True) if len(found) > 1]
    for problem, bad in (("no row", absent), ("several rows", repeated)):
        if bad:
            raise ValueError(
                f"it has {problem} for {abbreviated(bad)}. Each curve's id needs one row."
            )
    return name, j, [found[0] for found in rows]


def _check_order(data: Dataset, table: Table, cases: Table, has_header: bool) -> None:
    """Check that the rows of a table of labels can be matched to the curves by their order.

    `cases` is `table` without any header. It is an error if the counts differ, or if both sides
    have ids, which then failed to match. Matching to files by order gives a warning.
    """
    if len(cases.rows) != len(data.x):
        raise ValueError(
            f"it has {len(cases.rows)} rows for {len(data.x)} curves, and none of their ids. Give "
            "each curve one row, or add a column of ids."
        )
    id_names = [name for name in data.columns if names.is_id_name(name)]
    if id_names and has_header and table.width > 1 and any(map(names.is_id_name, table.rows[0])):
        raise ValueError(
            f"its ids match none of the curves' ids, the first of which is "
            f"{quoted(str(data.columns[id_names[0]][0]))}. Spell them alike in both places."
        )
    if has_header and table.rows[0] in table.rows[1:] and table.rows[0] != ["0"]:
        raise ValueError(f"it has {len(table.rows)} labels for {len(data.x)} curves.")
    if "file" in data.columns:
        warn(
            "The labels have no ids, so they were matched to the files in the order of "
            'columns["file"]. Add a column of file names to be sure.'
        )


def labels_from_names(data: Dataset, source: str | re.Pattern[str]) -> Dataset:
    """Return the data set with labels taken from folder names, file names or ids.

    `source` is "folder" for each file's folder, "name" for each id or file name without its last
    number, or a regular expression whose first group finds the label in the id or file name.
    """
    if source == "folder":
        if "folder" not in data.columns:
            raise ValueError('labels_from="folder" needs files that lie in several folders.')
        labels = [str(folder).rpartition("/")[2] for folder in data.columns["folder"]]
        return with_notes(
            replace(data, y=to_labels(labels, range(len(labels)))), y="the files' folders"
        )
    pattern = _BEFORE_THE_NUMBER if isinstance(source, str) else source
    id_names = list(filter(names.is_id_or_replicate_name, data.columns))
    if not id_names:
        raise ValueError("labels_from= finds no ids or file names to take the labels from.")
    id_name = "id" if "id" in id_names else id_names[0]
    group = 1 if pattern.groups else 0
    labels = []
    for name in map(str, data.columns[id_name]):
        match = pattern.search(name)
        label = match[group] if match else None
        if not label:
            raise ValueError(f"labels_from= finds no label in the name {quoted(name)}.")
        labels.append(label)
    if source == "name" and len({*labels}) == len({*data.columns[id_name]}) > 2:
        raise ValueError(
            f"without their last number, the names ({quoted(labels[0])}, …) still all differ. Pass "
            'a pattern for the class, as in labels_from=re.compile(r"^([^_]+)_").'
        )
    y = to_labels(labels, range(1, len(labels) + 1))
    return with_notes(replace(data, y=y), y=f"the names in {quoted(id_name)}")


def folders_are_classes(data: Dataset) -> bool:
    """Return whether the names of the files' folders should serve as class labels by default.

    The files must lie in several folders, all one level down, with fewer folders than curves. The
    folders must not be numbered like samples (`mouse1`, `mouse2`) or named like `train` and `test`.
    """
    folders = sorted({*data.columns.get("folder", np.array([])).tolist()})
    if not 1 < len(folders) < len(data.x) or any("/" in name or name == "." for name in folders):
        return False
    numbered = [len(run) for run in names.numbered_runs(folders)] == [len(folders)]
    samples = numbered and not names.is_label_name(names.stem(folders[0]))
    return not samples and not names.SPLITS & {name.casefold() for name in folders}
