"""The front door: find the files, read them, and add labels and a grid from elsewhere."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from fknn_jax.io._assembly.companions import (
    folders_are_classes,
    labels_from_names,
    with_grid,
    with_labels,
)
from fknn_jax.io._assembly.folder import naming, read_file, read_files
from fknn_jax.io._assembly.paths import find_files, is_single_file
from fknn_jax.io._assembly.stack import with_origins
from fknn_jax.io._dataset import Dataset
from fknn_jax.io._formats.arrays import read_frame
from fknn_jax.io._layout.decide import curves_in
from fknn_jax.io._options import Options, check_options


def read(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | Any,
    *,
    layout: Literal["rows", "columns", "channels"] | None = None,
    label: str | int | Literal[False] | None = None,
    labels_from: str | os.PathLike[str] | re.Pattern[str] | None = None,
    grid: str | int | os.PathLike[str] | Literal[False] | None = None,
    curve: Sequence[str | int] | slice | None = None,
    long: Sequence[str | int | Sequence[str | int] | None] | None = None,
    header: bool | None = None,
    skip: int | None = None,
    sheet: str | int | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    variable: str | None = None,
    channel: str | int | None = None,
    window: int | tuple[int, int] | None = None,
    day_first: bool | None = None,
) -> Dataset:
    """Read curves from tables, instruments' files, and those of MATLAB, NumPy and R.

    Tables may be text, Excel, Parquet or ARFF. The other formats are JCAMP-DX, `.ts`, Bruker OPUS,
    Thermo OMNIC, SPC, Renishaw WiRE and Agilent `.asp`. Any may be packed by gzip, bzip2 or xz.

    Format and layout are recognised from the content. Most files need no option: where a file can
    be read in two ways, the error or warning says which option decides. Print the result to see
    what was taken for what. Columns are given by name, or by position from 0 (negative from the
    end).

    Args:
        path: A file, a folder, a pattern such as `"spectra/*.txt"`, or a list of them; or a
            table of pandas, polars or pyarrow.
        layout: Whether each of a table's `"rows"` or each of its `"columns"` is a curve, or whether
            its columns are the `"channels"` of a recording.
        label: The column of class labels, or False if there is none. With one curve per column,
            the header row; with a file in `labels_from`, a column of that file.
        labels_from: A file of labels; `"folder"` for each file's folder; `"name"` for each id or
            file name without its last number; or a compiled pattern that finds the label in it.
        grid: A file of positions; the column of positions, in a table with one curve or channel
            per column; or False if the table has none.
        curve: The columns that hold the values of the curves: a list, or a slice of positions.
        long: The columns `(id, position, value)` of a table with one point per row. Each
            further value column is another channel. The id may be a list of columns, and the
            position None.
        header: Whether the table's first row holds column names or positions.
        skip: The number of lines to ignore at the top of a table.
        sheet: The name or position of the Excel sheet.
        decimal: The decimal mark. Once it is given, thousands may be grouped, as in `1.234,5`.
        encoding: The encoding of a text file that is not Unicode, such as `"cp1250"`.
        variable: The array or data frame that holds the curves, or the block of an OPUS file.
            `label` and `grid` may then name other arrays.
        channel: The column that names each row's channel, in a table with one point per row.
        window: Cut recordings into cases of so many steps, or `(steps, hop)` for ones that overlap.
        day_first: Whether `01/02/2024` is in February. Needed only if the dates do not show it.

    Returns:
        The curves with their labels, grid and other columns.

    Raises:
        ValueError: A file is damaged or ambiguous, or an option does not fit it.
        TypeError: An option has the wrong type.
        OSError: A file cannot be opened, or none is found.
        ImportError: The format needs the `excel` or `instruments` extra, which is not installed.
    """
    options = check_options(**{name: given for name, given in locals().items() if name != "path"})
    data = _read_curves(path, replace(options, label=False) if options.labels_from else options)
    data = with_origins(data, options)
    if isinstance(options.grid, Path):
        with naming(options.grid.name):
            data = with_grid(data, options.grid, options)
    if isinstance(options.labels_from, Path):
        with naming(options.labels_from.name):
            return with_labels(data, options.labels_from, options)
    if options.labels_from:
        options.refuse("labels that come from names", "label")
        return labels_from_names(data, options.labels_from)
    several = not (hasattr(path, "columns") or is_single_file(path))
    if data.y is None and label is None and several and folders_are_classes(data):
        return labels_from_names(data, "folder")
    return data


def _read_curves(source: Any, options: Options) -> Dataset:
    if hasattr(source, "columns"):
        options.refuse(kind := "a DataFrame", "sheet", "encoding", "skip", "decimal")
        with naming("the DataFrame"):
            return curves_in(read_frame(source), kind, options)
    files = find_files(source)
    if is_single_file(source):
        with naming(files[0].name):
            return read_file(files[0], options)
    folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
    return read_files(files, options, whole_folder=folder)
