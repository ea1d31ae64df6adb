"""Each case gets its own label and group, from its table, another file, or a name."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from fknn_jax._inputs.training_data import read_cases
from fknn_jax.io import read
from tests.io.files import NM, SPECTRA, TREES, text, write

KINDS = ["oak", "oak", "oak", "elm", "ash", "elm"]
ORDER = [3, 0, 4, 1, 5, 2]


def joined(folder, ours, key, name="id", **options):
    """Read curves whose ids are `ours`, with the labels in the rows `key`."""
    rows = ([id_, *x] for id_, x in zip(ours, SPECTRA, strict=True))
    write(folder, {"x.csv": [[name, *NM], *rows], "key.csv": key})
    return read(folder / "x.csv", labels_from=folder / "key.csv", **options)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("A{}", "A0{}"), ("Leaf {}", "leaf_{}"), ("00{}", "{}"), ("{}", "{}.0"), ("a {}", "a\xa0{}")],
)
def test_ids_that_are_spelt_otherwise_are_joined(tmp_path, ours, theirs):
    key = [["well", "strain"], *([theirs.format(i + 1), KINDS[i]] for i in ORDER)]
    data = joined(tmp_path, [ours.format(i + 1) for i in range(6)], key)
    assert data.y.tolist() == KINDS


def test_ids_that_differ_only_in_a_zero_stay_apart(tmp_path):
    ids = ["1.1", "1.10", "1.01", "1.2", "1.20", "2.1"]
    data = joined(tmp_path, ids, [["sample", "kind"], *([ids[i], KINDS[i]] for i in ORDER)])
    assert (data.columns["id"].tolist(), data.y.tolist()) == (ids, KINDS)
    with pytest.raises(ValueError, match="no row for 'A01'"):
        joined(tmp_path, ["A1", "A01", *"bcde"], [*zip(["A1", *"bcde"], KINDS, strict=False)])


def test_ids_that_do_not_match_are_not_joined_by_order_in_silence(tmp_path):
    ours = [f"S{i}" for i in range(6)]
    with pytest.warns(UserWarning, match="by order, since 'tube' does not match"):
        joined(tmp_path, ours, [["tube", "kind"], *([f"T{i}", KINDS[i]] for i in ORDER)])
    assert joined(tmp_path, ours, [["kind"], *zip(KINDS)]).y.tolist() == KINDS


def test_row_numbers_are_not_preferred_to_ids(tmp_path):
    ids = [3, 5, 0, 1, 4, 2]
    pd.DataFrame(SPECTRA, columns=NM).assign(id=ids).to_csv(tmp_path / "x.csv")
    key = pd.DataFrame({"id": ids, "kind": KINDS}).iloc[ORDER].reset_index(drop=True)
    key.to_csv(tmp_path / "key.csv")
    assert read(tmp_path / "x.csv", labels_from=tmp_path / "key.csv").y.tolist() == KINDS


def test_a_missing_label_does_not_shift_the_others(tmp_path):
    with pytest.raises(ValueError, match="line 4 has no label"):
        joined(tmp_path, "abcdef", [["kind"], *zip(KINDS[:2]), [], *zip(KINDS[3:])])


@pytest.mark.parametrize("mark", ["#N/A", "#REF!", "nan"])
def test_a_spreadsheet_error_is_no_class(load, mark):
    rows = ([label, *x] for label, x in zip([*TREES[:5], mark], SPECTRA, strict=True))
    with pytest.raises(ValueError, match=f"line 7 has no label, only '{mark}'"):
        load(text([["label", *NM], *rows]))


def test_a_label_that_may_be_missing_is_pointed_out(load):
    rows = ([label, *x] for label, x in zip([*TREES[:5], "NA"], SPECTRA, strict=True))
    with pytest.warns(UserWarning, match="'NA', which usually marks a missing entry"):
        load(text([["label", *NM], *rows]))


@pytest.mark.parametrize("argument", ["y", "groups"])
@pytest.mark.parametrize("mark", ["", " ", "#N/A", "nan", "NA"])
def test_fit_points_out_marks_of_missing_labels_and_groups(argument, mark):
    arguments = {"y": TREES, "groups": list("aabbcc"), argument: [*TREES[:4], mark, mark]}
    with pytest.warns(UserWarning, match=f"{argument} has the value '{mark}'"):
        read_cases(SPECTRA, **arguments)


@pytest.mark.parametrize(
    ("name", "written", "filled"),
    [("sample", "a  b c", "aaabbc"), ("Probe", "a b c ", "aabbcc"), ("sample", "1  2  ", "111222")],
)
def test_an_id_on_its_first_row_only_is_filled_down(load, name, written, filled):
    labels = [KINDS[i] * (cell != " ") for i, cell in enumerate(written)]
    rows = ([cell, label, *x] for cell, label, x in zip(written, labels, SPECTRA, strict=True))
    data = load(text([[name, "class", *NM], *rows]))
    assert "".join(map(str, data.columns[name])) == filled
    assert data.y.tolist() == [KINDS[filled.index(cell)] for cell in filled]
    assert "filled from above" in str(data)


def test_an_id_that_is_simply_missing_is_pointed_out(load):
    rows = ([id_, *x] for id_, x in zip(["a", "a", "", "b", "b", ""], SPECTRA, strict=True))
    with pytest.warns(UserWarning, match="'patient' is empty in 2 of the 6 cases, first in case 3"):
        load(text([["patient", *NM], *rows]))


def test_an_id_with_another_kind_of_space_is_the_same_case(load):
    rows = [[f"leaf {i}", t, SPECTRA[i, t]] for i in range(6) for t in range(24)]
    rows[30][0] = "leaf\xa01"
    assert_array_equal(load(text([["id", "time", "value"], *rows])).x, SPECTRA)


def scans(folder, files, names):
    tables = {
        f"{file}.csv": [["nm", *names], *np.c_[NM, SPECTRA[: len(names)].T]] for file in files
    }
    return write(folder, tables)


@pytest.mark.parametrize("source", ["name", re.compile("^(oak|elm)")])
def test_file_names_label_files_of_several_scans(tmp_path, source):
    folder = scans(tmp_path, ["elm_1", "elm_2", "oak_1"], ["upper1", "upper2", "lower1"])
    assert read(folder, labels_from=source).y.tolist() == ["elm"] * 6 + ["oak"] * 3
    assert read(folder, labels_from="name", label="id").y[:3].tolist() == ["upper"] * 2 + ["lower"]


def test_ids_label_the_curves_of_files_that_are_named_alike(tmp_path):
    folder = scans(tmp_path, ["day1", "day2"], ["oak1", "oak2", "elm1"])
    assert read(folder, labels_from="name").y.tolist() == ["oak", "oak", "elm"] * 2


def test_ids_and_file_names_that_both_give_classes(tmp_path):
    folder = scans(tmp_path, ["north", "south"], ["oak1", "oak2", "elm1"])
    with pytest.warns(UserWarning, match='label="file"'):
        read(folder, labels_from="name")
    assert (
        read(folder, labels_from="name", label="file").y.tolist() == ["north"] * 3 + ["south"] * 3
    )


@pytest.mark.parametrize(
    ("path", "level"), [("{kind}/{name}", 2), ("{kind}/tree{i}", 2), ("tree{i}/{kind}", 1)]
)
def test_folders_of_classes_and_of_subjects(tmp_path, path, level):
    files = {
        path.format(kind=TREES[i], name="abcdef"[i], i=i) + f"/{scan}.csv": zip(NM, x, strict=True)
        for i, x in enumerate(SPECTRA)
        for scan in range(2)
    }
    data = read(write(tmp_path, files))
    index = [SPECTRA[:, 0].tolist().index(first) for first in data.x[:, 0]]
    assert data.y.tolist() == [TREES[i] for i in index]
    assert len({*zip(data.columns[f"folder {level}"], index, strict=True)}) == 6
    assert f'columns["folder {level}"]' in str(data)


def test_vectors_go_with_their_own_matrix(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"nir": {"data": SPECTRA, "axis": NM}, "raman": SPECTRA + 1})
    with pytest.warns(UserWarning, match="grid 'axis', which seems to belong to 'data'"):
        assert read(path, variable="raman").grid[0] == 1
    assert read(path, variable="raman", grid="axis").grid[0] == 400
    assert read(path, variable="raman", grid=False).grid[0] == 1
    assert read(path, variable="data").grid[0] == 400
    savemat(path, {"Xtrain": SPECTRA, "ytrain": TREES, "Xtest": SPECTRA, "ytest": KINDS, "wl": NM})
    data = read(path, variable="Xtest")
    assert (data.y.tolist(), data.grid[0]) == (KINDS, 400)


def joined_beside(folder, columns, key):
    """Read curves that have the given `columns`, with the labels in the rows `key`."""
    rows = ([*cells, *x] for *cells, x in zip(*columns.values(), SPECTRA, strict=True))
    write(folder, {"x.csv": [[*columns, *NM], *rows], "key.csv": key})
    return read(folder / "x.csv", labels_from=folder / "key.csv")


def test_wells_are_joined_to_a_row_and_a_column(tmp_path):
    wells = ["A01", "A02", "A03", "B01", "B02", "B03"]
    key = [["Row", "Col", "strain"], *([wells[i][0], wells[i][2], KINDS[i]] for i in ORDER)]
    assert joined(tmp_path, wells, key, "well").y.tolist() == KINDS


@pytest.mark.parametrize("name", ["batch", "rep"])
def test_batches_and_replicates_are_not_joined_to_row_numbers(tmp_path, name):
    key = [["no", "class"], *enumerate(KINDS, 1)]
    assert joined_beside(tmp_path, {name: [1, 1, 1, 2, 2, 2]}, key).y.tolist() == KINDS
    key = [["no", "subject", "class"], [1, 13, "ash"], [2, 11, "oak"], [3, 12, "elm"]]
    data = joined_beside(tmp_path, {name: [1, 2] * 3, "subject": np.repeat([11, 12, 13], 2)}, key)
    assert data.y.tolist() == ["oak", "oak", "elm", "elm", "ash", "ash"]


@pytest.mark.parametrize("name", ["Probe", "index"])
def test_counting_ids_are_joined_under_the_same_name(tmp_path, name):
    key = [[name, "class"], *([i, KINDS[i]] for i in ORDER)]
    assert joined_beside(tmp_path, {name: range(6), "name": "uvwxyz"}, key).y.tolist() == KINDS


def test_ids_under_the_same_name_must_match(tmp_path):
    key = [["Probe", "kind"], *([f"P{101 + i}", KINDS[i]] for i in ORDER)]
    with pytest.raises(ValueError, match="its ids match none"):
        joined(tmp_path, range(101, 107), key, "Probe")


@pytest.mark.parametrize(("ours", "theirs"), [("24/{}", "23/{}"), ("S{}.pre", "S{}.post")])
def test_ids_that_differ_like_folders_or_suffixes_are_not_joined(tmp_path, ours, theirs):
    key = [["id", "kind"], *([theirs.format(i), KINDS[i]] for i in ORDER)]
    with pytest.raises(ValueError, match="its ids match none"):
        joined(tmp_path, map(ours.format, range(6)), key)


@pytest.mark.parametrize(
    ("name", "values"), [("batch", [1, 1, 1, 2, 2, 2]), ("weight", [3.1, 2.7, 4.4, 3.9, 2.2, 5.0])]
)
def test_other_columns_of_a_key_are_not_taken_for_ids(tmp_path, name, values):
    key = [["class", name], *zip(KINDS, values, strict=True)]
    assert joined(tmp_path, "uvwxyz", key).y.tolist() == KINDS


def test_the_column_of_a_plate_may_come_before_its_row(tmp_path):
    wells = ["A1", "A2", "A3", "B1", "B2", "B3"]
    key = [["col", "row", "strain"], *([*wells[i][::-1], KINDS[i]] for i in ORDER)]
    assert joined(tmp_path, wells, key).y.tolist() == KINDS


@pytest.mark.parametrize(("name", "label"), [("class", None), ("group", "group")])
def test_lettered_classes_are_not_the_rows_of_a_plate(tmp_path, name, label):
    ids = ["A1", "A2", "A3", "B1", "B2", "B3"]
    key = [[name, "number"], *ids]
    with warnings.catch_warnings(action="ignore"):  # The join is by order.
        assert joined(tmp_path, ids, key, label=label).y.tolist() == [*"AAABBB"]


def test_one_hot_labels(tmp_path):
    np.savez(tmp_path / "a.npz", x=SPECTRA, y=np.eye(3)[[2, 0, 1, 1, 0, 2]])
    assert read(tmp_path / "a.npz").y.tolist() == [2, 0, 1, 1, 0, 2]
