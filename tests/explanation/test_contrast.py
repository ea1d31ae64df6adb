"""Tests of the class differences that features report, checked against NumPy and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._explanation.differences import most_significant_difference
from fknn_jax._explanation.grouping import Region, matching_region, restrict_member
from fknn_jax._inputs.training_data import read_cases
from tests.data import T, bumps, coupled, sensors
from tests.explanation.test_features import NM, dipped
from tests.inspection.test_trust import replicated

BONFERRONI_LEVEL = 1 - 0.05 / (3 * T)
"""The confidence level of one interval, after a Bonferroni correction for three derivatives at each
of T points."""


def first_feature(metric, x, y, groups=None, **options):
    """Fit a model with one semi-metric, and return its first feature and its printed summary."""
    members = fk.ensemble(metric, k=5, **options)
    model = fk.fit(x, y, ensemble=members, penalty=fk.Lasso(), groups=groups)
    return fk.features(model)[0], fk.summary(model, by="feature")


def test_the_interval_is_welchs_with_a_bonferroni_correction():
    x, y = bumps(n=50, n_classes=2, height=0)
    x[y == 0, 12] += 4
    x[y == 0, 20] += 9  # Outside the window.
    grid = 1000 - 10.0 * np.arange(T)
    feature, text = first_feature(
        sm.ShortEucl(850, 920), x, np.array(["mixed", "pure"])[y], grid=grid
    )
    found, welch = feature.contrast, stats.ttest_ind(x[y == 0, 12], x[y == 1, 12], equal_var=False)
    assert (found.position, found.derivative, found.higher, found.lower) == (
        880,
        0,
        "mixed",
        "pure",
    )
    assert found.size == pytest.approx(x[y == 0, 12].mean() - x[y == 1, 12].mean())
    assert_allclose(found.interval, welch.confidence_interval(BONFERRONI_LEVEL))
    assert f"higher in mixed than in pure near 880, by {found.size:.2g} (95% interval " in text


def test_replicates_count_once_and_paired_cases_get_the_paired_t_interval():
    x, y = bumps(n=20, n_classes=2, height=5)
    many, labels, groups = replicated(x, y, 3)
    alone = first_feature(sm.ShortEucl(9, 16), x, y)[0].contrast
    assert_allclose(
        first_feature(sm.ShortEucl(9, 16), many, labels, groups)[0].contrast.interval,
        alone.interval,
        atol=0.05,
    )
    values = x[:, 12] + 10 * (np.arange(20) // 2)
    paired = most_significant_difference(
        values[None], read_cases(x, y, groups=np.arange(20) // 2), 1
    )
    assert_allclose(
        paired.interval, stats.ttest_rel(values[1::2], values[::2]).confidence_interval()
    )


def test_the_best_of_many_noise_variables_keeps_zero_in_its_interval():
    rng, cases = np.random.default_rng(0), read_cases(*bumps(n=30))
    assert (
        sum(
            most_significant_difference(rng.normal(size=(50, 30)), cases, 50).interval[0] > 0
            for _ in range(200)
        )
        <= 15
    )


def test_a_slope_is_in_the_units_of_the_grid_and_the_furthest_classes_are_named():
    (x, y), grid = bumps(height=6), 5.0 * np.arange(T)
    found = first_feature(sm.ShortEucl(35, 50), x, y, derivative=1, grid=grid)[0].contrast
    slopes = np.gradient(x, grid, axis=1)[:, int(found.position / 5)]
    assert (found.derivative, found.higher, found.lower) == (1, 2, 0)
    assert found.size == pytest.approx(slopes[y == 2].mean() - slopes[y == 0].mean(), rel=1e-4)


def test_a_joint_member_names_the_channel_and_keeps_its_units():
    x, y = sensors(channels=4)
    found = first_feature(sm.ShortEucl(14, 22), x, y, covariate=(0, 2, 3))[0].contrast
    values = x[:, 3, int(found.position) - 1]
    assert found.covariate == 3
    assert found.size == pytest.approx(values[y == 1].mean() - values[y == 0].mean())


def test_features_without_a_difference_in_means_get_another_description():
    x, y = bumps(n_classes=2, height=0)
    for (feature, text), expected in [
        (
            first_feature(sm.Sorted(1, T), x * (1 + 2 * y[:, None]), y),
            "the level varies more in 1 than in 0",
        ),
        (
            first_feature(sm.Correlation(), *coupled(channels=4), covariate=(1, 3)),
            "correlation higher in 1 than",
        ),
        (first_feature(sm.Max(), *bumps(height=4)), "at no fixed place; higher in 2"),
        (first_feature(sm.Min(), *bumps(height=9), derivative=2), "curvature more pronounced in"),
        (first_feature(sm.Dtw(), *bumps()), "whole shapes"),
    ]:
        assert feature.contrast is None
        assert expected in text


@pytest.fixture(scope="module")
def default():
    return fk.fit(*dipped(0, np.full(60, 1650.0)), grid=NM)


def test_the_default_reports_one_feature_with_a_narrow_window(default):
    leader = fk.features(default)[0]
    assert leader.rfi > 80
    assert 1590 <= leader.span[0] < 1650 < leader.span[1] <= 1710
    assert len({default.ensemble.members[i].derivative for i in leader.members}) > 1
    found = leader.contrast
    assert (found.derivative, found.higher) == (0, "flat")
    assert abs(found.position - 1650) <= 10
    assert (
        found.interval[0] < 2 * np.exp(-(((found.position - 1650) / 30) ** 2)) < found.interval[1]
    )
    assert fk.importance_along_grid(default)[0][np.abs(NM - 1650) <= 60].sum() > 85


def test_two_separate_dips_give_two_features():
    x, y = dipped(0, np.full(60, 1200.0))
    found = fk.features(fk.fit(x + dipped(1, np.full(60, 1800.0))[0], y, grid=NM))[:2]
    assert sorted(round(each.contrast.position, -2) for each in found) == [1200, 1800]


def test_accuracy_by_features_is_that_of_max_features():
    x, y = bumps(height=0)
    x[:, [3, 19]] += 3 * (y[:, None] == [1, 2])
    members = fk.ensemble([sm.ShortEucl(a, a + 2) for a in (3, 9, 14, 19)], k=(3, 5))
    options = {"ensemble": members, "penalty": fk.Lasso(10.0)}
    found = fk.validate(fk.fit(x, y, **options), folds=3)
    each = {
        size: fk.validate(fk.fit(x, y, **options, max_features=size), folds=3).accuracy
        for size in (1, 2, 3)
    }
    assert found.accuracy_by_features == pytest.approx(each)
    assert each[1] + 0.05 < each[2]
    assert "max_features" in repr(found)


def test_held_out_cases_play_no_part():
    x, y = bumps(n_classes=2)
    kept = np.arange(60) < 40
    found = most_significant_difference(
        np.where(kept, x.T, 99 * y), read_cases(x, y, weights=1.0 * kept), T
    )
    assert_allclose(
        found.interval,
        most_significant_difference(x[kept].T, read_cases(x[kept], y[kept]), T).interval,
    )


def test_a_long_window_is_not_merged_with_a_much_shorter_one(default):
    member = default.ensemble.members[0]
    short, near, long = (
        Region(member, tuple(NM), span) for span in [(1500, 1520), (1400, 1600), (1100, 1900)]
    )
    assert matching_region(default, short, [long, near]) == 1


def test_the_printed_model_stops_at_most_of_the_weight():
    x, y = bumps(n=120, n_classes=2, height=0)
    x[:, 1::3] += np.outer(y, [6, 6, *[0.7] * 6])
    members = fk.ensemble([sm.Points([at]) for at in range(2, T, 3)], k=11)
    model = fk.fit(x, y, ensemble=members, max_features=8, screen=False)
    sums = np.cumsum([each.rfi for each in fk.features(model)])
    shown = np.count_nonzero(sums < 80) + 1
    assert shown < 5 < len(sums)
    assert repr(model).count("level at") == shown
    assert f"{len(sums) - shown} others" in repr(model)


def test_a_trimmed_feature_separates_only_the_classes_that_differ_in_its_window():
    grid, y = np.linspace(1800, 1000, 51), np.repeat(["ok", "bad", "rare"], [200, 85, 15])
    x = np.random.default_rng(0).normal(0, 0.01, (300, 51))
    x[y == "bad"] += 0.05 * np.exp(-(((grid - 1656) / 25) ** 2))[None]
    x[y == "rare"] -= 0.06 * np.exp(-(((grid - 1112) / 25) ** 2))[None]
    found = fk.features(fk.fit(x, y, grid=grid))
    band = next(f for f in found if f.span and 1200 < f.span[0] < 1656 < f.span[1])
    assert band.separates == (("bad", "ok"), ("bad", "rare"))


def test_a_restricted_member_keeps_its_method_and_only_the_named_channels():
    whole = fk.Member(sm.Ridge(2.0, on=sm.Sorted(1, 40, 8)), 5, 1, covariate=("a", "b", "c"))
    expected = fk.Member(sm.Ridge(2.0, on=sm.Sorted(7, 9, 8)), 5, 1, covariate="b")
    assert restrict_member(whole, (7, 9), ["b", "d"]) == expected


def test_a_dip_at_no_fixed_place_is_called_lower():
    x, y = bumps(n_classes=2, height=0)
    x[np.arange(60), np.random.default_rng(1).integers(T, size=60)] -= 6 * y
    assert "at no fixed place; lower in 1 than in 0" in first_feature(sm.Min(), x, y)[1]
