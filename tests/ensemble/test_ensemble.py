"""Building, joining and describing ensembles, including the two from the paper."""

import pickle

import numpy as np
import pytest

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.members import describe_member


def test_phoneme_members_have_the_same_ids_as_in_the_paper():
    members = fk.presets.phoneme().members
    assert len(members) == 816
    assert {i: str(members[i - 1]) for i in (38, 138, 205, 214, 241, 252)} == {
        38: "ShortEucl[1, 17], centred, a=0, k=1",
        138: "ShortEucl[1, 17], a=0, k=11",
        205: "Eucl, a=0, k=21",
        214: "RelAreas[57, 76]/[37, 56], a=0, k=21",
        241: "Eucl, centred, a=0, k=21",
        252: "Max, centred, a=0, k=21",
    }


def test_channel_0_is_named_only_if_there_are_other_channels():
    first, second = (fk.ensemble(sm.Max(), k=1, covariate=channel) for channel in (0, 1))
    assert describe_member(first, 0) == "Max, a=0, k=1"
    assert describe_member(first + second, 0) == "channel 0: Max, a=0, k=1"


def test_cell_chip():
    ensemble = fk.presets.cell_chip()
    assert len(ensemble) == 1248
    assert ensemble.covariates == ("ISFET", "IDES")
    np.testing.assert_allclose(ensemble.grids["IDES"], 3.12 + 6 * np.arange(89))
    assert str(ensemble.members[626]) == "IDES: ShortEucl[213.12, 237.12], a=0, k=1"


def test_adding_keeps_order_and_grids():
    a = fk.ensemble(sm.Max(), k=(1, 3), covariate="a", grid=[0, 2])
    b = fk.ensemble([sm.Min()], k=np.int64(5), derivative=1, covariate="b")
    assert [str(m) for m in (a + b).members] == [
        "a: Max, a=0, k=1",
        "a: Max, a=0, k=3",
        "b: Min, a=1, k=5",
    ]
    assert dict((a + b).grids) == {"a": (0, 2)}
    assert pickle.loads(pickle.dumps(a + b)) == a + b != b + a
    with pytest.raises(ValueError, match="different grids"):
        a + fk.ensemble(sm.Max(), covariate="a", grid=[0, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be at least 1"),
        ({"k": 1.5}, "integer"),
        ({"derivative": -1}, "at least 0"),
        ({"grid": [0, 1, 1]}, "strictly"),
        ({"semimetrics": []}, "at least one member"),
        ({"semimetrics": sm.Eucl}, r"such as Eucl\(\)"),
    ],
)
def test_bad_members(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fk.ensemble(**{"semimetrics": sm.Eucl()} | options)
