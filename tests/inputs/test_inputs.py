"""Tests that all accepted forms of input give the same model, and that bad input is refused."""

import datetime
import enum
import types

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.data import SMALL, T, bumps

QUICK = {"ensemble": SMALL, "penalty": fk.Lasso(), "select": 0.1}
X, Y = bumps()
X = np.round(10 * X) + 100
Colour = enum.Enum("Colour", "RED GREEN BLUE")


def fit_and_predict_proba(x, y=Y, new=None, **options):
    return fk.predict_proba(fk.fit(x, y, **QUICK | options), x if new is None else new)


def data_grid(x, grid):
    """Return a stand-in for scikit-fda's FDataGrid, with the two attributes that are read."""
    return types.SimpleNamespace(data_matrix=x[:, :, None], grid_points=(grid,))


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        jnp.asarray,
        pd.DataFrame,
        np.asfortranarray,
        np.ma.asarray,
        lambda x: pd.DataFrame(x, columns=[f"p{i}" for i in range(T)]).astype("Int64"),
        lambda x: pd.Series(list(x)),
        lambda x: x.astype(np.uint8),
        lambda x: x.astype(np.int64) + 10**9,
        lambda x: x.astype(np.float16),
        lambda x: jnp.asarray(x, jnp.bfloat16),
        lambda x: x[:, None],
        lambda x: {"only": x},
        lambda x: data_grid(x, np.arange(1, T + 1)),
        lambda x: x * 1e-200,
        lambda x: x * 1e200,
        lambda x: (x * 2.0**100).astype(np.float32),
    ],
)
def test_containers_types_and_units(convert):
    assert_allclose(fit_and_predict_proba(convert(X)), fit_and_predict_proba(X), atol=2e-3)


@pytest.mark.parametrize(
    "labels",
    [
        np.array([-1, 7, 10**12]),
        np.array([0.5, 1.5, 2.5], np.float32),
        np.array(["a", "b", "c"]),
        np.array([b"a", b"b", b"c"]),
        np.array(["2020-01", "2020-02", "2020-03"], "datetime64[ns]"),
        np.fromiter([datetime.date(2020, 1, d) for d in (1, 2, 3)], object),
        np.fromiter([(0, "a"), (0, "b"), (1, "a")], object),
        np.fromiter([Colour.BLUE, Colour.GREEN, Colour.RED], object),
        np.fromiter([1, "1", "one"], object),
    ],
    ids=lambda labels: type(labels[-1]).__name__,
)
def test_any_labels_come_back_as_they_went_in(labels):
    predicted = fk.predict(fk.fit(X, labels[Y], **QUICK), X)
    assert predicted.dtype == labels.dtype
    assert_array_equal(predicted, labels[fit_and_predict_proba(X).argmax(axis=1)])


@pytest.mark.parametrize("convert", [list, pd.Series, pd.Categorical, pd.DataFrame])
def test_label_containers(convert):
    assert_allclose(
        fit_and_predict_proba(X, convert(np.array(["a", "b", "c"])[Y].tolist())),
        fit_and_predict_proba(X),
    )


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_falling_grids_and_their_units(unit):
    def on(grid):
        metrics = [sm.ShortEucl(16 * unit, 9 * unit), sm.Max(), sm.Scan(12 * unit, 3 * unit)]
        return fk.ensemble(metrics, k=(1, 5), derivative=(0, 2), grid=grid)

    grid = unit * np.arange(1, T + 1)
    rising = fk.fit(X, Y, **QUICK | {"ensemble": on(grid)})
    falling = fk.fit(X[:, ::-1], Y, **QUICK | {"ensemble": on(grid[::-1])})
    assert_array_equal(fk.predict_proba(falling, X[:, ::-1]), fk.predict_proba(rising, X))
    assert_array_equal(fk.predict_proba(falling, X, grid=grid), fk.predict_proba(rising, X))
    assert_allclose(fk.importance_along_grid(falling)[0][::-1], fk.importance_along_grid(rising)[0])
    assert np.mean(fk.predict(rising, X) == Y) > 0.8


def test_new_data_on_another_grid_is_refused(model):
    shifted = np.arange(T) + 1.5
    for x, grid in [
        (X, shifted),
        (pd.DataFrame(X, columns=shifted), None),
        (data_grid(X, shifted), None),
    ]:
        with pytest.raises(ValueError, match=r"another grid.*fk.resample"):
            fk.predict(model, x, grid=grid)
    with pytest.raises(ValueError, match=r"length 23.*fk.resample"):
        fk.predict(model, X[:, 1:])


