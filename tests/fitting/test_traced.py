"""`fit` under jit, vmap and grad, compared with the same fit run eagerly."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests.data import T, bumps, sensors
from tests.quick import quickly

WINDOWS = fk.ensemble([sm.ShortEucl(a, a + 5) for a in range(1, 20, 3)], k=(1, 5))
X, Y = bumps()
X, NEW = X.astype(np.float32), bumps(1)[0].astype(np.float32)
pytestmark = pytest.mark.filterwarnings("ignore::fknn_jax.WeakSignalWarning")


def drawn_options(rng):
    """Draw random options for `fit`, and return a dict of static ones and a dict of traced ones."""
    kind = rng.choice([fk.Lasso, fk.ClassLasso, fk.Cats, fk.SparseCats])
    static = {
        "ordinal": bool(rng.random() < 0.3),
        "screen": bool(rng.random() < 0.5),
        "test": bool(rng.random() < 0.5),
        "prefer_local": bool(rng.random() < 0.3),
        "intercept": rng.choice([None, True]),
        "relax": rng.choice([1, 1, 0.5]),
        "max_features": rng.choice([None, None, 1, 3]),
        "class_weight": rng.choice([None, None, "balanced", {0: 2.0}]),
        "unpenalised": ["age"] if rng.random() < 0.25 else [],
        "folds": 3,
    }
    traced = {"penalty": kind(rng.choice([0.0, 0.5, 5.0])), "key": jax.random.key(rng.integers(9))}
    rule = rng.choice([None, None, "aic", "bic", "cv", "cv_1se"])
    if rule:
        static["select"], traced["lambdas"] = rule, np.geomspace(20, 1, 4)
    else:
        traced["select"] = rng.uniform(0.1, 0.5)
    if rng.random() < 0.5:
        traced["groups"] = 7 * rng.integers(25, size=60)
    if rng.random() < 0.5:
        traced["weights"] = rng.uniform(0.5, 2, 60) * (rng.random(60) > 0.1)
    if rng.random() < 0.3:
        traced["penalty_weights"] = np.r_[np.inf, rng.uniform(0.5, 2, 15)]
    return static, traced


@pytest.mark.parametrize("seed", range(12))
def test_a_traced_fit_equals_the_eager_one_whatever_the_options(seed):
    rng = np.random.default_rng(seed)
    static, traced = drawn_options(rng)
    members = fk.ensemble([m.semimetric for m in WINDOWS.members[:7]], k=(1, 5), covariate="curve")
    members += fk.ensemble(sm.Numeric(), k=(3, 5), covariate="dose")
    curves, y = bumps(seed, height=rng.choice([0.5, 1.5]))
    x = {"curve": curves, "dose": y + rng.normal(size=60), "age": rng.normal(size=60)}
    x = {
        name: values.astype(np.float32)
        for name, values in x.items()
        if name != "age" or static["unpenalised"]
    }

    def fit(x, y, traced):
        return fk.fit(x, y, n_classes=3, ensemble=members, tol=1e-5, **static, **traced)

    found, expected = quickly(fit)(x, y, traced), fit(x, y, traced)
    assert found.converged
    assert (found.index, found.weak_signal) == (expected.index, expected.weak_signal)
    assert found.shrinkage == pytest.approx(expected.shrinkage, rel=1e-2)
    assert_allclose(found.path.lambdas, expected.path.lambdas, rtol=1e-3)
    assert_allclose(fk.predict_path(found, x), fk.predict_path(expected, x), atol=2e-3)
    for name, curve in expected.criteria.items():
        assert_allclose(found.criteria[name], curve, rtol=5e-3, err_msg=name)


def test_the_default_under_jit_is_an_ordinary_model(tmp_path):
    x, y = bumps(n_classes=2, height=0.9)
    x = x.astype(np.float32)
    found = quickly(partial(fk.fit, n_classes=2))(x, y)
    expected = fk.fit(x, y)
    assert_allclose(fk.predict_proba(found, NEW), fk.predict_proba(expected, NEW), atol=2e-3)
    assert fk.features(found)[0].name == fk.features(expected)[0].name
    assert fk.features(found)[0].name in str(found)
    assert found.penalty == fk.Lasso(10.0)
    fk.save(found, tmp_path / "model")
    assert str(fk.load(tmp_path / "model")) == str(found)
    assert fk.validate(found, folds=2).accuracy == fk.validate(expected, folds=2).accuracy
    assert fk.explain(found, NEW).label == fk.predict(expected, NEW)[0]
    assert fk.plot.path(found).lines


def test_the_permutation_test_under_vmap_over_data_sets_and_keys():
    studies = [bumps(seed, n_classes=2, height=h) for h in (0, 0.8, 3) for seed in range(4)]
    x, y = (np.stack(part) for part in zip(*studies, strict=True))
    fit = partial(fk.fit, n_classes=2, ensemble=WINDOWS)
    models = quickly(jax.vmap(lambda x, y, key: fit(x, y, key=key)))(x, y, np.arange(12))
    singly = [fit(x[i].astype(np.float32), y[i], key=i) for i in range(12)]
    assert {model.weak_signal for model in singly} == {False, True}
    for name in ("weak_signal", "shrinkage", "lambda_", "converged", "coef"):
        assert_allclose(getattr(models, name), [getattr(m, name) for m in singly], atol=5e-3)
    assert "12 stacked models" in repr(models)
    with pytest.raises(ValueError, match=r"jax\.tree\.map"):
        fk.predict(models, NEW)
    last = jax.tree.map(lambda a: a[-1], models)
    assert_array_equal(fk.predict(last, x[0]), fk.predict(singly[-1], x[0]))


def test_a_vmap_over_labellings_measures_label_free_distances_once():
    members = WINDOWS + fk.ensemble(sm.Max(), k=5)
    votes = jax.vmap(
        lambda x, y: (
            fk.fit(
                x, y, n_classes=3, ensemble=members, penalty=fk.Lasso(), class_weight="balanced"
            ).coef
        ),
        (None, 0),
    )
    program = jax.jit(votes).lower(X, np.stack([Y] * 7)).as_text()
    assert "tensor<64x64xf32>" in program
    assert "7x64x64xf32" not in program


def test_invalid_traced_input_is_recorded_in_the_model():
    def fit(x, y, weights, ridge, mix, groups):
        options = {"weights": weights, "groups": groups, "penalty": fk.SparseCats(ridge, mix)}
        model = fk.fit(x, y, n_classes=3, ensemble=WINDOWS, select="cv", folds=3, **options)
        return model, fk.predict_proba(model, NEW)

    compiled = quickly(fit)
    valid = {
        "x": X,
        "y": Y,
        "weights": np.ones(60),
        "ridge": 1.0,
        "mix": 0.5,
        "groups": np.arange(60),
    }
    assert compiled(**valid)[0].converged
    for change, cause in [
        ({"y": Y + 1}, "codes must lie in"),
        ({"x": np.where(np.arange(T) == 3, np.nan, X)}, "non-finite"),
        ({"weights": np.r_[-1.0, np.ones(59)]}, "weights must not be negative"),
        ({"ridge": -1.0}, "the ridge"),
        ({"mix": 1.5}, "the mix"),
        ({"y": 0 * Y}, "single class"),
        ({"groups": np.arange(60) // 30}, "at least 3 cases or groups"),
        ({"groups": np.minimum(np.arange(60), 4)}, "k is more than"),
        ({"x": 0 * X}, "constant or identical"),
    ]:
        model, probabilities = compiled(**valid | change)
        assert not model.converged
        assert np.isnan(probabilities).all()
        assert cause in str(model)
        with pytest.raises(ValueError, match=cause):
            fk.predict(model, NEW)


def test_reaching_max_iter_is_recorded_in_the_model():
    model = quickly(lambda x: fk.fit(x, Y, ensemble=WINDOWS, max_iter=1, tol=1e-6))(X)
    assert not model.converged
    with pytest.raises(RuntimeError, match="raise max_iter"):
        fk.save(model, "never written")
    with pytest.warns(fk.ConvergenceWarning, match="predict NaN"):
        along = fk.predict_path(model.at(model.path.lambdas[0]), NEW)
    assert np.isfinite(along[0]).all()
    assert np.isnan(along[-1]).all()


@pytest.mark.parametrize(
    ("call", "way_out"),
    [
        (lambda x, y: fk.fit(x, y, ensemble=WINDOWS), "n_classes="),
        (lambda x, y: fk.fit(jnp.stack([x, x], 1), Y), "ensemble="),
        (lambda x, y: fk.fit(X, Y, groups=y), "ensemble="),
        (lambda x, y: fk.fit(X, Y, weights=y), "ensemble="),
        (lambda x, y: fk.fit(x, Y, groups=np.arange(60) // 20, select="cv"), "ensemble="),
        (lambda x, y: fk.fit(x, Y, ensemble=WINDOWS, max_voters=30), "without max_voters"),
        (lambda x, y: fk.fit(x, Y, mesh=jax.make_mesh((1,), ("a",))), "leave out mesh="),
        (lambda x, y: fk.fit(X, Y, relax=x[0, 0]), "close over it"),
        (lambda x, y: fk.fit(X, Y, class_weight={0: x[0, 0]}), "weights="),
        (lambda x, y: fk.fit(X, Y, ensemble=fk.ensemble(sm.Scan(x[0, 0], 2))), "fk.posteriors"),
        (lambda x, y: fk.fit_simple(x, Y, ensemble=WINDOWS), "use fk.fit"),
        (lambda x, y: fk.fit(X, Y, grid=x[0]), "close over it"),
        (lambda x, y: fk.fit(X, Y, screen=y[0] > 0), "close over it"),
        (lambda x, y: fk.fit(X, Y, ensemble=WINDOWS, groups=x[:, 0]), "convert them"),
        (lambda x, y: fk.explain(fk.fit(X, Y, ensemble=WINDOWS), x), "outside jit"),
        (lambda x, y: fk.typicality(fk.fit(X, Y, ensemble=WINDOWS), x), "outside jit"),
        (lambda x, y: fk.predict_set(fk.fit(X, Y, ensemble=WINDOWS), x), "outside jit"),
        (lambda x, y: fk.learn_scans(x, Y), "outside jit"),
        (lambda x, y: fk.validate(fk.fit(x, Y, ensemble=WINDOWS)), "return the model"),
        (lambda x, y: fk.features(fk.fit(x, Y, ensemble=WINDOWS)), "return the model"),
    ],
)
def test_the_error_for_an_untraceable_call_says_what_to_do(call, way_out):
    with pytest.raises(TypeError, match=way_out):
        jax.eval_shape(call, X, Y)


def test_gradients_through_the_whole_fit_equal_finite_differences(x64):
    (x, y), (new, truth) = bumps(height=1), bumps(1, height=1)
    start = {"ridge": 2.0, "factors": np.r_[np.ones(13), np.inf], "weights": np.ones(60)}

    def loss(at):
        options = {"penalty_weights": at["factors"], "weights": at["weights"], "screen": True}
        penalty = fk.Lasso(at["ridge"])
        model = fk.fit(x, y, ensemble=WINDOWS, penalty=penalty, test=True, tol=1e-10, **options)
        return fk.brier_score(truth, fk.predict_proba(model, new))

    slopes, rng = quickly(jax.grad(loss))(start), np.random.default_rng(0)
    for name, value in start.items():
        move = rng.normal(size=np.shape(value))
        higher, lower = (loss(start | {name: value + step * move}) for step in (1e-4, -1e-4))
        assert np.sum(slopes[name] * move) == pytest.approx((higher - lower) / 2e-4, rel=1e-3)


@pytest.mark.parametrize("criterion", ["bic", "cv_se"])
def test_the_criteria_have_gradients_in_the_ridge(criterion, x64):
    options = {"select": criterion[:2] if criterion == "cv_se" else "bic", "folds": 2, "tol": 1e-10}

    def last(ridge):
        model = fk.fit(*bumps(), ensemble=WINDOWS, penalty=fk.Lasso(ridge), lambdas=[3], **options)
        return model.criteria[criterion][-1]

    expected = (last(1 + 1e-4) - last(1 - 1e-4)) / 2e-4
    assert quickly(jax.grad(last))(1.0) == pytest.approx(expected, rel=1e-3)


def test_the_gradient_in_an_offset_gives_no_warning_about_votes():
    members = fk.ensemble(sm.Eucl(), k=5, covariate="curve")

    def total(offset):
        return fk.fit({"curve": X, "o": offset}, Y, ensemble=members, offset="o").coef.sum()

    with warnings.catch_warnings(action="error"):
        assert jax.eval_shape(jax.grad(total), np.zeros(60)).shape == (60,)


def test_traced_booleans_are_categories():
    x = {"curve": X, "smoker": (Y > 0) ^ (np.arange(60) % 7 == 0)}
    assert jax.eval_shape(lambda x: fk.fit(x, Y), x).ensemble == fk.presets.automatic(x, Y)
    members = fk.ensemble(sm.Eucl(), k=5, covariate="curve")
    model = fk.fit(x, Y, ensemble=members, unpenalised=["smoker"])
    found = quickly(partial(fk.predict_proba, model))(x)
    assert_allclose(found, fk.predict_proba(model, x), atol=1e-5)


def test_an_offset_that_float32_would_round_away_is_warned_of():
    with pytest.warns(UserWarning, match="subtract the offset"):
        jax.eval_shape(lambda y: fk.fit(bumps()[0] + 1e7, y, n_classes=3, ensemble=WINDOWS), Y)


def test_a_traced_lambda_outside_the_path_predicts_no_class(model):
    def labels(value):
        return fk.predict(model.at(value), NEW)

    inside, outside = quickly(jax.vmap(labels))(np.array([model.lambda_, 1e6]))
    assert_array_equal(inside, fk.predict(model, NEW))
    assert (outside == -1).all()


def test_a_soft_prediction_has_a_gradient_in_the_new_curve(x64):
    members = WINDOWS + fk.ensemble(sm.Ridge(0.1), k=5)
    move, new = np.random.default_rng(0).normal(size=(3, T)), bumps(1)[0][:3]
    for voters in (None, 40):
        model = fk.fit(*bumps(), ensemble=members, max_voters=voters)

        def first(new, model=model):
            return fk.predict_proba(model, new, temperature=0.3)[:, 0].sum()

        with warnings.catch_warnings(action="ignore", category=fk.ShiftWarning):
            expected = (first(new + 1e-5 * move) - first(new - 1e-5 * move)) / 2e-5
        assert np.sum(jax.grad(first)(new) * move) == pytest.approx(expected, rel=1e-4)
    nearly_exact = fk.predict_proba(model, NEW, temperature=1e-6)
    assert_allclose(nearly_exact, fk.predict_proba(model, NEW), atol=1e-3)


def test_a_loss_has_a_gradient_in_the_models_weights():
    model = fk.fit(X, Y, ensemble=WINDOWS, penalty=fk.Lasso(1.0), select=0.5)

    def loglik(model):
        return jnp.log(fk.predict_proba(model, NEW)[np.arange(60), Y]).sum()

    found = quickly(jax.grad(loglik, allow_int=True))(model).path.coef[-1]
    votes = np.asarray(fk.posteriors(WINDOWS, X, Y, 3, NEW)) / model.scale
    expected = np.einsum("ngp,ng->p", votes, np.eye(3)[Y] - fk.predict_proba(model, NEW))
    assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("through", ["fit", "prediction", "parameter"])
def test_differentiating_exact_votes_warns_and_suggests_a_temperature(through, model):
    def total(x):
        if through == "fit":
            return fk.fit(x, Y, ensemble=WINDOWS).coef.sum()
        if through == "prediction":
            return fk.predict_proba(model, x)[:, 0].sum()
        return fk.posteriors(fk.ensemble(sm.Scan(10 + x[0, 0], 2), k=5), X, Y, 3)[:, 0].sum()

    with pytest.warns(UserWarning, match="pass temperature="):
        jax.eval_shape(jax.grad(jax.jit(total)), X)


def test_the_path_of_predictions_equals_the_model_at_each_lambda():
    model = fk.fit(X, Y, ensemble=WINDOWS, penalty=fk.Cats(), lambdas=[10.0, 3.0, 1.0])
    expected = [fk.predict_proba(model.at(value), NEW) for value in (10, 3, 1)]
    assert_allclose(fk.predict_path(model, NEW), expected, atol=1e-12)
    along, at, shares = quickly(
        lambda model, value: (
            fk.predict_path(model, NEW),
            fk.predict_proba(model.at(value), NEW),
            fk.importance(model.at("bic")),
        )
    )(model, 3.0)
    assert_allclose(along, expected, atol=1e-5)
    assert_allclose(at, expected[1], atol=1e-5)
    assert_allclose(shares, fk.importance(model.at("bic")), atol=1e-3)


def test_regressions_follow_traced_groups_under_vmap():
    members = fk.ensemble(sm.Ridge(0.05), k=5)
    draws = np.random.default_rng(0).integers(60, size=(2, 60))

    def votes(rows):
        x, y = (jnp.asarray(a)[rows] for a in (X, Y))
        return fk.posteriors(members, x, y, 3, groups=rows)

    assert_allclose(quickly(jax.vmap(votes))(draws), [votes(rows) for rows in draws], atol=1e-5)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_float32_fit_has_no_float64_and_no_callback_on_an_accelerator(platform):
    user_defined = sm.Feature(lambda curve, grid: curve @ np.ones((T, 2), np.float32))
    members = fk.ensemble([sm.Eucl(), sm.Ridge(), user_defined], k=5)
    fit = jax.jit(lambda x, y, key: fk.fit(x, y, n_classes=3, ensemble=members, key=key))
    traced = fit.trace(X, Y, jax.random.key(0))
    program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert "f64" not in program
    assert "callback" not in program
    assert all("HIGHEST" in line for line in program.splitlines() if "dot_general" in line)


def test_scores_can_be_traced():
    p = np.random.default_rng(0).dirichlet(np.ones(3), 60)
    for labels in (Y, Y + 1):
        assert jax.jit(fk.brier_score)(labels, p) == pytest.approx(((np.eye(3)[Y] - p) ** 2).mean())
        assert jax.jit(fk.misclassification_rate)(labels, p) == pytest.approx(
            np.mean(p.argmax(1) != Y)
        )
    assert jax.jit(fk.misclassification_rate)(Y, 0 * Y) == pytest.approx(2 / 3)
    assert np.isnan(jax.jit(fk.brier_score)(np.arange(60), p))


def test_a_traced_key_is_refused_with_default_channels_even_if_the_signal_is_clear():
    with pytest.raises(TypeError, match=r"chooses among channels.*ensemble="):
        jax.jit(lambda key: fk.fit(*sensors(), key=key))(0)
