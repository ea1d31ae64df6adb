"""The distances that the default fit offers for a curve."""

from collections.abc import Callable, Iterator
from itertools import zip_longest

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.views import View

Candidate = tuple[sm.SemiMetric, View]
"""It is used with every k."""

POINTS = 64
"""Wider windows are averaged down to this, since narrower ones see their detail."""
RIDGE_CASES = 5000
"""Beyond this many cases, regressions on filters would take most of the time."""


def by_priority(grid: Float[np.ndarray, " T"], n: int, total: int) -> Iterator[Candidate]:
    """The kinds take turns, widest first, so a small budget thins the ensemble but keeps it varied.

    `total` is the number of values in all curves.
    """
    kinds = _windows(grid)
    if len(grid) >= 8:
        plain = [View(derivative=order) for order in range(3)]
        points = min(128, int(3e4 / n))  # Keeps n² · points² level as n grows.
        kinds.append([(sm.Spectrum(log), view) for view in plain for log in (False, True)])
        kinds.append([(sm.Dtw(0.1, points), view) for view in plain[:2] if points >= 16])
        kinds += [_patterns(len(grid)), *_filters(len(grid), n, total)]
    for turn in zip_longest(*kinds):
        yield from filter(None, turn)


def _windows(grid: Float[np.ndarray, " T"]) -> list[list[Candidate]]:
    def distance(start: float, stop: float) -> sm.SemiMetric:
        return sm.ShortEucl(start, stop, POINTS)

    def regression(start: float, stop: float) -> sm.SemiMetric:
        return sm.Ridge(0.03, on=distance(start, stop))

    def values(start: float, stop: float) -> sm.SemiMetric:
        return sm.Sorted(start, stop, 16, POINTS)

    def halving(
        times: int, kind: Callable[[float, float], sm.SemiMetric], view: View, step: int = 1
    ) -> list[Candidate]:
        """Windows that overlap by half, or with `step` 2 lie side by side, of at least 4 points."""
        found = []
        for parts in (2**level for level in range(times + 1)):
            if parts == 1 or len(grid) >= 4 * parts:
                edges = grid[np.linspace(0, len(grid) - 1, 2 * parts + 1).round().astype(int)]
                found += [
                    (kind(edges[i], edges[i + 2]), view) for i in range(0, 2 * parts - 1, step)
                ]
        return found

    kinds = [halving(5, distance, View()), halving(4, regression, View())]
    kinds += [halving(4, values, View(derivative=a), step=2) for a in range(min(3, len(grid) - 1))]
    if len(grid) >= 8:
        window = min(max(5, len(grid) // 50 | 1), 25)
        slope, curvature = (View("snv", smoothing=window, derivative=order) for order in (1, 2))
        kinds += [halving(4, distance, slope._replace(scatter=None)), halving(4, regression, slope)]
        kinds += [halving(3, distance, curvature), halving(3, regression, curvature)]
    return kinds


def _patterns(length: int) -> list[Candidate]:
    """The highest and lowest point, the steepest rise and fall, the sharpest peak and dip."""
    shapes = [(11, 0)] + [(width, order) for width in (11, 23, 5, 47) for order in (2, 1)]
    views = [
        View(smoothing=width, derivative=order) for width, order in shapes if 3 * width < length
    ]
    return [(extreme, view) for view in views for extreme in (sm.Max(), sm.Min())]


def _filters(length: int, n: int, total: int) -> list[list[Candidate]]:
    """Filter histograms at each scale, and ridge regressions on them and on all scales at once."""
    groups = 32 if total <= 2e6 else 8
    widest, slope = max((length - 1) / 8, 1), View(derivative=1)
    scales = np.unique(np.geomspace(1, widest, 6).astype(int)).tolist()
    single = [sm.Filters(dilation, groups, seed=dilation) for dilation in scales]
    mixed = np.geomspace(1, widest + 1, groups, endpoint=False).astype(int).tolist()
    banks = [sm.Ridge(on=sm.Filters(mixed, 2 * groups, seed)) for seed in range(1001, 1007)]
    plain: list[Candidate] = [(filters, View()) for filters in single]
    if n > RIDGE_CASES:
        return [plain]
    return [
        [*((bank, View()) for bank in banks), *((bank, slope) for bank in banks[:3])],
        [(sm.Ridge(on=filters), view) for view in (View(), slope) for filters in single],
        plain,
    ]
