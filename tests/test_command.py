"""From a file to a page."""

import csv
import os
import shutil
import subprocess
from contextlib import chdir

import numpy as np
import pytest

from fknn_jax._command.run import main
from tests.data import T, bumps

LABELS = np.array(["=1+1", "<b id=x>$x^$</b>"])


def write(path, seed):
    x, y = bumps(seed, n=40, n_classes=2, height=4)
    with open(path, "w", newline="") as file:
        rows = ([f"s{i}", LABELS[y[i]], *curve.round(4)] for i, curve in enumerate(x))
        csv.writer(file).writerows([["id", "class", *(400 + 2 * np.arange(T))], *rows])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("command")):
        write("train.csv", 0)
        write("new.csv", 1)
        assert main(["train.csv", "--folds", "2", "--report", "--save", "model.fknn"]) == 0
    return folder


def test_a_saved_model_predicts_into_a_table_that_holds_no_formula(folder, capsys):
    with chdir(folder):
        assert main(["model.fknn", "--predict", "new.csv"]) == 0
    assert "between" in capsys.readouterr().out
    rows = list(csv.DictReader((folder / "predictions.csv").read_text("utf-8-sig").splitlines()))
    assert [row["predicted"] for row in rows[:2]] == ["'=1+1", LABELS[1]]
    assert rows[1]["id"] == "s1"
    assert float(rows[0]["P(=1+1)"]) > 0.9
    assert 0 < float(rows[0]["typicality"]) <= 1


def test_the_page_stands_alone_and_labels_stay_text(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert "<b id" not in page
    assert "&lt;b id=x&gt;" in page
    assert page.count("src=") == page.count('src="data:image/png') >= 4


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_a_browser_shows_the_pictures_and_the_labels(folder, tmp_path):
    # The page itself allows no script, so the probe goes into a copy without that rule.
    probe = """<script>onload = () => document.body.textContent = JSON.stringify([
        [...document.images].every(image => image.naturalWidth > 0), !document.getElementById("x"),
        document.body.innerText.includes("$x^$"),
        document.documentElement.scrollWidth <= innerWidth,
    ])</script>"""
    page = (folder / "report.html").read_text("utf-8").replace("default-src 'none';", "")
    (tmp_path / "probed.html").write_text(page + probe, "utf-8")
    quiet = "gpu", "quic", "background-networking", "component-update", "sync"
    flags = [
        "--headless",
        "--no-first-run",
        "--window-size=500,800",
        *(f"--disable-{name}" for name in quiet),
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *flags,
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        (tmp_path / "probed.html").as_uri(),
    ]
    assert (
        "[true,true,true,true]"
        in subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv"),
        (["train.csv", "--groups", "subject"], "no column 'subject'"),
        (["train.csv", "--save", "train.csv"], "would be overwritten"),
        (["train.csv", "--report", "nowhere/page.html"], "cannot write"),
        (["--save", "m"], "name a file"),
    ],
)
def test_an_error_is_one_line(arguments, message, folder, capsys):
    with chdir(folder):
        assert main(arguments) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line
