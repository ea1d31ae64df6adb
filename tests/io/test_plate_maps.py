"""A map of a plate gives each well its label."""

import numpy as np
import pytest

from fknn_jax.io import read
from tests.io.files import NM, SPECTRA, write

WELLS = ["A01", "A05", "B04", "C12", "H01", "H12"]
STRAINS = [["wild"] * 4 + ["mutant"] * 8] * 7 + [["blank"] * 12]
EXPECTED = ["wild", "mutant", "wild", "mutant", "blank", "blank"]


def lettered(grid, corner=""):
    return [[corner, *range(1, 13)], *([r, *row] for r, row in zip("ABCDEFGH", grid, strict=True))]


def labelled(folder, key, wells=WELLS, **options):
    write(folder, {"run.csv": [["Time", *wells], *np.c_[NM, SPECTRA.T]], "key.csv": key})
    return read(folder / "run.csv", labels_from=folder / "key.csv", **options)


@pytest.mark.parametrize("key", [STRAINS, lettered(STRAINS), [["Plate 1"], *lettered(STRAINS)]])
def test_a_map(tmp_path, key):
    assert labelled(tmp_path, key).y.tolist() == EXPECTED


def test_two_maps(tmp_path):
    key = [["strain"], *lettered(STRAINS), [], *lettered([range(0, 120, 10)] * 8, "dose")]
    data = labelled(tmp_path, key, label="strain")
    assert data.y.tolist() == EXPECTED
    assert data.columns["dose"].tolist() == [0, 40, 30, 110, 0, 110]


def test_an_empty_well_is_not_filled_in(tmp_path):
    key = lettered([["wild", "", "", "", "mutant", "", "", "", "wild", "", "", ""]] * 8)
    with pytest.raises(ValueError, match=r"no label for 'B4', 'C12', 'H12'.*curve="):
        labelled(tmp_path, key)
    data = labelled(tmp_path, key, layout="columns", curve=["A01", "A05"])
    assert data.y.tolist() == ["wild", "mutant"]


def test_curves_without_wells_are_not_matched_by_order(tmp_path):
    with pytest.raises(ValueError, match="map of a plate, but the curves are not named after"):
        labelled(tmp_path, lettered(STRAINS), wells="uvwxyz")


def test_a_list_of_wells_with_the_shape_of_a_plate_is_no_map(tmp_path):
    rows = ([w, s, *range(10)] for w, s in zip([*WELLS, "D01"], [*EXPECTED, "wild"], strict=True))
    assert labelled(tmp_path, [["well", "class", *"qrstuvwxyz"], *rows]).y.tolist() == EXPECTED
