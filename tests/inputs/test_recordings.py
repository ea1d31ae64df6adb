"""Tests of input that is a list of recordings of unequal length."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax.sklearn import FKNNClassifier
from tests.data import T

JOINT = fk.ensemble(sm.Eucl(), k=(3, 5), covariate=(0, 1))


def recordings(seed=0, n=40, by_duration=False):
    """Simulate two-channel sine waves of unequal length, and return them with their labels.

    The classes differ in the sign of the second channel or, with `by_duration`, only in length.
    """
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    lengths = T - rng.integers(4, size=n) - 6 * y * by_duration
    signs = np.ones(n) if by_duration else 2 * y - 1
    waves = [np.sin(np.linspace(0, 6, length)) for length in lengths]
    return [
        np.stack([w, s * w]) + rng.normal(0, 0.3, (2, 1)) for w, s in zip(waves, signs, strict=True)
    ], y


@pytest.mark.filterwarnings("ignore::fknn_jax.ShiftWarning", "ignore::fknn_jax.OutlierWarning")
def test_recordings_are_stretched_as_by_resample():
    (x, y), new = recordings(), [recording[:, ::2] for recording in recordings(1)[0]]
    options = {"ensemble": JOINT, "penalty": fk.Lasso(10), "select": 0.1}
    model, by_hand = fk.fit(x, y, **options), fk.fit(fk.resample(x)[0], y, **options)
    assert_allclose(model.ensemble.grids[0], np.linspace(0, 1, T))
    expected = fk.predict_proba(by_hand, fk.resample(new, to=T)[0])
    assert_allclose(fk.predict_proba(model, new), expected, atol=1e-5)
    assert_allclose(fk.predict_proba(model, new[0][None]), expected[:1], atol=1e-5)
    assert_allclose(jax.jit(lambda x: fk.predict_proba(model, x))(new[:2]), expected[:2], atol=1e-5)
    assert fk.fit(x, y, grid=range(0, 101, 10), **options).ensemble.grids[1][-2:] == (90, 100)


def test_the_duration_is_a_number_that_the_model_may_use(tmp_path):
    (x, y), (new, truth) = recordings(by_duration=True), recordings(1, by_duration=True)
    fk.save(fk.fit(x, y, max_features=3), tmp_path / "model")
    model = fk.load(tmp_path / "model")
    assert fk.features(model)[0].name == "duration: value"
    assert fk.predict(model, new).tolist() == truth.tolist()
    assert fk.explain(model, new, 3).x["duration"] == new[3].shape[1]
    assert fk.typicality(model, [np.repeat(new[0], 9, axis=1)]) < 0.05


def test_a_grid_for_each_recording_gives_the_positions_of_its_points():
    x, y = recordings()
    grids = [7 + np.arange(recording.shape[1]) / 50 for recording in x]
    model = fk.fit(x, y, grid=grids, ensemble=JOINT)
    assert_allclose(fk.predict_proba(model, x, grid=grids), fk.predict_proba(model, x))
    uneven = fk.explain(model, [np.array([[0.0, 9, 10]] * 2)], 0, grid=[[20, 29, 30]])
    assert_allclose(uneven.x[1], np.linspace(0, 10, T), atol=1e-5)
    with pytest.warns(UserWarning, match="mean steps from 0.02 to 0.04"):
        fk.predict(model, x, grid=[2 * grids[0], *grids[1:]])
    with pytest.raises(ValueError, match="positions of each recording"):
        fk.predict(model, x, grid=grids[1:])


def test_a_dict_of_lists_keeps_the_names_of_its_channels():
    x, y = recordings()
    named = {
        "left": [recording[0] for recording in x],
        "right": [recording[1] for recording in x],
        "age": np.arange(40.0),
    }
    members = fk.ensemble(sm.Eucl(), k=(3, 5), covariate=("left", "right"))
    model, expected = fk.fit(named, y, ensemble=members), fk.fit(x, y, ensemble=JOINT)
    for new in (named, dict(reversed(named.items())), x):
        assert_allclose(fk.predict_proba(model, new), fk.predict_proba(expected, x), atol=1e-5)
    with pytest.raises(ValueError, match="channels of recording 0 of x differ"):
        fk.predict(model, named | {"left": [recording[1:] for recording in named["left"]]})


def test_in_scikit_learn():
    assert cross_val_score(FKNNClassifier(JOINT), *recordings(), cv=2).min() == 1


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda recording: recording.T, "if that is time, transpose"),
        (lambda recording: recording[:, :0], r"recording 3 of x must have shape \(channels, T\)"),
        (lambda recording: recording * [[1], [np.nan]], "recording 3 .* at point 0 of channel 1"),
    ],
)
def test_a_bad_recording_is_named(corrupt, message):
    x, y = recordings()
    x[3] = corrupt(x[3])
    with pytest.raises(ValueError, match=message):
        fk.fit(x, y)


def test_a_model_of_equal_lengths_stretches_nothing():
    x, y = recordings()
    model = fk.fit(fk.resample(x)[0], y, ensemble=JOINT)
    with pytest.raises(ValueError, match=r"unequal length.*fk\.resample"):
        fk.predict(model, x)
