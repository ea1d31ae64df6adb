"""Grouping a model's ensemble members by the channels and the part of the curve that they compare.
Each group is reported under one name, as a "feature" of the model.

The windows of a user's ensemble are reported as they were given. Those of the default ensemble
come from a fixed tiling of the curve, so their ends mean little. Each is therefore trimmed to the
part that holds most of its importance, and members whose trimmed windows overlap are merged.
Trimming changes only what is reported, never a prediction.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.kinds import Span, base_semimetric, compares_channels, is_extreme, span_of
from fknn_jax._ensemble.members import Member, distance_numbers
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.profile import profiles_of
from fknn_jax._explanation.shares import channel_shares, important_channels, percentages
from fknn_jax._explanation.words import in_words
from fknn_jax._model.model import Model, training_of
from fknn_jax.semimetrics._custom import UserFunction
from fknn_jax.semimetrics._learned import Learned

TRIMMED_SHARE = 0.8
"""When the part of the curve that a model uses is reported, it is narrowed to the shortest interval
that holds this share of the importance of its grid points.

A larger value gives wide windows that include noise. A smaller one cuts off part of the real
difference between the classes.
"""
LOCAL_WIDTH = 0.25
"""A window counts as one location on the curve if it covers at most this fraction of the grid.

When the windows that a model uses are reported, such a window is merged with any narrower one that
it overlaps. A larger value merges distinct locations, and a smaller one splits one into several.
"""


class Region(NamedTuple):
    """The part of the curves that one ensemble member compares: its window and its channels."""

    member: Member
    grid: Positions
    span: Span | None
    """The start and end of the interval of the grid that an ensemble member compares, possibly
    narrowed to its most important part, or None if the member is tied to no interval."""
    profile: Float[np.ndarray, " T"] | None = None
    """An ensemble member's importance at each grid point, in ascending grid order. It is None
    unless it was used to narrow the interval that is reported for the member."""
    channels: frozenset[Name] = frozenset()
    """The channels with at least a quarter of the importance of an ensemble member's strongest
    channel. The set is empty for a user's own ensemble, and for a member that compares correlations
    or a single number."""


FeatureGroup = dict[int, Region]
"""The ensemble members that compare about the same part of the curves, as a map from each member's
index to its window and channels. The first is the one with the most weight, summed over members
that differ only in their number of neighbours."""


def leading_region(group: FeatureGroup) -> Region:
    """Return the window and channels of the first, most important, ensemble member in `group`."""
    return next(iter(group.values()))


def regions_of(model: Model, members: Sequence[int]) -> dict[int, Region]:
    """Return the window and channels that each given ensemble member compares, by member index.

    In the default ensemble, a member that compares the values in a window is narrowed to the points
    and channels that contribute most to telling the classes apart.
    """
    automatic = training_of(model).recipe.automatic
    trimmed = [index for index in members if automatic and _can_be_trimmed(model, index)]
    profiles, shares = profiles_of(model, trimmed), channel_shares(model, trimmed)

    def region(index: int) -> Region:
        member = model.ensemble.members[index]
        grid = model.ensemble.grids[member.covariates[0]]
        if index not in shares:
            return Region(member, grid, span_of(member, grid))
        channels = important_channels(dict(zip(member.covariates, shares[index], strict=True)))
        if index in profiles:
            profile = shares[index] @ profiles[index]
            span = _trimmed_span(profile, grid)
            # A maximum or minimum gets a window only if it tends to lie in one location.
            if not is_extreme(member) or _is_local(span, grid):
                return Region(member, grid, span, profile, channels)
        return Region(member, grid, span_of(member, grid), None, channels)

    return {index: region(index) for index in members}


def _can_be_trimmed(model: Model, index: int) -> bool:
    """Return whether the window that is reported for ensemble member `index` may be narrowed to its
    most important part. It may not if the member compares correlations or a single number."""
    member = model.ensemble.members[index]
    return not compares_channels(member) and len(model.ensemble.grids[member.covariates[0]]) > 1


def feature_groups(model: Model) -> list[FeatureGroup]:
    """Group the ensemble members of nonzero weight by the part of the curves that they compare.

    Each group is sorted by decreasing weight, summed over members that differ only in their number
    of neighbours. The groups are cached with the model, since every table and plot needs them.
    """
    training, shares = training_of(model), percentages(model)
    key = "feature groups", shares.tobytes(), training.recipe.automatic
    return training.cases.caches[model.ensemble].get_or_compute(
        key, lambda: _feature_groups(model, shares.sum(axis=0))
    )


def _feature_groups(model: Model, rfi: Float[np.ndarray, " p"]) -> list[FeatureGroup]:
    distances = distance_numbers(model.ensemble)
    order = np.lexsort((-rfi, -np.bincount(distances, rfi)[distances]))
    regions = regions_of(model, order[rfi[order] > 0].tolist())
    groups = _merge_groups(model, [{index: region} for index, region in regions.items()], rfi)
    if training_of(model).recipe.automatic:
        # Merging moves a group's trimmed window, so that short windows may newly overlap.
        groups = _merge_groups(model, groups, rfi, only_local=True)
    return groups


def _merge_groups(
    model: Model, groups: list[FeatureGroup], rfi: Float[np.ndarray, " p"], only_local: bool = False
) -> list[FeatureGroup]:
    """Merge each group of ensemble members into the first earlier one that compares about the same
    window and channels.

    `rfi` has each member's weight. With `only_local`, only groups with a short window take part,
    and the rest are appended unchanged.
    """
    merged: list[FeatureGroup] = []
    merged_regions: list[Region] = []
    unchanged: list[FeatureGroup] = []
    for group in groups:
        region = leading_region(group)._replace(span=span_of_group(group, rfi))
        if only_local and not (region.span and _is_local(region.span, region.grid)):
            unchanged.append(group)
            continue
        match = matching_region(model, region, merged_regions)
        if match is None:
            merged.append(group)
            merged_regions.append(region)
        else:
            merged[match] = merged[match] | group
    return merged + unchanged


def matching_region(model: Model, region: Region, candidates: Sequence[Region]) -> int | None:
    """Return the index of the first candidate that has the same channels and about the same window
    as `region`, so that both are reported under one name. Return None if there is no such
    candidate."""
    automatic = training_of(model).recipe.automatic
    windows_match = _default_members_match if automatic else _user_members_match
    for index, candidate in enumerate(candidates):
        if _channels_match(region, candidate) and windows_match(region, candidate):
            return index
    return None


def span_of_group(group: FeatureGroup, rfi: Float[np.ndarray, " p"]) -> Span | None:
    """Return the interval of the grid to report for a group of ensemble members, or None if no
    member has a window.

    If members have importances by grid point, it is the shortest interval that holds most of their
    sum, weighted by the members' weights `rfi`. Otherwise it just covers all the members' windows.
    """
    profiles = [
        rfi[index] * region.profile for index, region in group.items() if region.profile is not None
    ]
    if profiles:
        return _trimmed_span(np.sum(profiles, axis=0), leading_region(group).grid)
    spans = [region.span for region in group.values() if region.span]
    if not spans:
        return None
    return min(start for start, _ in spans), max(stop for _, stop in spans)


def restrict_member(member: Member, span: Span, channels: Sequence[Name]) -> Member:
    """Return a copy of `member` that compares only the window `span` and only the given channels.

    It keeps all its channels if none is among `channels`. An ensemble member whose distance is not
    based on `ShortEucl` or `Sorted` has no window to change, and is returned as it is.
    """
    windowed = base_semimetric(member)
    if not isinstance(windowed, sm.ShortEucl | sm.Sorted):
        return member
    metric: sm.SemiMetric = replace(windowed, start=span[0], stop=span[1])
    if isinstance(member.semimetric, Learned):
        metric = replace(member.semimetric, on=metric)
    names = tuple(name for name in member.covariates if name in channels)
    return replace(member, semimetric=metric, covariate=names or member.covariate)


def _trimmed_span(profile: Float[np.ndarray, " T"], grid: Positions) -> Span:
    """Return the ends of the shortest run of grid points that holds `TRIMMED_SHARE` of `profile`.

    `profile` is the importance of each point, in ascending grid order. The run has at least two
    points. Among equally short runs, the one with the largest sum wins.
    """
    sums, starts = np.r_[0, profile.cumsum()] / profile.sum(), np.arange(len(grid) - 1)
    stops = np.maximum(np.searchsorted(sums, sums[starts] + TRIMMED_SHARE - 1e-9), starts + 2)
    starts, stops = starts[stops <= len(grid)], stops[stops <= len(grid)]
    best, ascending = np.lexsort((sums[starts] - sums[stops], stops - starts))[0], sorted(grid)
    return ascending[starts[best]], ascending[stops[best] - 1]


def _is_local(span: Span, grid: Positions) -> bool:
    return span[1] - span[0] <= LOCAL_WIDTH * abs(grid[-1] - grid[0])


def _channels_match(a: Region, b: Region) -> bool:
    """Return whether two ensemble members use similar enough channels to be reported together.

    They do if their important channels are the same. They also do if their channels are equal, or
    both have several and one set includes the other, provided that both or neither compares
    correlations between channels.
    """
    if a.channels and a.channels == b.channels:
        return True
    fewer, more = sorted((set(a.member.covariates), set(b.member.covariates)), key=len)
    nested = fewer == more or (len(fewer) > 1 and fewer < more)
    return nested and compares_channels(a.member) == compares_channels(b.member)


def _default_members_match(a: Region, b: Region) -> bool:
    """Return whether two members of the default ensemble compare the same part of the curve.

    Members with windows match if these overlap, in any derivative, unless one window is long and
    more than four times as wide as the other. Members without windows match if they have the same
    type of distance and, for a maximum or minimum, the same derivative.
    """
    if a.span and b.span:
        narrow, wide = sorted((a.span, b.span), key=lambda span: span[1] - span[0])
        comparable = wide[1] - wide[0] <= 4 * (narrow[1] - narrow[0]) or _is_local(wide, a.grid)
        return comparable and _overlap(narrow, wide) >= 0
    same_kind = not (a.span or b.span) and type(base_semimetric(a.member)) is type(
        base_semimetric(b.member)
    )
    return same_kind and (a.member.derivative == b.member.derivative or not is_extreme(a.member))


def _user_members_match(a: Region, b: Region) -> bool:
    """Return whether two members of a user's ensemble are alike enough to be reported as one.

    Members with windows need the same derivative, an overlap of 40% of the narrower window, and
    widths within a factor of 2.5. Other members need the same description.
    """
    same_derivative = a.member.derivative == b.member.derivative
    if a.span and b.span:
        narrow, wide = sorted(stop - start for start, stop in (a.span, b.span))
        close = _overlap(a.span, b.span) >= 0.4 * narrow and wide <= 2.5 * narrow
        return close and same_derivative
    # Different functions, or different sets of points, can have the same description.
    if isinstance(base_semimetric(a.member), UserFunction | sm.Points):
        return base_semimetric(a.member) == base_semimetric(b.member) and same_derivative
    return in_words(a.member, a.grid) == in_words(b.member, b.grid)


def _overlap(a: Span, b: Span) -> float:
    """Return the length of the intersection of two intervals, negative if there is a gap."""
    return min(a[1], b[1]) - max(a[0], b[0])
