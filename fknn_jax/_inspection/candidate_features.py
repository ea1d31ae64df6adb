"""The candidate features of stability selection: a partition of the members that ignores labels.

The features of `fk.features` are grouped and trimmed by the fitted weights, so there is no list of
them before a fit. The bound on false selections needs such a list. Each candidate on it is
identified by its printed name, which is the same in every half sample.
"""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions, same_grid
from fknn_jax._curves.views import View
from fknn_jax._ensemble.kinds import (
    Span,
    base_semimetric,
    compares_channels,
    is_extreme,
    is_named,
    span_of,
)
from fknn_jax._ensemble.members import Ensemble, Member, distance_numbers
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._explanation.features import ModelFeature
from fknn_jax._explanation.grouping import Region, matching_region
from fknn_jax._explanation.words import format_position, in_words
from fknn_jax._fitting.proposal.candidates import dyadic_windows
from fknn_jax._model.model import Model, training_of

HALVINGS = 3
"""The number of times that a curve is halved to give the segments that count as candidates.

Narrower segments locate a difference better and make more candidates, but one difference is then
spread over several of them, and each is selected less often.
"""
WIDE = "broad shape"
"""The name of the candidate that holds the default members whose windows fit in no segment."""


def candidates_of(model: Model, ensemble: Ensemble) -> tuple[str, ...]:
    """Return the name of the candidate feature to which each member of `ensemble` belongs.

    `ensemble` is the model's own or, for the default, one whose channels were chosen again.
    """
    if training_of(model).recipe.automatic:
        return _default_candidates(ensemble)
    return _user_candidates(model)


def candidate_for(
    model: Model, feature: ModelFeature, frequency: Mapping[str, float], taken: list[str]
) -> str:
    """Return the candidate that stands for one of the model's features.

    Among the candidates that agree with the feature's name, it is the most frequently selected one
    that is not yet `taken` by another feature. If all are taken, the feature shares one.
    """
    ensemble = model.ensemble
    by_member = candidates_of(model, ensemble)
    options = [by_member[feature.members[0]]]
    members = [ensemble.members[index] for index in feature.members]
    windowed = [member for member in members if _is_windowed(member, ensemble)]
    if training_of(model).recipe.automatic and feature.span and windowed:
        # The feature's window was trimmed, so it can be far narrower than those of its members.
        by_source = {member.covariate: member for member in windowed}
        options = [
            _prefix(member, ensemble) + place
            for member in by_source.values()
            for place in _places_within(feature.span, ensemble.grids[member.covariates[0]])
        ]
    return max(options, key=lambda name: (name not in taken, frequency.get(name, 0)))


def _user_candidates(model: Model) -> tuple[str, ...]:
    """Group all members of a user's ensemble by the rule of `fk.features`, in the order of the
    ensemble rather than of the weights. Each group is named after its first member."""
    ensemble, numbers = model.ensemble, distance_numbers(model.ensemble)
    regions: list[Region] = []
    names: list[str] = []
    group_of_distance = []
    counts: Counter[str] = Counter()
    for index in np.unique(numbers, return_index=True)[1]:
        member = ensemble.members[index]
        grid = ensemble.grids[member.covariates[0]]
        region = Region(member, grid, span_of(member, grid))
        group = matching_region(model, region, regions)
        if group is None:
            name, label = in_words(member, grid), covariate_label(member.covariate)
            if len(member.covariates) > 1:
                name = in_words(member, grid, label)
            elif ensemble.covariates != (0,):
                name = f"{label}: {name}"
            counts[name] += 1
            group = len(regions)
            regions.append(region)
            names.append(name if counts[name] == 1 else f"{name} (ID {index + 1})")
        group_of_distance.append(group)
    return tuple(names[group_of_distance[number]] for number in numbers)


@lru_cache(maxsize=16)
def _default_candidates(ensemble: Ensemble) -> tuple[str, ...]:
    """Name each default member's candidate by its channels, and by its segment or its kind."""
    numbers = distance_numbers(ensemble)
    first = [ensemble.members[index] for index in np.unique(numbers, return_index=True)[1]]
    prefixes = {
        source: _prefix(member, ensemble)
        for source, member in {member.covariate: member for member in first}.items()
    }
    names = [prefixes[member.covariate] + _place_or_kind(member, ensemble) for member in first]
    return tuple(names[number] for number in numbers)


def _prefix(member: Member, ensemble: Ensemble) -> str:
    """Return the start of a default candidate's name, which names its channel.

    The channels of a joint member were chosen by the labels. All joint members on one grid
    therefore get the same prefix, whichever channels they use.
    """
    if len(member.covariates) == 1:
        return "" if ensemble.covariates == (0,) else f"{covariate_label(member.covariate)}: "
    grid = ensemble.grids[member.covariates[0]]
    channels = tuple(name for name, other in ensemble.grids.items() if same_grid(grid, other))
    if len(channels) == len(ensemble.grids):
        return "channels jointly: "
    return f"{covariate_label(channels)} jointly: "


def _is_windowed(member: Member, ensemble: Ensemble) -> bool:
    """Return whether a member compares the values of the curves within a window."""
    grid = ensemble.grids[member.covariates[0]]
    return span_of(member, grid) is not None and not compares_channels(member)


def _place_or_kind(member: Member, ensemble: Ensemble) -> str:
    """Name the segment that holds a default member's window, or else the kind of the member."""
    grid = ensemble.grids[member.covariates[0]]
    if len(grid) == 1:
        return "value"
    if not is_named(member):
        return "random filters"
    if compares_channels(member):
        return "correlations"
    if is_extreme(member):
        return "extremes anywhere"
    if isinstance(base_semimetric(member), sm.Spectrum):
        return "frequencies"
    span = span_of(member, grid)
    if span is None:
        return WIDE
    around = [(a, b) for a, b in _segments(grid) if a <= span[0] and span[1] <= b]
    return _segment_name(_nearest(around, span), grid) if around else WIDE


def _places_within(span: Span, grid: Positions) -> list[str]:
    """Name the candidates that can stand for a feature with the window `span`.

    These are the nearest segment and those centred in the window, if it is at most four segments
    long, and `WIDE` if it is longer than two.
    """
    segments = _segments(grid)
    nearest = _nearest(segments, span)
    length = (span[1] - span[0]) / (nearest[1] - nearest[0])
    if length > 4:
        return [WIDE]
    inside = [segment for segment in segments if span[0] <= sum(segment) / 2 <= span[1]]
    names = [_segment_name(segment, grid) for segment in (nearest, *inside)]
    return [*names, WIDE] if length > 2 else names


@lru_cache(maxsize=16)
def _segments(grid: Positions) -> list[Span]:
    """Return the segments of a curve: the default's windows of an eighth, which overlap by half.

    A curve that is too short for those gets its narrowest default windows.
    """
    windows = dyadic_windows(np.sort(grid), HALVINGS, sm.ShortEucl, View())
    spans = [span_of(Member(metric, 1), grid) for metric, _ in windows]
    # The windows of each width run from the start of the curve to its end, the narrowest last.
    start = max(index for index, span in enumerate(spans) if span and span[0] == min(grid))
    return [span for span in spans[start:] if span]


def _nearest(segments: list[Span], span: Span) -> Span:
    """Return the segment whose centre is nearest to the centre of `span`."""
    return min(segments, key=lambda segment: abs(sum(segment) - sum(span)))


@lru_cache(maxsize=256)
def _segment_name(segment: Span, grid: Positions) -> str:
    start, stop = (format_position(end, grid) for end in segment)
    return f"segment between {start} and {stop}"
