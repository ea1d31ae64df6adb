"""The check that the curves hold no numbers, such as -999, that stand for a missing value."""

from collections.abc import Iterable

import numpy as np

from fknn_jax._inputs.missing_codes import HUGE_CODES, missing_codes_in
from fknn_jax._runtime.checks import warn
from fknn_jax.io._dataset import Dataset, grids_of, with_correction, with_curves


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
    doubtful = {code for found in codes for code in found if -9 <= code < HUGE_CODES.min()}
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
