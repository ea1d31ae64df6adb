"""Single new cases that lie far outside the training data."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.data import T, bumps

WHOLE = {"ensemble": fk.ensemble(sm.Eucl(), k=5), "penalty": fk.Lasso()}


def test_far_cases_are_named_by_their_rows_and_ordinary_ones_are_not():
    model, new = fk.fit(*bumps(), **WHOLE), bumps(1)[0]
    fk.predict(model, new)
    new[17] *= 10
    new[29] += np.linspace(0, 20, T)
    with pytest.warns(fk.OutlierWarning, match="cases 17, 29 lie far") as caught:
        fk.predict(model, new)
    assert pickle.loads(pickle.dumps(caught[0].message)).rows == (17, 29)
    assert np.flatnonzero(fk.typicality(model, new, measure="distance") > 3).tolist() == [17, 29]


def test_the_distance_matches_its_definition_and_has_no_ceiling():
    x, y = bumps()
    x, new = x[:, 9:15], bumps(1)[0][:3, 9:15] * np.array([[1], [1e2], [1e4]])
    spread = x.std(axis=0) + 0.1 * x.std(axis=0).mean()

    def between(a):
        return np.sort(cdist(a / spread[None], x / spread[None]), axis=1)

    remote = np.quantile(between(x)[:, 5], 0.95, method="lower")  # Column 0 is the case itself.
    model = fk.fit(x, y, **WHOLE)
    assert_allclose(
        fk.typicality(model, new, measure="distance"), between(new)[:, 0] / remote, 1e-4
    )
    with pytest.raises(ValueError, match='"p-value" or "distance"'):
        fk.typicality(model, new, measure="far")


def test_a_rare_kind_of_training_case_is_known_even_if_the_sample_misses_it():
    (x, y), new = bumps(n=300), bumps(1)[0]
    x[1] += np.linspace(0, 40, T)
    new[0] = x[1] + 0.1
    assert fk.typicality(fk.fit(x, y, **WHOLE), new, measure="distance")[0] < 0.5


def test_replicates_in_training_do_not_make_every_new_case_an_outlier():
    x, y = bumps(n=20, n_classes=2)
    with pytest.warns(UserWarning, match="exact copy"):
        model = fk.fit(np.repeat(x, 3, axis=0), np.repeat(y, 3), **WHOLE)
    assert fk.typicality(model, bumps(1, n_classes=2)[0], measure="distance").max() < 2


@pytest.mark.filterwarnings("ignore:case 3 has the value")
def test_a_flat_training_curve_of_a_huge_value_leaves_the_distances_finite():
    x, y = bumps()
    x[3] = 2.0**32
    assert fk.typicality(fk.fit(x, y, **WHOLE), bumps(1)[0], measure="distance").max() < 2


def test_an_unpenalised_number_far_outside_its_training_range_is_an_outlier():
    rng, y = np.random.default_rng(0), np.arange(40) % 2
    x = {"curve": rng.normal(size=(40, 12)) + y[:, None], "age": rng.uniform(20, 80, 40)}
    members = fk.ensemble([fk.semimetrics.Eucl()], k=5, covariate="curve")
    model = fk.fit(x, y, ensemble=members, unpenalised=["age"], test=False)
    with pytest.warns(fk.OutlierWarning, match="case 1 lies"):
        fk.predict(model, {"curve": x["curve"][:4], "age": np.array([30, -999, 50, 70])})
