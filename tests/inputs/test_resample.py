"""Tests of `resample`, which interpolates curves onto one grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fknn_jax._inputs.resample import resample

NAN = np.nan


def test_gaps_are_interpolated_and_ends_repeat_the_nearest_value():
    given = np.array([[0, NAN, 8, NAN], [NAN, 1, NAN, 5]])
    x, grid = resample(given, [0, 1, 4, 5])
    assert (x.tolist(), grid.tolist()) == ([[0, 2, 8, 8], [1, 1, 4, 5]], [0, 1, 4, 5])
    assert np.isnan(given).sum() == 4


def test_masked_points_are_missing():
    assert resample(np.ma.masked_equal([[1, -999, 3]], -999))[0].tolist() == [[1, 2, 3]]


def test_complete_curves_are_unchanged():
    given = np.random.default_rng(0).normal(size=(3, 2, 7))
    for grid in (None, np.geomspace(1e-9, 1e-12, 7)):
        assert_array_equal(resample(given, grid)[0], given)


def test_a_grid_keeps_positions_and_none_stretches():
    curves = [[0, 4], [0, 1, 2]]
    assert resample(curves, [[1, 2], [1, 2, 3]])[0].tolist() == [[0, 4, 4], [0, 1, 2]]
    x, grid = resample(curves)
    assert (x.tolist(), grid.tolist()) == ([[0, 2, 4], [0, 1, 2]], [1, 2, 3])


def test_falling_grids_and_unsigned_values():
    x, grid = resample(np.array([[200, 0]], np.uint8), np.array([30, 10], np.uint8), to=3)
    assert (x.tolist(), grid.tolist(), x.dtype) == ([[200, 100, 0]], [30, 20, 10], np.float64)
    assert resample([[3, 1], [1, 3]], [[3, 1], [1, 3]], to=[1, 2])[0].tolist() == [[1, 2], [1, 2]]


def test_lines_stay_lines_in_any_batch():
    rng = np.random.default_rng(0)
    grids = [np.r_[0, np.sort(rng.random(size)), 1] for size in (3, 9, 5)]
    curves = [np.stack([2 * grid, 1 - grid]) for grid in grids]
    x, target = resample(curves, grids)
    assert_allclose(target, np.linspace(0, 1, 11))
    assert_allclose(x, [[2 * target, 1 - target]] * 3, atol=1e-12)
    assert_array_equal(resample(curves[:1], grids[0], to=target)[0], x[:1])


def test_a_single_short_series_goes_on_the_training_grid():
    assert resample([[5, 6]], [1, 2], to=[1, 2, 3, 4])[0].tolist() == [[5, 6, 6, 6]]


@pytest.mark.parametrize(
    ("x", "grid", "to", "message"),
    [
        ([], None, None, "no curves"),
        ([1, 2], None, None, r"as \[curve\]"),
        ([[1, 2], [NAN, NAN]], None, None, "Curve 1 has no observed"),
        ([[[1, 2], [NAN, NAN]]], None, None, "Channel 1 of curve 0"),
        ([[1, 2], [1, np.inf]], None, None, "Curve 1 has an infinite"),
        ([np.ones((2, 3)), np.ones((3, 3))], None, None, "Curve 1.*same channels"),
        ([[1, 2], [1, 2, 3]], [1, 2], None, "Curve 1 has 3 points"),
        ([[1, 2]], [[1, 2], [1, 2]], None, "1 curves but 2 grids"),
        ([[1, 2], [1, 2]], [[1, 2], [1, 1]], None, "grid of curve 1 must rise or fall"),
        ([[1, 2]], [1, NAN], None, "finite"),
        ([[1, 2], [1, 2]], [[1, 2], [8, 9]], [1, 2], "Curve 1 lies at 8 to 9"),
        ([[1, 2]], [400, 410], [400, 700], "cover 400 to 410"),
        ([[1, 2, 3]], None, [1, 2, 9], "unevenly"),
        ([[1, 2]], None, 1, "from 2"),
        ([[1, 2]], None, 2.5, "whole number"),
        ([[1, 2]], None, 10**12, "GiB"),
    ],
)
def test_errors(x, grid, to, message):
    with pytest.raises(ValueError, match=message):
        resample(x, grid, to=to)


@pytest.mark.parametrize("x", [[["a", "b"]], [[1j, 2]], {"a": [[1, 2]]}])
def test_types(x):
    with pytest.raises(TypeError):
        resample(x)


def test_series_with_dates_are_placed_by_them():
    days = [np.array([0, 1, 2, 3, 10]), np.array([0, 7, 8, 9, 10])]
    starts = pd.to_datetime(["2023-05-01", "2024-01-07"])
    curves = [
        pd.Series(d, start + pd.to_timedelta(d, "D")) for d, start in zip(days, starts, strict=True)
    ]
    x, grid = resample(curves, to=11)
    assert_allclose(x, [np.arange(11)] * 2)
    assert_allclose(grid, 86400 * np.arange(11))


def test_curves_whose_time_ranges_do_not_overlap_give_a_warning():
    with pytest.warns(UserWarning, match="Curve 0 ends at 2, before curve 1 starts at 600"):
        resample([[1, 2, 3], [3, 2, 1]], [[0, 1, 2], [600, 601, 602]])
