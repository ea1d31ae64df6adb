"""Finding the numbers, such as -999, that loggers and databases write for a missing value."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import (
    Dataset,
    grids_of,
    with_correction,
    with_curves,
)
from fknn_jax.io._steps import Series

_NINES = np.array([999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999])
_HUGE = np.array([1e30, 1.23e34, 9.96921e36, 9.9e37, 9.91e37, 3.402823e38, 3.4028235e38])
_OTHERS = [888, 8888, 32767, 65535, -9, -88, -99, -99.9, -99.99, -127, -888, -999.25, -6999, -32768]
_CODES = np.r_[_NINES, -_NINES, _HUGE, -_HUGE, _OTHERS]
MISSING_CODES = np.union1d(_CODES, _CODES.astype(np.float32))
"""The numbers that loggers and databases write for a missing value, in both precisions."""


def missing_codes_in(series: Sequence[Series] | Float[np.ndarray, "n T"]) -> list[float]:
    """Return the numbers like -999 that stand for missing values, given one quantity in each case.

    Such a number lies well outside the range of the others, and is repeated or further from them
    than that range is wide. A negative one also counts if no other value is negative, and -9
    counts only then. A peak to which every case is scaled, as mass spectra are to 999, does not.
    """
    values = series if isinstance(series, np.ndarray) else np.concatenate(series)
    if {np.fmin.reduce(values, None), np.fmax.reduce(values, None)}.isdisjoint(MISSING_CODES):
        return []
    is_code = np.isin(values, MISSING_CODES)
    others = values[~is_code & np.isfinite(values)]
    if not others.size:
        return []
    low, high, found = others.min(), others.max(), []
    for code, count in zip(*np.unique_counts(values[is_code]), strict=True):
        gap = max(low - code, code - high)
        is_repeated = count > 1 and abs(code) < 10_000  # A peak may saturate at 65535.
        is_far = code != -9 and gap > abs(code) / 4
        is_apart = high > low and is_far and (is_repeated or gap > high - low)
        is_peak = 0 <= low < code / 50 < high and count < 2 * len(series)
        if code < 0 <= low or (is_apart and not (is_peak and all(code in s for s in series))):
            found.append(float(code))
    return found


def without_missing_codes(data: Dataset) -> Dataset:
    """Return the data set with NaN for the numbers like -999 that stand for missing values.

    A code like -9, 999 or 65535 could also be a real value or the limit of a detector, so it is
    kept, with a warning.
    """
    if isinstance(data.x, list):
        channels: Iterable = zip(*map(np.atleast_2d, data.x), strict=True)
    else:
        channels = data.x.reshape(len(data.x), -1, data.x.shape[-1]).swapaxes(0, 1)
    codes = [missing_codes_in(series) for series in channels]
    doubtful = {code for found in codes for code in found if -9 <= code < _HUGE.min()}
    for code in sorted(doubtful):
        warn(
            f"The value {code:g} lies far from the others, and is often a code for a missing "
            "value. It was kept. If it is such a code, empty those cells or make them NaN."
        )
    codes = [[code for code in found if code not in doubtful] for found in codes]
    if not any(codes):
        return data
    curves = [np.array(x, ndmin=2) for x in data.x]
    for curve in curves:
        for values, found in zip(curve, codes, strict=True):
            values[np.isin(values, found)] = np.nan
    listed = ", ".join(f"{code:g}" for code in sorted({code for found in codes for code in found}))
    data = with_curves(data, curves, grids_of(data))
    return with_correction(data, f"read as the code of a missing value, and now NaN: {listed}")
