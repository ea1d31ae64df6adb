"""Tests of the HTML report."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from hashlib import sha256
from html import unescape

import numpy as np
import pytest

import fknn_jax as fk
from tests.data import T, bumps, sensors
from tests.inspection.test_trust import WINDOWS, replicated

LABELS = np.array(["<b id=x>$x^$</b>", "normal"])


def text_of(path, section):
    """Return the text of a report's section without its HTML tags, or None if it is absent."""
    found = re.search(rf'<section id="{section}">(.*?)</section>', path.read_text("utf-8"), re.S)
    return found and unescape(re.sub("<[^>]*>", " ", found[1]))


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    folder, (x, y) = tmp_path_factory.mktemp("pages"), bumps(n_classes=2, height=5)
    y[7] = 0
    x[20] += 20 * np.sin(np.arange(T))
    models = {"two": fk.fit(x, LABELS[y], key=3), "channels": fk.fit(*sensors(channels=24))}
    x, y = bumps(n=90, n_classes=15, height=4)
    models["many"] = fk.fit(x, [f"a long name, number {code}" for code in y], ensemble=WINDOWS)
    with pytest.warns(fk.WeakSignalWarning):
        models["weak"] = fk.fit(*bumps(1, height=0), ensemble=WINDOWS)
    for name, model in models.items():
        found = fk.validate(model, folds=3)
        ids = [f"<i>{row}" for row in range(len(found.y))]
        fk.report(model, folder / f"{name}.html", validation=found, ids=ids)
    return folder


def test_the_verdict_comes_first_and_misclassified_cases_and_outliers_are_named(pages):
    page = pages / "two.html"
    assert re.findall('<section id="(.*?)"', page.read_text("utf-8"))[:2] == ["verdict", "findings"]
    for words in ("can be told apart.", "60 cases of 2 classes", f"in normal than in {LABELS[0]}"):
        assert words in text_of(page, "verdict")
    wrong, outliers = text_of(page, "cases").split("Outliers")
    assert re.search(r"\b8 +<i>7 +<b id", wrong)
    assert re.findall(r"<i>\d+", outliers) == ["<i>20"]
    assert "Seed: 3" in text_of(page, "training-record")
    assert fk.__version__ in text_of(page, "training-record")


def test_the_page_has_the_figures_of_a_paper_and_ends_with_the_methods(pages):
    page = pages / "two.html"
    for words in ("AUC", "sensitivity", "specificity"):
        assert words in text_of(page, "validation")
    assert re.findall('<section id="(.*?)"', page.read_text("utf-8"))[-1] == "methods"
    for words in (
        "60 cases, which were treated as independent",
        "the software's defaults",
        "ridge parameter 10",
        "screened",
        "fixed at 0.03 times",
        "The curves passed",
        "stratified 3-fold",
        fk.__version__,
        "arXiv:1612.04710",
    ):
        assert words in text_of(page, "methods")
    assert "The curves failed" in text_of(pages / "weak.html", "methods")


def test_the_page_says_that_a_fit_has_subsampled(tmp_path):
    model = fk.fit(*bumps(n=90), ensemble=WINDOWS, penalty=fk.Lasso(), max_voters=48)
    fk.report(model, page := tmp_path / "page.html", validation=fk.validate(model, folds=2))
    assert "Subsampled with key 0: 48 of the cases vote" in text_of(page, "training-record")
    assert "sample of 48 cases" in text_of(page, "methods")


def test_channels_are_named(pages):
    assert re.search(
        "channel [13] (level )?higher in 1", text_of(pages / "channels.html", "findings")
    )


def test_noise_is_no_finding_even_without_the_permutation_test(pages, tmp_path):
    fk.report(fk.fit(*bumps(height=0), ensemble=WINDOWS, penalty=fk.Lasso()), tmp_path / "a.html")
    for page in (pages / "weak.html", tmp_path / "a.html"):
        assert "No finding" in text_of(page, "verdict")
        assert not text_of(page, "findings")
        assert "between" not in text_of(page, "validation")


def test_too_few_groups_are_no_finding(tmp_path):
    x, y, groups = replicated(*bumps(n=4, n_classes=2, height=9), 10)
    model = fk.fit(x, y, ensemble=WINDOWS, penalty=fk.Lasso(), groups=groups)
    with pytest.warns(UserWarning, match="cannot be estimated"):
        fk.report(model, tmp_path / "a.html")
    assert "too few samples" in text_of(tmp_path / "a.html", "verdict")
    assert not text_of(tmp_path / "a.html", "validation")


def test_bad_arguments_are_refused_before_the_work(model, tmp_path):
    other = fk.validate(fk.fit(*bumps(1), ensemble=WINDOWS, penalty=fk.Lasso()), folds=2)
    for name, options, message in [
        ("data.csv", {}, "name an .html file"),
        ("a.html", {"ids": "abc"}, "60 cases"),
        ("a.html", {"validation": other}, "another model"),
    ]:
        with pytest.raises(ValueError, match=message):
            fk.report(model, tmp_path / name, **options)
    assert not [*tmp_path.iterdir()]


def chromium(folder, *arguments):
    disabled = "gpu", "quic", "background-networking", "component-update", "sync"
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in disabled)]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, f"--user-data-dir={folder / 'profile'}", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
@pytest.mark.parametrize("name", ["two", "many", "channels", "weak"])
def test_a_browser_shows_and_prints_it(name, pages, tmp_path):
    # The page itself allows no script, so the probe goes into a copy without that rule.
    probe = """<script>onload = () => document.body.textContent = "PROBE" + JSON.stringify({
        pictures: [...document.images].every(image => image.naturalWidth > 0),
        text: !document.querySelector("b, td > i:empty, #x"),
        verdict: document.querySelector("#verdict h2").getBoundingClientRect().bottom < 200,
        narrow: document.documentElement.scrollWidth <= innerWidth,
    })</script>"""
    page = (pages / f"{name}.html").read_text("utf-8").replace("default-src 'none';", "")
    (copy := tmp_path / "probed.html").write_text(page + probe, "utf-8")
    shown = chromium(tmp_path, "--window-size=500,800", "--dump-dom", copy.as_uri())
    seen = json.loads(re.search(r"PROBE(\{.*?\})", shown)[1])
    assert seen == dict.fromkeys(["pictures", "text", "verdict", "narrow"], True)
    chromium(tmp_path, f"--print-to-pdf={tmp_path / 'a.pdf'}", (pages / f"{name}.html").as_uri())
    assert 1 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "a.pdf").read_bytes())) <= 8


def test_only_recurring_features_are_stable_and_the_source_name_is_escaped(tmp_path):
    model = fk.fit(*bumps(height=4), ensemble=WINDOWS)
    found = fk.validate(model, folds=2)
    (source := tmp_path / "a&b").mkdir()
    for name in "12":
        (source / name).write_text(name)
    unstable = replace(found, recurrence=0 * found.recurrence + 0.5)
    fk.report(model, page := tmp_path / "a.html", validation=unstable, source=source)
    assert "No single feature is stable" in text_of(page, "verdict")
    assert "a&b" not in page.read_text("utf-8")
    assert f"2 in a&b, with SHA-256 {sha256(b'12').hexdigest()}" in text_of(page, "training-record")
