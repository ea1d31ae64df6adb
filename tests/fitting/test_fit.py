"""The eager `fit`: its conventions, invariances, options and errors."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import SMALL, T, bumps, compilations

PAPER = {"ensemble": SMALL, "penalty": fk.Lasso(), "select": "aic"}
GRID = np.arange(1.0, T + 1)


def test_follows_the_documented_conventions(model):
    (x, y), new = bumps(), bumps(1)[0]
    w = reference.posteriors(SMALL.members, x, GRID, y, 3)
    gaps = [w[:, g] - w[:, h] for g, h in [(0, 1), (0, 2), (1, 2)]]
    scale = np.sqrt(np.mean(np.square(gaps), axis=(0, 1)))
    assert_allclose(model.scale, scale, rtol=1e-4)

    lambda_max = np.einsum("ngp,ng->p", w / scale, np.eye(3)[y] - 1 / 3).max()
    assert_allclose(model.path.lambdas, np.geomspace(lambda_max, lambda_max / 1000, 50), rtol=1e-4)
    probabilities = softmax(np.einsum("ngp,lp->lng", w / scale, model.path.coef), axis=2)
    loglik = np.log(probabilities[:, np.arange(60), y]).sum(axis=1)
    df = np.array([len(np.unique(coef[coef > 0])) for coef in model.path.coef])
    assert_allclose(model.criteria["aic"], -2 * loglik + 2 * df, atol=1e-2)
    assert_allclose(model.criteria["bic"], -2 * loglik + np.log(60) * df, atol=1e-2)
    assert model.index == np.argmin(model.criteria["aic"])

    w_new = reference.posteriors(SMALL.members, x, GRID, y, 3, new)
    assert_allclose(
        fk.predict_proba(model, new), softmax(w_new / scale @ model.coef, axis=1), atol=1e-4
    )


@pytest.mark.parametrize("penalty", [fk.Lasso(), fk.Cats(1.0)], ids=str)
def test_uninformative_members_get_no_weight_and_duplicates_share_theirs(penalty):
    x, y = bumps()
    y[:12] = 0  # With unequal classes, a member whose distances all tie could act as an intercept.
    model = fk.fit(x, y, **PAPER | {"penalty": penalty})
    weights = dict(zip(SMALL.members, np.moveaxis(model.path.coef, -1, 0), strict=True))
    for k in (1, 5):
        assert not weights[fk.Member(sm.Mean(), k, 0, True)].any()
        for metric in (sm.Eucl(), sm.ShortEucl(9, 16)):
            assert_array_equal(
                weights[fk.Member(metric, k, 1, True)], weights[fk.Member(metric, k, 1)]
            )
    assert any(w.any() for m, w in weights.items() if m.derivative == 1)


def test_members_whose_votes_happen_to_be_equal_share_their_weight():
    x, y = bumps()
    ensemble = fk.ensemble([sm.Eucl(), sm.ShortEucl(1, T)], k=5)
    assert_allclose(fk.importance(fk.fit(x, y, **PAPER | {"ensemble": ensemble})), [50, 50])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::fknn_jax.ShiftWarning")
def test_row_order_class_names_and_batches_do_not_matter(seed):
    (x, y), new = bumps(seed), bumps(seed + 10, n=100)[0]
    options = PAPER | {"select": 0.1, "tol": 1e-5}
    model = fk.fit(x, y, **options)
    probabilities = fk.predict_proba(model, new)
    assert_allclose(probabilities.sum(axis=1), 1)
    order = np.random.default_rng(seed).permutation(60)
    assert_allclose(
        fk.predict_proba(fk.fit(x[order], y[order], **options), new), probabilities, atol=1e-3
    )
    renamed = fk.fit(x, np.array(["c", "a", "b"])[y], **options)
    assert_allclose(fk.predict_proba(renamed, new)[:, [2, 0, 1]], probabilities, atol=1e-3)
    mixed = np.concatenate([1e4 * new[:3], new[70:71]])
    assert_allclose(fk.predict_proba(model, mixed)[3], probabilities[70], rtol=1e-12)


def test_another_lambda_needs_no_refit(model):
    x, y = bumps()
    lam = float(model.path.lambdas[10])
    refitted = fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso(), lambdas=np.full(50, lam))
    assert_allclose(fk.predict_proba(model.at(lam), x), fk.predict_proba(refitted, x), atol=2e-3)
    assert model.at("bic").index == np.argmin(model.criteria["bic"])
    assert_allclose(fk.predict_proba(model.at(model.path.lambdas[0]), x), 1 / 3)
    for choice, message in [(1e9, "outside the path"), ("cv", 'select="cv"'), ("best", "one of")]:
        with pytest.raises(ValueError, match=message):
            model.at(choice)


def test_a_choice_at_the_end_of_the_grid_is_reported(model):
    short = fk.fit(*bumps(), ensemble=SMALL, penalty=fk.Lasso(), lambdas=np.linspace(20, 15, 50))
    assert short.at_grid_end
    assert "last lambda of the grid" in repr(short)
    assert not model.at("bic").at_grid_end


def test_no_silent_failure_to_converge():
    with pytest.warns(fk.ConvergenceWarning, match="did not converge"):
        model = fk.fit(*bumps(), **PAPER, max_iter=1, tol=1e-6)
    assert model.path.converged[model.index]
    with pytest.raises(RuntimeError, match="converge"):
        fk.fit(*bumps(), **PAPER | {"select": 0.01}, max_iter=1)


def test_the_model_is_a_pytree(model):
    new = bumps(1)[0]
    expected = fk.predict_proba(model, new)
    assert_allclose(
        fk.predict_proba(jax.tree.map(jax.numpy.asarray, model), new), expected, atol=1e-5
    )
    assert_allclose(jax.jit(fk.predict_proba)(model, new), expected, atol=1e-5)
    assert_array_equal(jax.jit(lambda x: fk.predict(model, x))(new), fk.predict(model, new))


@pytest.mark.filterwarnings("ignore::fknn_jax.ShiftWarning")
def test_prediction_skips_members_without_weight():
    fragile = sm.Feature(lambda x, t: jax.numpy.sqrt(100 + x[0]), "fragile")
    ensemble = fk.ensemble([sm.Eucl(), fragile], k=5)
    model = fk.fit(*bumps(), **PAPER | {"ensemble": ensemble}, penalty_weights=[1, np.inf])
    assert np.isfinite(fk.predict_proba(model, np.full((1, T), -200.0))).all()


def test_resamples_and_batches_do_not_compile_again(model):
    for size in (1, 30):
        fk.predict(fk.fit(*bumps(5), **PAPER | {"penalty": fk.Lasso(1e3)}), bumps(n=size)[0])
    with compilations() as seen:
        again = fk.fit(*bumps(5, n=53), **PAPER)
        for size in (1, 30, 200):
            fk.predict(again, bumps(n=size)[0])
    assert not seen


def test_float64(x64, model):
    precise = fk.fit(*bumps(), **PAPER)
    assert precise.coef.dtype == np.float64
    assert_allclose(precise.path.loglik, model.path.loglik, atol=0.02)


def test_a_zero_weight_removes_a_case_and_doubling_all_doubles_lambda():
    (x, y), new = bumps(), bumps(1)[0]
    options = PAPER | {"select": 0.1, "tol": 1e-5}
    weighted = fk.fit(x, y, weights=2.0 * (np.arange(60) < 45), **options)
    unweighted = fk.fit(x[:45], y[:45], **options)
    assert weighted.lambda_ == pytest.approx(2 * unweighted.lambda_, rel=1e-5)
    assert_allclose(fk.predict_proba(weighted, new), fk.predict_proba(unweighted, new), atol=1e-3)


def test_a_relaxed_refit_is_the_unpenalised_fit_on_the_selected_members():
    x, y = bumps(height=0.8)
    options = PAPER | {"select": 0.4}
    unrelaxed, relaxed = fk.fit(x, y, **options), fk.fit(x, y, relax=0, tol=1e-5, **options)
    assert not relaxed.coef[unrelaxed.coef == 0].any()
    w = np.asarray(fk.posteriors(SMALL, x, y, 3)) / relaxed.scale
    gradient = np.einsum("ngp,ng->p", w, np.eye(3)[y] - softmax(w @ relaxed.coef, axis=1))
    assert_allclose(gradient[relaxed.coef > 0], 0, atol=1e-3)
    assert relaxed.path.loglik[-1] > unrelaxed.path.loglik[-1] + 1


def test_unpenalised_coefficients_are_in_the_original_units():
    rng = np.random.default_rng(0)
    batch, age = rng.choice(["a", "b"], 60), rng.normal(5000, 100, 60)
    y = (rng.logistic(size=60) < 2 * (batch == "b") - 1 + (age - 5000) / 100).astype(int)
    x = {"curve": bumps()[0], "batch": batch, "age": age}
    ensemble = fk.ensemble(sm.Eucl(), k=(1, 5), covariate="curve")
    model = fk.fit(
        x,
        y,
        ensemble=ensemble,
        penalty=fk.Lasso(),
        lambdas=[1e4],
        unpenalised=["batch", "age"],
        tol=1e-6,
    )
    terms, coef = np.c_[np.ones(60), batch == "b", (age - 5000) / 100], np.zeros(3)
    for _ in range(20):  # Newton's method for a plain logistic regression.
        p = 1 / (1 + np.exp(-terms @ coef))
        coef += np.linalg.solve(terms.T * p * (1 - p) @ terms, terms.T @ (y - p))
    assert_allclose(-model.path.term_coef[0, 0], coef[1:] / [1, 100], rtol=1e-3)
    assert_allclose(fk.predict_proba(model, x)[:, 1], p, atol=1e-4)
    with pytest.raises(ValueError, match="no coefficient"):
        fk.predict(model, x | {"batch": ["c"] * 60})


def test_ordinal_classes_keep_their_order():
    x, codes = bumps(height=3)
    y = np.array(["low", "mid", "high"])[codes]
    model = fk.fit(x, y, ordinal=["low", "mid", "high"], **PAPER | {"select": 0.1})
    new, truth = bumps(1, height=3)
    assert model.classes.tolist() == ["low", "mid", "high"]
    assert_allclose(fk.predict_proba(model, new).sum(axis=1), 1)
    assert np.mean(fk.predict(model, new) == model.classes[truth]) > 0.9
    assert_allclose(fk.predict_proba(model.at(model.path.lambdas[0]), new), 1 / 3, atol=1e-5)
    with pytest.raises(ValueError, match="no natural order"):
        fk.fit(x, y, ordinal=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.zeros(60)}, "single class"),
        ({"y": np.arange(59) % 2}, "length 59"),
        ({"y": np.r_[np.nan, np.arange(59) % 2]}, "missing"),
        ({"y": np.linspace(0, 1, 60)}, "class labels"),
        ({"x": np.zeros(60)}, r"x\[None\]"),
        ({"x": np.zeros((60, 2, T))}, "2 channel"),
        ({"ensemble": fk.ensemble(sm.Eucl(), k=60)}, "k = 60 is too large"),
        ({"ensemble": fk.ensemble(sm.ShortEucl(0, 5))}, "outside the grid"),
        ({"lambdas": [1, -2]}, "not negative"),
        ({"select": "best"}, "select must be"),
        ({"select": 0.1, "lambdas": [1]}, "cannot be combined"),
        ({"penalty": "lasso"}, "penalty must be"),
        ({"grid": np.arange(5)}, "grid has 5 points"),
        ({"weights": np.zeros(60)}, "all zero"),
        ({"unpenalised": ["batch"]}, "must be a dict"),
        ({"relax": 2}, "relax"),
        ({"key": "seed"}, "key must be"),
    ],
)
def test_bad_input(change, message):
    x, y = bumps()
    with pytest.raises((ValueError, TypeError), match=message):
        fk.fit(**{"x": x, "y": y} | PAPER | change)


def test_information_criteria_treat_weights_as_relative(model):
    light = fk.fit(*bumps(), weights=np.full(60, 1 / 64), **PAPER)
    assert_allclose(light.criteria["aic"], model.criteria["aic"], rtol=1e-3)


def test_an_unpenalised_covariate_that_separates_the_classes_is_refused():
    x, y = bumps()
    ensemble = fk.ensemble(sm.Eucl(), k=(1, 5), covariate="curve")
    with pytest.raises(ValueError, match="alone separate the classes"):
        fk.fit({"curve": x, "batch": y == 0}, y == 0, ensemble=ensemble, unpenalised=["batch"])


def test_relaxing_keeps_zero_weights_per_class_at_zero():
    x, y = bumps(height=0.6)
    options = PAPER | {"penalty": fk.ClassLasso(), "select": 0.15}
    unrelaxed, relaxed = (fk.fit(x, y, relax=relax, **options).coef for relax in (1, 0))
    assert ((unrelaxed > 0).sum(axis=0) == 1).any()
    assert not relaxed[unrelaxed == 0].any()


def test_a_float64_model_predicts_under_jit_at_full_precision():
    x, y = bumps()
    data, ensemble = {"c": x, "age": x[:, 0]}, fk.ensemble(sm.Eucl(), k=(1, 5), covariate="c")
    with jax.enable_x64(True):
        model = fk.fit(data, y, ensemble=ensemble, unpenalised=["age"])
    jitted = jax.jit(lambda data: 2 * fk.predict_proba(model, data))
    assert_allclose(jitted(data), 2 * fk.predict_proba(model, data), atol=1e-4)
    products = [line for line in jitted.lower(data).as_text().splitlines() if "dot_general" in line]
    assert all("HIGHEST" in line for line in products)


def test_the_error_for_too_few_cases_asks_for_more_cases():
    with pytest.raises(ValueError, match="use more cases"):
        fk.fit([[0, 1], [0, 2], [9, 9]], [0, 0, 1], ensemble=fk.ensemble(sm.Eucl(), k=1))
