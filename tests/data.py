"""Small simulated data sets. Most tests use these shapes, so that they share compiled programs."""

import contextlib

import jax
import numpy as np

import fknn_jax as fk
from fknn_jax import semimetrics as sm
from fknn_jax._fitting.screening import score_tests
from fknn_jax._fitting.voting import VoterSet, Votes
from fknn_jax._runtime.split import Split

T = 24
"""The number of grid points in the simulated curves."""
SMALL = fk.ensemble(
    [sm.Eucl(), sm.ShortEucl(1, 8), sm.ShortEucl(9, 16), sm.ShortEucl(17, 24), sm.Max(), sm.Mean()],
    k=(1, 5),
    derivative=(0, 1),
    centred=(False, True),
)
"""A small ensemble for curves of `T` points, for tests that do not need the default members."""


def bumps(seed=0, n=60, n_classes=3, height=1.5):
    """Return noise curves with a class-dependent bump between positions 9 and 16, and labels."""
    rng = np.random.default_rng(seed)
    y = np.arange(n) % n_classes
    bump = np.exp(-(((np.arange(1, T + 1) - 12.5) / 2.5) ** 2))
    return rng.normal(size=(n, T)) + height * y[:, None] * bump, y


def noisy_votes(seed=0, n=80, n_classes=3, p=12):
    """Return simulated 5-neighbour votes of shape (n, n_classes, p), and the true class codes.

    The first of the p members is uninformative, and each later one favours the true class more.
    """
    rng = np.random.default_rng(seed)
    codes = rng.integers(n_classes, size=n)
    class_weights = 1 + np.eye(n_classes)[codes][:, None] * np.linspace(0, 0.8, p)[None, :, None]
    votes = rng.multinomial(5, class_weights / class_weights.sum(axis=2, keepdims=True))
    return votes.swapaxes(1, 2) / 5, codes


@contextlib.contextmanager
def compilations():
    """Yield a list that gets one entry for each program that JAX compiles in the `with` block."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def sensors(seed=0, n=60, channels=5, height=2.5):
    """Return noise curves in several channels of very different scales, and labels 0 and 1.

    Class 1 has an early bump in channel 1 and a late bump in channel 3.
    """
    rng, y = np.random.default_rng(seed), np.arange(n) % 2
    x = rng.normal(size=(n, channels, T))
    for channel, centre in ((1, 6), (3, 18)):
        x[:, channel] += height * y[:, None] * np.exp(-(((np.arange(1, T + 1) - centre) / 2) ** 2))
    return x * np.geomspace(1000, 1, channels)[:, None], y


def coupled(seed=0, n=60, channels=5):
    """Return multichannel noise curves whose two classes differ only in a correlation, and labels.

    Channels 1 and 3 are correlated positively in class 1 and negatively in class 0.
    """
    x, y = sensors(seed, n, channels, height=0)
    x[:, 3] = (
        0.6 * x[:, 3] + np.where(y, 0.8, -0.8)[:, None] * x[:, 1] * x[:, 3].std() / x[:, 1].std()
    )
    return x, y


def scores_of(values, cases):
    """Return the screening score tests for given votes of shape (members, classes, cases)."""
    votes = Votes(values, None, VoterSet.all_of(cases), Split(len(cases)))
    return score_tests(votes, cases, np.ones(len(values), bool))


def peak_heights(seed=0, n=60, noise=0.1):
    """Return curves, and the height of their narrow peak at position 12 as the response.

    Two larger peaks of random height, at 4 and 21, mean nothing.
    """
    rng, t = np.random.default_rng(seed), np.arange(1, T + 1)
    y, others = rng.uniform(10, 20, n), rng.normal(size=(2, n, 1))
    x = y[:, None] / 5 * np.exp(-(((t - 12) / 1.2) ** 2))[None] + noise * rng.normal(size=(n, T))
    for heights, centre in zip(others, (4, 21), strict=True):
        x += 3 * heights * np.exp(-(((t - centre) / 2) ** 2))[None]
    return x, y


ESTIMATORS = fk.ensemble(
    [
        sm.ShortEucl(9, 16),
        sm.Eucl(),
        sm.Regression(0.01, on=sm.ShortEucl(9, 16)),
        sm.Regression(0.01),
        sm.Regression(0.01, 2.0),
    ],
    k=5,
)
"""A small ensemble for `regress`, with neighbours, linear regressions and a kernel regression."""
