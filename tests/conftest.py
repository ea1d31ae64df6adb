import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")

import jax
import numpy as np
import pytest

import fknn_jax as fk
from tests.data import SMALL, bumps
from tests.shared import shared_file


@pytest.fixture(scope="session", autouse=True)
def _share_compilations(tmp_path_factory):
    """Give all test workers and subprocesses one cache of compiled programs, to save time."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    os.environ.setdefault("FKNN_CACHE_DIR", str(base / "programs"))


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture(scope="session")
def model():
    """Return a lasso model fitted to the `bumps` data, which the whole test session shares."""
    return fk.fit(*bumps(), ensemble=SMALL, penalty=fk.Lasso(), select="aic")


@pytest.fixture(scope="session")
def phoneme():
    return fk.io.read(shared_file("data/phoneme.csv.gz"), label="g")
