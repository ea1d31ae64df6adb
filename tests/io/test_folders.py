"""Reading many files at once, and labels or a grid that are stored in separate files."""

import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fknn_jax as fk
from fknn_jax._runtime import progress
from fknn_jax.io import read
from tests.io.test_exports import FILES, FOUR, GRID, G, X, Y, curves_in_rows

NAMES = ["oak_2", "oak_10", "elm_1", "elm_2"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


def spectrum(name, curve=X[0], grid=G):
    return write(name, "".join(f"{t}\t{value}\n" for t, value in zip(grid, curve, strict=True)))


def spectra(form="d/{}.txt", folders=Y):
    return [spectrum(form.format(n, f), x) for n, f, x in zip(NAMES, folders, X, strict=True)]


def test_a_list_keeps_its_order_and_a_folder_is_sorted():
    files = spectra()
    write("d/.DS_Store", "\0")
    assert read(files).x.tolist() == X
    for source in ("d", "d/*.txt", Path("d").glob("*.txt"), ["d/e*", "d/o*"]):
        data = read(source)
        assert (data.x.tolist(), data.y) == (X[2:] + X[:2], None)
        assert data.columns["id"].tolist() == ["elm_1", "elm_2", "oak_2", "oak_10"]


def test_subfolders_are_classes():
    spectra("d/{1}/{0}.txt")
    assert read("d").y.tolist() == Y[::-1]
    assert read("d", label=False).y is None


@pytest.mark.parametrize("folders", [["train", "test"], ["mouse1", "mouse2"], ["a1/u", "a2/u"]])
def test_other_subfolders_are_classes_only_on_request(folders):
    files = spectra("d/{1}/{0}.txt", folders * 2)
    assert read(files).y is None
    assert read(files, labels_from="folder").y.tolist() == [Path(f).name for f in folders * 2]


def test_labels_from_names():
    files = spectra()
    assert read(files, labels_from="name").y.tolist() == Y
    assert read(files, labels_from=re.compile(r"_(\d+)")).y.tolist() == [2, 10, 1, 2]
    table = write("a.csv", f"nm,oak,oak.1,elm,elm.1\n{FOUR}")
    assert read(table, labels_from="name").y.tolist() == Y
    with pytest.raises(ValueError, match="no label in the name 'elm_1'"):
        read(files, labels_from=re.compile("oak"))


KEY = (
    "file;tree;site\nELM_2.txt;elm;n\nash_1.txt;ash;n\noak_10.txt;oak;s\nelm_1;elm;s\noak_2;oak;n\n"
)


def test_labels_are_joined_by_id():
    files = spectra()
    data = read(files, labels_from=write("key.csv", KEY), label="tree")
    assert (data.y.tolist(), data.columns["site"].tolist()) == (Y, list("nssn"))


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (KEY.replace("oak_10", "oak_11"), "no row for 'oak_10'"),
        (KEY.replace("ash_1", "elm_1"), "several rows for 'elm_1'"),
        ("id,tree\na,u\nb,u\nc,v\nd,v\n", "match none"),
        ("tree\nu\nu\n", "2 rows for 4 curves"),
        ("u\nu\nv\nv\nv\n", "5 labels for 4 curves"),
    ],
)
def test_labels_that_do_not_fit(key, message):
    with pytest.raises(ValueError, match=rf"key\.csv: .*{message}"):
        read(spectra(), labels_from=write("key.csv", key), label="tree")


def test_labels_without_ids_are_matched_by_file_order():
    with pytest.warns(UserWarning, match="order"):
        assert read(spectra(), labels_from=write("y.txt", "\n".join(Y))).y.tolist() == Y


@pytest.mark.parametrize(
    "labels",
    [
        "red oak\nred oak\nelm\nelm",
        "red oak,red oak,elm,elm",
        ",0\n0,red oak\n1,red oak\n2,elm\n3,elm",
    ],
)
@pytest.mark.parametrize(
    "grid",
    [GRID, "nm\n" + GRID.replace(",", "\n").replace(".", ","), "0\n" + GRID.replace(",", "\n")],
)
def test_labels_and_grid_in_separate_files(labels, grid):
    table = write("x.csv", curves_in_rows(*[""] * 4))
    data = read(table, labels_from=write("y.csv", labels), grid=write("t.csv", grid))
    assert (data.x.tolist(), data.grid.tolist()) == (X, G)
    assert data.y.tolist() == ["red oak", "red oak", "elm", "elm"]


