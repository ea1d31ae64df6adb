"""The distances that the default fit offers for several channels together."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.views import View
from fknn_jax._fitting.proposal.candidates import (
    MANY_CASES,
    POINTS,
    SHORTEST,
    Candidate,
    dilations_for,
    halving,
    in_turns,
    regressed,
    smoothed,
)

SHRINKAGE = 1.0
"""More than for one curve, since a regression on many channels has more ways to fit noise."""
WARPING = 2e4
"""Cases × points × √channels of a warping, whose cost is the square of that."""
FEW = 4
"""So few channels leave time for narrower windows."""
WIDEST = 2048
"""The most features of a regression on many cases, whose cost is their square."""
CORRELATED = 12
"""The fewest points of a window for a correlation."""

LEVEL, STEPS = View(), View(derivative=1)
_coarse = partial(sm.ShortEucl, points=8)
_regression = regressed(_coarse, SHRINKAGE)


def jointly(grid: Float[np.ndarray, " T"], n: int, channels: int) -> Iterator[Candidate]:
    """For the channels in which the classes differ."""
    distance = partial(sm.ShortEucl, points=16)
    kinds = [halving(grid, 4, distance, LEVEL), halving(grid, 3, _regression, LEVEL)]
    finest = 4 if channels <= FEW else 3
    kinds.append(halving(grid, finest, regressed(_coarse, 0.03), LEVEL))  # For the small but clean.
    if len(grid) < SHORTEST:
        return in_turns(kinds)
    slope = smoothed(grid, 1)
    values = regressed(partial(sm.Sorted, quantiles=8, points=POINTS), SHRINKAGE)
    kinds += [halving(grid, finest, distance, slope), halving(grid, 2, _regression, slope)]
    kinds += [halving(grid, 2, values, view, step=2) for view in (LEVEL, STEPS)]
    if n <= MANY_CASES or channels * len(grid) // 2 <= WIDEST:
        kinds.append([(sm.Ridge(SHRINKAGE, on=sm.Spectrum(log)), LEVEL) for log in (True, False)])
    if (points := min(POINTS, int(WARPING / n / channels**0.5))) >= SHORTEST:
        kinds.append([(sm.Dtw(0.2, points), view) for view in (LEVEL, slope)])
    groups = 8 * -(-16 // channels) if n <= MANY_CASES else 8 * (16 // channels) or 4
    filters = partial(sm.Filters, dilations_for(len(grid), min(groups, 8)), groups)
    banks = enumerate((LEVEL, STEPS, LEVEL), 1)
    kinds.append([(sm.Ridge(0.1, on=filters(seed)), view) for seed, view in banks])
    return in_turns(kinds)


def moving_together(grid: Float[np.ndarray, " T"], channels: int) -> Iterator[Candidate]:
    """The correlations of more than two channels need a regression to tell which of them matter."""
    kind = sm.Correlation if channels == 2 else regressed(sm.Correlation, SHRINKAGE)
    kinds = [halving(grid, 0, sm.Correlation, view) for view in (LEVEL, STEPS)]
    kinds += [
        halving(grid, 2 - view.derivative, kind, view, least=CORRELATED) for view in (LEVEL, STEPS)
    ]
    return in_turns(kinds if len(grid) >= SHORTEST else [])


def broadly(grid: Float[np.ndarray, " T"]) -> Iterator[Candidate]:
    """For all channels, in case many of them each know too little to be chosen."""
    return in_turns([halving(grid, 1, _regression, LEVEL)])
