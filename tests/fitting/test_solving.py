"""Tests of how the solver is prepared while the neighbours are being searched."""

import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax._fitting import pipeline, solving
from fknn_jax._fitting.voting import VoterSet, Votes, distinct_members
from fknn_jax._runtime.split import Split


def test_the_precompiled_solver_serves_a_fit_that_screens_out_most_members(monkeypatch):
    rng, n, shapes = np.random.default_rng(0), 520, []
    y = np.arange(n) % 2

    def vote(cases, ensemble, mesh):
        first = rng.uniform(0, 0.5, (len(distinct_members(ensemble)), n)).astype(np.float32)
        first[:5] += y / 2  # Only five members know the classes.
        values = np.stack([1 - first, first], axis=1)
        return Votes(values, ensemble, VoterSet.all_of(cases), Split(n))

    def stop(data, penalty, factors, free):
        shapes.append(data.votes.shape)
        assert np.isfinite(factors).sum() < 128
        raise InterruptedError

    monkeypatch.setattr(pipeline, "vote", vote)
    monkeypatch.setattr(solving, "_precompile", lambda shape, *_: shapes.append(shape))
    monkeypatch.setattr(solving, "largest_lambda", stop)
    with pytest.raises(InterruptedError):
        fk.fit(rng.normal(size=(n, 64)), y)
    expected, used = shapes
    assert used == expected
