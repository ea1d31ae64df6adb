"""Tests of how importance and features are attributed to single channels."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._neighbours.relevance import relieff_scores
from tests.data import T, bumps, coupled, sensors

NAMES = "ISFET", "ax", "pH", "az", "O2"


def by_name(x):
    return dict(zip(NAMES, x.swapaxes(0, 1), strict=True))


def joint_model(metric, x, y, **options):
    ensemble = fk.ensemble(metric, k=(3, 5), covariate=NAMES, **options)
    return fk.fit(by_name(x), y, ensemble=ensemble, penalty=fk.Lasso(10), select=0.1)


@pytest.mark.parametrize(
    ("metric", "name"),
    [
        (sm.ShortEucl(2, 22), "level of ax and az between 2 and 22"),
        (sm.Ridge(1), "level of ax and az along the whole curve, by regression"),
        (sm.Max(), "highest point of ax and az anywhere"),
        (sm.Dtw(0.05), "shape of the level of ax and az, up to timing"),
    ],
    ids=str,
)
def test_a_joint_member_is_split_by_what_each_channel_contributes(metric, name):
    model = joint_model(metric, *sensors(height=4))
    [feature], shares = fk.features(model), fk.importance_by(model, "covariate")
    assert (feature.name, feature.covariates) == (name, ("ax", "az"))
    assert feature.covariate == next(iter(shares))
    assert set(shares) == set(NAMES)
    assert min(shares["ax"], shares["az"]) > 35

    profiles = fk.importance_along_grid(model)
    assert_allclose([profiles[name].sum() for name in NAMES], [shares[name] for name in NAMES])
    assert sum(shares.values()) == pytest.approx(100)
    if not isinstance(metric, sm.Dtw):
        assert profiles["ax"][3:8].sum() + profiles["az"][15:20].sum() > 80


def test_a_feature_in_which_one_channel_matters_names_only_that_channel():
    x, y = sensors(height=4)
    [feature] = fk.features(joint_model(sm.ShortEucl(2, 10), x, y, derivative=1))
    assert (feature.name, feature.covariates) == ("ax: slope between 2 and 10", ("ax",))


def test_relieff_relevance_uses_the_five_nearest_hits_and_misses():
    x, y = bumps(n=30)
    squares, expected = (x[:, None] - x[None]) ** 2, 0
    for i in range(30):
        order = np.argsort(squares[i].sum(axis=1))[1:]
        nearest = [squares[i, order[y[order] == g][:5]].mean(axis=0) for g in range(3)]
        expected += np.delete(nearest, y[i], axis=0).mean(axis=0) - nearest[y[i]]
    assert_allclose(relieff_scores(x.T, read_cases(x, y)), expected)


@pytest.mark.parametrize(
    ("metric", "derivative", "name"),
    [
        (sm.Correlation(), 0, "how ax and az move together"),
        (sm.Correlation(3, 20), 1, "how the slopes of ax and az move together between 3 and 20"),
        (sm.Ridge(1, on=sm.Correlation()), 0, "how ax and az move together, by regression"),
    ],
)
def test_a_correlation_names_the_pair(metric, derivative, name):
    model = joint_model(metric, *coupled(), derivative=derivative)
    assert fk.features(model)[0].name == name
    against, along = (line.get_ydata() for line in fk.plot.feature(model).lines)
    assert np.median(against) < -0.6 < 0.6 < np.median(along)
    plt.close("all")


def test_the_default_finds_how_two_channels_move_together():
    (x, y), (new, truth) = coupled(), coupled(1)
    model = fk.fit(by_name(x), y, max_features=2)
    assert np.mean(fk.predict(model, new) == truth) > 0.95
    assert "ax and az move together" in fk.features(model)[0].name
    assert fk.validate(model, folds=2).recurrence[0] == 1


@pytest.fixture(scope="module")
def default():
    x, y = sensors(height=3)
    return fk.fit(by_name(x), y)


def test_one_case_shows_its_class_in_the_planted_channels(default):
    evidence = fk.explain(default, sensors(1, height=3)[0], case=1).along_grid
    assert set(evidence) == set(NAMES)
    assert abs(evidence["ax"].argmax() - 5) <= 2 >= abs(evidence["az"].argmax() - 17)
    assert not evidence["pH"].any()


def test_the_channel_heat_map_shows_the_importance_along_the_grid(default):
    ax, shares = fk.plot.channels(default, top=3), fk.importance_by(default, "covariate")
    first, second, _ = (label.get_text() for label in ax.get_yticklabels())
    assert [first, second] == [f"{name}  {shares[name]:.0f}%" for name in list(shares)[:2]]
    row = ax.collections[0].get_array().reshape(T)
    assert_allclose(row, fk.importance_along_grid(default)[first.split()[0]])
    assert fk.features(default)[0].covariate in fk.plot.feature(default).get_ylabel() + first
    ax.figure.canvas.draw()
    plt.close("all")


def test_a_joint_member_dominated_by_one_channel_joins_that_channels_feature():
    x, y = np.random.default_rng(0).normal(size=(30, 3, 50)), np.arange(30) % 2
    x[:, 1] += 3 * np.outer(y, np.exp(-(((np.arange(50) - 25) / 4) ** 2)))
    model = fk.fit(x, y)
    first, *others = fk.features(model)
    assert first.covariates == (1,)
    assert {len(model.ensemble.members[i].covariates) for i in first.members} == {1, 3}
    assert not [other for other in others if other.span and 20 < other.span[0] < other.span[1] < 32]
