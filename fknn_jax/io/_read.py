"""The function `read`, which finds the files, reads their curves, and adds labels and a grid."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from fknn_jax.io._assembly.folder import prefix_errors, read_file, read_files
from fknn_jax.io._assembly.grid_file import with_grid
from fknn_jax.io._assembly.label_file import with_labels
from fknn_jax.io._assembly.label_names import labels_from_names, with_class_folders
from fknn_jax.io._assembly.paths import find_files, is_single_file
from fknn_jax.io._checks.labels import check_labels_and_groups
from fknn_jax.io._checks.stage import check_curves, check_file
from fknn_jax.io._dataset import Dataset, with_labelled_grid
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
    """Read curves from tables, from instruments' files, or from MATLAB, NumPy and R files.

    Tables may be text, Excel, Parquet or ARFF. The other formats are JCAMP-DX, `.ts`, Bruker OPUS,
    Thermo OMNIC, SPC, Renishaw WiRE and Agilent `.asp`. Any file may be compressed with gzip, bzip2
    or xz.

    The format and the layout are recognised from the content, so most files need no option. If a
    file can be read in two ways, an error or a warning names the option that decides. Print the
    result to see which parts of the file became the curves, the labels and the grid. Columns are
    given by name, or by position from 0 (negative positions count from the end).

    Args:
        path: A file, a folder, a pattern such as `"spectra/*.txt"`, or a list of them; or a
            table of pandas, polars or pyarrow.
        layout: `"rows"` if each row of the table is a curve, `"columns"` if each column is a curve,
            or `"channels"` if each row is one time point and each column a channel.
            For an array with three axes, `"channels"` means `(n, T, channels)`.
        label: The column of class labels, or False if there is none. In a table with one curve
            per column it names a header row. If `labels_from` is a file, it names a column there.
            If the labels come from names, it says from which, such as `"file"` or `"folder 1"`.
        labels_from: Where else to find the labels: a file of labels; `"folder"` for the name of
            each file's folder; `"name"` for each id or file name without its last number; or a
            compiled regular expression whose first group finds the label in the id or file name.
        grid: A file of positions; the column of positions, in a table with one curve or channel
            per column; or False if the table has none.
        curve: The columns that hold the values of the curves: a list, or a slice of positions.
        long: The columns `(id, position, value)` of a table with one point per row. Each
            further column of measured values is another channel. The id may be a list of columns,
            and the position may be None.
        header: Whether the table's first row holds column names or positions.
        skip: The number of lines to ignore at the top of a table.
        sheet: The name or position of the Excel sheet.
        decimal: The decimal mark. If it is given, thousands may be grouped, as in `1.234,5`.
        encoding: The encoding of a text file that is not Unicode, such as `"cp1250"`.
        variable: The array or data frame that holds the curves, or the block of an OPUS file.
            `label` and `grid` may then name other arrays.
        channel: The column that names each row's channel, in a table with one point per row.
        window: Cut each time series into windows of this many points, and make each window a case.
            With `(steps, hop)`, a window of `steps` points starts every `hop` points.
        day_first: Whether `01/02/2024` is in February. Needed only if the dates do not show it.

    Returns:
        A `Dataset` of the curves with their labels, grid and other columns.

    Raises:
        ValueError: A file is damaged or ambiguous, or an option does not fit it.
        TypeError: An option has the wrong type.
        OSError: A file cannot be opened, or none is found.
        ImportError: The format needs the `excel` or `instruments` extra, which is not installed.
    """
    options = check_options(**{name: given for name, given in locals().items() if name != "path"})
    curve_options = replace(options, label=False) if options.labels_from else options
    data = check_curves(_read_curves(path, curve_options), options)
    if isinstance(options.grid, Path):
        with prefix_errors(options.grid.name):
            data = with_grid(data, options.grid, options)
    several_files = not (hasattr(path, "columns") or is_single_file(path))
    data = _with_labels_from_elsewhere(with_labelled_grid(data), options, several_files)
    check_labels_and_groups(data, options)
    return data


def _with_labels_from_elsewhere(data: Dataset, options: Options, several_files: bool) -> Dataset:
    """Return the data set with the labels that `labels_from=` points to. Without that option,
    unlabelled files take their labels from their folders if those look like classes.
    """
    if isinstance(options.labels_from, Path):
        with prefix_errors(options.labels_from.name):
            return with_labels(data, options.labels_from, options)
    if options.labels_from:
        return labels_from_names(data, options.labels_from, options.label)
    if data.y is None and options.label is None and several_files:
        return with_class_folders(data)
    return data


def _read_curves(source: Any, options: Options) -> Dataset:
    """Read the curves from a data frame, from one file or from several files."""
    if hasattr(source, "columns"):
        kind = "a DataFrame"
        options.refuse(kind, "sheet", "encoding", "skip", "decimal")
        with prefix_errors("the DataFrame"):
            return check_file(curves_in(read_frame(source), kind, options), options)
    files = find_files(source)
    if is_single_file(source):
        with prefix_errors(files[0].name):
            return read_file(files[0], options)
    is_folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
    return read_files(files, options, whole_folder=is_folder)
