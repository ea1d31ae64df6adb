"""What differs in a feature: where, which class is higher, and by how much."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Grid
from fknn_jax._curves.stencils import stencils_for
from fknn_jax._ensemble.kinds import Span, compared, compares_channels, is_extreme
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._explanation.differences import Difference, clearest
from fknn_jax._explanation.words import position, quantity
from fknn_jax._model.model import Model, training_of
from fknn_jax._neighbours.examine import examine
from fknn_jax._runtime.tables import rounded
from fknn_jax.semimetrics._linear import read

PLAINER = 0.5
"""A lower derivative is preferred if it shows the difference this share as clearly."""
PAIRED = 12
"""The channels of a feature among whose correlations the clearest is named."""
INSTEAD: dict[type, str] = {
    sm.Dtw: "no direction: it compares whole shapes, early or late",
    sm.Spectrum: "no direction: it compares rhythms, wherever they lie",
    sm.Filters: "no direction: it counts small patterns, wherever they lie",
    sm.Categorical: "no direction: it compares categories",
}


@dataclass(frozen=True)
class Contrast:
    """Where in a feature's window two classes differ most clearly.

    Attributes:
        position: That point of the grid.
        derivative: Whether they differ in level (0), slope (1) or curvature (2). Slopes and
            curvatures are smoothed as the feature smooths them. No scatter correction is applied.
        higher: The label of the class with the higher mean.
        lower: That of the other.
        size: The difference of their means, in the data's units.
        interval: A 95% interval for it, which counts groups. It holds for all points, derivatives,
            channels and pairs of classes at once, so the choice among them does not flatter it.
        covariate: The channel.
    """

    position: float
    derivative: int
    higher: Any
    lower: Any
    size: float
    interval: tuple[float, float]
    covariate: Name = 0


class Finding(NamedTuple):
    contrast: Contrast | None
    words: str
    shown: Member
    """The view in which it is seen, on one channel or on the two that move together."""


def finding_of(
    model: Model, members: list[Member], names: list[Name], span: Span | None
) -> Finding:
    """For the members of a feature, and the channels that matter in it, the weightiest first."""
    leader, metric = members[0], compared(members[0])
    shown = replace(leader, covariate=names[0], semimetric=sm.Eucl())
    if compares_channels(leader):
        return _together(model, leader, names[:PAIRED])
    if is_extreme(leader) and not span:
        return _anywhere(model, shown, 1 if isinstance(metric, sm.Max) else -1)
    placed = span or metric.embed is read or isinstance(metric, sm.Numeric)
    if type(metric) in INSTEAD or not placed:
        return Finding(None, INSTEAD.get(type(metric), "no direction is known for it"), shown)

    grid = np.sort(model.ensemble.grids[names[0]])
    inside = metric.footprint_on(Grid(grid)) > 0
    if span and (between := (grid >= span[0]) & (grid <= span[1])).any():
        inside = between
    view, found = _clearest_view(model, members, names, inside)
    at, labels = float(grid[inside][found.row]), model.classes.tolist()
    pair = labels[found.higher], labels[found.lower]
    contrast = Contrast(at, view.derivative, *pair, found.size, found.interval, view.covariates[0])
    what = f"{covariate_label(view.covariate)} " * (len(leader.covariates) > 1)
    what += f"{quantity(view)} " * (view.derivative > 0 or leader.derivative > 0)
    where = f" near {position(at, tuple(grid))}" * (len(grid) > 1)
    words = _in_words(model, found, f"{what}higher", where)
    if found.interval[0] > 0:
        return Finding(contrast, words, view)

    if inside.sum() > 2 and (wider := _in_spread(model, shown, inside, len(leader.covariates) > 1)):
        return wider
    return Finding(contrast, f"no clear direction; perhaps {words}", view)


def _together(model: Model, leader: Member, names: list[Name]) -> Finding:
    found = _compare(model, correlations(model, leader, names))
    pair = [*combinations(names, 2)][found.row]
    what = f"correlation{f' of {covariate_label(pair)}' * (len(names) > 2)} higher"
    return Finding(None, _hedged(model, found, what), replace(leader, covariate=pair))


def _anywhere(model: Model, view: Member, sign: int) -> Finding:
    found = _compare(model, (sign * as_seen(model, view)).max(axis=0)[None])
    level = "higher" if sign > 0 else "lower"
    what = f"{quantity(view)} more pronounced" if view.derivative else level
    return Finding(None, f"at no fixed place; {_hedged(model, found, what)}", view)


def _in_spread(model: Model, view: Member, inside: np.ndarray, joint: bool) -> Finding | None:
    """If the curves of one class clearly move more in the window."""
    level = Member(sm.Eucl(), 1, covariate=view.covariate)
    for own in [level, view] if training_of(model).recipe.automatic else [view]:
        seen = as_seen(model, own)[inside]
        seen = seen - np.median(seen, axis=1, keepdims=True)
        spread = np.hypot.reduce(seen - seen.mean(axis=0, keepdims=True)) / len(seen) ** 0.5
        if (found := _compare(model, spread[None])).interval[0] > 0:
            what = quantity(own) + f" of {covariate_label(own.covariate)}" * joint
            return Finding(
                None, _in_words(model, found, f"no direction; the {what} varies more"), own
            )
    return None


def _clearest_view(
    model: Model, members: list[Member], names: list[Name], inside: np.ndarray
) -> tuple[Member, Difference]:
    """Among the members' derivatives and, where the library chose them, the plain level."""
    smoothing = {0: 0} if training_of(model).recipe.automatic else {}
    for member in members:
        smoothing.setdefault(member.derivative, member.smoothing * (member.derivative > 0))
    views = [
        Member(sm.Eucl(), 1, order, covariate=name, smoothing=smoothing[order])
        for order in smoothing
        for name in names[:4]
    ]
    found = [(view, _compare(model, as_seen(model, view)[inside])) for view in views]
    enough = PLAINER * max(own.clarity for _, own in found)
    return min(
        found, key=lambda pair: (pair[1].clarity < enough, pair[0].derivative, -pair[1].clarity)
    )


