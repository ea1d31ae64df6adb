"""Finding the column of class labels in a table, and distinguishing it from ids and replicate
numbers.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, with_correction, with_label_note
from fknn_jax.io._layout import names
from fknn_jax.io._options import Options
from fknn_jax.io._positions import is_clock, is_date
from fknn_jax.io._table import Table
from fknn_jax.io._values import is_numeric, quoted, to_column, to_labels, whole_number


def with_label_and_columns(
    data: Dataset, cases: Table, label: int | None, others: list[int], options: Options
) -> Dataset:
    """Return `data` with the class labels and other metadata of its curves, from the table `cases`.

    `cases` has one row per curve. Its column `label`, if given, becomes `y`. The columns listed in
    `others` go to `Dataset.columns`, unless they have neither a name nor any content.
    """
    if cases.filled:
        filled = cases.listing(cases.filled)
        data = with_correction(data, f"the empty cells of {filled} were filled from above")
    columns = dict(data.columns)
    for j in others:
        cells, name = cases.column(j), cases.name(j)
        if j != label and (any(cells) or (cases.names and cases.names[j])):
            while name in columns:
                name += f" ({j})"
            columns[name] = to_column(cells, options.decimal, names.is_id_or_replicate_name(name))
    if label is None:
        return replace(data, columns=columns)
    y = to_labels(cases.column(label), cases.lines, cases.declared.get(label, ()))
    return with_label_note(replace(data, y=y, columns=columns), cases.name(label))


def filled_down(table: Table) -> Table:
    """Fill in the ids and labels that are written only on the first of their rows, as merged cells
    are saved.

    Such a column is written at equal intervals. A column of ids or labels may also have unequal
    ones, if no value is written twice. Other columns of text with the same gaps are filled too.
    """
    sparse = {}
    for j in range(table.width):
        if is_numeric(table.name(j)):  # A position.
            continue
        is_key = names.is_group_name(table.name(j)) or names.is_label_name(table.name(j))
        first = table.rows[0][j] if j < len(table.rows[0]) else ""
        if first and (is_key or not is_numeric(first)) and "" in (cells := table.column(j)):
            sparse[j] = tuple(i for i, cell in enumerate(cells) if cell)

    def is_merged(j: int) -> bool:
        runs = np.diff([*sparse[j], len(table.rows)])
        n_values = len({table.rows[i][j] for i in sparse[j]})
        if names.is_group_name(table.name(j)) and n_values == len(runs):
            return n_values > 1 and runs.mean() >= 1.5
        is_once = names.is_label_name(table.name(j)) and n_values == len(runs)
        return n_values > 1 and runs.min() > 1 and (is_once or np.ptp(runs) == 0)

    patterns = {sparse[j] for j in sparse if is_merged(j)}
    columns = [j for j in sparse if sparse[j] in patterns]
    if not columns:
        return table
    rows = [list(row) for row in table.rows]
    for above, row in pairwise(rows):
        for j in columns:
            if j < min(len(row), len(above)) and not row[j]:
                row[j] = above[j]
    return replace(table, rows=rows, filled=tuple(columns))


def chosen_label(table: Table, options: Options) -> int | None:
    """Return the index of the column that the user's `label=` names, or None if it names none."""
    return None if options.label_column is None else table.locate(options.label_column, "label")


def find_label(
    table: Table, options: Options, candidates: list[int], fallback_names: Collection[str] = ()
) -> int | None:
    """Return the index of the label column among `candidates`, or None if there is none.

    The user's `label=` decides if it is given. Otherwise the label is the column named like `label`
    or `class`, or else the column with one of the `fallback_names`, or else the column whose values
    repeat like classes. If several columns qualify equally, an error asks the user to pick one.
    """
    if options.label is not None:
        label = chosen_label(table, options)
        if label is not None and label not in candidates:
            raise ValueError(f"{quoted(table.name(label))} cannot be label and part of the curve.")
        return label
    named = [j for j in candidates if names.is_label_name(table.name(j))]
    named = named or [j for j in candidates if names.key(table.name(j)) in fallback_names]
    found = named or [j for j in candidates if forms_classes(table, j)]
    if not found:
        return None
    if len(found) > 1:
        raise ValueError(
            f"the label could be any of {table.listing(found)}. Pick one, as in "
            f"{_label_option(table, found[0])}, or pass label=False."
        )
    if not named and (doubt := _reason_for_doubt(table, found[0], candidates)):
        warn(
            f"{quoted(table.name(found[0]))} was taken as the label, but {doubt}. Pass "
            f"{_label_option(table, found[0])} to confirm it, or label=False."
        )
    return found[0]


def forms_classes(table: Table, j: int) -> bool:
    """Return whether column `j` could hold class labels, because it has repeated text or integers.

    At least a tenth of the cells must be repeats, so that a column of ids with an accidental
    duplicate does not qualify. Neither does a constant column, or one named like an id, a replicate
    or a setting of the instrument.
    """
    cells = [cell for cell in table.column(j) if cell]
    distinct = set(cells)
    return (
        1 < len(distinct) < len(cells)
        and len(distinct) <= 0.9 * len(cells)
        and not names.is_id_or_replicate_name(table.name(j))
        and not names.is_setting_name(table.name(j))
        and (table.holds_text(j) or all(whole_number(cell) is not None for cell in distinct))
    )


def _label_option(table: Table, j: int) -> str:
    """Return the text `label=...` that selects column `j`, for use in a message."""
    return f"label={table.names[j]!r}" if table.names and table.names[j] else f"label={j}"


def _reason_for_doubt(table: Table, j: int, candidates: list[int]) -> str | None:
    """Return why column `j`, the guessed label, may not hold classes, as a phrase for a warning.

    The result is None if there is no reason for doubt.
    """
    cells = table.column(j)
    sizes = Counter(cells)
    if 2 * list(sizes.values()).count(1) >= len(cells):
        return "half of its values or more occur only once, like ids"
    name = table.name(j)
    named_like_channels = names.key(name) in ("channel", "sensor", "variable")
    if named_like_channels or names.are_channels(sizes) or names.is_time_name(name):
        return "it may hold the channels or the times of a recording"
    if all(is_date(cell) or is_clock(cell) for cell in sizes):
        return "it holds dates or times"
    if _counts_replicates(table, j, candidates):
        return "it counts up and starts again repeatedly, like a replicate number"
    numbered = len(names.longest_run(list(sizes))) == len(sizes)
    if table.names and numbered and len(sizes) > max(3, 2 * len(cells) / len(sizes)):
        return f"it has {len(sizes)} numbered values with few curves each, like ids of samples"
    return None


def _counts_replicates(table: Table, j: int, candidates: list[int]) -> bool:
    """Return whether column `j` looks like replicate numbers rather than class labels.

    It does if it runs 1, 2, 3, 1, 2, 3, or if it holds a count or single characters that never
    repeat within the groups of rows that another column forms.
    """
    cells = table.column(j)
    distinct = list(dict.fromkeys(cells))
    counts = [whole_number(cell) for cell in distinct] == list(range(1, len(distinct) + 1))
    if table.names and counts and len(distinct) > 2:
        pairs = pairwise(cells)
        if all(whole_number(b) in (1, (whole_number(a) or 0) + 1) and a != b for a, b in pairs):
            return True
    if not counts and any(len(cell) > 1 for cell in distinct):
        return False
    samples = (table.column(other) for other in candidates if other != j)
    return any(
        2 * len({*sample}) <= len(cells) == len({*zip(sample, cells, strict=True)})
        for sample in samples
    )
