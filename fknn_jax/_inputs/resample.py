"""Interpolating curves with missing points, unequal lengths or different grids onto one grid."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from fknn_jax._curves.grid import as_grid
from fknn_jax._curves.mixed_model import Points, fit_mixed_model
from fknn_jax._inputs.axis import label_of, with_label
from fknn_jax._inputs.containers import check_layout, facing, unwrap
from fknn_jax._runtime.checks import as_floats, warn
from fknn_jax._runtime.limits import check_memory

Axis = Float[np.ndarray, " T"]
Curve = Float[np.ndarray, "*channels T"]
MIN_SMOOTH_POINTS = 20
"""The fewest points of a default grid for smoothed curves, which is enough to show their shape."""


def resample(
    x: ArrayLike | Sequence[ArrayLike],
    grid: ArrayLike | Sequence[ArrayLike] | None = None,
    *,
    to: int | ArrayLike | None = None,
    smooth: bool = False,
    reference: tuple[Any, Any] | None = None,
) -> tuple[Float[np.ndarray, "n *channels points"], Float[np.ndarray, " points"]]:
    """Interpolate curves linearly onto one grid, which also fills their missing points.

    With `grid`, every point keeps its position, and outside its observed range a curve is continued
    with its first or last observed value. If no positions are known, each curve is stretched evenly
    over the whole target grid. A channel that a case lacks altogether is filled with the mean curve
    of the other cases, with a warning. Resample training data and new data in the same way.

    Args:
        x: The curves, `(n, T)` or `(n, channels, T)`, or a list of `(T_i,)` or `(channels, T_i)`
            arrays. NaN marks a missing point.
        grid: The positions of the points, increasing or decreasing: one grid for all curves, or one
            for each. By default the positions that come with `x` are used, such as a table's
            numeric header. Dates in the index of a Series are converted to seconds since its
            earliest date.
        to: The target grid, such as that of the training data, or a number of evenly spaced points.
            By default it is the grid that the curves share. If they share none, it is an even grid
            over the range of all curves, with as many points as the longest curve.
        smooth: Whether to estimate each curve with a linear mixed model of all cases, in the place
            of interpolating it. This suits a few noisy points for each case, as from clinical
            visits. No labels are used. The default grid then has at least 20 points.
        reference: The training data as they were read, `(x, grid)`. Pass it with new cases, so that
            they are smoothed and filled from the training cases and not from each other.

    Returns:
        The curves in float64, `(n, points)` or `(n, channels, points)`, and their grid. The grid
        keeps the name and unit that `to` or `grid` came with, for the axes of plots.

    Raises:
        ValueError: A curve has no observed point or does not match its grid, or the target lies
            outside the data.
        TypeError: The input does not consist of real numbers.
    """
    found = unwrap(x, length=None if grid is None or is_per_curve(grid) else len(as_grid(grid)))
    curves = _as_curves(found.values)
    label = label_of(grid)
    if grid is None:
        dates = _dates(found.values)
        grid, label = (dates, "time (s)") if dates else (found.grid, found.label)
    elif found.grid is not None and not is_per_curve(grid) and not is_per_curve(found.grid):
        grid = facing(as_grid(grid), found.grid)
    if grid is None:
        longest = max(curve.shape[-1] for curve in curves)
        target = _target(to, [np.arange(1.0, longest + 1)], curves)
        grids = _stretched_grids(curves, target)
        are_unequal = any(curve.shape[-1] < longest for curve in curves)
        label = "position in the stretched curve" if are_unequal else None
    else:
        grids = _as_grids(grid, curves)
        target = _target(to, grids, curves, MIN_SMOOTH_POINTS if smooth else 1)
        if not is_per_curve(grid) and not smooth:
            _check_coverage(grids[0], target)

    cases = _observed(curves, grids)
    others = cases if reference is None else _reference_cases(reference, len(cases[0]), target)
    _check_ranges(grids, target, smooth)
    result = np.empty((len(cases), len(cases[0]), len(target)))
    lacking = []
    for c in range(result.shape[1]):
        points = [case[c] for case in cases]
        sources = [case[c] for case in others if len(case[c].values)]
        is_empty = np.array([len(each.values) == 0 for each in points])
        if is_empty.any():
            _check_can_fill(cases, int(is_empty.argmax()), c, sources)
            lacking.append(f"channel {c} in {is_empty.sum()}")
        if smooth:
            result[:, c] = fit_mixed_model(sources).predict(points, target)
            continue
        result[~is_empty, c] = _interpolated(points, target)
        if is_empty.any():
            result[is_empty, c] = _interpolated(sources, target).mean(axis=0)
    if lacking:
        warn(
            f"Some channels have no observed point: {', '.join(lacking)} of the {len(cases)} "
            "cases. They were filled with the mean curve of the other cases."
        )
    shape = (len(curves), *curves[0].shape[:-1], len(target))
    return result.reshape(shape), with_label(target, label_of(to) or label)


def _observed(curves: list[Curve], grids: list[Axis]) -> list[list[Points]]:
    """Return the points that are not missing, by rising position, for each case and channel."""
    cases = []
    for curve, positions in zip(curves, grids, strict=True):
        order = np.argsort(positions)
        kept = [order[~np.isnan(values[order])] for values in np.atleast_2d(curve)]
        pairs = zip(np.atleast_2d(curve), kept, strict=True)
        cases.append([Points(positions[at], values[at]) for values, at in pairs])
    return cases


def _reference_cases(reference: Any, n_channels: int, target: Axis) -> list[list[Points]]:
    """Check the argument `reference` of `resample`, and return its observed points."""
    if not isinstance(reference, tuple) or len(reference) != 2:
        raise TypeError("reference= takes the pair (x, grid) of the training data.")
    curves = _as_curves(unwrap(reference[0], "reference").values)
    if len(np.atleast_2d(curves[0])) != n_channels:
        raise ValueError(
            f"reference= has {len(np.atleast_2d(curves[0]))} channel(s), but x has {n_channels}."
        )
    if reference[1] is None:
        return _observed(curves, _stretched_grids(curves, target))
    return _observed(curves, _as_grids(reference[1], curves))


def _interpolated(curves: list[Points], target: Axis) -> Float[np.ndarray, "observed points"]:
    """Interpolate those of the curves that have any points linearly onto the grid `target`."""
    rows = [np.interp(target, *points) for points in curves if len(points.values)]
    return np.reshape(rows, (-1, len(target)))


def _check_can_fill(cases: list[list[Points]], i: int, c: int, sources: list[Points]) -> None:
    """Raise an error unless channel `c`, which case `i` lacks, can be filled from `sources`, and
    every case has at least one point in some channel.
    """
    for j, case in enumerate(cases):
        if not any(len(points.values) for points in case):
            which = f"Channel {c} of curve {j}" if len(case) > 1 else f"Curve {j}"
            raise ValueError(f"{which} has no observed point. Leave that curve out.")
    if not sources:
        raise ValueError(
            f"Channel {c} of curve {i} has no observed point, and no other case has one. Leave "
            "that channel out, or pass the training data as reference=(x, grid)."
        )


def _as_curves(x: Any) -> list[Curve]:
    if isinstance(x, dict):
        raise TypeError("x is a dict of covariates. Resample each of them separately.")
    items = x if isinstance(x, list | tuple) else np.atleast_1d(np.asanyarray(x))
    curves = [
        as_floats(item, f"Curve {i}", "fill them up with NaN, or resample each channel alone")
        for i, item in enumerate(items)
    ]
    if not curves:
        raise ValueError("x holds no curves.")
    for i, curve in enumerate(curves):
        if curve.ndim not in (1, 2) or not curve.size:
            raise ValueError(
                f"Curve {i} has shape {curve.shape}, not (T,) or (channels, T). x holds one curve "
                "per row; pass a single curve as [curve]."
            )
        if curve.shape[:-1] != curves[0].shape[:-1]:
            raise ValueError(
                f"Curve {i} has shape {curve.shape} and curve 0 has {curves[0].shape}. All need "
                "the same channels, with the points on the last axis."
            )
        if np.isinf(curve).any():
            raise ValueError(f"Curve {i} has an infinite value. Make it NaN to interpolate it.")
    if len({curve.shape for curve in curves}) == 1 and curves[0].ndim == 2:
        check_layout(np.broadcast_to(curves[0], (len(curves), *curves[0].shape)), "x")
    return curves


def _dates(x: Any) -> list[Axis] | None:
    """If `x` is a list of pandas Series indexed by dates or time spans, return each index as
    seconds since its earliest entry. Otherwise return None.
    """
    indexes = [getattr(curve, "index", None) for curve in x] if isinstance(x, list | tuple) else []
    if not indexes or not all(getattr(i, "dtype", np.dtype(int)).kind in "mM" for i in indexes):
        return None
    return [np.asarray((index - index.min()).total_seconds()) for index in indexes]  # type: ignore[union-attr]


def is_per_curve(grid: Any) -> bool:
    """Return whether `grid` is a sequence of grids, one for each curve, rather than a single
    grid.
    """
    items = grid if isinstance(grid, list | tuple) else np.atleast_1d(np.asarray(grid))
    return len(items) > 0 and np.ndim(items[0]) > 0


def _as_grids(grid: Any, curves: list[Curve]) -> list[Axis]:
    if is_per_curve(grid):
        items = grid if isinstance(grid, list | tuple) else np.asarray(grid)
        grids = [np.array(as_grid(item, f"The grid of curve {i}")) for i, item in enumerate(items)]
    else:
        grids = [np.array(as_grid(grid, "grid"))] * len(curves)
    if len(grids) != len(curves):
        raise ValueError(f"There are {len(curves)} curves but {len(grids)} grids.")
    for i, (curve, positions) in enumerate(zip(curves, grids, strict=True)):
        if curve.shape[-1] != len(positions):
            raise ValueError(
                f"Curve {i} has {curve.shape[-1]} points but its grid has {len(positions)}. "
                "grid gives the current positions of the points, and to= the positions to "
                "interpolate to."
            )
    return grids


def _target(to: Any, grids: list[Axis], curves: list[Curve], min_points: int = 1) -> Axis:
    """Return the grid to interpolate onto, given the `to` argument of `resample` and the grids of
    the curves. A new grid has at least `min_points`. It also checks that the result fits in memory.
    """
    target = None
    if to is None:
        points = max(map(len, grids))
        if all(np.array_equal(positions, grids[0]) for positions in grids):
            target = grids[0]
        else:
            points = max(points, min_points)
    elif np.ndim(to) == 0:
        if not isinstance(np.asarray(to).item(), Integral) or to < 2:
            raise ValueError(f"to= is a grid or a whole number of points from 2, not {to!r}.")
        points = int(to)
    else:
        target = np.array(as_grid(to, "to"))
        points = len(target)

    size = len(curves) * len(np.atleast_2d(curves[0])) * points
    check_memory(8 * size, f"the result, of {points:,} points to a curve,")
    if target is not None:
        return target
    ends = [
        min(positions.min() for positions in grids),
        max(positions.max() for positions in grids),
    ]
    if all(positions[0] > positions[-1] for positions in grids):
        ends.reverse()
    return np.array(
        as_grid(np.linspace(ends[0], ends[1], points), f"A grid of {points} points over the data")
    )


def _stretched_grids(curves: list[Curve], target: Axis) -> list[Axis]:
    """Return, for each curve, evenly spaced positions that span the whole `target` grid."""
    steps = np.diff(target)
    if not np.allclose(steps, steps[:1], rtol=1e-2, atol=0):
        raise ValueError("to= is unevenly spaced, so pass grid to say where the points of x are.")
    return [np.linspace(target[0], target[-1], curve.shape[-1]) for curve in curves]


def _check_coverage(grid: Axis, target: Axis) -> None:
    """Raise an error if the grid `target` extends beyond the curves' common `grid` by more than one
    grid spacing, since no curve was measured there.
    """
    if target.min() == 1 and np.array_equal(grid, np.arange(1, len(grid) + 1)):
        return  # The grid only numbers the points, so these series simply end early.
    rising = np.sort(grid)
    steps = np.diff(rising) if len(grid) > 1 else np.zeros(1)
    if target.min() < rising[0] - steps[0] or target.max() > rising[-1] + steps[-1]:
        raise ValueError(
            f"The curves cover {_span(grid)}, but the target grid covers {_span(target)}. Check "
            "the units, or use a target (and a model) within the measured range."
        )


def _check_ranges(grids: list[Axis], target: Axis, smooth: bool) -> None:
    """Raise an error if a curve lies wholly outside the `target`, and warn if the curves cover
    mostly different ranges, as when their grids are clock times.

    Neither holds for curves that are to be smoothed, unless all of them lie outside the target.
    """
    starts, ends = np.array([(positions.min(), positions.max()) for positions in grids]).T
    is_outside = (ends < target.min()) | (starts > target.max())
    if is_outside.all() if smooth else is_outside.any():
        i = is_outside.argmax()
        raise ValueError(
            f"Curve {i} lies at {_span(grids[i])}, outside the target grid, {_span(target)}. "
            "Check that both have the same unit and origin."
        )
    if smooth:
        return
    if np.median(ends - starts) < (ends.max() - starts.min()) / 2 and starts.max() > ends.min():
        warn(
            f"Curve {ends.argmin()} ends at {ends.min():g}, before curve {starts.argmax()} starts "
            f"at {starts.max():g}, and each will be flat where it was not observed. If the grids "
            "are clock times, subtract each grid's first position from it. If they are sparse "
            "visits, pass smooth=True."
        )


def _span(grid: Axis) -> str:
    return f"{grid.min():g} to {grid.max():g}"
