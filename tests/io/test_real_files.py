"""Reading published data sets: phoneme, the UCR archive, and the examples that come with aeon."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fknn_jax._inputs.resample import resample
from fknn_jax.io import read
from tests.shared import shared_file


@pytest.fixture
def aeon():
    spec = find_spec("aeon")
    if spec is None:
        pytest.skip("needs the example files that come with aeon")
    return Path(spec.origin).parent / "datasets" / "data"


def test_phoneme():
    data = read(shared_file("data/phoneme.csv.gz"), label="g")
    assert data.x.shape == (4509, 256)
    assert (data.x[0, 0], data.x[0, -1], data.y[0]) == (9.8577, 9.75527, "sh")
    assert_array_equal(data.grid, np.arange(1, 257))
    assert list(data.columns) == ["row.names", "speaker"]


def test_ucr_as_tsv_and_arff():
    tsv = next(shared_file("data/ucr/Coffee").glob("*TRAIN*"))
    expected = np.loadtxt(tsv)
    for data in (read(tsv), read(shared_file("data/formats/Coffee_TRAIN.arff"))):
        assert_array_equal(data.x, expected[:, 1:])
        assert_array_equal(data.y, expected[:, 0])


def test_ts_and_arff_agree(aeon):
    ts, arff = (read(aeon / f"BasicMotions/BasicMotions_TRAIN.{end}") for end in ("ts", "arff"))
    assert ts.x.shape == (40, 6, 100)
    assert ts.y[0] == "Standing"
    assert_array_equal(ts.x, arff.x)
    assert_array_equal(ts.y, arff.y)


def test_every_ts_file_ends_with_its_last_line(aeon):
    paths = sorted(aeon.glob("*/*.ts"))
    assert paths
    for path in paths:
        data = read(path)
        last = path.read_text(encoding="utf-8").strip().splitlines()[-1]
        if "(" not in last:
            expected = [np.array(channel.split(","), float) for channel in last.split(":")[:-1]]
            assert_array_equal(np.atleast_2d(data.x[-1]), expected, err_msg=path.name)


def test_japanese_vowels_go_on_one_grid(aeon):
    train, test = (read(aeon / f"JapaneseVowels/JapaneseVowels_{s}.ts") for s in ("TRAIN", "TEST"))
    x, grid = resample(train.x, train.grid)
    assert x.shape == (270, 12, 26)
    assert_array_equal(x[0, :, :20], train.x[0])
    assert resample(test.x, test.grid, to=grid)[0].shape == (370, 12, 26)
