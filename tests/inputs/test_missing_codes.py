"""A code like -999 in a response or a covariate is named before it is used as a number."""

import numpy as np
import pytest

from fknn_jax._inputs.training_data import read_cases

RNG = np.random.default_rng(0)
CURVES, AGE, Y = RNG.normal(size=(30, 8)), RNG.uniform(20, 80, 30), np.arange(30) % 2


def spoilt(code):
    return np.where(np.isin(np.arange(30), [4, 11]), code, AGE)


@pytest.mark.parametrize("code", [-999, -99, 999, 9999])
def test_a_code_in_a_covariate_is_named(code):
    with pytest.warns(UserWarning, match=f"age.? is {code} in 2 of the 30 cases, first in case 4"):
        read_cases({"curve": CURVES, "age": spoilt(code)}, Y)


def test_a_code_in_the_response_is_named():
    with pytest.warns(UserWarning, match="y is -999 in 2 of the 30 cases, first in case 4"):
        read_cases(CURVES, spoilt(-999), numeric_response=True)


@pytest.mark.parametrize(
    ("values", "weights"),
    [
        (spoilt(-9), None),
        (np.linspace(100, 999, 30), None),
        (np.linspace(-99, 40, 30), None),
        (spoilt(-999), 1.0 * (spoilt(-999) > 0)),
    ],
)
def test_ordinary_values_and_cases_without_weight_pass(values, weights, recwarn):
    read_cases({"curve": CURVES, "age": values}, values, weights=weights, numeric_response=True)
    assert not recwarn.list
