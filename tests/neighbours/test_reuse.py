"""What a model caches between predictions, and how the search is queued on an accelerator."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._model.model import training_of
from fknn_jax._neighbours import search, tiled_search
from fknn_jax._runtime import caches
from tests.data import SMALL, bumps

ENSEMBLE = fk.ensemble([sm.Eucl(), sm.Ridge(0.05), sm.Max()], k=(1, 5))
(X, Y), NEW = bumps(), bumps(1)[0]


@pytest.fixture
def learn_calls(monkeypatch):
    """A list that grows by one entry whenever the search prepares its training cases."""
    calls, learn = [], tiled_search.learn
    monkeypatch.setattr(
        tiled_search, "learn", lambda *arguments: calls.append(1) or learn(*arguments)
    )
    return calls


def test_a_model_prepares_its_training_cases_once_and_frees_them_when_deleted(learn_calls):
    model = fk.fit(X, Y, ensemble=ENSEMBLE)
    first = fk.predict_proba(model, NEW)
    learn_calls.clear()
    assert_array_equal(fk.predict_proba(model, NEW[:1]), first[:1])
    assert not learn_calls
    assert_array_equal(fk.predict_proba(pickle.loads(pickle.dumps(model)), NEW), first)
    kept = weakref.ref(training_of(model).cases.caches)
    del model
    gc.collect()
    assert kept() is None


def test_what_does_not_fit_in_memory_is_learned_again(learn_calls, monkeypatch):
    expected = fk.predict_proba(fk.fit(X, Y, ensemble=ENSEMBLE), NEW)
    monkeypatch.setattr(caches, "MAX_BYTES", 0)
    model = fk.fit(X, Y, ensemble=ENSEMBLE)
    for _ in range(2):
        learn_calls.clear()
        assert_array_equal(fk.predict_proba(model, NEW), expected)
        assert learn_calls


def test_threads_can_share_a_model():
    model, other = (fk.fit(X, Y, ensemble=ENSEMBLE) for _ in range(2))
    with ThreadPoolExecutor(6) as pool:
        rows = list(pool.map(lambda curve: fk.predict_proba(model, curve[None]), NEW))
    assert_array_equal(np.concatenate(rows), fk.predict_proba(other, NEW))


def test_off_the_cpu_all_work_is_queued_before_one_wait(monkeypatch):
    expected, events = fk.posteriors(SMALL, X, Y, 3), []
    vote, device_get = tiled_search.vote, jax.device_get
    monkeypatch.setattr(search, "on_cpu", lambda: False)
    monkeypatch.setattr(tiled_search, "vote", lambda *a: events.append("queue") or vote(*a))
    monkeypatch.setattr(jax, "device_get", lambda a: events.append("wait") or device_get(a))
    assert_array_equal(fk.posteriors(SMALL, X, Y, 3), expected)
    assert events.index("wait") == len(events) - 1 > 3


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_posteriors_and_fit_path_lower_for_accelerators(platform):
    kinds = [
        sm.Eucl(),
        sm.Max(),
        sm.Sorted(1, 9),
        sm.Dtw(),
        sm.Spectrum(),
        sm.Ridge(on=sm.Filters()),
    ]

    def both(x, codes):
        w = fk.posteriors(fk.ensemble(kinds, k=5), x, codes, 3)
        return fk.fit_path(w, codes, np.array([3.0, 1.0]), fk.Cats()).coef

    exported = jax.export.export(jax.jit(both), platforms=[platform])(*bumps(n=300))
    assert (exported.platforms, exported.out_avals[0].shape) == ((platform,), (2, 2, 6))
