"""The checks that a grid looks like an axis: that it runs one way, does not leap at the end of a
year or an hour, and lies along the curves.
"""

import re
from dataclasses import replace

import numpy as np

from fknn_jax._inputs.missing_codes import missing_codes_in
from fknn_jax._runtime.checks import warn
from fknn_jax.io import _steps as steps
from fknn_jax.io._calendar import compact_times
from fknn_jax.io._dataset import (
    Dataset,
    default_grid,
    grids_of,
    has_positions,
    position_cells_of,
    positions_are_times,
    units_of,
    with_correction,
    with_curves,
    with_grid_label,
    with_notes,
    with_position_cells,
)
from fknn_jax.io._layout.names import are_channels, is_position_name, is_time_name
from fknn_jax.io._options import Options
from fknn_jax.io._values import quoted

SWEEP = "the positions turn back, so the points keep their order and the grid numbers them"
WRAP = "the positions start over, like days of the year, and were counted on"
ROUNDED = "positions that repeat because of rounding were spread evenly"
MIN_SERIAL_DATE = 25569
"""The number with which a spreadsheet stores the first day of 1970."""


def straightened(
    positions: steps.Series, is_counter: bool = False
) -> tuple[steps.Series, str] | None:
    """Turn positions that do not rise or fall throughout into some that do, if the cause is plain.

    Returns the new positions and a description of the change, or None. The positions may go to and
    fro, as in a voltammogram, start over at a known period, or repeat because of rounding.
    """
    if steps.is_sweep(positions):
        return default_grid(len(positions)), SWEEP
    if (unwrapped := steps.unwrapped(positions, is_counter)) is not None:
        return unwrapped, WRAP
    if steps.is_rounded(positions):
        return steps.spread_ties(positions), ROUNDED
    return None


def with_ordered_positions(data: Dataset) -> Dataset:
    """Return one file's data set with grids that rise or fall throughout, in true proportions.

    Positions out of order are corrected if `straightened` knows their cause, and are an error
    otherwise. Dates and times of day that are written as plain numbers become elapsed times.
    """
    curves, grids, corrected = list(data.x), list(grids_of(data)), {}
    cells, correction = position_cells_of(data), ""
    data = with_position_cells(data, [], [])
    if not has_positions(data):
        return data
    for code in missing_codes_in(grids if isinstance(data.grid, list) else grids[:1]):
        if abs(code) >= 999:  # A screening visit may well be on day -99.
            warn(f"The position {code:g} usually marks a missing value. Correct or delete it.")
    for grid in {id(grid): grid for grid in grids}.values():
        turn = steps.first_turn(grid)
        if turn is None:
            continue
        if _sorted_as_text(grid, cells):
            order = np.argsort(grid)
            data = replace(data, x=np.asarray(data.x)[..., order], grid=grid[order])
            return with_correction(data, "the columns were sorted as text, and are now by number")
        result = straightened(grid)
        if result is None:
            raise _disorder(grid, turn, cells)
        corrected[id(grid)], correction = result
    if corrected:
        data = with_curves(data, curves, [corrected.get(id(grid), grid) for grid in grids])
        data = with_grid_label(data, None) if correction == SWEEP else data
        return with_correction(data, correction)
    return with_compact_times_converted(data)


def _sorted_as_text(grid: steps.Series, cells: list[tuple[int, str]]) -> bool:
    """Return whether distinct positions in a header are in the order t1, t10, t11, t2."""
    is_header = len({line for line, _ in cells}) == 1
    texts = [text for _, text in cells]
    return is_header and texts == sorted(texts) and len({*grid}) == len(grid)


def _disorder(grid: steps.Series, turn: int, cells: list[tuple[int, str]]) -> ValueError:
    """Return the error for a grid that is out of order at the index `turn`."""
    where, before, after = f"point {turn + 1}", f"{grid[turn - 1]:g}", f"{grid[turn]:g}"
    advice = "Correct or delete that point."
    if cells:
        where = f"line {cells[turn][0]}"
        before, after = quoted(cells[turn - 1][1]), quoted(cells[turn][1])
        if cells[0][0] == cells[-1][0]:
            advice = "Correct the header, or list the columns in order with curve=."
        elif len(grid) > turn + 5 and steps.is_monotonic(grid[turn : turn + 5]):
            advice = (
                "Correct the line; or, if the ranges of two detectors overlap there, pass "
                'layout="columns", grid=False and curve=slice(1, None) to number the points.'
            )
    return ValueError(
        f"{where}: the positions must rise or fall throughout, but {after} follows {before}. "
        f"{advice}"
    )


