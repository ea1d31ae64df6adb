import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.cross_decomposition import PLSRegression

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import T, bumps

ROOT_WEIGHTS = np.sqrt(np.r_[0.5, np.ones(T - 2), 0.5])
SUPERVISED = [sm.Pls(3), sm.Ridge(0.05)]
GROUPS = np.random.default_rng(0).integers(0, 9, 60)


def refitted_scores(metric, x, y, kept):
    """Return the predicted class indicators of all cases, from a new fit on the `kept` cases."""
    x, targets = x * ROOT_WEIGHTS, np.eye(y.max() + 1)[y]
    if isinstance(metric, sm.Pls):
        return (
            PLSRegression(3, scale=False, tol=1e-24, max_iter=10**4)
            .fit(x[kept], targets[kept])
            .predict(x)
        )
    z = (x - x.mean(axis=0)) / (x.std(axis=0) + 0.1 * x.std(axis=0).mean())
    z = np.c_[z / np.sqrt((z**2).sum(axis=1).mean()), np.ones(len(z))]
    normal = z[kept].T @ z[kept] + metric.shrinkage * np.eye(T + 1)
    return z @ np.linalg.solve(normal, z[kept].T @ (targets[kept] - targets.mean()))


@pytest.mark.parametrize("groups", [None, GROUPS], ids=["cases", "groups"])
@pytest.mark.parametrize("metric", SUPERVISED, ids=str)
def test_equals_refitting_without_the_case(metric, groups, x64):
    x, y = bumps()
    w = fk.posteriors(fk.ensemble(metric, k=5), x, y, 3, groups=groups)
    group_of = np.arange(60) if groups is None else groups
    for i in range(0, 60, 3):
        kept = group_of != group_of[i]
        scores = refitted_scores(metric, x, y, kept)
        distances = np.linalg.norm(scores[kept] - scores[i], axis=1)[None]
        assert_allclose(w[i, :, 0], reference.vote(distances, y[kept], 3, 5)[0], atol=1e-9)


def test_ridge_equals_refitting_with_many_classes(x64):
    x, y, metric = bumps()[0], np.arange(60) % 19, sm.Ridge(0.05)
    w = fk.posteriors(fk.ensemble(metric, k=5), x, y, 19)
    for i in range(0, 60, 6):
        kept = np.arange(60) != i
        scores = refitted_scores(metric, x, y, kept)
        distances = np.linalg.norm(scores[kept] - scores[i], axis=1)[None]
        assert_allclose(w[i, :, 0], reference.vote(distances, y[kept], 19, 5)[0], atol=1e-9)


@pytest.mark.parametrize("metric", SUPERVISED, ids=str)
def test_a_cases_own_label_never_reaches_its_posterior(metric):
    x, y = bumps()
    ensemble = fk.ensemble(metric, k=5)
    w = fk.posteriors(ensemble, x, y, 3)
    for i in range(0, 60, 6):
        changed = np.where(np.arange(60) == i, (y + 1) % 3, y)
        assert_allclose(fk.posteriors(ensemble, x, changed, 3)[i], w[i], atol=1e-6)


@pytest.mark.parametrize("metric", [sm.Pls(10), sm.Ridge(0.001)], ids=str)
def test_permuted_labels_give_chance_accuracy(metric):
    rng = np.random.default_rng(0)
    x, ensemble = rng.normal(size=(60, 200)), fk.ensemble(metric, k=5)
    left_out, included = [], []
    for _ in range(10):
        y = rng.permutation(60) % 2
        left_out.append(np.mean(np.argmax(fk.posteriors(ensemble, x, y, 2)[:, :, 0], axis=1) == y))
        included.append(
            np.mean(np.argmax(fk.posteriors(ensemble, x, y, 2, x)[:, :, 0], axis=1) == y)
        )
    assert np.mean(included) > 0.99  # Cases that are not left out show the effect of a leak.
    assert np.mean(left_out) < 0.55


def test_lapack_is_never_batched():
    """Concurrent batched LAPACK calls can deadlock XLA's thread pool."""
    x, y = bumps()
    ensemble = fk.ensemble([*SUPERVISED, sm.Pca(2)], k=1, derivative=range(8))
    program = jax.jit(lambda x: fk.posteriors(ensemble, x, y, 3, groups=GROUPS)).lower(x).as_text()
    calls = [line for line in program.splitlines() if "@lapack" in line]
    assert len(calls) >= 2
    assert not [line for line in calls if re.search(r"tensor<\d+x\d+x\d+", line)]
