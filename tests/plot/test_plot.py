"""Tests that each plot draws the right numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from tests.data import SMALL, T, bumps


@pytest.fixture(autouse=True)
def _draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


def test_curves(model):
    (x, y), ax = bumps(), plt.subplots()[1]
    assert fk.plot.curves(model, ax=ax) is ax
    assert_allclose(line(ax, "2").get_ydata(), x[y == 2].mean(axis=0))
    assert 8 <= np.argmax(ax.patches[0].get_data().values) <= 15
    with pytest.raises(ValueError, match="one of the model's curves"):
        fk.plot.curves(model, "other")


def test_importance_is_split_by_class():
    model = fk.fit(*bumps(), ensemble=SMALL, penalty=fk.Cats(), select=0.1, intercept=True)
    ax, best = fk.plot.importance(model, top=3), fk.importance(model).argmax()
    assert ax.get_yticklabels()[0].get_text() == str(SMALL.members[best])
    assert_allclose(
        [bars[0].get_width() for bars in ax.containers],
        fk.importance(model, per_class=True)[:, best],
    )


def test_path(model):
    ax = fk.plot.path(model)
    assert line(ax, "chosen").get_xdata()[0] == model.lambda_
    assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), model.criteria["aic"])


def test_the_path_of_a_default_model_has_features_and_no_criterion():
    model = fk.fit(*bumps())
    figure, axes = plt.subplots(1, 3, figsize=(13, 4))
    ax, leading = fk.plot.path(model, ax=axes[1]), fk.features(model)[0]
    weights = model.path.coef[:, list(leading.members)].sum(axis=1)
    assert_allclose(line(ax, leading.name).get_ydata(), weights)
    assert len(figure.axes) == 3
    assert "3% of λ max" in line(ax, "chosen").get_label()
    figure.canvas.draw()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x0 < box.x0 < box.x1 < ax.bbox.x1
    assert box.y0 > ax.transData.transform((1, weights.max()))[1]


def test_the_path_marks_both_lambdas_of_the_one_standard_error_rule():
    model = fk.fit(*bumps(), ensemble=SMALL, penalty=fk.Lasso(), select="cv_1se")
    ax, score, error = fk.plot.path(model), model.criteria["cv"], model.criteria["cv_se"]
    assert line(ax, "lowest").get_xdata()[0] == model.path.lambdas[score.argmin()] < model.lambda_
    band = ax.figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose([band.min(), band.max()], [(score - error).min(), (score + error).max()])
    assert len(fk.plot.path(model.at(model.lambda_)).figure.axes) == 1


def test_x_axes_have_the_name_of_the_grid():
    (x, y), grid = bumps(), pd.Index(np.arange(1, T + 1), name="price ($)")
    model = fk.fit(x, y, grid=grid, ensemble=SMALL, penalty=fk.Lasso(), select="aic")
    why = fk.explain(model, x, 2)
    axes = fk.plot.curves(model), fk.plot.channels(model), fk.plot.neighbours(why)
    assert {ax.get_xlabel() for ax in (*axes, fk.plot.evidence(why))} == {r"price (\$)"}


def test_neighbours(model):
    x, new = bumps()[0], bumps(1)[0]
    explanation = fk.explain(model, new, 3)
    ax = fk.plot.neighbours(explanation)
    assert_allclose(line(ax, "this case").get_ydata(), new[3])
    assert_allclose(ax.lines[0].get_ydata(), x[explanation.influence.argmax()])


def test_feature_and_evidence():
    x, y = bumps()
    model = fk.fit(x, y, ensemble=fk.ensemble(fk.semimetrics.ShortEucl(11, 14), k=5, derivative=1))
    ax = fk.plot.feature(model)
    assert ax.get_title() == "slope between 11 and 14 (100%)"
    shown = line(ax, "2").get_xdata().astype(int) - 1
    assert_allclose(
        line(ax, "2").get_ydata(), np.median(np.gradient(x, axis=1)[y == 2], 0)[shown], atol=1e-5
    )
    explanation = fk.explain(model, x, 2)
    assert_allclose(
        fk.plot.evidence(explanation).collections[0].get_array()[0], explanation.along_grid[0]
    )


def test_confusion_and_calibration(model):
    found = fk.validate(model, folds=2)
    assert sum(int(text.get_text()) for text in fk.plot.confusion(found).texts) == 60
    assert fk.plot.calibration(found).lines[1].get_ydata().mean() == pytest.approx(found.accuracy)