def with_compact_times_converted(data: Dataset) -> Dataset:
    """If the positions are dates like 20231101 or times like 0930 or 9.30, return the data set with
    the seconds since each case's first date, or the minutes since midnight, in their place.

    As plain numbers, such positions leap at the end of each month or hour. An axis with a name like
    `wavelength` is never taken for times of day.
    """
    grids = data.grid if isinstance(data.grid, list) else [data.grid]
    given = np.concatenate(grids)
    result = compact_times(given)
    if result is None:
        return data
    (times, unit), title = result, units_of(data)["positions"]
    if unit == "min" and is_position_name(title) and not is_time_name(title):
        return data
    if unit == "min" and re.search(r"min|m[.:]?ss", title.casefold()) and not steps.is_whole(given):
        unit = "s"  # 1.30 minutes are 90 seconds.
    grids = np.split(times, np.cumsum([len(grid) for grid in grids])[:-1])
    if unit == "s":
        grids = [grid - grid.min() for grid in grids]
    data = with_curves(data, data.x, grids if len(grids) > 1 else grids * len(data.x))
    data = with_grid_label(data, f"time ({unit})")
    return with_correction(data, f"the positions are dates or times, and became time ({unit})")


def warn_if_transposed(data: Dataset) -> None:
    """Warn if many short curves without labels or positions change smoothly from case to case,
    since they are then probably the time steps of a recording. Warn too if the curves of each
    file are named like the channels of one.
    """
    ids, title = data.columns.get("id", np.array([])), units_of(data)["positions"]
    is_repeated = "file" in data.columns and 2 * len({*ids}) <= len(ids)
    if is_repeated and are_channels({*ids.astype(str)}) and not is_position_name(title):
        warn(
            f"Columns like {quoted(str(ids[0]))} were read as cases, but are named like sensors. "
            'Pass layout="channels" if each file is one recording, or layout="columns".'
        )
    if isinstance(data.x, list) or data.x.ndim == 3 or data.y is not None or has_positions(data):
        return
    x = data.x[:1000]
    if len(x) >= max(30, 4 * x.shape[1]) and "file" not in data.columns:
        is_slow = 3 * np.abs(np.diff(x, axis=0)).mean(axis=0) < x.std(axis=0)
        if is_slow.mean() > 0.5 and steps.smooth_axis(x) != 1:
            warn(
                f"The {len(data.x)} curves have only {x.shape[1]} points, and change smoothly from "
                'one to the next. Pass layout="channels" if each row is one step of a recording, '
                'layout="columns" if each column is a curve, or layout="rows" to confirm them.'
            )


def with_elapsed_times(data: Dataset, options: Options) -> Dataset:
    """Shift each case's grid to start at 0, if it holds absolute times or if the cases were cut
    from a longer time series (`options.window`).

    Times count as absolute if the cases' starts differ by more than the longest case lasts, or if
    all cases start late: after 1e8 seconds, like Unix times, or, with several channels, after more
    than the longest duration. The days of visits are kept, unless they are dates. If nothing is
    shifted, there is a warning when the grids of two files do not overlap.
    """
    grids = grids_of(data)
    starts, ends = np.array([(grid.min(), grid.max()) for grid in grids]).T
    longest = (ends - starts).max()
    is_recording = data.x[0].ndim == 2 and not options.long
    latest_start = longest if is_recording else steps.MIN_UNIX_TIME
    clock_readings = np.ptp(starts) > longest or starts.min() > latest_start
    if starts.min() < MIN_SERIAL_DATE and steps.are_visits(grids):
        clock_readings = False
    if options.window or (clock_readings and positions_are_times(data)):
        # Subtracting large times leaves rounding errors, so only the reliable decimals are kept.
        rounding_error = 4 * np.spacing(max(1, np.abs(ends).max()))
        digits = int(np.floor(-np.log10(rounding_error)))
        grids = [(grid - grid.min()).round(digits) for grid in grids]
        first, tolerance = grids[0], 2 * 10**-digits
        if all(len(g) == len(first) and np.allclose(g, first, 0, tolerance) for g in grids):
            grids = [first] * len(grids)
        return with_notes(with_curves(data, data.x, grids), time="from the start of each case")
    if starts.max() > ends.min() and "file" in data.columns:
        files = data.columns["file"]
        warn(
            f"The positions of {files[ends.argmin()]} end at {ends.min():g}, and those of "
            f"{files[starts.argmax()]} start at {starts.max():g}. Check that both hold curves in "
            "the same unit."
        )
    return data
