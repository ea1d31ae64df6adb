"""Extreme values and float32 rounding must not change which cases are neighbours."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import SMALL, T, bumps

GRID = np.arange(1.0, T + 1)


@pytest.mark.parametrize("given", [np.float32, np.float64])
@pytest.mark.parametrize("outlier", [1e12, 1e20, -3.4e38])
def test_one_outlying_value_does_not_affect_the_other_curves(outlier, given):
    x, y = bumps()
    x = (x + 100).astype(given)
    ensemble = fk.Ensemble(m for m in SMALL.members if m.semimetric != sm.Mean())
    x[0, 5] = 1e12 * np.sign(outlier)
    expected = reference.posteriors(ensemble.members, x, GRID, y, 3)
    x[0, 5] = outlier
    wrong = np.abs(fk.posteriors(ensemble, x, y, 3) - expected)[1:] > 1e-6
    assert wrong.mean() < 2e-3
    with pytest.warns(UserWarning, match="case 0 has the value .* at point 5"):
        model = fk.fit(x, y, ensemble=SMALL)
    assert np.mean(fk.predict(model, x) == y) > 0.8


@pytest.mark.parametrize("level", [1e6, 1e20, -3.4e38])
def test_a_huge_constant_point_changes_no_difference(level):
    x, y = bumps()
    linear = fk.ensemble([sm.Eucl(), sm.Mean()], k=(1, 5), derivative=(0, 1), centred=(False, True))
    x[:, 5] = 0
    expected = reference.posteriors(linear.members, x, GRID, y, 3)
    x[:, 5] = level
    assert (np.abs(fk.posteriors(linear, x, y, 3) - expected) > 1e-6).mean() < 5e-3


@pytest.mark.parametrize(("n", "length"), [(400, 24), (100, 200)], ids=["primal", "dual"])
def test_ridge_in_float32_is_ridge_in_float64(n, length):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, length)
    x = rng.normal(size=(n, 3)) @ np.stack([t**0, t, t**2]) + 0.05 * rng.normal(size=(n, length))
    y, ensemble = rng.integers(2, size=n), fk.ensemble(sm.Ridge(0.001), k=5)
    with jax.enable_x64(True):
        exact = np.asarray(fk.posteriors(ensemble, x, y, 2))
    assert (np.abs(fk.posteriors(ensemble, x, y, 2) - exact) > 1e-6).any(axis=1).mean() <= 0.01


def test_a_function_sees_distinct_positions_in_unix_time():
    x, y = bumps()
    peak = sm.Feature(lambda curve, grid: grid[curve.argmax()], "peak")
    early, late = (
        fk.posteriors(fk.ensemble(peak, k=5, grid=start + GRID), x, y, 3) for start in (0, 1.7e9)
    )
    assert_allclose(late, early, atol=1e-6)
    assert_array_equal(late.dtype, np.float32)
