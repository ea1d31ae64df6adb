"""The simple ensemble and the kernel classifier, compared with independent implementations."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import SMALL, T, bumps

GRID = np.arange(1.0, T + 1)


def test_the_simple_ensemble_agrees_with_cvxpy(dtype):
    (x, y), new = bumps(), bumps(1)[0]
    model = fk.fit_simple(x, y, ensemble=SMALL)
    w = reference.posteriors(SMALL.members, x, GRID, y, 3).reshape(180, -1)
    c = cp.Variable(len(SMALL), nonneg=True)
    empty = [
        i
        for i, m in enumerate(SMALL.members)
        if m.semimetric == sm.Mean() and m.centred and not m.derivative
    ]
    error = cp.sum_squares(w @ c - np.eye(3)[y].ravel())
    best = cp.Problem(cp.Minimize(error), [cp.sum(c) == 1, c[empty] == 0]).solve(cp.CLARABEL)
    assert model.coef.min() >= 0
    assert model.coef.sum() == pytest.approx(1, abs=1e-5)
    assert np.sum((w @ model.coef - np.eye(3)[y].ravel()) ** 2) == pytest.approx(best, rel=1e-4)
    assert_allclose(w @ model.coef, w @ c.value, atol=2e-3)
    expected = reference.posteriors(SMALL.members, x, GRID, y, 3, new) @ model.coef
    assert_allclose(fk.predict_proba(model, new), expected, atol=1e-5)


def kernel_votes(distances, y, k):
    ordered = np.sort(distances, axis=1)
    weights = np.maximum(
        1 - (distances / ordered[:, k - 1 : k + 1].mean(axis=1, keepdims=True)) ** 2, 0
    )
    return weights @ np.eye(3)[y] / weights.sum(axis=1, keepdims=True)


def test_the_kernel_classifier_follows_its_formula():
    (x, y), new, ks = bumps(), bumps(1)[0], (3, 9)
    model = fk.fit_kernel(x, y, ensemble=fk.ensemble(sm.Eucl(), k=ks))
    among = reference.distances(sm.Eucl(), x, x, GRID) + np.diag(np.full(60, np.inf))
    best = np.argmin([fk.brier_score(y, kernel_votes(among, y, k)) for k in ks])
    assert fk.importance(model)[best] == 100
    expected = kernel_votes(reference.distances(sm.Eucl(), new, x, GRID), y, ks[best])
    assert_allclose(fk.predict_proba(model, new), expected, atol=1e-4)


def test_the_kernel_classifier_copes_with_ties():
    x, y = np.repeat(np.eye(3, T), 20, axis=0), np.repeat([0, 1, 2], 20)
    model = fk.fit_kernel(x, y, ensemble=fk.ensemble(sm.Eucl(), k=(3, 9)))
    assert_allclose(fk.predict_proba(model, x), np.eye(3)[y], atol=1e-6)
