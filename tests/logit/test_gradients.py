"""Tests of the path's derivatives against finite differences, and of `SparseCats` against CVXPY."""

from dataclasses import replace

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax._logit.differentiable import _with_derivatives
from fknn_jax._logit.implicit import FACTORISED
from fknn_jax._logit.records import Observations
from tests.data import noisy_votes
from tests.differences import assert_gradients
from tests.quick import quickly

W, CODES = noisy_votes()
RNG = np.random.default_rng(0)
OFFSET = RNG.normal(size=(80, 2)) / 2
LAMBDAS = np.array([3.0, 0.7])


@pytest.mark.parametrize(
    ("kind", "ordinal"),
    [(fk.Lasso, False), (fk.ClassLasso, True), (fk.Cats, False), (fk.SparseCats, False)],
)
def test_every_input_has_its_gradient(kind, ordinal, x64):
    inputs = {
        "w": W,
        "lambdas": LAMBDAS,
        "penalty": jax.tree.map(np.float64, kind(0.2)),
        "weights": RNG.uniform(0.5, 2, 80),
        "penalty_weights": np.r_[np.inf, RNG.uniform(0.5, 2, 11)],
        "terms": RNG.normal(size=(80, 1)),
        "offset": OFFSET,
    }

    def loss(inputs):
        path = fk.fit_path(codes=CODES, intercept=True, ordinal=ordinal, tol=1e-11, **inputs)
        parts = path.coef, path.intercept, path.term_coef, path.loglik / 10
        return sum(jnp.sin(part + 1).sum() for part in parts)

    assert_gradients(loss, inputs)


def test_more_members_in_use_than_are_factorised(x64):
    w, codes = noisy_votes(p=160)
    assert (fk.fit_path(w, codes, [0.05], fk.Lasso(500.0)).coef > 0).sum() > FACTORISED
    assert_gradients(
        lambda w: jnp.sin(fk.fit_path(w, codes, [0.05], fk.Lasso(500.0), tol=1e-11).coef).sum(), w
    )


def test_a_weight_left_over_from_rounding_counts_as_zero():
    lambdas = fk.lambda_max(W, CODES, fk.Cats()) * jnp.linspace(0.9, 0.6, 11)
    factors = np.ones((11, 1, 12), np.float32)
    data = Observations(W, CODES, np.ones(80), np.zeros((80, 0)), False, False, False)
    exact = fk.fit_path(W, CODES, lambdas, fk.Cats())
    assert not exact.coef.any(axis=1).all(axis=1).any()

    def slopes(path):
        return jax.grad(lambda a: _with_derivatives(path, data, a, fk.Cats(), factors).coef.sum())(
            lambdas
        )

    assert (slopes(exact) < 0).all()
    assert_allclose(slopes(replace(exact, coef=jnp.maximum(exact.coef, 1e-8))), slopes(exact), 1e-3)


def test_lambda_max_has_a_gradient(x64):
    assert_gradients(lambda w: fk.lambda_max(w, CODES, fk.Cats(), True, offset=OFFSET), W)


class TestWithAndWithoutJit(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_duplicates_kinks_and_failures_stay_finite(self):
        def total(w, lambdas):
            return fk.fit_path(w, CODES, lambdas, fk.Lasso()).coef.sum(axis=1)

        duplicated, lambdas = np.concatenate([W, W], axis=2), jnp.array([1e3, 3.0, 0.7])
        slopes = self.variant(jax.grad(lambda *a: total(*a).sum(), 1))
        assert slopes(duplicated, lambdas)[0] == 0  # No weight is positive there.
        assert_allclose(slopes(duplicated, lambdas), slopes(W, lambdas), rtol=0.02)

    def test_a_lambda_that_failed_has_no_derivative_under_jvp_and_vmap(self):
        def change(lambdas):
            return jax.jvp(
                lambda a: fk.fit_path(W, CODES, a, fk.Lasso()).coef, [lambdas], [jnp.ones(2)]
            )[1]

        valid, failed = jax.jit(jax.vmap(change))(jnp.array([[3.0, 0.7], [3.0, -1.0]]))
        assert valid[1].any()
        assert not failed[1].any()
        assert_allclose(failed[0], valid[0], atol=1e-3)


@pytest.mark.parametrize("mix", [0.0, 0.4, 1.0])
def test_the_sparse_group_lasso_with_offsets_agrees_with_cvxpy(mix, x64):
    c, b, penalty = cp.Variable((2, 12), nonneg=True), cp.Variable(2), fk.SparseCats(0.1, mix)
    odds = [(W[:, g] - W[:, 2]) @ c[g] + b[g] + OFFSET[:, g] for g in range(2)]
    odds = cp.vstack([*odds, np.zeros(80)]).T
    loss = cp.sum(cp.log_sum_exp(odds, axis=1)) - cp.sum(cp.multiply(np.eye(3)[CODES], odds))
    size = (
        mix * cp.sum(c) + (1 - mix) * 2**0.5 * cp.sum(cp.norm(c, axis=0)) + 0.05 * cp.sum_squares(c)
    )
    cp.Problem(cp.Minimize(loss + 1.5 * size)).solve(solver="CLARABEL")

    largest = float(fk.lambda_max(W, CODES, penalty, True, offset=OFFSET))
    path = fk.fit_path(
        W, CODES, [1.001 * largest, 0.99 * largest, 1.5], penalty, True, offset=OFFSET, tol=1e-7
    )
    assert path.converged.all()
    assert [coef.any() for coef in path.coef] == [False, True, True]
    assert_allclose(path.coef[2], c.value, atol=5e-4)
    assert_allclose(path.intercept[2], b.value, atol=5e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_dual_norm_is_where_shrinking_reaches_zero(seed):
    rng = np.random.default_rng(seed)
    penalty, pull = (
        fk.SparseCats(mix=rng.uniform()),
        jnp.asarray(np.abs(rng.normal(size=(5, 200))) - 0.2),
    )
    threshold = penalty.dual_norm(pull)
    assert not penalty.shrink(pull, 1.001 * threshold).any()
    assert penalty.shrink(pull, 0.999 * threshold).any(axis=0).all()


@pytest.mark.parametrize("penalty", [fk.Lasso(), fk.Cats(0.5)], ids=str)
def test_second_derivatives_match_differences_of_the_first(penalty, x64):
    w, codes = noisy_votes(p=4)

    def result(at):
        path = fk.fit_path(w * at, codes, at[None], penalty, intercept=True, tol=1e-11)
        return (path.coef**2).sum() + path.loglik.sum()

    both = quickly(jax.value_and_grad(jax.grad(result)))
    (below, _), (_, found), (above, _) = (both(at) for at in (0.9999, 1.0, 1.0001))
    assert_allclose(found, (above - below) / 2e-4, rtol=1e-3)
