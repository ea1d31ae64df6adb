"""Tests that tables and labelled arrays are read alike by every entry point: fit, predict, resample
and the scikit-learn estimators.
"""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax.sklearn import FKNNClassifier, FKNNTransformer
from tests.data import T, bumps

X, Y = bumps()
X[:, :6] += Y[:, None]
NM = 400 + 2.0 * np.arange(T)
EUCL = fk.ensemble(sm.Eucl(), k=(1, 5))


def by_column(x, grid):
    return {f"{nm:g}": column for nm, column in zip(grid, x.T, strict=True)}


CONTAINERS = {
    "pandas": lambda x, grid: pd.DataFrame(x, columns=grid),
    "polars": lambda x, grid: pl.DataFrame(by_column(x, grid)),
    "pyarrow": lambda x, grid: pa.table(by_column(x, grid)),
    "xarray": lambda x, grid: xr.DataArray(x, dims=("case", "nm"), coords={"nm": grid}),
    "series": lambda x, grid: [pd.Series(curve, grid) for curve in x],
    "nested": lambda x, grid: pd.DataFrame({"dim_0": [pd.Series(curve, grid) for curve in x]}),
}
ENTRY_POINTS = {
    "fit": lambda x, new: fk.predict_proba(fk.fit(x, Y, ensemble=EUCL), new),
    "classifier": lambda x, new: FKNNClassifier(EUCL).fit(x, Y).predict_proba(new),
    "with grid": lambda x, new: FKNNClassifier(EUCL, grid=NM).fit(x, Y).predict_proba(new),
    "transformer": lambda x, new: FKNNTransformer(EUCL).fit(x, Y).transform(new),
    "pure": lambda x, new: fk.posteriors(EUCL, x, Y, 3, new),
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_a_reversed_grid_is_accepted_and_a_different_grid_is_refused(wrap, entry_point):
    assert_allclose(
        entry_point(wrap(X, NM), wrap(X[:, ::-1], NM[::-1])), entry_point(X, X), atol=1e-4
    )
    with pytest.raises(ValueError, match="another grid"):
        entry_point(wrap(X, NM), wrap(X, NM + 7))


@pytest.mark.parametrize("wrap", CONTAINERS.values(), ids=CONTAINERS)
def test_resample_uses_the_grid_of_each_container(wrap):
    filled, grid = fk.resample(wrap(np.array([[0, np.nan, 10]]), [0.5, 1.5, 10.5]))
    assert (filled.tolist(), grid.tolist()) == ([[0, 1, 10]], [0.5, 1.5, 10.5])


GAP = X[2, 3] == X
GAPPED = {
    "masked": np.ma.array(X, mask=GAP),
    "masked rows": list(np.ma.array(X, mask=GAP)),
    "masked channels": [[row] for row in np.ma.array(X, mask=GAP)],
    "nullable": pd.DataFrame(X).convert_dtypes().mask(GAP),
    "polars null": pl.DataFrame(np.where(GAP, np.nan, X)).fill_nan(None),
}


@pytest.mark.parametrize("x", GAPPED.values(), ids=GAPPED)
def test_a_gap_is_refused_everywhere_and_the_advice_fills_it(x):
    for entry_point in ENTRY_POINTS.values():
        for pair in [(x, X), (X, x)]:
            with pytest.raises(ValueError, match=r"fk\.resample"):
                entry_point(*pair)
    assert fk.resample(x)[0].reshape(X.shape)[2, 3] == pytest.approx((X[2, 2] + X[2, 4]) / 2)


@pytest.mark.parametrize("name", ["y", "groups", "weights"])
def test_masked_entries_of_other_arguments_are_missing(name):
    with pytest.raises(ValueError, match=f"{name} .*(missing|NaN)"):
        fk.fit(X, **{"y": Y, name: np.ma.array(Y + 1, mask=np.arange(60) == 4)}, ensemble=EUCL)


def test_ids_in_another_order_are_reported_and_the_advice_aligns_them():
    x = pd.DataFrame(X, [f"s{i}" for i in range(60)])
    y = pd.Series(Y, x.index).sample(frac=1, random_state=0)
    for fit in (
        lambda: fk.presets.automatic(x, y),
        lambda: FKNNClassifier(EUCL, penalty=fk.Lasso()).fit(x, y),
    ):
        with pytest.warns(UserWarning, match=r"y\.loc\[x\.index\]"):
            fit()
    assert_array_equal(
        fk.fit(x, y.loc[x.index], ensemble=EUCL).coef, fk.fit(X, Y, ensemble=EUCL).coef
    )


@pytest.mark.parametrize("entry_point", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_a_column_of_row_numbers_is_left_out(entry_point):
    table = pd.read_csv(io.StringIO(pd.DataFrame(X, columns=NM).to_csv()))
    with pytest.warns(UserWarning, match="'Unnamed: 0' of x numbers its rows"):
        assert_allclose(entry_point(table, table), entry_point(X, X), atol=1e-4)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (X[:, :, None], Y, r"swapaxes\(1, 2\)"),
        (np.c_[np.arange(60), X], Y, "counts its rows"),
        (pd.DataFrame(X, columns=NM).assign(dose=Y), Y, "'dose' of x is taken as a point"),
        (X, np.array(["oak", "Oak ", "elm"])[Y], "differ only in case or spacing"),
        ([pd.Series(curve, NM + i) for i, curve in enumerate(X)], Y, "different positions"),
    ],
)
def test_suspicious_input_gives_a_warning(x, y, message):
    with pytest.warns(UserWarning, match=message):
        fk.presets.automatic(x, y)


