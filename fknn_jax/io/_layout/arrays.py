"""Finding the curves, grid and labels among the named arrays of a MATLAB, NumPy or R file."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._axis import header_label
from fknn_jax.io._dataset import (
    Dataset,
    PassedOver,
    abbreviated,
    assemble,
    default_grid,
    has_positions,
    notes_of,
    with_correction,
    with_grid_label,
    with_notes,
    with_passed_over,
)
from fknn_jax.io._layout import names
from fknn_jax.io._layout.label import find_label, forms_classes, with_label_and_columns
from fknn_jax.io._options import Options
from fknn_jax.io._steps import is_count, is_monotonic, smooth_axis
from fknn_jax.io._table import Arrays, Table
from fknn_jax.io._values import as_cell, quoted

_SPLIT_NAMES = names.SPLITS | {"fold", "split"}
"""Names of vectors in a data file that assign curves to folds or to training and test sets. Such a
vector is taken as the class labels only if the user asks for it.
"""

Vectors = dict[str, np.ndarray]
"""The arrays of a file that have a single axis, by name."""
Grids = dict[str, Float[np.ndarray, " T"]]
"""Vectors that could be the grid of the curves, by their names in the file."""


def read_arrays(
    arrays: Arrays, options: Options, as_table: Callable[[Table, Options], Dataset]
) -> Dataset:
    """Build a `Dataset` from named arrays, by finding the curves, grid and labels among them.

    If no vector can be the grid of the matrix of curves, the matrix is passed to `as_table`, which
    reads it like a table without a header.
    """
    arrays = replace(arrays, by_name={n: _decoded(n, a) for n, a in arrays.by_name.items()})
    name = _curves_name(arrays, options.variable)
    others, foreign = _vectors_of(arrays, name, options)
    x = arrays.by_name[name]
    if any(np.isinf(part).any() for part in (x if x.dtype == object else [x])):
        raise ValueError(f"{quoted(name)} has an infinite value. Make it NaN if it is missing.")
    grids: Grids = {}
    if x.dtype == object:
        curves = [np.atleast_2d(curve).astype(np.float64) for curve in x]
        data = assemble(curves, [default_grid(c.shape[1]) for c in curves], None, {})
    else:
        data, grids = _read_matrix(np.atleast_2d(x), others, options, as_table)
    data = with_notes(data, x=", ".join(filter(None, [quoted(name), notes_of(data).get("x")])))
    per_curve = {n: a for n, a in others.items() if len(a) == len(data.x) and n not in grids}
    unread = arrays.unread if options.variable is None else []
    lacking = foreign if options.grid is None and not has_positions(data) else []
    data = with_passed_over(data, [*unread, *lacking])
    return _with_label_and_columns(data, per_curve, options)


def _decoded(name: str, array: np.ndarray) -> np.ndarray:
    """Return a matrix of one-hot labels as a vector of class numbers, and any other array as is."""
    if not _is_label(name) or array.ndim != 2 or array.dtype.kind not in "biuf" or 1 in array.shape:
        return array
    is_one_hot = np.isin(array, (0, 1)).all() and (array.sum(axis=1) == 1).all()
    return array.argmax(axis=1) if is_one_hot else array


def _read_matrix(
    x: np.ndarray, others: Vectors, options: Options, as_table: Callable[[Table, Options], Dataset]
) -> tuple[Dataset, Grids]:
    """Return the curves in an array with two or three axes, and the vector that became their grid.

    `others` are the file's vectors. Complex values become a real and an imaginary channel.
    """
    x = x.astype(np.complex128 if x.dtype.kind == "c" else np.float64)
    correction = ""
    if x.ndim == 3:
        x, correction = _as_cases_channels_points(x, others, options)
    elif options.layout == "channels":
        options.refuse("a matrix", "layout")
    across, down = (_grid_candidates(others, size, options) for size in (x.shape[-1], len(x)))
    if x.ndim == 2 and _has_curves_in_columns(np.abs(x), across, down, options):
        x, across = x.T, down
    channels = None
    if x.dtype.kind == "c":
        channels = ("real", "imaginary") if x.ndim == 2 else None
        x = np.concatenate([part.reshape(len(x), -1, x.shape[-1]) for part in (x.real, x.imag)], 1)
        correction = "the real parts of the complex values are followed by the imaginary parts"
    if not across and x.ndim == 2:
        return _read_without_grid(x, others, options, as_table), {}
    options.refuse("arrays", "curve", "long", "header")
    data = _on_grid(x[:, 0] if x.ndim == 3 and x.shape[1] == 1 else x, across, others)
    return with_correction(replace(data, channels=channels), correction), across


def _as_cases_channels_points(
    x: np.ndarray, vectors: Vectors, options: Options
) -> tuple[np.ndarray, str]:
    """Return an array with its three axes in the order (cases, channels, points), and a description
    of the change if they were in another.

    The cases are on the first axis, unless only another matches the labels. The points are on the
    middle axis if only that matches a grid, or if the last is far too short for them. If the last
    axis is merely the shorter and rougher one, there is a warning.
    """
    shape = x.shape
    n_labels = {
        len(vector) for name, vector in vectors.items() if _is_label(name) or name == options.label
    }
    x = np.moveaxis(x, next((axis for axis in (0, 2, 1) if shape[axis] in n_labels), 0), 0)
    _, middle, last = x.shape
    on_middle, on_last = (bool(_grid_candidates(vectors, n, options)) for n in (middle, last))
    if options.layout:
        turn = options.layout == "channels"
    elif on_middle != on_last and len(x) != middle:
        turn = on_middle and (middle > last)
    else:
        sample = np.nan_to_num(x[:20].real)
        down, across = (np.abs(np.diff(sample, axis=a)).sum() / sample.size for a in (1, 2))
        is_doubtful = middle > last and not on_last and (last == 1 or down < 1.5 * across)
        turn = is_doubtful and last <= 16 and middle >= 4 * last
        if is_doubtful and not turn:
            warn(
                f"The array {x.shape} was read as {middle} channels of {last} points. Pass "
                'layout="channels" if time is its middle axis, or layout="rows" to confirm it.'
            )
    x = x.swapaxes(1, 2) if turn else x
    change = f"the array {shape} was turned into (cases, channels, points)"
    return x, change if x.shape != shape and not options.layout else ""


def _vectors_of(arrays: Arrays, name: str, options: Options) -> tuple[Vectors, list[PassedOver]]:
    """Return the file's vectors that may describe the curves `name`, and a record of those that
    would fit as its grid but belong to another matrix.

    A vector belongs to the matrix with which it shares most: its structure, or words of its name,
    as `y_test` does with `x_test`. One that the user names always counts.
    """

    def words(title: str) -> set[str]:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z0-9])|(?<=^[XYxy])(?=t[re])", " ", title)
        return {*re.findall(r"[^\W_]+", f"{arrays.structures.get(title, '')} {spaced}".casefold())}

    def is_vector(array: np.ndarray) -> bool:
        return array.size == max(array.shape) and array.dtype.kind not in "Oc"

    x = arrays.by_name[name]
    rivals = [n for n, a in arrays.by_name.items() if n != name and not is_vector(a)]
    vectors, foreign = {}, []
    for title, array in arrays.by_name.items():
        if title == name or not is_vector(array):
            continue
        fitting = [n for n in rivals if array.size in arrays.by_name[n].shape]
        owner = max([name, *fitting], key=lambda n: len(words(n) & words(title)))
        if owner == name or title in (options.grid, options.label):
            vectors[title] = array.ravel()
        elif _grid_candidates({title: array.ravel()}, x.shape[-1], options):
            what = f"the grid {quoted(title)}, which seems to belong to {quoted(owner)}"
            foreign.append(PassedOver(what, f"Pass grid={title!r} to use it, or grid=False."))
    return vectors, foreign


def _curves_name(arrays: Arrays, wanted: str | None) -> str:
    """Return the name of the array of curves: `wanted` if given, or else the largest numeric array.

    An error asks for `variable=` if `wanted` is not found, or if another array is similar to the
    largest in shape or size, as `x_test` is to `x_train`.
    """
    numeric = {n: a for n, a in arrays.by_name.items() if a.dtype.kind in "iufcO"}
    sizes = {n: sum(map(np.size, a)) if a.dtype == object else a.size for n, a in numeric.items()}
    found = sorted(numeric, key=lambda name: -sizes[name])
    if not found:
        raise ValueError("it holds no array of numbers with one to three axes.")
    largest = numeric[found[0]]

    def is_similar(name: str) -> bool:
        array = numeric[name]
        same_points = array.shape[1:] == largest.shape[1:] and len(array) > 1 and array.ndim > 1
        return same_points or (array.ndim == largest.ndim and 2 * sizes[name] > sizes[found[0]])

    similar = list(filter(is_similar, found))
    if wanted in numeric or (wanted is None and len(similar) == 1):
        return wanted or found[0]
    listed = abbreviated(
        [f"{quoted(n)} {numeric[n].shape}" for n in (found if wanted else similar)]
    )
    raise ValueError(f"the curves could be any of {listed}. Pick one with variable=.")


def _grid_candidates(vectors: Vectors, size: int, options: Options) -> Grids:
    """Return the vectors of length `size` that could be the grid, because they rise or fall.

    A vector that only counts from 0 or 1 is skipped unless `grid=` names it. If some candidates are
    named like an axis, such as `wavelength`, only those are returned.
    """
    if options.grid is False:
        return {}
    found = {}
    for name, vector in vectors.items():
        if len(vector) == size and (options.grid == name or not isinstance(options.grid, str)):
            is_text = vector.dtype.kind == "U"
            values = names.positions_in(vector.tolist()) if is_text else vector.astype(np.float64)
            if is_monotonic(values) and (options.grid == name or not is_count(values)):
                found[name] = values
    return {name: grid for name, grid in found.items() if names.is_position_name(name)} or found


def _has_curves_in_columns(
    x: Float[np.ndarray, "a b"], across: Grids, down: Grids, options: Options
) -> bool:
    """Return whether the matrix `x` has one curve per column, judging by which axis has a grid.

    `across` holds the candidate grids with one value per column of `x`, and `down` holds those with
    one value per row.
    """
    if options.layout or not down or across.keys() == down.keys():
        return bool(down) and options.layout == "columns"
    named_across, named_down = (any(map(names.is_position_name, grids)) for grids in (across, down))
    if named_across != named_down:
        return named_down
    if across:
        raise ValueError(
            f"the grid could be {quoted(min(across))} or {quoted(min(down))}. Pass "
            'layout="rows" if each row is a curve, or layout="columns" if each column is.'
        )
    return isinstance(options.grid, str) or smooth_axis(x[:200, :200]) == 0


def _on_grid(x: Float[np.ndarray, "n *channels T"], grids: Grids, vectors: Vectors) -> Dataset:
    """Return a `Dataset` of the curves `x` on the only grid in `grids`, or on 1 … T if there is
    none. Several candidate grids are an error.

    `vectors` has the same grids as the file stores them, which may be as text that shows the unit.
    """
    if len(grids) > 1:
        raise ValueError(
            f"the grid could be any of {abbreviated(list(grids))}. Pick one with grid=."
        )
    if not grids:
        return Dataset(x, None, default_grid(x.shape[-1]))
    [(name, grid)] = grids.items()
    title = name if names.is_axis_name(name) else ""
    label = header_label(vectors[name].astype(str).tolist(), title)
    return with_notes(with_grid_label(Dataset(x, None, grid), label), grid=quoted(name))


def _read_without_grid(
    x: Float[np.ndarray, "a b"],
    others: Vectors,
    options: Options,
    as_table: Callable[[Table, Options], Dataset],
) -> Dataset:
    """Read the curves in a matrix for which the file has no grid vector, by converting it to a
    table of text and passing that to the reader `as_table`.

    Each column is taken as a curve if the file's other vectors, `others`, seem to hold one label
    per column and none has one value per row.
    """
    if isinstance(options.grid, str):
        raise ValueError(
            f"grid={options.grid!r} names no vector that rises or falls along the curves."
        )
    if len(x) == 1:
        return _on_grid(x, {}, others)
    sizes = {len(vector) for vector in others.values()}
    labels = {len(vector) for name, vector in others.items() if _is_label(name)}
    one_per_column = x.shape[1] in labels or (x.shape[1] - 1 in sizes and is_monotonic(x[:, 0]))
    if options.layout is None and one_per_column and len(x) not in sizes:
        options = replace(options, layout="columns")
    if isinstance(options.label, str) or (options.label is None and others):
        options = replace(options, label=False)
    rows = [list(map(as_cell, row)) for row in x.tolist()]
    table = Table(rows, list(range(1, len(x) + 1)))
    return as_table(table, replace(options, header=bool(options.header), decimal="."))


def _is_label(name: str) -> bool:
    return names.is_label_name(name) or names.key(name) == "y"


def _with_label_and_columns(data: Dataset, vectors: Vectors, options: Options) -> Dataset:
    """Add a file's `vectors`, each with one value per curve, to `data`. The one that looks like
    class labels becomes `y`, and the rest become the metadata in `Dataset.columns`.
    """
    if data.y is not None or not (vectors or isinstance(options.label, str)):
        return data
    cells = [list(map(as_cell, vector.tolist())) for vector in vectors.values()]
    rows = [[column[i] for column in cells] for i in range(len(data.x))]
    table = Table(rows, list(range(1, len(rows) + 1)), list(vectors))
    keys = dict(enumerate(map(names.key, vectors)))
    candidates = [j for j in keys if options.label or keys[j] not in _SPLIT_NAMES]
    label = next((j for j in candidates if keys[j] == "y" and forms_classes(table, j)), None)
    if label is None or options.label is not None:
        label = find_label(table, options, candidates)
    return with_label_and_columns(data, table, label, [*keys], replace(options, decimal="."))
