"""A model's features: members that look at the same thing, with a name and what differs there."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._ensemble.kinds import Span, compares_channels, is_named
from fknn_jax._ensemble.members import Ensemble
from fknn_jax._ensemble.names import MOST_LISTED, Name, covariate_label
from fknn_jax._explanation.contrast import Contrast, Finding, finding_of
from fknn_jax._explanation.grouping import FeatureGroup, confined, feature_groups, span_of_group
from fknn_jax._explanation.shares import percentages, rfi_by_channel, that_matter
from fknn_jax._explanation.words import in_words, on_window
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import fair_order
from fknn_jax._model.model import Model, checked_model, training_of
from fknn_jax._neighbours.posteriors import checked_votes
from fknn_jax._neighbours.sampled import Sampled
from fknn_jax._runtime.tables import Table

SEPARATED = 0.85
"""The area under the ROC curve from which two classes count as separated."""
JUDGED = 2048
"""The cases on which that is judged, where a sample votes."""


@dataclass(frozen=True, eq=False)
class ModelFeature:
    """One row of `features`.

    Attributes:
        name: In words and in the grid's units, such as "slope between 1650 and 1700".
        rfi: Its share of all weights, in percent.
        covariate: The curve that it looks at, or the weightiest of several.
        covariates: All that it names: those of its channels that matter in it.
        span: Its window, or None if it has none. If the library chose the members, it is trimmed to
            the part that does the work.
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

    @property
    def contrast(self) -> Contrast | None:
        """Where and by how much the classes differ in it, or None if it has no direction."""
        return self._finding.contrast

    @cached_property
    def _finding(self) -> Finding:
        [rfi] = rfi_by_channel(self._model, [self.members])
        names = sorted(self.covariates, key=lambda name: -rfi[name])
        members = [self._model.ensemble.members[index] for index in self.members]
        return finding_of(self._model, members, names, self.span)

    @cached_property
    def separates(self) -> tuple[tuple[Any, Any], ...]:
        """The pairs of classes that its leave-one-out votes tell apart, with an AUC from 0.85.

        Members that the library chose see only the window and the channels that are named.
        """
        model, leading = self._model, [*self.members[:12]]
        training, labels = training_of(model), model.classes.tolist()
        members = [model.ensemble.members[index] for index in leading]
        if training.recipe.automatic and self.span:
            members = [confined(member, self.span, self.covariates) for member in members]
        votes, codes = _left_out_votes(training.cases, Ensemble(members, model.ensemble.grids))
        weights = (percentages(model).sum(axis=0) / model.scale)[leading]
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


def finding(feature: ModelFeature) -> Finding:
    return feature._finding


def _left_out_votes(
    cases: Cases, ensemble: Ensemble
) -> tuple[Float[np.ndarray, "p G n"], Int[np.ndarray, " n"]]:
    """With their cases' codes. The regressions of a sample of voters have seen their labels."""
    members = np.arange(len(ensemble))
    if not cases.is_sample:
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

    A feature is one distance with all its k, together with those that look at the same place. All
    random filters are one.
    """
    model = checked_model(model)
    groups = feature_groups(model)
    found = [*map(partial(_feature, model), groups, rfi_by_channel(model, groups))]
    uses = Counter(own.name for own in found)
    found = [
        replace(own, name=f"{own.name} (ID {own.members[0] + 1})") if uses[own.name] > 1 else own
        for own in found
    ]
    return Features(sorted(found, key=lambda feature: -feature.rfi))


def _feature(model: Model, group: FeatureGroup, rfi: dict[Name, float]) -> ModelFeature:
    leader, ranked = next(iter(group.values())).member, sorted(rfi, key=lambda name: -rfi[name])
    ranked = ranked[: max(len(that_matter(rfi)), 1 + compares_channels(leader))]
    names = tuple(name for name in rfi if name in ranked)
    label = covariate_label(names if len(names) <= MOST_LISTED else tuple(ranked))

    percents = percentages(model).sum(axis=0)
    span = span_of_group(group, percents)
    name = _name(group, percents, span, label * (len(names) > 1))
    if len(names) == 1 and model.ensemble.covariates != (0,):
        name = f"{label}: {name}"
    return ModelFeature(
        name, sum(rfi.values()), ranked[0], span, is_named(leader), tuple(group), model, names
    )


def _name(
    group: FeatureGroup, rfi: Float[np.ndarray, " p"], span: Span | None, channels: str
) -> str:
    """The leader's if all agree, and otherwise what most of the weight has in common."""
    leader, grid, *_ = next(iter(group.values()))
    names = [in_words(own.member, grid, channels, span) for own in group.values()]
    if not span or len({*names}) == 1:
        return names[0]
    alike = [i for i, own in group.items() if own.member.derivative == leader.derivative]
    mixed = 2 * rfi[alike].sum() < rfi[[*group]].sum()
    return on_window(leader, span, grid, channels, "shape" * bool(mixed))


def feature_table(found: tuple[ModelFeature, ...], top: int) -> Table:
    rows = [(f"{own.rfi:.1f}%", own.name, _separation(own)) for own in found[:top]]
    notes = [finding(own).words for own in found[:top]]
    if rest := found[top:]:
        others = f"{len(rest)} others, none above {rest[0].rfi:.1f}%" if rest[1:] else "1 other"
        rows.append((f"{sum(own.rfi for own in rest):.1f}%", others, ""))
    return Table(("RFI", "feature", "separates"), rows, notes)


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
