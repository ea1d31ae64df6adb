"""The signs that a table holds one curve per column.

A column that rises or falls may be the grid, but also ids, doses or the curves' first points.
Its steps, the header and the direction in which the values are smooth tell these apart.
"""

from dataclasses import replace
from enum import Enum, auto

from fknn_jax.io._layout.axes import (
    column_names,
    final_axis,
    find_axis,
    holds_classes,
    is_named_axis,
    is_one_of_a_series,
    repeated_axes,
    stands_apart,
    starts_over,
)
from fknn_jax.io._layout.block import Block
from fknn_jax.io._layout.label import forms_classes
from fknn_jax.io._layout.names import (
    POSITION_NAMES,
    is_bookkeeping_name,
    is_id_name,
    is_label_name,
    is_temperature_name,
    key,
    numbered_runs,
    numbers_in,
)
from fknn_jax.io._positions import rough
from fknn_jax.io._steps import (
    is_consecutive,
    is_count,
    is_even,
    is_regular,
    is_steady,
    is_tally,
    order,
    smooth_axis,
)


class Layout(Enum):
    ROWS = auto()
    PROBABLY_ROWS = auto()
    UNDECIDED = auto()
    COLUMNS = auto()


def weigh_clues(block: Block) -> Layout:
    """The layout that the content suggests. Without a sign of columns, the curves are rows."""
    if block.body.width == 1:
        if is_named_axis(block, 0) or (len(block.rows) > 3 and is_even(block.values(0))):
            raise ValueError("the only column seems to hold positions. Pass such a file as grid=.")
        return Layout.COLUMNS if len(block.rows) > 2 else Layout.ROWS
    if final_axis(block) is not None and _are_curves(block, column_names(block)[:-1]):
        return Layout.COLUMNS
    axis = find_axis(block)
    if axis is None or (len(block.rows) < 3 and not is_named_axis(block, axis)):
        return Layout.ROWS
    if starts_over(block, axis):
        return Layout.ROWS  # one point per row
    if len(repeated_axes(block, axis)) > 1 and not is_count(block.values(axis)):
        return Layout.COLUMNS
    if any(map(is_label_name, block.heads.column(axis)[1:])):
        return Layout.COLUMNS  # a header row of classes
    if is_one_of_a_series(block, axis):
        return _without_names(block, axis)

    names = column_names(block)
    beside = [j for j in range(len(names)) if j != axis and not is_temperature_name(names[j])]
    table = replace(block.body, names=names)
    if any(is_label_name(names[j]) for j in beside):
        return Layout.ROWS
    runs = numbered_runs(names, without=axis)
    run = runs[0] if runs and (len(runs) == 1 or len(runs[1]) < min(3, len(runs[0]))) else []
    classes = 2 * len({names[j] for j in run}) <= len(run)
    if classes or (2 * len(run) <= len(beside) and is_named_axis(block, axis)):
        return _under_names(block, axis)
    rest = {*beside} - {*run}
    suspects = (j for j in rest if j < run[0] or table.holds_text(j) or holds_classes(block, j))
    if any(forms_classes(table, j) for j in suspects):
        return Layout.ROWS
    return _under_numbers(block, axis, [names[j] for j in run])


def _are_curves(block: Block, names: list[str]) -> bool:
    """Whether the columns before a final axis are curves, not a curve's points and its ids."""
    if any(is_label_name(name) or is_id_name(name) for name in names):
        return False
    numbers = numbers_in(names) if len(names) > 1 else None
    if numbers and key(names[0]).rstrip("0123456789") in {"", *POSITION_NAMES}:
        return False
    return smooth_axis(block.sample[:, : len(names)]) != 1 and 2 * len(block.rows) > len(names)


def _smooth_axis(block: Block, axis: int) -> int | None:
    return smooth_axis(block.sample[:, axis + 1 :])


