"""Tests of saving and loading models, including files from earlier releases."""

import datetime
import io
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._model.migrations import upgrade
from fknn_jax._model.model import training_of
from tests.data import SMALL, bumps

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rewritten(path, name, content):
    """Replace the entry `name` of a model file by `content`, and return the file's path."""
    with zipfile.ZipFile(path) as archive:
        entries = {entry: archive.read(entry) for entry in archive.namelist()} | {name: content}
    with zipfile.ZipFile(path, "w") as archive:
        for entry, data in entries.items():
            archive.writestr(entry, data)
    return path


@pytest.fixture
def saved(model, tmp_path):
    fk.save(model, tmp_path / "model.fknn")
    return tmp_path / "model.fknn"


def test_a_new_process_predicts_identically(dtype, tmp_path):
    x, y = bumps()
    model = fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso(), select="aic")
    fk.save(model, tmp_path / "m")
    np.save(tmp_path / "x.npy", new := bumps(1)[0])
    code = "import fknn_jax as fk, numpy as np\n"
    code += "np.save('p', fk.predict_proba(fk.load('m'), np.load('x.npy')))"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_array_equal(np.load(tmp_path / "p.npy"), fk.predict_proba(model, new))


@pytest.mark.parametrize("version", [1, 2])
def test_versions_1_and_2_load_completely(version, tmp_path):
    """Both fixture files hold the same model, which has every semi-metric and optional part of the
    format. Never regenerate them.
    """
    functions = {
        "energy": lambda x, t: (x**2).sum(),
        "largest gap": lambda a, b, t: abs(a - b).max(),
    }
    model = fk.load(FIXTURES / f"version_{version}.fknn", functions=functions)
    expected = json.loads((FIXTURES / "version_1.json").read_text())
    assert [str(member) for member in model.ensemble.members] == expected["members"]
    assert model.classes.tolist() == ["low", "mid", "high"]
    assert model.at("cv_1se").lambda_ == pytest.approx(expected["lambda_1se"])
    assert model.out_of_fold.shape == (48, 3)
    assert fk.importance(model).min() > 0
    assert_allclose(fk.predict_proba(model, expected["x"]), expected["probabilities"], atol=1e-4)

    fk.save(model, tmp_path / "again")
    again = fk.load(tmp_path / "again", functions=functions)
    jax.tree.map(assert_array_equal, again, model)


def test_version_3_keeps_joint_members_and_stretching():
    """The fixture's model combines three channels in every supported way, and uses the recordings'
    duration. Never regenerate the file.
    """
    model = fk.load(FIXTURES / "version_3.fknn")
    expected = json.loads((FIXTURES / "version_3.json").read_text())
    assert [str(member) for member in model.ensemble.members] == expected["members"]
    assert fk.importance(model).min() > 0
    new = [np.array(recording) for recording in expected["x"]]
    assert_allclose(fk.predict_proba(model, new), expected["probabilities"], atol=1e-4)


def test_version_4_keeps_its_sample_and_its_regressions():
    """The fixture's model uses 64 of its 150 cases as neighbours, and has a single-channel and a
    multichannel regression member. Never regenerate the file.
    """
    model = fk.load(FIXTURES / "version_4.fknn")
    expected = json.loads((FIXTURES / "version_4.json").read_text())
    assert fk.importance(model).min() > 0
    assert_allclose(fk.predict_proba(model, expected["x"]), expected["probabilities"], atol=1e-4)


def test_version_5_keeps_its_options_and_its_shrinkage():
    """The fixture's model has an explicit penalty and `test=True`, and was shrunk because its
    signal was borderline. Never regenerate the file.
    """
    model = fk.load(FIXTURES / "version_5.fknn")
    expected, recipe = (
        json.loads((FIXTURES / "version_5.json").read_text()),
        training_of(model).recipe,
    )
    assert_allclose(fk.predict_proba(model, expected["x"]), expected["probabilities"], atol=1e-4)
    assert model.shrinkage == expected["shrinkage"] < 1
    assert (recipe.test, recipe.prefer_local, recipe.screen) == (True, True, False)
    assert (recipe.share, recipe.seed) == (0.1, 11)