def test_a_grid_of_the_wrong_length():
    with pytest.raises(ValueError, match=r'4 positions for curves of 5 points.*"columns"'):
        read(FILES / "separate/spectra.csv", grid=write("t.csv", "1,2,4,8"))


def test_differing_grids_are_kept_for_resample():
    opposite_directions = [spectrum("a.txt"), spectrum("b.txt", X[1][::-1], G[::-1])]
    assert read(opposite_directions).x.tolist() == X[:2]
    data = read([*opposite_directions, spectrum("c.txt", [1.5, 3.5, 5.5], G[::2])])
    assert "fk.resample" in str(data)
    assert_allclose(fk.resample(data.x, data.grid)[0], [*X[:2], [1.5, 2.5, 3.5, 4.5, 5.5]])
    with pytest.warns(UserWarning, match="same unit"):
        read([*opposite_directions, spectrum("d.txt", grid=range(900, 905))])


def test_tables_in_several_files_are_stacked():
    head, *rows = (f"label,{GRID}\n" + curves_in_rows("oak,", "oak,", "elm,", "elm,")).splitlines(
        True
    )
    data = read([write("a.csv", head + "".join(rows[:3])), write("b.csv", head + rows[3])])
    assert (data.x.tolist(), data.y.tolist()) == (X, Y)
    assert data.columns["file"].tolist() == ["a.csv"] * 3 + ["b.csv"]


def test_only_files_of_another_kind_are_left_out():
    spectra()
    write("d/README.md", "Leaves.")
    with pytest.warns(UserWarning, match="Left out.*README.md"):
        assert len(read("d").x) == 4
    write("d/oak_3.txt", "")
    with pytest.raises(ValueError, match=r"oak_3\.txt: there are no numbers"):
        read("d")


def test_files_that_do_not_belong_together():
    files = spectra()
    for source, message in [
        ([*files, files[0]], "listed twice"),
        ([*files, spectrum("d/oak_2.dpt")], "two formats"),
        ([*files, write("d/bare.txt", ".3\n.1\n.2\n.5\n.4\n")], "differ in their positions"),
        ([], "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(source)
    with pytest.raises(FileNotFoundError):
        read("d/*.csv")


def test_a_class_may_be_called_split(tmp_path):
    for name in ("split/a", "split/b", "whole/c", "whole/d"):
        (file := tmp_path / f"{name}.txt").parent.mkdir(exist_ok=True)
        file.write_text("400 0.1\n402 0.2\n404 0.1\n")
    assert read(tmp_path).y.tolist() == ["split", "split", "whole", "whole"]


def test_reading_many_files_shows_its_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY_SECONDS", 0)
    monkeypatch.setattr(progress, "_is_interactive", lambda: True)
    for i in range(4):
        (tmp_path / f"{i}.csv").write_text("".join(f"{400 + j},{i + j % 3}.5\n" for j in range(9)))
    read(tmp_path)
    assert "Reading files [#####" in capsys.readouterr().err


def test_two_files_with_a_time_may_be_curves_or_recordings(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 30, 3)).round(3)
    for i, part in enumerate(values):
        rows = [f"{t / 2},{a},{b},{c}\n" for t, (a, b, c) in enumerate(part)]
        (tmp_path / f"{i}.csv").write_text("time,left,middle,right\n" + "".join(rows))
    with pytest.warns(UserWarning, match='layout="channels"'):
        assert read(tmp_path).x.shape == (6, 30)
    assert read(tmp_path, layout="channels").x.tolist() == values.swapaxes(1, 2).tolist()


def test_tall_files_with_many_columns_may_be_curves_or_recordings(tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 400, 40)).round(3)
    for i, part in enumerate(values):
        header = ",".join(f"V{j}" for j in range(1, 41))
        np.savetxt(tmp_path / f"{i}.csv", part, "%g", ",", header=header, comments="")
    with pytest.warns(UserWarning, match='layout="channels"'):
        assert read(tmp_path).x.shape == (800, 40)
