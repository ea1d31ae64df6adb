"""Members that compare several channels jointly, checked against their formulas in NumPy."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import logm

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from tests import reference
from tests.data import T, sensors
from tests.differences import assert_gradients
from tests.quick import quickly

GRID, ALL = np.arange(1.0, T + 1), (0, 1, 2, 3, 4)


@dataclass(frozen=True)
class Ends(sm.SemiMetric):
    """A user-defined semi-metric that compares the first and last value of each curve."""

    @staticmethod
    def embed(constants, curves):
        return sm.Embedding(curves.values[np.array([0, -1])])


def scaled(x, train, derivative=0):
    """Divide each channel of `x` (or of its derivative) by its standard deviation between `train`
    cases.
    """
    x, train = (np.gradient(a, axis=2) if derivative else a for a in (x, train))
    return x / np.sqrt(train.var(axis=0).mean(axis=1))[:, None]


def warped(a, b, reach):
    """Return the multichannel dynamic time warping distances, with shifts of at most `reach`."""
    cost = np.full((T + 1, T + 1, len(a), len(b)), np.inf)
    cost[0, 0] = 0
    for i, j in np.argwhere(abs(GRID[:, None] - GRID) <= reach):
        step = ((a[:, None, :, i] - b[None, :, :, j]) ** 2).sum(axis=2)
        cost[i + 1, j + 1] = step + np.min([cost[i, j], cost[i, j + 1], cost[i + 1, j]], axis=0)
    return np.sqrt(cost[T, T])


def log_covariances(x, window):
    """Return the off-diagonal entries of the matrix logarithm of each case's regularised covariance
    between channels.
    """
    weights = np.r_[0.5, np.ones(len(window) - 2), 0.5]
    matrices = [np.cov(case[:, window], aweights=weights, ddof=0) for case in x]
    floored = [c + 0.1 * np.trace(c) / len(c) * np.eye(len(c)) for c in matrices]
    return np.array([logm(c)[np.triu_indices(len(c), 1)] for c in floored])


def distances(metric, a, b):
    """Return the distances between the multichannel cases `a` and `b`, under `metric`."""

    def apart(features):
        return np.linalg.norm(features(a)[:, None] - features(b)[None], axis=2)

    match metric:
        case sm.Dtw(band):
            return warped(a, b, np.ceil(band * T))
        case sm.Correlation(start, stop):
            return apart(lambda x: log_covariances(x, np.arange(int(start) - 1, int(stop))))
        case sm.Custom():
            return abs(a[:, None] - b[None]).max(axis=3).sum(axis=2)
        case sm.Feature():
            return apart(lambda x: x.std(axis=2))
        case Ends():
            return apart(lambda x: x[:, :, [0, -1]].reshape(len(x), -1))
    each = [reference.distances(metric, a[:, c], b[:, c], GRID) for c in range(a.shape[1])]
    return np.linalg.norm(each, axis=0)


METRICS = [
    sm.Eucl(),
    sm.ShortEucl(4.5, 11),
    sm.Max(),
    sm.Dtw(0.2),
    sm.Correlation(3, 20),
    sm.Feature(lambda curve, grid: curve.std(), "spread"),
    sm.Custom(lambda a, b, grid: jnp.abs(a - b).max(), "gap"),
    Ends(),
]


def expected_votes(ensemble, x, y, new=None):
    """Compute the votes on `new`, or the left-out votes on `x`, directly in NumPy."""
    columns = []
    for member in ensemble.members:
        channels = list(member.covariates)
        train = scaled(x[:, channels], x[:, channels], member.derivative)
        queries = (
            train if new is None else scaled(new[:, channels], x[:, channels], member.derivative)
        )
        d = distances(member.semimetric, queries, train)
        d = d + np.diag(np.full(len(x), np.inf)) if new is None else d
        columns.append(reference.vote(d, y, 2, member.k))
    return np.stack(columns, axis=-1)


@pytest.mark.parametrize("channels", [(4, 1), ALL], ids=str)
def test_votes_follow_the_formulas(channels, x64):
    (x, y), new = sensors(n=70, height=1), sensors(1, n=9)[0]
    ensemble = fk.ensemble(METRICS, k=3, derivative=(0, 1), covariate=channels)
    assert_allclose(fk.posteriors(ensemble, x, y, 2), expected_votes(ensemble, x, y), atol=1e-9)
    found = fk.posteriors(ensemble, x, y, 2, new)
    assert_allclose(found, expected_votes(ensemble, x, y, new), atol=1e-9)


def test_under_jit_and_among_many_cases():
    x, y = sensors(n=520, height=1)
    ensemble = fk.ensemble([sm.Eucl(), sm.Max(), sm.Correlation(3, 20)], k=3, covariate=ALL)
    expected = expected_votes(ensemble, x, y)
    assert_allclose(fk.posteriors(ensemble, x, y, 2), expected, atol=1e-6)
    traced = quickly(lambda x: fk.posteriors(ensemble, x, y, 2))
    assert_allclose(traced(x), expected, atol=1e-6)


def test_a_regression_uses_all_channels(x64):
    x, y = sensors(height=1)
    ensemble = fk.ensemble([sm.Ridge(0.1), sm.Pls(2), sm.Pca(3)], k=5, covariate=ALL)
    weighted = scaled(x, x) * np.sqrt(np.r_[0.5, np.ones(T - 2), 0.5])
    # Join the channels into one curve, and offset the trapezoid rule's half weights at its ends.
    long = weighted.reshape(len(x), -1) * np.sqrt(np.r_[2, np.ones(5 * T - 2), 2])
    alone = fk.ensemble([member.semimetric for member in ensemble.members], k=5)
    assert_allclose(fk.posteriors(ensemble, x, y, 2), fk.posteriors(alone, long, y, 2), atol=1e-9)


def test_units_offsets_grid_directions_and_constant_channels_change_nothing(x64):
    x, y = sensors(height=1)
    metrics = [sm.Eucl(), sm.Sorted(1, T), sm.Spectrum(True), sm.Ridge(on=sm.Filters(2))]
    names = "a", "b", "c"
    ensemble = fk.ensemble(metrics, k=3, scatter=(None, "msc"), covariate=names, grid=GRID)
    expected = fk.posteriors(ensemble, x[:, :3], y, 2)
    other = {
        "a": 1e-7 * x[:, 0],
        "b": 3 * x[:, 1, ::-1] + 273,
        "c": x[:, 2],
        "d": GRID + 0 * x[:, 0],
    }
    members = fk.ensemble(metrics, k=3, scatter=(None, "msc"), covariate=(*names, "d")).members
    changed = fk.Ensemble(members, dict.fromkeys(other, GRID) | {"b": GRID[::-1]})
    assert_allclose(fk.posteriors(changed, other, y, 2), expected, atol=1e-9)


def test_held_out_cases_do_not_set_the_scales():
    (x, y), new = sensors(), sensors(1)[0]
    options = {"ensemble": fk.ensemble(sm.Eucl(), covariate=ALL), "penalty": fk.Lasso()}
    x[50:, 1] *= 100
    zero_weighted, without = (
        fk.fit(x, y, weights=np.arange(60) < 50, **options),
        fk.fit(x[:50], y[:50], **options),
    )
    assert_allclose(fk.predict_proba(zero_weighted, new), fk.predict_proba(without, new), atol=1e-3)


def test_gradients_reach_the_curves_their_scales_and_a_window(x64):
    x, y = sensors(n=20, channels=4, height=1)
    x, loss_weights = x[:, 1:] / x[:, 1:].std(axis=(0, 2))[:, None], np.linspace(-1, 1, 20)[:, None]

    def loss(inputs):
        x, stop = inputs
        metrics = [sm.ShortEucl(2.5, stop), sm.Correlation(2.5, stop), sm.Dtw(0.1), sm.Ridge(0.1)]
        ensemble = fk.ensemble(metrics, k=3, covariate=(0, 1, 2))
        return jnp.sum(fk.posteriors(ensemble, x, y, 2, temperature=0.3)[:, 0] * loss_weights)

    assert_gradients(loss, (x, 17.3))


@pytest.mark.parametrize(
    ("metric", "covariate", "message"),
    [
        (sm.Eucl(), ("a", "short"), "needs them on one grid, but short has another"),
        (sm.Eucl(), ("a", "a"), "each of its channels once"),
        (sm.Eucl(), (), "each of its channels once"),
        (sm.Eucl(), ("a", "z"), "no covariate 'z'"),
        (sm.Correlation(), "a", "must be a tuple of several"),
        (sm.Ridge(on=sm.Correlation()), ["a"], "must be a tuple of several"),
        (sm.Categorical(), ("site", "sex"), "categories cannot be compared together"),
    ],
)
def test_what_cannot_be_joined_is_refused(metric, covariate, message):
    x, y = sensors()
    x = {"a": x[:, 0], "short": x[:, 1, :9], "site": ["p", "q"] * 30, "sex": ["f", "m"] * 30}
    with pytest.raises(ValueError, match=message):
        fk.posteriors(fk.ensemble(metric, covariate=covariate), x, y, 2)


def test_a_member_names_its_channels():
    ensemble = fk.ensemble(sm.Eucl(), k=1, covariate=["ax", "ay", "az"])
    assert str(ensemble.members[0]) == "ax, ay and az: Eucl, a=0, k=1"
    assert ensemble.covariates == ensemble.members[0].covariate == ("ax", "ay", "az")
    many = fk.Member(sm.Eucl(), 1, covariate=np.arange(9))
    assert str(many).startswith("channels 0, 1, 2, 3, 4 and 4 more:")
    assert fk.Member(sm.Eucl(), 1, covariate=(2,)) == fk.Member(sm.Eucl(), 1, covariate=2)
