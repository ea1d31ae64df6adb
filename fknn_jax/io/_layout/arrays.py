"""Finding the curves, grid and labels among the named arrays of a MATLAB, NumPy or R file."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax.io._axis import header_label
from fknn_jax.io._dataset import (
    Dataset,
    abbreviated,
    default_grid,
    notes_of,
    with_grid_label,
    with_notes,
)
from fknn_jax.io._layout.label import find_label, forms_classes, with_label_and_columns
from fknn_jax.io._layout.names import (
    SPLITS,
    is_axis_name,
    is_label_name,
    is_position_name,
    key,
    numbers_in,
)
from fknn_jax.io._options import Options
from fknn_jax.io._positions import approximate_numbers
from fknn_jax.io._steps import is_count, is_monotonic, smooth_axis
from fknn_jax.io._table import Arrays, Table
from fknn_jax.io._values import as_cell, quoted

_SPLIT_NAMES = SPLITS | {"fold", "split"}
"""Names of vectors in a data file that assign curves to folds or to training and test sets. Such a
vector is taken as the class labels only if the user asks for it.
"""

Grids = dict[str, Float[np.ndarray, " T"]]
"""Vectors that could be the grid of the curves, by their names in the file."""


def read_arrays(
    arrays: Arrays, options: Options, as_table: Callable[[Table, Options], Dataset]
) -> Dataset:
    """Build a `Dataset` from named arrays, by finding the curves, grid and labels among them.

    If no vector can be the grid of the matrix of curves, the matrix is passed to `as_table`, which
    reads it like a table without a header.
    """
    name = _curves_name(arrays, options.variable)
    x = np.atleast_2d(arrays[name]).astype(np.float64)
    if np.isinf(x).any():
        raise ValueError(f"{quoted(name)} has an infinite value. Make it NaN if it is missing.")
    others = {  # the remaining vectors, including matrices with a single row or column
        n: a.ravel() for n, a in arrays.items() if n != name and a.size == max(a.shape or [0])
    }
    across, down = (_grid_candidates(others, size, options) for size in (x.shape[-1], len(x)))
    if x.ndim == 2 and _has_curves_in_columns(x, across, down, options):
        x, across = x.T, down
    if across or x.ndim == 3:
        options.refuse("arrays", "curve", "long", "header")
        data = _on_grid(x[:, 0] if x.ndim == 3 and x.shape[1] == 1 else x, across, others)
    else:
        data = _read_without_grid(x, others, options, as_table)
    data = with_notes(data, x=", ".join(filter(None, [quoted(name), notes_of(data).get("x")])))
    per_curve = {n: a for n, a in others.items() if len(a) == len(data.x) and n not in across}
    return _with_label_and_columns(data, per_curve, options)


def _curves_name(arrays: Arrays, wanted: str | None) -> str:
    """Return the name of the array of curves: `wanted` if given, or else the largest numeric array.

    An error asks for `variable=` if `wanted` is not found, or if another array is similar to the
    largest in shape or size, as `x_test` is to `x_train`.
    """
    numeric = {n: a for n, a in arrays.items() if a.dtype.kind in "iuf" and 1 <= a.ndim <= 3}
    found = sorted(numeric, key=lambda name: -numeric[name].size)
    if not found:
        raise ValueError("it holds no array of numbers with one to three axes.")
    largest = numeric[found[0]]

    def is_similar(array: np.ndarray) -> bool:
        same_points = array.shape[1:] == largest.shape[1:] and len(array) > 1 and array.ndim > 1
        return same_points or (array.ndim == largest.ndim and 2 * array.size > largest.size)

    similar = [name for name in found if is_similar(numeric[name])]
    if wanted in numeric or (wanted is None and len(similar) == 1):
        return wanted or found[0]
    listed = abbreviated(
        [f"{quoted(n)} {numeric[n].shape}" for n in (found if wanted else similar)]
    )
    raise ValueError(f"the curves could be any of {listed}. Pick one with variable=.")


def _grid_candidates(vectors: Arrays, size: int, options: Options) -> Grids:
    """Return the vectors of length `size` that could be the grid, because they rise or fall.

    A vector that only counts from 0 or 1 is skipped unless `grid=` names it. If some candidates are
    named like an axis, such as `wavelength`, only those are returned.
    """
    if options.grid is False:
        return {}
    found = {}
    for name, vector in vectors.items():
        if len(vector) == size and (options.grid == name or not isinstance(options.grid, str)):
            text = vector.dtype.kind == "U"
            values = (
                approximate_numbers(numbers_in(vector.tolist()) or [])
                if text
                else vector.astype(np.float64)
            )
            if is_monotonic(values) and (options.grid == name or not is_count(values)):
                found[name] = values
    return {name: grid for name, grid in found.items() if is_position_name(name)} or found


def _has_curves_in_columns(
    x: Float[np.ndarray, "a b"], across: Grids, down: Grids, options: Options
) -> bool:
    """Return whether the matrix `x` has one curve per column, judging by which axis has a grid.

    `across` holds the candidate grids with one value per column of `x`, and `down` holds those with
    one value per row.
    """
    if options.layout or not down or across.keys() == down.keys():
        return bool(down) and options.layout == "columns"
    named_across, named_down = (any(map(is_position_name, grids)) for grids in (across, down))
    if named_across != named_down:
        return named_down
    if across:
        raise ValueError(
            f"the grid could be {quoted(min(across))} or {quoted(min(down))}. Pass "
            'layout="rows" if each row is a curve, or layout="columns" if each column is.'
        )
    return isinstance(options.grid, str) or smooth_axis(x[:200, :200]) == 0


def _on_grid(x: Float[np.ndarray, "n *channels T"], grids: Grids, vectors: Arrays) -> Dataset:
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
    label = header_label(vectors[name].astype(str).tolist(), name if is_axis_name(name) else "")
    return with_notes(with_grid_label(Dataset(x, None, grid), label), grid=quoted(name))


def _read_without_grid(
    x: Float[np.ndarray, "a b"],
    others: Arrays,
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
    return is_label_name(name) or key(name) == "y"


def _with_label_and_columns(data: Dataset, vectors: Arrays, options: Options) -> Dataset:
    """Add a file's `vectors`, each with one value per curve, to `data`. The one that looks like
    class labels becomes `y`, and the rest become the metadata in `Dataset.columns`.
    """
    if data.y is not None or not (vectors or isinstance(options.label, str)):
        return data
    cells = [list(map(as_cell, vector.tolist())) for vector in vectors.values()]
    rows = [[column[i] for column in cells] for i in range(len(data.x))]
    table, all_columns = (
        Table(rows, list(range(1, len(rows) + 1)), list(vectors)),
        range(len(vectors)),
    )
    candidates = [j for j in all_columns if options.label or key(table.name(j)) not in _SPLIT_NAMES]
    named_y = [j for j in candidates if key(table.name(j)) == "y" and forms_classes(table, j)]
    label = (
        named_y[0] if named_y and options.label is None else find_label(table, options, candidates)
    )
    return with_label_and_columns(data, table, label, [*all_columns], replace(options, decimal="."))
