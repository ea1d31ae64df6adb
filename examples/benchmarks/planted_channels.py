"""Whether the default finds two channels among many, in real curves and in units of any size.

    python examples/benchmarks/planted_channels.py PHONEME_FILE

Every channel of every case is a real curve, drawn independently, and the channels' units span a
factor of 1000. A point is planted where the peak reaches a tenth of its height.
"""

import sys
import warnings

import numpy as np
from sets import Split, background, peak

import fknn_jax as fk

DRAWS, TRAINING, TEST = 5, 100, 300
CORRELATION = 0.3


def recordings(curves, channels, rng, plant):
    """`plant(x, y, pair)` changes two channels, which are drawn at random."""
    x = curves[rng.integers(len(curves), size=(TRAINING + TEST, channels))]
    y, pair = np.arange(len(x)) % 2, sorted(rng.choice(channels, 2, replace=False).tolist())
    plant(x, y, pair)
    x *= rng.permutation(np.geomspace(1, 1000, channels))[:, None]
    return Split(x[:TRAINING], y[:TRAINING], x[TRAINING:], y[TRAINING:]), pair


def accuracy(model, split):
    return np.mean(fk.predict(model, split.new) == split.truth)


def peaks(curves, channels, rng):
    patterns = peak(rng.uniform(30, 226, 2))

    def plant(x, y, pair):
        x[:, pair] += 3.4 * y[:, None, None] * patterns

    split, pair = recordings(curves, channels, rng, plant)
    model = split.fit()
    profiles = np.array([fk.importance_along_grid(model)[name] for name in pair]) / 100
    return profiles.sum(), profiles[patterns > 0.1].sum(), accuracy(model, split)


def together(curves, channels, rng):
    def plant(x, y, pair):
        """Both classes get the same mixture but for its sign, so no single channel differs."""
        mean = curves.mean(axis=0)
        first, second = (x[:, name] - mean for name in pair)
        share = np.where(y, CORRELATION, -CORRELATION)[:, None]
        x[:, pair[1]] = mean + share * first + np.sqrt(1 - share**2) * second

    split, pair = recordings(curves, channels, rng, plant)
    model = split.fit()
    return accuracy(model, split), list(fk.features(model)[0].covariates) == pair


def warns(curves, channels, rng):
    """Count the weak signals when nothing is planted, in 40 cases of 64 points."""
    x = curves[rng.integers(len(curves), size=(40, channels)), :64]
    with warnings.catch_warnings(action="ignore", category=fk.WeakSignalWarning):
        return fk.fit(x, np.arange(40) % 2).weak_signal


if __name__ == "__main__":
    curves, rng = background(sys.argv[1]), np.random.default_rng(0)
    print("| Channels | On the two | On the points | Accuracy | Together: accuracy | Names both |")
    for channels in (12, 64):
        rows = [
            peaks(curves, channels, rng) + together(curves, channels, rng) for _ in range(DRAWS)
        ]
        for name, row in (("mean", np.mean(rows, axis=0)), ("worst", np.min(rows, axis=0))):
            print(
                f"| {channels}, {name} |",
                "{:.0%} | {:.0%} | {:.3f} | {:.3f} | {:.0%} |".format(*row),
            )
    for channels in (12, 64):
        warned = sum(warns(curves, channels, rng) for _ in range(20))
        print(f"Nothing planted in {channels} channels: {warned} of 20 fits warn")
