"""Numbers like -999 are not read as measurements, and a missing response is named."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fknn_jax.io import read
from tests.io.files import NM, SPECTRA, TREES, text, write


def with_gaps(code):
    x = SPECTRA.copy()
    x[1, 4] = x[3, 7] = code
    return x


def spectra(x, labels=TREES, name="class"):
    return text([[name, *NM], *([label, *row] for label, row in zip(labels, x, strict=True))])


@pytest.mark.parametrize("code", [-99, -999, -999.25, -9999, -127, -3.4028235e38])
def test_a_code_becomes_nan(load, code):
    data = load(spectra(with_gaps(code)))
    assert_array_equal(data.x, with_gaps(np.nan))
    assert f"now NaN: {code:g}" in str(data)


@pytest.mark.parametrize("code", [-9, 999.9, 9999, 65535])
def test_a_code_that_could_be_a_peak_is_kept_with_a_warning(load, code):
    with pytest.warns(UserWarning, match=f"The value {code} lies far from the others"):
        assert_array_equal(load(spectra(with_gaps(code))).x, with_gaps(code))


def test_a_code_in_single_precision(tmp_path):
    np.savez(tmp_path / "a.npz", x=with_gaps(-999.9).astype("f4"), wavelength=NM)
    assert np.argwhere(np.isnan(read(tmp_path / "a.npz").x)).tolist() == [[1, 4], [3, 7]]


def test_each_channel_is_judged_by_itself(load):
    rows = [
        ["patient", "day", "pulse", "platelets"],
        *[["a", 0, 61, 999], ["a", 7, -999, 850], ["a", 9, 72, -99]],
        *[["b", 0, 88, 40], ["b", 5, -9999, 970]],
    ]
    a, b = load(text(rows), long=rows[0]).x
    assert_array_equal(a, [[61, np.nan, 72], [999, 850, np.nan]])
    assert_array_equal(b, [[88, np.nan], [40, 970]])


def test_a_code_is_not_taken_for_another_unit(tmp_path):
    files = {f"{i}.csv": zip(NM, x, strict=True) for i, x in enumerate(with_gaps(-9999))}
    assert_array_equal(read(write(tmp_path, files)).x, with_gaps(np.nan))


@pytest.mark.parametrize(
    "values",
    [
        [0, 12, 999, 140, 3, 55],  # A mass spectrum is scaled to its base peak.
        [991, 995, 999, 999, 997, 990],  # The air pressure passes through 999 hPa.
        [100, 5200, 9700, 9999, 9999, 4100],  # A detector saturates.
        [900, 41000, 65535, 65535, 38000, 1100],
        [800, -20, -999, -870, 10, 640],
        [4, -9, -9, -2, 3, 6],
        [0, 0, 999, 999, 0, 0],
    ],
)
def test_a_measurement_that_looks_like_a_code_stays(load, values):
    x = [values, values[::-1]]
    data = load(text([["class", *NM[:6]], ["a", *x[0]], ["b", *x[1]]]))
    assert data.x.tolist() == x


def test_a_code_among_the_responses_is_pointed_out(load):
    with pytest.warns(UserWarning, match="Case 3 has the label -999"):
        load(spectra(SPECTRA, [10.5, 12, -999, 31.2, 8, 17], "fat"), label="fat")
    load(spectra(SPECTRA, [410, 720, 999, 870, 150, 333], "fat"), label="fat")


@pytest.mark.parametrize("gap", ["", ".", "NA", "#DIV/0!"])
def test_a_missing_response_is_named(load, gap):
    with pytest.raises(ValueError, match=r"line 4 has no label.*Enter it, or delete the line\.$"):
        load(spectra(SPECTRA, [10.5, 12, gap, 31.2, 8, 17], "fat"), label="fat")


def test_a_missing_response_in_a_header_row_names_its_curve(load):
    rows = [["id", *"abcdef"], ["fat", 1.5, 2.5, "", 3.5, 4.5, 5.5], *np.c_[NM, SPECTRA.T]]
    with pytest.raises(ValueError, match=r"line 2 has no label for curve 3\..*delete that curve"):
        load(text(rows), label="fat")


def test_a_code_among_the_days_of_visits_is_pointed_out(load):
    def visits(day):
        rows = [["a", 0, 1.5], ["a", 31, 1.7], ["b", 2, 1.1], ["b", 40, 1.2], ["b", day, 1.4]]
        return load(text([["patient", "day", "value"], *rows]), long=(0, 1, 2))

    with pytest.warns(UserWarning, match="position -999 usually marks a missing value"):
        visits(-999)
    assert visits(-99).grid[1].tolist() == [-99, 2, 40]
