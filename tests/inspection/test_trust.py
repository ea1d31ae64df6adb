"""Tests of the weak-signal warning, validation, prediction sets and typicality."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binomtest

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting.design import corrected_for_groups
from fknn_jax._fitting.permutations import permuted
from fknn_jax._fitting.voting import VoterSet, Votes
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._runtime.keys import read_key
from fknn_jax._runtime.split import Split
from tests.data import SMALL, T, bumps, scores_of

WINDOWS = fk.ensemble([sm.ShortEucl(a, a + 3, 64) for a in range(1, 21)], k=(3, 5))


def replicated(x, y, copies):
    """Repeat each curve `copies` times with slight noise. Return the curves, labels and groups."""
    groups = np.repeat(np.arange(len(x)), copies)
    return (
        x[groups] + 0.01 * np.random.default_rng(0).normal(size=(len(groups), T)),
        y[groups],
        groups,
    )


@pytest.mark.parametrize("copies", [1, 3])
def test_noise_gets_a_warning_and_the_class_shares(copies, tmp_path):
    x, y, groups = replicated(bumps(n=40, height=0)[0], np.arange(40) < 10, copies)
    with pytest.warns(fk.WeakSignalWarning):
        model = fk.fit(x, y, ensemble=WINDOWS, groups=groups)
    assert_allclose(fk.predict_proba(model, bumps(1)[0])[:, 1], 0.25, atol=0.03)
    fk.save(model, tmp_path / "m")
    assert "Weak signal" in repr(fk.load(tmp_path / "m"))
    assert "RFI" not in repr(model)
    assert not fk.fit(x, y, ensemble=WINDOWS, groups=groups, penalty=fk.Lasso()).weak_signal


def test_a_few_batches_that_span_the_classes_do_not_hide_a_signal():
    assert not fk.fit(*bumps(), ensemble=WINDOWS, groups=np.arange(60) // 20).weak_signal


def test_replicates_add_nothing_to_a_score_statistic():
    x, y = bumps(n=20)
    votes, groups = np.random.default_rng(0).uniform(size=(50, 3, 20)), np.repeat(np.arange(20), 6)
    many = scores_of(votes[:, :, groups], read_cases(x[groups], y[groups], groups=groups))
    assert_allclose(many, scores_of(votes, read_cases(x, y)), atol=1e-12)


@pytest.mark.parametrize(
    ("slopes", "expected"),
    [
        (None, [[0.65, 0.4, -0.05], [0.15, 0.9, -0.05], [0.9, -0.1, 0.2]]),
        ({}, [[2 / 3, 1 / 3, 0], [0, 1, 0], [0.8, 0, 0.2]]),
    ],
    ids=["all vote", "a sample votes"],
)
def test_a_class_gets_back_the_votes_that_it_lost_with_a_left_out_group(slopes, expected):
    y, groups = np.repeat([0, 0, 1, 1, 2], 2), np.arange(10) // 2
    voters = VoterSet.all_of(replace(read_cases(bumps(n=10)[0], y, groups=groups), slopes=slopes))
    assert_allclose(voters.shares_left()[:, 0], [1 / 4, 2 / 4, 1 / 4])
    votes = np.array([voters.shares_left()] * 2)
    votes[1].T[[0, 1, 9]] = [0.5, 0.5, 0], [0, 1, 0], [1, 0, 0]  # The last class has no voter left.
    all_tied, others = corrected_for_groups(Votes(votes, None, voters, Split(10))).values
    assert_allclose(all_tied.T, [[0.4, 0.4, 0.2]] * 10, atol=1e-6)
    assert_allclose(others.T[[0, 1, 9]], expected, atol=1e-6)


def test_permutations_move_pure_groups_whole_and_permute_within_mixed_groups():
    y, groups = np.r_[np.arange(24) // 3 % 2, 0, 1, 1, 1], np.r_[np.arange(24) // 3, [8] * 4]
    cases = read_cases(bumps(n=28)[0], y, groups=groups)
    draws = np.array([permuted(cases, read_key(0), number).codes for number in range(30)])
    assert not np.ptp(draws[:, :24].reshape(30, 8, 3), axis=2).any()
    assert (draws[:, 24:].sum(axis=1) == 3).all()
    assert np.ptp(draws, axis=0).all()


def test_the_standard_error_of_cross_validation_counts_groups():
    x, y, groups = replicated(*bumps(n=15), 4)
    model = fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso(), select="cv", groups=groups)
    errors = ((model.out_of_fold - np.eye(3)[y]) ** 2).mean(axis=1).reshape(15, 4).mean(axis=1)
    assert model.criteria["cv_se"][model.index] == pytest.approx(errors.std() / 15**0.5)


def test_balanced_classes_move_the_decision():
    x, y = bumps(n=120, n_classes=2, height=1.3)
    kept = (y == 0) | (np.arange(120) < 16)
    rare = bumps(1, n=200, n_classes=2, height=1.3)[0][1::2]
    options = [{}, {"class_weight": "balanced"}, {"weights": np.where(y[kept], 34 / 8, 34 / 60)}]
    unweighted, balanced, weighted = (
        fk.predict(fk.fit(x[kept], y[kept], ensemble=WINDOWS, screen=False, **option), rare).mean()
        for option in options
    )
    assert balanced == weighted > unweighted + 0.1


def test_validation_equals_fitting_each_fold_by_hand():
    x, y = bumps()
    found = fk.validate(fk.fit(x, y, ensemble=WINDOWS, max_features=2), folds=3)
    for held_out in (found.folds == fold for fold in range(3)):
        alone = fk.fit(x[~held_out], y[~held_out], ensemble=WINDOWS, max_features=2)
        assert_allclose(
            found.probabilities[held_out], fk.predict_proba(alone, x[held_out]), atol=0.01
        )
    predicted = found.probabilities.argmax(axis=1)
    assert found.accuracy == np.mean(predicted == y) == pytest.approx(found.balanced_accuracy)
    assert found.confusion[0, 1] == np.sum((y == 0) & (predicted == 1))
    assert found.brier == pytest.approx(fk.brier_score(y, found.probabilities))
    wilson = binomtest(int(np.sum(predicted == y)), 60).proportion_ci(method="wilson")
    assert 1.1 < np.ptp(found.interval) / np.ptp(wilson) < 1.3
    assert found.interval[0] < wilson.low < wilson.high < found.interval[1]
    assert found.recurrence[0] == 1
    assert found.features[0].name in found._repr_html_()


def test_validation_keeps_groups_whole_and_tests_by_permutation():
    x, y, groups = replicated(*bumps(n=30, height=3), 2)
    model = fk.fit(x, y, ensemble=WINDOWS, penalty=fk.Lasso(10.0), groups=groups)
    found = fk.validate(model, folds=2, permutations=9)
    assert (found.folds[::2] == found.folds[1::2]).all()
    assert found.p_value == 0.1
    assert "p = 0.1; it takes 19 permutations to reach 0.05" in str(found)


def test_sets_cover_at_their_level_and_grow_with_it():
    model, (new, truth) = (
        fk.fit(*bumps(n=150, height=1), ensemble=WINDOWS),
        bumps(1, n=600, height=1),
    )
    narrow, wide = (fk.predict_set(model, new, level) for level in (0.8, 0.95))
    assert (narrow <= wide).all()
    assert narrow[np.arange(600), truth].mean() == pytest.approx(0.8, abs=0.07)
    assert wide[np.arange(600), truth].mean() == pytest.approx(0.95, abs=0.04)


def test_typicality_is_uniform_for_typical_cases_and_small_for_outliers():
    x, y, groups = replicated(*bumps(n=100), 3)
    model, new = fk.fit(x, y, ensemble=WINDOWS, groups=groups), bumps(1, n=300)[0]
    assert_allclose(np.quantile(fk.typicality(model, new), [0.1, 0.5]), [0.1, 0.5], atol=0.1)
    assert_allclose(fk.typicality(model, new[:5] + 30 * np.sin(np.arange(T))[None]), 1 / 101)


def test_an_offset_is_part_of_the_log_odds(tmp_path):
    (x, y), shift = bumps(), np.random.default_rng(0).normal(size=(60, 2))
    members = fk.ensemble(sm.Eucl(), k=(1, 5), covariate="c")
    model = fk.fit(
        {"c": x, "o": shift}, y, ensemble=members, penalty=fk.Lasso(), lambdas=[2], offset="o"
    )
    w = np.asarray(fk.posteriors(members, {"c": x}, y, 3)) / model.scale
    assert_allclose(model.coef, fk.fit_path(w, y, [2], fk.Lasso(), offset=shift).coef[0], atol=5e-3)
    fk.save(model, tmp_path / "m")
    moved, unmoved = (
        np.log(fk.predict_proba(fk.load(tmp_path / "m"), {"c": x, "o": o}))
        for o in (shift, 0 * shift)
    )
    assert_allclose((moved - unmoved)[:, :2] - (moved - unmoved)[:, 2:], shift, atol=1e-6)
