"""Tests against label leakage: changing a case's label must not change the votes on that case."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax.semimetrics._learned import Learned
from tests.data import T, sensors

N, FLAT = 40, slice(12, T)
LEARNERS = {sm.Ridge: (0.001, 0.03, 1), sm.Pls: (1, 3), sm.Pca: (2,)}


def learned_members(x, y):
    """Return an ensemble of `Ridge`, `Pls` and `Pca` members, including the default ensemble's.

    Each kind is applied to a window inside the constant part of the curves and to one that reaches
    outside it, both on one channel and on four channels jointly.
    """
    windows = [sm.ShortEucl(15, T), sm.ShortEucl(8, T)]
    metrics = [
        kind(v, on=on) for kind, values in LEARNERS.items() for v in values for on in windows
    ]
    members = [fk.ensemble(metrics, k=(1, 5), covariate=c).members for c in (1, (0, 1, 2, 3))]
    default = fk.presets.automatic(x, y).members
    return fk.Ensemble([m for m in sum(members, default) if isinstance(m.semimetric, Learned)])


def test_every_learned_kind_is_tried():
    """`Regression` takes no class labels, and has the same test in tests/regression."""
    assert {*LEARNERS, sm.Regression} == set(Learned.__subclasses__())


@pytest.mark.parametrize("grouped", [False, True], ids=["cases", "groups"])
@pytest.mark.parametrize("differing", [0, 1, 2, 3, N], ids="{} differ".format)
def test_flipping_a_label(differing, grouped):
    """The second half of every channel is constant, except in the first `differing` cases."""
    x, y = sensors(differing, N, channels=4)
    x[differing:, :, FLAT] = 0.7
    ensemble, groups = learned_members(*sensors(0, N, 4)), np.arange(N) // 2 if grouped else None
    votes = np.asarray(fk.posteriors(ensemble, x, y, 3, groups=groups))
    for case in (0, 1, 2, 17):
        flipped = np.where(np.arange(N) == case, (y + 1 + case % 2) % 3, y)
        again = np.asarray(fk.posteriors(ensemble, x, flipped, 3, groups=groups))
        moved = np.abs(again - votes)[case].max(axis=0) > 1e-5
        assert not [str(ensemble.members[index]) for index in np.flatnonzero(moved)]
        assert np.abs(again - votes).max() > 0.1  # The votes on other cases do change.


def test_ridge_on_a_constant_window_votes_with_the_class_shares_of_the_other_cases():
    x, y = sensors(n=N, channels=4)
    x[:, :, FLAT] = 0.7
    ensemble = fk.ensemble(sm.Ridge(on=sm.ShortEucl(15, T)), k=3, covariate=(0, 1, 2, 3))
    others = (np.bincount(y) - np.eye(2)[y]) / (N - 1)
    assert_allclose(fk.posteriors(ensemble, x, y, 2)[:, :, 0], others, atol=1e-6)
