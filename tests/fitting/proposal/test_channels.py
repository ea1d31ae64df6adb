"""The default ensemble's selection of channels, which folds and permutations must repeat."""

import numpy as np
import pytest
from scipy.stats import f_oneway, rankdata

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting.proposal import channels
from fknn_jax._inputs.training_data import read_cases
from tests.data import T, bumps, coupled, sensors


def choice(x, y, **options):
    cases = read_cases(x, y, **options)
    return channels.choose_channels(cases, tuple(cases.x))


@pytest.mark.parametrize("grouped", [False, True])
def test_channels_are_tested_by_an_analysis_of_variance_on_group_means(grouped):
    (x, y), groups = bumps(n=36), np.arange(36) // 6 if grouped else np.arange(36)
    test = channels._anova_on(read_cases(x, y, groups=groups))
    means = [[x[(groups == u) & (y == g)].mean(0) for u in set(groups[y == g])] for g in range(3)]
    np.testing.assert_allclose(
        test.log_ps(x[test.rows]), np.log(f_oneway(*means).pvalue), rtol=1e-6
    )


def test_ties_share_their_ranks():
    values = np.random.default_rng(0).integers(5, size=(12, 30)) * 1.0
    np.testing.assert_array_equal(channels._ranks(values) + 1, rankdata(values, axis=0))


@pytest.mark.parametrize("data", [sensors, coupled])
def test_two_channels_are_found_among_many(data):
    found = choice(*data(channels=200))
    assert found.pair == tuple(sorted(found.leading)) == (1, 3)
    assert {1, 3} <= set(found.discriminating)
    assert len(found.discriminating) <= 4  # The false discovery rate is 10%.


def test_an_outlier_in_a_small_class_does_not_select_a_channel():
    x, y = sensors()
    y[:3] = 2
    x[0, 0, 5] *= 1e3
    assert choice(x, y).discriminating == (1, 3)


def test_without_a_difference_no_channel_is_preferred():
    assert choice(*sensors(height=0)).discriminating == (0, 1, 2, 3, 4)
    first, other = (choice(*sensors(seed, channels=63, height=0)).discriminating for seed in (0, 1))
    assert first == other == tuple(range(0, 63, 2))


def test_cases_of_weight_0_play_no_part():
    x, y = sensors(n=120)
    x[60:, 0] += 1e5 * y[60:, None]
    assert 0 in choice(x, y).discriminating
    assert choice(x, y, weights=np.arange(120) < 60) == choice(x[:60], y[:60])


def test_many_channels_still_have_narrow_windows():
    x, y = sensors(channels=200)
    ensemble = fk.presets.automatic(x, y)
    windows = [m.semimetric for m in ensemble.members if 1 < len(m.covariates) <= 4]
    assert min(w.stop - w.start for w in windows if isinstance(w, sm.ShortEucl)) <= T / 4
    assert ensemble.covariates == tuple(range(200))
    assert len(fk.presets.automatic(x, y, budget=60)) <= 60


def test_channels_of_two_points():
    y = np.arange(12) % 2
    x = np.random.default_rng(0).normal(size=(12, 3, 2)) + 9 * y[:, None, None] * [[1], [0], [1]]
    assert fk.predict(fk.fit(x, y), x).tolist() == y.tolist()


def test_an_array_is_matched_in_the_order_of_the_dict(tmp_path):
    y = np.arange(12) % 2
    x = np.random.default_rng(0).normal(size=(12, 3, 2)) + 9 * y[:, None, None] * [[1], [-1], [1]]
    named = dict(zip("abc", x.swapaxes(0, 1), strict=True))
    model = fk.fit(named, y, grid={"b": [0, 5]})
    fk.save(model, tmp_path / "model")
    for version in (model, fk.load(tmp_path / "model")):
        np.testing.assert_array_equal(fk.predict_proba(version, x), fk.predict_proba(model, named))


def test_only_curves_on_one_grid_are_joined():
    x, y = sensors()
    x = {"a": x[:, 1], "age": x[:, 0, 0], "short": x[:, 2, :9], "b": x[:, 3], "c": x[:, 4], "n": y}
    ensemble = fk.presets.automatic(x, y, grid={"c": np.arange(T) / 2})
    assert {m.covariate for m in ensemble.members} == {("a", "b"), *x}


def test_folds_and_permutations_repeat_the_selection_of_channels(monkeypatch):
    """Otherwise the held-out labels would have influenced the selection of channels."""
    seen, anova_on = [], channels._anova_on

    def recording(cases):
        seen.append(cases)
        return anova_on(cases)

    monkeypatch.setattr(channels, "_anova_on", recording)
    x, y = sensors(channels=4)
    x = x[:, :, 1::4]  # Short curves have few kinds of members to compile.
    model = fk.fit(x, y, select="cv", folds=2, lambdas=[1.0])
    assert [np.count_nonzero(cases.weights) for cases in seen] == [60, 30, 30]

    seen.clear()
    fk.validate(model.at(model.lambda_), folds=2)
    assert [np.count_nonzero(cases.weights) for cases in seen][:1] == [30]

    seen.clear()
    with pytest.warns(fk.WeakSignalWarning):
        fk.fit(sensors(channels=4, height=0)[0][:, :, 1::4], y)
    assert (seen[-1].codes != y).any()
