"""Each option of `fit` has its documented effect, whatever the other options are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.data import bumps

WINDOWS = fk.ensemble([sm.ShortEucl(a, a + 5) for a in range(1, 20, 3)], k=(1, 5))


def test_explicit_options_reproduce_the_default_fit():
    x, y = bumps(height=0.8)
    default = fk.fit(x, y)
    switches = dict.fromkeys(["intercept", "screen", "test", "prefer_local"], True)
    explicit = fk.fit(
        x, y, ensemble=default.ensemble, penalty=default.penalty, select=0.03, **switches
    )
    assert_array_equal(explicit.path.coef, default.path.coef)
    assert not np.allclose(fk.fit(x, y, prefer_local=False).coef, default.coef)


def test_the_permutation_test_can_be_switched_separately():
    x, y = bumps(height=0)
    for options in ({"screen": False}, {"penalty": fk.Cats(), "test": True}):
        with pytest.warns(fk.WeakSignalWarning):
            assert fk.fit(x, y, ensemble=WINDOWS, **options).shrinkage < 1
    assert not fk.fit(x, y, ensemble=WINDOWS, test=False).weak_signal


def test_a_weak_fit_without_intercepts_gets_none():
    x, y = bumps(height=0)[0], np.arange(60) < 15
    with pytest.warns(fk.WeakSignalWarning):
        model = fk.fit(x, y, ensemble=WINDOWS, intercept=False)
    assert not model.path.intercept.any()
    assert_allclose(fk.predict_proba(model, x), 0.5, atol=0.05)


def test_overriding_intercept_false_gives_a_warning():
    with pytest.warns(UserWarning, match="intercept=False is ignored"):
        model = fk.fit(*bumps(), ensemble=WINDOWS, ordinal=True, intercept=False)
    assert model.path.intercept.any()


@pytest.mark.parametrize("ordinal", [False, True])
@pytest.mark.parametrize("kind", [fk.Lasso, fk.ClassLasso])
def test_degrees_of_freedom_are_the_trace_of_the_ridges_hat_matrix(kind, ordinal, x64):
    (x, y), factors = bumps(), np.linspace(0.5, 2, 14)
    options = {"penalty_weights": factors, "intercept": True, "ordinal": ordinal}
    model = fk.fit(x, y, ensemble=WINDOWS, penalty=kind(4.0), lambdas=[1.5], **options)
    w = np.asarray(fk.posteriors(WINDOWS, x, y, 3)) / model.scale
    v = w[:, :2] - (np.stack([w[:, 1] + w[:, 2], w[:, 2]], axis=1) if ordinal else w[:, 2:])
    if kind.per_class:
        v, factors = np.einsum("nhp,hb->nhbp", v, np.eye(2)).reshape(60, 2, -1), np.tile(factors, 2)
    odds, active = v @ model.coef.ravel() + model.path.intercept, model.coef.ravel() > 0
    hessian = 0
    for rows, eta, code in zip(v[:, :, active], odds, y, strict=True):
        p = expit(eta) if ordinal else softmax([*eta, 0])[:2]
        variance = np.diag(p * (1 - p) * [1, code > 0]) if ordinal else np.diag(p) - np.outer(p, p)
        hessian += rows.T @ variance @ rows
    hat = np.linalg.solve(hessian + 1.5 * 4 * np.diag(factors[active]), hessian)
    assert model.criteria["df"][0] == pytest.approx(2 + np.trace(hat), rel=1e-3)
    assert np.trace(hat) < 0.8 * active.sum()


@pytest.mark.parametrize("select", ["aic", "bic"])
def test_aic_and_bic_find_well_separated_classes_under_a_ridge(select):
    (x, y), (new, truth) = bumps(height=6), bumps(1, height=6)
    assert np.mean(fk.predict(fk.fit(x, y, select=select), new) == truth) > 0.95


def test_the_printed_model_names_its_reference_class_where_that_matters():
    x, y = bumps()
    labels = np.array(["ash", "elm", "oak"])[y]
    assert "reference class is oak" in str(fk.fit(x, labels, ensemble=WINDOWS, penalty=fk.Cats()))
    assert "reference" not in str(fk.fit(x, labels, ensemble=WINDOWS, penalty=fk.Lasso()))


def test_n_classes_keeps_a_column_for_a_class_that_does_not_occur():
    x, y = bumps(n_classes=2, height=3)
    model = fk.fit(x, 2 * y, n_classes=3, ensemble=WINDOWS)
    assert fk.predict_proba(model, x)[:, 1].max() < 1e-3
    assert np.mean(fk.predict(model, x) == 2 * y) > 0.9
    with pytest.raises(ValueError, match="must lie in 0 … 1"):
        fk.fit(x, 2 * y, n_classes=2)
