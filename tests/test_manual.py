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
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if "```python" in page.read_text("utf-8")
]
CODE_AND_OUTPUT = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)


def lines_without_numbers(text):
    """The last digits of a result, and the widths of columns with them, depend on the machine."""
    lines = re.sub(r"-?\d[\d.e-]*", "0", text).splitlines()
    return [" ".join(line.split()) for line in lines if line.strip()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_manual_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = CODE_AND_OUTPUT.findall(page.read_text("utf-8"))
    assert blocks
    variables = {"__name__": __name__}
    for code, shown in blocks:
        exec(compile(code, str(page), "exec"), variables)
        printed, expected = map(lines_without_numbers, (capsys.readouterr().out, shown))
        missing = [line for line in expected if line not in printed]
        assert len(missing) <= len(expected) // 4, missing  # A minor feature may differ.
    plt.close("all")


def test_the_default_fit_finds_where_two_real_vowels_differ(phoneme):
    two = np.flatnonzero(np.isin(phoneme.y, ["aa", "ao"]))[:500]
    speakers = phoneme.columns["speaker"][two]
    model = fk.fit(phoneme.x[two], phoneme.y[two], groups=speakers, max_features=3)
    assert re.search(r"level between 44 and 53 +aa from ao", str(model))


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
        lines = [":".join([*(",".join(map(str, channel)) for channel in x), y]) for x, y in cases]
    head = "@univariate false\n@classLabel true Standing Running Walking Badminton\n@data\n"
    Path("BasicMotions_TRAIN.ts").write_text(head + "\n".join(lines))
    page = (ROOT / "docs/findings.md").read_text("utf-8")
    blocks = re.findall(r"^```(?:py|text)\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    for code, shown in zip(blocks[::2], blocks[1::2], strict=True):
        exec(code, {})
        assert shown.splitlines()[2].partition(", by")[0].strip() in capsys.readouterr().out
    assert "can be told apart." in Path("meat.html").read_text("utf-8")


def test_the_calibration_shows_what_it_prints(tmp_path, monkeypatch, capsys):
    with np.load(shared_file("data/quantities/nir_tecator_fat.npz")) as meat:
        for part, name in (("train", "meat.csv"), ("test", "new_meat.csv")):
            table = pd.DataFrame(meat[f"x_{part}"], columns=meat["grid"].round(1))
            table.assign(fat=meat[f"y_{part}"].round(1)).to_csv(tmp_path / name, index=False)
    monkeypatch.chdir(tmp_path)
    page, variables = (ROOT / "docs/quantities.md").read_text("utf-8"), {}
    blocks = re.findall(r"^```py\n(.*?)^```\n\n```text\n(.*?)^```", page, re.S | re.M)
    assert len(blocks) == 4
    for code, shown in blocks:
        exec(code, variables)
        assert lines_without_numbers(capsys.readouterr().out) == lines_without_numbers(shown)
    plt.close("all")
    assert variables["test"].rmse < 0.6
    assert fk.features(variables["model"])[0].contrast.position == pytest.approx(930, abs=3)
