"""Tests of semi-metrics and penalties that users define by subclassing."""

import subprocess
import sys
from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import T, bumps, noisy_votes


@dataclass(frozen=True)
class Variation(sm.SemiMetric):
    """A user-defined semi-metric that compares the total variation from position `start` on."""

    start: float
    kind: str = "a field may have any name"

    def constants_on(self, grid):
        return {"used": 1.0 * (grid.points[:-1] >= self.start)}

    @staticmethod
    def embed(constants, curves):
        steps = jnp.abs(jnp.diff(curves.values, axis=0))
        return sm.Embedding(constants["used"][None, : len(steps)] @ steps)

    def distance_on(self, grid):
        return sm.Scalar()

    def footprint_on(self, grid):
        return 1.0 * (grid.points >= self.start)


@dataclass(frozen=True)
class Tilted(fk.Penalty):
    """A custom penalty: a weight c of class g costs `(1 + tilt * g) * c + bend / 2 * c**2`."""

    tilt: float = 0.0
    bend: float = 0.0
    note: str = "text is static"

    per_class: ClassVar[bool] = True

    def class_factors(self, weights):
        return 1 + self.tilt * jnp.arange(len(weights))[:, None]

    def dual_norm(self, pull):
        return jnp.maximum(pull, 0) / self.class_factors(pull)

    def shrink(self, weights, amount):
        return jnp.maximum(weights - amount * self.class_factors(weights), 0) / (
            1 + amount * self.bend
        )

    def slope(self, weights):
        return self.class_factors(weights) + self.bend * weights


def test_a_semimetric_follows_its_formula_also_under_jit():
    x, y = bumps()
    ensemble = fk.ensemble([Variation(9), Variation(15)], k=5)
    total = np.abs(np.diff(x[:, 8:])).sum(axis=1)
    expected = reference.vote(abs(total[:, None] - total[None]) + 1e9 * np.eye(60), y, 3, 5)
    assert_allclose(fk.posteriors(ensemble, x, y, 3)[:, :, 0], expected, atol=1e-6)
    traced = jax.jit(lambda x: fk.posteriors(ensemble, x, y, 3))(x)
    assert_allclose(traced[:, :, 0], expected, atol=1e-6)


def test_a_penalty_agrees_with_cvxpy_and_its_fields_can_be_traced():
    w, codes = noisy_votes()
    c = cp.Variable((2, 12), nonneg=True)
    odds = cp.vstack([(w[:, g] - w[:, 2]) @ c[g] for g in range(2)] + [np.zeros(80)]).T
    loss = cp.sum(cp.log_sum_exp(odds, axis=1)) - cp.sum(cp.multiply(np.eye(3)[codes], odds))
    penalty = cp.sum(c[0]) + 1.5 * cp.sum(c[1]) + (0.3 + 0.2) / 2 * cp.sum_squares(c)
    cp.Problem(cp.Minimize(loss + penalty)).solve(solver="CLARABEL")
    path = jax.jit(fk.fit_path)(w, codes, np.ones(1), Tilted(ridge=0.2, tilt=0.5, bend=0.3))
    assert path.converged.all()
    assert_allclose(path.coef[0], c.value, atol=5e-3)


def test_a_user_semimetric_and_penalty_are_fitted_explained_saved_and_loaded(tmp_path):
    (x, y), new = bumps(height=4), bumps(1, height=4)[0]
    ensemble = fk.ensemble([Variation(9), Variation(20)], k=(1, 5))
    model = fk.fit(x, y, ensemble=ensemble, penalty=Tilted(tilt=0.5, note="mine"), select=0.3)
    assert model.penalty == Tilted(tilt=0.5, note="mine")
    assert "tilt=0.5" in repr(model)
    assert not fk.importance_along_grid(model)[0][:8].any()
    explanation = fk.explain(model, new, 3)
    assert_allclose(explanation.probabilities, fk.predict_proba(model, new)[3])
    assert "Variation(start=9" in repr(explanation).splitlines()[2]

    fk.save(model, tmp_path / "m")
    loaded = fk.load(tmp_path / "m")
    assert (loaded.penalty, loaded.ensemble) == (model.penalty, model.ensemble)
    assert_array_equal(fk.predict_proba(loaded, new), fk.predict_proba(model, new))
    code = "import fknn_jax as fk; fk.load('m')"
    new_process = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert b"your class 'Variation', and files hold no code" in new_process.stderr