def _compare(model: Model, values: Float[np.ndarray, "F n"]) -> Difference:
    tried = sum(len(grid) * min(3, len(grid)) for grid in model.ensemble.grids.values())
    return clearest(values, training_of(model).cases, tried)


def _hedged(model: Model, found: Difference, what: str) -> str:
    return "perhaps " * (found.interval[0] <= 0) + _in_words(model, found, what)


def _in_words(model: Model, found: Difference, what: str, where: str = "") -> str:
    size, low, high = (f"{rounded(value):g}" for value in (found.size, *found.interval))
    interval = f"{low} to {high}" if np.isfinite(found.interval[0]) else "too few groups to tell"
    higher, lower = model.classes[[found.higher, found.lower]]
    return f"{what} in {higher} than in {lower}{where}, by {size} ({interval})"


def as_seen(model: Model, member: Member) -> Float[np.ndarray, "T n"]:
    """One channel's training curves after a member's preprocessing, on the rising grid."""
    cases, name = training_of(model).cases, member.covariates[0]
    if member.scatter or member.centred:
        alone = Ensemble([replace(member, semimetric=sm.Eucl(), k=1)], model.ensemble.grids)
        return examine(cases, alone, np.zeros(1, int))[0].curves[0]
    grid = model.ensemble.grids[name]
    x = np.asarray(cases.x[name].values, np.float64).T[np.argsort(grid)]
    for stencil in stencils_for(Grid(np.sort(grid)), member.smoothing, member.derivative):
        x = stencil.apply(x)
    return x


def correlations(
    model: Model, member: Member, names: Sequence[Name]
) -> Float[np.ndarray, "pairs n"]:
    """Of each two of these channels in each training case, in a member's window."""
    inside = member.semimetric.footprint_on(Grid(np.sort(model.ensemble.grids[names[0]]))) > 0
    x = np.stack([as_seen(model, replace(member, covariate=name))[inside] for name in names])
    x -= x.mean(axis=1, keepdims=True)
    x /= np.linalg.norm(x, axis=1, keepdims=True) + 1e-300
    return np.array([(a * b).sum(axis=0) for a, b in combinations(x, 2)])
