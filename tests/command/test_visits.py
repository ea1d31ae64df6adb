"""The command on a table of clinical visits, in which each patient has a few days of their own."""

import csv
from contextlib import chdir

import numpy as np

from fknn_jax._command.options import parser
from fknn_jax._command.predictions import read_new
from fknn_jax._command.run import main
from tests.io.files import motion, text


def visits(seed, n):
    """Bilirubin rises with the day in one class. Every tenth patient lacks albumin."""
    rng = np.random.default_rng(seed)
    rows = [["patient", "visit", "day", "bilirubin", "albumin", "outcome"]]
    for i in range(n):
        for visit, day in enumerate(np.sort(rng.choice(700, rng.integers(2, 8), replace=False))):
            bilirubin = round(1 + i % 2 * day / 100 + rng.normal(0, 0.3), 2)
            albumin = "" if i % 10 == 0 else round(rng.normal(3.5, 0.4), 2)
            rows.append([i, visit + 1, day, bilirubin, albumin, ["well", "ill"][i % 2]])
    return text(rows)


def test_from_visits_to_predictions_without_an_option(tmp_path, capsys):
    def predicted():
        with open("predictions.csv", encoding="utf-8-sig") as file:
            return [row["predicted"] for row in csv.DictReader(file)]

    for name, seed, n in (("old.csv", 0, 40), ("new.csv", 1, 20), ("one.csv", 2, 1)):
        (tmp_path / name).write_text(visits(seed, n))
    with chdir(tmp_path):
        assert main(["old.csv", "--predict", "new.csv", "--no-validation", "--save", "m.fknn"]) == 0
        assert np.mean(np.array(predicted()) == ["well", "ill"] * 10) >= 0.9
        assert "bilirubin" in capsys.readouterr().out
        assert main(["m.fknn", "--predict", "one.csv"]) == 0
        assert predicted() == ["well"]
    assert "mean curve" in capsys.readouterr().err


def test_an_array_of_new_cases_keeps_its_axes(tmp_path):
    x = np.stack([motion(30, 3, seed).T for seed in range(4)])
    np.save(tmp_path / "new.npy", x)
    options = parser().parse_args(["model.fknn", "--predict", str(tmp_path / "new.npy")])
    options.saved = True
    assert np.array_equal(read_new(options, [0, 1, 2], []).x, x)
