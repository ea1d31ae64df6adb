"""Soft (differentiable) nearest-neighbour votes, and their gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import T, bumps
from tests.differences import assert_gradients
from tests.quick import quickly

(X, Y), (NEW, TRUTH) = bumps(), bumps(1, n=20)
EUCLIDEAN = fk.ensemble([sm.Eucl(), sm.ShortEucl(9, 16)], k=(1, 5))
GROUPS = np.arange(60) // 4


def test_soft_votes_follow_their_formula_in_any_units():
    distances = reference.distances(sm.Eucl(), NEW, X, np.arange(1.0, T + 1))[0]
    gaps = (1 - distances / np.sort(distances)[4]) / 0.3
    weights = expit(gaps + brentq(lambda shift: expit(gaps + shift).sum() - 5, -50, 50))
    for unit in (1, 1e-9):
        w = fk.posteriors(EUCLIDEAN, unit * X, Y, 3, unit * NEW, temperature=0.3)
        assert_allclose(w[0, :, 2], np.bincount(Y, weights) / 5, atol=1e-5)


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["cases", "groups"])
def test_soft_votes_tend_to_the_exact_votes_and_ignore_left_out_labels(groups):
    x = X.round()
    x[:8] = x[0]
    exact = fk.posteriors(EUCLIDEAN, x, Y, 3, groups=groups)
    assert_allclose(
        fk.posteriors(EUCLIDEAN, x, Y, 3, groups=groups, temperature=1e-4),
        exact,
        atol=0.02,
    )
    left_out = np.arange(60) == 9 if groups is None else groups == 2
    before, after = (
        fk.posteriors(EUCLIDEAN, x, y, 3, groups=groups, temperature=1.0)
        for y in (Y, (Y + left_out) % 3)
    )
    assert_allclose(after[left_out], before[left_out], atol=1e-6)


def test_gradient_of_a_test_loss_through_votes_and_logit(x64):
    def loss(inputs):
        x, new, (tau, sigma, start, at, power, shrinkage) = inputs
        kinds = [
            sm.Scan(tau, sigma),
            sm.ShortEucl(start, 16),
            sm.Jump(3, at),
            sm.Feature(lambda curve, grid: jnp.sum((curve[9:15] ** 2) ** power)),
            sm.Ridge(shrinkage),
        ]
        members = fk.ensemble(kinds, k=5)
        w, w_new = (fk.posteriors(members, x, Y, 3, q, temperature=0.3) for q in (None, new))
        coef = fk.fit_path(w, Y, [0.1], fk.Lasso(10.0), tol=1e-11).coef[0]
        return -jax.nn.log_softmax(w_new @ coef)[np.arange(20), TRUTH].mean()

    assert_gradients(loss, (X, NEW, (11.3, 3.0, 8.4, 12.7, 0.7, 0.5)))


KINDS = [
    sm.Sorted(5, 17), sm.Dtw(), sm.Spectrum(log=True), sm.Filters(2, 2), sm.Pca(2), sm.Pls(2),
    sm.RelAreas((1, 9), (12, 20)), sm.Max(), sm.Custom(lambda a, b, t: jnp.linalg.norm(a - b)),
]  # fmt: skip


def test_every_kind_passes_gradients_to_the_curves(x64):
    members = fk.ensemble(KINDS, k=5, derivative=1, smoothing=5, scatter="snv")
    members += fk.Ensemble([fk.Member(sm.Eucl(), 5, kernel=True, scatter="msc")])
    assert_gradients(
        lambda x: jnp.sin(3 * fk.posteriors(members, x, Y, 3, temperature=0.3)).sum(), X, 1e-7
    )


def test_duplicates_and_constant_curves_give_no_nan():
    x = np.repeat(X[:10], 6, axis=0)
    x[:6] = 1
    members = fk.ensemble([sm.Eucl(), sm.Ridge(), sm.Mean(), KINDS[-1]], k=(1, 5), centred=True)
    gradient = quickly(
        jax.grad(lambda x: (fk.posteriors(members, x, Y, 3, temperature=0.3) ** 2).sum())
    )(x)
    assert np.isfinite(gradient).all()
    assert gradient.any()


def test_the_backward_pass_holds_no_matrix_of_all_pairs():
    def loss(x):
        return (fk.posteriors(EUCLIDEAN, x, np.arange(8192) % 3, 3, temperature=0.3) ** 2).sum()

    program = jax.jit(jax.grad(loss)).lower(np.zeros((8192, T), np.float32)).compile()
    assert program.memory_analysis().temp_size_in_bytes < 4 * 8192**2 / 2


def test_learned_scans_find_a_narrow_peak():
    rng, y, t = np.random.default_rng(0), np.arange(64) % 2, np.linspace(400, 700, 64)
    x = rng.normal(size=(64, 64)) + 2.5 * y[:, None] * np.exp(-(((t - 615) / 8) ** 2))
    scans = fk.learn_scans(x, y, 2, grid=t, steps=80)
    best = scans.members[fk.importance(fk.fit(x, y, ensemble=scans)).argmax()].semimetric
    assert abs(best.tau - 615) < 8 > best.sigma / 3


def test_second_derivatives_match_differences_of_the_first(x64):
    def result(at):
        w = fk.posteriors(fk.ensemble(sm.Eucl(), k=5), X, Y, 3, at * NEW, temperature=0.3)
        return w[:, 0].sum()

    both = quickly(jax.value_and_grad(jax.grad(result)))
    (below, _), (_, found), (above, _) = (both(1 + step) for step in (-1e-6, 0.0, 1e-6))
    assert_allclose(found, (above - below) / 2e-6, rtol=1e-4)
