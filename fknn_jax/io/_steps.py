"""Heuristics that decide whether a row or column of a table holds grid positions, row numbers or
measurements. Most of them look at the differences between successive values.
"""

import numpy as np
from jaxtyping import Float

Series = Float[np.ndarray, " T"]
"""A one-dimensional array of numbers, such as one row or column of a table."""
MIN_UNIX_TIME = 1e8
"""Times that start above this many seconds are taken for Unix timestamps (after early 1973).

Such times are shifted to start at 0. No real elapsed time starts at over three years. A much
smaller value would shift real elapsed times too, and a larger one would miss old timestamps.
"""
MAX_VISITS = 15
"""The largest median number of points with which cases count as visits rather than recordings."""
_PERIODS = (
    7,
    12,
    24,
    30,
    31,
    52,
    53,
    60,
    360,
    365,
    366,
    1440,
    86400,
    *(2**n for n in range(4, 33)),
)
"""The values at which positions are known to start over: calendars, angles and binary counters."""


def monotonicity(values: Series) -> float:
    """Return how monotonic the values are, from 0 to 1.

    This is the fraction of successive differences that are positive, or the fraction that are
    negative, whichever is larger. It is 0 for fewer than two values.
    """
    steps = np.diff(values)
    return float(max(np.mean(steps > 0), np.mean(steps < 0))) if len(steps) else 0.0


def is_monotonic(values: Series) -> bool:
    """Return whether the values are strictly increasing or strictly decreasing."""
    return monotonicity(values) == 1


def first_turn(values: Series) -> int | None:
    """Return the index of the first value that breaks a strictly monotonic order, or None.

    Such a value equals the one before it, or falls where most values rise, or the reverse.
    """
    signs = (values[1:] > values[:-1]).astype(int) - (values[1:] < values[:-1])
    trend = np.sign(signs.sum()) or signs[:1]  # The first step breaks a tie.
    wrong = np.flatnonzero((signs == 0) | (signs != trend))
    return int(wrong[0]) + 1 if len(wrong) else None


def fill_single_gaps(values: Series) -> Series:
    """Return a copy of the values in which isolated NaNs are filled by linear interpolation.

    A NaN is filled only if the values around it are then regularly spaced, as on a grid.
    """
    values = values.copy()
    gaps = np.flatnonzero(np.isnan(values[1:-1]) & np.isfinite(values[:-2] + values[2:])) + 1
    for i in gaps.tolist():
        around = values[max(0, i - 2) : i + 3].copy()
        midpoint = (values[i - 1] + values[i + 1]) / 2
        around[min(i, 2)] = midpoint
        around = around[np.isfinite(around)]
        if len(around) > 3 and is_regular(around):
            values[i] = midpoint
    return values


def is_evenly_spaced(values: Series) -> bool:
    """Return whether there are at least three values and they are evenly spaced.

    Each successive difference may deviate from the first by 2%, to allow for rounding in the file.
    """
    steps = np.diff(values)
    return (
        len(steps) > 1 and steps[0] != 0 and bool(np.allclose(steps, steps[0], rtol=0.02, atol=0))
    )


def is_regular(values: Series) -> bool:
    """Return whether the values look like an instrument's axis, whose spacing changes slowly.

    Sorted measurements, in contrast, have erratic spacing. At least 90% of the successive
    differences must have one sign. With more than eight differences, 85% of adjacent ones must be
    within a factor of about 2. Fewer could pass that by chance, so then all must be within 5%.
    """
    steps = np.abs(np.diff(values))
    if len(steps) < 2 or monotonicity(values) < 0.9:
        return False
    ratios = np.minimum(steps[1:], steps[:-1]) / np.maximum(steps[1:], steps[:-1]).clip(1e-300)
    if len(steps) > 8:
        return bool(np.mean(ratios >= 0.49) >= 0.85)
    return bool(ratios.min() > 0.95)


def is_sweep(values: Series) -> bool:
    """Return whether the values go to and fro at a constant speed, as a voltammogram's do."""
    steps = np.diff(values)
    if len(steps) < 7 or not np.isfinite(steps).all():
        return False
    sizes, turns = np.abs(steps), np.count_nonzero(np.diff(np.sign(steps[steps != 0])))
    speed = np.median(sizes)
    is_steady = np.mean(np.abs(sizes - speed) < 0.2 * speed) >= 0.85 and sizes.max() < 2 * speed
    return bool(is_steady and 0 < 4 * turns < len(steps) and sizes.sum() > 1.2 * np.ptp(values))


def unwrapped(values: Series, is_counter: bool = False) -> Series | None:
    """Return rising values that start over at a known period, such as days of the year, as if they
    counted on. The result is None if they do not start over like that.

    Values that begin at their lowest could as well be several curves, unless they are known to be a
    counter (`is_counter`).
    """
    steps = np.diff(values)
    falls, rises = steps < 0, steps[steps > 0]
    if not 0 < 4 * falls.sum() < len(rises) or len(rises) + falls.sum() < len(steps):
        return None
    if values.min() < 0 or not (is_counter or values[0] > values.min()):
        return None
    periods = np.array([period for period in _PERIODS if period >= values.max()] or [np.inf])
    period = periods[np.abs(steps[falls][0] + periods - np.median(rises)).argmin()]
    bridges = steps[falls] + period
    if bridges.min() <= 0 or bridges.max() > 2 * rises.max():
        return None
    return values + period * np.r_[0, np.cumsum(falls)]


