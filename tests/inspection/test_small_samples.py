"""Tests of the permutation test, validation and prediction sets with rare classes or few groups."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import skew, t

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting import obvious_signal, permutation_test, pipeline
from fknn_jax._fitting.obvious_signal import _none_is_obvious as is_in_doubt
from fknn_jax._fitting.permutations import permuted
from fknn_jax._fitting.screening import Scores
from fknn_jax._fitting.voting import VoterSet, Votes
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._inspection.intervals import proportion_interval
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.keys import read_key
from fknn_jax._runtime.split import Split
from tests.data import bumps, scores_of
from tests.inspection.test_trust import WINDOWS, replicated

WHOLE_CURVE = fk.ensemble(sm.Eucl(), k=(3, 5))
ignore_weak_signal = pytest.mark.filterwarnings("ignore::fknn_jax.WeakSignalWarning")


def test_the_score_test_has_the_moments_of_random_labels():
    rng, y = np.random.default_rng(0), 1 * (np.arange(100) < 5)
    vote = 1.0 * (rng.random(100) < 0.1)
    found = scores_of(np.stack([1 - vote, vote])[None], read_cases(bumps(n=100)[0], y))
    drawn = (rng.random((100_000, 100)) < 0.05) @ (vote - vote.mean())
    assert found.z[0] == pytest.approx(y @ (vote - vote.mean()) / drawn.std(), rel=0.02)
    assert found.skewness[0] == pytest.approx(skew(drawn), rel=0.05)


def test_two_lucky_neighbours_in_a_rare_class_are_not_obvious():
    y, vote = 1 * (np.arange(400) < 4), 1.0 * np.isin(np.arange(400), [0, 1, 50, 51])
    cases = read_cases(bumps(n=400)[0], y)
    found = scores_of(np.stack([1 - vote, vote])[None], cases)
    assert not is_in_doubt(found._replace(skewness=0), cases)
    assert is_in_doubt(found, cases)


def one_score(z, skewness=0.0):
    """Return the score test result of a single member with the statistic `z`."""
    return Scores(np.array([z]), np.array([skewness]), np.array([True]))


ROWS = np.arange(120)


@pytest.mark.parametrize(
    ("y", "groups", "obvious"),
    [
        (ROWS // 30, ROWS // 5, True),
        (ROWS // 30, ROWS // 10, False),
        (ROWS < 6, ROWS % 6, False),
        (ROWS < 60, np.where(ROWS < 60, ROWS % 5, ROWS), False),
    ],
    ids=["six groups each", "three groups each", "few of the cases", "few of the groups"],
)
def test_skewness_triggers_permutations_only_if_a_class_is_scarce(y, groups, obvious):
    cases = read_cases(bumps(n=120)[0], y, groups=groups)
    assert is_in_doubt(one_score(5.5, 0.3), cases) != obvious


@ignore_weak_signal
def test_noise_with_a_rare_class_is_weak():
    members = fk.ensemble([m.semimetric for m in WINDOWS.members[:16]], k=(1, 3))
    noise = (bumps(seed, n=128, height=0)[0] for seed in range(5, 15))
    assert sum(fk.fit(x, np.arange(128) < 3, ensemble=members).weak_signal for x in noise) >= 9


def test_each_fold_rebalances_the_classes_also_after_loading(tmp_path):
    groups = np.r_[np.repeat([0, 1, 2], [12, 3, 3]), 3 + np.arange(42) // 6]
    x, y = bumps(height=0)[0] + 1.2 * (groups[:, None] < 3), groups < 3
    options = {"ensemble": WHOLE_CURVE, "class_weight": "balanced", "penalty": fk.Lasso()}
    fk.save(fk.fit(x, y, groups=groups, **options), tmp_path / "m")
    found = fk.validate(fk.load(tmp_path / "m"))
    held_out = found.folds == found.folds[0]
    alone = fk.fit(x, y, weights=1.0 * ~held_out, groups=groups, **options)
    assert_allclose(found.probabilities[held_out], fk.predict_proba(alone, x[held_out]), atol=1e-3)


def test_sets_cover_each_class_if_asked():
    x, y = bumps(n=500, n_classes=2, height=1.4)
    kept = (y == 0) | (np.arange(500) < 60)
    model = fk.fit(
        x[kept],
        y[kept],
        ensemble=fk.ensemble(sm.ShortEucl(9, 16), k=41),
        penalty=fk.Lasso(),
        intercept=True,
    )
    new, truth = bumps(1, n=500, n_classes=2, height=1.4)
    overall, each = (fk.predict_set(model, new, 0.8, per_class=flag) for flag in (False, True))
    assert overall[truth == 1, 1].mean() < 0.65
    assert min(each[truth == g, g].mean() for g in (0, 1)) > 0.75
    assert each.sum(axis=1).mean() < 1.8
    with pytest.warns(UserWarning, match="needs 49, is in every set: 1 has 30$"):
        assert fk.predict_set(model, new, 0.98, per_class=True)[:, 1].all()


def test_sets_count_groups_and_keep_the_most_probable_class():
    (x, y), new = bumps(), bumps(1)[0]
    model = fk.fit(x, y, ensemble=WHOLE_CURVE, penalty=fk.Lasso(), groups=np.arange(60) // 10)
    with pytest.warns(UserWarning, match="6 groups are too few"):
        assert fk.predict_set(model, new).all()
    assert fk.predict_set(model, new, 0.05)[np.arange(60), fk.predict(model, new)].all()


@ignore_weak_signal
def test_folds_are_not_biased_against_the_class_that_they_leave_out():
    x, y, groups = replicated(*bumps(n=6, n_classes=2, height=0), 8)
    found = fk.validate(fk.fit(x, y, ensemble=WHOLE_CURVE, groups=groups))
    assert [y[found.folds == fold].mean() for fold in np.unique(found.folds)] == [0.5] * 3
    assert "48 cases from 6 groups in 3 folds" in repr(found)
    x, y, groups = replicated(*bumps(n=8, n_classes=2, height=0), 6)
    singly = fk.validate(fk.fit(x, y, ensemble=WHOLE_CURVE, groups=groups), folds=8)
    assert np.median(singly.probabilities[np.arange(48), y]) == pytest.approx(0.5, abs=0.03)


def test_validation_says_when_there_are_too_few_groups():
    x, y, groups = replicated(*bumps(n=8, height=4), 6)
    found = fk.validate(fk.fit(x, y, ensemble=WHOLE_CURVE, penalty=fk.Lasso(), groups=groups))
    assert (found.groups, found.groups_by_class.tolist()) == (8, [3, 3, 2])
    assert "Not reliable for classes with fewer than 3 groups: 2" in repr(found)
    model = fk.fit(x[:30], y[:30], ensemble=WHOLE_CURVE, penalty=fk.Lasso(), groups=groups[:30])
    with pytest.warns(UserWarning, match="cannot be estimated"):
        found = fk.validate(model)
    assert found.interval == (0, 1)
    assert repr(found).startswith("The accuracy cannot be estimated")


def test_replicates_do_not_narrow_the_interval():
    x, y, groups = replicated(*bumps(n=12, n_classes=2, height=1), 5)
    low, high = fk.validate(fk.fit_simple(x, y, ensemble=WHOLE_CURVE, groups=groups)).interval
    assert high - low > 0.4


def permutations_until_verdict(z, by_chance, monkeypatch, groups=None, short=True):
    """Run the permutation test on made-up scores: `z` for the true labels, and `by_chance` for the
    permutations. Return the shrinkage factor, and the number of permutations that were drawn."""
    scores = iter([z, *by_chance])
    monkeypatch.setattr(permutation_test, "permutation_scores", lambda _: one_score(next(scores)))
    cases = read_cases(bumps(n=100)[0], np.arange(100) // 50, groups=groups)
    design, recipe = SimpleNamespace(cases=cases), Recipe("logit", short_test=short)
    factor = permutation_test.shrinkage_factor(design, lambda _: None, recipe, np.True_)
    return factor, len(by_chance) - len([*scores])


def test_a_narrow_lead_must_last_for_nineteen_permutations(monkeypatch):
    assert permutations_until_verdict(3.0, [2.5] * 18 + [3.1], monkeypatch) == (0, 19)
    assert permutations_until_verdict(4.0, [2.5] * 19, monkeypatch) == (1, 3)
    assert permutations_until_verdict(2.3, [0.5, 0.6, 0.7, 2.4], monkeypatch) == (0, 4)
    assert permutations_until_verdict(4.0, [0.5, 2.5, 2.5, 4.1], monkeypatch) == (0, 4)


def test_only_a_close_test_draws_many_permutations(monkeypatch):
    def verdict(one_in):
        by_chance = np.where(np.arange(999) % one_in == 0, 3.1, 2.5)
        factor, n_drawn = permutations_until_verdict(3.0, by_chance, monkeypatch, short=False)
        return factor > 0, n_drawn

    # With k of m as good, it stops if k ≥ m/20 + e + 1 or k < m/20 − e, for e = 2.5 √(0.0475 m).
    assert verdict(one_in=1) == (False, 2)
    assert verdict(one_in=999) == (True, 157)
    # With 100 cases the limit is 399, of which 20 make the p-value exceed 5%.
    assert verdict(one_in=22) == (True, 399)
    assert verdict(one_in=18) == (False, 19 * 18 + 1)
    assert permutations_until_verdict(3.0, [1.5, 2.5] * 99, monkeypatch, short=False)[1] == 19


def test_a_signal_in_doubt_is_shrunk_by_its_lead_and_its_groups(monkeypatch):
    kept = 1 - (np.arctanh(0.99 * 2.5 / 10) / np.arctanh(0.99 * 3.3 / 10)) ** 2
    assert permutations_until_verdict(3.3, [2.5] * 19, monkeypatch)[0] == pytest.approx(
        kept * (1 - 2 / 50**2)
    )
    share, n_drawn = permutations_until_verdict(2.0, [0.1] * 19, monkeypatch, np.arange(100) // 25)
    assert share == pytest.approx(0.5, abs=0.01)
    assert n_drawn == 6  # Four groups have only so many labellings, and each is searched once.
    assert permutations_until_verdict(1.0, [0.2] * 19, monkeypatch) == (1, 19)


def test_the_shrinkage_moves_the_log_odds_towards_the_class_shares(monkeypatch):
    x, y = bumps(n=40, height=1)

    def log_odds(share):
        monkeypatch.setattr(pipeline, "is_in_doubt", lambda *_: True)
        monkeypatch.setattr(pipeline, "shrinkage_factor", lambda *_: share)
        return np.diff(np.log(fk.predict_proba(fk.fit(x, y > 0, ensemble=WHOLE_CURVE), x)))

    assert_allclose(log_odds(0.25), 0.25 * log_odds(1) + 0.75 * np.log(26 / 14), atol=1e-5)


def test_permuted_groups_of_unequal_size_are_balanced_again():
    groups = np.repeat(np.arange(6), [2, 4, 6, 10, 18, 20])
    cases = read_cases(bumps()[0], groups % 2, groups=groups, class_weight="balanced")
    other = permuted(cases, read_key(0), 0)
    assert (other.codes != cases.codes).any()
    assert np.ptp(np.bincount(other.codes, other.weights)) < 1e-9


def test_the_accuracy_interval_matches_a_calculation_by_hand():
    groups = np.arange(120) // 20
    right = np.arange(120) % 20 < np.array([20, 18, 17, 16, 15, 10])[groups]
    error = right.reshape(6, 20).mean(axis=1).std(ddof=1) / 6**0.5
    size = 0.8 * 0.2 / (error * t.ppf(0.975, 5) / 1.96) ** 2 / (1 + 40 / 46)
    for end in proportion_interval(right, groups, refitted=True):
        assert abs(end - 0.8) == pytest.approx(1.96 * (end * (1 - end) / size) ** 0.5)


def test_class_weights_follow_the_permuted_labels():
    y = 1 * (np.arange(60) < 15)
    cases = read_cases(bumps()[0], y, class_weight={0: 1, 1: 4})
    other = permuted(cases, read_key(0), 0)
    assert (other.codes != y).any()
    assert_allclose(other.weights, np.where(other.codes == 1, 4, 1))


def test_a_weak_ordinal_fit_predicts_the_class_frequencies():
    y = np.repeat([0, 1, 2], [30, 20, 10])
    with pytest.warns(fk.WeakSignalWarning):
        model = fk.fit(bumps(height=0)[0], y, ensemble=WINDOWS, ordinal=True)
    found = fk.predict_proba(model, bumps(1, height=0)[0]).mean(axis=0)
    assert_allclose(found, [1 / 2, 1 / 3, 1 / 6], atol=0.02)


def test_rounding_errors_are_no_differences_within_a_group():
    y, votes = [0, 1, 0, 1], np.array([0.3, 0.3 + 1e-7, 0.2, 0.8])
    cases = read_cases(bumps(n=4)[0], y, groups=np.arange(4) // 2)
    found = Votes(np.stack([votes, 1 - votes])[None], None, VoterSet.all_of(cases), Split(4))
    within = obvious_signal._within_groups(found, cases).values[0, 0]
    assert_allclose(within, [0, 0, -0.3, 0.3], rtol=1e-6)


@pytest.mark.parametrize(
    ("y", "groups", "undecided", "obvious"),
    [
        (ROWS % 2, np.minimum(ROWS, 60), ROWS < 60, True),
        ((ROWS < 18) & (ROWS % 3 == 0), ROWS // 3, ROWS >= 18, False),
        (ROWS % 2, ROWS // 2, ROWS >= 28, False),
        (ROWS < 5, np.maximum(ROWS, 9), ROWS >= 10, False),
    ],
    ids=["a large group", "a rare class in triples", "pairs", "a rare class in one group"],
)
def test_only_large_groups_make_a_signal_obvious_from_within(y, groups, undecided, obvious):
    """One member votes for the true class, apart from some cases where its vote says nothing.

    Chance does as well once in 3⁶ in the triples, once in 2¹⁴ in the pairs, and once in 252 in the
    group of ten. Among thousands of members, none of that is obvious.
    """
    cases = read_cases(bumps(n=120)[0], y, groups=groups)
    vote = np.where(undecided, 0.5, y)
    votes = Votes(np.stack([1 - vote, vote])[None], None, VoterSet.all_of(cases), Split(120))
    design = SimpleNamespace(cases=cases, votes=votes, scores=one_score(1.0))
    assert obvious_signal.is_in_doubt(design) != obvious
