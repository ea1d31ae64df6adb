"""Which members look at the same thing, and so are one feature.

A window that a user gave is shown as given. One that the library chose is only where it happened to
look, so it is trimmed to the part that does the work, and joined with whatever else works there.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.kinds import Span, compared, compares_channels, is_extreme, span_of
from fknn_jax._ensemble.members import Member, distance_numbers
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.profile import profiles_of
from fknn_jax._explanation.shares import channel_shares, percentages, that_matter
from fknn_jax._explanation.words import in_words
from fknn_jax._model.model import Model, training_of
from fknn_jax.semimetrics._custom import UserFunction
from fknn_jax.semimetrics._learned import Learned

CORE = 0.8
"""The share of its importance that a trimmed window keeps."""
LOCAL = 0.25
"""The share of a curve up to which a stretch is one place."""


class Region(NamedTuple):
    """What a member looks at."""

    member: Member
    grid: Positions
    span: Span | None
    profile: Float[np.ndarray, " T"] | None = None
    """On the rising grid, if the span is trimmed by it."""
    channels: frozenset[Name] = frozenset()
    """Those that do its work, if the library chose it."""


FeatureGroup = dict[int, Region]
"""By member."""


def regions_of(model: Model, members: Sequence[int]) -> dict[int, Region]:
    trimmed = [i for i in members if training_of(model).recipe.automatic and _is_trimmed(model, i)]
    profiles, shares = profiles_of(model, trimmed), channel_shares(model, trimmed)

    def region(index: int) -> Region:
        member = model.ensemble.members[index]
        grid = model.ensemble.grids[member.covariates[0]]
        if index not in shares:
            return Region(member, grid, span_of(member, grid))
        channels = that_matter(dict(zip(member.covariates, shares[index], strict=True)))
        if index in profiles:
            core = _core(profile := shares[index] @ profiles[index], grid)
            if not is_extreme(member) or _is_local(core, grid):
                return Region(member, grid, core, profile, channels)
        return Region(member, grid, span_of(member, grid), None, channels)

    return {index: region(index) for index in members}


def _is_trimmed(model: Model, index: int) -> bool:
    member = model.ensemble.members[index]
    return not compares_channels(member) and len(model.ensemble.grids[member.covariates[0]]) > 1


def feature_groups(model: Model) -> list[FeatureGroup]:
    """The members that have weight, by feature. In each, the weightiest distance comes first."""
    rfi, numbers = percentages(model).sum(axis=0), distance_numbers(model.ensemble)
    order = np.lexsort((-rfi, -np.bincount(numbers, rfi)[numbers]))
    found = [
        {index: own} for index, own in regions_of(model, order[rfi[order] > 0].tolist()).items()
    ]
    found = _joined(model, found, rfi)
    if training_of(
        model
    ).recipe.automatic:  # Short stretches may overlap only once they are joined.
        found = _joined(model, found, rfi, only_local=True)
    return found


def _joined(
    model: Model, parts: list[FeatureGroup], rfi: Float[np.ndarray, " p"], only_local: bool = False
) -> list[FeatureGroup]:
    found: list[FeatureGroup] = []
    leaders: list[Region] = []
    apart: list[FeatureGroup] = []
    for part in parts:
        region = next(iter(part.values()))._replace(span=span_of_group(part, rfi))
        if only_local and not (region.span and _is_local(region.span, region.grid)):
            apart.append(part)
        elif (home := home_of(model, region, leaders)) is None:
            found.append(part)
            leaders.append(region)
        else:
            found[home] = found[home] | part
    return found + apart


def home_of(model: Model, region: Region, leaders: Sequence[Region]) -> int | None:
    """The position of the first leader that looks at the same thing, or None."""
    alike = _in_one_place if training_of(model).recipe.automatic else _nearly_the_same
    fits = (_look_alike(region, own) and alike(region, own) for own in leaders)
    return next((place for place, fit in enumerate(fits) if fit), None)


def span_of_group(regions: FeatureGroup, rfi: Float[np.ndarray, " p"]) -> Span | None:
    if parts := [rfi[i] * own.profile for i, own in regions.items() if own.profile is not None]:
        return _core(np.sum(parts, axis=0), next(iter(regions.values())).grid)
    spans = [own.span for own in regions.values() if own.span]
    return (min(own[0] for own in spans), max(own[1] for own in spans)) if spans else None


def confined(member: Member, span: Span, channels: Sequence[Name]) -> Member:
    """On that window and those of its channels, if it compares the values in a window."""
    if not isinstance(window := compared(member), sm.ShortEucl | sm.Sorted):
        return member
    metric: sm.SemiMetric = replace(window, start=span[0], stop=span[1])
    if isinstance(member.semimetric, Learned):
        metric = replace(member.semimetric, on=metric)
    names = tuple(name for name in member.covariates if name in channels)
    return replace(member, semimetric=metric, covariate=names or member.covariate)


def _core(profile: Float[np.ndarray, " T"], grid: Positions) -> Span:
    """The fewest neighbouring points, but two at least, that hold most of it."""
    sums, starts = np.r_[0, profile.cumsum()] / profile.sum(), np.arange(len(grid) - 1)
    stops = np.maximum(np.searchsorted(sums, sums[starts] + CORE - 1e-9), starts + 2)
    starts, stops = starts[stops <= len(grid)], stops[stops <= len(grid)]
    best, rising = np.lexsort((sums[starts] - sums[stops], stops - starts))[0], sorted(grid)
    return rising[starts[best]], rising[stops[best] - 1]


def _is_local(span: Span, grid: Positions) -> bool:
    return span[1] - span[0] <= LOCAL * abs(grid[-1] - grid[0])


def _look_alike(a: Region, b: Region) -> bool:
    """Joint members also do if the channels of one include those of the other."""
    if a.channels and a.channels == b.channels:
        return True
    fewer, more = sorted((set(a.member.covariates), set(b.member.covariates)), key=len)
    nested = fewer == more or (len(fewer) > 1 and fewer < more)
    return nested and compares_channels(a.member) == compares_channels(b.member)


def _in_one_place(a: Region, b: Region) -> bool:
    """In level, slope or curvature alike. A long stretch does not swallow a short one."""
    if a.span and b.span:
        narrow, wide = sorted((a.span, b.span), key=lambda span: span[1] - span[0])
        comparable = wide[1] - wide[0] <= 4 * (narrow[1] - narrow[0]) or _is_local(wide, a.grid)
        return comparable and _overlap(narrow, wide) >= 0
    same = not (a.span or b.span) and type(compared(a.member)) is type(compared(b.member))
    return same and (a.member.derivative == b.member.derivative or not is_extreme(a.member))


def _nearly_the_same(a: Region, b: Region) -> bool:
    if a.span and b.span:
        narrow, wide = sorted(own[1] - own[0] for own in (a.span, b.span))
        close = _overlap(a.span, b.span) >= 0.4 * narrow and wide <= 2.5 * narrow
        return close and a.member.derivative == b.member.derivative
    if isinstance(compared(a.member), UserFunction | sm.Points):  # Their words do not say all.
        return (
            compared(a.member) == compared(b.member) and a.member.derivative == b.member.derivative
        )
    return in_words(a.member, a.grid) == in_words(b.member, b.grid)


def _overlap(a: Span, b: Span) -> float:
    return min(a[1], b[1]) - max(a[0], b[0])
