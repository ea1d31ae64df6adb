"""A model by feature: all k of a distance together, and windows that overlap as one."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, Member, distance_key
from fknn_jax._ensemble.names import MOST_LISTED, Name, covariate_label
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import fair_order
from fknn_jax._model.model import Model, origin_of, percentages
from fknn_jax._model.shares import rfi_by_channel
from fknn_jax._model.words import (
    Span,
    compared,
    compares_channels,
    in_words,
    is_named,
    on_window,
    span_of,
)
from fknn_jax._neighbours.posteriors import checked_votes
from fknn_jax._neighbours.sampled import Sampled
from fknn_jax._runtime.tables import Table
from fknn_jax.semimetrics import Points
from fknn_jax.semimetrics._custom import UserFunction

SEPARATED = 0.85
"""The area under the ROC curve from which two classes count as separated."""
JUDGED = 2048
"""The cases on which that is judged, where a sample votes."""
MATTERS = 0.25
"""A feature names the channels that contribute at least this share of what its weightiest does."""


@dataclass(frozen=True, eq=False)
class ModelFeature:
    """One row of `features`.

    Attributes:
        name: In words and in the grid's units, such as "slope between 1650 and 1700".
        rfi: Its share of all weights, in percent.
        covariate: The curve that it looks at, or the weightiest of several.
        covariates: All that it names: those of its channels that matter in it.
        span: Its window, or None if it has none.
        named: False for random filters, which nobody can restate.
        members: Indices into `model.ensemble.members`, the weightiest first.
    """

    name: str
    rfi: float
    covariate: Name
    span: Span | None
    named: bool
    members: tuple[int, ...] = field(repr=False)
    _model: Model = field(repr=False)
    covariates: tuple[Name, ...] = ()

    @cached_property
    def separates(self) -> tuple[tuple[Any, Any], ...]:
        """The pairs of classes that its leave-one-out votes tell apart, with an AUC from 0.85."""
        model, members = self._model, np.array(self.members[:12])
        cases, labels = origin_of(model).cases, model.classes.tolist()
        weights = (percentages(model).sum(axis=0) / model.scale)[members]
        votes, codes = _left_out_votes(cases, model.ensemble, members)
        votes = np.einsum("p,pgn->gn", weights, votes)
        pairs = []
        for g, h in combinations(range(len(labels)), 2):
            own, other = ((votes[g] - votes[h])[codes == code] for code in (g, h))
            below = sum(
                np.searchsorted(np.sort(other), own, side).sum() for side in ("left", "right")
            )
            if below >= SEPARATED * 2 * len(own) * len(other) > 0:
                pairs.append((labels[g], labels[h]))
        return tuple(pairs)

    def __str__(self) -> str:
        return self.name


def _left_out_votes(
    cases: Cases, ensemble: Ensemble, members: Int[np.ndarray, " p"]
) -> tuple[Float[np.ndarray, "p G n"], Int[np.ndarray, " n"]]:
    """With their cases' codes. The regressions of a sample of voters have seen their labels."""
    if cases.slopes is None:
        return checked_votes(cases, ensemble, members), cases.voting_codes
    rows = np.sort(fair_order(cases, 0)[:JUDGED])
    sampled = Sampled(cases, np.arange(len(cases)), ensemble, members, 0)
    return sampled.votes(members, rows), cases.codes[rows]


class Features(tuple[ModelFeature, ...]):
    """A tuple that prints as a table."""

    def __repr__(self) -> str:
        return feature_table(self, 20).text()

    def _repr_html_(self) -> str:
        return feature_table(self, 20).html()


