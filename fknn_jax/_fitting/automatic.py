"""Choosing an ensemble from the shape of the data. The values of curves and labels play no part."""

from collections.abc import Callable, Iterator
from itertools import pairwise, zip_longest

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._ensemble.members import Ensemble, Member, Name
from fknn_jax._inputs.cases import Cases

BUDGET = 2000
"""The most members, by default."""
RIDGE_CASES = 5000
"""Ridge takes n³ steps, so it is left out beyond this many cases."""

Candidate = tuple[sm.SemiMetric, int, bool]
"""A semi-metric, a derivative order and a centring, which is used with every k."""


def automatic_ensemble(cases: Cases, budget: int = BUDGET, voters: int | None = None) -> Ensemble:
    """`voters` is a further limit on k."""
    total = sum(own.values.size for own in cases.x.values())
    ks = _neighbour_counts(cases, voters)
    return _assemble(cases, ks, budget, lambda grid: _by_priority(grid, len(cases), total))


def random_ensemble(cases: Cases, budget: int, rng: np.random.Generator) -> Ensemble:
    ks = _neighbour_counts(cases, None)
    return _assemble(cases, ks, budget, lambda grid: (_draw(grid, rng) for _ in range(budget)))


def _neighbour_counts(cases: Cases, voters: int | None) -> list[int]:
    """An average class must be able to fill a neighbourhood, and a subsample to supply one."""
    present = cases.weights > 0
    most = min(
        present.sum() / cases.n_classes,
        0.6 * cases.fewest_voters,
        voters or np.inf,
    )
    return [k for k in (1, 3, 5, 11, 21) if k <= max(most, 1)]


def _assemble(
    cases: Cases,
    ks: list[int],
    budget: int,
    candidates: Callable[[np.ndarray], Iterator[Candidate]],
) -> Ensemble:
    """The covariates take turns until the budget is spent. Each gets one turn whatever it is."""
    queues: dict[Name, Iterator[Candidate]] = {}
    for name, covariate in cases.x.items():
        if name in cases.unpenalised:
            continue
        grid = np.sort(covariate.positions)
        plain = sm.Categorical() if covariate.levels else sm.Numeric()
        queues[name] = candidates(grid) if len(grid) > 1 else iter([(plain, 0, False)])
    if not queues:
        raise ValueError("every covariate is unpenalised, so none is left for the ensemble")

    chosen: dict[Name, list[Candidate]] = {name: [] for name in queues}
    room = max(budget // len(ks), len(queues))
    for turn in zip_longest(*queues.values()):
        for name, candidate in zip(queues, turn, strict=True):
            if room and candidate and candidate not in chosen[name]:
                chosen[name].append(candidate)
                room -= 1
    members = [
        Member(metric, k, derivative, centred, name)
        for name, own in chosen.items()
        for metric, derivative, centred in own
        for k in ks
    ]
    return Ensemble(members, {name: cases.x[name].positions for name in queues})


def _by_priority(grid: Float[np.ndarray, " T"], n: int, total: int) -> Iterator[Candidate]:
    """One of each kind first, so that a small budget thins the ensemble but does not narrow it."""
    orders = range(min(3, len(grid) - 1))
    pieces = [ends for level in range(5) for ends in _halves(grid, level)]
    local = [sm.Eucl(), *(sm.ShortEucl(*ends) for ends in pieces[1:])]
    kinds: list[list[tuple[sm.SemiMetric, int]]] = [
        [(metric, a) for metric in local for a in orders],
        [(sm.Sorted(*ends, quantiles=16), a) for ends in pieces for a in orders],
    ]
    if n <= RIDGE_CASES:
        kinds.append([(sm.Ridge(0.03), a) for a in orders[:2]])
    if len(grid) >= 8:
        kinds.append([(sm.Spectrum(log), a) for a in orders for log in (False, True)])
        kinds += _filters(len(grid), n, total)
        points = min(128, int(3e4 / n))  # Keeps n² · points² level as n grows.
        kinds.append([(sm.Dtw(0.1, points), a) for a in (0, 1) if points >= 16])
    for turn in zip_longest(*kinds):
        yield from ((metric, a, False) for metric, a in filter(None, turn))


def _halves(grid: Float[np.ndarray, " T"], level: int) -> list[tuple[float, float]]:
    """The grid halved `level` times, while that leaves three points to a piece."""
    if level and len(grid) < 3 * 2**level:
        return []
    return list(pairwise(grid[np.linspace(0, len(grid) - 1, 2**level + 1).round().astype(int)]))


def _filters(length: int, n: int, total: int) -> list[list[tuple[sm.SemiMetric, int]]]:
    """Filter histograms at each scale, and ridge regressions on them and on all scales at once."""
    groups = 32 if total <= 2e6 else 8
    widest = max((length - 1) / 8, 1)
    scales = np.unique(np.geomspace(1, widest, 6).astype(int)).tolist()
    single = [sm.Filters(dilation, groups, seed=dilation) for dilation in scales]
    mixed = np.geomspace(1, widest + 1, 32, endpoint=False).astype(int).tolist()
    plain: list[tuple[sm.SemiMetric, int]] = [(filters, 0) for filters in single]
    if n > RIDGE_CASES:
        return [plain]
    return [
        [(sm.Ridge(on=sm.Filters(mixed, 3 * groups, seed)), 0) for seed in range(1001, 1007)],
        [(sm.Ridge(on=filters), a) for a in (0, 1) for filters in single],
        plain,
    ]


def _draw(grid: Float[np.ndarray, " T"], rng: np.random.Generator) -> Candidate:
    def piece() -> tuple[float, float]:
        steps = int(np.exp(rng.uniform(0, np.log(len(grid)))))  # Every scale is equally likely.
        start = rng.integers(len(grid) - steps)
        return grid[start], grid[start + steps]

    start, stop = piece()
    kinds = [
        sm.ShortEucl(start, stop),
        sm.Scan((start + stop) / 2, (stop - start) / 2),
        sm.Sorted(start, stop, quantiles=16),
        sm.Jump(start, stop),
        sm.RelAreas((start, stop), piece()),
        sm.Points(np.unique(rng.choice(grid, rng.integers(1, 11))).tolist()),
        [sm.Eucl(), sm.Mean(), sm.Max(), sm.Min()][rng.integers(4)],
    ]
    derivative = int(rng.integers(min(3, len(grid) - 1)))
    return kinds[rng.integers(len(kinds))], derivative, derivative == 0 and bool(rng.integers(2))
