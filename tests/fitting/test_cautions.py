"""Warnings about the design of a study: replicates without groups, stuck channels, and pairs."""

import re

import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax._fitting.cautions import cautions, is_paired
from fknn_jax._inputs.training_data import read_cases
from tests.data import T, bumps
from tests.inspection.test_trust import WINDOWS


def said(x, y, **options):
    return " ".join(cautions(read_cases(x, y, **options)))


def smooth(n, rng):
    """Return random smooth curves."""
    return rng.normal(size=(n, 10)) @ np.cos(np.pi * np.outer(np.arange(10), np.linspace(0, 1, T)))


def replicates(noise, sizes=(3,) * 20, shuffled=True):
    """Return noisy replicates of smooth curves, their meaningless labels, and their samples."""
    rng = np.random.default_rng(0)
    sample = np.repeat(np.arange(len(sizes)), sizes)
    sample = rng.permutation(sample) if shuffled else sample
    x = smooth(len(sizes), rng)[sample] + noise * rng.normal(size=(len(sample), T))
    return x, sample % 2, sample


@pytest.mark.parametrize(
    ("options", "sign"),
    [
        ({"noise": 0}, "100% of the cases have an exact copy"),
        ({"noise": 0.2}, "small sets"),
        ({"noise": 0.6, "sizes": (2,) * 30}, "small sets"),
        ({"noise": 0.1, "sizes": (1, 2, 3, 4, 5) * 6}, "small sets"),
        ({"noise": 2, "shuffled": False}, "neighbouring row"),
        ({"noise": 1.6, "sizes": (2,) * 100}, "further neighbours"),
    ],
    ids=["copies", "triplicates", "duplicates", "uneven", "in order", "faint"],
)
def test_replicates_are_noticed_unless_they_have_groups(options, sign):
    x, y, sample = replicates(**options)
    assert sign in said(x, y)
    assert sign in said(1e-9 * x[:, ::-1], y)
    assert not said(x, y, groups=sample)
    assert not said(x, y, weights=np.isin(np.arange(len(y)), np.unique_all(sample).indices))


