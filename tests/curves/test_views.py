"""Tests of smoothing, scatter correction and averaging, against SciPy and NumPy."""

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose
from scipy.signal import savgol_filter

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import T, bumps

EVEN = np.arange(1.0, T + 1)
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.3, 2, T))
(X, Y), NEW = bumps(), bumps(1)[0]
X, NEW = X + 5, NEW + 5


def assert_votes_match_reference(preprocess, grid, **options):
    metrics = [sm.Eucl(), sm.Max()]
    found = fk.posteriors(fk.ensemble(metrics, k=5, grid=grid, **options), X, Y, 3, NEW)
    for column, metric in enumerate(metrics):
        distances = reference.distances(metric, preprocess(NEW), preprocess(X), grid)
        assert_allclose(found[:, :, column], reference.vote(distances, Y, 3, 5), atol=1e-6)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_savitzky_golay_matches_scipy(order):
    assert_votes_match_reference(
        lambda x: savgol_filter(x, 7, 2, order), EVEN, smoothing=7, derivative=order
    )


def test_savitzky_golay_on_an_uneven_grid_is_a_local_fit():
    def slopes(x):
        windows = [slice(start, start + 5) for start in np.clip(np.arange(T) - 2, 0, T - 5)]
        fits = [
            [
                Polynomial.fit(UNEVEN[window], curve[window], 2).deriv()(t)
                for window, t in zip(windows, UNEVEN, strict=True)
            ]
            for curve in x
        ]
        return np.array(fits)

    assert_votes_match_reference(slopes, UNEVEN, smoothing=5, derivative=1)


@pytest.mark.parametrize("scatter", ["snv", "msc"])
def test_scatter_corrections(scatter):
    def mean(x):
        return np.trapezoid(x, UNEVEN)[..., None] / np.ptp(UNEVEN)

    def corrected(x):
        x, shape = x - mean(x), X.mean(axis=0) - mean(X.mean(axis=0))
        return x / (np.sqrt(mean(x**2)) if scatter == "snv" else mean(x * shape))

    assert_votes_match_reference(corrected, UNEVEN, scatter=scatter)


def test_points_option_averages_adjacent_points_and_leaves_short_windows_unchanged():
    metrics = [sm.ShortEucl(5, 16, 64), sm.ShortEucl(5, 16), sm.Sorted(5, 16, points=4)]
    w = fk.posteriors(fk.ensemble(metrics, k=5), X, Y, 3, NEW)
    assert_allclose(w[:, :, 0], w[:, :, 1])
    new, known = (np.sort(a[:, 4:16].reshape(-1, 4, 3).mean(axis=2)) for a in (NEW, X))
    distances = np.abs(new[:, None] - known[None]).sum(axis=2)
    assert_allclose(w[:, :, 2], reference.vote(distances, Y, 3, 5), atol=1e-6)


@pytest.mark.parametrize("options", [{"smoothing": 4}, {"smoothing": 25}, {"scatter": "emsc"}])
def test_bad_preprocessing(options):
    with pytest.raises(ValueError, match=r"smooth|scatter"):
        fk.posteriors(fk.ensemble(sm.Eucl(), **options), X, Y, 3)
