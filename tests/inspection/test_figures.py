"""Tests of the AUC, sensitivity and specificity, of named folds, and of external test sets."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import binomtest, norm, t
from sklearn.metrics import recall_score, roc_auc_score, roc_curve

import fknn_jax as fk
from fknn_jax._inspection.intervals import auc_with_interval
from tests.data import bumps
from tests.inspection.test_trust import WINDOWS

NAMES = np.array(["oak", "elm", "ash"])
SITES = np.repeat(["west", "east", "north"], 20)


def fitted(x, y, **options):
    return fk.fit(x, y, ensemble=WINDOWS, penalty=fk.Lasso(10.0), intercept=True, **options)


@pytest.fixture(scope="module")
def trees():
    x, y = bumps()
    return fitted(x, NAMES[y])


def binary_auc(scores, y, groups, folds=None):
    return auc_with_interval(np.c_[-scores, scores], y, groups, folds)


def test_the_figures_agree_with_scikit_learn_and_skip_cases_of_weight_zero():
    (x, y), used = bumps(), np.arange(60) >= 7
    found = fk.validate(fitted(x, y, weights=used * 1.0), folds=3)
    probabilities, y = found.probabilities[used], y[used]
    predicted = probabilities.argmax(axis=1)
    assert found.auc == pytest.approx(roc_auc_score(y, probabilities, multi_class="ovr"))
    assert_allclose(found.sensitivity, recall_score(y, predicted, average=None))
    assert_allclose(found.specificity, [recall_score(y != g, predicted != g) for g in range(3)])
    assert f"AUC {found.auc:.3f} (95% interval {found.auc_interval[0]:.3f} to" in str(found)
    assert f"{found.specificity[2]:.3f} (" in str(found)


@pytest.mark.parametrize(("refitted", "inflation"), [(False, 1), (True, 1 + 40 / 52)])
def test_the_auc_interval_has_obuchowskis_variance(refitted, inflation):
    rng, groups = np.random.default_rng(0), np.arange(60) // 5
    y = groups % 2
    scores = (y + rng.normal(size=12)[groups] + rng.normal(size=60)).round()
    wins = (np.sign(scores[y == 1][:, None] - scores[y == 0][None]) + 1) / 2
    variance = sum(wins.mean(axis=a).reshape(6, 5).mean(axis=1).var(ddof=1) / 6 for a in (0, 1))
    auc, interval = binary_auc(scores, y, groups, groups if refitted else None)
    assert auc == pytest.approx(roc_auc_score(y, scores))
    for end in interval:
        at_end = inflation * variance * end * (1 - end) / (auc * (1 - auc))
        assert abs(end - auc) == pytest.approx(t.ppf(0.975, 10) * at_end**0.5)


def test_the_auc_interval_allows_for_folds_with_different_levels():
    rng, y, folds = np.random.default_rng(0), np.arange(400) % 2, np.arange(400) // 100
    scores = 2 * y + rng.normal(size=400)
    auc, (low, high) = binary_auc(scores + 3 * folds, y, np.arange(400), folds)
    assert low < auc < 0.75 < 0.9 < roc_auc_score(y, scores) < high


@pytest.mark.parametrize("shift", [1, 3, 9])
def test_replicates_do_not_narrow_the_auc_interval(shift):
    y, groups = np.arange(16) % 2, np.repeat(np.arange(16), 10)
    scores = shift * y + np.random.default_rng(0).normal(size=16)
    once = binary_auc(scores, y, np.arange(16))[1]
    assert binary_auc(scores[groups], y[groups], groups)[1] == pytest.approx(once)
    assert once[0] < 0.8


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize("shift", [0.8, 3])
def test_the_auc_interval_covers_with_twelve_groups(n_classes, shift):
    rng, groups = np.random.default_rng(0), np.arange(96) // 8
    y, truth, covered = groups % n_classes, norm.cdf(shift / 2**0.5), []
    for _ in range(300):
        noise = 0.8 * rng.normal(size=(12, n_classes))[groups]
        noise += 0.6 * rng.normal(size=(96, n_classes))
        low, high = auc_with_interval(shift * np.eye(n_classes)[y] + noise, y, groups)[1]
        covered.append(low <= truth <= high)
    assert np.mean(covered) >= 0.93


def test_named_folds_equal_fitting_without_each_by_hand(trees):
    x, y = bumps()
    found = fk.validate(trees, folds=pd.Series(SITES, dtype="category"), permutations=1)
    assert_array_equal(found.folds, np.repeat([2, 0, 1], 20))
    alone = fitted(x[20:], NAMES[y[20:]])
    assert_allclose(found.probabilities[:20], fk.predict_proba(alone, x[:20]), atol=0.01)
    assert found.p_value == 0.5


def test_a_class_in_a_single_fold_is_warned_of(trees):
    sites = np.where(bumps()[1] == 1, "south", SITES)
    with pytest.warns(UserWarning, match="'elm' occurs only in the fold 'south'"):
        found = fk.validate(trees, folds=sites)
    assert found.sensitivity[1] == 0
    assert np.isfinite(found.probabilities).all()


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (SITES[1:], "folds has length 59"),
        ([None, *SITES[1:]], "missing or non-finite value, first at case 0"),
        (["west"] * 60, "a single fold, 'west'"),
        (np.arange(60) % 3 == 0, "outside the fold False all cases are of the class 'oak'"),
    ],
)
def test_unusable_folds_are_refused(trees, folds, message):
    with pytest.raises(ValueError, match=message):
        fk.validate(trees, folds=folds)


def test_folds_must_keep_groups_whole_and_a_test_set_is_asked_for_its_groups():
    model = fitted(*bumps(), groups=np.arange(60) // 3)
    with pytest.raises(ValueError, match="cases 18 and 20 are of one group, but in the folds 'w"):
        fk.validate(model, folds=SITES)
    assert "pass groups" in str(fk.validate(model, *bumps(1)))
    assert "pass groups" not in str(fk.validate(model, *bumps(1), groups=np.arange(60)))


def test_a_test_set_is_scored_by_the_model_as_it_is():
    x, y = bumps(n_classes=2)
    model = fitted(x, y, weights=1.0 * ((y == 0) | (np.arange(60) < 20)))
    new, truth = bumps(1, n_classes=2)
    found, expected = fk.validate(model, new, truth, permutations=19), fk.predict_proba(model, new)
    assert_array_equal(found.probabilities, expected)
    assert found.auc == pytest.approx(roc_auc_score(truth, expected[:, 1]))
    assert found.brier_by_chance == pytest.approx(fk.brier_score(truth, [[0.75, 0.25]] * 60))
    wilson = binomtest(int(found.confusion.trace()), 60).proportion_ci(method="wilson")
    assert_allclose(found.interval, wilson, atol=0.006)
    assert found.p_value == 0.05
    assert not found.features
    assert not found.accuracy_by_features
    assert "on 60 cases in a test set" in str(found)

    rows = np.repeat(np.arange(60), 3)
    grouped = fk.validate(model, new[rows], truth[rows], groups=rows)
    assert_allclose([grouped.interval, grouped.auc_interval], [found.interval, found.auc_interval])

    curve = fk.plot.roc(found, ax=Figure().add_subplot()).lines[1].get_data()
    assert_allclose(curve, roc_curve(truth, expected[:, 1], drop_intermediate=False)[:2])
    # Cases of weight 0 were held out, and so are no copies of training cases.
    with pytest.warns(UserWarning, match="40 of its 60 cases are identical to training cases"):
        assert "not independent" in str(fk.validate(model, x.astype(np.float32), y))


def test_a_test_set_may_lack_classes(trees):
    x, y = bumps(1)
    with pytest.warns(UserWarning, match=r"no cases of the classes \['ash'\]"):
        found = fk.validate(trees, x[y < 2], NAMES[y[y < 2]])
    areas = [roc_auc_score(found.y == trees.classes[g], found.probabilities[:, g]) for g in (1, 2)]
    assert found.auc == pytest.approx(np.mean(areas))
    assert np.isnan(found.sensitivity).tolist() == [True, False, False]
    assert "no cases" in str(found)
    assert len(fk.plot.roc(found, ax=Figure().add_subplot()).get_legend().texts) == 2

    with pytest.warns(UserWarning, match="the AUC and their sensitivity are NaN"):
        found = fk.validate(trees, x[:1], ["oak"])
    assert "nan" not in str(found)
    with pytest.raises(ValueError, match="needs cases of two classes"):
        fk.plot.roc(found)


def test_a_wrong_test_set_is_refused(trees):
    x, y = bumps(1)
    for options, error, message in [
        ({"x": x}, TypeError, "needs both"),
        ({"groups": y}, TypeError, "pass them to fit"),
        ({"x": x, "y": NAMES[y], "folds": 3}, TypeError, "takes no folds"),
        ({"x": x, "y": NAMES}, ValueError, "y has length 3"),
        ({"x": x, "y": ["yew", *NAMES[y[1:]]]}, ValueError, "does not know: the label 'yew'"),
    ]:
        with pytest.raises(error, match=message):
            fk.validate(trees, **options)
