import jax
import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import fknn_jax as fk
from tests.data import SMALL, bumps, compilations


def test_scores_by_hand():
    probabilities = [[0.8, 0.2], [0.4, 0.6]]
    assert fk.brier_score(["a", "b"], probabilities) == pytest.approx((0.08 + 0.32) / 4)
    assert fk.brier_score(["b", "b"], probabilities, ["b", "a"]) == pytest.approx((0.08 + 0.72) / 4)
    assert fk.misclassification_rate(["a", "b", "b", "b"], ["a", "a", "b", "b"]) == 0.25
    with pytest.raises(ValueError, match=r"classes=model.classes"):
        fk.brier_score(["b", "b"], probabilities)


def test_splits_are_disjoint_balanced_and_repeatable():
    y = np.array(["a"] * 30 + ["b"] * 20)
    splits = fk.study.draw_splits(jax.random.key(3), y, train={"a": 9, "b": 6}, test=5, repeats=4)
    for train, test in splits:
        assert len(set(train) | set(test)) == 25
        assert sum(y[train] == "a") == 9
        assert sum(y[test] == "b") == 5
    assert len({tuple(train) for train, _ in splits}) == 4
    fewer = fk.study.draw_splits(jax.random.key(3), y, train={"a": 9, "b": 6}, test=5, repeats=2)
    assert fewer[1][0].tolist() == splits[1][0].tolist()
    with pytest.raises(ValueError, match="class 'b' has 20 cases"):
        fk.study.draw_splits(0, y, train=15, test=10, repeats=1)


def test_evaluation_matches_fitting_by_hand_and_compiles_once():
    x, y = bumps(n=120)
    methods = {
        "ours": lambda x, y: fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso(), select="aic"),
        "lda": LinearDiscriminantAnalysis().fit,
    }
    splits = fk.study.draw_splits(0, y, train=20, test=15, repeats=4)
    train, test = splits[2]
    model = methods["ours"](x[train], y[train])
    fk.predict_proba(model, x[test])
    with compilations() as seen:
        scores = fk.study.evaluate(methods, x, y, splits)
    assert not seen
    assert scores["ours"].brier[2] == fk.brier_score(y[test], fk.predict_proba(model, x[test]))
    assert scores["ours"].rfi[2].tolist() == fk.importance(model).tolist()
    assert scores["lda"].mcr[2] == pytest.approx(
        1 - methods["lda"](x[train], y[train]).score(x[test], y[test])
    )
    assert scores["lda"].rfi is None