def test_a_grid_argument_in_other_units_keeps_the_header_check():
    table = pd.DataFrame(X, columns=NM)
    model = fk.fit(table, Y, ensemble=EUCL, grid=1e7 / NM)
    for new in (table, table.iloc[:, ::-1]):
        assert_array_equal(fk.predict_proba(model, new), fk.predict_proba(model, X))


def test_windows_given_as_point_numbers_work_on_a_data_array_with_a_warning():
    array, window = CONTAINERS["xarray"](X, NM), fk.ensemble(sm.ShortEucl(9, 16))
    with pytest.warns(UserWarning, match="taken to be on the ensemble's grid"):
        model = fk.fit(array, Y, ensemble=window)
    assert_array_equal(model.coef, fk.fit(X, Y, ensemble=window).coef)


def test_channels_in_another_order_are_refused():
    both = xr.DataArray(np.stack([X, -X], 1), dims=("case", "leg", "t"), coords={"leg": ["l", "r"]})
    model = fk.fit(both, Y, ensemble=EUCL + fk.ensemble(sm.Eucl(), covariate=1))
    with pytest.raises(ValueError, match="'r' where the training data had 'l'"):
        fk.predict(model, both.isel(leg=[1, 0]))


def test_the_error_for_channels_of_unequal_length_suggests_a_dict():
    with pytest.raises(ValueError, match="pass a dict"):
        fk.fit([[curve, curve[:9]] for curve in X], Y)


@pytest.mark.parametrize("spelling", ["X{:g}", "{:.1f} nm"])
def test_positions_are_checked_however_the_header_spells_them(spelling):
    (x, y), nm = bumps(), 400 + 2.5 * np.arange(24)
    model = fk.fit(
        pd.DataFrame(x + np.arange(24), columns=nm), y, ensemble=fk.ensemble(sm.Eucl(), k=5)
    )
    new = pd.DataFrame(x + np.arange(24), columns=[*map(spelling.format, nm)])
    expected = fk.predict_proba(model, new.to_numpy())
    for same in (new, new.iloc[:, ::-1], new.set_axis([f"V{i}" for i in range(1, 25)], axis=1)):
        assert (fk.predict_proba(model, same) == expected).all()
    with pytest.warns(UserWarning, match="where the model's grid has"):
        fk.predict(model, new.set_axis([*map(spelling.format, nm + 50)], axis=1))
