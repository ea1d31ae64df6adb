"""Tests of the wording of the report's verdict and methods, for studies of several designs."""

from dataclasses import replace

import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._model.model import training_of
from fknn_jax._report.methods import methods_paragraph
from fknn_jax._report.verdict import verdict_on
from tests.data import bumps
from tests.inspection.test_figures import fitted
from tests.inspection.test_trust import WINDOWS, replicated
from tests.report.test_report import text_of


def test_a_test_set_confirms_a_finding_or_not(tmp_path):
    model, (x, y) = fitted(*bumps(height=4)), bumps(1, height=4)
    validation = fk.validate(model)
    confirmed = verdict_on(model, validation, fk.validate(model, x, y))
    assert confirmed.headline == "The classes can be told apart."
    assert "too few samples" in str(verdict_on(model, validation, fk.validate(model, x[:3], y[:3])))
    with pytest.warns(UserWarning, match="identical"):
        reused = fk.validate(model, *bumps(height=4))
    assert verdict_on(model, validation, reused).headline.startswith("In doubt")

    shuffled = fk.validate(model, x[:45], np.sort(y[:45]))
    fk.report(model, page := tmp_path / "a.html", validation=shuffled, ids=range(60))
    assert "does not confirm" in text_of(page, "verdict")
    assert "45 cases in a test set" in text_of(page, "test-set")
    assert "60 cases in 5 folds" in text_of(page, "validation")
    assert "test set of 45 cases" in text_of(page, "methods")


def test_undeclared_replicates_put_the_finding_in_doubt(tmp_path):
    x, y, _ = replicated(*bumps(n=20, height=0), 3)
    with pytest.warns(UserWarning, match="groups"):
        model = fitted(x, y)
    fk.report(model, page := tmp_path / "a.html", validation=fk.validate(model, folds=3))
    assert "In doubt" in text_of(page, "verdict")
    assert "may not be independent" in text_of(page, "verdict")


def test_with_unpenalised_terms_the_verdict_is_about_what_the_curves_add(tmp_path):
    x, y = bumps()
    x = {"curve": x, "age": y + np.random.default_rng(0).normal(size=60)}
    members = fk.ensemble(sm.ShortEucl(9, 16), k=(3, 5), covariate="curve")
    model = fk.fit(x, y, ensemble=members, penalty=fk.Lasso(), unpenalised=["age"])
    validation = fk.validate(model, folds=3)
    fk.report(model, page := tmp_path / "a.html", validation=validation)
    assert "include what age can tell. Whether the curves add" in text_of(page, "verdict")
    assert "odds ratio" in text_of(page, "terms")
    assert "adjusted for age" in text_of(page, "methods")
    weak = replace(model, _training=replace(training_of(model), weak_signal=np.True_))
    assert verdict_on(weak, validation).headline == "No finding: the curves add nothing to age."


def test_the_methods_follow_the_recipe():
    x, y = bumps()
    groups = np.arange(60) // 2
    model = fk.fit(x, y, ensemble=WINDOWS, penalty=fk.Lasso(), select="aic", groups=groups)
    validation = fk.validate(model, folds=groups % 2)
    text = methods_paragraph(model, validation, None)
    for words in ("30 independent groups", "without intercepts", "Akaike", "analyst defined"):
        assert words in text
    for words in ("ridge", "screened", "permutation", "stratified", "wide windows"):
        assert words not in text
    assert "Bayesian" in methods_paragraph(model.at("bic"), validation, None)
    assert "set by the analyst" in methods_paragraph(model.at(model.lambda_), validation, None)
    simple = methods_paragraph(fk.fit_simple(x, y, ensemble=WINDOWS), validation, None)
    assert "simple ensemble" in simple
    assert "logit" not in simple
