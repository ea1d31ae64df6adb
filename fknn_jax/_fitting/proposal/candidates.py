"""The candidate distances that the default ensemble uses for a single curve."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, zip_longest

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.views import View

Candidate = tuple[sm.SemiMetric, View]
"""A distance that an ensemble may use: a measure (semi-metric) and a preprocessing of the curves.

It becomes one member of the ensemble for each number of neighbours k.
"""
WindowMetric = Callable[[float, float], sm.SemiMetric]
"""A function from the start and end of an interval to a distance between curves on it."""

MAX_WINDOW_POINTS = 64
"""The largest number of points in a window of the curve that the default ensemble compares.

Wider windows are averaged down to this many. More points take longer and add little, because
narrower windows already cover the detail. Fewer would blur the wide windows.
"""
MANY_CASES = 2048
"""The number of cases above which the default fit subsamples, so that its time grows linearly.

Beyond it, the default ensemble also has only distances that are cheap for each pair of cases. A
higher limit keeps the exact search for larger data, at a cost that is quadratic in the cases.
"""
MIN_CURVE_POINTS = 8
"""The fewest points that a curve needs for the default ensemble to use all kinds of distance.

Shorter curves are compared only on unsmoothed windows, without spectra, dynamic time warping or
convolution filters.
"""


def curve_candidates(grid: Float[np.ndarray, " T"], n: int, total: int) -> Iterator[Candidate]:
    """Return the distances that the default ensemble may use on one curve, in order of priority.

    The kinds of distance (Euclidean, spectral and so on) alternate, each starting with its widest
    window of the curve, so that any initial part of the sequence is varied. `n` is the number of
    cases, and `total` the number of values in all their curves. Both limit the expensive distances.
    """
    kinds = _windows(grid, n)
    if len(grid) >= MIN_CURVE_POINTS:
        unsmoothed = [View(derivative=order) for order in range(3)]
        # Dynamic time warping costs n² · points², which this keeps constant as n grows.
        points = min(128, int(3e4 / n))
        kinds.append([(sm.Spectrum(log), view) for view in unsmoothed for log in (False, True)])
        kinds.append([(sm.Dtw(0.1, points), view) for view in unsmoothed[:2] if points >= 16])
        kinds += [_extremes(len(grid)), *_filters(len(grid), n, total)]
    return interleave(kinds)


def windows_and_extremes(grid: Float[np.ndarray, " T"], n: int) -> list[list[Candidate]]:
    """Return distances that compare one channel on intervals, or by its maxima and minima.

    There is one list for each kind of distance, and `n` is the number of cases. Spectra, time
    warping and convolution filters are left to the members that use several channels at once.
    """
    return [*_windows(grid, n), _extremes(len(grid))]


def interleave(kinds: list[list[Candidate]]) -> Iterator[Candidate]:
    """Yield the first candidate of every list, then the second of every list, and so on."""
    return filter(None, chain(*zip_longest(*kinds)))


def _windows(grid: Float[np.ndarray, " T"], n: int) -> list[list[Candidate]]:
    """Return distances that compare curves or their derivatives on intervals, as a list per kind.

    The kinds are Euclidean distances between the values, between the sorted values, and between the
    predictions of a ridge regression of the labels on the values. `n` is the number of cases.
    """
    distance = partial(sm.ShortEucl, points=MAX_WINDOW_POINTS)
    regression = with_ridge(distance, 0.03)
    values: WindowMetric = partial(sm.Sorted, quantiles=16, points=MAX_WINDOW_POINTS)
    # The distance between sorted values is slow for many cases, because no matrix product bounds
    # it. The distance between a regression's predictions is fast.
    if n > MANY_CASES:
        values = with_ridge(values, 0.03)
    kinds = [dyadic_windows(grid, 5, distance, View()), dyadic_windows(grid, 4, regression, View())]
    kinds += [
        dyadic_windows(grid, 4, values, View(derivative=a), step=2)
        for a in range(min(3, len(grid) - 1))
    ]
    if len(grid) >= MIN_CURVE_POINTS:
        slope, curvature = (smoothed(grid, order)._replace(scatter="snv") for order in (1, 2))
        kinds += [
            dyadic_windows(grid, 4, distance, smoothed(grid, 1)),
            dyadic_windows(grid, 4, regression, slope),
        ]
        kinds += [
            dyadic_windows(grid, 3, distance, curvature),
            dyadic_windows(grid, 3, regression, curvature),
        ]
    return kinds


def dyadic_windows(
    grid: Float[np.ndarray, " T"],
    times: int,
    kind: WindowMetric,
    view: View,
    step: int = 1,
    least: int = 4,
) -> list[Candidate]:
    """Return a distance for each window: the whole curve, its halves, its quarters and so on.

    `kind(start, stop)` builds the distance, which is paired with the preprocessing `view`. The
    width is halved up to `times` times, as long as a window has `least` points. Windows of equal
    width overlap by half, or lie side by side if `step` is 2.
    """
    found = []
    for parts in (2**level for level in range(times + 1)):
        if parts == 1 or len(grid) >= least * parts:
            edges = grid[np.linspace(0, len(grid) - 1, 2 * parts + 1).round().astype(int)]
            found += [(kind(edges[i], edges[i + 2]), view) for i in range(0, 2 * parts - 1, step)]
    return found


def with_ridge(kind: WindowMetric, shrinkage: float) -> WindowMetric:
    """Turn `kind(start, stop)`, which builds a distance on a window, into a supervised version.

    The new distance compares the predictions of a ridge regression, with penalty `shrinkage`, of
    the class labels on the values that the original distance compares.
    """
    return lambda start, stop: sm.Ridge(shrinkage, on=kind(start, stop))


def smoothed(grid: Float[np.ndarray, " T"], order: int) -> View:
    """Return the preprocessing for a smoothed derivative of this order.

    The Savitzky–Golay window covers about a fiftieth of the curve, but 5 to 25 points.
    """
    width = len(grid) // 50
    if width % 2 == 0:  # The filter needs an odd number of points.
        width += 1
    return View(smoothing=min(max(5, width), 25), derivative=order)


def _extremes(length: int) -> list[Candidate]:
    """Return distances that compare the maxima or minima of smoothed curves of `length` points.

    They measure the highest and lowest point and, from derivatives at several widths of smoothing,
    the steepest rise and fall and the sharpest peak and dip.
    """
    shapes = [(11, 0)] + [(width, order) for width in (11, 23, 5, 47) for order in (2, 1)]
    views = [
        View(smoothing=width, derivative=order) for width, order in shapes if 3 * width < length
    ]
    return [(extreme, view) for view in views for extreme in (sm.Max(), sm.Min())]


def dilations_for(length: int, groups: int) -> list[int]:
    """Return a dilation (spacing of taps) for each of `groups` sets of random convolution filters.

    They rise geometrically from 1 to about the dilation at which a filter spans a whole curve of
    `length` points.
    """
    widest = max((length - 1) / 8, 1)
    return np.geomspace(1, widest + 1, groups, endpoint=False).astype(int).tolist()


def _filters(length: int, n: int, total: int) -> list[list[Candidate]]:
    """Return distances that compare curves by their responses to random convolution filters.

    There are three lists. The first compares the predictions of a ridge regression of the labels on
    filters of all scales, the second does so for each single scale, and the third compares the
    responses directly. Large data sets get only three distances of the first kind. There are `n`
    curves of `length` points, and `total` values in the whole data set.
    """
    if n > MANY_CASES:
        views = enumerate((View(), View(derivative=1), View()), 1001)
        filters = partial(sm.Filters, dilations_for(length, 32), 64)
        return [[(sm.Ridge(0.1, on=filters(seed)), view) for seed, view in views]]
    groups = 32 if total <= 2e6 else 8
    widest, slope = max((length - 1) / 8, 1), View(derivative=1)
    scales = np.unique(np.geomspace(1, widest, 6).astype(int)).tolist()
    single = [sm.Filters(dilation, groups, seed=dilation) for dilation in scales]
    mixed = dilations_for(length, groups)
    banks = [sm.Ridge(on=sm.Filters(mixed, 2 * groups, seed)) for seed in range(1001, 1007)]
    direct: list[Candidate] = [(filters, View()) for filters in single]
    return [
        [*((bank, View()) for bank in banks), *((bank, slope) for bank in banks[:3])],
        [(sm.Ridge(on=filters), view) for view in (View(), slope) for filters in single],
        direct,
    ]
