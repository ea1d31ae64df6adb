"""Tests of the `fknn` command, from reading a file to the report and the predictions."""

import csv
import hashlib
import io
import os
import re
import shutil
import sys
from contextlib import chdir
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fknn_jax as fk
from fknn_jax._command.run import main
from fknn_jax._model.model import training_of
from tests.data import SMALL, T, bumps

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


def test_the_package_installs_the_command():
    assert entry_points(group="console_scripts")["fknn"].load() is main


def test_a_saved_model_predicts_into_a_table_that_holds_no_formula(folder, capsys):
    with chdir(folder):
        assert main(["model.fknn", "--predict", "new.csv"]) == 0
    assert "between" in capsys.readouterr().out
    rows = list(csv.DictReader((folder / "predictions.csv").read_text("utf-8-sig").splitlines()))
    assert [row["predicted"] for row in rows[:2]] == ["'=1+1", LABELS[1]]
    assert rows[1]["id"] == "s1"
    assert float(rows[0]["P(=1+1)"]) > 0.9
    assert 0 < float(rows[0]["typicality"]) <= 1


def test_unknown_classes_are_predicted_and_missing_ends_are_named(folder, tmp_path, capsys):
    head, *rows = csv.reader((folder / "new.csv").read_text().splitlines())
    rows = [[name, "", *curve] for name, _, *curve in rows[:4]]
    rows[0][9], rows[2][-3:] = "", [""] * 3
    with chdir(tmp_path):
        Path("unknown.csv").write_text("\n".join(map(",".join, [head, *rows])))
        assert main([str(folder / "model.fknn"), "--predict", "unknown.csv"]) == 0
    assert "missing in case 3." in capsys.readouterr().err
    found = csv.DictReader((tmp_path / "predictions.csv").read_text("utf-8-sig").splitlines())
    assert [row["predicted"] for row in found] == ["'=1+1", LABELS[1]] * 2


def test_curves_without_positions_must_have_the_models_length(tmp_path, capsys):
    x, y = bumps()
    with chdir(tmp_path):
        fk.save(fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso()), "model.fknn")
        np.savetxt("longer.csv", np.c_[x[:, 0], x], delimiter=",")
        assert main(["model.fknn", "--predict", "longer.csv"]) == 1
    assert f"length {T + 1}" in capsys.readouterr().err


