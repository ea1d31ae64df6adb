"""Tests of the on-disk cache of compiled programs."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._runtime import compiling, identity, store
from fknn_jax.semimetrics._distances import euclidean
from tests.data import bumps, compilations

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("FKNN_CACHE_DIR", str(tmp_path / "programs"))
    return tmp_path / "programs"


def compiles():
    """Clear the in-memory cache, run and check a small program, and return whether it compiled."""
    compiling._program.cache_clear()
    with compilations() as seen:
        found = compiling.compiled()(euclidean)(np.zeros((8, 1)), np.ones((8, 1)), np.int32(8))
    assert found == pytest.approx(8**0.5)
    return bool(seen)


@posix
def test_a_program_is_compiled_once_and_kept_private(folder):
    assert [compiles(), compiles()] == [True, False]
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0]


def test_an_empty_setting_switches_the_cache_off(tmp_path, monkeypatch):
    monkeypatch.setenv("FKNN_CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert [compiles(), compiles(), list(tmp_path.iterdir())] == [True, True, []]
    monkeypatch.delenv("FKNN_CACHE_DIR")
    assert store.folder() == tmp_path / "fknn_jax"


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b[:99] + b"!" + b[100:], lambda b: b""]
)
def test_a_damaged_entry_is_replaced(damage, folder):
    compiles()
    [entry] = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@posix
def test_an_entry_that_others_can_write_is_not_loaded(folder):
    compiles()
    next(folder.iterdir()).chmod(0o777)
    assert compiles()


@posix
@pytest.mark.parametrize("flaw", ["mode", "owner"])
def test_a_folder_that_others_can_write_is_not_used_and_is_named_once(flaw, folder, monkeypatch):
    compiles()
    if flaw == "mode":
        folder.chmod(0o775)
    else:
        monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match=folder.name):
        assert compiles()
    assert compiles()


def test_the_key_has_the_compilers_flags_and_the_processor(monkeypatch):
    def key():
        identity._environment.cache_clear()
        return identity.program_key((1,), jax.devices()[0])

    keys = [key()]
    with monkeypatch.context() as patched:
        patched.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
        keys.append(key())
        for flags in ("sse2", "sse2 avx2"):
            patched.setattr(identity.Path, "read_text", lambda _, flags=flags: f"flags : {flags}")
            keys.append(key())
    assert len({*keys}) == 4
    assert key() == keys[0]


def test_programs_from_the_persistent_cache_of_jax_are_not_stored_broken(tmp_path):
    code = """
import numpy as np
from fknn_jax._runtime.compiling import compiled
from fknn_jax.semimetrics._distances import euclidean
print(compiled()(euclidean)(np.zeros((8, 1)), np.ones((8, 1)), np.int32(8)) ** 2)
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PERSISTENT_CACHE_MIN_ENTRY_SIZE_BYTES": "-1",
    }
    for name in ("first", "second", "second"):
        environment = os.environ | settings | {"FKNN_CACHE_DIR": str(tmp_path / name)}
        done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        assert float(done.stdout.strip(b"[]\r\n")) == pytest.approx(8), done.stderr
    assert list((tmp_path / "first").iterdir())


def test_a_full_disk_only_causes_recompilation(folder, monkeypatch):
    def full(*arguments):
        raise OSError("no space left")

    monkeypatch.setattr(os, "replace", full)
    assert [compiles(), compiles(), list(folder.iterdir())] == [True, True, []]


def test_another_release_or_machine_compiles_again(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(identity, "_environment", lambda device: "another release or machine")
    assert compiles()


def test_the_oldest_entries_are_evicted_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 2500)
    for age, key in enumerate("abc"):
        store.save(key, bytes(1000))
        (folder / "notes").write_bytes(bytes(9000))
        os.utime(folder / (key + store.SUFFIX), (age, age))
    assert sorted(path.stem for path in folder.iterdir()) == ["b", "c", "notes"]


def test_a_users_function_is_never_stored():
    device = jax.devices()[0]
    assert identity.program_key((sm.Eucl().embed, 1), device)
    assert not identity.program_key((sm.Feature(lambda curve, grid: curve[0]).embed,), device)
    assert not identity.program_key((jax.tree.structure({"a": 1, "b": bumps}), bumps), device)


def test_a_new_process_compiles_nothing_for_data_of_another_shape():
    """A new process loads every program from disk, including one that needs LAPACK linked first."""
    compiling._program.cache_clear()  # Other tests may have stored programs in other folders.
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(56, 150)).cumsum(axis=1), np.arange(56) % 2
    everything = fk.presets.automatic(x, y)
    fk.posteriors(everything, x, y, 2, x)
    fk.fit(x + 50 * y[:, None], y)
    fk.posteriors(fk.ensemble(sm.Pca(2)), *bumps(), 3)
    code = """
import numpy as np, fknn_jax as fk
from tests.data import bumps, compilations
x, y = np.random.default_rng(1).normal(size=(33, 411)).cumsum(axis=1), np.arange(33) % 5
with compilations() as seen:
    fk.predict(fk.fit(x + 50 * y[:, None], y), x[:20])
    fk.posteriors(fk.ensemble(fk.semimetrics.Pca(2)), *bumps(), 3)
assert not seen, seen
"""
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
