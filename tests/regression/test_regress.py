"""Tests of `regress`: its path, its options, its test against chance, and tracing."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting import permutation_test
from fknn_jax._fitting.folds import assign_folds
from fknn_jax._fitting.permutations import permuted
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._model.model import training_of
from fknn_jax._runtime.keys import read_key
from tests.data import ESTIMATORS, SMALL, T, peak_heights
from tests.quick import quickly
from tests.regression.test_estimates import bound, estimates

X, Y = peak_heights()
NEW, TRUTH = peak_heights(1)


def rmse(model, new=NEW, truth=TRUTH):
    return np.sqrt(np.mean((fk.predict(model, new) - truth) ** 2))


def contrast(values):
    return 2 * (values - Y.min()) / np.ptp(Y) - 1


@pytest.mark.parametrize("ridge", [0.0, 5.0])
def test_the_path_agrees_with_cvxpy(ridge, dtype):
    weights, factors = np.linspace(0.5, 2, 60), np.array([1, 0.5, 2, 1, 3])
    options = {"weights": weights, "penalty_weights": factors, "tol": 1e-5}
    model = fk.regress(X, Y, ensemble=ESTIMATORS, penalty=fk.Lasso(ridge), select=0.002, **options)
    design = contrast(estimates(*bound(X, Y, ESTIMATORS))).T / model.scale[None]
    coef, intercept, strength = (
        cp.Variable(5, nonneg=True),
        cp.Variable(),
        cp.Parameter(nonneg=True),
    )
    loss = weights @ cp.square(contrast(Y) - intercept - design @ coef) / 2
    penalty = factors @ (coef + ridge / 2 * cp.square(coef))
    problem = cp.Problem(cp.Minimize(loss + strength * penalty))
    for step, strength.value in enumerate(model.path.lambdas.astype(float)):
        problem.solve(cp.CLARABEL)
        assert_allclose(model.path.coef[step], coef.value, atol=2e-3)
        assert_allclose(model.path.intercept[step], intercept.value, atol=1e-3)
        assert_allclose(model.path.loglik[step], -loss.value, rtol=5e-3)
    assert model.path.coef[0].sum() < 1e-5 < model.path.coef[1].sum()


def test_the_default_is_the_lasso_with_error_factors_and_a_refitted_slope():
    model, left_out = fk.regress(X, Y, ensemble=ESTIMATORS), estimates(*bound(X, Y, ESTIMATORS))
    errors = ((left_out - Y[None]) ** 2).mean(axis=1)
    factors = (errors / errors.min()) ** np.sqrt(60)
    options = {"penalty": fk.Lasso(100), "select": 0.01, "penalty_weights": factors}
    plain = fk.regress(X, Y, ensemble=ESTIMATORS, **options)
    shares = plain.coef / plain.scale / (plain.coef / plain.scale).sum()
    slope = min(np.polyfit(shares @ left_out, Y, 1)[0], 1)
    assert_allclose(model.coef / model.scale, slope * shares, atol=2e-3)
    expected = slope * (
        shares @ estimates(*bound(X, Y, ESTIMATORS), NEW) - (shares @ left_out).mean()
    )
    assert_allclose(fk.predict(model, NEW), expected + Y.mean(), atol=0.01)


def test_the_default_finds_the_peak_and_its_direction():
    for sign, way in ((1, "rises"), (-1, "falls")):
        model = fk.regress(X, sign * Y)
        assert rmse(model, NEW, sign * TRUTH) < 0.55
        assert fk.importance_along_grid(model)[0][9:14].sum() > 75
        found = fk.features(model)[0].contrast
        assert (found.position, found.higher) == (12, "high" if sign > 0 else "low")
        assert found.interval[0] < 0.2 < found.interval[1]
        assert found.size == pytest.approx(np.polyfit(Y, X[:, 11], 1)[0])
        assert f"higher near 12 as the response {way}, by 0.2 per unit" in str(model)


def test_predictions_follow_the_units_of_the_response():
    plain, moved = (fk.regress(X, y, ensemble=ESTIMATORS) for y in (Y, 1e9 + 1e-3 * Y))
    assert_allclose((fk.predict(moved, NEW) - 1e9) * 1e3, fk.predict(plain, NEW), atol=5e-3)


def test_a_number_and_a_category_add_to_a_curve_and_noise_does_not():
    def draw(seed):
        rng, (x, y) = np.random.default_rng([seed, 1]), peak_heights(seed, n=200)
        age, site = rng.normal(size=200), rng.choice(["a", "b"], 200)
        noise = {f"noise {i}": rng.normal(size=200) for i in range(6)}
        return {"curve": x, "age": age, "site": site} | noise, y + 2 * age + 4 * (site == "a")

    model = fk.regress(*draw(0))
    assert rmse(model, *draw(1)) < 1.6  # The curve alone leaves 2.8.
    shares = fk.importance_by(model, "covariate")
    assert min(shares["age"], shares["site"]) > 15
    assert shares["curve"] + shares["age"] + shares["site"] > 99


def test_inputs_that_are_noise_get_next_to_no_weight():
    rng = np.random.default_rng(7)
    noise = {f"noise {i}": rng.choice([*"abc"], 60) for i in range(20)}
    model = fk.regress({"number": Y + 2 * rng.normal(size=60)} | noise, Y)
    assert fk.importance_by(model, "covariate")["number"] > 95


def test_the_channel_that_matters_is_named():
    channels = np.random.default_rng(5).normal(size=(60, 4, T))
    channels[:, 2] = X
    assert fk.importance_by(fk.regress(channels, Y), "covariate")[2] > 90


def test_max_features_limits_the_members():
    model = fk.regress(X, Y, max_features=2)
    assert np.count_nonzero(model.coef) <= 2
    assert rmse(model) < 0.6


def test_a_case_of_weight_0_is_left_out_even_if_its_response_is_wild():
    weights, y = np.r_[0, np.ones(59)], np.r_[1e30, Y[1:]]
    expected = fk.predict(fk.regress(X[1:], Y[1:], ensemble=ESTIMATORS), NEW)
    model = fk.regress(X, y, weights=weights, ensemble=ESTIMATORS)
    assert_allclose(fk.predict(model, NEW), expected, atol=5e-3)
    assert fk.validate(model).rmse < 0.7


def test_the_criteria_are_those_of_least_squares():
    model = fk.regress(X, Y, ensemble=ESTIMATORS, penalty=fk.Lasso(), select="cv")
    assert model.criteria["cv"][model.index] == pytest.approx(
        np.mean((model.out_of_fold - Y) ** 2), 1e-4
    )
    held_out = assign_folds(training_of(model).cases, 5, 0) == 0
    options = {"penalty": fk.Lasso(), "lambdas": [model.lambda_ * (~held_out).mean()]}
    refit = fk.regress(X[~held_out], Y[~held_out], ensemble=ESTIMATORS, **options)
    assert_allclose(model.out_of_fold[held_out], fk.predict(refit, X[held_out]), atol=0.1)
    df = (model.path.coef > 0).sum(axis=1) + 2
    assert_allclose(model.criteria["aic"], 60 * np.log(-2 * model.path.loglik / 60) + 2 * df, 1e-4)
    path = fk.predict_path(model, NEW)
    assert_allclose(path[model.index], fk.predict(model, NEW), rtol=1e-6)
    assert_allclose(path[0], Y.mean(), rtol=1e-4)


def test_noise_is_warned_of_and_predicts_about_the_mean():
    y = np.random.default_rng(3).exponential(size=60)
    with pytest.warns(fk.WeakSignalWarning, match="agree with the response"):
        model = fk.regress(X, y, ensemble=SMALL)
    assert abs(fk.predict(model, NEW) - y.mean()).max() < 0.25 * y.std()


@pytest.mark.parametrize("numeric", [True, False])
def test_a_few_groups_that_differ_by_chance_are_not_a_clear_signal(numeric):
    """The curves show the subject, and the subjects differ in their level of the response."""
    rng, subject = np.random.default_rng(0), np.arange(400) // 50
    x = rng.normal(size=(8, T))[subject] + 0.05 * rng.normal(size=(400, T))
    y = rng.normal(size=8)[subject] + rng.normal(size=400)
    members = fk.ensemble([sm.Points([t]) for t in range(1, T + 1)], k=41)
    function, y = (fk.regress, y) if numeric else (fk.fit, y > 0)
    with pytest.warns(fk.WeakSignalWarning):
        function(x, y, groups=subject, ensemble=members)


def test_a_permutation_keeps_the_means_and_the_spread_of_the_groups():
    groups = np.arange(60) // 3
    cases = read_cases(X, Y, groups=groups, numeric_response=True)
    other = permuted(cases, read_key(0), 0)
    before, after = Y.reshape(20, 3), other.response.values.reshape(20, 3)
    assert_allclose(np.sort(after.mean(axis=1)), np.sort(before.mean(axis=1)))
    assert_allclose(after.std(axis=1), before.std(axis=1))
    assert np.isclose(after.mean(axis=1), before.mean(axis=1)).sum() < 5
    assert_array_equal(other.codes, other.response.values < np.median(other.response.values))


def test_many_cases_are_subsampled():
    x, y = peak_heights(n=2200)
    model = fk.regress(x, y, max_voters=500)
    assert len(training_of(model).cases) == 500
    assert rmse(model) < 0.5


def test_a_model_predicts_single_cases_and_survives_saving(tmp_path):
    model = fk.regress(X, Y, ensemble=ESTIMATORS + fk.ensemble(sm.Regression(1, 2, True), k=1))
    fk.save(model, tmp_path / "model.fknn")
    loaded, expected = fk.load(tmp_path / "model.fknn"), fk.predict(model, NEW)
    assert_array_equal(fk.predict(loaded, NEW), expected)
    assert str(loaded) == str(model)
    singly = [fk.predict(loaded, NEW[i : i + 1])[0] for i in range(5)]
    assert_allclose(singly, expected[:5], atol=1e-3)


def test_a_whole_fit_runs_under_jit_and_vmap():
    responses = np.stack(
        [Y, np.random.default_rng(3).exponential(size=60), 0 * Y, np.r_[np.nan, Y[1:]]]
    )

    def fit(x, y):
        model = fk.regress(x, y, ensemble=ESTIMATORS)
        return model, fk.predict(model, NEW)

    models, predicted = quickly(jax.vmap(fit, (None, 0)))(X, responses)
    assert models.converged.tolist() == [True, True, False, False]
    assert models.weak_signal[:2].tolist() == [False, True]
    assert_allclose(predicted[0], fk.predict(fk.regress(X, Y, ensemble=ESTIMATORS), NEW), atol=5e-3)
    assert np.isnan(predicted[2:]).all()
    assert "Regression with" in str(jax.tree.map(lambda a: a[0], models))
    with pytest.raises(ValueError, match="y must be finite"):
        fk.predict(jax.tree.map(lambda a: a[2], models), NEW)


def test_gradients_agree_with_differences(x64):
    def loss(weight):
        factors = jax.numpy.array([1, 1, 1, weight, 1])
        model = fk.regress(X, Y, ensemble=ESTIMATORS, penalty_weights=factors, tol=1e-8, test=False)
        return ((fk.predict(model, NEW) - TRUTH) ** 2).mean()

    function = quickly(jax.value_and_grad(loss))
    difference = (function(1.001)[0] - function(0.999)[0]) / 0.002
    assert_allclose(function(1.0)[1], difference, rtol=1e-2)
    assert abs(difference) > 1e-5
    with pytest.raises(TypeError, match="no gradient with respect to y"):
        jax.grad(lambda y: fk.regress(X, y, ensemble=ESTIMATORS).lambda_)(Y)


def test_a_prediction_has_a_gradient_in_the_curve():
    model = fk.regress(X, Y, ensemble=ESTIMATORS)
    gradient = quickly(jax.grad(lambda x: fk.predict(model, x, temperature=0.1).sum()))(NEW[:1])[0]
    peak = np.exp(-(((np.arange(1, T + 1) - 12) / 1.2) ** 2))
    assert gradient @ peak == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.r_[Y[:3], np.nan, Y[4:]], "missing or non-finite value, first at case 3"),
        ([None, *Y[1:]], "missing"),
        (np.full(60, 2.5), "y is 2.5 in every case"),
        (["<0.1", *map(str, Y[1:])], "has '<0.1' at case 0"),
        (["1,000", "2,500"] * 30, "has '1,000'"),
        (np.arange(60).astype("datetime64[D]"), "must hold numbers"),
        (np.stack([Y, Y], axis=1), r"shape \(n,\)"),
        (Y[1:], "length 59"),
    ],
)
def test_a_bad_response_is_named(y, message):
    with pytest.raises(ValueError, match=message):
        fk.regress(X, y, ensemble=ESTIMATORS)


@pytest.mark.parametrize("spell", [str, lambda y: str(y).replace(".", ","), float])
def test_numbers_may_be_spelled_as_in_a_file(spell):
    y = pd.Series([spell(value) for value in Y.round(2)], dtype=object)
    assert_array_equal(read_cases(X, y, numeric_response=True).response.values, Y.round(2))


@pytest.mark.parametrize(
    "call",
    [
        lambda model: fk.predict_proba(model, NEW),
        lambda model: fk.predict_set(model, NEW),
        lambda model: fk.explain(model, NEW[0]),
        lambda model: fk.features(model, pair=("high", "low")),
    ],
)
def test_what_needs_classes_says_so(call):
    with pytest.raises(TypeError, match="predicts a quantity"):
        call(fk.regress(X, Y, ensemble=ESTIMATORS))


def test_fit_suggests_regress_for_measurements_only():
    members = fk.ensemble(sm.Eucl(), k=3)
    with pytest.warns(UserWarning, match=r"use fk\.regress"):
        fk.fit(X, (2 * Y).round() / 2, ensemble=members, penalty=fk.Lasso())
    with pytest.raises(ValueError, match=r"fk\.regress"):
        fk.fit(X, Y)
    with pytest.raises(ValueError, match="weights by class"):
        fk.regress(X, Y, penalty=fk.Cats())
    assert (
        len(fk.fit(X, Y.argsort().argsort() // 2, ensemble=members, penalty=fk.Lasso()).classes)
        == 30
    )


def test_permutations_compute_only_the_members_that_are_tested(monkeypatch):
    designs = []

    def keep(design):
        designs.append(design)
        return scores_of(design)

    scores_of = permutation_test.permutation_scores
    monkeypatch.setattr(permutation_test, "permutation_scores", keep)
    assert not fk.regress(X[:18], Y[:18]).weak_signal
    true, permutation = designs[0], designs[-1]
    tested = [
        m for m, used in zip(true.votes.ensemble.members, true.scores.tested, strict=True) if used
    ]
    assert tested == list(permutation.votes.ensemble.members)
    assert len(tested) < len(true.votes.ensemble) / 2


def walks(seed):
    return np.random.default_rng(seed).normal(size=(60, T)).cumsum(axis=1)


@pytest.mark.filterwarnings("ignore:Case .* has the response")
@pytest.mark.filterwarnings("ignore::fknn_jax.WeakSignalWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_solver_converges_on_a_skewed_response(seed):
    x = walks(seed)
    y = np.exp(1.3 * (x[:, 8] - x[:, 2]))
    assert fk.regress(x, y, test=False).path.converged.all()


def test_an_extreme_response_is_named_and_an_empty_model_is_weak():
    x = walks(0)
    y = np.r_[998, (x[:, 8] - x[:, 2])[1:]]
    members = fk.ensemble([sm.ShortEucl(3, 9), sm.Regression(on=sm.ShortEucl(3, 9))], k=5)
    with pytest.warns(UserWarning, match="Case 0 .* 998|agree with") as caught:
        model = fk.regress(x, y, ensemble=members)
    assert "998" in str(caught[0].message)
    assert model.weak_signal
    assert not model.coef.any()


def test_two_separate_effects_both_get_importance():
    x = np.random.default_rng(0).normal(size=(60, 30)).cumsum(axis=1)
    importance = fk.importance_along_grid(fk.regress(x, x[:, 8] - x[:, 2] + x[:, 28] - x[:, 22]))[0]
    assert min(importance[:12].sum(), importance[12:].sum()) > 20


def test_correlated_numbers_are_regressed_together():
    u, e = np.random.default_rng(0).normal(size=(2, 60))
    x = {"u": u, "v": 0.8 * u + 0.6 * e}
    model = fk.regress(x, u - x["v"])
    assert rmse(model, x, u - x["v"]) < 0.02
    assert "u" in str(model)


def test_stability_selection_finds_the_peak():
    model = fk.regress(X, Y)
    found = fk.selection_frequency(model, 0, by="feature", repeats=3)
    start, stop = map(float, found.candidates[0].split()[2::2])
    assert start <= 12 <= stop
    assert found.frequency[0] == 1
    assert found.selected[0]


def test_stability_selection_does_not_select_smooth_members_on_noise():
    rng = np.random.default_rng(0)
    with pytest.warns(fk.WeakSignalWarning):
        model = fk.regress(rng.normal(size=(60, 64)), rng.normal(size=60))
    assert not fk.selection_frequency(model, 0, by="feature", repeats=5).selected.any()


def test_stability_selection_needs_groups_on_both_sides_of_the_median():
    model = fk.regress(X, Y, ensemble=ESTIMATORS, groups=np.arange(60) // 10, test=False)
    with pytest.raises(ValueError, match=r"each side of the median.* 6 in all"):
        fk.selection_frequency(model, 0, by="feature")


def test_the_scale_of_the_weights_changes_nothing():
    """The penalty on an excluded member must not overflow in float32, which stalls the solver."""
    usual, tiny = (fk.regress(X, Y, weights=np.full(60, w), test=False) for w in (1, 1e-9))
    assert_allclose(fk.predict(tiny, NEW), fk.predict(usual, NEW), atol=1e-3)


def test_one_group_and_durations_are_refused_with_their_cause():
    with pytest.raises(ValueError, match="all cases are in one group"):
        fk.regress(X, Y, groups=np.zeros(60))
    with pytest.raises(ValueError, match="dates or durations; convert them"):
        fk.regress(X, np.arange(60).astype("timedelta64[D]"))