def test_an_option_that_an_error_suggests_can_be_copied(folder, tmp_path, capsys):
    _, *rows = csv.reader((folder / "train.csv").read_text().splitlines())
    head = ["id", "class", *(chr(97 + j % 26) * (2 + j // 26) for j in range(T))]
    with chdir(tmp_path):
        Path("named.csv").write_text("\n".join(map(",".join, [head, *rows])))
        assert main(["named.csv"]) == 1
        advice = re.search(r"--curve=slice\(.*?\)", capsys.readouterr().err)[0]
        assert main(["named.csv", advice, "--label=1", "--folds", "2"]) == 0
    assert f"points={T}" in capsys.readouterr().out


def test_the_report_is_self_contained_and_escapes_labels(folder):
    page = (folder / "report.html").read_text("utf-8")
    assert "<b id" not in page
    assert "&lt;b id=x&gt;" in page
    assert "Command: fknn train.csv --folds 2 --report" in page
    assert hashlib.sha256((folder / "train.csv").read_bytes()).hexdigest() in page
    assert page.count("src=") == page.count('src="data:image/png') >= 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.csv"], "missing.csv"),
        (["train.csv", "--groups", "subject"], "no column 'subject'"),
        (["train.csv", "--save", "train.csv"], "would be overwritten"),
        (["train.csv", "--report", "nowhere/page.html"], "cannot write"),
        (["--save", "m"], "name a file"),
        (["train.csv", "--report", "new.csv"], "name an .html file"),
        (["new.csv", "--predict", "model.fknn"], "name the model first"),
        (["model.fknn", "--max-features", "2"], "--max-features does not apply"),
        (["model.fknn", "new.csv"], "must be the only file"),
        (["model.fknn", "--folds", "site"], "takes a number"),
        (["train.csv", "--folds", "site"], "no column 'site' for --folds"),
        (["train.csv", "--unpenalised", "age"], "no column 'age' for --unpenalised"),
        (["train.csv", "--sets", "0.9"], "needs --predict"),
        (["model.fknn", "--predict", "new.csv", "--sets", "90"], "between 0 and 1"),
        (["train.csv", "--report", "--no-validation"], "needs the validation"),
        (["train.csv", "new.csv", "--save", "new.csv"], "would be overwritten"),
        (["--save", "report.html", "train.csv", "new.csv"], "is not a model"),
        (["model.fknn", "--predict", "train.csv", "new.csv", "--output", "new.csv"], "overwritten"),
    ],
)
def test_an_error_is_one_line(arguments, message, folder, capsys):
    with chdir(folder):
        assert main(arguments) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("error: ")
    assert message in line


def write_trial(path, kind, steps, rng, order=(0, 1, 2, 3)):
    """Write a CSV file with one trial of three channels, of which only `ay` depends on the class.

    The times are Unix times, so each trial starts at a different one.
    """
    shares = np.linspace(0, 1, steps)
    wave = np.sin(6 * shares) * (1 if kind == "push" else -1)
    columns = rng.normal(0, 0.1, (4, steps)) + np.outer([0, 0, 1, 0], wave)
    columns[0] = 1_700_000_000 + rng.integers(10**5) + np.arange(steps) / 4
    path.parent.mkdir(parents=True, exist_ok=True)
    header = ",".join(np.array(["time", "ax", "ay", "az"])[[*order]])
    np.savetxt(path, columns[[*order]].T, "%.2f", ",", header=header, comments="")


@pytest.mark.parametrize("spread", [1, 8])
def test_class_folders_of_trials_go_to_a_report_and_one_trial_is_predicted(
    spread, tmp_path, capsys
):
    rng = np.random.default_rng(0)
    for i, kind in enumerate(["push", "wave"] * 20):
        write_trial(tmp_path / f"trials/{kind}/{i}.csv", kind, T - i // 2 % spread, rng)
    write_trial(tmp_path / "new.csv", "wave", T, rng, order=(0, 3, 1, 2))
    with chdir(tmp_path):
        assert main(["trials", "--folds", "2", "--report", "--predict", "new.csv"]) == 0
    assert not capsys.readouterr().err
    assert "ay" in (tmp_path / "report.html").read_text("utf-8")
    [row] = csv.DictReader((tmp_path / "predictions.csv").read_text("utf-8-sig").splitlines())
    assert row["predicted"] == "wave"


def test_windows_are_grouped_by_where_they_come_from(tmp_path, capsys):
    def log(stretches):
        kinds = (np.arange(stretches) % 2).repeat(5 * T)
        values = np.random.default_rng(0).normal(3 * kinds, 1, (2, len(kinds)))
        rows = np.c_[np.arange(len(kinds)), values.T, kinds]
        np.savetxt("log.csv", rows, "%g", ",", header="time,ax,ay,activity", comments="")
        return main(["log.csv", "--window", str(T), "--folds", "2"])

    with chdir(tmp_path):
        assert log(8) == 0
        assert "grouped by stretch" in capsys.readouterr().out
        assert log(4) == 1
        assert "fewer than three stretches" in capsys.readouterr().err


def test_a_warning_names_new_curves_that_are_cut_off(folder, tmp_path, capsys):
    with chdir(tmp_path):
        header = ",".join(map(str, 400 + 4 * np.arange(T)))
        np.savetxt("long.csv", bumps()[0][:2], delimiter=",", header=header, comments="")
        assert main([str(folder / "model.fknn"), "--predict", "long.csv"]) == 0
    assert "case 1, 2 reaches beyond" in capsys.readouterr().err


@pytest.mark.parametrize("source", ["new", "new/*.csv", "link.csv"])
def test_no_output_replaces_a_file_that_is_read(source, folder, tmp_path, capsys):
    with chdir(tmp_path):
        os.mkdir("new")
        shutil.copy(folder / "new.csv", "new/a.csv")
        os.link("new/a.csv", "link.csv")
        assert main([str(folder / "model.fknn"), "--predict", source, "--output", "new/a.csv"]) == 1
    assert "would be overwritten" in capsys.readouterr().err
    assert (tmp_path / "new/a.csv").read_bytes() == (folder / "new.csv").read_bytes()


@pytest.mark.parametrize("batch", ["batch", "the month in which the delivery came to site\\lab"])
def test_groups_and_balance_reach_the_fit_and_a_batch_is_not_written_as_the_label(batch, tmp_path):
    x, y = bumps(n=60, height=4)
    table = pd.DataFrame(x.round(3), columns=400 + np.arange(T))
    table = table.assign(**{batch: np.repeat(["May", "June"], 30)})
    with chdir(tmp_path):
        table.to_csv("new.csv", index=False)
        table.assign(kind=np.where(y, "oak", "elm"), tree=np.arange(60) // 4).to_csv(
            "old.csv", index=False
        )
        options = ["--label", "kind", "--groups", "tree", "--balanced", "--folds", "2"]
        assert main(["old.csv", *options, "--save", "m.fknn", "--predict", "new.csv"]) == 0
    cases = training_of(fk.load(tmp_path / "m.fknn")).cases
    assert cases.groups.tolist() == (np.arange(60) // 4).tolist()
    assert np.bincount(cases.codes, cases.weights) == pytest.approx([30, 30])
    assert [*pd.read_csv(tmp_path / "predictions.csv")][:3] == ["case", batch, "predicted"]


def test_unprintable_labels_and_a_shift_warning_do_not_stop_the_command(
    tmp_path, monkeypatch, capsys
):
    x, y = bumps(height=4)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with chdir(tmp_path):
        fk.save(fk.fit(x, np.array([*"αβγ"])[y], ensemble=SMALL, penalty=fk.Lasso()), "m.fknn")
        np.savetxt("new.csv", 100 * x, delimiter=",")
        assert main(["m.fknn", "--predict", "new.csv"]) == 0
    assert {*pd.read_csv(tmp_path / "predictions.csv")["predicted"]} <= {*"αβγ"}
    assert "about 100 times" in capsys.readouterr().err


def test_a_damaged_archive_is_named(tmp_path, capsys):
    pd.DataFrame(bumps()[0]).to_excel(path := tmp_path / "curves.xlsx")
    path.write_bytes(path.read_bytes().replace(b"PK\x01\x02", bytes(4)))
    assert main([str(path)]) == 1
    assert "curves.xlsx" in capsys.readouterr().err
