"""The regions of the curves that a fitted model uses, called its features. Each is a group of
ensemble members that compare the same region, under a name such as "slope between 2 and 5"."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.kinds import Span, compares_channels, is_named
from fknn_jax._ensemble.members import Ensemble
from fknn_jax._ensemble.names import MOST_LISTED, Name, covariate_label
from fknn_jax._explanation.contrast import (
    Contrast,
    Finding,
    finding_of,
    whole_curve_finding,
)
from fknn_jax._explanation.differences import Pair
from fknn_jax._explanation.grouping import (
    FeatureGroup,
    feature_groups,
    leading_region,
    restrict_member,
    span_of_group,
)
from fknn_jax._explanation.left_out import left_out_votes
from fknn_jax._explanation.pairs import pair_percentages, read_pair, vote_auc
from fknn_jax._explanation.preprocessed import view_name
from fknn_jax._explanation.shares import important_channels, percentages, rfi_by_channel
from fknn_jax._explanation.words import format_position, in_words, window_in_words
from fknn_jax._model.model import Model, checked_model, is_regression, training_of
from fknn_jax._runtime.tables import Table

SEPARATION_AUC = 0.85
"""A region of the curves is reported to separate two classes if the leave-one-out votes of the
ensemble members that compare it reach this area under the ROC curve (AUC).

A larger value omits useful regions, and a smaller one lists classes that overlap widely.
"""
SEPARATION_MEMBERS = 12
"""To find which classes a region of the curves separates, the votes of at most this many of the
ensemble members that compare it are recomputed, most important first.

