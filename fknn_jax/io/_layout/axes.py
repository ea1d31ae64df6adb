"""Which columns of a block hold positions."""

import numpy as np

from fknn_jax.io._layout.block import Block
from fknn_jax.io._layout.names import is_pixel_name, is_position_name, numbered_runs
from fknn_jax.io._steps import (
    Series,
    is_count,
    is_even,
    is_far,
    is_numbering,
    is_regular,
    is_steady,
    order,
)


def column_names(block: Block) -> list[str]:
    """The header row that tells the columns apart best, or nothing."""
    return max(block.heads.rows, key=lambda row: len({*row[1:]}), default=[""] * block.body.width)


def is_named_axis(block: Block, j: int) -> bool:
    return any(map(is_position_name, block.heads.column(j)))


def find_axis(block: Block) -> int | None:
    """The first column of numbers if it rises or falls, or the next if the first numbers rows."""
    width = block.body.width
    j = block.lead - block.margin
    if j + 1 >= width:
        return None
    if j + 2 < width and _numbers_the_next(block, j):
        return j + 1
    values = block.values(j)
    slips = order(values) >= 0.9 or (is_named_axis(block, j) and order(values) > 0.5)
    return j if slips else None


def _numbers_the_next(block: Block, j: int) -> bool:
    """Whether column `j` only numbers the positions, which follow it."""
    values, following = block.values(j), block.values(j + 1)
    if not is_numbering(values) or not is_steady(following):
        return False
    measures = is_named_axis(block, j) and not any(map(is_pixel_name, block.heads.column(j)))
    if is_named_axis(block, j + 1):
        return is_count(values) or not measures
    curve = block.values(j + 2)
    like_it = is_steady(curve) and not (is_even(following) or is_far(following, curve))
    spaced = is_regular(following) and stands_apart(block, j + 1)
    return spaced and not measures and (is_count(values) or not like_it)


def final_axis(block: Block) -> int | None:
    """The last column, if it alone is named and spaced like an axis."""
    last = block.body.width - 1
    named = last > 0 and is_named_axis(block, last) and not is_named_axis(block, 0)
    return last if named and is_regular(block.values(last)) else None


def is_one_of_a_series(block: Block, j: int) -> bool:
    """Whether nothing in the header sets the column off from those after it."""
    return not block.heads.rows or any(j in run for run in numbered_runs(column_names(block)))


def stands_apart(block: Block, j: int) -> bool:
    """Whether a column is unlike the two after it, where a curve or a point would resemble them."""
    own, first = block.values(j), block.values(j + 1)
    if j + 2 >= block.body.width:
        return True
    if len(own) > 3 and is_even(own) and not is_even(first):
        return True
    return _distance(own, first) > 5 * _distance(first, block.values(j + 2))


def _distance(a: Series, b: Series) -> float:
    gaps = np.abs(a - b)
    return float(np.nanmean(gaps)) if np.isfinite(gaps).any() else 0.0


def repeated_axes(block: Block, axis: int) -> list[int]:
    """The columns of positions, where each curve or group of curves has one of its own."""
    first, title = block.values(axis), block.heads.column(axis)[-1:]
    later = range(axis + 2, block.body.width - 1)
    start = block.body.rows[0]

    def is_axis(j: int) -> bool:
        values = block.values(j)
        values = values[np.isfinite(values)]
        return is_steady(values) and values.min() < first.max() and values.max() > first.min()

    twins = [
        j
        for j in later
        if (any(title) and block.heads.column(j)[-1:] == title and is_axis(j))
        or (
            start[j] == start[axis] and np.array_equal(block.values(j), first) and is_regular(first)
        )
    ]
    pairs = range(axis, block.body.width, 2)
    if not twins and later and (block.body.width - axis) % 2 == 0:
        paired = all(is_axis(j) and not is_axis(j + 1) for j in pairs)
        twins = list(pairs[1:]) if paired and is_regular(block.values(axis + 2)[:20]) else []
    return [axis, *twins]


def holds_classes(block: Block, j: int) -> bool:
    """Whether a column has a few whole numbers, each many times, as no measured curve has."""
    values = block.values(j)
    return not (values % 1).any() and 1 < len({*values}) <= min(5, len(values) / 2)


def starts_over(block: Block, axis: int) -> bool:
    """Whether the positions begin anew where another column, constant so far, changes."""
    cells, rows = block.body.column(axis), block.body.rows
    if cells[0] not in cells[2:] or len(rows[0]) > 12:
        return False
    again = cells.index(cells[0], 2)
    first, last, then = rows[0], rows[again - 1], rows[again]
    return any(a == b != c for a, b, c in zip(first, last, then, strict=True))
