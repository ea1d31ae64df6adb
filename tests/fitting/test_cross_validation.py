"""Choosing lambda by cross-validation: the folds, the out-of-fold predictions and the rules."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting.folds import assign_folds
from fknn_jax._model.model import training_of
from tests.data import SMALL, bumps

CV = {"ensemble": SMALL, "penalty": fk.Lasso(), "select": "cv"}


@pytest.fixture(scope="module")
def model():
    return fk.fit(*bumps(), **CV)


def test_out_of_fold_predictions_are_those_of_a_fit_without_the_fold(model):
    x, y = bumps()
    held_out = assign_folds(training_of(model).cases, 5, 0) == 2
    assert np.bincount(y[held_out]).tolist() == [4, 4, 4]
    refitted = fk.fit(
        x[~held_out], y[~held_out], **CV | {"select": "aic"}, lambdas=0.8 * model.path.lambdas
    )
    expected = fk.predict_proba(refitted.at(0.8 * model.lambda_), x[held_out])
    assert_allclose(model.out_of_fold[held_out], expected, atol=5e-3)


@pytest.mark.parametrize(
    ("metric", "options"),
    [
        (sm.Ridge(), {}),
        (sm.Ridge(), {"groups": np.arange(60) // 3}),
        (sm.Ridge(), {"max_voters": 59}),
        (sm.Pls(2), {}),
        (sm.Pca(2), {}),
    ],
    ids=["Ridge", "Ridge with groups", "Ridge on a sample", "Pls", "Pca"],
)
def test_learned_members_vote_on_a_fold_as_on_new_cases(metric, options):
    x, y = bumps(height=3)
    options = options | {"ensemble": fk.ensemble(metric, k=5), "penalty": fk.Lasso()}
    model = fk.fit(x, y, **options, select="cv", lambdas=[5.0])
    held_out = assign_folds(training_of(model).all_cases, 5, 0) == 2
    refitted = fk.fit(x, y, **options, weights=~held_out, lambdas=[5 * np.mean(~held_out)])
    difference = model.out_of_fold[held_out] - fk.predict_proba(refitted, x[held_out])
    assert np.abs(difference).mean() < (0.1 if "max_voters" in options else 2e-3)


def test_the_minimum_and_one_standard_error_rules(model):
    curve, error = model.criteria["cv"], model.criteria["cv_se"]
    assert (
        curve.min()
        == curve[model.index]
        == pytest.approx(fk.brier_score(bumps()[1], model.out_of_fold))
    )
    one_se = model.at("cv_1se").index
    assert one_se < model.index
    assert curve[one_se] <= curve.min() + error[model.index] < curve[:one_se].min()


def test_folds_follow_the_key_and_not_the_row_order(model):
    x, y = bumps()
    assert_allclose(fk.fit(x[::-1], y[::-1], **CV).criteria["cv"], model.criteria["cv"], atol=1e-3)
    assert np.abs(fk.fit(x, y, key=1, **CV).criteria["cv"] - model.criteria["cv"]).max() > 1e-3


def test_groups_keep_copies_of_a_curve_from_voting_on_each_other():
    x = np.repeat(bumps(n=15, height=0)[0], 4, axis=0)
    x += 0.01 * np.random.default_rng(0).normal(size=x.shape)
    groups = np.repeat(np.arange(15), 4)
    with pytest.warns(UserWarning, match="may not be independent"):
        assert fk.fit(x, groups % 3, **CV).criteria["cv"].min() < 0.01
    assert fk.fit(x, groups % 3, groups=groups, **CV).criteria["cv"].min() > 0.17


@pytest.mark.parametrize("intercept", [False, True])
def test_rare_classes(intercept):
    x, y = bumps(n_classes=2, height=3)
    y[0] = 2
    model = fk.fit(x, y, intercept=intercept, **CV)
    assert np.isfinite(model.criteria["cv"]).all()
    assert np.mean(model.out_of_fold.argmax(axis=1) == y) > 0.85


def test_k_must_fit_in_a_fold():
    with pytest.raises(ValueError, match=r"k = 55 is too large.*in a fold"):
        fk.fit(*bumps(), **CV | {"ensemble": fk.ensemble(fk.semimetrics.Max(), k=55)})


def test_the_automatic_ensemble_fits_in_the_folds():
    x, y = bumps(n=30, n_classes=2, height=4)
    model = fk.fit({"peak": x[:, 12]}, y, groups=np.arange(30) // 10, select="cv")
    assert max(member.k for member in model.ensemble.members) == 5
