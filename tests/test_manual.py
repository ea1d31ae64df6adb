"""The code in the README and the manual runs, and prints what they show."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fknn_jax as fk
from tests.shared import shared_file

ROOT = Path(__file__).parents[1]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in p.read_text("utf-8")
]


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