def is_rounded(values: Series) -> bool:
    """Return whether the values look like an axis that was rounded until some positions repeat.

    The distinct values must then differ by one unit of their last digit. Sorted class labels do
    too, but those are few or start at 0 or 1. Replicates would all repeat equally often.
    """
    distinct, counts = np.unique_counts(values)
    steps, inner = np.diff(values), counts[1:-1]
    if len(distinct) < 8 or not ((steps >= 0).all() or (steps <= 0).all()) or distinct[0] in (0, 1):
        return False
    digits = np.log10(np.diff(distinct))
    is_last_digit = np.abs(digits - digits[0].round()) < 0.01
    return bool(is_last_digit.mean() > 0.5 and np.ptp(inner) == 1 and np.sum(inner > 1) > 1)


def are_visits(grids: list[Series]) -> bool:
    """Return whether the cases have a few points each, at uneven positions of their own.

    Such positions mean something, like the days since an operation. They must not be shifted or
    stretched as those of a recording may be.
    """
    if len(grids) < 2 or np.median([len(grid) for grid in grids]) > MAX_VISITS:
        return False
    steps = np.abs(np.concatenate([np.diff(grid) for grid in grids]))
    is_usual = np.abs(steps - np.median(steps)) <= 0.2 * np.median(steps) if len(steps) else [0]
    return bool(np.mean(is_usual) < 0.7 or min(map(len, grids)) == 1)


def spread_ties(values: Series) -> Series:
    """Space out each run of equal values evenly up to the next value.

    The last run, and one before a gap, is spread over the median step between distinct values.
    """
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    steps, counts = np.diff(values[starts], append=values[-1]), np.diff(starts, append=len(values))
    usual = np.median(steps[:-1])
    steps = np.where((steps * usual > 0) & (abs(steps) < abs(2 * usual)), steps, usual)
    ranks = np.arange(len(values)) - starts.repeat(counts)
    return values + ranks * (steps / counts).repeat(counts)


def starts_with_placeholder(values: Series) -> bool:
    """Return whether the first value is a placeholder 0 before the real positions: 0, 400, 402.

    Some programs write such a 0 in the corner of a table. It is recognised by a jump to the second
    value that is more than ten times the jump from the second to the third.
    """
    return len(values) > 2 and values[0] == 0 and abs(values[1]) > 10 * abs(values[2] - values[1])


def is_whole(values: Series) -> bool:
    """Return whether all values are whole numbers."""
    return not (values % 1).any()


def is_consecutive(values: Series) -> bool:
    """Return whether the values are two or more consecutive integers, in increasing order."""
    return bool(len(values) > 1 and values[0] % 1 == 0 and (np.diff(values) == 1).all())


def is_count(values: Series) -> bool:
    """Return whether the values are 0, 1, 2, … or 1, 2, 3, …, as row numbers are."""
    return is_consecutive(values) and values[0] in (0, 1)


def is_numbering(values: Series) -> bool:
    """Return whether the values look like row numbers, perhaps reversed or with some missing.

    They must be strictly monotonic whole numbers whose median spacing is 1.
    """
    return (
        is_monotonic(values) and is_whole(values) and bool(np.median(np.abs(np.diff(values))) == 1)
    )


def is_multiples(values: Series) -> bool:
    """Return whether the values are a, 2a, 3a, … for an integer a, as ids and doses may be."""
    return bool(values[0] % 1 == 0 and (values == values[0] * np.arange(1, len(values) + 1)).all())


def is_far(values: Series, others: Float[np.ndarray, "..."]) -> bool:
    """Return whether most of `values` lie far outside the range of `others`.

    Far means by more than the width of that range. Only the finite values of `others` count.
    """
    others = others[np.isfinite(others)]
    if not others.size:
        return False
    low, high = float(others.min()), float(others.max())
    return bool(np.mean((values > 2 * high - low) | (values < 2 * low - high)) > 0.5)


def smooth_axis(values: Float[np.ndarray, "rows columns"]) -> int | None:
    """Return the axis of a matrix along which it is much smoother, or None if there is none.

    0 suggests that each column is a curve, and 1 that each row is. The mean absolute second
    difference along that axis must be less than half of that along the other. Row and column means
    are subtracted first, or else nearly identical spectra would seem smoothest from case to case.
    """
    values = values[:, np.isfinite(values).mean(0) > 0.5]
    values = values[np.isfinite(values).all(1)]
    if min(values.shape) < 4:
        return None
    residuals = values - values.mean(0) - values.mean(1, keepdims=True) + values.mean()
    down, across = (np.abs(np.diff(residuals, 2, axis=axis)).mean() for axis in (0, 1))
    if 2 * down < across:
        return 0
    if 2 * across < down:
        return 1
    return None
