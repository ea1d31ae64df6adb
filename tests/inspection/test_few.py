"""Rare classes and few groups."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import skew

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting import chance
from fknn_jax._fitting.screening import score_statistics
from fknn_jax._inputs.cases import read_cases
from tests.data import bumps
from tests.inspection.test_trust import WINDOWS, replicated

PLAIN = fk.ensemble(sm.Eucl(), k=(3, 5))
quiet = pytest.mark.filterwarnings("ignore::fknn_jax.WeakSignalWarning")


def test_the_score_test_has_the_moments_of_random_labels():
    rng, y = np.random.default_rng(0), 1 * (np.arange(100) < 5)
    vote = 1.0 * (rng.random(100) < 0.1)
    found = score_statistics(np.stack([1 - vote, vote])[None], read_cases(bumps(n=100)[0], y))
    drawn = (rng.random((100_000, 100)) < 0.05) @ (vote - vote.mean())
    assert found.z[0] == pytest.approx(y @ (vote - vote.mean()) / drawn.std(), rel=0.02)
    assert found.skewness[0] == pytest.approx(skew(drawn), rel=0.05)


def test_two_lucky_neighbours_in_a_rare_class_are_not_obvious():
    y, vote = 1 * (np.arange(400) < 4), 1.0 * np.isin(np.arange(400), [0, 1, 50, 51])
    found = score_statistics(np.stack([1 - vote, vote])[None], read_cases(bumps(n=400)[0], y))
    assert chance.is_obvious(found._replace(skewness=0))
    assert not chance.is_obvious(found)


@quiet
def test_noise_with_a_rare_class_is_weak():
    members = fk.ensemble([m.semimetric for m in WINDOWS.members[:16]], k=(1, 3))
    noise = (bumps(seed, n=128, height=0)[0] for seed in range(5, 15))
    assert sum(fk.fit(x, np.arange(128) < 3, ensemble=members).weak_signal for x in noise) >= 9


def test_every_part_is_balanced_again_also_after_loading(tmp_path):
    groups = np.r_[np.repeat([0, 1, 2], [12, 3, 3]), 3 + np.arange(42) // 6]
    x, y = bumps(height=0)[0] + 1.2 * (groups[:, None] < 3), groups < 3
    options = {"ensemble": PLAIN, "class_weight": "balanced", "penalty": fk.Lasso()}
    fk.save(fk.fit(x, y, groups=groups, **options), tmp_path / "m")
    found = fk.validate(fk.load(tmp_path / "m"))
    held = found.folds == found.folds[0]
    alone = fk.fit(x, y, weights=1.0 * ~held, groups=groups, **options)
    assert_allclose(found.probabilities[held], fk.predict_proba(alone, x[held]), atol=1e-3)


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
    plain, each = (fk.predict_set(model, new, 0.8, per_class=own) for own in (False, True))
    assert plain[truth == 1, 1].mean() < 0.65
    assert min(each[truth == g, g].mean() for g in (0, 1)) > 0.75
    assert each.sum(axis=1).mean() < 1.8
    with pytest.warns(UserWarning, match="takes 49, is in every set: 1 has 30$"):
        assert fk.predict_set(model, new, 0.98, per_class=True)[:, 1].all()


def test_sets_count_groups_and_keep_the_most_probable_class():
    (x, y), new = bumps(), bumps(1)[0]
    model = fk.fit(x, y, ensemble=PLAIN, penalty=fk.Lasso(), groups=np.arange(60) // 10)
    with pytest.warns(UserWarning, match="6 groups are too few"):
        assert fk.predict_set(model, new).all()
    assert fk.predict_set(model, new, 0.05)[np.arange(60), fk.predict(model, new)].all()


@quiet
def test_folds_do_not_lean_against_the_class_that_they_leave_out():
    x, y, groups = replicated(*bumps(n=6, n_classes=2, height=0), 8)
    found = fk.validate(fk.fit(x, y, ensemble=PLAIN, groups=groups))
    assert [y[found.folds == fold].mean() for fold in np.unique(found.folds)] == [0.5] * 3
    assert "48 cases from 6 groups in 3 folds" in repr(found)
    x, y, groups = replicated(*bumps(n=8, n_classes=2, height=0), 6)
    singly = fk.validate(fk.fit(x, y, ensemble=PLAIN, groups=groups), folds=8)
    assert np.median(singly.probabilities[np.arange(48), y]) == pytest.approx(0.5, abs=0.03)


def test_validation_says_what_it_cannot_judge():
    x, y, groups = replicated(*bumps(n=8, height=4), 6)
    found = fk.validate(fk.fit(x, y, ensemble=PLAIN, penalty=fk.Lasso(), groups=groups))
    assert (found.groups, found.groups_by_class.tolist()) == (8, [3, 3, 2])
    assert "fewer than 3 groups, and so not to be judged: 2" in repr(found)
    model = fk.fit(x[:30], y[:30], ensemble=PLAIN, penalty=fk.Lasso(), groups=groups[:30])
    with pytest.warns(UserWarning, match="cannot be estimated"):
        found = fk.validate(model)
    assert found.interval == (0, 1)
    assert repr(found).startswith("The accuracy cannot be estimated")


def test_replicates_do_not_narrow_the_interval():
    x, y, groups = replicated(*bumps(n=12, n_classes=2, height=1), 5)
    low, high = fk.validate(fk.fit_simple(x, y, ensemble=PLAIN, groups=groups)).interval
    assert high - low > 0.4
