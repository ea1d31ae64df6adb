"""The distances that the default fit offers for a curve."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, zip_longest

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.views import View

Candidate = tuple[sm.SemiMetric, View]
"""It is used with every k."""
Kind = Callable[[float, float], sm.SemiMetric]
"""Gives the semi-metric on a window."""

POINTS = 64
"""Wider windows are averaged down to this, since narrower ones see their detail."""
MANY_CASES = 2048
"""Beyond this, the default fit takes linear time, and offers only what is cheap for each pair."""
SHORTEST = 8
"""Curves with fewer points get only plain windows."""


def by_priority(grid: Float[np.ndarray, " T"], n: int, total: int) -> Iterator[Candidate]:
    """The kinds take turns, widest first, so a small budget thins the ensemble but keeps it varied.

    `total` is the number of values in all curves.
    """
    kinds = _windows(grid, n)
    if len(grid) >= SHORTEST:
        plain = [View(derivative=order) for order in range(3)]
        points = min(128, int(3e4 / n))  # Keeps n² · points² level as n grows.
        kinds.append([(sm.Spectrum(log), view) for view in plain for log in (False, True)])
        kinds.append([(sm.Dtw(0.1, points), view) for view in plain[:2] if points >= 16])
        kinds += [_patterns(len(grid)), *_filters(len(grid), n, total)]
    return in_turns(kinds)


def cheap_kinds(grid: Float[np.ndarray, " T"], n: int) -> list[list[Candidate]]:
    """Windows and patterns, for a channel whose warping and filters are those of a joint member."""
    return [*_windows(grid, n), _patterns(len(grid))]


def in_turns(kinds: list[list[Candidate]]) -> Iterator[Candidate]:
    return filter(None, chain(*zip_longest(*kinds)))


def _windows(grid: Float[np.ndarray, " T"], n: int) -> list[list[Candidate]]:
    distance = partial(sm.ShortEucl, points=POINTS)
    regression = regressed(distance, 0.03)
    values: Kind = partial(sm.Sorted, quantiles=16, points=POINTS)
    if n > MANY_CASES:  # No matrix product bounds the distance between sorted values.
        values = regressed(values, 0.03)
    kinds = [halving(grid, 5, distance, View()), halving(grid, 4, regression, View())]
    kinds += [
        halving(grid, 4, values, View(derivative=a), step=2) for a in range(min(3, len(grid) - 1))
    ]
    if len(grid) >= SHORTEST:
        slope, curvature = (smoothed(grid, order)._replace(scatter="snv") for order in (1, 2))
        kinds += [
            halving(grid, 4, distance, smoothed(grid, 1)),
            halving(grid, 4, regression, slope),
        ]
        kinds += [halving(grid, 3, distance, curvature), halving(grid, 3, regression, curvature)]
    return kinds


def halving(
    grid: Float[np.ndarray, " T"], times: int, kind: Kind, view: View, step: int = 1, least: int = 4
) -> list[Candidate]:
    """Windows that overlap by half, or with `step` 2 lie side by side, down to `least` points."""
    found = []
    for parts in (2**level for level in range(times + 1)):
        if parts == 1 or len(grid) >= least * parts:
            edges = grid[np.linspace(0, len(grid) - 1, 2 * parts + 1).round().astype(int)]
            found += [(kind(edges[i], edges[i + 2]), view) for i in range(0, 2 * parts - 1, step)]
    return found


def regressed(kind: Kind, shrinkage: float) -> Kind:
    return lambda start, stop: sm.Ridge(shrinkage, on=kind(start, stop))


def smoothed(grid: Float[np.ndarray, " T"], order: int) -> View:
    return View(smoothing=min(max(5, len(grid) // 50 | 1), 25), derivative=order)


def _patterns(length: int) -> list[Candidate]:
    """The highest and lowest point, the steepest rise and fall, the sharpest peak and dip."""
    shapes = [(11, 0)] + [(width, order) for width in (11, 23, 5, 47) for order in (2, 1)]
    views = [
        View(smoothing=width, derivative=order) for width, order in shapes if 3 * width < length
    ]
    return [(extreme, view) for view in views for extreme in (sm.Max(), sm.Min())]


def dilations_for(length: int, groups: int) -> list[int]:
    """From 1 to those of filters that span the curve."""
    widest = max((length - 1) / 8, 1)
    return np.geomspace(1, widest + 1, groups, endpoint=False).astype(int).tolist()


def _filters(length: int, n: int, total: int) -> list[list[Candidate]]:
    """Filter histograms at each scale, and ridge regressions on them and on all scales at once."""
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
    plain: list[Candidate] = [(filters, View()) for filters in single]
    return [
        [*((bank, View()) for bank in banks), *((bank, slope) for bank in banks[:3])],
        [(sm.Ridge(on=filters), view) for view in (View(), slope) for filters in single],
        plain,
    ]
