"""Tests that the user's JAX settings apply in the library's threads and compiled programs."""

import jax
import numpy as np

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._runtime import compiling
from fknn_jax._runtime.threads import run_all
from tests.data import bumps


def test_threads_inherit_the_settings():
    def settings():
        return jax.config.jax_disable_jit, jax.config.jax_default_matmul_precision

    with jax.disable_jit(), jax.default_matmul_precision("bfloat16"):
        assert run_all([settings], "") == [(True, "bfloat16")]
    assert run_all([settings], "") == [(False, None)]


def test_the_key_of_a_stored_program_depends_on_the_settings(monkeypatch):
    keys, program_key = [], compiling.program_key
    monkeypatch.setattr(compiling, "program_key", lambda *a: keys.append(program_key(*a)))
    y = bumps()[1]
    for precision in ("bfloat16", "tensorfloat32"):
        with jax.default_matmul_precision(precision):
            fk.lambda_max(np.eye(3)[y][:, :, None], y, fk.Lasso())
    assert len(set(keys)) == 2
    assert None not in keys


def test_a_users_function_multiplies_in_full_precision_unless_told_otherwise():
    seen = []

    def feature(curve, grid):
        seen.append(jax.config.jax_default_matmul_precision)
        return curve[0]

    members = fk.ensemble(sm.Feature(feature), k=5)
    fk.posteriors(members, *bumps(), 3)
    assert seen[-1] == "highest"
    with jax.default_matmul_precision("bfloat16"):
        fk.posteriors(members, *bumps(), 3)
    assert seen[-1] == "bfloat16"
