"""Tests of `fit_path` and `lambda_max` against R's MRSP, CVXPY and the optimality conditions."""

import json
from pathlib import Path

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import fknn_jax as fk
from tests.data import compilations, noisy_votes

MRSP = json.loads((Path(__file__).parents[1] / "fixtures/mrsp_fits.json").read_text())
PENALTIES = [fk.Lasso, fk.ClassLasso, fk.Cats]
LAMBDAS = np.array([0.4, 3.0, 1.0])


def convex_solution(w, codes, lam, penalty, weights=None, factors=None, terms=None, ordinal=False):
    """Solve the penalised logit with CVXPY; return the weights and unpenalised coefficients."""
    n, G, p = w.shape
    weights, factors = (
        np.ones(n) if weights is None else weights,
        np.ones(p) if factors is None else factors,
    )
    shared = isinstance(penalty, fk.Lasso)
    c = cp.Variable((1 if shared else G - 1, p), nonneg=True)
    terms = np.zeros((n, 1)) if terms is None else terms
    b = cp.Variable((G - 1, terms.shape[1]))
    reference_votes = [w[:, g + 1 :].sum(axis=1) if ordinal else w[:, -1] for g in range(G - 1)]
    odds = [
        (w[:, g] - reference_votes[g]) @ c[0 if shared else g] + terms @ b[g] for g in range(G - 1)
    ]
    loss = -sum((weights * (codes == g)) @ odds[g] for g in range(G - 1))
    if ordinal:
        loss += sum((weights * (codes >= g)) @ cp.logistic(odds[g]) for g in range(G - 1))
    else:
        loss += weights @ cp.log_sum_exp(cp.vstack([*odds, np.zeros(n)]), axis=0)
    size = (
        np.sqrt(G - 1) * cp.norm(c, axis=0) if isinstance(penalty, fk.Cats) else cp.sum(c, axis=0)
    )
    cost = factors @ (size + penalty.ridge / 2 * cp.sum(c**2, axis=0))
    cp.Problem(cp.Minimize(loss + lam * cost)).solve(cp.CLARABEL)
    return c.value[0] if shared else c.value, b.value


@pytest.mark.parametrize("kind", PENALTIES)
def test_reproduces_mrsp(kind, dtype):
    fits = [fit for fit in MRSP["fits"] if fit["penalty"] == kind.__name__]
    w, lambdas = np.array(MRSP["votes"]) / MRSP["neighbours"], [fit["lambda"] for fit in fits]
    tight, atol = ({"tol": 1e-9}, 1e-4) if dtype == np.float64 else ({}, 0.02)
    path = fk.fit_path(w, np.array(MRSP["codes"]), lambdas, kind(), intercept=True, **tight)
    assert path.converged.all()
    assert path.coef.dtype == dtype
    for name in ("coef", "intercept"):
        assert_allclose(getattr(path, name), [fit[name] for fit in fits], atol=atol)
    assert_allclose(path.loglik, [fit["loglik"] for fit in fits], atol=10 * atol)


@pytest.mark.parametrize("ridge", [0.0, 0.5])
@pytest.mark.parametrize("kind", PENALTIES)
def test_agrees_with_cvxpy(kind, ridge):
    w, codes = noisy_votes()
    path = fk.fit_path(w, codes, LAMBDAS, kind(ridge))
    assert path.converged.all()
    assert not path.intercept.any()
    for coef, lam in zip(path.coef, LAMBDAS, strict=True):
        assert_allclose(coef, convex_solution(w, codes, lam, kind(ridge))[0], atol=0.005)


@pytest.mark.parametrize(
    ("penalty", "ordinal"), [(fk.Lasso(0.1), False), (fk.Lasso(), True), (fk.Cats(), True)], ids=str
)
def test_weights_terms_and_ordinal_classes_agree_with_cvxpy(penalty, ordinal):
    w, codes = noisy_votes()
    rng = np.random.default_rng(1)
    weights, factors, terms = (
        rng.integers(0, 3, 80),
        np.linspace(0, 2, 12),
        rng.normal(size=(80, 1)),
    )
    options = {"weights": weights, "penalty_weights": factors, "terms": terms, "ordinal": ordinal}
    largest = float(fk.lambda_max(w, codes, penalty, True, **options))
    path = fk.fit_path(w, codes, [1.0, 1.002 * largest, 0.99 * largest], penalty, True, **options)
    coef, unpenalised = convex_solution(
        w, codes, 1.0, penalty, weights, factors, np.c_[np.ones(80), terms], ordinal
    )
    assert_allclose(path.coef[0], coef, atol=0.01)
    assert_allclose(np.c_[path.intercept[0], path.term_coef[0]], unpenalised, atol=0.01)
    assert not path.coef[1, ..., 1:].any()
    assert path.coef[2, ..., 1:].any()


