"""Selecting the channels in which the classes differ, for the default multichannel distances.

An uninformative channel adds noise to a distance over several channels, which the later weighting
of ensemble members cannot remove. So each channel is first tested, by an analysis of variance on
the ranks of up to about 300 summary statistics and on its correlations with the other channels.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.progress import progress

FALSE_DISCOVERY_RATE = 0.1
"""The false discovery rate of the Benjamini–Hochberg procedure that selects channels.

A higher rate admits more channels that are only noise, and a lower one misses weak channels.
"""
MAX_CHANNELS = 32
"""The largest number of channels that the default ensemble selects to combine in one distance.

Such a distance costs time in proportion to its channels, and one on their correlations in
proportion to the cube. A lower limit drops more informative channels.
"""
MAX_PAIRED_CHANNELS = 256
"""The largest number of channels whose correlations with each other are tested.

Beyond it, those that differ most by themselves are taken. The time grows with the square of this
number, and a lower one misses more pairs in which only the correlation differs.
"""
MAX_CASES_PER_CLASS = 500
"""The largest number of cases per class used to test whether the classes differ in a channel.

More would take longer, and would only detect differences too small to help a neighbour vote.
"""
CORRELATION_ROWS = 32
"""The number of rows of the cases' channel correlation matrices that are computed at a time.

A larger number needs more memory and fewer iterations. It does not affect the result.
"""


class ChannelChoice(NamedTuple):
    """The result of testing which of the channels on one grid differ between the classes."""

    discriminating: tuple[Name, ...]
    """The channels in which the classes differ significantly, at most `MAX_CHANNELS` of them.

    If none is significant, these are all channels, or `MAX_CHANNELS` evenly spaced ones.
    """
    leading: tuple[Name, ...]
    """The two channels with the smallest p-values for a class difference, the better one first."""
    pair: tuple[Name, ...]
    """The two channels whose correlation differs most between the classes.

    If no correlation differs significantly, these are the two channels in which the classes differ
    most significantly.
    """
    n_independent: int
    """The number of independent observations in the tests for class differences in each channel.

    Cases that share both group and class count as one.
    """


def choose_channels(cases: Cases, names: tuple[Name, ...]) -> ChannelChoice:
    """Test which of the named channels, all on one grid, differ between the classes.

    A channel's p-value is the smallest over its summary statistics and its correlations with other
    channels, with a Bonferroni correction. The Benjamini–Hochberg procedure then selects channels.
    Cases of weight 0 are ignored.
    """
    test = _anova_on(cases)
    x = [np.asarray(cases.x[name].values[test.rows], np.float64) for name in names]
    single = np.array(
        [
            test.log_p(_ranks(_summaries(curves)))
            for curves in progress(x, len(x), "Testing channels")
        ]
    )
    paired = np.sort(np.argsort(single, kind="stable")[:MAX_PAIRED_CHANNELS])
    pairs = np.zeros((len(x), len(x)))
    pairs[np.ix_(paired, paired)] = _pair_log_p([x[channel] for channel in paired], test)
    log_p = np.minimum(single, pairs.min(axis=1) + np.log(len(paired) - 1)) + np.log(2)

    ranked = np.argsort(log_p, kind="stable")
    levels = np.log(FALSE_DISCOVERY_RATE * np.arange(1, len(x) + 1) / len(x))  # Benjamini–Hochberg.
    passed = np.flatnonzero(log_p[ranked] <= levels)
    evenly_spaced = np.linspace(0, len(x) - 1, min(len(x), MAX_CHANNELS)).round().astype(int)
    discriminating = ranked[: min(passed[-1] + 1, MAX_CHANNELS)] if len(passed) else evenly_spaced
    pair_differs = pairs.min() + np.log(math.comb(len(paired), 2)) <= np.log(FALSE_DISCOVERY_RATE)
    pair = np.unravel_index(pairs.argmin(), pairs.shape) if pair_differs else ranked[:2]

    def named(indices: Any) -> tuple[Name, ...]:
        return tuple(names[index] for index in indices)

    return ChannelChoice(
        named(sorted(discriminating)), named(ranked[:2]), named(sorted(pair)), len(test.cells)
    )


class _Anova(NamedTuple):
    """A one-way analysis of variance (F-test) for a difference between the classes.

    Cases that share both group and class form a cell, and each cell's mean is one observation.
    """

    rows: Int[np.ndarray, " n"]
    """The indices of the cases in the analysis of variance, sorted by class and then by group."""
    cells: Int[np.ndarray, " cells"]
    """Where each cell (the cases of one class and group) starts in the sorted list of cases."""
    classes: Int[np.ndarray, " G"]
    """The index of each class's first cell, where a cell is the cases of one class and group."""

    def log_ps(self, values: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "..."]:
        """Return each variable's log p-value in an F-test of equal class means (axis 0: cases)."""
        return self._log_p_of(self._r_squared(values))

    def log_p(self, values: Float[np.ndarray, "n F"]) -> float:
        """F-test each column for equal class means, and return the log of the smallest p-value.

        The p-value is multiplied by the number of columns (Bonferroni).
        """
        return float(self._log_p_of(self._r_squared(values).max()) + np.log(values.shape[1]))

    def _r_squared(self, values: np.ndarray) -> np.ndarray:
        """Return each variable's R²: its between-class sum of squares over the total."""
        cells = _means(values, self.cells)
        cells = cells - cells.mean(axis=0)
        sizes = np.diff(self.classes, append=len(cells))
        between = np.einsum("g,g...->...", sizes, _means(cells, self.classes) ** 2)
        return between / ((cells**2).sum(axis=0) + 1e-9)

    def _log_p_of(self, explained: np.ndarray) -> np.ndarray:
        """Return the log p-value of the F-test of equal class means, given its R² (`explained`)."""
        from scipy.special import betainc  # Slow to import.

        n, n_classes = len(self.cells), len(self.classes)
        if n == n_classes:
            return np.zeros_like(explained)
        unexplained = np.clip(1 - explained, 0, 1)
        # If the p-value underflows, the tiny added term still orders the channels by their R².
        return np.log(
            betainc((n - n_classes) / 2, (n_classes - 1) / 2, unexplained)
            + 1e-300 * (unexplained + 1e-6)
        )


