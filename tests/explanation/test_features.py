"""Tests of the names and windows of features, and of the importance along the grid."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.data import T, bumps

NM = 1000 + 10.0 * np.arange(96)


def dipped(seed, centres):
    """Simulate noisy spectra and their labels. Each odd case i has a dip at `centres[i]`."""
    rng, y = np.random.default_rng(seed), np.arange(len(centres)) % 2
    dips = np.exp(-(((NM[None] - centres[:, None]) / 30) ** 2))
    return rng.normal(0, 0.3, (len(y), 96)) - 2 * y[:, None] * dips, np.array(["flat", "dip"])[y]


@pytest.fixture(scope="module")
def default():
    return fk.fit(*dipped(0, np.full(60, 1650.0)), grid=NM)


def test_the_default_names_the_place_in_the_grids_units(default):
    found = fk.features(default)
    assert [feature.rfi for feature in found] == sorted(
        (feature.rfi for feature in found), reverse=True
    )
    assert sum(feature.rfi for feature in found) == pytest.approx(100)
    assert sorted(i for feature in found for i in feature.members) == [
        *np.flatnonzero(fk.importance(default))
    ]
    leader = found[0]
    assert leader.span[0] < 1650 < leader.span[1]
    assert f"between {leader.span[0]:g} and {leader.span[1]:g}" in leader.name
    assert leader.separates == (("dip", "flat"),)
    assert leader.name in repr(default)
    assert "dip from flat" in default._repr_html_()
    assert " ID " in fk.summary(default, by="member")
    assert fk.importance_along_grid(default)[0][np.abs(NM - 1650) <= 60].sum() > 60


def test_overlapping_windows_and_all_k_are_one_feature():
    x, y = bumps()
    windows = [sm.ShortEucl(9, 14), sm.ShortEucl(11, 16), sm.Max()]
    model = fk.fit(x, y, ensemble=fk.ensemble(windows, k=(5, 11)), penalty=fk.Lasso(100.0))
    found = fk.features(model)
    assert [feature.name for feature in found] == [
        "level between 9 and 16",
        "highest point anywhere",
    ]
    assert sorted(found[0].members) == [0, 1, 3, 4]
    assert " ID " in repr(model)


@pytest.mark.parametrize("most", [1, 3])
def test_max_features_holds_along_the_whole_path_and_in_a_file(most, tmp_path):
    model = fk.fit(*dipped(0, np.full(60, 1650.0)), grid=NM, max_features=most)
    used = [model.ensemble.members[i] for i in np.flatnonzero(model.path.coef.any(axis=0))]
    assert len({(m.semimetric, m.derivative, m.smoothing, m.scatter) for m in used}) == most
    assert all(feature.named for feature in fk.features(model))
    new, truth = dipped(1, np.full(60, 1650.0))
    fk.save(model, tmp_path / "m")
    assert np.mean(fk.predict(loaded := fk.load(tmp_path / "m"), new) == truth) > 0.95
    assert repr(loaded) == repr(model)


def test_the_evidence_follows_a_dip_that_moves():
    centres = np.random.default_rng(0).uniform(1100, 1850, 120)
    model, (new, _) = fk.fit(*dipped(0, centres[:60]), grid=NM), dipped(1, centres[60:])
    peaks = [NM[fk.explain(model, new, case).along_grid[0].argmax()] for case in range(1, 20, 2)]
    assert np.mean(np.abs(peaks - centres[61:80:2]) <= 40) >= 0.8


def profile(metric, x, y, **options):
    """Fit a model with one semi-metric, and return its importance at each grid point."""
    members = fk.ensemble(metric, k=5, **options)
    return fk.importance_along_grid(fk.fit(x, y, ensemble=members, penalty=fk.Lasso()))[0]


def test_the_profile_follows_stencils_coefficients_and_extremes():
    x, y = bumps(height=0)
    x[:, 12] += 4 * y
    assert_allclose(profile(sm.Points([12]), x, y, derivative=1)[10:13], [50, 0, 50])
    for metric in (
        sm.Ridge(0.1),
        sm.Pls(1),
        sm.Pca(1),
        sm.Max(),
        sm.Ridge(0.1, on=sm.ShortEucl(2, 20, 64)),
    ):
        assert profile(metric, x, y)[12] > 40, metric


def test_the_profile_does_not_point_at_the_widest_gap():
    grid = np.r_[np.arange(T - 1.0), 500]
    assert_allclose(profile(sm.Eucl(), *bumps(), grid=grid), 100 / T)


def names(metrics, x, y, **options):
    """Fit a model with the given semi-metrics, and return the names of its features."""
    members = fk.ensemble(metrics, k=5, **options)
    return [
        feature.name
        for feature in fk.features(fk.fit(x, y, ensemble=members, penalty=fk.Lasso(100.0)))
    ]


@pytest.mark.parametrize(
    ("metric", "options", "name"),
    [
        (sm.Max(), {"derivative": 1}, "steepest rise anywhere"),
        (sm.Min(), {"derivative": 1}, "steepest fall anywhere"),
        (sm.Min(), {"derivative": 2}, "sharpest peak anywhere"),
        (sm.Max(), {"scatter": "snv"}, "highest point anywhere, after SNV"),
        (sm.Max(), {"centred": True}, "highest point anywhere, after centring"),
        (sm.Sorted(9, 16), {}, "distribution of the level between 9 and 16"),
        (sm.ShortEucl(0.33, 3.6), {"grid": np.geomspace(0.01, 100, T)}, "level between 0.3 and 4"),
    ],
)
def test_names_say_what_is_compared(metric, options, name):
    assert names(metric, *bumps(height=8), **options) == [name]


def test_unnamed_functions_are_separate_features():
    both = [sm.Feature(lambda curve, grid: curve[10]), sm.Feature(lambda curve, grid: curve[13])]
    assert sorted(names(both, *bumps())) == [f"<lambda> of the level (ID {i})" for i in (1, 2)]


def test_models_that_share_their_cases_do_not_share_their_features(default):
    first = replace(default, index=np.asarray(1))
    fk.features(default)
    members = {member for feature in fk.features(first) for member in feature.members}
    assert members == set(np.flatnonzero(first.coef)) != set(np.flatnonzero(default.coef))
