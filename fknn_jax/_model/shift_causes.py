"""Finding a simple cause for the difference between new curves and the training curves.

The candidates are an offset, a factor, and a reversed, shifted or stretched axis. Each is undone on
the mean of the new curves, to see whether it then matches a mixture of the training class means.
"""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Positions
from fknn_jax._runtime.tables import rounded

MAX_RESIDUAL = 0.4
"""The largest fraction of the distance between new and training curves that may remain after a
suspected cause (such as an offset) is undone, for a warning to name that cause.

A larger value names wrong causes more often, and a smaller one more often names no cause.
"""
MAX_REFERENCE_CLASSES = 16
"""The largest number of training class means that new curves are compared with, to estimate by what
offset or factor they differ. More take longer, and fewer may miss the new curves' class.
"""

Curve = Float[np.ndarray, " T"]


class CauseKind(IntEnum):
    """The kinds of simple change that can make new curves differ from the training curves.

    If two kinds explain the difference equally well, the one listed first is reported.
    """

    REVERSED_AXIS = auto()
    SHIFTED_AXIS = auto()
    FACTOR = auto()
    OFFSET = auto()
    STRETCHED_AXIS = auto()


class Cause(NamedTuple):
    """A simple change, such as an offset, that may explain why new curves differ from the training
    curves. `description` is the clause that describes it, with its size, in the warning.
    """

    kind: CauseKind
    description: str


class ClassMeans(NamedTuple):
    """The mean training curve of each class, with a scale for measuring distances from them."""

    means: Float[np.ndarray, "G T"]
    scale: Curve
    """The divisor for each grid point that standardises differences between curves. After division,
    the median Euclidean distance of a training curve from its class mean is 1, or less if the
    classes hardly vary.
    """

    @classmethod
    def of(cls, classes: Sequence[Float[np.ndarray, "_ T"]]) -> "ClassMeans":
        """Compute the class means and the scale from a list with each class's training curves."""
        means = np.array([curves.mean(axis=0) for curves in classes])
        spread = np.concatenate(classes).std(axis=0)
        spread += 0.1 * spread.mean() or 1
        within = [
            np.linalg.norm((curves - curves.mean(axis=0)) / spread, axis=1) for curves in classes
        ]
        floor = 0.1 * np.sqrt(len(spread))  # Keeps the scale above 0 if classes hardly vary.
        return cls(means, spread * max(np.median(np.concatenate(within)), floor))

    def distance_bound(self, curve: Curve) -> float:
        """Return a cheap upper bound on the scaled distance from `curve` to the nearest mixture of
        the class means. Only the single class means and their average are tried.
        """
        gaps = (curve - self.means) / self.scale
        return float(np.linalg.norm([*gaps, gaps.mean(axis=0)], axis=1).min())

    def residual(self, curve: Curve, points: Any = slice(None)) -> Curve:
        """Return `curve` minus the nearest convex combination of the class means, divided by
        `scale`. Only the grid points selected by `points` are fitted and returned.
        """
        from scipy.optimize import nnls  # Slow to import, and most batches never get here.

        gaps = np.nan_to_num((curve - self.means) / self.scale).clip(-1e100, 1e100)[:, points].T
        # The shares of the mixture are found by nonnegative least squares. The last row of the
        # design excludes the zero solution, and the shares are normalised to sum to 1 afterwards.
        design = np.vstack([gaps / (np.abs(gaps).max() or 1), np.ones(len(self.means))])
        target = np.arange(len(design)) == len(gaps)
        shares = nnls(design, target, maxiter=100 * len(design.T))[0]
        return gaps @ shares / shares.sum()


def likely_cause(training: ClassMeans, mean: Curve, grid: Positions, unit: float) -> Cause | None:
    """Return the offset, factor or change of axis that best explains why `mean`, the mean of the
    new curves, differs from the training class means, or None if none explains most of it.

    `mean` and the class means have been divided by `unit`, so multiplying by it restores the user's
    units.
    """

    def gap(curve: Curve) -> float:
        points = np.isfinite(curve)
        return np.mean(training.residual(curve, points) ** 2) ** 0.5 if points.any() else np.inf

    corrections = _corrections(training, mean, grid, unit)
    remaining, cause = min((gap(corrected), cause) for cause, corrected in corrections)
    return cause if remaining < MAX_RESIDUAL * gap(mean) else None


def _corrections(
    training: ClassMeans, mean: Curve, grid: Positions, unit: float
) -> Iterator[tuple[Cause, Curve]]:
    """Yield each change (an offset, a factor, or a reversed, shifted or stretched axis) that might
    make new curves differ from the training curves, and their `mean` with that change undone.

    That curve is NaN at points that would come from outside the measured range. Multiplying by
    `unit` restores the user's units.
    """
    points, step = np.arange(len(grid)), (grid[-1] - grid[0]) / (len(grid) - 1)

    def mean_at(indices: Curve) -> Curve:
        return np.interp(indices, points, mean, np.nan, np.nan)

    stride = math.ceil(len(training.means) / MAX_REFERENCE_CLASSES)
    # Any curve can be scaled down to match a mean near zero, so such a mean gives no factor.
    least_norm = np.median(np.linalg.norm(training.means, axis=1)) / 2
    for reference in (training.means.mean(axis=0), *training.means[::stride]):
        offset = np.mean(mean - reference)
        description = f"their values have an offset of about {rounded(offset * unit):+g}"
        yield Cause(CauseKind.OFFSET, description), mean - offset
        factor = float(np.linalg.norm(mean) / np.linalg.norm(reference))
        if 0 < factor < np.inf and np.linalg.norm(reference) >= least_norm:
            description = f"their values are {describe_factor(factor)} the usual"
            yield Cause(CauseKind.FACTOR, description), mean / factor
    if len(grid) < 8:  # Too few points to recognise a change of the axis.
        return
    yield Cause(CauseKind.REVERSED_AXIS, "their axis is reversed"), mean[::-1]

    # Try shifts of up to a third of the axis: in quarter steps around the peak of the
    # cross-correlation of the slopes, and in coarse steps elsewhere.
    slopes = np.diff(mean), np.diff(training.means.mean(axis=0))
    spectra = np.fft.rfft(slopes, 2 * len(grid))
    lags = np.arange(-(len(grid) // 3), len(grid) // 3 + 1)
    peak = lags[np.fft.irfft(spectra[0] * spectra[1].conj())[lags].argmax()]
    fine, coarse = peak + np.arange(-2, 2.1, 0.25), lags[:: len(lags) // 32 + 1]
    for lag in np.setdiff1d(np.r_[fine, coarse], 0):
        description = f"their axis is shifted by about {rounded(lag * step):+g}"
        yield Cause(CauseKind.SHIFTED_AXIS, description), mean_at(points + lag)

    # Try stretching the axis by factors from 1/2 to 2.
    for ratio in 2 ** (np.r_[-32:0, 1:33] / 32):
        description = (
            f"they have another length, and cover {describe_factor(ratio)} the usual range"
        )
        yield Cause(CauseKind.STRETCHED_AXIS, description), mean_at(points / ratio)


def describe_factor(factor: float) -> str:
    """Return a factor as text, such as "about 100 times".

    A factor near 10, 100, 0.1 and so on is shown as that power of ten, because it most likely comes
    from a change of units.
    """
    power = 10 ** np.round(np.log10(abs(factor)))
    shown = power if power != 1 and 0.75 < factor / power < 1.33 else rounded(factor)
    return f"about {shown:g} times"
