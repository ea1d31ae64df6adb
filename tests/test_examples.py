"""Tests that the scripts in examples/ run and print the expected results."""

import re
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import fknn_jax as fk
from tests.data import SMALL, T, bumps
from tests.quick import quick_environment
from tests.scripts import run
from tests.shared import shared_file

ROOT = Path(__file__).parents[1]


def test_the_sweep_example(tmp_path):
    printed = run(ROOT / "examples/sweep.py", cwd=tmp_path, **quick_environment()).stdout
    assert "150 of 150 fits converged" in printed


def test_the_compiled_study_of_the_phonemes(tmp_path):
    arguments = ROOT / "examples/phoneme_compiled.py", shared_file("data/phoneme.csv.gz")
    printed = run(*arguments, cwd=tmp_path).stdout
    assert "123 of 123 fits converged" in printed
    assert "p = 0.01" in printed


def test_the_tuning_example_lowers_its_loss(tmp_path):
    example = ROOT / "examples/tune_penalty_weights.py"
    printed = run(example, cwd=tmp_path, **quick_environment()).stdout
    before, after = map(float, re.findall(r"\d\.\d+", printed)[:2])
    assert after < before


def test_the_csv_example(tmp_path):
    run(ROOT / "examples/csv_to_figure.py", cwd=tmp_path)
    assert fk.load(tmp_path / "model.fknn").classes.tolist() == ["control", "paracetamol"]
    assert plt.imread(tmp_path / "model.png").std() > 0


def test_the_study_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    from comparison import methods, run

    all_methods = methods.ours
    quick = ("cMLM", "cMLM (CV)", "kNN Ensemble")
    monkeypatch.setattr(methods, "ours", lambda e: {name: all_methods(e)[name] for name in quick})
    ensemble = fk.Ensemble(SMALL.members, {0: range(1, T + 1)})

    def study(repeats, seed=0):
        options = types.SimpleNamespace(repeats=repeats, out=tmp_path, jobs=1)
        run.run(*bumps(seed, n=90), ensemble, 20, 10, options)
        plt.close("all")
        return capsys.readouterr()

    study(1)
    done = (tmp_path / "split_000.npz").stat().st_mtime_ns
    printed = study(2)
    assert "1 of 2 splits are already" in printed.err
    assert (tmp_path / "split_000.npz").stat().st_mtime_ns == done
    assert len(re.findall(r"^\| .* \| 0\.\d{4} ", printed.out, re.MULTILINE)) == 14
    assert plt.imread(tmp_path / "scores.png").std() > 0
    with pytest.raises(SystemExit, match="other data"):
        study(2, seed=1)
