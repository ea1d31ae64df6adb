"""The default and the random ensemble: what they find, and how they keep to their budget."""

import jax
import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.data import bumps


def test_explanations_find_the_interval_and_the_scalar_but_not_the_noise():
    rng, y, t = np.random.default_rng(0), np.arange(120) % 2, np.arange(1, 49)
    inside = (t >= 19) & (t <= 30)
    x = {
        "signal": rng.normal(size=(120, 48)) + 0.8 * y[:, None] * inside,
        "noise": rng.normal(size=(120, 48)),
        "age": rng.normal(size=120) + 2 * y,
        "site": rng.choice(["a", "b", "c"], 120),
    }
    model = fk.fit(x, y)
    shares, profile = (
        fk.importance_by(model, "covariate"),
        fk.importance_along_grid(model)["signal"],
    )
    assert shares["noise"] + shares["site"] < 2
    assert shares["age"] > 10
    assert inside[profile.argmax()]
    assert profile[inside].mean() > 3 * profile[~inside].mean()


@pytest.mark.parametrize("length", [1, 2, 3])
def test_very_short_curves_and_tiny_classes(length):
    y = np.array([0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 3])
    x = 5.0 * y[:, None] + np.random.default_rng(0).normal(0, 0.1, (11, length))
    assert fk.predict(fk.fit(x, y), x[:10]).tolist() == y[:10].tolist()


def test_the_budget_holds_and_every_covariate_gets_members():
    x = {"long": np.zeros((90, 500)), "short": np.zeros((90, 20)), "site": ["a", "b"] * 45}
    for budget in (15, 200, 2000):
        ensemble = fk.presets.automatic(x, np.arange(90) % 9, budget=budget)
        assert len(ensemble) <= budget
        assert ensemble.covariates == ("long", "short", "site")
        assert {member.k for member in ensemble.members} == {3, 5}
    kinds = {type(member.semimetric) for member in ensemble.members}
    assert kinds >= {
        sm.Ridge,
        sm.Dtw,
        sm.Sorted,
        sm.Spectrum,
        sm.Filters,
        sm.ShortEucl,
        sm.Categorical,
    }


def test_a_random_ensemble_follows_its_key():
    (x, y), (new, truth) = bumps(height=3), bumps(1, height=3)
    first, same, other = (fk.presets.random(jax.random.key(i), x, y, budget=200) for i in (1, 1, 2))
    assert first == same != other
    assert np.mean(fk.predict(fk.fit(x, y, ensemble=first), new) == truth) > 0.9