def _anova_on(cases: Cases) -> _Anova:
    """Set up a one-way ANOVA between the classes of `cases`, with large classes evenly thinned."""
    codes, order = cases.voting_codes, np.argsort(cases.group_codes, kind="stable")
    by_class = [order[codes[order] == code] for code in np.unique(codes[codes >= 0])]
    thinned = []
    for class_rows in by_class:
        step = math.ceil(len(class_rows) / MAX_CASES_PER_CLASS)
        thinned.append(class_rows[::step])
    rows = np.concatenate(thinned)
    cells = np.flatnonzero(
        np.diff(codes[rows], prepend=-1) | np.diff(cases.group_codes[rows], prepend=-1)
    )
    return _Anova(rows, cells, np.flatnonzero(np.diff(codes[rows][cells], prepend=-1)))


def _means(values: np.ndarray, starts: Int[np.ndarray, " runs"]) -> np.ndarray:
    """Return the mean of each block of consecutive rows, given the first row of each block."""
    if len(starts) == len(values):
        return values
    return (np.add.reduceat(values, starts).T / np.diff(starts, append=len(values))).T


def _summaries(curves: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n F"]:
    """Return summary statistics of each curve, on which a channel is tested for class differences.

    They are the extremes, window means and window variances of the curve and of its first two
    differences, second differences of the curve's window means, and its power in frequency bands.
    """
    level, found = (curves - curves.mean()).T / (np.ptp(curves) or 1), []
    for order in range(min(3, len(level))):
        x = np.diff(level, order, axis=0)
        found += [x.max(axis=0), x.min(axis=0)]
        for parts in (2**power for power in range(6) if 2**power <= len(x)):
            starts = np.arange(parts) * len(x) // parts
            means = _means(x, starts)
            found.append(means)
            if order == 0:
                found.append(np.diff(means, 2, axis=0))
            if parts <= 4:
                found.append(_means(x**2, starts) - means**2)
    power = np.abs(np.fft.rfft(level, axis=0))[1:] ** 2 / len(level)
    bands = np.unique(np.geomspace(1, len(power) + 1, 12, endpoint=False).astype(int)) - 1
    return np.vstack([*found, _means(power, bands)]).T.round(12)


def _ranks(values: Float[np.ndarray, "n F"]) -> Float[np.ndarray, "n F"]:
    """Replace the values in each column by their ranks from 0, with the mean rank for ties.

    On ranks, a single outlier in a small class does not look like a class difference.
    """
    rows = np.ascontiguousarray(values.T)
    order = np.argsort(rows, axis=1)
    rises = np.diff(np.take_along_axis(rows, order, axis=1), prepend=-np.inf).ravel() > 0
    starts = np.flatnonzero(rises)
    sizes = np.diff(starts, append=rows.size)
    middles = np.repeat(starts % len(values) + (sizes - 1) / 2, sizes)
    ranks = np.empty(rows.shape)
    np.put_along_axis(ranks, order, middles.reshape(rows.shape), axis=1)
    return ranks.T


def _pair_log_p(x: list[Float[np.ndarray, "n T"]], test: _Anova) -> Float[np.ndarray, "C C"]:
    """Return, for each pair of channels, a log p-value for a class difference in their correlation.

    `x` holds the curves of each channel. The correlation along the curve is computed for each case,
    and `test` compares its class means. That is done for the curves and for their first
    differences, and the smaller p-value is doubled (Bonferroni).
    """
    log_p = np.zeros((len(x), len(x)))
    for order in range(min(2, x[0].shape[1] - 2)):
        z = np.stack([_standardised(np.diff(curves, order)) for curves in x], axis=1)
        for start in range(0, len(x), CORRELATION_ROWS):
            block = slice(start, start + CORRELATION_ROWS)
            found = test.log_ps((z[:, block] @ z.swapaxes(1, 2)).astype(np.float64).round(5))
            log_p[block] = np.minimum(log_p[block], found + np.log(2))
    np.fill_diagonal(log_p, 0)
    return log_p


def _standardised(curves: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n T"]:
    """Centre and normalise each curve, so that the dot product of two channels is a correlation.

    The shape that all cases share is removed. Otherwise a class difference in one channel would
    show up in its correlation with every other channel.
    """
    z = curves - np.median(curves, axis=0)
    z -= z.mean(axis=1, keepdims=True)
    size = np.linalg.norm(z, axis=1, keepdims=True)
    z /= np.where(size > 1e-12 * np.abs(curves).max(axis=1, keepdims=True), size, np.inf)
    return (z - z.mean(axis=0)).astype(np.float32)
