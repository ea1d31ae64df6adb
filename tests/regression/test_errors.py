"""Tests of what a regression says about its errors: validation, intervals, plots and the page."""

from contextlib import chdir

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

import fknn_jax as fk
from fknn_jax._command.run import main
from fknn_jax._inspection.intervals import error_intervals
from tests.data import ESTIMATORS, T, peak_heights

X, Y = peak_heights()
NEW, TRUTH = peak_heights(1)


@pytest.fixture(scope="module")
def fitted():
    return fk.regress(X, Y, ensemble=ESTIMATORS)


def test_the_figures_of_a_test_set(fitted):
    found, errors = (
        fk.validate(fitted, NEW, TRUTH + 0.3, permutations=19),
        fk.predict(fitted, NEW) - TRUTH - 0.3,
    )
    assert found.rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert found.bias == pytest.approx(errors.mean())
    assert found.r2 == pytest.approx(r2_score(TRUTH, TRUTH + errors))
    assert found.rpd == pytest.approx(TRUTH.std(ddof=1) / found.rmse)
    assert found.p_value == 0.05
    measures = pd.DataFrame(fk.table(found, "measure"))[:4]
    assert ((measures.low < measures.value) & (measures.value < measures.high)).all()
    assert_allclose(fk.table(found)["residual"], -errors)
    assert "Errors on 60 cases in a test set" in str(found)


def test_each_fold_is_predicted_by_a_fit_on_the_others(fitted):
    sites = np.where(Y > 17, "rich", np.where(np.arange(60) % 2, "a", "b"))
    found = fk.validate(fitted, folds=sites)
    for site in np.unique(sites):
        refit = fk.regress(X[sites != site], Y[sites != site], ensemble=ESTIMATORS)
        assert_allclose(
            found.predicted[sites == site], fk.predict(refit, X[sites == site]), atol=0.01
        )
    assert found.recurrence[0] == 1


@pytest.mark.parametrize("n_groups", [12, 40])
def test_the_confidence_intervals_count_groups(n_groups):
    rng, groups, covered = np.random.default_rng(0), np.repeat(np.arange(n_groups), 5), []
    for _ in range(400):
        errors = 0.8 * rng.normal(size=n_groups)[groups] + 0.6 * rng.normal(size=len(groups))
        rmse, bias = error_intervals(errors, groups, refitted=False)
        covered.append([rmse[0] < 1 < rmse[1], bias[0] < 0 < bias[1]])
    assert_allclose(np.mean(covered, axis=0), 0.945, atol=0.04)


def test_an_interval_reaches_the_conformal_rank_of_the_errors(fitted):
    errors = np.sort(abs(fk.validate(fitted).predicted - Y))
    low, high = fk.predict_interval(fitted, NEW, level=0.8).T
    assert_allclose((high - low) / 2, errors[int(np.ceil(0.8 * 61)) - 1])
    assert_allclose((high + low) / 2, fk.predict(fitted, NEW))
    many, truth = peak_heights(2, n=500)
    low, high = fk.predict_interval(fitted, many).T
    assert np.mean((low < truth) & (truth < high)) > 0.85


