"""The check that each case has its own label and group."""

import numpy as np

from fknn_jax._inputs.labels import check_spelling, warn_of_missing_marks
from fknn_jax._inputs.missing_codes import missing_codes_in
from fknn_jax._inputs.response import as_numbers
from fknn_jax._runtime.checks import is_missing, warn
from fknn_jax.io._dataset import Dataset
from fknn_jax.io._layout.names import is_group_name
from fknn_jax.io._options import Options
from fknn_jax.io._values import quoted


def check_labels_and_groups(data: Dataset, options: Options) -> None:
    """Warn of a label that marks a missing value or is a counter, and of empty or inconsistently
    spelt cells in a column that is named like the ids of samples or subjects.

    As `groups`, the empty cells would form one group, and two spellings would split one.
    """
    if data.y is not None:
        warn_of_missing_marks(np.unique(data.y), "the column of labels")
        distinct = as_numbers(np.unique(data.y))
        if np.isfinite(distinct).all() and (codes := missing_codes_in(distinct[:, None])):
            warn(
                f"Case {np.argmax(as_numbers(data.y) == codes[0]) + 1} has the label {codes[0]:g}, "
                "which usually marks a missing value. Enter the true value, or delete the case."
            )
    is_guessed = options.label is None and options.labels_from is None
    if is_guessed and data.y is not None and "file" in data.columns and _cycles(data.y):
        warn(
            "The labels count up and start over from each curve to the next, as a counter does. "
            'Pass layout="channels" if each file is one recording, or label= to confirm them.'
        )
    for name, column in data.columns.items():
        if not is_group_name(name) or column.dtype.kind not in "Uf":
            continue
        is_empty = column == "" if column.dtype.kind == "U" else is_missing(column)
        if is_empty.any() and not is_empty.all():
            warn(
                f"{quoted(name)} is empty in {is_empty.sum()} of the {len(column)} cases, first in "
                f"case {is_empty.argmax() + 1}. Fill it in before you use it for the groups."
            )
        elif not is_empty.any():
            check_spelling(np.unique(column), quoted(name))


def _cycles(y: np.ndarray) -> bool:
    """Return whether four or more numbered classes follow each other in turn throughout."""
    if y.dtype.kind != "i" or np.ptp(y) < 3 or len(y) < 4 * np.ptp(y):
        return False
    return bool(
        np.mean((np.diff(y) == 1) | (y[1:] == y.min())) > 0.95 and np.mean(np.diff(y) == 1) > 0.5
    )
