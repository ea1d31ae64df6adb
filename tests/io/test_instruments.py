"""Reading the native files of instruments. The expected values come from the vendors' libraries."""

import gzip
import shutil
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fknn_jax.io import read
from tests.shared import shared_file

# For each file: the shape of x, the two ends of the grid, and one curve's value at index 100.
FILES = {
    "peach_juice.0": ((1, 1816), (4000.1161, 499.5323), 0.922988),
    "test.0000": ((1, 2567), (3998.3449, 699.3890), 0.000112256),
    "7_CZ0-100_Pd_101.SPA": ((1, 5549), (5999.7134, 649.9207), 1.500997),
    "wodger.spg": ((2, 5549), (5999.5557, 649.9036), 1.974439),
    "BENZENE.SPC": ((1, 1842), (449.43, 4000.5), 0.235710),
    "IG_MULTI.SPC": ((10, 4096), (0, 7900.4117), -11),
    "sp.wdf": ((1, 1015), (2787.5144, 1226.2753), 546.7459),
    "depth.wdf": ((40, 1015), (2787.7830, 1226.6053), -1.775218),
    "METING9.MAT": ((271, 401), (200, 600), 0.178121),
    "dso.mat": ((20, 426), (2210.0592, 1800.2533), 0.0282118),
    "gasoline.RData": ((60, 401), (900, 1700), -0.061833),
    "mayonnaise.RData": ((162, 351), (1, 351), 0.610033),
}


def sample(name):
    return shared_file(f"data/instruments/{name}")


def write_spc(path, curves, grid):
    spc_io = pytest.importorskip("spc_io")
    file = spc_io.SPC(xarray=np.array(grid, float))
    for depth, curve in enumerate(curves):
        file.add_subfile(yarray=np.array(curve, float), z=depth)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(file.to_spc_raw().to_bytes())


@pytest.mark.parametrize("name", FILES)
def test_real_files(name):
    data, (shape, ends, ordinate) = read(sample(name)), FILES[name]
    assert (data.x.shape, data.x.dtype) == (shape, np.float64)
    assert_allclose(data.grid[[0, -1]], ends, atol=1e-3)
    assert_allclose(data.x[-1 if name == "depth.wdf" else 0, 100], ordinate, rtol=1e-5)


def test_labels_and_columns_of_real_files():
    assert len(set(read(sample("mayonnaise.RData")).y)) == 6
    assert read(sample("gasoline.RData")).columns["octane"].shape == (60,)
    assert read(sample("METING9.MAT")).columns["RelTime"].shape == (271,)
    assert read(sample("depth.wdf")).columns["stage z"][:2].tolist() == [-10, -9.5]


def test_another_block_of_an_opus_file():
    assert "'sm'" in str(read(sample("test.0000"), variable="sm"))
    with pytest.raises(ValueError, match=r"test.0000: its blocks are .*'igsm'.*variable="):
        read(sample("test.0000"), variable="r")


@pytest.mark.parametrize("name", FILES)
def test_a_file_that_is_cut_off_is_refused_or_has_lost_nothing(name, load):
    content, whole = sample(name).read_bytes(), read(sample(name))
    for share in (0.01, 0.3, 0.6, 0.9):
        try:
            found = load(content[: int(share * len(content))], name).x
        except ValueError as error:
            found, message = whole.x, str(error)
            assert message.startswith(name)
            assert "\n" not in message
        assert_allclose(found, whole.x, strict=True)


def test_a_folder_of_classes(tmp_path):
    for name, top in [("oak/a", 2), ("oak/b", 3), ("elm/c", 4), ("elm/d", 5)]:
        write_spc(tmp_path / f"{name}.spc", [[1, top, 1]], [400, 402, 405])
    data = read(tmp_path)
    assert (data.x[:, 1].tolist(), data.grid.tolist()) == ([4, 5, 2, 3], [400, 402, 405])
    assert data.y.tolist() == ["elm", "elm", "oak", "oak"]


def test_a_compressed_file_with_several_curves(tmp_path, load):
    write_spc(tmp_path / "a.spc", [[1, 2, 1], [3, 4, 3]], [9, 8, 7])
    data = load(gzip.compress((tmp_path / "a.spc").read_bytes()), "a.SPC.gz")
    assert (data.x.tolist(), data.grid.tolist()) == ([[1, 2, 1], [3, 4, 3]], [9, 8, 7])


def test_exports_are_preferred_to_their_originals(tmp_path):
    for name in "ab":
        write_spc(tmp_path / f"{name}.spc", [[1, 2, 1]], [400, 402, 404])
        (tmp_path / f"{name}.txt").write_text("400 0.1\n402 0.2\n404 0.1\n")
    with pytest.warns(UserWarning, match="Left out.*a.spc, b.spc"):
        assert read(tmp_path).x.tolist() == [[0.1, 0.2, 0.1]] * 2


def test_a_damaged_opus_file_is_not_skipped_for_its_numeric_suffix(tmp_path):
    shutil.copy(sample("test.0000"), tmp_path / "a.0")
    (tmp_path / "a.1").write_bytes(b"\n\n\xfe\xfe\0\0\0\0")
    with pytest.raises(ValueError, match=r"a\.1: .*OPUS"):
        read(tmp_path)


def test_a_missing_library_names_the_file_and_the_extra(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "renishawWiRE", None)
    with pytest.raises(ImportError, match=r"a\.wdf: .*renishawWiRE.*'instruments' extra"):
        load(b"WDF1\0\0\0\0", "a.wdf")


def test_a_blank_block_ends_the_reading(load):
    with pytest.raises(ValueError, match=r"damaged.*block at byte 0 is blank"):
        load(b"WDF1" + bytes(600), "a.wdf")


def test_agilent_text(load):
    data = load("3\n4000\n3990\n1\n2\n4\n0.5\n0.6\n0.7\n", "film.asp")
    assert (data.x.tolist(), data.grid.tolist()) == ([[0.5, 0.6, 0.7]], [4000, 3995, 3990])
    with pytest.raises(ValueError, match=r"Agilent.*cut off"):
        load("3\n4000\n3990\n1\n2\n4\n0.5\n0.6\n", "film.asp")
