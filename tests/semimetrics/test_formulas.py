"""Tests of the semi-metrics that are not in the paper, each against its definition in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_lsq_spline
from scipy.spatial.distance import cdist

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import T, bumps

GRID = np.arange(1.0, T + 1)
WEIGHTS = np.r_[0.5, np.ones(T - 2), 0.5]


def by_features(feature, metric="euclidean"):
    return lambda a, b: cdist(feature(a), feature(b), metric)


def spline_slope(x):
    knots = np.r_[[1] * 3, np.linspace(1, T, 6), [T] * 3]
    return make_lsq_spline(GRID, x.T, knots, w=np.sqrt(WEIGHTS))(GRID, nu=1).T * np.sqrt(WEIGHTS)


def fourier_fit(x):
    angles = 2 * np.pi * np.outer((GRID - 1) / (T - 1), [1, 2, 3])
    basis = np.c_[np.ones(T), np.cos(angles), np.sin(angles)] * np.sqrt(WEIGHTS)[:, None]
    return (basis @ np.linalg.lstsq(basis, (x * np.sqrt(WEIGHTS)).T)[0]).T


def magnitudes(x):
    return np.abs(np.fft.rfft(x))[:, 1:]


def log_magnitudes(x):
    return np.log(magnitudes(x) + 1e-3 * magnitudes(x).max(axis=1, keepdims=True))


def dtw_distances(a, b, reach):
    cost = np.full((T + 1, T + 1, len(a), len(b)), np.inf)
    cost[0, 0] = 0
    for i in range(1, T + 1):
        for j in range(max(1, i - reach), min(T, i + reach) + 1):
            before = np.minimum.reduce([cost[i - 1, j], cost[i, j - 1], cost[i - 1, j - 1]])
            cost[i, j] = (a[:, i - 1, None] - b[None, :, j - 1]) ** 2 + before
    return np.sqrt(cost[T, T])


def filter_histograms(x):
    taps = np.random.RandomState(7).standard_normal((2, 8, 9))
    taps -= taps.mean(axis=2, keepdims=True)
    taps /= np.linalg.norm(taps, axis=2, keepdims=True)
    histograms = []
    for group, dilation in zip(taps, (1, 2), strict=True):
        padded = np.pad(x, ((0, 0), (4 * dilation,) * 2), mode="edge")
        responses = np.stack([padded[:, j * dilation :][:, :T] for j in range(9)], -1) @ group.T
        largest = (np.eye(8)[responses.argmax(-1)] * np.abs(responses)).sum(axis=1)
        histograms += [
            largest / largest.sum(axis=1, keepdims=True),
            np.eye(8)[responses.argmin(-1)].mean(axis=1),
        ]
    return np.sqrt(np.hstack(histograms))


def pca_distances(a, b):
    a, b = a * np.sqrt(WEIGHTS), b * np.sqrt(WEIGHTS)
    axes = np.linalg.svd(b - b.mean(axis=0))[2][:3].T
    return cdist(a @ axes, b @ axes)


DEFINITIONS = {
    sm.Sorted(5, 17): by_features(lambda x: np.sort(x[:, 4:17]), "cityblock"),
    sm.Sorted(5, 17, 4): by_features(lambda x: np.sort(x[:, 4:17])[:, ::4], "cityblock"),
    sm.Spline(4, order=1): by_features(spline_slope),
    sm.Fourier(3): by_features(fourier_fit),
    sm.Spectrum(): by_features(magnitudes),
    sm.Spectrum(log=True): by_features(log_magnitudes),
    sm.Dtw(0.125): lambda a, b: dtw_distances(a, b, 3),
    sm.Dtw(0): cdist,
    sm.Filters((1, 2), groups=2, seed=7): by_features(filter_histograms),
    sm.Pca(3): pca_distances,
    sm.Feature(lambda x, t: jnp.sum(t * x**2), "moment"): by_features(
        lambda x: x**2 @ GRID[:, None]
    ),
    sm.Feature(lambda x, t: jnp.exp(x[:3]), "start"): by_features(lambda x: np.exp(x[:, :3])),
    sm.Custom(lambda a, b, t: jnp.abs(a - b).max(), "chebyshev"): lambda a, b: cdist(
        a, b, "chebyshev"
    ),
}


@pytest.mark.parametrize("metric", DEFINITIONS, ids=str)
def test_matches_its_definition(metric):
    (x, y), new = bumps(), bumps(1)[0]
    x, new = 3 * x + 20, 3 * new + 20
    w = fk.posteriors(fk.ensemble(metric, k=(1, 5)), x, y, 3, new)
    for column, k in enumerate((1, 5)):
        assert_allclose(
            w[:, :, column], reference.vote(DEFINITIONS[metric](new, x), y, 3, k), atol=1e-6
        )


@pytest.mark.parametrize(
    "metric",
    [sm.Spectrum(log=True), sm.Filters((1, 2), 2, 7), sm.Sorted(5, 17), sm.Pca(3)],
    ids=str,
)
def test_constant_curves_tie_once_centred(metric):
    y = np.arange(60) % 3
    x = np.repeat((y + np.linspace(0.1, 0.7, 60))[:, None], T, axis=1)
    w = fk.posteriors(fk.ensemble(metric, k=(1, 5), centred=True), x, y, 3)
    assert_allclose(w[:, :, 0], (20 - np.eye(3)[y]) / 59, atol=1e-6)


def test_dtw_ignores_a_shift_after_averaging_down():
    rng, y, t = np.random.default_rng(0), np.arange(60) % 2, np.linspace(0, 1, 200)
    x = np.exp(-(((t - rng.uniform(0.3, 0.7, (60, 1))) / 0.05) ** 2)) * (1 + 0.2 * y[:, None])
    w = np.asarray(fk.posteriors(fk.ensemble([sm.Dtw(0.5, 50), sm.Eucl()], k=5), x, y, 2))
    accuracy = (w.argmax(axis=1) == y[:, None]).mean(axis=0)
    assert accuracy[0] == 1 > 0.8 > accuracy[1]


def test_a_zero_denominator_is_not_nan():
    x = np.array([[1, 1, 0, 0], [2, 2, 0, 0], [1, 1, 1, 1], [0, 0, 0, 0]], float)
    w = fk.posteriors(fk.ensemble(sm.RelAreas((1, 2), (3, 4)), k=1), x, np.array([0, 0, 1, 1]), 2)
    assert_allclose(w[:, 0, 0], [1, 1, 0, 0])


def test_categories_vote_by_their_class_shares():
    x = {"site": np.array(["a", "a", "a", "b", "b"])}
    ensemble, codes = (
        fk.ensemble(sm.Categorical(), k=1, covariate="site"),
        np.array([0, 0, 1, 1, 1]),
    )
    w = fk.posteriors(ensemble, x, codes, 2, {"site": ["b", "a", "unseen"]})
    assert_allclose(w[:, 0, 0], [0, 2 / 3, 2 / 5], atol=1e-6)


@pytest.mark.parametrize(
    "function", [lambda a, b, t: jnp.log(a[0] - b[0]), lambda a, b, t: a[0] - b[0]]
)
def test_a_failing_function_is_named(function):
    with pytest.raises(ValueError, match=r"'mine.*negative or non-finite"):
        fk.posteriors(fk.ensemble(sm.Custom(function, "mine"), k=1), *bumps(), 3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sm.ShortEucl(3, 3), "two different ends"),
        (lambda: sm.Scan(3, 0), "sigma must be positive"),
        (lambda: sm.Points([]), "at least one"),
        (lambda: sm.Jump(1, np.nan), "finite"),
        (lambda: sm.Dtw(2), "between 0 and 1"),
        (lambda: sm.Pls(0), "at least 1"),
        (lambda: sm.Ridge(on=sm.Pca(2)), "not itself learned"),
        (lambda: fk.posteriors(fk.ensemble(sm.Spline(30)), *bumps(), 3), "too many for 24 points"),
        (lambda: fk.posteriors(fk.ensemble(sm.Numeric()), *bumps(), 3), "one value per case"),
        (lambda: fk.posteriors(fk.ensemble(lambda a, b, t: a - b), *bumps(), 3), "one number"),
    ],
)
def test_bad_parameters(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
