"""Finding the numbers, such as -999, that loggers and databases write for a missing value."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

_NINES = np.array([999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999])
HUGE_CODES = np.array([1e30, 1.23e34, 9.96921e36, 9.9e37, 9.91e37, 3.402823e38, 3.4028235e38])
_OTHERS = [888, 8888, 32767, 65535, -9, -88, -99, -99.9, -99.99, -127, -888, -999.25, -6999, -32768]
_CODES = np.r_[_NINES, -_NINES, HUGE_CODES, -HUGE_CODES, _OTHERS]
MISSING_CODES = np.union1d(_CODES, _CODES.astype(np.float32))
"""The numbers that loggers and databases write for a missing value, in both precisions."""


def missing_codes_in(
    series: Sequence[Float[np.ndarray, " _"]] | Float[np.ndarray, "n T"],
) -> list[float]:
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


def missing_code_caution(
    values: Float[np.ndarray, "n T"], present: Bool[np.ndarray, " n"], name: str
) -> list[str]:
    """Return a list with a warning if a case that is `present` has a code like -999 in `values`.

    The code -9 is passed over, because it is too often a real value. In a curve, so is a positive
    code, which may be the limit of a detector.
    """
    used = np.asarray(values if present.all() else values[present])
    codes = [code for code in missing_codes_in(used) if code != -9]
    if values.shape[1] > 1:
        codes = [code for code in codes if code < 0]
    if not codes:
        return []
    rows = np.flatnonzero(present)[(used == codes[0]).any(axis=1)]
    return [
        f"The value {codes[0]:g} occurs in {name} in {len(rows)} of the {len(used)} cases, first "
        f"in case {rows[0]} (counting from 0). It usually marks a missing value, but was used as a "
        "number. Enter the true values, or leave those cases out."
    ]
