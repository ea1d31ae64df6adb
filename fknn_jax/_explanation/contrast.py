"""Describing how the classes differ in a region of the curves that a model uses (a "feature"):
where, which class is higher, and by how much."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Grid
from fknn_jax._ensemble.kinds import Span, base_semimetric, compares_channels, is_extreme
from fknn_jax._ensemble.members import Member
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._explanation.differences import Difference, Pair, most_significant_difference
from fknn_jax._explanation.preprocessed import (
    correlations,
    member_views,
    pair_views,
    preprocessed_curves,
    view_name,
)
from fknn_jax._explanation.trends import clearest_trend
from fknn_jax._explanation.words import format_position, quantity_name
from fknn_jax._model.model import Model, is_regression, training_of
from fknn_jax._runtime.tables import rounded
from fknn_jax.semimetrics._linear import linear_embedding

LOWER_DERIVATIVE_RATIO = 0.5
"""A class difference is reported in the lowest derivative whose t statistic is at least this
fraction of the largest statistic over all derivatives.

A larger value reports more slopes and curvatures, which are harder to interpret than the curve
itself. A smaller value reports the curve itself even where it hardly shows the difference.
"""
MAX_CONTRAST_CHANNELS = 4
"""The number of channels, most important first, that are searched for a difference in class means.

A larger value takes longer, and a smaller one can miss the channel with the clearest difference.
"""
MAX_CORRELATED_CHANNELS = 12
"""The number of channels, most important first, that are searched for the pair whose correlation
differs most between classes.

