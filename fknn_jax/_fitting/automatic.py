"""Choosing an ensemble from the shape of the data. The values of curves and labels play no part."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._curves.views import View
from fknn_jax._ensemble.members import Ensemble, Member, Name
from fknn_jax._fitting.candidates import Candidate, by_priority
from fknn_jax._inputs.cases import Cases

BUDGET = 2000
"""The most members, by default."""

Candidates = Callable[[Float[np.ndarray, " T"]], Iterator[Candidate]]


class _Layout(NamedTuple):
    name: Name
    grid: Positions
    is_categorical: bool


def automatic_ensemble(cases: Cases, budget: int = BUDGET, voters: int | None = None) -> Ensemble:
    """`voters` is a further limit on k."""
    most = _most_neighbours(cases, voters)
    # A single neighbour is a noisy vote, and many need large classes to stay local.
    ks = [k for k in (3, 5, 11) if k <= most] + [21] * (most >= 100)
    return _automatic(_layouts(cases), len(cases), tuple(ks or [1]), budget)


@lru_cache(maxsize=8)
def _automatic(layouts: tuple[_Layout, ...], n: int, ks: tuple[int, ...], budget: int) -> Ensemble:
    total = n * sum(len(layout.grid) for layout in layouts)
    return _assemble(layouts, ks, budget, lambda grid: by_priority(grid, n, total))


def random_ensemble(cases: Cases, budget: int, rng: np.random.Generator) -> Ensemble:
    ks = tuple(k for k in (1, 3, 5, 11, 21) if k <= max(_most_neighbours(cases, None), 1))
    return _assemble(
        _layouts(cases), ks, budget, lambda grid: (_draw(grid, rng) for _ in range(budget))
    )


def _most_neighbours(cases: Cases, voters: int | None) -> float:
    """An average class must be able to fill a neighbourhood, and a subsample to supply one."""
    per_class = np.count_nonzero(cases.weights) / cases.n_classes
    return float(min(per_class, 0.6 * cases.fewest_voters, voters or np.inf))


def _layouts(cases: Cases) -> tuple[_Layout, ...]:
    used = {name: own for name, own in cases.x.items() if name not in cases.plain}
    if not used:
        raise ValueError("every covariate is unpenalised, so none is left for the ensemble")
    return tuple(_Layout(name, own.positions, bool(own.levels)) for name, own in used.items())


def _assemble(
    layouts: tuple[_Layout, ...], ks: tuple[int, ...], budget: int, candidates: Candidates
) -> Ensemble:
    """The covariates take turns until the budget is spent. Each gets one turn whatever it is."""
    queues: list[Iterable[Candidate]] = [
        candidates(np.sort(grid))
        if len(grid) > 1
        else [(sm.Categorical() if is_categorical else sm.Numeric(), View())]
        for _, grid, is_categorical in layouts
    ]
    chosen: list[dict[Candidate, None]] = [{} for _ in layouts]
    room = max(budget // len(ks), len(queues))
    for turn in zip_longest(*queues):
        for own, candidate in zip(chosen, turn, strict=True):
            if room and candidate and candidate not in own:
                own[candidate] = None
                room -= 1
    members = [
        Member(metric, k, covariate=layout.name, **view._asdict())
        for layout, own in zip(layouts, chosen, strict=True)
        for metric, view in own
        for k in ks
    ]
    return Ensemble(members, {layout.name: layout.grid for layout in layouts})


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
    metric = kinds[rng.integers(len(kinds))]
    return metric, View(centred=derivative == 0 and bool(rng.integers(2)), derivative=derivative)
