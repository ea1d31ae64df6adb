"""The subsampled fit, compared with plain NumPy. A small `max_voters` imitates a large data set."""

import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._inputs.sampling import stratified_group_folds, stratified_order
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._model.model import training_of
from fknn_jax._neighbours import sampled_search, search
from fknn_jax._neighbours.sampled_search import SampledSearch
from tests.data import T, bumps

VOTERS = 64
MEMBERS = fk.ensemble([sm.Eucl(), sm.Ridge(0.5)], k=(3, 5))
TRAPEZOID = np.sqrt(np.r_[0.5, np.ones(T - 2), 0.5])


def knn_votes(train, labels, query, k, allowed):
    """Return the class frequencies among each query's k nearest `allowed` training cases."""
    distances = np.where(allowed, np.linalg.norm(query[:, None] - train, axis=2), np.inf)
    return np.eye(3)[labels[np.argsort(distances, axis=1)[:, :k]]].mean(axis=1).T


def ridge_slopes(x, y, weights):
    """Return the coefficients of the regression that `Ridge(0.5)` fits, computed in NumPy."""
    z = x - np.average(x, axis=0, weights=weights)
    spread = np.sqrt(np.average(z**2, axis=0, weights=weights))
    scale = 1 / (spread + 0.1 * spread.mean())
    scale /= np.linalg.norm(scale * spread)
    z = z * scale
    return scale[:, None] * np.linalg.solve(
        z.T * weights @ z + 0.5 * np.eye(T), z.T * weights @ np.eye(3)[y]
    )


@pytest.fixture(scope="module")
def model():
    return fk.fit(*bumps(n=300), ensemble=MEMBERS, max_voters=VOTERS)


@pytest.fixture(scope="module")
def default():
    return fk.fit(*bumps(n=600, height=2), max_voters=VOTERS)


def test_a_sample_keeps_rare_classes_and_all_groups():
    y = np.r_[np.zeros(990, int), np.ones(10, int)]
    groups = np.r_[np.zeros(900, int), np.arange(100) % 20 + 1]
    cases = read_cases(np.arange(1000.0)[:, None], y, groups=groups)
    rows = stratified_order(cases, 0)[:40]
    assert np.bincount(y[rows]).tolist() == [30, 10]
    assert len({*groups[rows]}) == 21
    assert {*stratified_order(cases, 1)[:40]} != {*rows}
    assert y[stratified_order(read_cases(np.arange(1000.0)[:, None], y), 0)[:20]].sum() == 10


def test_folds_keep_groups_whole_and_spread_a_rare_class():
    groups, y = np.arange(200) // 10, np.zeros(200, int)
    y[[0, 50, 100, 150, 190]] = 1
    folds = stratified_group_folds(read_cases(np.arange(200.0)[:, None], y, groups=groups), 5, 0)
    assert sorted(folds[y == 1]) == [0, 1, 2, 3, 4]
    assert (np.ptp(folds.reshape(20, 10), axis=1) == 0).all()


@pytest.mark.parametrize("size", [1, 3])
def test_training_votes_exclude_the_group_of_the_case_and_the_labels_of_its_fold(size, monkeypatch):
    monkeypatch.setattr(sampled_search, "QUERIES_IN_MEMORY", 2 * sampled_search.BATCH)
    (x, y), groups = bumps(n=300), np.arange(300) // size
    weights = np.r_[0, np.tile([0.5, 1.5], 150)[1:-1], 1.5]
    cases = read_cases(x, y, groups=groups if size > 1 else None, weights=weights)
    cases, ensemble = cases.bound_to(MEMBERS)
    rows, weights = np.arange(1, 257, 4), weights / weights[1:].mean()
    search = SampledSearch(cases, rows, ensemble, np.arange(4), 0)
    x = x * TRAPEZOID
    euclidean, _, _, regressed = search.votes(np.arange(4), np.arange(300))
    allowed = groups[:, None] != groups[rows]
    assert_allclose(euclidean, knn_votes(x[rows], y[rows], x, 3, allowed), atol=1e-6)
    for fold in range(-1, 5):
        in_fold = search.folds == fold
        scores = x @ ridge_slopes(x[~in_fold], y[~in_fold], weights[~in_fold])
        expected = knn_votes(scores[rows], y[rows], scores[in_fold], 5, allowed[in_fold])
        assert_allclose(regressed[:, in_fold], expected, atol=1e-6)


def test_voters_are_filtered_once_and_vote_as_in_an_exact_search(monkeypatch):
    (x, y), rows = bumps(n=1400), np.arange(0, 1400, 2)
    members = fk.ensemble([sm.Filters(), sm.Ridge(on=sm.Filters())], k=3)
    exact = fk.posteriors(members, x[rows], y[rows], 3)
    cases, ensemble = read_cases(x, y).bound_to(members)
    search = SampledSearch(cases, rows, ensemble, np.arange(2), 0)
    among_others = search.votes(np.arange(2), np.arange(1400))
    monkeypatch.delattr("fknn_jax._neighbours.jobs.embed")
    alone = search.votes(np.arange(2), rows)
    assert_allclose(alone, among_others[:, :, rows], atol=1e-6)
    assert_allclose(alone[0].T, exact[:, :, 0], atol=1e-6)


