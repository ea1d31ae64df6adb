"""Take the labels of curves from the names of their folders, their files or their ids."""

import re
from dataclasses import replace
from typing import Literal

import numpy as np

from fknn_jax._runtime.checks import warn
from fknn_jax.io._assembly.stack import file_id
from fknn_jax.io._dataset import Dataset, with_notes
from fknn_jax.io._layout import names
from fknn_jax.io._options import Column
from fknn_jax.io._values import quoted, to_labels

_BEFORE_THE_NUMBER = re.compile(r"^(.*?[^\W_])(?:[\W_]*(?<!\d)\d+\W?)?$")
"""The pattern that captures a name without its final number, such as `oak` in `oak_12`."""


def labels_from_names(
    data: Dataset, source: str | re.Pattern[str], column: Column | Literal[False] | None = None
) -> Dataset:
    """Return the data set with labels taken from folder names, file names or ids.

    `source` is "folder" for each file's folder, "name" for each id or file name without its last
    number, or a regular expression whose first group finds the label in the id or file name.
    `column` is the entry of `data.columns` that holds the names, if the user has chosen one.
    """
    if column is not None and column not in data.columns:
        raise ValueError(
            f"label= does not apply to labels that come from names, unless it is one of the "
            f"columns {list(data.columns)}."
        )
    if source == "folder":
        if "folder" not in data.columns:
            raise ValueError('labels_from="folder" needs files that lie in several folders.')
        labels = [str(path).rpartition("/")[2] for path in data.columns[str(column or "folder")]]
        return _with_y(data, labels, f"the files' {quoted(str(column)) if column else 'folders'}")
    pattern = _BEFORE_THE_NUMBER if isinstance(source, str) else source
    column = str(column or _column_of_names(data, pattern))
    ids = _names_in(data, column)
    labels = _labels_in(ids, pattern)
    if "" in labels:
        raise ValueError(
            f"labels_from= finds no label in the name {quoted(ids[labels.index('')])}."
        )
    if source == "name" and len({*labels}) == len({*ids}) > 2 and column != "file":
        raise ValueError(
            f"without their last number, the names ({quoted(labels[0])}, …) still all differ. Pass "
            'a pattern for the class, as in labels_from=re.compile(r"^([^_]+)_").'
        )
    return _with_y(data, labels, f"the names in {quoted(column)}")


def _column_of_names(data: Dataset, pattern: re.Pattern[str]) -> str:
    """Return the entry of `data.columns` whose names hold the labels: the ids or the file names.

    Files with several curves have both. The file names are taken if only they give several classes,
    or if the same ids recur in the files and the file names repeat like classes.
    """
    candidates = list(filter(names.is_id_or_replicate_name, data.columns))
    if not candidates:
        raise ValueError("labels_from= finds no ids or file names to take the labels from.")
    if "id" not in candidates:
        return candidates[0]
    ids, files = _names_in(data, "id"), _names_in(data, "file") if "file" in data.columns else []
    if not files or ids == files:
        return "id"
    by_id, by_file = ({*_labels_in(each, pattern)} for each in (ids, files))
    if "" in by_file or len(by_file) < 2:
        return "id"
    files_repeat = len(by_file) < len({*files})
    if "" in by_id or len(by_id) < 2 or (files_repeat and 2 * len({*ids}) <= len(ids)):
        return "file"
    if by_id != by_file and len(by_id) == len({*ids}):
        return "file"
    if by_id != by_file:
        warn(
            "The labels were taken from the names of the curves within the files. Pass "
            'label="id" to confirm that, or label="file" to take them from the file names.'
        )
    return "id"


def _names_in(data: Dataset, column: str) -> list[str]:
    """Return a column of the data set as text, with the file names cut before their suffix."""
    cells = map(str, data.columns[column])
    return list(map(file_id, cells) if column == "file" else cells)


def _labels_in(ids: list[str], pattern: re.Pattern[str]) -> list[str]:
    """Return what the pattern's first group, or the whole pattern, finds in each id, or else ""."""
    matches = map(pattern.search, ids)
    return [(match and match[1 if pattern.groups else 0]) or "" for match in matches]


def _with_y(data: Dataset, labels: list[str], source: str) -> Dataset:
    return with_notes(replace(data, y=to_labels(labels, range(1, len(labels) + 1))), y=source)


def with_class_folders(data: Dataset) -> Dataset:
    """Return the data set with its files' folders as the labels, if those look like classes.

    With several levels of folders, such as class/subject, the labels come from the only level that
    looks like classes, or else from the top one if no folder below it recurs in another.
    """
    if "folder 1" not in data.columns:
        is_class = "folder" in data.columns and _are_classes(data.columns["folder"])
        return labels_from_names(data, "folder") if is_class else data
    levels = [name for name in data.columns if re.fullmatch(r"folder \d", name)]
    classes = [name for name in levels if _are_classes(data.columns[name])]
    is_nested = len({*data.columns[levels[-1]]}) == len({*data.columns["folder"]})
    if len(classes) != 1 and not (classes and is_nested):
        return with_notes(data, y='none; see labels_from="folder" with label="folder 1"')
    others = [name for name in levels if name != classes[0]]
    hint = f'pass data.columns["{others[-1]}"] to fit if its folders are subjects'
    return with_notes(labels_from_names(data, "folder", classes[0]), groups=hint)


def _are_classes(column: np.ndarray) -> bool:
    """Return whether the files' folders at one level look like classes.

    There must be several, but fewer than curves. They must not be numbered like samples (`mouse1`,
    `mouse2`) or named like `train` and `test`.
    """
    folders = sorted({*column.tolist()})
    if not 1 < len(folders) < len(column) or any("/" in name or name == "." for name in folders):
        return False
    numbered = [len(run) for run in names.numbered_runs(folders)] == [len(folders)]
    samples = numbered and not names.is_label_name(names.stem(folders[0]))
    return not samples and not names.SPLITS & {name.casefold() for name in folders}
