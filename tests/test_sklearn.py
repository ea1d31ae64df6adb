import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import fknn_jax as fk
from fknn_jax.sklearn import FKNNClassifier, FKNNRegressor, FKNNTransformer
from tests.data import SMALL, bumps

EUCL_ONLY = fk.ensemble(fk.semimetrics.Eucl(), k=(1, 3))
LINEAR = fk.ensemble(fk.semimetrics.Regression(), k=1)


def expected_failures(estimator):
    if isinstance(estimator, FKNNTransformer):
        return {}
    reason = "a repeated case is its own neighbour, while a weighted one is not"
    return {"check_sample_weight_equivalence_on_dense_data": reason}


@pytest.mark.filterwarnings("ignore::fknn_jax.WeakSignalWarning")  # Many checks fit noise.
@parametrize_with_checks(
    [FKNNClassifier(EUCL_ONLY), FKNNRegressor(EUCL_ONLY + LINEAR), FKNNTransformer(EUCL_ONLY)],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_the_classifier_equals_fit_and_survives_pickle(model):
    x, y = bumps()
    classifier = FKNNClassifier(SMALL, penalty=fk.Lasso(), select="aic").fit(x[:, None], y)
    restored = pickle.loads(pickle.dumps(classifier))
    assert_array_equal(restored.predict_proba(x[:, None]), fk.predict_proba(model, x))


def test_in_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), FKNNClassifier(SMALL, penalty=fk.Lasso()))
    search = GridSearchCV(pipeline, {"fknnclassifier__select": [1.0, 0.1]}, cv=3).fit(
        *bumps(height=3)
    )
    assert search.best_params_ == {"fknnclassifier__select": 0.1}
    assert search.best_score_ > 0.85


def test_the_transformer_yields_the_posteriors():
    (x, y), (new, truth) = bumps(height=3), bumps(1, height=3)
    transformer = FKNNTransformer(SMALL)
    expected = np.array(fk.posteriors(SMALL, x, y, 3))
    empty = [
        m.semimetric == fk.semimetrics.Mean() and m.centred and not m.derivative
        for m in SMALL.members
    ]
    expected[:, :, empty] = 1 / 3
    assert_array_equal(transformer.fit_transform(x, y), expected.reshape(60, -1))
    assert transformer.get_feature_names_out()[len(SMALL)] == "1 | Eucl, a=0, k=1"
    assert make_pipeline(transformer, LogisticRegression()).fit(x, y).score(new, truth) > 0.85


def test_a_numeric_header_is_the_grid(model):
    x, y = bumps()
    table = pd.DataFrame(x, columns=range(1, x.shape[1] + 1))
    classifier = FKNNClassifier(SMALL, penalty=fk.Lasso(), select="aic", random_state=None).fit(
        table, y
    )
    assert_array_equal(classifier.predict_proba(table.iloc[:, ::-1]), fk.predict_proba(model, x))


def test_the_transformer_leaves_out_groups():
    (x, y), groups = bumps(), np.arange(60) // 4
    ensemble = fk.ensemble(fk.semimetrics.Eucl(), k=(1, 5))
    expected = np.reshape(fk.posteriors(ensemble, x, y, 3, groups=groups), (60, -1))
    assert np.allclose(FKNNTransformer(ensemble).fit_transform(x, y, groups=groups), expected)


@pytest.mark.parametrize("levels", [1, 3])
def test_tied_cases_do_not_reveal_their_own_label(levels):
    rng = np.random.default_rng(0)
    x, y = rng.integers(levels, size=(300, 1)), rng.integers(2, size=300)
    table = FKNNTransformer(fk.ensemble(fk.semimetrics.Numeric(), k=5)).fit_transform(x, y)
    assert DecisionTreeClassifier().fit(table, y).score(table, y) < 0.7  # A leak gives 1.


def test_feature_names_are_distinct_and_checked():
    same_names = fk.ensemble([fk.semimetrics.Sorted(1, 9), fk.semimetrics.Sorted(1, 9, 4)], k=1)
    fitted = FKNNTransformer(same_names).fit(*bumps())
    assert len(set(fitted.get_feature_names_out())) == 6
    with pytest.raises(ValueError, match="input_features"):
        fitted.get_feature_names_out(["only one"])