def test_a_field_that_cannot_be_saved_is_refused_by_save(tmp_path):
    model = fk.fit_simple(*bumps(), ensemble=fk.ensemble(Variation(9, frozenset()), k=5))
    with pytest.raises(TypeError, match="field of type frozenset"):
        fk.save(model, tmp_path / "m")


def test_subclasses_on_the_private_hooks_of_the_first_release_still_work():
    from fknn_jax._logit.penalties import Penalty
    from fknn_jax.semimetrics._base import Embedding, SemiMetric, norm
    from fknn_jax.semimetrics._distances import Scalar

    @dataclass(frozen=True)
    class Old(SemiMetric):
        start: float

        def _constants(self, grid):
            return {"used": 1.0 * (grid.points[:-1] >= self.start)}

        @staticmethod
        def _embed(constants, curves):
            steps = jnp.abs(jnp.diff(curves.values, axis=0))
            return Embedding(constants["used"][None, : len(steps)] @ steps, norm(curves.error))

        def _distance(self, grid):
            return Scalar()

        def _footprint(self, grid):
            return super()._footprint(grid) * (grid.points == T)

    @jax.tree_util.register_dataclass
    @dataclass(frozen=True)
    class Double(Penalty):
        per_class: ClassVar[bool] = False

        def _dual_norm(self, pull):
            return super()._dual_norm(pull) / 2

        def _shrink(self, weights, amount):
            return super()._shrink(weights, 2 * amount)

        def _slope(self, weights):
            return jnp.full_like(weights, 2)

        def _growth(self, weights, step):
            return 2 * step

    x, y = bumps(height=4)
    old = fk.fit(x, y, ensemble=fk.ensemble(Old(9)), penalty=Double(), lambdas=[1])
    new = fk.fit(x, y, ensemble=fk.ensemble(Variation(9)), penalty=fk.Lasso(), lambdas=[2])
    assert old.coef.any()
    assert_allclose(old.coef, new.coef, atol=1e-2)
    assert fk.importance_along_grid(old)[0][-1] == pytest.approx(100)


@pytest.mark.parametrize("kind", ["Feature", "Custom"])
def test_a_fit_uses_the_current_values_of_a_functions_variables(kind):
    (x, y), mask = bumps(height=8), np.zeros(24, np.float32)
    functions = {
        "Feature": lambda curve, grid: curve @ mask,
        "Custom": lambda curve, other, grid: abs((curve - other) @ mask),
    }
    members, models = fk.ensemble(getattr(sm, kind)(functions[kind]), k=5), []
    for point in (0, 12):
        mask = np.eye(24, dtype=np.float32)[point]
        models.append(fk.fit_simple(x, y, ensemble=members))
    assert np.mean(fk.predict(models[1], x) == y) > 0.95
    with pytest.warns(UserWarning, match="variable that has changed"):
        fk.predict(models[0], x)


@pytest.mark.parametrize("kind", ["Feature", "Custom"])
def test_a_function_sees_a_float64_array_that_was_changed_in_place(kind):
    (x, y), matrix = bumps(height=8), np.zeros((1, 24))
    functions = {
        "Feature": lambda curve, grid: matrix @ curve,
        "Custom": lambda curve, other, grid: abs(matrix @ (curve - other)).sum(),
    }
    members, models = fk.ensemble(getattr(sm, kind)(functions[kind]), k=5), []
    for point in (0, 12):
        matrix[:] = np.eye(24)[point]
        models.append(fk.fit_simple(x, y, ensemble=members))
    assert np.mean(fk.predict(models[1], x) == y) > 0.95
    with pytest.warns(UserWarning, match="variable that has changed"):
        fk.predict(models[0], x)
