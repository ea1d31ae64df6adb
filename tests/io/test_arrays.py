"""Reading NumPy, MATLAB, R and Parquet files, and data frames."""

import bz2
import lzma

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from fknn_jax.io import read

GRID, Y = 400.5 + 2 * np.arange(30), ["oak", "elm"] * 4
X = np.random.default_rng(0).normal(size=(8, 30)).cumsum(axis=1).cumsum(axis=1)
WIDE = pd.DataFrame(X, columns=GRID.astype(str)).assign(kind=Y).iloc[:, [-1, *range(30)]]


@pytest.fixture(params=[".npz", ".mat"])
def saved(request, tmp_path):
    """A function that saves named arrays as a .npz or .mat file and reads that file."""

    def save(arrays, **options):
        path = tmp_path / f"data{request.param}"
        if request.param == ".npz":
            np.savez(path, **arrays)
        else:
            savemat(path, arrays)
        return read(path, **options)

    return save


def assert_original_data(data, y=Y, grid=GRID):
    assert_array_equal(data.x, X, strict=True)
    assert_array_equal(data.grid, grid)
    assert (None if data.y is None else data.y.tolist()) == y


@pytest.mark.parametrize(
    "arrays",
    [
        {"spectra": X, "wl": GRID, "kind": Y},
        {"spectra": X.T, "wl": GRID[:, None], "kind": Y},
        {"spectra": X.T, "wavelength": GRID, "kind": Y, "bottle": np.arange(101, 109)},
        {"spectra": np.c_[GRID, X.T], "kind": Y},
        {"x": X, "t": GRID, "y": Y, "groups": np.arange(8) // 2, "fold": np.arange(8) % 3},
    ],
    ids=["rows", "columns", "beside ids", "grid first", "y among others"],
)
def test_curves_grid_and_labels_are_told_apart(saved, arrays):
    assert_original_data(saved(arrays))


def test_without_a_grid(saved):
    assert_original_data(saved({"x": X, "kind": Y}), grid=np.arange(1, 31))
    assert_original_data(saved({"x": X.T, "y": Y}, grid=False), grid=np.arange(1, 31))
    assert_original_data(saved({"x": X}), None, np.arange(1, 31))
    assert_original_data(saved({"x": np.c_[np.arange(8) % 2, X]}), [0, 1] * 4, np.arange(1, 31))


def test_channels(saved):
    data = saved({"x": np.stack([X, -X], axis=1), "seconds": GRID, "label": Y})
    assert_array_equal(data.x[:, 1], -X)
    assert data.y.tolist() == Y


@pytest.mark.parametrize(
    ("arrays", "advice", "options"),
    [
        ({"a": X[:2], "b": X}, "any of 'b' .8, 30., 'a' .2, 30.*variable=", {"variable": "b"}),
        ({"x": X, "a": GRID[::-1]}, "any of .*grid=", {"grid": "wl"}),
        ({"x": X, "dose": np.arange(8) / 2}, "'wl' or 'dose'.*layout=", {"layout": "rows"}),
        ({"x": X, "site": np.arange(8) // 4}, "label could be any", {"label": "kind"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_decides(saved, arrays, advice, options):
    arrays = arrays | {"wl": GRID, "kind": Y}
    with pytest.raises(ValueError, match=advice):
        saved(arrays)
    assert_original_data(saved(arrays, **options))


def test_a_matlab_structure_with_a_cell_of_names(tmp_path):
    savemat(tmp_path / "a.mat", {"s": {"data": X, "axis": GRID, "class": np.array(Y, object)}})
    assert_original_data(read(tmp_path / "a.mat"))


def test_no_pickle_is_opened(tmp_path):
    np.savez(tmp_path / "a.npz", x=X, y=np.array([{}] * 8))
    with pytest.raises(ValueError, match=r"a\.npz: .*Object arrays"):
        read(tmp_path / "a.npz")


def test_r(tmp_path):
    rdata = pytest.importorskip("rdata")
    frame = WIDE.astype({"kind": "category"})
    rdata.write_rds(tmp_path / "a.rds", frame)
    assert_original_data(read(tmp_path / "a.rds"))
    rdata.write_rda(tmp_path / "a.rda", {"train": frame, "test": frame[:2]})
    with pytest.raises(ValueError, match=r"\['train', 'test'\].*variable="):
        read(tmp_path / "a.rda")
    assert_original_data(read(tmp_path / "a.rda", variable="train"))


@pytest.mark.parametrize("frame", [WIDE, pl.from_pandas(WIDE), pa.table(WIDE)], ids=type)
def test_a_frame_is_read_like_its_file(frame):
    assert_original_data(read(frame))


def test_the_index_of_a_frame_is_used_unless_it_only_numbers_the_rows(tmp_path):
    assert_original_data(read(WIDE.set_index("kind")))
    assert not read(WIDE[::-1]).columns
    WIDE.set_axis([9, 3, 4, 1, 0, 2, 7, 5]).to_parquet(tmp_path / "a.parquet")
    data = read(tmp_path / "a.parquet")
    assert_original_data(data)
    assert not data.columns
    curves_in_columns = pd.DataFrame(X.T, pd.Index(GRID, name="wavelength"), list("abcdefgh"))
    assert_original_data(read(curves_in_columns), None)


def test_frames_of_points_and_of_whole_curves():
    points = pd.DataFrame({"id": np.repeat(range(8), 30), "time": np.tile(GRID, 8), "v": X.ravel()})
    assert_original_data(read(points), None)
    assert_original_data(read(pd.DataFrame({"curve": list(X), "kind": Y})), grid=np.arange(1, 31))
    with pytest.raises(ValueError, match="the DataFrame: the table is empty"):
        read(WIDE[:0])


@pytest.mark.parametrize("compression", [bz2, lzma])
def test_bzip2_and_xz(compression, load):
    content = compression.compress(WIDE.to_csv(index=False).encode())
    assert_original_data(load(content, header=True))
    with pytest.raises(ValueError, match="damaged or cut off"):
        load(content[:-30])
