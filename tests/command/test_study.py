"""Tests of the `fknn` command on a study with several files, sites, terms and a test set."""

from contextlib import chdir

import numpy as np
import pandas as pd
import pytest

import fknn_jax as fk
from fknn_jax._command.run import _print_message, main
from fknn_jax._model.model import training_of
from fknn_jax.plot._canvas import grid_label
from tests.data import SMALL, T, bumps

TREES = np.array(["elm", "oak"])


def table(seed, n=40, **columns):
    x, y = bumps(seed, n=n, n_classes=2, height=4)
    curves = pd.DataFrame(x.round(4), columns=[f"{400 + 2 * j} nm" for j in range(T)])
    return curves.assign(id=[f"s{seed}.{i}" for i in range(n)], kind=TREES[y], **columns)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    with chdir(folder := tmp_path_factory.mktemp("study")):
        table(0)[:20].to_csv("a.csv", index=False)
        table(0)[20:].to_csv("b.csv", index=False)
        assert main(["a.csv", "b.csv", "--no-validation", "--save", "m.fknn"]) == 0
    return str(folder / "m.fknn")


@pytest.fixture
def run(tmp_path, capsys):
    """A function that writes tables as CSV files, runs the command, and returns what it printed."""

    def run(*arguments, status=0, **tables):
        for name, content in tables.items():
            content.to_csv(f"{name}.csv", index=False)
        capsys.readouterr()
        assert main(arguments) == status
        return capsys.readouterr()

    with chdir(tmp_path):
        yield run


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"fknn {fk.__version__}\n"


def test_several_files_are_fitted_and_predicted_with_sets_and_distances(saved, run):
    model, a, b = fk.load(saved), table(1, 6), table(2, 4)
    assert (len(training_of(model).cases), grid_label(model, 0)) == (40, "wavelength (nm)")
    run(saved, "--predict", "a.csv", "b.csv", "--sets", "0.99", a=a, b=b)
    found, x = pd.read_csv("predictions.csv"), pd.concat([a, b]).to_numpy()[:, :T].astype(float)
    assert found["file"].tolist() == ["a.csv"] * 6 + ["b.csv"] * 4
    assert set(found["set"]) == {"elm | oak"}  # Forty cases cannot rule out a class at this level.
    distances = fk.typicality(model, x, measure="distance")
    assert found["distance"].to_numpy() == pytest.approx(distances, abs=1e-3)


def test_the_model_may_follow_the_file_to_predict(saved, run):
    run("--predict", "new.csv", saved, "--sets", "0.8", new=table(1))
    found = pd.read_csv("predictions.csv")
    assert found["set"].tolist() == found["predicted"].tolist()


def test_a_labelled_file_is_scored_on_the_classes_that_the_model_knows(saved, run):
    new = table(1)
    new.loc[0, "kind"], new.loc[2, "kind"], new.loc[4, "kind"] = "oak", "ash", ""
    printed = run(saved, "--predict", "new.csv", new=new)
    found = pd.read_csv("predictions.csv")
    accuracy = (found["predicted"] == new["kind"])[new["kind"].isin(TREES)].mean()
    assert len(found) == 40
    assert "38 of the 40" in printed.out
    assert f"Accuracy {accuracy:.3f}" in printed.out
    assert "case 3 is not scored" in printed.err


def test_numbers_are_scored_only_if_their_column_is_the_label(run):
    x, y = bumps()
    fk.save(fk.fit(x, y, ensemble=SMALL, penalty=fk.Lasso(), select="aic"), "m.fknn")
    new = pd.DataFrame(x, columns=np.arange(1, T + 1)).assign(grade=y // 2)
    assert "Accuracy" not in run("m.fknn", "--predict", "new.csv", new=new).out
    assert "Accuracy" in run("m.fknn", "--predict", "new.csv", "--label", "grade").out


def test_an_outlier_is_named_once_by_its_number_and_id(saved, run):
    new = table(1)
    new.iloc[17, :T] = np.random.default_rng(0).normal(0, 30, T)
    printed = run(saved, "--predict", "new.csv", "--sets", "0.8", new=new).err
    [line] = [line for line in printed.splitlines() if "17" in line]
    assert "case 18 (id s1.17, " in line


def test_sites_are_folds_and_terms_are_read_again_for_new_cases(run):
    def study(seed):
        ages = np.random.default_rng(seed).integers(20, 60, 40)
        return table(seed, batch=np.arange(40) // 2 % 3 + 1, age=ages, site=np.arange(40) // 10)

    options = "--label", "kind", "--unpenalised", "batch", "--unpenalised", "age"
    printed = run("old.csv", *options, "--folds", "site", "--save", "m.fknn", old=study(0))
    assert "in 4 folds" in printed.out
    model, new = fk.load("m.fknn"), study(1)
    x = training_of(model).cases.x
    assert (x["batch"].levels, x["age"].levels) == (("1", "2", "3"), None)
    assert "Accuracy" in run("m.fknn", "--predict", "new.csv", new=new).out
    cases = {"curve": new.iloc[:, :T].to_numpy(), "batch": new["batch"], "age": new["age"]}
    found = pd.read_csv("predictions.csv")["P(oak)"].to_numpy()
    assert found == pytest.approx(fk.predict_proba(model, cases)[:, 1], abs=1e-5)

    bare = new.drop(columns=["kind", "site"]).assign(age=20 + np.arange(40))
    run("m.fknn", "--predict", "new.csv", new=bare)  # Here the batch looks like the label.
    for changed, message in [
        (new.drop(columns="age"), "no column 'age'"),
        (new.assign(age=new["age"].where(new.index != 4)), "empty in case 5"),
        (new.assign(batch=new["batch"].where(new.index != 6, 9)), "'batch' of case 7"),
    ]:
        assert message in run("m.fknn", "--predict", "new.csv", status=1, new=changed).err


def test_no_validation(run):
    assert "Accuracy" not in run("old.csv", "--no-validation", old=table(0)).out


def test_advice_names_the_option_for_groups(capsys):
    _print_message("warning", "pass groups= to fit, as in groups=subject, or `groups=`.")
    expected = "warning: pass --groups to fit, as in --groups subject, or --groups.\n"
    assert capsys.readouterr().err == expected
