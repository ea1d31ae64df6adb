"""Choosing the channels that the default's members look at.

Every channel that carries nothing adds noise to a joint distance, and no weight on the member can
take that out again. So the channels are tested first, on a few hundred plain summaries of each.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.names import Name
from fknn_jax._inputs.cases import Cases

FALSE_DISCOVERIES = 0.1
"""The share of the chosen channels that may be expected to carry nothing."""
MOST = 32
"""Joint members cost in proportion to their channels, and a correlation by their cube."""
PER_CLASS = 500
"""The cases of a class that the tests use. A difference that these hide is of no use to a vote."""
ROWS = 32
"""Of the correlation matrices, held at a time."""


class Choice(NamedTuple):
    discriminating: tuple[Name, ...]
    """Those in which the classes differ or, if there are none, all. At most `MOST`."""
    leading: tuple[Name, ...]
    """The two most discriminating, in that order."""
    pair: tuple[Name, ...]
    """The two whose correlation differs most between the classes, or else the leading two."""
    independent: int
    """The number of cases in the tests, if those of one group and class count as one."""


def choose_channels(cases: Cases, names: tuple[Name, ...]) -> Choice:
    """From channels on one grid. Cases of weight 0 play no part."""
    test = _test_on(cases)
    x = [np.asarray(cases.x[name].values[test.rows], np.float64) for name in names]
    own = np.array([test.log_p(_ranks(_summaries(curves))) for curves in x])
    pairs = _pair_log_p(x, test)
    log_p = np.minimum(own, pairs.min(axis=1) + np.log(len(x) - 1)) + np.log(2)

    ranked = np.argsort(log_p, kind="stable")
    levels = np.log(FALSE_DISCOVERIES * np.arange(1, len(x) + 1) / len(x))  # Benjamini–Hochberg.
    passed = np.flatnonzero(log_p[ranked] <= levels)
    spread = np.linspace(0, len(x) - 1, min(len(x), MOST)).round().astype(int)
    discriminating = ranked[: min(passed[-1] + 1, MOST)] if len(passed) else spread
    moves = pairs.min() + np.log(len(x) * (len(x) - 1) / 2) <= np.log(FALSE_DISCOVERIES)
    pair = np.unravel_index(pairs.argmin(), pairs.shape) if moves else ranked[:2]

    def named(indices: Any) -> tuple[Name, ...]:
        return tuple(names[index] for index in indices)

    return Choice(
        named(sorted(discriminating)), named(ranked[:2]), named(sorted(pair)), len(test.cells)
    )


class _Test(NamedTuple):
    """An analysis of variance, in which the cases of one group and class count as one."""

    rows: Int[np.ndarray, " n"]
    """The cases that it uses, by class and then by group."""
    cells: Int[np.ndarray, " cells"]
    """Where among the rows each class of each group starts."""
    classes: Int[np.ndarray, " G"]
    """Where among the cells each class starts."""

    def log_ps(self, values: Float[np.ndarray, "n ..."]) -> Float[np.ndarray, "..."]:
        return self._tail(self._explained(values))

    def log_p(self, values: Float[np.ndarray, "n F"]) -> float:
        """For the best of many columns, by Bonferroni's bound."""
        return float(self._tail(self._explained(values).max()) + np.log(values.shape[1]))

    def _explained(self, values: np.ndarray) -> np.ndarray:
        cells = _means(values, self.cells)
        cells = cells - cells.mean(axis=0)
        sizes = np.diff(self.classes, append=len(cells))
        between = np.einsum("g,g...->...", sizes, _means(cells, self.classes) ** 2)
        return between / ((cells**2).sum(axis=0) + 1e-9)

    def _tail(self, explained: np.ndarray) -> np.ndarray:
        from scipy.special import betainc  # Slow to import.

        n, n_classes = len(self.cells), len(self.classes)
        if n == n_classes:
            return np.zeros_like(explained)
        rest = np.clip(1 - explained, 0, 1)
        # Where the p-value underflows, what is left unexplained still ranks the channels.
        return np.log(
            betainc((n - n_classes) / 2, (n_classes - 1) / 2, rest) + 1e-300 * (rest + 1e-6)
        )


