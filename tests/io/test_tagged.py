"""Reading the .ts and ARFF formats."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

TS = """# comment
% comment
@PROBLEMNAME toy
@ClassLabel TRUE Oak oak

@DATA
-1,2e-3,?:4,5,6:Oak

# comment
7,8,9:1,2,3:oak
"""
TIMESTAMPED = (
    "@timeStamps true\n@classLabel false\n@data\n(2,-1),(0.5,3):(2,7),(4,?)\n(0,1):(0,2)\n"
)
ARFF = """% comment
@RELATION toy
@attribute id string
@attribute 'nm 400' numeric
@attribute 'nm 410' REAL
@attribute kind{'Red, dry',white}
@data
a,-1e-2,?,'Red, dry' % comment
'b\\'s', 3, 4, white
"""
RELATIONAL = """@relation toy
@attribute bag relational
@attribute t1 numeric
@attribute t2 numeric
@end bag
@attribute target {1,2}
@data
'1,2\\n3,?',2
"""


def test_ts(load):
    data = load(TS)
    assert_array_equal(data.x, [[[-1, 0.002, np.nan], [4, 5, 6]], [[7, 8, 9], [1, 2, 3]]])
    assert (data.y.tolist(), data.grid.tolist()) == (["Oak", "oak"], [1, 2, 3])
    assert load(TS, label=False).y is None


def test_ts_with_unequal_lengths(load):
    data = load("@classLabel true 1 2\n@data\n1,2,3:1.0000000e+00\n4,5:2\n")
    assert [curve.tolist() for curve in data.x] == [[1, 2, 3], [4, 5]]
    assert [grid.tolist() for grid in data.grid] == [[1, 2, 3], [1, 2]]
    assert data.y.tolist() == [1, 2]


def test_declared_classes_decide_the_label_type(load):
    assert load("@classLabel true 1 other\n@data\n1,2:1\n").y.tolist() == ["1"]


def test_regression_targets_are_not_labels(load):
    data = load("@targetLabel true\n@data\n1,2:0.5\n")
    assert (data.y, data.columns["target"].tolist()) == (None, [0.5])


def test_timestamps(load):
    data = load(TIMESTAMPED)
    assert_array_equal(data.x[0], [[3, -1, np.nan], [np.nan, 7, np.nan]])
    assert (data.grid[0].tolist(), data.y) == ([0.5, 2, 4], None)
    dates = "(2020-01-01 10:00:00,1),(2020-01-01 10:01:30,2):a"
    assert load(f"@timestamps true\n@classlabel true a\n@data\n{dates}").grid.tolist() == [0, 90]


def test_arff(load):
    data = load(ARFF)
    assert_array_equal(data.x, [[-0.01, np.nan], [3, 4]])
    assert (data.y.tolist(), data.grid.tolist()) == (["Red, dry", "white"], [400, 410])
    assert data.columns["id"].tolist() == ["a", "b's"]


def test_ts_labels_take_the_declared_spelling(load):
    data = load("@classLabel true walk run\n@data\n1,2:walk\n1,3:Walk\n3,1:run\n")
    assert data.y.tolist() == ["walk", "walk", "run"]


@pytest.mark.parametrize("kind", ["{0,1}", "string", "date 'y'"])
def test_only_numeric_attributes_are_points(load, kind):
    points = "@attribute a1 numeric\n@attribute a2 real\n"
    data = load(f"@attribute a0 {kind}\n{points}@attribute c {{u,v}}\n@data\n0,5,6,u\n1,7,8,v")
    assert (data.x.tolist(), data.columns["a0"].tolist()) == ([[5, 6], [7, 8]], [0, 1])


def test_arff_with_tabs_and_weights(load):
    head = ARFF.partition("@data")[0] + "@data\n"
    data = load(head + "a\t1\t2\t'Red, dry'\t{5} % heavy\nb 3 4 white\nc,5,6,white, {.5}\n")
    assert (data.x.tolist(), data.y[0]) == ([[1, 2], [3, 4], [5, 6]], "Red, dry")
    assert data.columns["instance weight"].tolist() == [5, 1, 0.5]


def test_relational_arff(load):
    data = load(RELATIONAL)
    assert_array_equal(data.x, [[[1, 2], [3, np.nan]]])
    assert data.y.tolist() == [2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TS[:-2], "line 10: the label 'oa'"),
        (TS[:-5], "line 10 does not end"),
        (TS.replace("7,8,9:", ""), "line 10 has 1 channels"),
        (TS.replace("8", "x"), "line 10: 'x'"),
        (TS.replace("TRUE", "false"), "line 7 seems to end in a label"),
        (TS.replace("TRUE", "yes"), "true or false"),
        (TS.replace("@DATA", ""), "no @data"),
        ("@equalLength true\n@seriesLength 4\n" + TS, "line 9 has 3 points"),
        (TIMESTAMPED.replace("0.5", "2"), "line 4.*same time twice"),
        (TIMESTAMPED.replace("(0,1)", "(0,1"), "line 5"),
        (ARFF.replace("3, ", ""), "line 9 has 3 values"),
        (ARFF.replace("3,", "'3,"), "line 9.*quotation"),
        (ARFF + "{1 2}", "line 10 is sparse"),
    ],
)
def test_errors(load, content, message):
    with pytest.raises(ValueError, match=message):
        load(content)


def test_arff_refuses_a_label_that_it_does_not_declare(load):
    head = "@relation r\n@attribute t1 real\n@attribute t2 real\n@attribute class {x,y}\n"
    with pytest.raises(ValueError, match="line 7: the label 'z'"):
        load(head + "@data\n1,2,x\n2,1,z\n")
    with pytest.warns(UserWarning, match="line 6: the header does not declare 'X'"):
        assert load(head + "@data\n1,2,X\n2,1,y\n").y.tolist() == ["x", "y"]
