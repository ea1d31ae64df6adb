"""Tests that results on a device mesh equal those on a single device.

The mesh has either several devices in one process, or two processes connected over loopback.
"""

import os
import socket
import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._logit.differentiable import differentiable_path
from tests.data import bumps
from tests.quick import quick_environment

ENSEMBLE = fk.ensemble([sm.Eucl(), sm.ShortEucl(9, 16)], k=(1, 5))
ENSEMBLE += fk.ensemble(sm.Eucl(), k=5, covariate=(0, 1))


def results(mesh, under_jit):
    (x, y), new = bumps(n=102), bumps(1, n=70)[0]
    x, new = (np.stack([a, 100 * a[:, ::-1] ** 2], axis=1) for a in (x, new))
    lambdas, tight = np.array([1, 30, 3, 10, 0.3]), {"tol": 1e-5, "mesh": mesh}
    w = fk.posteriors(ENSEMBLE, x, y, 3, mesh=mesh)
    model = fk.fit(
        x, y, ensemble=ENSEMBLE, penalty=fk.Lasso(), select="cv", lambdas=lambdas, **tight
    )
    found = {
        "w": w,
        "coef": fk.fit_path(w, y, lambdas, fk.Lasso(), **tight).coef,
        "cv": model.criteria["cv"],
        "probabilities": fk.predict_proba(model, new, mesh=mesh),
    }
    found |= sharded_results(x, y, new, lambdas, mesh)
    if under_jit:

        def both(x):
            w = fk.posteriors(ENSEMBLE, x, y, 3, mesh=mesh)
            return fk.fit_path(w, y, lambdas, fk.Lasso(), **tight).coef

        with jax.set_mesh(mesh):
            found["jit"] = jax.jit(both)(jax.device_put(x, jax.P("rows")))
            found["coef"] = fk.fit_path(w, y, lambdas, fk.Lasso(), **tight).coef
            found["probabilities"] = fk.predict_proba(model, new)
    return found


def sharded_results(x, y, new, lambdas, mesh):
    """Fit with the cases sharded, assert that no device holds more than its shard, and return
    results.
    """
    w, solver_votes = fk.posteriors(ENSEMBLE, x, y, 3, mesh=mesh, gather=mesh is None), []

    def recording_path(data, *rest):
        solver_votes.append(data.votes)
        return differentiable_path(data, *rest)

    members = ENSEMBLE + fk.ensemble(sm.Ridge(), k=5)
    options = {"ensemble": members, "groups": np.arange(len(y)) // 4, "tol": 1e-5, "mesh": mesh}
    with patch("fknn_jax._fitting.solving.differentiable_path", recording_path):
        models = fk.fit(x, y, **options), fk.fit(x, y, max_voters=64, **options)
    for array in [w, *solver_votes] if mesh else []:
        shards = [len(shard.data) for shard in array.addressable_shards]
        assert shards == [-(-len(y) // mesh.size)] * jax.local_device_count()
    return {
        "split coef": fk.fit_path(w, y, lambdas, fk.Lasso(), True, tol=1e-5).coef,
        "split lambda max": fk.lambda_max(w, y, fk.Lasso(), True),
        "models": [model.coef / model.scale for model in models],
        "sampled probabilities": fk.predict_proba(models[1], new, mesh=mesh),
    }


@pytest.fixture(scope="module")
def expected():
    single = results(None, under_jit=False)
    return single | {"jit": single["coef"]}


def run_workers(tmp_path, processes, devices):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "no_proxy": "127.0.0.1"}
    environment |= quick_environment()
    command = [
        sys.executable,
        "-m",
        "tests.runtime.test_mesh",
        str(tmp_path),
        str(port),
        str(processes),
    ]
    root = Path(__file__).parents[2]
    workers = [
        subprocess.Popen([*command, str(i)], env=environment, cwd=root) for i in range(processes)
    ]
    try:
        assert [worker.wait(400) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.mark.parametrize(("processes", "devices"), [(1, 4), (2, 1)])
def test_equals_a_single_device(processes, devices, expected, tmp_path):
    run_workers(tmp_path, processes, devices)
    for rank in range(processes):
        with np.load(tmp_path / f"{rank}.npz") as found:
            assert found["devices"] == processes * devices
            for name in found.keys() - {"devices"}:
                assert_allclose(
                    found[name], expected[name], atol=0 if name == "w" else 1e-3, err_msg=name
                )


if __name__ == "__main__":
    folder, (port, processes, rank) = sys.argv[1], map(int, sys.argv[2:])
    if processes > 1:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)
    mesh = jax.make_mesh((jax.device_count() // 2, 2), ("rows", "columns"))
    np.savez(f"{folder}/{rank}.npz", devices=mesh.size, **results(mesh, under_jit=processes == 1))