More members represent the region better, but make printing the model slower.
"""


@dataclass(frozen=True, eq=False, init=False)
class ModelFeature:
    """A named region of the curves that a model uses, with the ensemble members that compare it.

    `features(model)` returns one for each such region. As a row of a data frame, a feature has the
    columns `name`, `rfi`, `channel`, `span` and `named`.

    Attributes:
        name: A description in the grid's units, such as "slope between 1650 and 1700".
        rfi: The relative feature importance: the feature's share of all weights, in percent.
        covariate: The channel that the feature compares, or the most important of several.
        channel: The printed name of `covariate`, which is always a string.
        covariates: All channels that contribute substantially to the feature.
        span: The start and end of the feature's window, or None if it has no window. With the
            default ensemble, the window is trimmed to the part that holds 80% of its importance.
        named: False for random filters, which have no description in terms of the curve.
        members: Indices into `model.ensemble.members`, the most important distance first.
    """

    name: str
    rfi: float
    channel: str
    span: Span | None
    named: bool

    # pandas and polars make a column of every annotation, so these exist only for type checkers.
    if TYPE_CHECKING:
        covariate: Name
        covariates: tuple[Name, ...]
        members: tuple[int, ...]
        _model: Model
        _pair: Pair | None

    def __init__(
        self,
        name: str,
        rfi: float,
        covariate: Name,
        span: Span | None,
        named: bool,
        members: tuple[int, ...],
        _model: Model,
        covariates: tuple[Name, ...] = (),
        _pair: Pair | None = None,
    ) -> None:
        vars(self).update(name=name, rfi=float(rfi), channel=covariate_label(covariate))
        vars(self).update(span=span and (float(span[0]), float(span[1])), named=bool(named))
        vars(self).update(covariate=covariate, covariates=covariates, members=members)
        vars(self).update(_model=_model, _pair=_pair)

    @property
    def contrast(self) -> Contrast | None:
        """Where in this region of the curve two class means differ most, and by how much.

        It is None if the classes differ in something other than a mean at a fixed position, such as
        a correlation, a spread, or a peak that can lie anywhere.
        """
        return self._finding.contrast

    @cached_property
    def _finding(self) -> Finding:
        if self._pair and not self.members:
            return whole_curve_finding(self._model, self._pair)
        [rfi] = rfi_by_channel(self._model, [self.members])
        names = sorted(self.covariates, key=lambda name: -rfi[name])
        members = [self._model.ensemble.members[index] for index in self.members]
        cache = training_of(self._model).cases.caches[self._model.ensemble]
        key = "finding", *members, *names, self.span, self._pair
        return cache.get_or_compute(
            key, partial(finding_of, self._model, members, names, self.span, self._pair)
        )

    @cached_property
    def separates(self) -> tuple[tuple[Any, Any], ...]:
        """The pairs of classes that this region of the curves separates alone, with AUC ≥ 0.85.

        The AUC is that of the leave-one-out votes, on the training cases, of the ensemble members
        that compare the region. With the default ensemble, the votes are recomputed from only the
        window and channels in the region's name. A model from `regress` has no such pairs.
        """
        if not self.members or is_regression(self._model):
            return ()
        model, leading = self._model, [*self.members[:SEPARATION_MEMBERS]]
        training, labels = training_of(model), model.classes.tolist()
        members = [model.ensemble.members[index] for index in leading]
        if training.recipe.automatic and self.span:
            members = [restrict_member(member, self.span, self.covariates) for member in members]
        votes, codes = training.cases.caches[model.ensemble].get_or_compute(
            ("left out", *members),
            lambda: left_out_votes(training.cases, Ensemble(members, model.ensemble.grids)),
        )
        weights = (percentages(model).sum(axis=0) / model.scale)[leading]
        votes = np.einsum("p,pgn->gn", weights, votes)
        return tuple(
            (labels[g], labels[h])
            for g, h in combinations(range(len(labels)), 2)
            if vote_auc(votes, codes, (g, h)) >= SEPARATION_AUC
        )

    def __str__(self) -> str:
        return self.name


def finding(feature: ModelFeature) -> Finding:
    """Return how the classes differ in `feature`, a region of the curves that a model uses. The
    result is cached."""
    return feature._finding


def distinct_descriptions(shown: Sequence[ModelFeature]) -> list[str]:
    """Return a sentence on how the classes differ for each of the regions of the curves `shown`.

    A sentence that would be repeated is replaced by "as for <name of the last region with it>".
    """
    last_name: dict[Contrast | str, str] = {}
    sentences = []
    for feature in shown:
        found = finding(feature)
        # One contrast can be worded in two ways, depending on what the region's name already says.
        same = [key for key in (found.contrast, found.description) if key is not None]
        earlier = next((last_name[key] for key in same if key in last_name), None)
        sentences.append(found.description if earlier is None else f"as for “{earlier}”")
        last_name |= dict.fromkeys(same, feature.name)
    return sentences


class Features(tuple[ModelFeature, ...]):
    """A tuple of the named regions of the curves that a model uses, which prints as a table in a
    terminal or a notebook."""

    def __repr__(self) -> str:
        return feature_table(self, 20).text()

    def _repr_html_(self) -> str:
        return feature_table(self, 20).html()


def features(model: Model, *, pair: tuple[Any, Any] | None = None) -> tuple[ModelFeature, ...]:
    """List the regions of the curves that a model uses, such as "slope between 2 and 5".

    Each region is called a feature, and stands for the ensemble members that differ only in their
    number of neighbours k, or compare the same part of the curves. All members that apply random
    convolution filters to the same channels form one feature.

    Args:
        model: A fitted model.
        pair: The labels of two classes. Each feature's `contrast` then compares only those, and its
            `rfi` is its share of the gap between their left-out votes. Features with a clear
            difference come first. If the pair's clearest difference lies outside all features, it
            is listed as one more, with no members and an `rfi` of 0.

    Returns:
        The features, sorted by their relative feature importance (RFI), largest first. The tuple
        prints as a table.
    """
    model = checked_model(model)
    codes = None if pair is None else read_pair(model, pair)
    groups = feature_groups(model)
    found = [
        _make_feature(model, group, channel_rfi, codes)
        for group, channel_rfi in zip(groups, rfi_by_channel(model, groups), strict=True)
    ]
    name_counts = Counter(feature.name for feature in found)
    for feature in found:
        if name_counts[feature.name] > 1:
            vars(feature)["name"] += f" (ID {feature.members[0] + 1})"
    if not codes:
        return Features(sorted(found, key=lambda feature: -feature.rfi))
    found += _missed_difference(model, codes, found)
    return Features(sorted(found, key=lambda each: (not finding(each).is_clear, -each.rfi)))


def _missed_difference(model: Model, pair: Pair, found: list[ModelFeature]) -> list[ModelFeature]:
    """Return the place where two classes differ most clearly, if the model does not use it.

    The result is a list of one `ModelFeature` without ensemble members. It is empty if there is no
    clear difference, or if one of the model's regions of the curves, `found`, covers the place.
    """
    contrast, _, view, is_clear = whole_curve_finding(model, pair)
    if not (contrast and is_clear):
        return []
    channel, position = contrast.covariate, contrast.position
    for feature in found:
        start, stop = feature.span or (position, position)
        stated = feature.contrast if finding(feature).is_clear else None
        if stated and stated.covariate == channel and start <= position <= stop:
            return []
    grid = model.ensemble.grids[channel]
    name = f"{view_name(view)} near {format_position(position, grid)}" if len(grid) > 1 else "value"
    if model.ensemble.covariates != (0,):
        name = f"{covariate_label(channel)}: {name}"
    name += " (outside the model's features)"
    return [ModelFeature(name, 0, channel, None, True, (), model, (channel,), pair)]


def _make_feature(
    model: Model, group: FeatureGroup, channel_rfi: dict[Name, float], pair: Pair | None = None
) -> ModelFeature:
    """Name and describe the region of the curves that a `group` of ensemble members compares.

    `channel_rfi` is the group's percentage of the model's weight, by channel. With `pair`, the
    region's importance is its share in separating those two classes.
    """
    leader = leading_region(group).member
    min_channels = 2 if compares_channels(leader) else 1
    n_channels = max(len(important_channels(channel_rfi)), min_channels)
    ranked = sorted(channel_rfi, key=lambda name: -channel_rfi[name])[:n_channels]
    names = tuple(name for name in channel_rfi if name in ranked)
    label = covariate_label(names if len(names) <= MOST_LISTED else tuple(ranked))

    member_rfi = percentages(model).sum(axis=0)
    span = span_of_group(group, member_rfi)
    name = _feature_name(group, member_rfi, span, label if len(names) > 1 else "")
    if len(names) == 1 and model.ensemble.covariates != (0,):
        name = f"{label}: {name}"
    return ModelFeature(
        name=name,
        rfi=pair_percentages(model, pair)[[*group]].sum() if pair else sum(channel_rfi.values()),
        covariate=ranked[0],
        span=span,
        named=is_named(leader),
        members=tuple(group),
        _model=model,
        covariates=names,
        _pair=pair,
    )


def _feature_name(
    group: FeatureGroup, rfi: Float[np.ndarray, " p"], span: Span | None, channels: str
) -> str:
    """Name the region of the curves that a `group` of ensemble members compares.

    It is the description of the first member if all descriptions agree, or if there is no window
    `span`. Otherwise it names the window and the first member's derivative, or says "shape" if that
    derivative has less than half of the group's weight. `rfi` has each member's weight, and
    `channels` is the text that names the channels.
    """
    leader, grid, *_ = leading_region(group)
    names = [in_words(region.member, grid, channels, span) for region in group.values()]
    if not span or len({*names}) == 1:
        return names[0]
    same_derivative = [
        index for index, region in group.items() if region.member.derivative == leader.derivative
    ]
    is_mixed = 2 * rfi[same_derivative].sum() < rfi[[*group]].sum()
    return window_in_words(leader, span, grid, channels, "shape" if is_mixed else "")


def feature_table(ranked: tuple[ModelFeature, ...], top: int) -> Table:
    """Tabulate the first `top` regions of the curves that a model uses, each with its importance,
    the classes it separates and a note on how they differ. A last row sums up the other regions."""
    shown, rest = ranked[:top], ranked[top:]
    rows = [(f"{feature.rfi:.1f}%", feature.name, _separation_text(feature)) for feature in shown]
    if rest:
        others = "1 other"
        if len(rest) > 1:
            others = f"{len(rest)} others, none above {max(each.rfi for each in rest):.1f}%"
        rows.append((f"{sum(feature.rfi for feature in rest):.1f}%", others, ""))
    if ranked and is_regression(ranked[0]._model):
        return Table(("RFI", "feature"), [row[:2] for row in rows], distinct_descriptions(shown))
    return Table(("RFI", "feature", "separates"), rows, distinct_descriptions(shown))


def _separation_text(feature: ModelFeature) -> str:
    """Say which classes a region of the curves separates, such as "a from all others"."""
    if not feature.members:
        return ""
    pairs, labels = feature.separates, feature._model.classes.tolist()
    apart = [label for label in labels if sum(label in pair for pair in pairs) == len(labels) - 1]
    if len(labels) > 2 and apart:
        if len(apart) == len(labels):
            return "all classes"
        return f"{_short_list(apart)} from all others"
    return _short_list([f"{a} from {b}" for a, b in pairs]) or "no classes by itself"


def _short_list(items: list[Any]) -> str:
    """Join the first three items with commas, and count the rest, as in "a, b, c and 2 more"."""
    text = ", ".join(map(str, items[:3]))
    if len(items) > 3:
        text += f" and {len(items) - 3} more"
    return text
