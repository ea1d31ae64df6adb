"""The shortcuts of the search give the votes that it gives without them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting.permutations import permuted
from fknn_jax._fitting.voting import vote
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._neighbours import jobs, search, single_queries
from fknn_jax._neighbours.index import _group_index
from fknn_jax._runtime.keys import read_key
from tests.data import bumps

METRICS = [sm.Eucl(), sm.ShortEucl(3, 12), sm.Max(), sm.Dtw(), sm.Ridge(), sm.Filters()]
MEMBERS = fk.Ensemble(
    [fk.Member(metric, k, order) for metric in METRICS for k in (1, 5) for order in (0, 1)]
    + [fk.Member(sm.Eucl(), 3, scatter="msc")]
)


def test_folds_and_permutations_share_features_but_not_their_votes(monkeypatch):
    x, y = bumps(0, n=40, n_classes=2)
    x = (
        x * np.random.default_rng(0).uniform(0.5, 2, (40, 1))
        + 5 * (np.arange(40) < 9)[:, None] * x[0]
    )
    cases, ensemble = read_cases(x, y).bound_to(MEMBERS)

    def parts(cases):
        folds = [cases.keeping(np.arange(40) // 10 != fold) for fold in range(2)]
        return [*folds, permuted(cases, read_key(0), 0), permuted(cases, read_key(0), 1)]

    expected = [vote(part, ensemble).values for part in parts(cases)]
    shared = parts(cases.sharing())
    for part, votes in zip(shared[:3], expected, strict=False):
        assert_allclose(vote(part, ensemble).values, votes)
    monkeypatch.setattr(jobs, "embed", None)
    assert_allclose(vote(shared[3], ensemble).values, expected[3])


@pytest.mark.parametrize("n", [40, 520])
def test_single_cases_get_the_votes_that_they_get_in_a_batch(n, monkeypatch):
    x, y = bumps(0, n=n + 6, n_classes=2)
    members = MEMBERS if n < 100 else fk.ensemble([sm.Eucl(), sm.Ridge()], k=(1, 5))
    cases, ensemble = read_cases(x[:n], y[:n]).bound_to(members)
    wanted, calls, original = np.arange(1, len(ensemble)), [], single_queries.vote
    monkeypatch.setattr(
        single_queries, "vote", lambda *a, **k: calls.append(a) or original(*a, **k)
    )

    def votes(rows):
        return search.search_votes(cases, ensemble, wanted, cases.read_new(x[n:][rows]))

    together = votes(slice(None))
    for request, rows in enumerate([[0], [1], [2], [3, 4], [5]], 1):
        assert_allclose(votes(rows), together[:, :, rows], atol=1e-6)
        assert bool(calls) == (request >= single_queries.MIN_REQUESTS)


def test_one_large_group_does_not_enlarge_the_others():
    groups = np.r_[np.zeros(100, int), 1 + np.arange(60) // 3, 21 + np.arange(140)]
    table = _group_index(groups)
    rows = [row[row >= 0] for row in table if row[0] >= 0]
    assert (len(rows), sorted(np.concatenate(rows))) == (2, list(range(160)))
    assert not {*groups[rows[0]]} & {*groups[rows[1]]}


def test_ridge_leaves_out_groups_of_very_different_sizes():
    x, y = bumps(0, n=40, n_classes=2, height=1)
    groups = np.r_[np.zeros(12, int), 1 + np.arange(12) // 3, 5 + np.arange(16)]
    cases, ensemble = read_cases(x, y, groups=groups).bound_to(fk.ensemble(sm.Ridge(), k=3))
    before = vote(cases, ensemble).values
    for group in (0, 2, 9):
        flipped = read_cases(x, np.where(groups == group, 1 - y, y), groups=groups)
        after = vote(flipped.bound_to(ensemble)[0], ensemble).values
        assert_allclose(after[..., groups == group], before[..., groups == group], atol=1e-6)
        assert not np.allclose(after, before)


def test_held_out_cases_are_predicted_as_new_cases_would_be():
    x, y = bumps(0, n=40, n_classes=2, height=2)
    members, folds = fk.ensemble([sm.Eucl(), sm.Ridge()], k=(3, 5)), np.arange(40) // 10
    found = fk.validate(fk.fit(x, y, ensemble=members, select=0.1, test=False), folds=folds)
    alone = fk.fit(x, y, ensemble=members, select=0.1, test=False, weights=1.0 * (folds != 2))
    assert_allclose(
        found.probabilities[folds == 2], fk.predict_proba(alone, x[folds == 2]), atol=1e-4
    )
