"""Which of some named arrays holds the curves, which the grid, and which the labels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax.io._dataset import Dataset, counted, notes_of, noting, some
from fknn_jax.io._layout.label import described, find_label, forms_classes
from fknn_jax.io._layout.names import SPLITS, is_label_name, is_position_name, key, numbers_in
from fknn_jax.io._options import Options
from fknn_jax.io._positions import rough
from fknn_jax.io._steps import is_count, is_steady, smooth_axis
from fknn_jax.io._table import Arrays, Table
from fknn_jax.io._values import as_cell, shown

_NO_CLASSES = SPLITS | {"fold", "split"}

Grids = dict[str, Float[np.ndarray, " T"]]


def read_arrays(
    arrays: Arrays, options: Options, as_table: Callable[[Table, Options], Dataset]
) -> Dataset:
    """A matrix that no other array gives a grid for is read `as_table`, without a header."""
    name = _curves_name(arrays, options.variable)
    x = np.atleast_2d(arrays[name]).astype(np.float64)
    if np.isinf(x).any():
        raise ValueError(f"{shown(name)} has an infinite value. Make it NaN if it is missing.")
    others = {
        n: a.ravel() for n, a in arrays.items() if n != name and a.size == max(a.shape or [0])
    }
    across, down = (_grids(others, size, options) for size in (x.shape[-1], len(x)))
    if x.ndim == 2 and _runs_down(x, across, down, options):
        x, across = x.T, down
    if across or x.ndim == 3:
        options.refuse("arrays", "curve", "long", "header")
        data = _on_grid(x[:, 0] if x.ndim == 3 and x.shape[1] == 1 else x, across)
    else:
        data = _lone_matrix(x, others, options, as_table)
    data = noting(data, x=", ".join(filter(None, [shown(name), notes_of(data).get("x")])))
    beside = {n: a for n, a in others.items() if len(a) == len(data.x) and n not in across}
    return _described(data, beside, options)


def _curves_name(arrays: Arrays, wanted: str | None) -> str:
    """The one that was asked for, or the largest, if no other is like it."""
    numeric = {n: a for n, a in arrays.items() if a.dtype.kind in "iuf" and 1 <= a.ndim <= 3}
    found = sorted(numeric, key=lambda name: -numeric[name].size)
    if not found:
        raise ValueError("it holds no array of numbers with one to three axes.")
    largest = numeric[found[0]]

    def is_like(array: np.ndarray) -> bool:
        same_points = array.shape[1:] == largest.shape[1:] and len(array) > 1 < array.ndim
        return same_points or (array.ndim == largest.ndim and 2 * array.size > largest.size)

    rivals = [name for name in found if is_like(numeric[name])]
    if wanted in numeric or (wanted is None and len(rivals) == 1):
        return wanted or found[0]
    listed = some([f"{shown(n)} {numeric[n].shape}" for n in (found if wanted else rivals)])
    raise ValueError(f"the curves could be any of {listed}. Pick one with variable=.")


def _grids(vectors: Arrays, size: int, options: Options) -> Grids:
    """The vectors of that size that rise or fall. Those named like an axis rule out the others."""
    if options.grid is False:
        return {}
    found = {}
    for name, vector in vectors.items():
        if len(vector) == size and (options.grid == name or not isinstance(options.grid, str)):
            text = vector.dtype.kind == "U"
            values = rough(numbers_in(vector.tolist()) or []) if text else vector.astype(np.float64)
            if is_steady(values) and (options.grid == name or not is_count(values)):
                found[name] = values
    return {name: own for name, own in found.items() if is_position_name(name)} or found


def _runs_down(x: Float[np.ndarray, "a b"], across: Grids, down: Grids, options: Options) -> bool:
    """Whether another array is the grid of one curve per column."""
    if options.layout or not down or across.keys() == down.keys():
        return bool(down) and options.layout == "columns"
    named_across, named_down = (any(map(is_position_name, own)) for own in (across, down))
    if named_across != named_down:
        return named_down
    if across:
        raise ValueError(
            f"the grid could be {shown(min(across))} or {shown(min(down))}. Pass "
            'layout="rows" if each row is a curve, or layout="columns" if each column is.'
        )
    return isinstance(options.grid, str) or smooth_axis(x[:200, :200]) == 0


def _on_grid(x: Float[np.ndarray, "n *channels T"], grids: Grids) -> Dataset:
    if len(grids) > 1:
        raise ValueError(f"the grid could be any of {some(list(grids))}. Pick one with grid=.")
    if not grids:
        return Dataset(x, None, counted(x.shape[-1]))
    [(name, grid)] = grids.items()
    return noting(Dataset(x, None, grid), grid=shown(name))


def _lone_matrix(
    x: Float[np.ndarray, "a b"],
    others: Arrays,
    options: Options,
    as_table: Callable[[Table, Options], Dataset],
) -> Dataset:
    if isinstance(options.grid, str):
        raise ValueError(
            f"grid={options.grid!r} names no vector that rises or falls along the curves."
        )
    if len(x) == 1:
        return _on_grid(x, {})
    sizes = {len(vector) for vector in others.values()}
    labels = {len(vector) for name, vector in others.items() if _is_label(name)}
    beside_columns = x.shape[1] in labels or (x.shape[1] - 1 in sizes and is_steady(x[:, 0]))
    if options.layout is None and beside_columns and len(x) not in sizes:
        options = replace(options, layout="columns")
    if isinstance(options.label, str) or (options.label is None and others):
        options = replace(options, label=False)
    rows = [list(map(as_cell, row)) for row in x.tolist()]
    table = Table(rows, list(range(1, len(x) + 1)))
    return as_table(table, replace(options, header=bool(options.header), decimal="."))


def _is_label(name: str) -> bool:
    return is_label_name(name) or key(name) == "y"


def _described(data: Dataset, vectors: Arrays, options: Options) -> Dataset:
    """With the vectors that have a value for each curve as its label and its columns."""
    if data.y is not None or not (vectors or isinstance(options.label, str)):
        return data
    cells = [list(map(as_cell, vector.tolist())) for vector in vectors.values()]
    rows = [[own[i] for own in cells] for i in range(len(data.x))]
    table, every = Table(rows, list(range(1, len(rows) + 1)), list(vectors)), range(len(vectors))
    free = [j for j in every if options.label or key(table.name(j)) not in _NO_CLASSES]
    usual = [j for j in free if key(table.name(j)) == "y" and forms_classes(table, j)]
    label = usual[0] if usual and options.label is None else find_label(table, options, free)
    return described(data, table, label, [*every], replace(options, decimal="."))
