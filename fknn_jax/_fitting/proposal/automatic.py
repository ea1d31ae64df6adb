"""Assembling the default ensemble, and random ensembles, for a data set.

The default ensemble's distance measures, and the intervals of the curve that they compare, follow
from the shape of the data. The values of the curves and the labels matter only where several
channels share a grid, to select the channels.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions, same_grid
from fknn_jax._curves.views import View
from fknn_jax._ensemble.kinds import has_joint_members, has_neighbours
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import Name
from fknn_jax._fitting.proposal.candidates import (
    Candidate,
    curve_candidates,
    interleave,
    windows_and_extremes,
)
from fknn_jax._fitting.proposal.channels import MAX_CHANNELS, ChannelChoice, choose_channels
from fknn_jax._fitting.proposal.joint_candidates import (
    all_channel_candidates,
    correlation_candidates,
    joint_candidates,
)
from fknn_jax._fitting.proposal.regression_candidates import regression_candidates, regressions_on
from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace

MEMBER_BUDGET = 2000
"""The default limit on the number of members in an automatically built ensemble.

A larger budget adds narrower windows, and costs time and memory in proportion.
"""
SINGLE_CHANNEL_DISTANCES = 64, 32
"""How many distances the default ensemble gets on each of the two most informative channels.

The first number is for the channel in which the classes differ most significantly. These distances
come on top of those that use several channels at once. Larger numbers add narrower windows on the
two channels, and take longer to search.
"""


class _Layout(NamedTuple):
    """A description of one input variable, or of all channels on one grid, to build members for.

    For several channels, `choice` records in which of them the classes differ.
    """

    names: tuple[Name, ...]
    grid: Positions
    is_categorical: bool
    choice: ChannelChoice | None = None


class _Queue(NamedTuple):
    """The distances that an ensemble may use on the inputs `names`, in order of priority."""

    names: tuple[Name, ...]
    candidates: Iterable[Candidate]


class Candidates(NamedTuple):
    """The ensemble members that a fit chooses from, and the user's factor on each one's penalty."""

    ensemble: Ensemble
    penalty_weights: Float[AnyArray, " p"]


def automatic_ensemble(
    cases: Cases, budget: int = MEMBER_BUDGET, voters: int | None = None
) -> Ensemble:
    """Build the default ensemble for these cases, with about `budget` members at most.

    Each distance between curves is used with k = 3, 5 and 11 neighbours as far as the class sizes
    allow, with 21 too for large classes, and with 1 for small ones. A numeric response gets only
    the largest k up to 11. `voters`, if given, is the fewest possible neighbours that a case has in
    any cross-validation fold, and no k exceeds it.
    """
    max_k, layouts = _max_k(cases, voters), _with_channel_choice(_by_grid(cases), cases)
    # The vote of a single neighbour is noisy, and a large k is local only in large classes.
    ks = [k for k in (3, 5, 11) if k <= max_k]
    if cases.response is not None:
        ks = ks[-1:] or [1]
    elif max_k >= 100:
        ks.append(21)
    elif not ks or (max_k < 11 and any(layout.choice for layout in layouts)):
        ks = [1, *ks]
    grids = tuple((name, cases.x[name].positions) for layout in layouts for name in layout.names)
    return _automatic(layouts, grids, len(cases), tuple(ks), budget, cases.response is not None)


def reselect_channels(candidates: Candidates, part: Cases) -> Candidates:
    """Rebuild the default ensemble, with its channels selected again from the cases `part` alone.

    The default ensemble uses the channels in which the classes differ. That selection depends on
    the labels, so cross-validation folds and label permutations must repeat it. New members get a
    penalty weight of 1. An ensemble with no multichannel members is returned unchanged.
    """
    ensemble, penalty_weights = candidates
    if not has_joint_members(ensemble):
        return candidates
    ks = tuple(sorted({member.k for member in ensemble.members if has_neighbours(member)}))
    layouts = _with_channel_choice(_by_grid(part), part)
    again = _automatic(
        layouts,
        tuple(ensemble.grids.items()),
        len(part),
        ks,
        MEMBER_BUDGET,
        part.response is not None,
    )
    places = {member: place for place, member in enumerate(ensemble.members)}
    known = np.array([places.get(member, -1) for member in again.members])
    # A new member has the index -1, which picks the 1.0 that is appended here.
    return Candidates(again, namespace(penalty_weights).append(penalty_weights, 1.0)[known])


def untraceable_error(choice: str) -> TypeError:
    """Return the error for a data-dependent choice that `fit` cannot make under a JAX trace.

    `choice` describes it, as in "chooses k by the groups and weights".
    """
    return TypeError(
        f"the default fit {choice}, which cannot be done under a trace; pass ensemble=, for "
        "example fk.presets.automatic(x, y) computed outside the trace"
    )


@lru_cache(maxsize=8)
def _automatic(
    layouts: tuple[_Layout, ...],
    grids: tuple[tuple[Name, Positions], ...],
    n: int,
    ks: tuple[int, ...],
    budget: int,
    numeric_response: bool,
) -> Ensemble:
    """Build the default ensemble from hashable arguments, so that the result can be cached.

    `layouts` describes the inputs, and `n` is the number of cases. Each distance is paired with
    every number of neighbours in `ks`, up to about `budget` members.
    """
    total = n * sum(len(grid) for _, grid in grids)
    of_layout = _regression_queues if numeric_response else partial(_queues, n=n, total=total)
    queues = [queue for layout in layouts for queue in of_layout(layout)]
    numbers = [each.names[0] for each in layouts if len(each.grid) == 1 and not each.is_categorical]
    if numeric_response and 1 < len(numbers) <= MAX_CHANNELS:
        queues.append(_Queue(tuple(numbers), regressions_on(sm.Numeric())))
    return Ensemble(_members(queues, ks, budget), dict(grids))


def _queues(layout: _Layout, n: int, total: int) -> list[_Queue]:
    """List the default ensemble's candidate distances for one input, or the channels of a grid.

    There is a list for each set of channels that is compared, with the preferred distances first.
    `n` is the number of cases, and `total` the number of values in all their curves.
    """
    grid, choice = np.sort(layout.grid), layout.choice
    if choice is None:
        if len(grid) > 1:
            return [_Queue(layout.names, curve_candidates(grid, n, total))]
        return [_Queue(layout.names, _scalar_candidates(layout))]
    queues = [
        _Queue(layout.names, all_channel_candidates(grid)),
        _Queue(choice.pair, correlation_candidates(grid, 2)),
    ]
    channels = len(choice.discriminating)
    for_best, for_second = SINGLE_CHANNEL_DISTANCES
    if channels > 1:
        queues.append(_Queue(choice.discriminating, joint_candidates(grid, n, channels)))
        queues.append(_Queue(choice.discriminating, correlation_candidates(grid, channels)))
        candidates = list(interleave(windows_and_extremes(grid, n)))
    else:
        # Only one channel discriminates, so it is treated like a single curve. More independent
        # cases can support a choice among more windows.
        for_best = max(for_best, 2 * choice.n_independent)
        candidates = list(curve_candidates(grid, n, total))
    leading_sizes = zip(choice.leading, (for_best, for_second), strict=True)
    return queues + [_Queue((name,), candidates[:size]) for name, size in leading_sizes]


def _regression_queues(layout: _Layout) -> list[_Queue]:
    """List the candidates of `regress` for one input, or for the channels of a grid."""
    grid = np.sort(layout.grid)
    if len(grid) == 1:
        linear = [] if layout.is_categorical else [(sm.Regression(on=sm.Numeric()), View())]
        return [_Queue(layout.names, [*_scalar_candidates(layout), *linear])]
    sets = [layout.names] if len(layout.names) <= MAX_CHANNELS else []
    # A second set of members doubles the time, which is not worth it to drop only a few channels.
    if layout.choice and (not sets or 2 * len(layout.choice.discriminating) <= len(layout.names)):
        sets.append(layout.choice.discriminating)
    return [_Queue(names, regression_candidates(grid, len(names))) for names in sets]


def random_ensemble(cases: Cases, budget: int, rng: np.random.Generator) -> Ensemble:
    """Build an ensemble of up to about `budget` members, with random distances between curves."""

    def drawn(layout: _Layout) -> Iterator[Candidate]:
        return (_draw(np.sort(layout.grid), rng) for _ in range(budget))

    ks = tuple(k for k in (1, 3, 5, 11, 21) if k <= max(_max_k(cases, None), 1))
    layouts = _layouts(cases)
    queues = [
        _Queue(layout.names, drawn(layout) if len(layout.grid) > 1 else _scalar_candidates(layout))
        for layout in layouts
    ]
    grids = {layout.names[0]: layout.grid for layout in layouts}
    return Ensemble(_members(queues, ks, budget), grids)


def _max_k(cases: Cases, voters: int | None) -> float:
    """Return the largest number of neighbours k for an automatically built ensemble.

    It is at most the mean class size, and `voters`, the fewest possible neighbours in any
    cross-validation fold. It is also at most 60% of the neighbours that every case has available,
    so that k still suits a refit on part of the data.
    """
    if is_traced(cases.present, cases.groups):
        raise untraceable_error("chooses k by the groups and weights")
    per_class = cases.present.sum() / cases.n_classes
    return float(min(per_class, 0.6 * cases.fewest_voters, voters or np.inf))


def _layouts(cases: Cases) -> list[_Layout]:
    """Describe each input variable that ensemble members may use: its name, grid and type.

    Variables that enter the logit directly, unpenalised or as an offset, are left out.
    """
    used = {
        name: covariate
        for name, covariate in cases.x.items()
        if name not in cases.unpenalised_names
    }
    if not used:
        raise ValueError("every covariate is unpenalised, so none is left for the ensemble")
    return [
        _Layout((name,), covariate.positions, bool(covariate.levels))
        for name, covariate in used.items()
    ]


def _by_grid(cases: Cases) -> list[_Layout]:
    """Describe the input variables that members may use, with one entry for curves on one grid."""
    found: list[_Layout] = []
    for layout in _layouts(cases):
        for index, other in enumerate(found):
            if len(layout.grid) > 1 and same_grid(other.grid, layout.grid):
                found[index] = other._replace(names=other.names + layout.names)
                break
        else:
            found.append(layout)
    return found


def _with_channel_choice(layouts: list[_Layout], cases: Cases) -> tuple[_Layout, ...]:
    """Test in which channels the classes differ, and record that in each multichannel layout.

    A layout describes one input variable, or all channels that share a grid.
    """
    inputs = cases.x, cases.codes, cases.present
    if is_traced(inputs) and any(len(layout.names) > 1 for layout in layouts):
        raise untraceable_error("chooses among channels on one grid by their values and labels")
    return tuple(
        layout._replace(choice=choose_channels(cases, layout.names))
        if len(layout.names) > 1
        else layout
        for layout in layouts
    )


def _scalar_candidates(layout: _Layout) -> list[Candidate]:
    """Return a list of the one distance to use for an input that is a number or a category."""
    return [(sm.Categorical() if layout.is_categorical else sm.Numeric(), View())]


def _members(queues: list[_Queue], ks: tuple[int, ...], budget: int) -> list[Member]:
    """Build up to `budget` ensemble members, pairing distances with each neighbour count in `ks`.

    Each queue lists the distances for one input by priority, and the queues take turns to give one.
    Duplicates are skipped. A very small budget is raised to allow one distance for each queue.
    """
    chosen: dict[tuple[Name, ...], dict[Candidate, None]] = {queue.names: {} for queue in queues}
    remaining = max(budget // len(ks), len(queues))
    for turn in zip_longest(*(queue.candidates for queue in queues)):
        for queue, candidate in zip(queues, turn, strict=True):
            if remaining and candidate and candidate not in chosen[queue.names]:
                chosen[queue.names][candidate] = None
                remaining -= 1
    return [
        Member(metric, k, covariate=names, **view._asdict())
        for names, distances in chosen.items()
        for metric, view in distances
        for k in (ks[:1] if isinstance(metric, sm.Regression) else ks)
    ]


def _draw(grid: Float[np.ndarray, " T"], rng: np.random.Generator) -> Candidate:
    """Draw a random distance between curves: its type, window, order of derivative and centring."""

    def random_window() -> tuple[float, float]:
        steps = int(np.exp(rng.uniform(0, np.log(len(grid)))))  # Every scale is equally likely.
        start = rng.integers(len(grid) - steps)
        return grid[start], grid[start + steps]

    start, stop = random_window()
    kinds = [
        sm.ShortEucl(start, stop),
        sm.Scan((start + stop) / 2, (stop - start) / 2),
        sm.Sorted(start, stop, quantiles=16),
        sm.Jump(start, stop),
        sm.RelAreas((start, stop), random_window()),
        sm.Points(np.unique(rng.choice(grid, rng.integers(1, 11))).tolist()),
        [sm.Eucl(), sm.Mean(), sm.Max(), sm.Min()][rng.integers(4)],
    ]
    derivative = int(rng.integers(min(3, len(grid) - 1)))
    metric = kinds[rng.integers(len(kinds))]
    return metric, View(centred=derivative == 0 and bool(rng.integers(2)), derivative=derivative)
