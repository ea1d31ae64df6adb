import gc
import weakref

import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax._runtime import compiling
from fknn_jax._runtime.compiling import MAX_PROGRAMS, compiled
from tests.data import compilations


def test_old_programs_are_released():
    class Marker:
        pass

    @compiled(n_static=1)
    def identity(marker, x):
        return x

    identity(None, np.zeros(2))  # The first program of a process also tests the XLA options.
    marker = Marker()
    alive = weakref.ref(marker)
    with compilations() as seen:
        identity(marker, np.zeros(1))
        identity(marker, np.ones(1))
    assert len(seen) == 1
    del marker
    for size in range(MAX_PROGRAMS):
        identity(None, np.zeros(size))
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("n", [40, 520])
def test_time_warping_is_compiled_with_full_optimisation(n, monkeypatch):
    options, program = [], compiling._program

    def record(signature, device):
        is_warping = "_WarpingDistance" in str(signature.structure)
        if is_warping and signature.function.__name__ in ("_between", "_measure"):
            options.append(signature.options)
        return program(signature, device)

    monkeypatch.setattr(compiling, "_program", record)
    curves = np.random.default_rng(0).normal(size=(n, 12))
    fk.posteriors(fk.ensemble(fk.semimetrics.Dtw(), k=1), curves, np.arange(n) % 2, 2)
    assert set(options) == {()}
