"""Tests of stability selection by feature: its halves, candidates, bound, table and plot."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.kinds import span_of
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._inspection.candidate_features import _default_candidates
from fknn_jax._inspection.half_samples import (
    LAMBDA_SHARES,
    Entries,
    complementary_halves,
    entries_on,
)
from fknn_jax._inspection.stability import _stability_paths, stability_table
from fknn_jax._inspection.stability_bound import false_selection_bound, selection_rule
from tests.data import SMALL, bumps, sensors

WINDOWS = fk.ensemble([sm.ShortEucl(start, start + 1) for start in range(1, 24, 2)], k=5)
"""Twelve windows that do not overlap, so that each is one candidate."""


def by_feature(model, repeats=4, **options):
    return fk.selection_frequency(model, 0, by="feature", repeats=repeats, **options)


@pytest.fixture(scope="module")
def default_model():
    return fk.fit(*bumps(n_classes=2, height=2.5))


@pytest.fixture(scope="module")
def stability(default_model):
    return by_feature(default_model)


def test_the_bound_by_hand():
    assert false_selection_bound(19, 4, 0.75, 20) == pytest.approx(16 / 19 / 0.95)
    assert false_selection_bound(1000, 50, 0.9, 50) == pytest.approx(2.5 * 0.44 / 1.02)
    assert selection_rule(19, 20, 1)[:2] == (4, 0.75)
    assert selection_rule(19, 20, 0.5)[:2] == (4, 0.875)
    assert selection_rule(19, 20, 100)[:2] == (6, 0.75)
    assert "lowest bound is 0.005" in selection_rule(19, 20, 0.001).obstacle


@pytest.mark.parametrize("tolerated", [0.05, 0.3, 1, 4])
def test_the_rule_keeps_the_tolerance(tolerated):
    for p in (6, 19, 500):
        for repeats in (7, 20):
            q, threshold, bound, _ = selection_rule(p, repeats, tolerated)
            assert 1 <= q <= p / 3
            assert 0.75 <= threshold <= 1
            assert bound <= tolerated


def test_halves_are_complementary_stratified_and_of_whole_groups():
    groups = np.repeat(np.arange(20), 3)
    y, weights = np.minimum(groups // 4, 2), 1.0 * (np.arange(60) < 53)
    cases = read_cases(bumps()[0], y, groups=groups, weights=weights)
    halves = np.array([*complementary_halves(cases, 10, np.random.default_rng(0))])
    assert len(np.unique(halves, axis=0)) == 20
    for first, second in halves.reshape(10, 2, 60):
        assert_array_equal(1 * first + second, weights)
        assert not {*groups[first]} & {*groups[second]}
        assert [len({*groups[first & (y == code)]}) for code in range(3)] == [2, 2, 5]


def test_the_order_of_entry_is_that_of_a_fit_to_the_half():
    (x, y), half = bumps(), np.arange(60) < 30
    options = {"ensemble": WINDOWS, "penalty": fk.Lasso()}
    entries = entries_on(fk.fit(x, y, **options), half, np.random.default_rng(0))
    largest = fk.fit(x[half], y[half], **options).path.lambdas[0]
    active = fk.fit(x[half], y[half], lambdas=largest * LAMBDA_SHARES, **options).path.coef > 0
    expected = {
        f"level between {2 * j + 1} and {2 * j + 2}": active[:, j].argmax()
        for j in np.flatnonzero(active.any(axis=0))
    }
    assert entries.steps == expected
    assert len(expected) > 2
    assert list(entries.steps.values()) == sorted(expected.values())
    assert entries.n_candidates == 12


def test_only_the_first_features_to_enter_count():
    halves = [Entries({"a": 0, "b": 2, "c": 3}, 9, False), Entries({"b": 1}, 9, False)]
    paths = _stability_paths(halves, 2)
    assert paths.keys() == {"a", "b"}
    assert_allclose(paths["b"][[0, 1, 2, -1]], [0, 0.5, 1, 1])


def test_default_members_lie_within_their_segment():
    x = np.random.default_rng(0).normal(size=(60, 100))
    ensemble = fk.presets.automatic(x, np.arange(60) % 2, grid=np.arange(100)[::-1] ** 2)
    names = _default_candidates(ensemble)
    assert len(set(names)) == 15 + 4
    for member, name in zip(ensemble.members, names, strict=True):
        if name.startswith("segment"):
            start, stop = map(float, name.split()[2::2])
            low, high = np.sqrt(span_of(member, ensemble.grids[0]))
            assert np.sqrt(start) - 0.5 <= low < high <= np.sqrt(stop) + 0.5


def test_joint_candidates_do_not_depend_on_the_chosen_channels():
    x, y = sensors()
    ensembles = [fk.presets.automatic(np.roll(x, shift, axis=1), y) for shift in (0, 1)]
    assert ensembles[0] != ensembles[1]
    first, second = ({n for n in _default_candidates(e) if "jointly" in n} for e in ensembles)
    assert first == second
    assert len(first) > 7


def test_the_planted_feature_is_selected_under_its_own_name(default_model, stability):
    found = fk.features(default_model)
    assert {feature.name for feature in found} <= set(stability.names)
    assert len(set(stability.names)) == len(stability.names)
    row = stability.names.index(found[0].name)
    assert stability.selected[row]
    assert stability.rfi[row] == found[0].rfi
    for name in np.array(stability.candidates)[stability.selected]:
        if name.startswith("segment"):
            start, stop = map(float, name.split()[2::2])
            assert start <= 16
            assert stop >= 9
    assert_array_equal(stability.selected, stability.frequency >= stability.threshold)
    assert_array_equal(stability.paths[:, -1], stability.frequency)
    assert f"at most {stability.bound:.2g}" in str(stability)
    assert found[0].name in stability._repr_html_()
    table = pd.DataFrame(stability_table(stability))
    assert table.feature.tolist() == list(stability.names)
    assert table.selected.dtype == bool


@pytest.mark.filterwarnings("ignore::fknn_jax.WeakSignalWarning")
def test_weak_models_on_noise_mostly_select_nothing():
    empty = 0
    for seed in range(6):
        model = fk.fit(*bumps(seed, height=0), ensemble=WINDOWS)
        result = by_feature(model, repeats=10)
        assert result.frequency.any()
        assert ("No feature is selected" in str(result)) != result.selected.any()
        assert ("against chance" in str(result)) == (model.weak_signal and result.selected.any())
        empty += not result.selected.any()
    assert empty >= 4


def test_members_that_cannot_be_selected_are_no_candidates(dtype):
    x, y = bumps()
    x[:, :2] = 0
    penalty_weights = np.r_[1, np.inf, np.ones(4), 0, np.ones(5)]
    model = fk.fit(x.astype(dtype), y, ensemble=WINDOWS, penalty_weights=penalty_weights)
    result = by_feature(model)
    assert result.n_candidates == 9
    assert "level between 13 and 14" not in result.names
    assert "unpenalised" in str(result)


def test_a_loaded_model_gives_the_same_result(model, tmp_path):
    fk.save(model, tmp_path / "model.fknn")
    result, again = by_feature(model), by_feature(fk.load(tmp_path / "model.fknn"))
    assert result.names == again.names
    assert_array_equal(result.paths, again.paths)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": np.arange(60) // 3},
        {"ordinal": True},
        {"max_voters": 24},
        {"penalty": fk.ClassLasso(), "class_weight": "balanced"},
        {"select": "cv"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_the_bump_is_found_with_other_settings(options):
    result = by_feature(fk.fit(*bumps(height=2), ensemble=WINDOWS, **options))
    assert result.selected[0]
    assert result.names[0] in ("level between 11 and 12", "level between 13 and 14")


def test_too_few_candidates_give_no_bound():
    result = by_feature(fk.fit(*bumps(), ensemble=fk.Ensemble(WINDOWS.members[4:7])))
    assert result.bound is None
    assert result.threshold is None
    assert not result.selected.any()
    assert "needs 6 candidate features" in str(result)
    assert "at most" not in str(result)


def test_bad_input_is_named(model):
    for options, message in [
        ({"by": "window"}, "by must be"),
        ({"by": "feature", "share": 0.75}, "holds for halves"),
        ({"by": "feature", "false_selections": np.nan}, "positive number"),
        ({"by": "feature", "repeats": 1}, "at least 2"),
        ({"false_selections": 1}, 'needs by="feature"'),
    ]:
        with pytest.raises(ValueError, match=message):
            fk.selection_frequency(model, 0, **options)
    with pytest.raises(ValueError, match="at least 8 groups"):
        by_feature(fk.fit(*bumps(), ensemble=SMALL, penalty=fk.Lasso(), groups=np.arange(60) // 10))
    with pytest.raises(ValueError, match="no lambda path"):
        by_feature(fk.fit_simple(*bumps(), ensemble=SMALL))
    with pytest.raises(TypeError, match='by="feature"'):
        fk.plot.stability(model)


def test_the_plot_shows_every_path_and_the_threshold(stability):
    ax = fk.plot.stability(stability)
    *paths, threshold = (line.get_ydata() for line in ax.lines)
    assert_array_equal(paths, stability.paths)
    assert threshold[0] == stability.threshold
    assert ax.get_legend().get_texts()[0].get_text().split() == stability.names[0].split()
    plt.close(ax.figure)
