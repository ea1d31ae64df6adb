"""Reproducing the results of Fuchs, Pößnecker and Tutz on phonemes and simulated cell chips."""

import numpy as np
import pytest

import fknn_jax as fk


def test_the_top_two_phoneme_members_are_those_in_the_paper(phoneme):
    model = fk.fit(
        phoneme.x, phoneme.y, ensemble=fk.presets.phoneme(), penalty=fk.Lasso(), select="aic"
    )
    assert (np.argsort(-fk.importance(model))[:2] + 1).tolist() == [241, 205]


def test_scores_on_the_papers_splits(phoneme):
    def method(x, y):
        return fk.fit(x, y, ensemble=fk.presets.phoneme(), penalty=fk.ClassLasso(), select="bic")

    splits = fk.study.draw_splits(0, phoneme.y, train=150, test=250, repeats=5)
    scores = fk.study.evaluate({"cs": method}, phoneme.x, phoneme.y, splits)["cs"]
    assert scores.brier.mean() <= 0.028
    assert scores.mcr.mean() <= 0.092


@pytest.mark.parametrize("seed", range(3))
def test_the_cell_chip_features_lie_where_the_simulation_put_the_effect(seed):
    x, y, minutes = fk.datasets.simulate_cell_chip(seed)
    model = fk.fit(x, y, ensemble=fk.presets.cell_chip(), penalty=fk.Lasso(), select="aic")
    profile = sum(fk.importance_along_grid(model).values())
    assert 210 < minutes[profile.argmax()] < 250
    assert profile[(minutes > 200) & (minutes < 400)].sum() > 80
