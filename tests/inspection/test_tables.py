"""Tests of the tidy tables, which pandas and polars must both take and write to Parquet."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import recall_score

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.data import SMALL, T, bumps

MEMBERS = fk.ensemble([sm.ShortEucl(9, 16), sm.Max()], k=5)


def written(data):
    """Write `data` to Parquet with polars and with pandas, and return what pandas reads back."""
    pl.DataFrame(data).write_parquet(io.BytesIO())
    return pd.read_parquet(io.BytesIO(pd.DataFrame(data).to_parquet()))


@pytest.fixture(scope="module")
def model():
    return fk.fit(*bumps(), ensemble=SMALL, penalty=fk.ClassLasso(), select="aic")


def test_features_are_small_rows_and_keep_their_attributes(model):
    found = fk.features(model)
    assert [*written(found).columns] == ["name", "rfi", "channel", "span", "named"]
    copy = pickle.loads(pickle.dumps(found[0]))
    assert (copy.members, copy.covariate, copy.covariates) == (found[0].members, 0, (0,))
    assert copy.contrast == found[0].contrast


def test_channel_numbers_and_names_share_a_column():
    x, y = bumps()
    recordings = [curve[None, : T - i % 4 - 2 * y[i]] for i, curve in enumerate(x)]
    members = fk.Ensemble(
        [fk.Member(sm.Eucl(), 5), fk.Member(sm.Numeric(), 5, covariate="duration")]
    )
    both = fk.fit(recordings, y, ensemble=members, penalty=fk.Lasso(100.0))
    assert {*written(fk.features(both)).channel} == {"channel 0", "duration"}
    assert {*written(fk.table(both)).contrast_channel} == {"channel 0", "duration"}


def test_the_feature_table_has_the_contrast(model):
    first, leader = written(fk.table(model)).iloc[0], fk.features(model)[0]
    assert (first.feature, first.rfi, first.start, first.stop) == (
        leader.name,
        leader.rfi,
        *leader.span,
    )
    found = leader.contrast
    assert (first.position, first.higher, first.lower) == (
        found.position,
        found.higher,
        found.lower,
    )
    assert (first["size"], first.low, first.high) == (found.size, *found.interval)


def test_the_members_path_and_weights_rebuild_the_models_arrays(model):
    members, path, weights = (written(fk.table(model, by)) for by in ("member", "lambda", "weight"))
    assert_allclose(members.rfi, fk.importance(model))
    assert members.groupby("feature").rfi.sum().max() == pytest.approx(fk.features(model)[0].rfi)
    assert path[path.chosen]["lambda"].item() == model.lambda_
    assert_allclose(path.aic, model.criteria["aic"])
    coef = np.zeros_like(model.path.coef)
    steps = [path["lambda"].tolist().index(value) for value in weights["lambda"]]
    coef[steps, weights["class"], weights.member] = weights.weight
    assert_allclose(coef, model.path.coef)
    assert weights.groupby("lambda").member.nunique().max() == path.members.max()
    assert written(fk.table(model, "term")).empty


@pytest.mark.parametrize(
    "labels",
    [
        np.array([False, True]),
        np.array([0.5, 2.0]),
        np.array([b"a", b"b"]),
        np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"),
        np.fromiter([(0, "a"), (1, "b")], object),
    ],
)
def test_labels_of_any_type_are_written(labels):
    x, y = bumps(n_classes=2)
    fitted = fk.fit(x, labels[y], ensemble=MEMBERS, penalty=fk.Lasso(10.0))
    found = fk.validate(fitted, folds=3)
    classes, cases = written(fk.table(found, "class"))["class"], written(fk.table(found))
    assert cases.true.tolist() == classes[y].tolist()
    assert written(fk.table(fitted)).higher[0] == classes[1]
    assert fk.features(fitted, pair=labels)[0].contrast


def test_a_validations_tables_agree_with_each_other():
    (x, y), weights = bumps(height=1), np.arange(60) >= 6
    fitted = fk.fit(x, y, ensemble=MEMBERS, penalty=fk.Lasso(10.0), weights=1.0 * weights)
    for found, first in [(fk.validate(fitted), 6), (fk.validate(fitted, *bumps(1)), 0)]:
        cases, classes, features, measures = (
            written(fk.table(found, by)) for by in ("case", "class", "feature", "measure")
        )
        assert cases.case.tolist() == [*range(first, 60)]
        assert_allclose(cases[["p_0", "p_1", "p_2"]], found.probabilities[first:])
        assert_allclose(
            classes.sensitivity, recall_score(cases.true, cases.predicted, average=None)
        )
        assert_allclose(features.recurrence.astype(float), found.recurrence)
        measures = measures.set_index("measure")
        assert_allclose(measures.loc["accuracy"], [cases.correct.mean(), *found.interval])
        assert_allclose(measures.loc["auc"], [found.auc, *found.auc_interval])


def test_a_wrong_request_names_the_choices(model):
    with pytest.raises(ValueError, match=r"by must be one of \['feature', 'member'"):
        fk.table(model, by="case")
    with pytest.raises(TypeError, match="not ndarray"):
        fk.table(model.coef)
    simple = fk.fit_simple(*bumps(), ensemble=MEMBERS)
    assert sum(fk.table(simple, "member")["rfi"]) == pytest.approx(100)
    with pytest.raises(ValueError, match="no lambda path"):
        fk.table(simple, "lambda")