def features(model: Model) -> tuple[ModelFeature, ...]:
    """The features that a model uses, with their RFI, largest first.

    A feature is one distance with all its k. Windows of about the same width that overlap, on the
    same derivative, are shown as one, and so are all random filters.
    """
    rfi, ensemble = percentages(model).sum(axis=0), model.ensemble
    totals: dict[Any, float] = {}
    for index in np.flatnonzero(rfi).tolist():
        key = distance_key(ensemble.members[index])
        totals[key] = totals.get(key, 0) + rfi[index]
    order = sorted(
        np.flatnonzero(rfi), key=lambda i: (-totals[distance_key(ensemble.members[i])], -rfi[i])
    )
    groups: list[list[int]] = []
    for index in map(int, order):
        home = group_for(
            ensemble.members[index], (ensemble.members[g[0]] for g in groups), ensemble
        )
        if home is None:
            groups.append([index])
        else:
            groups[home].append(index)
    found = [*map(partial(_feature, model), groups, rfi_by_channel(model, groups))]
    uses = Counter(own.name for own in found)
    found = [
        replace(own, name=f"{own.name} (ID {own.members[0] + 1})") if uses[own.name] > 1 else own
        for own in found
    ]
    return Features(sorted(found, key=lambda feature: -feature.rfi))


def group_for(member: Member, leaders: Iterable[Member], ensemble: Ensemble) -> int | None:
    """The first of the leaders whose feature the member is part of."""
    grid = ensemble.grids[member.covariates[0]]
    span, name = span_of(member, grid), in_words(member, grid)
    for index, leader in enumerate(leaders):
        if not _look_alike(member, leader):
            continue
        if span and (own := span_of(leader, grid)) and leader.derivative == member.derivative:
            narrow, wide = sorted((span[1] - span[0], own[1] - own[0]))
            if min(span[1], own[1]) - max(span[0], own[0]) >= 0.4 * narrow and wide <= 2.5 * narrow:
                return index
        elif not span and in_words(leader, grid) == name and _same_if_foreign(member, leader):
            return index
    return None


def _same_if_foreign(a: Member, b: Member) -> bool:
    """The words for a user's functions, or for many points, do not say all about them."""
    return compared(a) == compared(b) or not isinstance(compared(a), UserFunction | Points)


def _look_alike(a: Member, b: Member) -> bool:
    """Joint members do if the channels of one include those of the other."""
    fewer, more = sorted((set(a.covariates), set(b.covariates)), key=len)
    nested = fewer == more or (len(fewer) > 1 and fewer < more)
    return nested and compares_channels(a) == compares_channels(b)


def _feature(model: Model, indices: list[int], rfi: dict[Name, float]) -> ModelFeature:
    members = [model.ensemble.members[index] for index in indices]
    leader, ranked = members[0], sorted(rfi, key=lambda name: -rfi[name])
    matter = sum(own >= MATTERS * rfi[ranked[0]] for own in rfi.values())
    ranked = ranked[: max(matter, 1 + compares_channels(leader))]
    names = tuple(name for name in rfi if name in ranked)
    label = covariate_label(names if len(names) <= MOST_LISTED else tuple(ranked))

    grid, inline = model.ensemble.grids[ranked[0]], label * (len(names) > 1)
    name, span = in_words(leader, grid, inline), None
    if spans := [own for member in members if (own := span_of(member, grid))]:
        span = min(own[0] for own in spans), max(own[1] for own in spans)
        if any(in_words(member, grid, inline) != name for member in members):
            name = on_window(leader, span, grid, inline)
    if not inline and model.ensemble.covariates != (0,):
        name = f"{label}: {name}"
    return ModelFeature(
        name, sum(rfi.values()), ranked[0], span, is_named(leader), tuple(indices), model, names
    )


def feature_table(found: tuple[ModelFeature, ...], top: int) -> Table:
    rows = [(f"{own.rfi:.1f}%", own.name, _separation(own)) for own in found[:top]]
    if rest := found[top:]:
        rows.append((f"{sum(own.rfi for own in rest):.1f}%", f"{len(rest)} others", ""))
    return Table(("RFI", "feature", "separates"), rows)


def _separation(feature: ModelFeature) -> str:
    pairs, labels = feature.separates, feature._model.classes.tolist()
    apart = [label for label in labels if sum(label in pair for pair in pairs) == len(labels) - 1]
    if len(labels) > 2 and apart:
        return "all classes" if len(apart) == len(labels) else f"{_listed(apart)} from all others"
    return _listed([f"{a} from {b}" for a, b in pairs]) or "none on its own"


def _listed(items: list[Any]) -> str:
    return ", ".join(map(str, items[:3])) + (
        f" and {len(items) - 3} more" if len(items) > 3 else ""
    )
