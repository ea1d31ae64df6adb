"""The test of whether the curves add anything to unpenalised covariates or an offset."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting.null_model import null_model
from fknn_jax._fitting.permutations import permuted
from fknn_jax._fitting.screening import score_tests
from fknn_jax._fitting.voting import VoterSet, Votes
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._runtime.keys import read_key
from fknn_jax._runtime.split import Split
from tests.data import bumps
from tests.peers import unpenalised_logit

WINDOWS = fk.ensemble([sm.ShortEucl(a, a + 7) for a in (1, 9, 17)], k=(3, 5, 11), covariate="curve")


def confounded(seed=0, height=0):
    """Return covariates and labels. The batch goes with the class, and marks the curves' starts."""
    x, y = bumps(seed, n_classes=2, height=height)
    batch = np.where(np.random.default_rng(seed).random(60) < 0.8, y, 1 - y)
    x[:, :8] += 3 * batch[:, None]
    return {"curve": x, "batch": 1.0 * batch}, y


def test_the_null_model_is_a_weighted_multinomial_logit_on_terms_and_offset():
    rng, (x, y) = np.random.default_rng(0), bumps()
    age, prior, weights = 1e4 + 5 * (y + rng.normal(size=60)), rng.normal(size=60), rng.random(60)
    covariates = {"x": x, "age": age, "prior": prior, "same": np.ones(60)}
    cases = read_cases(covariates, y, weights=weights, unpenalised=["age", "same"], offset="prior")
    z = np.c_[age - 1e4, prior]
    expected = unpenalised_logit(tol=1e-9).fit(z, y, weights).predict_proba(z)
    assert_allclose(null_model(cases).probabilities.T, expected, atol=3e-3)


def test_the_null_model_converges_with_many_classes_and_levels():
    y, level = np.arange(400) % 20, np.arange(400) // 40
    y[:20] = 0  # Half of the first level is of one class, on which a full Newton step overshoots.
    cases = read_cases({"x": bumps(n=400)[0], "site": level.astype(str)}, y, unpenalised=["site"])
    expected = np.array([np.bincount(y[level == i]) / 40 for i in range(10)])[level]
    assert_allclose(null_model(cases).probabilities.T, expected, atol=0.01)


def test_traced_groups_and_weights_give_the_same_conditional_permutation():
    x, groups = {"x": bumps()[0], "age": np.sin(np.arange(60) // 2)}, np.arange(60) // 2

    def drawn(groups, weights):
        cases = read_cases(x, np.arange(60) // 2 % 3, None, groups, weights, ["age"])
        return permuted(cases, read_key(0), 0, given_terms=True).codes

    assert_array_equal(jax.jit(drawn)(groups, np.ones(60)), drawn(groups, np.ones(60)))


def test_the_score_test_given_a_batch_is_that_of_cochran_mantel_and_haenszel():
    (x, y), rng = confounded(), np.random.default_rng(1)
    vote = 0.3 * rng.random(60) + 0.1 * y + 0.5 * x["batch"]
    cases = read_cases(x, y, unpenalised=["batch"])
    values = np.stack([1 - vote, vote])[None]
    found = score_tests(
        Votes(values, WINDOWS, VoterSet.all_of(cases), Split(60)), cases, np.ones(1, bool)
    )
    score = variance = 0
    for rows in (x["batch"] == 0, x["batch"] == 1):
        centred = vote[rows] - vote[rows].mean()
        score, variance = score + centred @ y[rows], variance + y[rows].var() * centred @ centred
    assert found.z[0] == pytest.approx(score / variance**0.5, rel=5e-3)


def test_conditional_permutations_have_about_the_exact_distribution():
    age, y = np.arange(9.0), np.array([0, 0, 1, 0, 2, 1, 2, 1, 2])
    cases = read_cases({"x": bumps(n=9)[0], "age": age}, y, unpenalised=["age"])
    drawn = np.array([permuted(cases, read_key(0), i, given_terms=True).codes for i in range(400)])
    assert_array_equal(np.sort(drawn), np.tile(np.sort(y), (400, 1)))
    every = np.array(list(set(itertools.permutations(y))))
    likelihood = null_model(cases).probabilities[every, np.arange(9)].prod(axis=1)
    assert_allclose(drawn.mean(axis=0), likelihood @ every / likelihood.sum(), atol=0.15)


def test_conditional_permutations_keep_groups_whole_and_the_link_to_the_batch():
    groups = np.arange(120) // 3
    y, batch = groups % 2, np.where(groups < 32, groups % 2, 1 - groups % 2)
    x = {"x": bumps(n=120)[0], "batch": batch}
    cases = read_cases(x, y, groups=groups, unpenalised=["batch"])
    drawn = np.array([permuted(cases, read_key(0), i, given_terms=True).codes for i in range(50)])
    assert not np.ptp(drawn.reshape(50, 40, 3), axis=2).any()
    assert np.mean(drawn == batch[None]) == pytest.approx(0.8, abs=0.03)
    assert np.mean(drawn == y[None]) < 0.75


@pytest.mark.parametrize("options", [{"unpenalised": ["batch"]}, {"offset": "batch"}], ids=str)
def test_curves_that_only_show_the_batch_add_nothing(options):
    x, y = confounded()
    assert not fk.fit({"curve": x["curve"]}, y, ensemble=WINDOWS).weak_signal
    with pytest.warns(fk.WeakSignalWarning, match="given 'batch'"):
        model = fk.fit(x, y, ensemble=WINDOWS, **options)
    if "unpenalised" in options:
        by_batch = np.array([y[x["batch"] == batch].mean() for batch in x["batch"]])
        assert_allclose(fk.predict_proba(model, x)[:, 1], by_batch, atol=0.05)


def test_a_real_signal_beside_the_batch_is_found_where_it_is():
    x, y = confounded(height=3)
    model = fk.fit(x, y, ensemble=WINDOWS, unpenalised=["batch"])
    assert not model.weak_signal
    assert fk.importance_along_grid(model)["curve"][:8].sum() < 20


def test_a_traced_fit_gives_the_same_verdict_and_has_a_gradient():
    x, y = confounded()

    def fit(curves, batch):
        return fk.fit({"curve": curves, "batch": batch}, y, ensemble=WINDOWS, unpenalised=["batch"])

    def effect(batch, curves):
        model = fit(curves, batch)
        return model.path.term_coef[-1].sum(), model

    curves, batch = x["curve"].astype(np.float32), x["batch"].astype(np.float32)
    gradient, traced = jax.jit(jax.grad(effect, has_aux=True))(batch, curves)
    with warnings.catch_warnings(action="ignore", category=fk.WeakSignalWarning):
        eager = fit(curves, batch)
    assert traced.weak_signal == eager.weak_signal
    assert_allclose(traced.path.term_coef[-1], eager.path.term_coef[-1], atol=0.02)
    # Doubling a covariate halves its coefficient.
    assert gradient @ batch == pytest.approx(-eager.path.term_coef[-1].sum(), rel=0.05)