def _without_names(block: Block, axis: int) -> Layout:
    values = block.values(axis)
    if any(map(block.body.holds_text, range(min(axis + 2, block.body.width)))):
        return Layout.ROWS
    if block.body.width == 2:
        return Layout.COLUMNS
    beside_classes = holds_classes(block, axis + 1) != holds_classes(block, block.body.width - 1)
    if not stands_apart(block, axis) or (beside_classes and not (values % 1).any()):
        return Layout.ROWS
    smooth = _smooth_axis(block, axis)
    if is_count(values) or not is_regular(values):  # perhaps ids or classes
        convincing = smooth == 0 and len(values) > 7
        return Layout.COLUMNS if convincing else Layout.ROWS
    like_ids = is_consecutive(values) or is_tally(values)
    if smooth == 0 or (smooth is None and len(values) > 3 and not like_ids):
        return Layout.COLUMNS
    return Layout.PROBABLY_ROWS if block.heads.rows or len(values) < 8 else Layout.UNDECIDED


def _under_names(block: Block, axis: int) -> Layout:
    """The header has no positions, so the column is the only grid on offer."""
    values = block.values(axis)
    if is_named_axis(block, axis):
        return Layout.COLUMNS
    if _looks_like_ids(block, axis) or any(map(block.body.holds_text, range(axis))):
        return Layout.ROWS
    if block.body.width == 2 or (is_regular(values) and not is_count(values)):
        return Layout.COLUMNS
    return Layout.COLUMNS if _smooth_axis(block, axis) == 0 else Layout.ROWS


def _under_numbers(block: Block, axis: int, names: list[str]) -> Layout:
    """The header's numbers may be positions, or may count the curves."""
    values, smooth = block.values(axis), _smooth_axis(block, axis)
    numbers = rough(numbers_in(names) or [])
    prefix = key(names[0]).rstrip("0123456789")
    counted = is_count(numbers) or order(numbers) < 0.9
    like_names = bool(prefix) and (prefix not in POSITION_NAMES or smooth == 0)  # S350, not X350
    numbers_curves = counted or (like_names and is_consecutive(numbers))
    if any(map(block.body.holds_text, range(axis))):
        return Layout.ROWS
    if is_named_axis(block, axis):
        if numbers_curves or (prefix and prefix not in POSITION_NAMES and smooth == 0):
            return Layout.UNDECIDED if smooth == 1 and len(names) > len(values) else Layout.COLUMNS
        plain = key(block.heads.column(axis)[0]) in POSITION_NAMES and axis == 0
        return Layout.UNDECIDED if plain else Layout.PROBABLY_ROWS
    if _looks_like_ids(block, axis) or not (is_steady(values) or (values % 1).any()):
        return Layout.ROWS
    if is_count(values) or not is_regular(values):
        if smooth != 0 or len(values) < 8:
            return Layout.ROWS
        tall = is_count(values) and len(values) > 2 * len(names)
        tall = tall and numbers_curves and prefix not in POSITION_NAMES
        return Layout.COLUMNS if tall else Layout.PROBABLY_ROWS
    if smooth == 1 and len(values) < len(names) and not numbers_curves:
        return Layout.ROWS
    if not numbers_curves:  # positions on both sides
        ids = is_consecutive(values) and smooth != 0 and len(values) < max(8, len(names))
        return Layout.ROWS if ids else Layout.PROBABLY_ROWS
    like_ids = is_consecutive(values) or is_tally(values)
    like_a_grid = len(values) > max(3, len(names) / 2) and not like_ids
    if prefix in POSITION_NAMES and not (smooth == 0 and like_a_grid):
        return Layout.PROBABLY_ROWS
    if smooth == 0 or (smooth is None and like_a_grid):
        return Layout.COLUMNS
    return Layout.PROBABLY_ROWS


def _looks_like_ids(block: Block, axis: int) -> bool:
    """A corner such as `Sample` names the column below it, unless that is evidently a grid."""
    values, corner = block.values(axis), block.heads.column(axis)
    named = any(is_bookkeeping_name(name) or is_label_name(name) for name in corner)
    grid = (values % 1).any() or (is_regular(values) and _smooth_axis(block, axis) == 0)
    return named and (is_count(values) or not (grid or (len(corner) > 1 and is_regular(values))))