def test_the_guarded_flag_of_version_4_turns_on_the_permutation_test(saved):
    with zipfile.ZipFile(saved) as archive:
        header = json.loads(archive.read("model.json")) | {"version": 4}
    del header["recipe"]["test"], header["recipe"]["prefer_local"], header["recipe"]["share"]
    header["recipe"] |= {"guarded": True, "select": 0.2}
    recipe = training_of(fk.load(rewritten(saved, "model.json", json.dumps(header)))).recipe
    assert (recipe.test, recipe.prefer_local, recipe.share) == (True, False, 0.2)


def test_an_old_model_with_terms_does_not_claim_to_have_been_tested():
    header = {"version": 4, "unpenalised": ["age"], "recipe": {"guarded": True, "select": 0.2}}
    upgrade(header, {})
    assert not header["recipe"]["test"]


@pytest.mark.parametrize("labels", [["é", 2, 3.5], [(1, "a"), b"\xff", datetime.date(2020, 1, 2)]])
def test_labels_survive_saving_and_loading(labels, tmp_path):
    x, y = bumps()
    model = fk.fit_simple(x, [labels[code] for code in y], ensemble=SMALL)
    fk.save(model, tmp_path / "m")
    loaded = fk.load(tmp_path / "m")
    assert fk.predict(loaded, x).tolist() == fk.predict(model, x).tolist()
    assert repr(loaded) == repr(model)


def test_functions_must_be_supplied_and_distinctly_named(tmp_path):
    with pytest.raises(ValueError, match=r"functions=\{'energy'"):
        fk.load(FIXTURES / "version_1.fknn")
    same_name = fk.ensemble([sm.Feature(lambda x, t: x[11]), sm.Feature(lambda x, t: x[12])], k=5)
    with pytest.raises(ValueError, match="name="):
        fk.save(fk.fit_simple(*bumps(), ensemble=same_name), tmp_path / "m")


def test_damaged_files_never_load_as_another_model(saved, model):
    content, rng = saved.read_bytes(), np.random.default_rng(0)
    for size in (0, 10, len(content) // 2, len(content) - 1):
        saved.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated, damaged or not a fknn_jax model"):
            fk.load(saved)
    refused = 0
    for position in [
        *rng.integers(len(content), size=100),
        *range(len(content) - 1200, len(content), 3),
    ]:
        saved.write_bytes(
            content[:position] + bytes([content[position] ^ 0x55]) + content[position + 1 :]
        )
        try:
            loaded = fk.load(saved)
        except ValueError:
            refused += 1
        else:
            jax.tree.map(assert_array_equal, loaded, model)
    assert refused > 100


def test_other_formats_and_newer_versions_are_refused(saved, tmp_path):
    np.savez(tmp_path / "other.npz", a=1)
    with pytest.raises(ValueError, match="not a fknn_jax model"):
        fk.load(tmp_path / "other.npz")
    with pytest.raises(ValueError, match="version 99, from a newer release"):
        fk.load(rewritten(saved, "model.json", '{"format": "fknn_jax model", "version": 99}'))


def test_loading_never_unpickles(saved, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.save(buffer := io.BytesIO(), np.array([Marker()]), allow_pickle=True)
    with pytest.raises(ValueError, match="damaged"):
        fk.load(rewritten(saved, "scale.npy", buffer.getvalue()))
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(saved, model, monkeypatch):
    def full(descriptor):
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        fk.save(model.at("bic"), saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_stays_private(saved, model):
    saved.chmod(0o600)
    fk.save(model, saved)
    assert saved.stat().st_mode & 0o777 == 0o600


def test_a_model_too_large_is_not_called_damaged(saved):
    with zipfile.ZipFile(saved) as archive:
        header = json.loads(archive.read("model.json"))
    header["semimetrics"][0] = {"kind": "Filters", "module": None, "fields": {"groups": 10**12}}
    with pytest.raises(ValueError, match=r"^a job .* is too large"):
        fk.load(rewritten(saved, "model.json", json.dumps(header)))