def test_overlapping_windows_are_noticed_in_any_order():
    rng = np.random.default_rng(0)
    log, order = rng.normal(size=(2, 61 * T)), rng.permutation(60)
    for hop, overlaps in ((T // 2, True), (T, False)):
        x = np.stack([log[:, start * hop :][:, :T] for start in order])
        assert ("overlapping windows" in said(x, order // 10 % 2)) == overlaps


@pytest.mark.parametrize("n", [12, 30, 150])
def test_independent_cases_raise_no_alarm(n):
    rng = np.random.default_rng(n)
    for n_classes, height in ((2, 0), (2, 30), (3, 1.5), (6, 30)):
        x, y = bumps(n, n, n_classes, height)
        by_class = np.argsort(y, kind="stable")
        for curves in (x, x + smooth(n, rng), x.round(), 1.0 * (x > 1.5), x.cumsum(axis=1)):
            assert "independent" not in said(curves, y) + said(curves[by_class], y[by_class])


def test_a_real_but_local_difference_is_not_taken_for_replicates():
    x, y, _ = fk.datasets.simulate_cell_chip()
    kept = np.arange(120) % 3 != 2
    assert not said(x[kept, 0], y[kept])


@pytest.mark.parametrize("noise", [0.1, 1])
def test_a_dip_that_moves_is_not_taken_for_replicates(noise):
    rng, y = np.random.default_rng(0), np.arange(200) % 2
    dips = np.exp(-(((np.arange(64)[None] - rng.uniform(8, 56, (200, 1))) / 1.5) ** 2))
    assert not said(noise * rng.normal(size=dips.shape) - 8 * y[:, None] * dips, y)


def test_channels_that_cancel_are_not_taken_for_copies():
    x, y = bumps()
    assert not said(np.stack([x, -x], axis=1), y)


def test_fit_warns_of_replicates():
    x, y, _ = replicates(0.2)
    with pytest.warns(UserWarning, match="may not be independent.* groups="):
        fk.fit(x, y, ensemble=WINDOWS, penalty=fk.Lasso())


def with_humidity(change):
    """Return two channels and labels, after `change` has altered the humidity of class "wet"."""
    (oxygen, y), humidity = bumps(n_classes=2), 80 + 5 * bumps(1, height=0)[0]
    humidity[y == 1] = change(humidity[y == 1])
    return {"oxygen": oxygen, "humidity": humidity}, np.array(["dry", "wet"])[y]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: 0 * x + 2**32 - 1, "humidity is stuck at 4294967295 in 100% of"),
        (lambda x: 0 * x, "humidity is stuck at 0 in 100% of the cases of class wet, and in 0%"),
        (lambda x: np.where(np.arange(T)[None] < 8, x, x[:, [8]]), "humidity is stuck in 100%"),
        (lambda x: np.minimum(x + 18, 100), "humidity is saturated at 100 in"),
        (lambda x: np.where(np.arange(30)[:, None] < 12, 77, x), "stuck at 77 in 40% of"),
    ],
    ids=["overflow", "dead", "frozen", "clipped", "sometimes"],
)
@pytest.mark.filterwarnings("ignore:case 1 has the value")
def test_a_channel_that_fails_in_one_class_is_named(change, words):
    assert words in said(*with_humidity(change))


def test_ordinary_flat_stretches_are_not_called_stuck():
    assert not said(*with_humidity(lambda x: np.maximum(x - 80, 0)))  # It rests at 0.
    x, y = with_humidity(lambda x: x)
    switch = (np.arange(T)[None] > 8) & (y == "wet")[:, None]
    assert not said(x | {"switch": 1.0 * switch, "constant": np.ones((60, T))}, y)
    x["humidity"][:20] = 100  # It fails as often in both classes.
    assert not said(x, y)


def test_a_paired_design_is_told_how_to_use_the_pairing_and_that_works():
    rng, y, subject = np.random.default_rng(0), np.arange(28) % 2, np.arange(28) // 2
    x = 30 * smooth(14, rng)[subject] + bumps(n=28, n_classes=2, height=3)[0]
    with pytest.warns(fk.WeakSignalWarning, match="paired design.*subtract each group's mean"):
        fk.fit(x, y, ensemble=WINDOWS, groups=subject)
    centred = x - x.reshape(14, 2, T).mean(axis=1)[subject]
    assert not fk.fit(centred, y, ensemble=WINDOWS, groups=subject).weak_signal
    assert not is_paired(read_cases(centred, y, groups=subject))
    assert not is_paired(read_cases(x, subject % 2, groups=subject))


CURVES, AGE = np.random.default_rng(0).normal(size=(30, 8)), np.linspace(20, 80, 30)


def with_code(values, code, rows=(4, 11, 12, 20)):
    values = values.copy()
    values[list(rows)] = code
    return values


def cautions_of(x, y, **options):
    groups = np.arange(30)
    return " ".join(cautions(read_cases(x, y, groups=groups, numeric_response=True, **options)))


@pytest.mark.parametrize("code", [-999, -99, 999, 9999])
def test_a_code_in_a_number_or_in_the_response_is_named(code):
    where = "in 4 of the 30 cases, first in case 4 "
    found = cautions_of({"curve": CURVES, "age": with_code(AGE, code)}, AGE)
    assert re.search(f"value {code} occurs in .?age.? {where}", found)
    assert f"value {code} occurs in y {where}" in cautions_of(CURVES, with_code(AGE, code))


def test_a_code_in_a_curve_is_named_by_its_row_among_all_cases():
    x = CURVES.copy()
    x[[2, 7], 3] = -999
    found = cautions_of(x, AGE, weights=1.0 * (np.arange(30) != 2))
    assert "value -999 occurs in x in 1 of the 29 cases, first in case 7 " in found


@pytest.mark.parametrize(
    "values", [with_code(AGE, -9), np.linspace(100, 999, 30), np.linspace(-99, 40, 30)]
)
def test_values_that_only_resemble_codes_pass(values):
    assert cautions_of({"curve": CURVES, "age": values}, values) == ""


def test_a_few_flat_curves_are_named_in_a_regression():
    found = cautions_of(with_code(CURVES, 0, [5]), AGE)
    assert "constant in 1 of the 30 cases, first in case 5 " in found
    assert "constant" not in cautions_of(with_code(CURVES, 0, range(0, 30, 3)), AGE)