@pytest.mark.parametrize(
    ("x", "grid"),
    [
        (np.where(X[3, 4] == X, np.nan, X), None),
        (np.where(X[3, 4] == X, np.inf, X), None),
        (np.ma.masked_equal(X, X[3, 4]), None),
        (pd.DataFrame(X).astype("Int64").mask(X[3, 4] == X), None),
        ([curve[: 20 + i % 3] for i, curve in enumerate(X)], None),
        (pd.Series([curve[: 20 + i % 3] for i, curve in enumerate(X)]), None),
        (X, np.tile(np.arange(T), (60, 1))),
    ],
)
def test_the_error_for_gaps_and_ragged_curves_suggests_resample(x, grid):
    with pytest.raises(ValueError, match=r"fk.resample"):
        fk.fit(x, Y, grid=grid)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X + 1j, "real numbers"),
        (pd.DataFrame(X).assign(label="a"), "label or id column"),
        (None, "real numbers"),
        (X[:0], "empty"),
        ({}, "empty"),
        ({"a": X, "b": X[1:]}, "differ in their number of cases"),
        ({"a": X, "site": ["a", None] * 30}, "missing category"),
        (np.ones((60, T)), "constant or identical"),
        (np.broadcast_to(0.0, (10**9, 10**4)), r"needs about [\d,]+ GiB"),
    ],
)
def test_unusable_curves(x, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fk.fit(x, Y, **QUICK)


def test_a_job_too_large_is_refused_before_it_starts():
    x, y = np.zeros((10**6, 2), np.float32), np.arange(10**6) % 1000
    with pytest.raises(ValueError, match=r"1,000,000 cases.*needs about [\d,]+ GiB"):
        fk.fit(x, y, ensemble=fk.ensemble(sm.Max(), k=range(1, 1000)))


@pytest.mark.filterwarnings("ignore::fknn_jax.ShiftWarning")
@pytest.mark.filterwarnings("ignore:The cases may not be indep", "ignore:A sensor may be faulty")
def test_constant_and_duplicate_curves():
    x = np.where((Y == 0)[:, None], 0.0, X)
    x[1::6] = x[1]
    model = fk.fit(x, Y, **QUICK)
    assert fk.predict(model, x[:2]).tolist() == [0, 1]
    assert_allclose(fit_and_predict_proba(X, new=np.array([[0.0] * T, [1e6] * T])).sum(axis=1), 1)


def test_separable_classes():
    x, y = bumps(height=30)
    model = fk.fit(x, y, **QUICK | {"select": "aic"})
    assert model.path.converged.all()
    assert fk.predict_proba(model, x)[np.arange(60), y].min() > 0.99


def test_a_model_keeps_the_direction_of_its_training_data():
    rising = fk.Ensemble(SMALL.members, {0: np.arange(1, T + 1)})
    falling = fit_and_predict_proba(X[:, ::-1], ensemble=rising, grid=np.arange(T, 0, -1))
    assert_allclose(falling, fit_and_predict_proba(X))


def test_columns_in_another_order_are_refused_also_after_loading(tmp_path):
    table = pd.DataFrame(X, columns=[f"p{i}" for i in range(T)])
    fk.save(fk.fit(table, Y, **QUICK), tmp_path / "m")
    with pytest.raises(ValueError, match="column 'p23' where the training data had 'p0'"):
        fk.predict(fk.load(tmp_path / "m"), table.iloc[:, ::-1])


def test_resample_uses_the_grid_that_comes_with_the_curves():
    x, grid = np.array([[0, np.nan, 10]]), [0.5, 1.5, 10.5]
    for container in (pd.DataFrame(x, columns=grid), data_grid(x, grid)):
        filled, returned = fk.resample(container)
        assert (filled.tolist(), returned.tolist()) == ([[0, 1, 10]], grid)


def test_a_boolean_covariate_may_be_given_as_numbers_in_new_data():
    ensemble = fk.ensemble(sm.Categorical(), k=1, covariate="flag")
    w = fk.posteriors(ensemble, {"flag": Y == 0}, Y, 3, {"flag": [1, 0]})
    assert_allclose(w[:, 0, 0], [1, 0])


def test_a_feature_gets_the_whole_grid_and_no_more():
    area = sm.Feature(lambda curve, grid: jnp.trapezoid(curve, grid))
    w = fk.posteriors(fk.ensemble([area, sm.Mean()], k=1), bumps()[0][:, :13], Y, 3)
    assert_array_equal(w[:, :, 0], w[:, :, 1])
