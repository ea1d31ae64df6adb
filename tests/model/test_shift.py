"""Tests of the warning for batches of new curves that differ from the training curves."""

import jax
import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.shared import shared_file

EUCLIDEAN = fk.ensemble(sm.Eucl(), k=(1, 3))
NM = 1000 + 2.0 * np.arange(64)


def spectra(seed, at=NM, n=60):
    """Simulate spectra with two peaks and a random gain. The second peak is higher in class 1."""
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    first, second = (np.exp(-(((at - centre) / 8) ** 2))[None] for centre in (1030, 1070))
    bands = 0.2 + first + (0.5 + 0.3 * y[:, None]) * second
    return bands * rng.uniform(0.9, 1.1, (n, 1)) + rng.normal(0, 0.02, bands.shape), y


@pytest.fixture(scope="module")
def model():
    return fk.fit(*spectra(0), ensemble=EUCLIDEAN, grid=NM)


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        (100 * spectra(1)[0], "about 100 times"),
        (spectra(1)[0][:1] / 100, "about 0.01 times"),
        (1.3 * spectra(1)[0], "are about 1.3 times the usual"),
        (0 * spectra(1)[0], "they are flat"),
        (0 * spectra(1)[0][:1] + 0.3, "they are flat"),
        (spectra(1)[0][:, ::-1], "axis is reversed"),
        (spectra(1)[0] + 0.5, r"offset of about \+0.5"),
        (spectra(1)[0][::2] - 0.2, r"offset of about -0.2"),
        (spectra(1, NM - 4)[0], r"axis is shifted by about \+4"),
        (spectra(1, 1000 + 3.0 * np.arange(64))[0], "another length, and cover about 1.5 times"),
        (spectra(1)[0] + 0.15 * np.sin(NM), "another instrument"),
    ],
)
def test_the_cause_is_named(new, cause, model):
    with pytest.warns(fk.ShiftWarning, match=cause):
        fk.predict(model, new)


def test_one_class_few_curves_or_a_few_outliers_are_no_shift(model):
    new, y = spectra(1)
    with_outliers = new * np.where(np.arange(60) < 10, 100, 1)[:, None]
    for batch in (new, new[y == 0], new[y == 1], new[:1], new[:3]):
        assert len(fk.predict(model, batch)) == len(batch)  # A warning would be an error.
    with pytest.warns(fk.OutlierWarning):  # Any other warning would still be an error.
        assert len(fk.predict(model, with_outliers)) == len(new)


def test_traced_prediction_gives_the_same_answer_without_a_warning(model):
    new = spectra(1)[0] + 0.5
    with pytest.warns(fk.ShiftWarning):
        expected = fk.predict_proba(model, new)
    assert np.allclose(jax.jit(lambda x: fk.predict_proba(model, x))(new), expected, atol=1e-5)


def test_the_covariate_is_named_and_unused_ones_may_shift():
    (x, y), new = spectra(0), spectra(1)[0]
    members = fk.ensemble(sm.Eucl(), k=3, covariate="a") + fk.ensemble(
        sm.Eucl(), k=3, covariate="b"
    )
    model = fk.fit({"a": x, "b": x}, y, ensemble=members, penalty_weights=[np.inf, 1])
    fk.predict(model, {"a": 100 * new, "b": new})
    with pytest.warns(fk.ShiftWarning, match="in b: their values"):
        fk.predict(model, {"a": new, "b": 100 * new})


def test_flat_curves_are_no_shift_where_a_class_has_them():
    x, y = spectra(0)
    x[y == 0] = 0.3
    with pytest.warns(UserWarning, match="stuck at 0.3"):
        model = fk.fit(x, y, ensemble=EUCLIDEAN)
    assert not fk.predict(model, x[y == 0]).any()


def test_recordings_of_another_length():
    def recordings(seed, length):
        each = [spectra(seed + i, np.linspace(1000, 1126, length + i % 5))[0][i] for i in range(40)]
        return [curve[None] for curve in each]

    model = fk.fit(recordings(0, 60), np.arange(40) % 2, ensemble=EUCLIDEAN)
    fk.predict(model, recordings(100, 62))
    with pytest.warns(fk.ShiftWarning, match="another length, about 2 times"):
        fk.predict(model, recordings(100, 122))


def test_a_second_instrument_warns_until_its_mean_difference_is_removed():
    with np.load(shared_file("data/transfer/tablets.npz")) as data:
        (first, second), y = data["x"], data["y"]
    model = fk.fit(first[::3], y[::3], ensemble=EUCLIDEAN, penalty=fk.Lasso())
    fk.predict(model, first[1::3])
    with pytest.warns(fk.ShiftWarning):
        fk.predict(model, second[1::3])
    fk.predict(model, second[1::3] + np.mean(first[2::33] - second[2::33], axis=0))


def test_a_small_change_is_detected_only_with_many_curves(model):
    new = spectra(1)[0] + 0.07
    fk.predict(model, new[:1])
    with pytest.warns(fk.ShiftWarning):
        fk.predict(model, new)


def test_a_small_factor_is_no_shift(model):
    assert len(fk.predict(model, 1.1 * spectra(1)[0])) == 60  # A warning would be an error.


def test_shifts_on_a_decreasing_grid_and_in_a_scalar_covariate():
    (x, y), mass = spectra(0), np.random.default_rng(0).normal(50, 5, 60)
    members = fk.ensemble(sm.Eucl(), k=3, covariate="a", grid=NM[::-1])
    members += fk.ensemble(sm.Numeric(), k=3, covariate="mass")
    model = fk.fit(
        {"a": x[:, ::-1], "mass": mass + 9 * y}, y, ensemble=members, penalty=fk.Lasso(10.0)
    )
    with pytest.warns(fk.ShiftWarning, match=r"shifted by about \+4"):
        fk.predict(model, {"a": spectra(1, NM[::-1] - 4)[0], "mass": mass})
    with pytest.warns(fk.ShiftWarning, match="in mass: their median is"):
        fk.predict(model, {"a": x[:, ::-1], "mass": mass / 1000})


def test_scatter_does_not_hide_a_change_of_shape():
    rng, points, y = np.random.default_rng(0), np.arange(40), np.arange(120) % 2
    bands = np.sin(points / 6)[None] + 0.2 * np.outer(y, points == 20)
    x = rng.uniform(0.5, 2, (120, 1)) * (bands + 0.01 * rng.normal(size=(120, 40)))
    x += rng.normal(size=(120, 1))
    model = fk.fit(x[:60], y[:60], ensemble=fk.ensemble(fk.semimetrics.Eucl(), k=3, scatter="snv"))
    assert (fk.predict(model, x[60:]) == y[60:]).all()
    with pytest.warns(fk.ShiftWarning):
        fk.predict(model, x[60:] + 0.1 * np.sin(points)[None])