def test_an_interval_counts_groups_and_warns_of_too_few():
    model = fk.regress(X, Y, ensemble=ESTIMATORS, groups=np.arange(60) // 10)
    errors = np.sort(abs(fk.validate(model).predicted - Y))
    assert_allclose(np.diff(fk.predict_interval(model, NEW, 0.6)) / 2, errors[41])  # 0.6 · 7/6 · 60
    with pytest.warns(UserWarning, match="6 groups are too few .* may be too narrow"):
        assert_allclose(np.diff(fk.predict_interval(model, NEW)) / 2, errors[-1])


def test_outliers_and_shifts_are_warned_of(fitted):
    with pytest.warns(fk.OutlierWarning):
        fk.predict(fitted, np.r_[NEW, 20 * np.sin(np.arange(T))[None]])
    with pytest.warns(fk.ShiftWarning):
        fk.predict(fitted, NEW + 10)


def test_a_batch_of_rich_samples_is_no_shift():
    rng = np.random.default_rng(0)
    y = rng.lognormal(size=260)
    x = y[:, None] * np.sin(np.arange(T) / 4)[None] + 0.05 * rng.normal(size=(260, T))
    model, rich = fk.regress(x[:60], y[:60], ensemble=ESTIMATORS), np.argsort(y[60:])[-16:-4] + 60
    assert_allclose(fk.predict(model, x[rich]), y[rich], rtol=0.1)


def test_a_series_in_the_order_of_its_response_is_not_taken_for_replicates():
    x = (
        np.sort(Y)[:, None] * np.sin(np.arange(T) / 4)[None]
        + 0.05 * (NEW - NEW.mean(0)[None])[:, [8] * T]
    )
    assert fk.regress(x, np.sort(Y), ensemble=ESTIMATORS).converged
    with pytest.warns(UserWarning, match="may not be independent"):
        fk.regress(np.repeat(X[:20], 3, 0) + NEW / 100, np.repeat(Y[:20], 3), ensemble=ESTIMATORS)


def test_the_plots_show_the_held_out_cases(fitted, model):
    found = fk.validate(fitted)
    points = fk.plot.predicted(found).collections[0].get_offsets()
    assert_allclose(points, np.c_[Y, found.predicted])
    points = fk.plot.residuals(found).collections[0].get_offsets()
    assert_allclose(points, np.c_[found.predicted, Y - found.predicted])
    for plot in (fk.plot.curves, fk.plot.feature):
        assert plot(fitted).get_legend().get_texts()[0].get_text() == "high response"
    plt.close("all")
    with pytest.raises(TypeError, match="predicted or residuals for a quantity"):
        fk.plot.roc(found)
    with pytest.raises(TypeError, match="use predict_set"):
        fk.predict_interval(model, NEW)


def page(model, path, validation=None):
    fk.report(model, path / "page.html", validation=validation)
    return (path / "page.html").read_text("utf-8")


def test_the_page_gives_the_verdict(fitted, tmp_path):
    text = page(fitted, tmp_path)
    assert "The curves predict the response." in text
    assert "2 k-nearest-neighbour estimators (k = 5)" in text
    assert "does not confirm" in page(fitted, tmp_path, fk.validate(fitted, NEW, TRUTH[::-1]))
    noise = fk.regress(X, TRUTH, ensemble=ESTIMATORS, test=False)
    assert "No finding" in page(noise, tmp_path)


def test_the_command_suggests_regression_and_then_predicts(tmp_path, capsys):
    def write(name, x, y, **columns):
        table = pd.DataFrame(x, columns=400 + 2 * np.arange(T))
        table.insert(0, "fat", y.round(2))
        table = table.assign(**columns)
        table.to_csv(name, index=False, sep=";", decimal=",")

    with chdir(tmp_path):
        write("old.csv", X, Y)
        write("new.csv", NEW, TRUTH)
        assert main(["old.csv"]) == 1
        assert "--regress --label fat" in capsys.readouterr().err
        assert main(["old.csv", "--regress", "--balanced"]) == 1
        write("old.csv", X, Y, label=np.arange(60) % 2)  # The reader takes this for the labels.
        assert main(["old.csv", "--regress", "--predict", "new.csv", "--sets", "0.9"]) == 0
        written = pd.read_csv("predictions.csv")
    printed = capsys.readouterr().out
    assert "near 422 as the response rises" in printed
    assert "Errors on 60 cases in a test set" in printed
    assert abs(written.predicted - TRUTH).mean() < 0.5
    assert np.mean((written.low < TRUTH) & (written.high > TRUTH)) > 0.8


def test_the_command_groups_the_windows_of_a_quantity_by_stretch(tmp_path, capsys):
    speed, time = np.repeat(np.linspace(1, 3.3, 20).round(2), 3 * T), np.arange(60 * T)
    signal = speed * np.sin(time) + 0.1 * np.random.default_rng(0).normal(size=len(time))
    pd.DataFrame({"time": time, "ax": signal, "speed": speed}).to_csv(
        tmp_path / "w.csv", index=False
    )
    options = ["--regress", "--label", "speed", "--window", str(T), "--no-validation"]
    assert main([str(tmp_path / "w.csv"), *options]) == 0
    assert "grouped by stretch" in capsys.readouterr().out
