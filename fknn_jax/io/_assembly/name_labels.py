"""Labels that are spelled in the names of folders, files or curves."""

import re
from dataclasses import replace

import numpy as np

from fknn_jax.io._dataset import Dataset, noting
from fknn_jax.io._layout.names import SPLITS, is_bookkeeping_name, is_label_name, numbered_runs
from fknn_jax.io._values import shown, to_labels

_BEFORE_THE_NUMBER = re.compile(r"^(.*?[^\W_])(?:[\W_]*(?<!\d)\d+\W?)?$")


def labels_from_names(data: Dataset, source: str | re.Pattern[str]) -> Dataset:
    """`source` is "folder", "name", or a pattern whose first group is the label."""
    if source == "folder":
        if "folder" not in data.columns:
            raise ValueError('labels_from="folder" needs files that lie in several folders.')
        names = [str(folder).rpartition("/")[2] for folder in data.columns["folder"]]
        return _labelled(data, names, "the files' folders")

    pattern = _BEFORE_THE_NUMBER if isinstance(source, str) else source
    column = "id" if "id" in data.columns else next(filter(is_bookkeeping_name, data.columns), None)
    if column is None:
        raise ValueError("labels_from= finds no ids or file names to take the labels from.")
    names = []
    for name in map(str, data.columns[column]):
        match = pattern.search(name)
        if not match or not (label := match[min(1, pattern.groups)]):
            raise ValueError(f"labels_from= finds no label in the name {shown(name)}.")
        names.append(label)
    if source == "name" and len({*names}) == len(names) > 2:
        raise ValueError(
            f"without their last number, the names ({shown(names[0])}, …) still all differ. Pass a "
            'pattern for the class, as in labels_from=re.compile(r"^([^_]+)_").'
        )
    return _labelled(data, names, f"the names in {shown(column)}")


def folders_are_classes(data: Dataset) -> bool:
    """Whether the files lie one level down, in folders named unlike samples or a split."""
    folders = data.columns.get("folder", np.array([])).tolist()
    names = sorted({*folders})
    if not 1 < len(names) < len(folders) or any("/" in name or name == "." for name in names):
        return False
    runs = numbered_runs(names)
    numbered = (
        runs and len(runs[0]) == len(names) and not is_label_name(names[0].rstrip("0123456789"))
    )
    return not numbered and not SPLITS & {name.casefold() for name in names}


def _labelled(data: Dataset, names: list[str], source: str) -> Dataset:
    return noting(replace(data, y=to_labels(names, range(1, len(names) + 1))), y=source)
