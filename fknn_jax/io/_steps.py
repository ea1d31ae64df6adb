"""What the steps between numbers reveal: a grid, a count or measurements."""

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, " T"]


def order(values: Series) -> float:
    """The share of steps that go in the commoner direction."""
    steps = np.diff(values)
    return float(max(np.mean(steps > 0), np.mean(steps < 0))) if len(steps) else 0.0


def is_steady(values: Series) -> bool:
    """Whether the values rise throughout or fall throughout."""
    return order(values) == 1


def first_turn(values: Series) -> int | None:
    """The first value that repeats the one before it or goes against the trend."""
    signs = (values[1:] > values[:-1]).astype(int) - (values[1:] < values[:-1])
    trend = np.sign(signs.sum()) or signs[:1]
    wrong = np.flatnonzero((signs == 0) | (signs != trend))
    return int(wrong[0]) + 1 if len(wrong) else None


def bridged(values: Series) -> Series:
    """Fill each lone gap across which the values go on as before."""
    values = values.copy()
    gaps = np.flatnonzero(np.isnan(values[1:-1]) & np.isfinite(values[:-2] + values[2:])) + 1
    for i in gaps.tolist():
        around = values[max(0, i - 2) : i + 3].copy()
        around[min(i, 2)] = (values[i - 1] + values[i + 1]) / 2
        if len(around := around[np.isfinite(around)]) > 3 and is_regular(around):
            values[i] = (values[i - 1] + values[i + 1]) / 2
    return values


def is_even(values: Series) -> bool:
    """Whether there are several steps, all of one size but for rounding."""
    steps = np.diff(values)
    return len(steps) > 1 and steps[0] != 0 and bool(np.allclose(steps, steps[0], 0.02, 0))


def is_regular(values: Series) -> bool:
    """Whether the steps change slowly, as on an instrument's axis. Sorted data's steps jump."""
    steps = np.abs(np.diff(values))
    if len(steps) < 2 or order(values) < 0.9:
        return False
    ratios = np.minimum(steps[1:], steps[:-1]) / np.maximum(steps[1:], steps[:-1]).clip(1e-300)
    return bool(np.mean(ratios >= 0.49) >= 0.85 if len(steps) > 8 else ratios.min() > 0.95)


def starts_with_filler(values: Series) -> bool:
    """Whether a first 0 only fills the corner above or beside the true positions."""
    return len(values) > 2 and values[0] == 0 and abs(values[1]) > 10 * abs(values[2] - values[1])


def is_whole(values: Series) -> bool:
    return not (values % 1).any()


def is_consecutive(values: Series) -> bool:
    return bool(len(values) > 1 and values[0] % 1 == 0 and (np.diff(values) == 1).all())


def is_count(values: Series) -> bool:
    """Whether the values merely number things, from 0 or 1."""
    return is_consecutive(values) and values[0] in (0, 1)


def is_numbering(values: Series) -> bool:
    """Whether the values could be what is left of a count, perhaps reversed or cut."""
    return is_steady(values) and is_whole(values) and bool(np.median(np.abs(np.diff(values))) == 1)


def is_tally(values: Series) -> bool:
    """Whether the values count in steps, as ids and doses may: 1, 2, 3 or 10, 20, 30."""
    return bool(values[0] % 1 == 0 and (values == values[0] * np.arange(1, len(values) + 1)).all())


def is_far(values: Series, others: Float[np.ndarray, "..."]) -> bool:
    """Whether most values lie further from the others than these lie from each other."""
    others = others[np.isfinite(others)]
    if not others.size:
        return False
    low, high = float(others.min()), float(others.max())
    return bool(np.mean((values > 2 * high - low) | (values < 2 * low - high)) > 0.5)


def smooth_axis(values: Float[np.ndarray, "rows columns"]) -> int | None:
    """The axis along which the values bend far less than along the other, if there is one.

    The mean curve is taken off first, or spectra that are all alike would seem to run crosswise.
    """
    values = values[:, np.isfinite(values).mean(0) > 0.5]
    values = values[np.isfinite(values).all(1)]
    if min(values.shape) < 4:
        return None
    rest = values - values.mean(0) - values.mean(1, keepdims=True) + values.mean()
    down, across = (np.abs(np.diff(rest, 2, axis=axis)).mean() for axis in (0, 1))
    return 0 if 2 * down < across else 1 if 2 * across < down else None
