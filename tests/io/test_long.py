"""Reading long tables, which have one point per row."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

LONG = "sample_id,Time (s),signal,kind\nb,0.5,2,u\na,0,3,v\nb,0,1,u\na,0.5,,v\nc,0,5,u\nc,.5,6,u\n"


def test_rows_are_grouped_and_sorted(load):
    data = load(LONG)
    assert_array_equal(data.x, [[1, 2], [3, np.nan], [5, 6]])
    assert (data.y.tolist(), data.grid.tolist()) == (["u", "v", "u"], [0, 0.5])
    assert data.columns["sample_id"].tolist() == ["b", "a", "c"]


def test_multichannel_cases_on_different_grids(load):
    text = "id,t,ch1,ch2,label\n1,0,1,2,u\n1,2,3,4,u\n2,1,5,6,v\n"
    data = load(text, long=("id", "t", "ch1", "ch2"))
    assert [curve.tolist() for curve in data.x] == [[[1, 3], [2, 4]], [[5], [6]]]
    assert [grid.tolist() for grid in data.grid] == [[0, 2], [1]]
    assert repr(data).startswith("Dataset(curves=2, channels=2, points=1 to 2,")


def test_dates_count_from_the_start_of_each_curve(load):
    data = load("id,date,v\n1,2024-01-02,2\n1,2024-01-01,1\n2,2024-03-01,3\n2,2024-03-02,4\n")
    assert (data.x.tolist(), data.grid.tolist(), data.y) == ([[1, 2], [3, 4]], [0, 86400], None)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("b,0,1", "b,0.5,1", "lines 2 and 4.*twice"),
        ("b,0,1,u", "b,0,1,v", "line 4.*changes within curve 'b'"),
        ("b,0,1", ",0,1", "line 4 has no id"),
        ("b,0,1", "b,,1", "line 4.*no position"),
    ],
)
def test_errors(load, old, new, message):
    with pytest.raises(ValueError, match=message):
        load(LONG.replace(old, new))