def test_all_voters_vote_when_their_batches_do_not_fill_the_padded_size():
    (x, y), rows = bumps(n=8200), np.r_[0, 511, 512, 8191, 8192, 8199]
    cases, ensemble = read_cases(x, y).bound_to(MEMBERS)
    [found] = SampledSearch(cases, np.arange(8200), ensemble, np.arange(1), 0).votes(
        np.arange(1), rows
    )
    x, others = x * TRAPEZOID, rows[:, None] != np.arange(8200)
    assert_allclose(found, knn_votes(x, y, x[rows], 3, others), atol=1e-6)


def test_predictions_use_the_voters_and_regressions_fitted_on_all_cases(model, monkeypatch):
    monkeypatch.setattr(search, "QUERIES_IN_MEMORY", 64)
    (x, y), new, rows = bumps(n=300), bumps(1, n=150)[0], training_of(model).population.voters
    x, seen = x * TRAPEZOID, new * TRAPEZOID
    maps = np.eye(T), ridge_slopes(x, y, np.ones(300))
    votes = [knn_votes(x[rows] @ a, y[rows], seen @ a, k, True) for k in (3, 5) for a in maps]
    scores = np.einsum("p,pgm->mg", model.coef / model.scale, votes)
    expected = jax.nn.softmax(scores + np.r_[model.path.intercept[-1], 0][None])
    assert model.coef[1::2].any()
    assert_allclose(fk.predict_proba(model, new), expected, atol=1e-5)
    assert_allclose(fk.predict_proba(model, new[:1]), expected[:1], atol=1e-5)
    assert_allclose(jax.jit(fk.predict_proba)(model, new[:9]), expected[:9], atol=1e-5)


def test_an_explanation_names_training_cases(model):
    found, rows = fk.explain(model, bumps(1)[0]), training_of(model).population.voters
    assert found.influence.shape == (300,)
    assert found.influence[rows].sum() == pytest.approx(1)
    assert_allclose(found.baseline + found.by_neighbour.sum(axis=0), found.scores, atol=1e-5)


def test_all_cases_are_validated_and_saved(model, tmp_path):
    fk.save(model, tmp_path / "model")
    loaded, new = fk.load(tmp_path / "model"), bumps(1)[0]
    assert_array_equal(fk.predict_proba(loaded, new), fk.predict_proba(model, new))
    assert fk.validate(loaded, folds=2).confusion.sum() == 300
    assert f"on 300 cases of 3 classes (0, 1, 2)\nSubsampled with key 0: {VOTERS} of" in str(loaded)


def test_the_key_decides_the_sample(model):
    fits = (fk.fit(*bumps(n=300), ensemble=MEMBERS, max_voters=VOTERS, key=k) for k in (0, 1))
    assert [np.array_equal(refitted.coef, model.coef) for refitted in fits] == [True, False]


def test_a_given_ensemble_is_searched_exactly_unless_asked():
    x, y = bumps(n=2100)
    assert "Subsampled" not in str(fk.fit(x, y, ensemble=fk.ensemble(sm.Mean(), k=3)))
    with pytest.raises(ValueError, match="only 3 cases can be neighbours under max_voters"):
        fk.fit(x, y, ensemble=MEMBERS, max_voters=4)


def test_cross_validation_covers_all_cases():
    x, y = bumps(n=300, height=4)
    model = fk.fit(x, y, ensemble=MEMBERS, max_voters=VOTERS, select="cv", folds=2)
    assert (model.out_of_fold.argmax(axis=1) == y).mean() > 0.9


def test_the_default_fit_preselects_its_members(default):
    new, truth = bumps(1, n=300, height=2)
    assert "distances were preselected on samples; 64 of the cases vote" in str(default)
    assert np.count_nonzero(default.path.coef.any(axis=0)) <= 32 * 4 < len(default.ensemble)
    assert (fk.predict(default, new) == truth).mean() > 0.9
    assert fk.importance_along_grid(default)[0].sum() == pytest.approx(100)
    assert fk.typicality(default, new[:1] + 50) < 0.05


def test_noise_is_a_weak_signal():
    x, y = bumps(n=600, height=0)
    with pytest.warns(fk.WeakSignalWarning):
        fk.fit(x, y, max_voters=VOTERS, max_features=5)


def test_a_mapped_file_is_not_copied(model, tmp_path):
    x, y = bumps(n=40_000)
    np.save(tmp_path / "x.npy", np.tile(x, 16).astype(np.float32))
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r")
    tracemalloc.start()
    cases = read_cases(mapped, y).bound_to(MEMBERS)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.shares_memory(cases.x[0].values, mapped)
    assert peak < mapped.nbytes / 2


def test_an_outlier_that_is_not_a_voter_only_causes_a_warning():
    x, y = bumps(n=300, height=3)
    x[stratified_order(read_cases(x, y), 0)[-1], 2] = 1e30
    with pytest.warns(UserWarning, match="far beyond"):
        model = fk.fit(x, y, ensemble=MEMBERS, max_voters=VOTERS)
    new, truth = bumps(1, n=300, height=3)
    assert np.mean(fk.predict(model, new) == truth) > 0.9
