"""The members' estimates of a numeric response, against refits in NumPy and on every route."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting.voting import vote
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._neighbours.posteriors import checked_votes
from fknn_jax._neighbours.sampled_search import SampledSearch
from tests.data import ESTIMATORS, T, peak_heights
from tests.quick import quickly

EVERY_POINT = sm.Points(range(1, T + 1))


def bound(x, y, ensemble, **options):
    return read_cases(x, y, numeric_response=True, **options).bound_to(ensemble)


def estimates(cases, ensemble, new=None):
    query = None if new is None else cases.read_new(new)
    votes = checked_votes(cases, ensemble, np.arange(len(ensemble)), query)
    return cases.response.in_units(votes.transpose(0, 2, 1))


def refitted(metric, x, y, used, new):
    """Predict `new` from the `used` cases, scaled as all cases are, by plain linear algebra."""
    x, new = ((a - x.mean(0)) / np.sqrt(x.var(0).sum()) for a in (x, new))
    if metric.whiten:
        variances, axes = np.linalg.eigh(np.cov(x.T, bias=True))
        x, new = (a @ axes * (variances + 1e-5) ** -0.25 for a in (x, new))
        x, new = (a / np.sqrt(x.var(0).sum()) for a in (x, new))

    def kernel(a, b):
        if metric.bandwidth is None:
            return a @ b.T
        return np.exp(-cdist(a, b, "sqeuclidean") / metric.bandwidth**2)

    full, n = kernel(x, x), used.sum()
    penalty = metric.shrinkage * (full.diagonal().mean() - full.mean())
    system = np.pad(full[used][:, used] + penalty * np.eye(n), (0, 1), constant_values=1)
    system[n, n] = 0  # The last unknown is the unpenalised intercept.
    solved = np.linalg.solve(system, np.r_[y[used], 0])
    return kernel(new, x[used]) @ solved[:n] + solved[n]


@pytest.mark.parametrize("n", [20, 100], ids=["dual", "primal"])
@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("settings", [(0.01,), (0.1, 2.0), (0.1, 1.0, True)], ids=str)
def test_a_regression_equals_a_refit_without_the_group(settings, grouped, n):
    (x, y), new = peak_heights(n=n), peak_heights(1, n=5)[0]
    groups = np.sqrt(np.arange(n)).astype(int) if grouped else np.arange(n)
    metric = sm.Regression(*settings, on=EVERY_POINT)
    cases, ensemble = bound(x, y, fk.ensemble(metric, k=1), groups=groups if grouped else None)
    expected = [refitted(metric, x, y, groups != groups[i], x[i : i + 1])[0] for i in range(n)]
    assert_allclose(estimates(cases, ensemble)[0], expected, atol=2e-3)
    expected = refitted(metric, x, y, groups >= 0, new)
    assert_allclose(estimates(cases, ensemble, new)[0], expected, atol=2e-3)


@pytest.mark.parametrize("n", [60, 600], ids=["tiled", "untiled"])
def test_neighbours_give_their_mean_response(n):
    x, y = peak_heights(n=n)
    found = estimates(*bound(x, y, fk.ensemble([EVERY_POINT, sm.Max()], k=5)))
    peaks = x.max(axis=1, keepdims=True)
    metrics = cdist(x, x, "cityblock"), cdist(peaks, peaks)
    for row, distances in zip(found, metrics, strict=True):
        np.fill_diagonal(distances, np.inf)
        agrees = np.isclose(row, y[distances.argsort(axis=1)[:, :5]].mean(axis=1), atol=1e-4)
        assert agrees.mean() > 0.98  # Near-ties share their vote.


def test_tied_neighbours_share_the_vote():
    colour, y = np.array([*"aaaabbbb"]), np.array([1.0, 2, 3, 6, 10, 20, 30, 60])
    members = fk.ensemble(sm.Categorical(), k=2, covariate="colour")
    found = estimates(*bound({"colour": colour}, y, members))[0]
    assert_allclose(found, np.array([11, 10, 9, 6, 110, 100, 90, 60]) / 3, rtol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_response_does_not_reach_the_estimates_of_its_own_group(seed, dtype):
    rng, (x, y) = np.random.default_rng(seed), peak_heights(seed)
    groups = rng.integers(25, size=60) if seed else np.arange(60)
    default = fk.regress(x, y, groups=groups).ensemble + fk.ensemble(sm.Pls(2), k=3)
    case, changed = rng.integers(60), y.copy()
    changed[case] = rng.choice([-5, 40])  # This also changes the range by which y is scaled.
    before, after = (estimates(*bound(x, each, default, groups=groups)) for each in (y, changed))
    own = groups == groups[case]
    assert_allclose(after[:, own], before[:, own], atol=0.05 if dtype == "float32" else 1e-7)
    assert (abs(after - before)[:, ~own].max(axis=1) > 0.05).mean() > 0.95


@pytest.mark.parametrize("differing", [0, 1, 2])
def test_no_leak_where_nearly_all_curves_are_equal(differing):
    """A case that alone differs has a leverage of nearly 1."""
    (x, y), window = peak_heights(), sm.ShortEucl(15, T, points=64)
    x[differing:, 12:] = 1.0
    settings = (1e-4,), (1e-4, 4.0), (1e-2, 1.0, True)
    members = fk.ensemble([sm.Regression(*each, on=window) for each in settings], k=1)
    before, after = (estimates(*bound(x, each, members)) for each in (y, np.r_[y[0] + 5, y[1:]]))
    assert_allclose(after[:, 0], before[:, 0], atol=0.01)


def test_a_held_out_case_is_estimated_like_a_new_one():
    (x, y), kept = peak_heights(), np.arange(60) % 4 > 0
    cases, ensemble = bound(x, y, ESTIMATORS)
    expected = estimates(*bound(x[kept], y[kept], ESTIMATORS), x[~kept])
    assert_allclose(estimates(cases.keeping(kept), ensemble)[:, ~kept], expected, atol=2e-3)


def test_a_sample_of_voters_leaves_out_the_group_of_a_case_that_is_not_in_it():
    (x, y), groups = peak_heights(n=120), np.arange(120) // 3
    metric, rows = sm.Regression(0.1, on=EVERY_POINT), np.arange(0, 100, 2)
    cases, ensemble = bound(x, y, fk.ensemble(metric, k=1), groups=groups)
    votes = SampledSearch(cases, rows, ensemble, np.arange(1), 0).votes(
        np.arange(1), np.arange(120)
    )
    expected = [
        refitted(metric, x[rows], y[rows], groups[rows] != g, c[None])
        for c, g in zip(x, groups, strict=True)
    ]
    assert_allclose(cases.response.in_units(votes[0].T), np.ravel(expected), atol=2e-3)


def test_the_traced_search_gives_the_same_estimates():
    cases, ensemble = bound(*peak_heights(), ESTIMATORS, groups=np.arange(60) // 2)
    traced = quickly(lambda y: vote(replace(cases, response=y), ensemble).values)(cases.response)
    assert_allclose(traced, vote(cases, ensemble).values, atol=1e-4)


@pytest.mark.parametrize("settings", [{"shrinkage": 0}, {"bandwidth": 0}, {"bandwidth": np.nan}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        sm.Regression(**settings)


def test_a_regression_is_refused_for_classes():
    x, codes = peak_heights()[0], np.arange(60) % 2
    with pytest.raises(ValueError, match=r"only for fk\.regress"):
        fk.fit(x, codes, ensemble=ESTIMATORS)
    with pytest.raises(ValueError, match=r"only for fk\.regress"):
        fk.posteriors(ESTIMATORS, x, codes, 2)