def _test_on(cases: Cases) -> _Test:
    codes, order = cases.voting_codes, np.argsort(cases.group_codes, kind="stable")
    by_class = [order[codes[order] == code] for code in np.unique(codes[codes >= 0])]
    rows = np.concatenate([own[:: -(-len(own) // PER_CLASS)] for own in by_class])
    cells = np.flatnonzero(
        np.diff(codes[rows], prepend=-1) | np.diff(cases.group_codes[rows], prepend=-1)
    )
    return _Test(rows, cells, np.flatnonzero(np.diff(codes[rows][cells], prepend=-1)))


def _means(values: np.ndarray, starts: Int[np.ndarray, " runs"]) -> np.ndarray:
    """Of runs of rows."""
    if len(starts) == len(values):
        return values
    return (np.add.reduceat(values, starts).T / np.diff(starts, append=len(values))).T


def _summaries(curves: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n F"]:
    """Means at all scales, spreads and extremes of level, slope and curvature; power in bands."""
    level, found = (curves - curves.mean()).T / (np.ptp(curves) or 1), []
    for order in range(min(3, len(level))):
        x = np.diff(level, order, axis=0)
        found += [x.max(axis=0), x.min(axis=0)]
        for parts in (2**power for power in range(6) if 2**power <= len(x)):
            starts = np.arange(parts) * len(x) // parts
            found.append(means := _means(x, starts))
            found += [np.diff(means, 2, axis=0)] * (order == 0)
            found += [_means(x**2, starts) - means**2] * (parts <= 4)
    power = np.abs(np.fft.rfft(level, axis=0))[1:] ** 2 / len(level)
    bands = np.unique(np.geomspace(1, len(power) + 1, 12, endpoint=False).astype(int)) - 1
    return np.vstack([*found, _means(power, bands)]).T.round(12)


def _ranks(values: Float[np.ndarray, "n F"]) -> Float[np.ndarray, "n F"]:
    """So that one outlier of a small class is no difference. Ties share their ranks."""
    rows = np.ascontiguousarray(values.T)
    order = np.argsort(rows, axis=1)
    rises = np.diff(np.take_along_axis(rows, order, axis=1), prepend=-np.inf).ravel() > 0
    starts = np.flatnonzero(rises)
    sizes = np.diff(starts, append=rows.size)
    middles = np.repeat(starts % len(values) + (sizes - 1) / 2, sizes)
    np.put_along_axis(ranks := np.empty(rows.shape), order, middles.reshape(rows.shape), axis=1)
    return ranks.T


def _pair_log_p(x: list[Float[np.ndarray, "n T"]], test: _Test) -> Float[np.ndarray, "C C"]:
    """For the correlations of the levels and of the slopes, once the usual curves are taken off."""
    log_p = np.zeros((len(x), len(x)))
    for order in range(min(2, x[0].shape[1] - 2)):
        z = np.stack([_standardised(np.diff(curves, order)) for curves in x], axis=1)
        for own in (slice(start, start + ROWS) for start in range(0, len(x), ROWS)):
            found = test.log_ps((z[:, own] @ z.swapaxes(1, 2)).astype(np.float64).round(5))
            log_p[own] = np.minimum(log_p[own], found + np.log(2))
    np.fill_diagonal(log_p, 0)
    return log_p


def _standardised(curves: Float[np.ndarray, "n T"]) -> Float[np.ndarray, "n T"]:
    """Of norm 1, less what the cases share, which would echo any difference in another channel."""
    z = curves - np.median(curves, axis=0)
    z -= z.mean(axis=1, keepdims=True)
    size = np.linalg.norm(z, axis=1, keepdims=True)
    z /= np.where(size > 1e-12 * np.abs(curves).max(axis=1, keepdims=True), size, np.inf)
    return (z - z.mean(axis=0)).astype(np.float32)
