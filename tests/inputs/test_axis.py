"""Tests of how the name and unit of a grid reach the model, and of the array that carries them."""

import copy
import pickle
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import fknn_jax as fk
from fknn_jax._inputs.axis import label_of, with_label
from fknn_jax._inputs.covariates import read_covariates
from fknn_jax.plot._canvas import grid_label
from tests.data import SMALL, T, bumps, compilations

POINTS = np.arange(1.0, T + 1)
SECONDS = with_label(POINTS, "time (s)")
X, Y = bumps()
OPTIONS = {"ensemble": SMALL, "penalty": fk.Lasso(), "select": "aic"}


def test_a_labelled_grid_behaves_as_an_array():
    assert repr(SECONDS) == repr(POINTS)
    assert type(SECONDS.max()) is type(SECONDS @ SECONDS) is type(SECONDS[0]) is np.float64
    assert type(SECONDS > 2) is type(np.diff(SECONDS)) is np.ndarray
    assert_array_equal(jax.jit(lambda grid: grid)(SECONDS), POINTS)
    assert_array_equal(pd.Index(SECONDS), POINTS)


def test_the_label_stays_with_the_positions_and_not_with_other_numbers():
    for same in SECONDS[::-2], SECONDS[SECONDS > 3], copy.deepcopy(SECONDS):
        assert label_of(same) == "time (s)"
    assert label_of(pickle.loads(pickle.dumps(SECONDS))) == "time (s)"
    minutes = SECONDS.copy()
    minutes /= 60
    for other in minutes, SECONDS / 60, np.zeros_like(SECONDS):
        assert label_of(other) is None


COORDINATE = xr.DataArray(POINTS, dims="time", name="time", attrs={"units": "s"})
FDA = SimpleNamespace(data_matrix=X[:, :, None], grid_points=[POINTS], argument_names=["time (s)"])
WITH_UNITS = pd.DataFrame(X, columns=[f"{point:g} s" for point in POINTS])


@pytest.mark.parametrize(
    ("x", "grid"),
    [
        (X, SECONDS),
        (X, pd.Series(POINTS, name="time (s)")),
        (X, COORDINATE),
        ({0: X}, {0: pd.Index(POINTS, name="time (s)")}),
        (pd.DataFrame(X, columns=pd.Index(POINTS, name="time (s)")), None),
        (WITH_UNITS, POINTS),
        (xr.DataArray(X, dims=("case", "time"), coords={"time": COORDINATE}), None),
        ([pd.Series(curve, pd.Index(POINTS, name="time (s)")) for curve in X], None),
        (FDA, None),
    ],
)
def test_sources_of_the_label(x, grid):
    assert read_covariates(x, grid)[0].label == "time (s)"


def test_a_label_is_not_given_to_other_positions():
    assert read_covariates(WITH_UNITS, POINTS / 60)[0].label is None
    frame = pd.DataFrame(X, columns=[f"{400 + 2 * point:g} nm" for point in POINTS])
    counted = fk.fit(frame, Y, **OPTIONS)  # The positions of these members count the points.
    assert (counted.ensemble.grids[0][0], grid_label(counted, 0)) == (1, "position")
    default = fk.fit(frame, Y)
    assert (default.ensemble.grids[0][0], grid_label(default, 0)) == (402, "wavelength (nm)")
    assert_array_equal(fk.predict(default, frame), fk.predict(default, X))


def test_resample_keeps_the_label():
    assert label_of(fk.resample(X, SECONDS, to=5)[1]) == "time (s)"
    assert label_of(fk.resample(X, POINTS, to=SECONDS[2:])[1]) == "time (s)"
    assert label_of(fk.resample([X[0], X[1, 1:]], [SECONDS, SECONDS[1:]])[1]) == "time (s)"
    assert "stretched" in label_of(fk.resample([X[0], X[1, 1:]])[1])
    assert label_of(fk.resample(X)[1]) is None


def test_the_label_is_saved_and_changes_no_program_or_prediction(model, tmp_path):
    expected = fk.predict_proba(model, X)
    with compilations() as seen:
        labelled = fk.fit(X, Y, grid=SECONDS, **OPTIONS)
        found = fk.predict_proba(labelled, X, grid=with_label(POINTS, "depth (m)"))
    assert not seen
    assert_array_equal(found, expected)
    fk.save(labelled, tmp_path / "m")
    assert grid_label(fk.load(tmp_path / "m"), 0) == "time (s)"
    assert grid_label(jax.jit(lambda m: m.at("bic"))(labelled), 0) == "time (s)"
    assert grid_label(model, 0) == "position"


def test_the_label_is_read_under_a_trace():
    assert jax.jit(lambda x: read_covariates(x, SECONDS))(X)[0].label == "time (s)"


def test_stretched_recordings_say_so():
    recordings = [np.stack([curve, curve])[:, i % 2 :] for i, curve in enumerate(X)]
    members = fk.ensemble(fk.semimetrics.Eucl(), k=5, covariate=1)
    model = fk.fit(recordings, Y, **OPTIONS | {"ensemble": members})
    assert grid_label(model, 1) == "position in the stretched recording"
