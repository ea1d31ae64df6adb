"""The package as a whole: its imports, its examples and the code in its manual."""

import ast
import graphlib
import io
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fknn_jax as fk
from fknn_jax._runtime import progress as _progress
from tests.data import SMALL, T, bumps
from tests.quick import quick_environment
from tests.shared import shared_file

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in p.read_text("utf-8")
]


def run(*arguments, cwd, **settings):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_NUMPY_RANK_PROMOTION"}
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert blocks
    exec(compile("\n".join(blocks), str(page), "exec"), {"__name__": __name__})
    plt.close("all")


def test_the_readme_shows_what_its_example_prints(capsys):
    readme = (ROOT / "README.md").read_text("utf-8")
    code, shown = re.findall(r"^```(?:py|text)\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)
    exec(code.replace("phoneme.data", shared_file("data/phoneme.csv.gz").as_posix()), {})
    assert shown.splitlines()[1][7:] in capsys.readouterr().out


def test_the_reference_lists_every_public_name():
    listed = set(
        re.findall(r"^::: fknn_jax\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    )
    assert listed == {*fk.__all__, "sklearn"}


def test_the_main_job_needs_no_extra_and_changes_no_setting(tmp_path):
    code = """
import runpy, sys
sys.modules.update(dict.fromkeys(["matplotlib", "openpyxl", "pandas", "sklearn"]))
import jax
before = dict(jax.config.values)
try:
    runpy.run_module("fknn_jax", run_name="__main__")
except SystemExit as stop:
    assert not stop.code
assert jax.config.values.items() >= before.items()
import fknn_jax as fk
for needy in (lambda: __import__("fknn_jax.sklearn"), lambda: fk.plot.importance(None)):
    try:
        needy()
    except ImportError as error:
        print(error)
"""
    done = run("-c", code, cwd=tmp_path)
    for text in (
        "Simulated",
        "Brier score",
        "RFI",
        'pip install ".[sklearn]"',
        'pip install ".[plot]"',
    ):
        assert text in done.stdout
    assert "\r" not in done.stderr


def test_the_sweep_example(tmp_path):
    printed = run(ROOT / "examples/sweep.py", cwd=tmp_path, **quick_environment()).stdout
    assert "90 of 90 fits converged" in printed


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

    ours = methods.ours
    quick = ("cMLM", "cMLM (CV)", "kNN Ensemble")
    monkeypatch.setattr(methods, "ours", lambda e: {name: ours(e)[name] for name in quick})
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


def test_progress_shows_on_a_terminal_only(monkeypatch):
    monkeypatch.setattr(_progress, "PATIENCE", 0)
    for watched in (True, False):
        stream = type("Stream", (io.StringIO,), {"isatty": lambda self, answer=watched: answer})()
        monkeypatch.setattr(sys, "stderr", stream)
        assert list(_progress.progress("ab", 2, "Working")) == ["a", "b"]
        assert ("Working [##########          ] 1/2" in stream.getvalue()) == watched


STAGES = [
    "_runtime", "_curves", "semimetrics", "_ensemble", "_inputs", "_neighbours", "_logit",
    "_model", "_fitting", "_explanation", "_inspection", "io",
]  # fmt: skip
PUBLIC = [
    "datasets",
    "presets",
    "study",
    "plot",
    "_report",
    "__init__",
    "sklearn",
    "_command",
    "__main__",
]


def nodes(kind):
    for path in (ROOT / "fknn_jax").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        yield (
            path.relative_to(ROOT / "fknn_jax"),
            [n for n in ast.walk(tree) if isinstance(n, kind)],
        )


def test_imports_run_one_way():
    order = STAGES + PUBLIC
    for path, imports in nodes(ast.ImportFrom):
        own = order.index(Path(path.parts[0]).stem)  # Fails for a stray module in the root.
        for node in imports:
            for name in node.names:
                package, stage = f"{node.module}.{name.name}".split(".")[:2]
                assert package != "fknn_jax" or order.index(stage) <= own, (path, node.module)


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        ".".join(["fknn_jax", *path.with_suffix("").parts]): {node.module for node in imports}
        for path, imports in nodes(ast.ImportFrom)
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())  # Raises for a circle.
    assert order.index("fknn_jax._model.model") < order.index("fknn_jax._explanation.summary")


def test_no_module_reaches_into_the_private_fields_of_another():
    for path, attributes in nodes(ast.Attribute):
        source = (ROOT / "fknn_jax" / path).read_text("utf-8")
        for node in attributes:
            if (
                re.match("_(?!_|replace|asdict|getframe)", node.attr)
                and ast.unparse(node.value) != "self"
            ):
                assert re.search(rf"def {node.attr}\b|  {node.attr}: ", source), (path, node.attr)


def test_the_studies_show_what_they_print(tmp_path, monkeypatch, capsys):
    meat, watch = (
        np.load(shared_file(f"data/{name}.npz")) for name in ("lab/nir_tecator", "uea/BasicMotions")
    )
    monkeypatch.chdir(tmp_path)
    with meat, watch:
        pd.DataFrame(meat["x"], columns=meat["grid"]).assign(kind=meat["y"]).to_csv(
            "meat.csv", index=False
        )
        cases = zip(watch["x_train"], watch["y_train"], strict=True)
        lines = [":".join([*(",".join(map(str, own)) for own in x), y]) for x, y in cases]
    head = "@univariate false\n@classLabel true Standing Running Walking Badminton\n@data\n"
    Path("BasicMotions_TRAIN.ts").write_text(head + "\n".join(lines))
    page = (ROOT / "docs/findings.md").read_text("utf-8")
    blocks = re.findall(r"^```(?:py|text)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    for code, shown in zip(blocks[::2], blocks[1::2], strict=True):
        exec(code, {})
        assert shown.splitlines()[2].partition(", by")[0].strip() in capsys.readouterr().out
    assert "can be told apart." in Path("meat.html").read_text("utf-8")
