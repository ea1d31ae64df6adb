"""The members of the default fit.

Their kinds and windows follow from the shape of the data. The values of curves and labels only
decide, where channels share a grid, which of them the members look at.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions, same_grid
from fknn_jax._curves.views import View
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import Name
from fknn_jax._fitting.proposal.candidates import Candidate, by_priority, cheap_kinds, in_turns
from fknn_jax._fitting.proposal.channels import Choice, choose_channels
from fknn_jax._fitting.proposal.joint_candidates import broadly, jointly, moving_together
from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace

BUDGET = 2000
"""The most members, by default."""
ALONE = 64, 32
"""The distances that the two most discriminating channels get by themselves."""


class _Layout(NamedTuple):
    """One covariate, or all the curves on one grid."""

    names: tuple[Name, ...]
    grid: Positions
    is_categorical: bool
    choice: Choice | None = None


class _Queue(NamedTuple):
    names: tuple[Name, ...]
    candidates: Iterable[Candidate]


class Candidates(NamedTuple):
    """The members of a fit, and the user's factor on the penalty of each."""

    ensemble: Ensemble
    penalty_weights: Float[AnyArray, " p"]


def automatic_ensemble(cases: Cases, budget: int = BUDGET, voters: int | None = None) -> Ensemble:
    """The default's members. `voters` is a further limit on k."""
    most, layouts = _most_neighbours(cases, voters), _chosen(_by_grid(cases), cases)
    # A single neighbour is a noisy vote, and many need large classes to stay local.
    ks = [k for k in (3, 5, 11) if k <= most] + [21] * (most >= 100)
    if not ks or (most < 11 and any(layout.choice for layout in layouts)):
        ks = [1, *ks]
    grids = tuple((name, cases.x[name].positions) for layout in layouts for name in layout.names)
    return _automatic(layouts, grids, len(cases), tuple(ks), budget)


def proposed_again(candidates: Candidates, part: Cases) -> Candidates:
    """The default's members on the channels that `part` alone would choose."""
    ensemble, penalty_weights = candidates
    if not any(isinstance(member.covariate, tuple) for member in ensemble.members):
        return candidates
    ks = tuple(sorted({member.k for member in ensemble.members}))
    layouts = _chosen(_by_grid(part), part)
    again = _automatic(layouts, tuple(ensemble.grids.items()), len(part), ks, BUDGET)
    places = {member: place for place, member in enumerate(ensemble.members)}
    known = np.array([places.get(member, -1) for member in again.members])
    return Candidates(again, namespace(penalty_weights).append(penalty_weights, 1.0)[known])


def untraceable(choice: str) -> TypeError:
    return TypeError(
        f"the default fit {choice}, which a trace cannot follow; pass ensemble=, for example "
        "fk.presets.automatic(x, y) from outside the trace"
    )


@lru_cache(maxsize=8)
def _automatic(
    layouts: tuple[_Layout, ...],
    grids: tuple[tuple[Name, Positions], ...],
    n: int,
    ks: tuple[int, ...],
    budget: int,
) -> Ensemble:
    total = n * sum(len(grid) for _, grid in grids)
    queues = [queue for layout in layouts for queue in _queues(layout, n, total)]
    return Ensemble(_members(queues, ks, budget), dict(grids))


def _queues(layout: _Layout, n: int, total: int) -> list[_Queue]:
    grid, choice = np.sort(layout.grid), layout.choice
    if choice is None:
        own = by_priority(grid, n, total) if len(grid) > 1 else _plain(layout)
        return [_Queue(layout.names, own)]
    queues = [_Queue(layout.names, broadly(grid)), _Queue(choice.pair, moving_together(grid, 2))]
    if (channels := len(choice.discriminating)) > 1:
        queues.append(_Queue(choice.discriminating, jointly(grid, n, channels)))
        queues.append(_Queue(choice.discriminating, moving_together(grid, channels)))
        sizes, own = ALONE, list(in_turns(cheap_kinds(grid, n)))
    else:  # There is nothing to join, and the more cases, the more windows can be chosen among.
        sizes = max(ALONE[0], 2 * choice.independent), ALONE[1]
        own = list(by_priority(grid, n, total))
    alone = zip(choice.leading, sizes, strict=True)
    return queues + [_Queue((name,), own[:size]) for name, size in alone]


def random_ensemble(cases: Cases, budget: int, rng: np.random.Generator) -> Ensemble:
    def drawn(layout: _Layout) -> Iterator[Candidate]:
        return (_draw(np.sort(layout.grid), rng) for _ in range(budget))

    ks = tuple(k for k in (1, 3, 5, 11, 21) if k <= max(_most_neighbours(cases, None), 1))
    layouts = _layouts(cases)
    queues = [_Queue(own.names, drawn(own) if own.grid[1:] else _plain(own)) for own in layouts]
    return Ensemble(_members(queues, ks, budget), {own.names[0]: own.grid for own in layouts})


def _most_neighbours(cases: Cases, voters: int | None) -> float:
    """An average class must be able to fill a neighbourhood, and a subsample to supply one."""
    if is_traced(cases.present, cases.groups):
        raise untraceable("chooses k by the groups and weights")
    per_class = cases.present.sum() / cases.n_classes
    return float(min(per_class, 0.6 * cases.fewest_voters, voters or np.inf))


def _layouts(cases: Cases) -> list[_Layout]:
    used = {name: own for name, own in cases.x.items() if name not in cases.unpenalised_names}
    if not used:
        raise ValueError("every covariate is unpenalised, so none is left for the ensemble")
    return [_Layout((name,), own.positions, bool(own.levels)) for name, own in used.items()]


def _by_grid(cases: Cases) -> list[_Layout]:
    found: list[_Layout] = []
    for layout in _layouts(cases):
        for index, other in enumerate(found):
            if len(layout.grid) > 1 and same_grid(other.grid, layout.grid):
                found[index] = other._replace(names=other.names + layout.names)
                break
        else:
            found.append(layout)
    return found


def _chosen(layouts: list[_Layout], cases: Cases) -> tuple[_Layout, ...]:
    seen = cases.x, cases.codes, cases.present
    if is_traced(seen) and any(len(layout.names) > 1 for layout in layouts):
        raise untraceable("chooses among channels on one grid by their values and labels")
    return tuple(
        own._replace(choice=choose_channels(cases, own.names)) if len(own.names) > 1 else own
        for own in layouts
    )


def _plain(layout: _Layout) -> list[Candidate]:
    return [(sm.Categorical() if layout.is_categorical else sm.Numeric(), View())]


def _members(queues: list[_Queue], ks: tuple[int, ...], budget: int) -> list[Member]:
    """The queues take turns until the budget is spent. Each gets one turn whatever it is."""
    chosen: dict[tuple[Name, ...], dict[Candidate, None]] = {queue.names: {} for queue in queues}
    room = max(budget // len(ks), len(queues))
    for turn in zip_longest(*(queue.candidates for queue in queues)):
        for queue, candidate in zip(queues, turn, strict=True):
            if room and candidate and candidate not in chosen[queue.names]:
                chosen[queue.names][candidate] = None
                room -= 1
    return [
        Member(metric, k, covariate=names, **view._asdict())
        for names, own in chosen.items()
        for metric, view in own
        for k in ks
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
    metric = kinds[rng.integers(len(kinds))]
    return metric, View(centred=derivative == 0 and bool(rng.integers(2)), derivative=derivative)