The work grows with the square of this number, and a smaller one can miss the best pair.
"""
PAIR_TESTS_PER_POINT = 5
"""The number of tests per grid point that the Bonferroni correction counts when two given classes
are compared: the raw curve, the smoothed curve, its slope and its curvature, and one more for
spreads, extremes and correlations."""
NO_DIRECTION_TEXTS: dict[type, str] = {
    sm.Dtw: "it compares whole shapes, allowing for shifts in timing",
    sm.Spectrum: "it compares the frequencies in the curves",
    sm.Filters: "it counts small patterns anywhere in the curves",
    sm.Categorical: "it compares categories",
}
"""The reason that is printed in place of "higher in class a than in b", for each type of distance
between curves that does not compare values at fixed positions."""


@dataclass(frozen=True)
class Contrast:
    """The most significant difference of two class means in a region of the curve that a model
    uses.

    For a model from `regress`, it is the clearest linear trend with the response. `higher` is then
    "high" if the curve rises with the response and "low" if it falls, and `size` is its change per
    unit of the response.

    Attributes:
        position: The grid point at which the two classes differ most significantly.
        derivative: Whether the classes differ in level (0), slope (1) or curvature (2). No scatter
            correction is applied.
        higher: The label of the class with the higher mean.
        lower: The label of the class with the lower mean.
        size: The difference of the two means, in the units of the data.
        interval: A 95% Welch interval for `size`, in which each group of cases counts as one
            sample. It has a Bonferroni correction for the search over all points, derivatives,
            channels and pairs of classes.
        covariate: The channel in which the difference lies.
        smoothing: The number of points in the Savitzky–Golay window with which the curves were
            smoothed, or 0 if they were not.
    """

    position: float
    derivative: int
    higher: Any
    lower: Any
    size: float
    interval: tuple[float, float]
    covariate: Name = 0
    smoothing: int = 0


class Finding(NamedTuple):
    """How the classes differ in one region of the curves that a model uses: as numbers, as text,
    and as what to plot."""

    contrast: Contrast | None
    """The difference of two class means at one grid point, or None if the classes are compared in
    another way, such as by a spread or a correlation."""
    description: str
    """The class difference as printed, such as "higher in a than in b near 12, by 3 (...)"."""
    view: Member
    """An ensemble member that serves only to specify what to plot: the preprocessing (derivative,
    smoothing) and the channel, or pair of correlated channels, in which the classes differ."""
    is_clear: bool = False
    """Whether a difference between classes was found whose 95% confidence interval excludes 0."""


def finding_of(
    model: Model,
    members: list[Member],
    names: list[Name],
    span: Span | None,
    pair: Pair | None = None,
) -> Finding:
    """Find and describe how the classes differ in one region of the curves that a model uses.

    `members` are the ensemble members that compare the region and `names` its channels, both with
    the most important first. `span` is its start and end on the grid, if it has them. With `pair`,
    only those two classes are compared.
    """
    leader, metric = members[0], base_semimetric(members[0])
    leader_view = replace(leader, covariate=names[0], semimetric=sm.Eucl())
    if compares_channels(leader):
        return _correlation_finding(model, leader, names[:MAX_CORRELATED_CHANNELS], pair)
    if is_extreme(leader) and not span:
        return _extreme_finding(model, leader_view, 1 if isinstance(metric, sm.Max) else -1, pair)
    has_positions = span or metric.embed is linear_embedding or isinstance(metric, sm.Numeric)
    if type(metric) in NO_DIRECTION_TEXTS or not has_positions:
        return Finding(None, _without_direction(model, type(metric)), leader_view)

    grid = np.sort(model.ensemble.grids[names[0]])
    inside = metric.footprint_on(Grid(grid)) > 0
    if span:
        in_span = (grid >= span[0]) & (grid <= span[1])
        if in_span.any():
            inside = in_span
    names = names[:MAX_CONTRAST_CHANNELS]
    views = pair_views(model, names) if pair else member_views(model, members, names)
    is_joint = len(leader.covariates) > 1
    in_means = _mean_finding(model, views, inside, pair, leader.derivative > 0, is_joint)
    if in_means.is_clear or inside.sum() <= 2:
        return in_means
    return _spread_finding(model, leader_view, inside, is_joint, pair) or in_means


def _without_direction(model: Model, kind: type) -> str:
    """Say why no direction is given for a feature that uses this `kind` of semi-metric."""
    if kind not in NO_DIRECTION_TEXTS:
        subject = "the direction" if is_regression(model) else "which class is higher"
        return f"{subject} is not known for this kind of feature"
    claim = "there is no simple direction" if is_regression(model) else "no class is simply higher"
    return f"{claim}: {NO_DIRECTION_TEXTS[kind]}"


def whole_curve_finding(model: Model, pair: Pair) -> Finding:
    """Find where the means of two classes differ most clearly, at any point of any channel.

    The search does not depend on the model's weights, which may all serve other classes.
    """
    cases = training_of(model).cases
    names = [
        name
        for name in model.ensemble.grids
        if name not in cases.unpenalised_names and not cases.x[name].levels
    ]
    if not names:
        return Finding(None, _without_direction(model, sm.Categorical), model.ensemble.members[0])

    def search() -> Finding:
        has_channels = len(model.ensemble.grids) > 1
        return _mean_finding(
            model, pair_views(model, names), slice(None), pair, False, has_channels
        )

    return cases.caches[model.ensemble].get_or_compute(("pair", *sorted(pair)), search)


def _mean_finding(
    model: Model,
    views: list[Member],
    inside: Bool[np.ndarray, " T"] | slice,
    pair: Pair | None,
    name_level: bool,
    name_channel: bool,
) -> Finding:
    """Describe the clearest difference of two class means, at the grid points `inside`.

    Each of `views` specifies a channel, a derivative and a smoothing to search. The lowest
    derivative that shows the difference nearly as well as the best is taken. With `name_level`, the
    text says "level" for an undifferentiated curve, and with `name_channel` it names the channel.
    """
    candidates = [
        (view, _compare_classes(model, preprocessed_curves(model, view)[inside], pair))
        for view in views
    ]
    if pair:
        candidates = [each for each in candidates if each[1].is_clear] or candidates
    threshold = LOWER_DERIVATIVE_RATIO * max(difference.statistic for _, difference in candidates)

    def rank(candidate: tuple[Member, Difference]) -> tuple[bool, int, int, float]:
        view, difference = candidate
        return (
            difference.statistic < threshold,
            view.derivative,
            view.smoothing,
            -difference.statistic,
        )

    view, difference = min(candidates, key=rank)
    grid = np.sort(model.ensemble.grids[view.covariates[0]])
    position, labels = float(grid[inside][difference.row]), model.classes.tolist()
    contrast = Contrast(
        position=position,
        derivative=view.derivative,
        higher=labels[difference.higher],
        lower=labels[difference.lower],
        size=difference.size,
        interval=difference.interval,
        covariate=view.covariates[0],
        smoothing=view.smoothing,
    )

    claim = "higher"
    if view.derivative or view.smoothing or name_level:
        claim = f"{view_name(view)} {claim}"
    if name_channel:
        claim = f"{covariate_label(view.covariate)} {claim}"
    where = f" near {format_position(position, tuple(grid))}" if len(grid) > 1 else ""
    description = _describe(model, difference, claim, where)
    if not difference.is_clear:
        description = f"no clear difference; perhaps {description}"
    return Finding(contrast, description, view, difference.is_clear)


def _correlation_finding(
    model: Model, leader: Member, names: list[Name], pair: Pair | None
) -> Finding:
    """Describe the two channels whose correlation differs most between two classes."""
    difference = _compare_classes(model, correlations(model, leader, names), pair)
    channels = [*combinations(names, 2)][difference.row]
    subject = f"correlation of {covariate_label(channels)}" if len(names) > 2 else "correlation"
    description = _describe_with_doubt(model, difference, f"{subject} higher")
    return Finding(None, description, replace(leader, covariate=channels), difference.is_clear)


def _extreme_finding(model: Model, view: Member, sign: int, pair: Pair | None) -> Finding:
    """Describe how the classes differ in each curve's maximum (`sign` 1) or minimum (`sign` -1),
    wherever along the curve it lies. `view` specifies the channel and the preprocessing."""
    extremes = (sign * preprocessed_curves(model, view)).max(axis=0)
    difference = _compare_classes(model, extremes[None], pair)
    if view.derivative:
        claim = f"{quantity_name(view)} more pronounced"
    else:
        claim = "higher" if sign > 0 else "lower"
    description = _describe_with_doubt(model, difference, claim)
    return Finding(None, f"at no fixed place; {description}", view, difference.is_clear)


def _spread_finding(
    model: Model, view: Member, inside: Bool[np.ndarray, " T"], is_joint: bool, pair: Pair | None
) -> Finding | None:
    """Describe which class's curves vary more over the grid points marked by `inside`.

    The spread of a curve is its standard deviation over those points, after subtracting the median
    curve. `view` specifies the channel and the preprocessing, and with `is_joint` the text names
    the channel. The result is None if no two classes differ significantly in their mean spread.
    """
    level = Member(sm.Eucl(), 1, covariate=view.covariate)
    candidates = [level, view] if training_of(model).recipe.automatic else [view]
    for candidate in candidates:
        curves = preprocessed_curves(model, candidate)[inside]
        curves = curves - np.median(curves, axis=1, keepdims=True)
        spread = np.hypot.reduce(curves - curves.mean(axis=0, keepdims=True)) / len(curves) ** 0.5
        difference = _compare_classes(model, spread[None], pair)
        if difference.is_clear:
            subject = quantity_name(candidate)
            if is_joint:
                subject += f" of {covariate_label(candidate.covariate)}"
            claim = f"no clear difference in the means; the {subject} varies more"
            return Finding(None, _describe(model, difference, claim), candidate, is_clear=True)
    return None


def _compare_classes(
    model: Model, values: Float[np.ndarray, "F n"], pair: Pair | None
) -> Difference:
    """Find the row of `values` (one column per training case) in which two class means differ most.

    Its interval has a Bonferroni correction for everything that could have been picked: each point
    of each channel, in level, slope and curvature. With `pair`, only those classes are compared.
    For a numeric response, the row that changes most clearly with it is found.
    """
    per_point = PAIR_TESTS_PER_POINT if pair else 3
    grids = model.ensemble.grids.values()
    n_comparisons = sum(len(grid) * min(per_point, len(grid)) for grid in grids)
    if is_regression(model):
        return clearest_trend(values, training_of(model).cases, n_comparisons)
    return most_significant_difference(values, training_of(model).cases, n_comparisons, pair)


def _describe_with_doubt(model: Model, difference: Difference, claim: str) -> str:
    """Describe a class difference as "<claim> in a than in b, by <size> (<interval>)", starting
    with "perhaps" if its confidence interval includes 0."""
    description = _describe(model, difference, claim)
    return description if difference.is_clear else f"perhaps {description}"


def _describe(model: Model, difference: Difference, claim: str, where: str = "") -> str:
    """Describe a class difference as "<claim> in a than in b<where>, by <size> (<interval>)"."""
    size, low, high = (f"{rounded(value):g}" for value in (difference.size, *difference.interval))
    if np.isfinite(difference.interval[0]):
        interval = f"95% interval {low} to {high}"
    else:
        interval = "too few groups for an interval"
    if is_regression(model):
        way = "falls" if difference.higher else "rises"
        return f"{claim}{where} as the response {way}, by {size} per unit ({interval})"
    higher, lower = model.classes[[difference.higher, difference.lower]]
    return f"{claim} in {higher} than in {lower}{where}, by {size} ({interval})"