@pytest.mark.parametrize("kind", PENALTIES)
def test_lambda_max_is_exact(kind):
    w, codes = noisy_votes()
    largest = float(fk.lambda_max(w, codes, kind()))
    pull = np.einsum("ngp,ng->gp", w[:, :2] - w[:, 2:], np.eye(3)[codes][:, :2] - 1 / 3)
    expected = {
        fk.Lasso: pull.sum(0),
        fk.ClassLasso: pull,
        fk.Cats: np.linalg.norm(pull.clip(0), axis=0) / 2**0.5,
    }
    assert largest == pytest.approx(expected[kind].max(), rel=1e-5)
    path = fk.fit_path(w, codes, np.array([2, 1, 0.998]) * largest, kind())
    assert [bool(coef.any()) for coef in path.coef] == [False, False, True]


@pytest.mark.parametrize(
    ("p", "working_set"), [(1500, 96), (1500, 4)], ids=["working set", "working set too small"]
)
def test_optimality_holds_for_every_member(p, working_set):
    w, codes = noisy_votes(p=p)
    w *= np.random.default_rng(0).uniform(0.2, 2, p)
    lambdas = float(fk.lambda_max(w, codes, fk.Lasso())) * np.geomspace(1, 0.01, 12)
    path = fk.fit_path(w, codes, lambdas, fk.Lasso(1.0), working_set=working_set)
    assert path.converged.all()
    coef = np.asarray(path.coef, np.float64)
    residuals = softmax(np.einsum("ngp,lp->lng", w, coef), axis=2) - np.eye(3)[codes]
    slack = np.einsum("lng,ngp->lp", residuals, w) / lambdas[:, None] + 1 + coef
    assert np.where(coef > 0, np.abs(slack), -slack).max() < 1.1e-3
    assert (coef[-1] > 0).sum() > 40


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_unit_of_w_does_not_matter(unit):
    w, codes = noisy_votes()
    path = fk.fit_path(unit * w, codes, unit * LAMBDAS, fk.Lasso())
    assert_allclose(unit * path.coef, fk.fit_path(w, codes, LAMBDAS, fk.Lasso()).coef, atol=0.005)


def test_separable_classes_and_lambda_zero_stay_finite():
    w, codes = noisy_votes()
    w[:, :, 0] = np.eye(3)[codes]
    path = fk.fit_path(w, codes, [1e-4, 0.0, 1.0], fk.Lasso())
    assert np.isfinite(path.coef).all()
    assert path.loglik[1] > -0.01
    assert path.converged[2]


def test_running_out_of_steps_is_reported():
    path = fk.fit_path(*noisy_votes(), [1e3, 0.1, 0.01], fk.Lasso(), max_iter=1)
    assert_array_equal(path.converged, [True, False, False])
    assert_array_equal(path.iterations, [0, 1, 1])


def test_a_failing_lambda_or_fold_does_not_affect_the_others():
    w, codes = noisy_votes()
    ws = np.stack([w, w, w])
    ws[1, 5, 0, 3] = np.nan
    lambdas = np.array([LAMBDAS, LAMBDAS, [-1, 3, np.nan]])
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def sweep(w, lambdas, ridge):
        return fk.fit_path(w, codes, lambdas, fk.Lasso(ridge), working_set=8)

    paths, alone = sweep(ws, lambdas, jnp.zeros(3)), fk.fit_path(w, codes, LAMBDAS, fk.Lasso())
    assert_array_equal(paths.converged, [[True] * 3, [False] * 3, [False, True, False]])
    assert_allclose(paths.coef[0], alone.coef, atol=0.005)
    assert_allclose(paths.coef[2, 1], alone.coef[1], atol=0.005)
    assert sweep(ws, 2 * lambdas, jnp.ones(3)).converged[0].all()


def test_new_values_do_not_compile_again():
    fk.fit_path(*noisy_votes(), LAMBDAS, fk.Lasso())
    with compilations() as seen:
        fk.fit_path(*noisy_votes(1), [5, 2, 1], fk.Lasso(0.3), tol=1e-2)
    assert not seen


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lambdas": [1, -1]}, "not negative"),
        ({"lambdas": []}, "L ≥ 1"),
        ({"w": np.full((80, 3, 2), np.nan)}, "non-finite"),
        ({"w": np.ones((80, 1, 2))}, "two classes"),
        ({"codes": np.zeros(5, int)}, r"shape \(80,\)"),
        ({"penalty": fk.Lasso}, r"fk.Lasso\(\)"),
        ({"weights": -np.ones(80)}, "not be negative"),
        ({"penalty_weights": np.ones(3)}, r"shape \(12,\)"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_input(change, message):
    w, codes = noisy_votes()
    with pytest.raises((ValueError, TypeError), match=message):
        fk.fit_path(**{"w": w, "codes": codes, "lambdas": LAMBDAS, "penalty": fk.Lasso()} | change)


def test_a_negative_ridge_is_refused():
    with pytest.raises(ValueError, match="ridge"):
        fk.Cats(-1)