def test_a_grid_search_can_set_the_ridge():
    classifier = FKNNClassifier().set_params(penalty=fk.Cats(), penalty__ridge=2.0)
    assert classifier.penalty == fk.Cats(2.0)
    assert classifier.get_params()["penalty__ridge"] == 2
    with pytest.raises(ValueError, match="has no 'ridge'"):
        FKNNClassifier().set_params(penalty__ridge=2.0)


@pytest.mark.filterwarnings("ignore::fknn_jax.WeakSignalWarning")
@pytest.mark.parametrize("kind", [FKNNClassifier, FKNNTransformer])
def test_column_names_are_checked_in_the_words_of_scikit_learn(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind(EUCL_ONLY))


@pytest.mark.parametrize("dtype", ["Int64", "boolean", "string"])
def test_nullable_labels_keep_their_type(dtype):
    x, y = bumps(n_classes=2, height=3)
    labels = pd.Series(y).astype(dtype)
    expected = fk.fit(x, labels, ensemble=EUCL_ONLY).classes
    assert_array_equal(FKNNClassifier(EUCL_ONLY).fit(x, labels).classes_, expected, strict=True)


def test_class_weights_may_name_absent_classes_and_a_refit_clears_old_attributes():
    x, y = bumps(n_classes=2, height=3)
    with pytest.raises(ValueError, match="not among the classes"):
        FKNNClassifier(EUCL_ONLY, class_weight={0: 1, 7: 2}).fit(x, y)
    both = [
        FKNNClassifier(EUCL_ONLY, class_weight={0: 1, 1: 2} | more).fit(x, y)
        for more in ({}, {7: 5})
    ]
    assert_array_equal(*(classifier.predict_proba(x) for classifier in both))
    assert not hasattr(both[0].fit([pd.Series(row) for row in x[:, :20]], y), "n_features_in_")


@pytest.mark.parametrize("kind", [FKNNClassifier, FKNNTransformer])
def test_feature_names_on_only_one_side_are_warned_of(kind):
    x, y = bumps()
    table = pd.DataFrame(x, columns=[f"point {letter}" for letter in "abcdefghijklmnopqrstuvwx"])
    use = "predict" if kind is FKNNClassifier else "transform"
    with pytest.warns(UserWarning, match="was fitted without feature names"):
        getattr(kind(SMALL).fit(x, y), use)(table)
    with pytest.warns(UserWarning, match="was fitted with feature names"):
        getattr(kind(SMALL).fit(table, y), use)(x)


@pytest.mark.parametrize("kind", [FKNNClassifier, FKNNTransformer])
def test_after_a_failed_fit_the_estimator_is_not_fitted(kind):
    x, y = bumps()
    estimator = kind(SMALL).fit(x, y)
    with pytest.raises(ValueError, match="single class"):
        estimator.fit(x, 0 * y)
    with pytest.raises(NotFittedError):
        getattr(estimator, "predict" if kind is FKNNClassifier else "transform")(x)


def test_ordinal_classes_are_sorted_for_scikit_learn():
    (x, codes), order = bumps(height=3), ["low", "mid", "high"]
    y = np.array(order)[codes]
    estimator = FKNNClassifier(SMALL, ordinal=order).fit(x, y)
    assert estimator.classes_.tolist() == ["high", "low", "mid"]
    expected = fk.predict_proba(fk.fit(x, y, ensemble=SMALL, ordinal=order), x)[:, [2, 0, 1]]
    np.testing.assert_array_equal(estimator.predict_proba(x), expected)
    assert estimator.score(x, y) > 0.9


def test_a_numpy_integer_is_a_random_state_like_any_other():
    first, second = (
        FKNNClassifier(SMALL, select="cv", random_state=seed).fit(*bumps()).model_.criteria["cv"]
        for seed in (3, np.int64(3))
    )
    np.testing.assert_array_equal(first, second)
