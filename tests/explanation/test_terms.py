"""Tests of the odds ratios of unpenalised terms, against scikit-learn and tables of counts."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._explanation.term_logit import term_coefficients
from fknn_jax._inputs.training_data import read_cases
from tests.data import bumps
from tests.peers import unpenalised_logit

MEMBERS = fk.ensemble([sm.Eucl(), sm.ShortEucl(9, 16)], k=5, covariate="curve")


def without_curves(terms, y, ordinal=False, **options):
    """Return the coefficients of a logit that has only an intercept and the given terms."""
    cases = read_cases(terms, y, unpenalised=[*terms], **options)
    return term_coefficients(cases, np.zeros((cases.n_classes - 1, len(y))), True, ordinal)


def with_terms(n_classes=3, **options):
    """Fit curves with a bump together with an age and a site, and return the model and its data."""
    (x, y), rng = bumps(n_classes=n_classes, height=1.5), np.random.default_rng(0)
    data = {"curve": x, "age": rng.normal(50 + y, 3), "site": rng.choice(["north", "south"], 60)}
    return fk.fit(data, y, ensemble=MEMBERS, unpenalised=["age", "site"], **options), data, y


def test_a_two_by_two_table_gives_its_cross_ratio_and_woolfs_error():
    counts = [300, 100, 200, 400]
    exposed, y = np.repeat([True, True, False, False], counts), np.repeat([0, 1, 0, 1], counts)
    found = without_curves({"exposed": exposed}, y)
    assert_allclose(np.exp(found.values), 6)
    assert_allclose(found.errors, np.sqrt(np.sum(1 / np.array(counts))), rtol=0.005)


def test_an_ordinal_model_has_a_binary_logit_at_each_step():
    rng, y = np.random.default_rng(0), np.arange(90) % 3
    age, weights = rng.normal(y, 2), rng.integers(3, size=90)
    found = without_curves({"age": age}, y, ordinal=True, weights=weights)
    for step in (0, 1):
        at = y >= step
        peer = unpenalised_logit(tol=1e-10).fit(age[at, None], y[at] == step, weights[at])
        assert_allclose(found.values[step], peer.coef_[0], atol=1e-5)


def test_copies_in_one_group_do_not_narrow_the_interval():
    y = np.arange(40) % 2
    age = np.random.default_rng(0).normal(y, 2)
    once = without_curves({"age": age}, y)
    often = without_curves({"age": age.repeat(5)}, y.repeat(5), groups=np.arange(40).repeat(5))
    assert_allclose(often.errors, once.errors, rtol=0.02)
    assert_allclose(often.df, once.df)


def test_terms_that_the_data_cannot_determine_get_no_number():
    y, age = np.arange(40) % 2, np.random.default_rng(0).normal(size=(2, 40))
    only_in_one_class = (y == 1) & (np.arange(40) < 10)
    terms = {"a": age[0], "b": age[1], "c": 2 * age[1], "d": np.ones(40), "e": only_in_one_class}
    assert without_curves(terms, y).determined.tolist() == [[True, False, False, False, False]]
    groups = np.arange(40) // 4
    assert np.isinf(without_curves({"site": groups == 0}, y, groups=groups).errors).all()


@pytest.mark.parametrize(
    "options", [{}, {"ordinal": True}, {"groups": np.arange(60) % 21}, {"max_voters": 40}]
)
def test_the_odds_ratios_are_those_that_the_model_predicts_with(options):
    model = with_terms(**options)[0]
    found = fk.table(model, by="term")
    assert_allclose(found["log_odds_ratio"], model.path.term_coef[model.index].T.ravel(), atol=5e-3)
    assert found["against"] == ["1 or higher" if model._training.recipe.ordinal else "2", "2"] * 2
    assert np.all(np.diff([found["low"], found["odds_ratio"], found["high"]], axis=0) > 0)
    row = next(line for line in repr(model).splitlines() if line.startswith("site"))
    assert "south against north" in row
    assert f"{found['odds_ratio'][2]:#.3g}" in row


def test_a_weak_signal_prints_the_odds_ratios_without_the_curves():
    model, data, y = with_terms(n_classes=2)
    weak = replace(model, _training=replace(model._training, weak_signal=np.True_))
    assert "the curves do not add anything to the unpenalised terms" in repr(weak)
    assert "without the curves" in repr(weak)
    terms = np.c_[data["age"], data["site"] == "south"]
    peer = unpenalised_logit(tol=1e-10, solver="newton-cg").fit(terms, y == 0)
    assert_allclose(fk.table(weak, by="term")["odds_ratio"], np.exp(peer.coef_[0]), rtol=1e-4)
