"""What would turn a mixture of the class means into the mean of a batch of new curves."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Positions
from fknn_jax._runtime.tables import rounded

LEFT = 0.4
"""A cause explains a gap if no more than this share of it is left."""
SCALED = "their values are"
"""How the words for a factor begin."""

Curve = Float[np.ndarray, " T"]


class Usual(NamedTuple):
    """The training curves, in brief."""

    means: Float[np.ndarray, "G T"]
    scale: Curve
    """Divided by this, the median curve is at a distance of 1 from its class mean."""

    @classmethod
    def of(cls, classes: Sequence[Float[np.ndarray, "_ T"]]) -> "Usual":
        means = np.array([own.mean(axis=0) for own in classes])
        spread = np.concatenate(classes).std(axis=0)
        spread += 0.1 * spread.mean() or 1
        within = [np.linalg.norm((own - own.mean(axis=0)) / spread, axis=1) for own in classes]
        floor = 0.1 * np.sqrt(len(spread))  # For classes that hardly vary.
        return cls(means, spread * max(np.median(np.concatenate(within)), floor))

    def distance_at_most(self, curve: Curve) -> float:
        """To the nearest class, or to an even mixture."""
        gaps = (curve - self.means) / self.scale
        return float(np.linalg.norm([*gaps, gaps.mean(axis=0)], axis=1).min())

    def rest(self, curve: Curve, points: Any = slice(None)) -> Curve:
        """What is left at these points beyond the nearest mixture, in units of the scale."""
        from scipy.optimize import nnls  # Slow to import, and most batches never get here.

        gaps = np.nan_to_num((curve - self.means) / self.scale).clip(-1e100, 1e100)[:, points].T
        design = np.vstack([gaps / (np.abs(gaps).max() or 1), np.ones(len(self.means))])
        shares = nnls(design, np.arange(len(design)) == len(gaps), maxiter=100 * len(design.T))[0]
        return gaps @ shares / shares.sum()


def likely_cause(usual: Usual, mean: Curve, grid: Positions, unit: float) -> str | None:
    """In words, if undoing one of them closes most of the gap."""

    def gap(curve: Curve) -> float:
        points = np.isfinite(curve)
        return np.mean(usual.rest(curve, points) ** 2) ** 0.5 if points.any() else np.inf

    left, cause = min((gap(undone), cause) for cause, undone in _undone(usual, mean, grid, unit))
    return cause if left < LEFT * gap(mean) else None


def _undone(usual: Usual, mean: Curve, grid: Positions, unit: float) -> Iterator[tuple[str, Curve]]:
    """Each cause, with the mean as it would be without it: NaN where that is not known."""
    points, step = np.arange(len(grid)), (grid[-1] - grid[0]) / (len(grid) - 1)

    def read_at(places: Curve) -> Curve:
        return np.interp(places, points, mean, np.nan, np.nan)

    for model in (usual.means.mean(axis=0), *usual.means[:: -(-len(usual.means) // 16)]):
        offset = np.mean(mean - model)
        yield f"their values have an offset of about {rounded(offset * unit):+g}", mean - offset
        factor = float(np.linalg.norm(mean) / np.linalg.norm(model))
        if 0 < factor < np.inf:
            yield f"{SCALED} {of_size(factor)} the usual", mean / factor
    if len(grid) < 8:
        return
    yield "their axis is reversed", mean[::-1]
    slopes = np.diff(mean), np.diff(usual.means.mean(axis=0))
    waves = np.fft.rfft(slopes, 2 * len(grid))
    lags = np.arange(-(len(grid) // 3), len(grid) // 3 + 1)
    best = lags[np.fft.irfft(waves[0] * waves[1].conj())[lags].argmax()]
    for lag in np.setdiff1d(
        np.r_[best + np.arange(-2, 2.1, 0.25), lags[:: len(lags) // 32 + 1]], 0
    ):
        yield f"their axis is shifted by about {rounded(lag * step):+g}", read_at(points + lag)
    for ratio in 2 ** (np.r_[-32:0, 1:33] / 32):
        words = f"they have another length, and cover {of_size(ratio)} the usual stretch"
        yield words, read_at(points / ratio)


def of_size(factor: float) -> str:
    """Such as "about 100 times". Units mostly differ by a power of ten."""
    power = 10 ** np.round(np.log10(abs(factor)))
    shown = power if power != 1 and 0.75 < factor / power < 1.33 else rounded(factor)
    return f"about {shown:g} times"
