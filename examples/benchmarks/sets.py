"""Shared by the benchmarks: the laboratory sets, and differences planted in real curves."""

from typing import NamedTuple

import numpy as np

import fknn_jax as fk


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    new: np.ndarray
    truth: np.ndarray
    grid: np.ndarray | None = None
    groups: np.ndarray | None = None

    def fit(self, **options):
        return fk.fit(self.x, self.y, grid=self.grid, groups=self.groups, **options)


def lab(path):
    """The three splits of a file with x, y, grid, fold and perhaps groups."""
    with np.load(path) as data:
        x, y, grid, fold, groups = (data.get(key) for key in ("x", "y", "grid", "fold", "groups"))
    for test in (fold == number for number in range(3)):
        yield Split(
            x[~test], y[~test], x[test], y[test], grid, None if groups is None else groups[~test]
        )


def background(phoneme_file):
    """Real curves of 256 points that do not differ by class: those of a single phoneme."""
    data = fk.io.read(phoneme_file, label="g")
    return data.x[data.y == "iy"]


def peak(centre, width=4.0):
    return np.exp(-(((np.arange(256) - np.reshape(centre, (-1, 1))) / width) ** 2) / 2)


def planted(curves, pattern, rng, n=100):
    """Half of the cases get `pattern(m)`, which has a row for each of m cases, or one for all."""
    x, y = curves[rng.permutation(len(curves))[: n + 400]], np.arange(n + 400) % 2
    x = x + y[:, None] * pattern(len(x))
    return Split(x[:n], y[:n], x[n:], y[n:])
