"""Smoothing sparse curves with a mixed model, and filling the channels that a case lacks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from fknn_jax._curves.mixed_model import Points, fit_mixed_model
from fknn_jax._inputs.resample import resample

NAN = np.nan


def visits(n, seed, shape=lambda t: 0 * t):
    """Return noisy values at a few times for each case, the times, and the true curves."""
    rng = np.random.default_rng(seed)
    lines = rng.normal([2, 1], [1, 0.7], (n, 2))
    times = [np.sort(rng.random(rng.integers(1, 6))) for _ in lines]
    curves = [lambda t, a=a, b=b: a + b * t + shape(t) for a, b in lines]
    x = [f(t) + 0.4 * rng.normal(size=len(t)) for f, t in zip(curves, times, strict=True)]
    return x, times, curves


def test_the_fit_is_the_maximum_likelihood_line_model_and_its_best_predictor():
    x, times, _ = visits(60, 0)
    x = [values + 2 * (i % 2) * t for i, (values, t) in enumerate(zip(x, times, strict=True))]
    designs = [np.c_[np.ones(len(t)), t] for t in times]

    def unpack(p):
        root = np.array([[p[2], 0], [p[3], p[4]]])
        return p[:2], root @ root.T, p[5] ** 2

    def deviance(p):
        mean, covariance, noise = unpack(p)
        return -sum(
            multivariate_normal.logpdf(y, z @ mean, z @ covariance @ z.T + noise * np.eye(len(y)))
            for y, z in zip(x, designs, strict=True)
        )

    mean, covariance, noise = unpack(minimize(deviance, [2, 2, 1, 0, 1, 0.4]).x)
    grid = np.linspace(0.1, 0.9, 5)
    expected = [
        np.c_[np.ones(5), grid]
        @ (
            mean
            + covariance
            @ z.T
            @ np.linalg.solve(z @ covariance @ z.T + noise * np.eye(len(y)), y - z @ mean)
        )
        for y, z in zip(x, designs, strict=True)
    ]
    points = list(map(Points, times, x))
    assert_allclose(fit_mixed_model(points).predict(points, grid), expected, atol=0.02)


@pytest.mark.parametrize("shape", [lambda t: 0 * t, lambda t: 2 * np.sin(6 * t)])
def test_smoothing_is_closer_to_the_truth_than_interpolation(shape):
    x, times, curves = visits(150, 1, shape)
    smoothed, grid = resample(x, times, smooth=True)
    with pytest.warns(UserWarning, match="smooth=True"):
        interpolated, _ = resample(x, times, to=grid)
    truth = np.array([curve(grid) for curve in curves])
    assert len(grid) == 20
    assert np.mean((smoothed - truth) ** 2) < 0.6 * np.mean((interpolated - truth) ** 2)


def test_new_cases_are_smoothed_as_the_training_cases_were():
    x, times, _ = visits(50, 2)
    smoothed, grid = resample(x, times, smooth=True)
    alone, _ = resample(x[7:8], times[7:8], to=grid, smooth=True, reference=(x, times))
    assert_allclose(alone, smoothed[7:8])


def test_constant_curves_are_smoothed_to_themselves():
    assert_allclose(resample([[3, 3], [3]], [[0, 2], [1]], smooth=True)[0], 3)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_channel_that_a_case_lacks_gets_the_mean_curve(smooth):
    x = np.array([[[1, 2], [0, 2]], [[3, 5], [2, 4]], [[5, 6], [NAN, NAN]]])
    with pytest.warns(UserWarning, match="channel 1 in 1 of the 3 cases"):
        assert_allclose(resample(x, [0, 1], smooth=smooth)[0][2, 1], [1, 3], atol=0.02)
    with pytest.raises(ValueError, match=r"reference=\(x, grid\)"):
        resample(x[2:], [0, 1], smooth=smooth)
    with pytest.warns(UserWarning, match="mean curve"):
        filled, _ = resample(x[2:], [0, 1], smooth=smooth, reference=(x, [0, 1]))
    assert_allclose(filled[0, 1], [1, 3], atol=0.02)


@pytest.mark.parametrize(
    ("reference", "error"), [([[1, 2]], TypeError), ((np.ones((2, 3, 2)), [0, 1]), ValueError)]
)
def test_a_wrong_reference(reference, error):
    with pytest.raises(error, match="reference="):
        resample([[1, 2]], [0, 1], reference=reference)
