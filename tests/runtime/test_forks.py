import os

import pytest

import fknn_jax as fk
from tests.data import SMALL, bumps


def test_a_fork_gets_an_error_instead_of_waiting(monkeypatch):
    x, y = bumps()
    model = fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso())
    child = os.getpid() + 1
    with monkeypatch.context() as forked:
        forked.setattr(os, "getpid", lambda: child)
        with pytest.raises(RuntimeError, match=r"fork.*spawn"):
            fk.predict(model, x)
