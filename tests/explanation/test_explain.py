"""Tests of `explain`, the importance of members, and `selection_frequency`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import SMALL, T, bumps

GRID = np.arange(1.0, T + 1)
FITS = {
    "lasso": lambda x, y: fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso(), select="aic"),
    "cats": lambda x, y: fk.fit(
        x, y, ensemble=SMALL, penalty=fk.Cats(), select=0.1, intercept=True
    ),
    "ordinal": lambda x, y: fk.fit(
        x, y, ensemble=SMALL, penalty=fk.Lasso(), select=0.1, ordinal=True
    ),
    "learned": lambda x, y: fk.fit(x, y, ensemble=fk.ensemble(sm.Ridge(0.05), k=5)),
    "simple": lambda x, y: fk.fit_simple(x, y, ensemble=SMALL),
    "kernel": lambda x, y: fk.fit_kernel(x, y, ensemble=fk.ensemble(sm.Eucl(), k=(3, 9))),
}


@pytest.mark.parametrize("name", FITS)
def test_members_and_neighbours_add_up_to_the_prediction(name):
    (x, y), new = bumps(), bumps(1)[0].round()
    model = FITS[name](x.round(), y)
    for case in range(4):
        explanation, p = fk.explain(model, new, case), fk.predict_proba(model, new)[case]
        if name == "ordinal":
            assert_allclose(
                explanation.scores, np.log([p[0] / p[1:].sum(), p[1] / p[2]]), atol=1e-6
            )
        else:
            assert_allclose(
                explanation.scores, np.log(p[:2] / p[2]) if model.penalty else p, atol=1e-6
            )
        assert_allclose(
            explanation.baseline + explanation.by_member.sum(axis=0), explanation.scores, atol=1e-12
        )
        assert_allclose(
            explanation.baseline + explanation.by_neighbour.sum(axis=0),
            explanation.scores,
            atol=1e-12,
        )
        assert explanation.influence.sum() == pytest.approx(1, abs=1e-5)
        assert f"Predicted {fk.predict(model, new)[case]} " in repr(explanation)


@pytest.mark.parametrize("n", [60, 1100])
def test_the_neighbours_are_the_nearest_curves(n):
    (x, y), new = bumps(n=n), bumps(1)[0]
    ensemble = fk.ensemble([sm.ShortEucl(9, 16), sm.Max(), sm.Eucl()], k=(1, 5), derivative=(0, 1))
    model, expected = fk.fit(x, y, ensemble=ensemble, penalty=fk.Lasso(10)), np.zeros(n)
    for member, rfi in zip(ensemble.members, fk.importance(model), strict=True):
        views = [reference.view(a, GRID, False, member.derivative) for a in (new[[2]], x)]
        nearest = reference.distances(member.semimetric, *views, GRID)[0].argsort()[: member.k]
        expected[nearest] += rfi / 100 / member.k
    assert np.count_nonzero(fk.importance(model)) > 3
    assert_allclose(fk.explain(model, new, 2).influence, expected, atol=1e-6)


def test_importance_and_its_sums():
    model = FITS["cats"](*bumps())
    rfi = fk.importance(model)
    assert_allclose(
        fk.importance(model, per_class=True), 100 * model.coef / model.coef.sum(), rtol=1e-5
    )
    assert_allclose(rfi, fk.importance(model, per_class=True).sum(axis=0))
    assert fk.importance_by(model, "k")[5] == pytest.approx(
        rfi[[m.k == 5 for m in SMALL.members]].sum()
    )
    for aspect in ("covariate", "semimetric", "derivative"):
        assert sum(fk.importance_by(model, aspect).values()) == pytest.approx(100)
    best = rfi.argmax()
    assert fk.summary(model).splitlines()[4].split(None, 2) == [
        str(best + 1),
        f"{rfi[best]:.2f}%",
        str(SMALL.members[best]),
    ]


def test_importance_along_the_grid_by_hand():
    model = fk.fit(*bumps(), ensemble=fk.ensemble(sm.ShortEucl(11, 15), k=5))
    expected = np.zeros(T)
    expected[10:15] = [12.5, 25, 25, 25, 12.5]
    assert_allclose(fk.importance_along_grid(model)[0], expected)


def test_selection_frequency(model):
    frequency = fk.selection_frequency(model.at("bic"), 0, repeats=10)
    by_metric = {
        metric: frequency[[m.semimetric == metric for m in SMALL.members]].max()
        for metric in (sm.ShortEucl(9, 16), sm.ShortEucl(17, 24))
    }
    assert by_metric[sm.ShortEucl(9, 16)] >= 0.8 > 0.4 >= by_metric[sm.ShortEucl(17, 24)]
    assert_allclose(fk.selection_frequency(model.at("bic"), 0, repeats=10), frequency)
