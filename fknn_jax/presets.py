"""Ready-made ensembles of k-nearest-neighbour members, to pass to `fit` as `ensemble`."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import Name
from fknn_jax._fitting.proposal.automatic import MEMBER_BUDGET, automatic_ensemble, random_ensemble
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._runtime.checks import read_count
from fknn_jax._runtime.keys import seed_of

__all__ = ["automatic", "cell_chip", "phoneme", "random"]


def automatic(x: Any, y: Any, *, grid: Any = None, budget: int = MEMBER_BUDGET) -> Ensemble:
    """Return the ensemble that `fit(x, y)` builds when it is not given one.

    The members depend on the size of the data and, if several channels share a grid, on which
    channels differ between the classes. That choice of channels uses the labels. `validate` repeats
    it in each fold only if `fit` built the ensemble, and not if you pass this one to `fit`.

    With groups, weights or cross-validation, `fit` may choose smaller k and other channels than
    this function. So if you make `penalty_weights` for these members, pass this ensemble to `fit`
    too.

    Args:
        x: The curves and other covariates, as for `fit`.
        y: The class labels.
        grid: The positions of the curves' points, as for `fit`.
        budget: The largest number of members. It is exceeded only if that is needed to use every
            covariate at least once.
    """
    return automatic_ensemble(read_cases(x, y, grid), read_count(budget, "budget"))


def random(key: Any, x: Any, y: Any, *, grid: Any = None, budget: int = 1000) -> Ensemble:
    """Return an ensemble of nearest-neighbour members whose distances are drawn at random.

    Each draw picks a type of distance (semi-metric), its place along the curve, a derivative and a
    centring, as Fuchs, Pößnecker and Tutz propose. The types are the nine of their paper and
    `Sorted`, which compares sorted values.

    Args:
        key: A JAX key or an integer seed.
        x: The curves and other covariates, as for `fit`.
        y: The class labels. The class sizes limit the number of neighbours k.
        grid: The positions of the curves' points, as for `fit`.
        budget: The largest number of members. It is exceeded only if that is needed to use every
            covariate at least once.
    """
    rng = np.random.default_rng(seed_of(key))
    return random_ensemble(read_cases(x, y, grid), read_count(budget, "budget"), rng)


def phoneme() -> Ensemble:
    """Return the 816 nearest-neighbour members of Fuchs, Pößnecker and Tutz's phoneme ensemble.

    The curves are log-periodograms on the grid 1, 2, …, 256. A member's index plus one is its ID in
    the paper.
    """
    intervals = [(1, 17), (18, 36), (37, 56), (57, 76), (77, 100), (30, 65)]
    points = [1, 14.42, 27.84, 41.26, 54.68, 68.11, 81.53, 94.95, 108.37, 121.79, 135.21]
    points += [148.63, 162.05, 175.47, 188.89, 202.32, 215.74, 229.16, 242.58, 256]
    taus = [1, 22, 25, 43, 50, 64, 75, 86, 107, 110, 128, 149, 171, 175, 192, 213, 234, 256]
    metrics = [
        sm.Eucl(),
        *(sm.ShortEucl(*ends) for ends in intervals),
        sm.Mean(),
        *(sm.RelAreas(ends, (37, 56)) for ends in [(1, 17), (57, 76), (30, 65)]),
        *(sm.Jump(*ends) for ends in [(15, 19), (34, 40), (54, 58), (74, 78)]),
        sm.Max(),
        sm.Min(),
        sm.Points(points),
        *(sm.Scan(tau, 6) for tau in taus),
    ]
    return _in_paper_order(metrics, [0], np.arange(1, 257))


def cell_chip() -> Ensemble:
    """Return the 1248 nearest-neighbour members of Fuchs, Pößnecker and Tutz's cell chip ensemble.

    The curves come from two sensors, "ISFET" and "IDES", on a grid of 89 points that starts at
    minute 3.12 and has steps of six minutes. Give `fit` a dict with those two keys, or an array of
    shape (n, 2, 89) with the sensors in that order.
    """

    def minute(index: float) -> float:
        return 3.12 + 6 * (index - 1)

    intervals = [(1, 35), (36, 40), (41, 64), (65, 69), (70, 89)]
    taus = [3.12, 45.12, 87.12, 135.12, 177.12, 219.129, 267.129, 309.129, 351.129]
    taus += [399.14, 441.14, 483.14, 531.14]
    metrics = [
        sm.Eucl(),
        *(sm.ShortEucl(minute(a), minute(b)) for a, b in intervals),
        sm.Mean(),
        *(
            sm.RelAreas((minute(a), minute(b)), (minute(41), minute(64)))
            for a, b in [(1, 35), (41, 64)]
        ),
        *(sm.Jump(minute(a), minute(b)) for a, b in [(36, 39), (65, 68)]),
        sm.Max(),
        sm.Min(),
        sm.Points([minute(m * 89 / 10) for m in range(1, 11)]),
        *(sm.Scan(tau, 10) for tau in taus),
    ]
    return _in_paper_order(metrics, ["ISFET", "IDES"], 3.12 + 6 * np.arange(89))


def _in_paper_order(
    metrics: Sequence[sm.SemiMetric], covariates: Sequence[Name], grid: np.ndarray
) -> Ensemble:
    """Return an ensemble of all combinations of covariate, derivative, k, centring and distance.

    The members are ordered by those five, as in Fuchs, Pößnecker and Tutz. The distance `Jump`,
    which compares the difference between two points, is never centred, since that would not change
    it.
    """
    combinations = product(covariates, (0, 1, 2), (1, 5, 11, 21), (False, True), metrics)
    members = [
        Member(metric, k, derivative, centred, name)
        for name, derivative, k, centred, metric in combinations
        if not (centred and isinstance(metric, sm.Jump))
    ]
    return Ensemble(members, dict.fromkeys(covariates, grid))
