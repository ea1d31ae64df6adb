"""A regression says so when a new case, a test set or a fold cannot be trusted."""

from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._command.run import main
from tests.data import ESTIMATORS, T, peak_heights

X, Y = peak_heights()
NEW, TRUTH = peak_heights(1)
HEAT, KIND = np.random.default_rng(0).normal(25, 5, 60), np.array(["a", "b", "c"] * 20)


@pytest.fixture(scope="module")
def mixed():
    response = Y / Y.std() + HEAT / 5 + 2 * (KIND == "a")
    return fk.regress({"curve": X, "heat": HEAT, "kind": KIND}, response, test=False)


def test_a_number_far_outside_the_training_range_is_an_outlier(mixed):
    new = {"curve": NEW[:5], "heat": np.array([24, 26, -999, 30, 18]), "kind": KIND[:5]}
    with pytest.warns(fk.OutlierWarning) as caught:
        fk.predict(mixed, new)
    assert caught[0].message.rows == (2,)
    assert (fk.typicality(mixed, new, measure="distance") > 3).tolist() == [0, 0, 1, 0, 0]


def test_an_ordinary_number_leaves_the_distance_to_the_curves(mixed):
    new = {"curve": X[:2], "heat": np.array([25, HEAT.max() + 4]), "kind": KIND[:2]}
    assert fk.typicality(mixed, new, measure="distance").max() < 0.01


def test_an_unknown_category_is_named(mixed):
    new = {"curve": NEW[:4], "heat": HEAT[:4], "kind": ["a", "B", "c", "A"]}
    with pytest.warns(UserWarning, match="2 of the 4 new cases, first case 1 .* of 'kind'"):
        fk.predict(mixed, new)


def test_a_code_in_the_responses_of_a_test_set_is_named():
    model = fk.regress(X, Y, ensemble=ESTIMATORS)
    with pytest.warns(UserWarning, match="-999 occurs in the test's y in 1 of the 60 cases"):
        fk.validate(model, NEW, np.r_[-999, TRUTH[1:]])


def test_folds_that_leave_too_few_standards_are_explained_and_the_advice_works():
    level = np.repeat(np.arange(5.0), 4)
    x = level[:, None] * np.exp(-((np.arange(T) - 12) ** 2) / 8)[None]
    x += 0.01 * np.random.default_rng(0).normal(size=x.shape)
    model = fk.regress(x, level, groups=level)
    with pytest.warns(UserWarning, match="of the 5 folds found no signal.*test=False"):
        assert "of the 5 folds" in str(fk.validate(model))
    assert fk.validate(fk.regress(x, level, groups=level, test=False)).rmse < 0.05


def test_a_factor_is_not_measured_against_a_mean_near_zero():
    rng = np.random.default_rng(0)
    peak, other = (np.exp(-((np.arange(40) - at) ** 2) / 8)[None] for at in (12, 30))
    height = rng.normal(size=160)
    x = height[:, None] * peak + rng.normal(size=(160, 1)) * other
    x += 0.1 * rng.normal(size=x.shape)
    model = fk.regress(x[:60], height[:60], ensemble=fk.ensemble([sm.Eucl()], k=5), test=False)
    with pytest.warns(fk.ShiftWarning, match=r"about 1?\d(\.\d)? times"):
        fk.predict(model, 12 * peak + 0.1 * rng.normal(size=(5, 40)))


def write(path, x, **columns):
    table = pd.DataFrame(x, columns=range(400, 400 + T))
    pd.concat([pd.DataFrame(columns), table], axis=1).to_csv(path, index=False)


@pytest.mark.parametrize(
    "fat", [["", *Y[1:].round(2)], ["<0.5", *Y[1:].round(2)], np.arange(60) // 12 * 5]
)
def test_the_command_does_not_pass_over_an_untidy_response(tmp_path, capsys, fat):
    write(tmp_path / "old.csv", X, heat=HEAT.round(2), fat=fat)
    assert main([str(tmp_path / "old.csv"), "--regress"]) == 1
    error = capsys.readouterr().err
    assert all(word in error for word in ("'heat'", "'fat'", "--label"))


def test_a_saved_model_keeps_the_digits_and_says_how_to_get_scores(tmp_path, capsys):
    model = fk.regress(
        X, 1e9 + Y, ensemble=fk.ensemble([sm.Eucl()], k=5), test=False, grid=np.arange(400, 400 + T)
    )
    with chdir(tmp_path):
        fk.save(model, "fat.fknn")
        write("new.csv", NEW, fat=1e9 + TRUTH)
        assert main(["fat.fknn", "--predict", "new.csv"]) == 0
        assert "If 'fat' holds the measured response" in capsys.readouterr().out
        written = pd.read_csv("predictions.csv")["predicted"]
    assert_allclose(written, fk.predict(model, NEW), rtol=0, atol=1e-4)


@pytest.mark.parametrize("plot", [fk.plot.evidence, fk.plot.neighbours])
def test_the_plots_of_one_case_ask_for_an_explanation(mixed, plot):
    with pytest.raises(TypeError, match="needs the result of"):
        plot(mixed)
