"""The candidate distances that the default ensemble uses for several channels together."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.views import View
from fknn_jax._fitting.proposal.candidates import (
    MANY_CASES,
    MAX_WINDOW_POINTS,
    MIN_CURVE_POINTS,
    Candidate,
    dilations_for,
    dyadic_windows,
    interleave,
    smoothed,
    with_ridge,
)

JOINT_RIDGE = 1.0
"""The ridge penalty in the default ensemble's regressions of the labels on several channels.

Cases are compared by the predictions of these regressions. The penalty is larger than for a single
curve, because a regression on many channels overfits more easily. A still larger one would smooth
away small differences.
"""
DTW_BUDGET = 2e4
"""The limit on cases × points × √channels for dynamic time warping on several channels.

The time grows with the square of this product, so curves are averaged down to meet the limit. A
lower limit leaves them coarser.
"""
FEW_CHANNELS = 4
"""The largest number of channels for which multichannel distances get extra, narrow windows.

Those windows are a sixteenth of the curve, instead of an eighth. They locate class differences
better, but take too long with many channels.
"""
MAX_PREDICTORS = 2048
"""The most predictors in a ridge regression of the labels on several channels' Fourier spectra.

The cost grows with the square of that number, so for large data sets the default ensemble leaves
out the distance that is based on a wider regression.
"""
MIN_CORRELATION_POINTS = 12
"""The smallest number of points in a window over which channels are correlated.

Shorter windows would locate a difference better, but give noisy correlations.
"""

LEVEL, DERIVATIVE = View(), View(derivative=1)
_coarse = partial(sm.ShortEucl, points=8)
_regression = with_ridge(_coarse, JOINT_RIDGE)


def joint_candidates(grid: Float[np.ndarray, " T"], n: int, channels: int) -> Iterator[Candidate]:
    """Return the default ensemble's distances on several channels at once, in order of priority.

    They are meant for the channels in which the classes differ. `n` is the number of cases and
    `channels` the number of those channels. Both limit the expensive distances.
    """
    distance = partial(sm.ShortEucl, points=16)
    kinds = [dyadic_windows(grid, 4, distance, LEVEL), dyadic_windows(grid, 3, _regression, LEVEL)]
    finest = 4 if channels <= FEW_CHANNELS else 3
    # A weak ridge penalty finds differences that are small but have little noise.
    kinds.append(dyadic_windows(grid, finest, with_ridge(_coarse, 0.03), LEVEL))
    if len(grid) < MIN_CURVE_POINTS:
        return interleave(kinds)
    slope = smoothed(grid, 1)
    values = with_ridge(partial(sm.Sorted, quantiles=8, points=MAX_WINDOW_POINTS), JOINT_RIDGE)
    kinds += [
        dyadic_windows(grid, finest, distance, slope),
        dyadic_windows(grid, 2, _regression, slope),
    ]
    kinds += [dyadic_windows(grid, 2, values, view, step=2) for view in (LEVEL, DERIVATIVE)]
    if n <= MANY_CASES or channels * len(grid) // 2 <= MAX_PREDICTORS:
        kinds.append([(sm.Ridge(JOINT_RIDGE, on=sm.Spectrum(log)), LEVEL) for log in (True, False)])
    points = min(MAX_WINDOW_POINTS, int(DTW_BUDGET / n / channels**0.5))
    if points >= MIN_CURVE_POINTS:
        kinds.append([(sm.Dtw(0.2, points), view) for view in (LEVEL, slope)])
    # The channels share about 128 groups of filters, rounded down if there are many cases.
    rounded = math.ceil(16 / channels) if n <= MANY_CASES else 16 // channels
    groups = max(8 * rounded, 4)
    filters = partial(sm.Filters, dilations_for(len(grid), min(groups, 8)), groups)
    banks = enumerate((LEVEL, DERIVATIVE, LEVEL), 1)
    kinds.append([(sm.Ridge(0.1, on=filters(seed)), view) for seed, view in banks])
    return interleave(kinds)


def correlation_candidates(grid: Float[np.ndarray, " T"], channels: int) -> Iterator[Candidate]:
    """Return the candidate distances that compare cases by the correlations between channels.

    They use the whole curve, or windows of it. With more than two `channels`, the windowed ones
    compare the predictions of a ridge regression of the labels on the correlations, which learns
    which pairs matter. Very short curves get none.
    """
    kind = sm.Correlation if channels == 2 else with_ridge(sm.Correlation, JOINT_RIDGE)
    kinds = [dyadic_windows(grid, 0, sm.Correlation, view) for view in (LEVEL, DERIVATIVE)]
    kinds += [
        dyadic_windows(grid, 2 - view.derivative, kind, view, least=MIN_CORRELATION_POINTS)
        for view in (LEVEL, DERIVATIVE)
    ]
    return interleave(kinds if len(grid) >= MIN_CURVE_POINTS else [])


def all_channel_candidates(grid: Float[np.ndarray, " T"]) -> Iterator[Candidate]:
    """Return a few distances that use all channels together, on the whole curve and its halves.

    Each compares the predictions of a ridge regression of the labels on the curves. They catch a
    class difference that is spread over many channels, each too weak to be significant alone.
    """
    return interleave([dyadic_windows(grid, 1, _regression, LEVEL)])
