"""How much each grid point contributes to an ensemble member's distance between curves."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Grid
from fknn_jax._curves.stencils import stencils_for
from fknn_jax._ensemble.kinds import base_semimetric, has_neighbours
from fknn_jax._ensemble.members import Member, distance_key
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.model import Model, training_of
from fknn_jax._neighbours.member_details import MemberDetails, member_details
from fknn_jax.semimetrics._base import Constants
from fknn_jax.semimetrics._linear import linear_embedding

WITHOUT_POSITION = sm.Filters, sm.Spectrum, sm.Dtw
"""The distances between curves that respond to a pattern wherever it lies on the curve, so that
their importance cannot be assigned to grid points directly."""

Profile = Float[np.ndarray, "C T"]
"""The share of each grid point in one ensemble member's distance between curves, with one row per
channel. Each row sums to 1, and its points are in ascending grid order."""


def profiles_of(model: Model, members: Iterable[int]) -> dict[int, Profile]:
    """Return each grid point's share in the distance of each given ensemble member, by member
    index.

    Members based on `Filters`, `Spectrum` or `Dtw` have no fixed position and are left out. In the
    default ensemble, points that contribute no more than noise get 0. Results are cached.
    """
    training, ensemble = training_of(model), model.ensemble
    cases, automatic = training.cases, training.recipe.automatic

    def compute(missing: list[int]) -> Iterator[Profile]:
        all_examined = member_details(cases, ensemble, np.array(missing), automatic)
        for index, examined in zip(missing, all_examined, strict=True):
            member = ensemble.members[index]
            grid = Grid(np.sort(ensemble.grids[member.covariates[0]]))
            rows = [
                _channel_profile(member, grid, examined, channel, cases, drop_noise=automatic)
                for channel in range(len(member.covariates))
            ]
            yield np.array(rows)

    keys = {
        index: ("profile", distance_key(ensemble.members[index]))
        for index in members
        if not isinstance(base_semimetric(ensemble.members[index]), WITHOUT_POSITION)
    }
    return cases.caches[ensemble].get_or_compute_each(keys, compute)


def _channel_profile(
    member: Member,
    grid: Grid,
    examined: MemberDetails,
    channel: int,
    cases: Cases,
    drop_noise: bool,
) -> Float[np.ndarray, " T"]:
    """Return each grid point's share in an ensemble member's distance on one channel.

    The shares sum to 1. `examined` has the member's preprocessed curves, and scores for how well
    their parts separate the classes. `channel` is an index into `member.covariates`. With
    `drop_noise`, scores that are no larger than noise count as 0.
    """
    metric = base_semimetric(member)
    profile = metric.footprint_on(grid) / grid.weights
    if examined.relevance is not None and metric.embed is linear_embedding:
        # A regression may subtract a few points on purpose, and those are not noise.
        quantile = 0 if has_neighbours(member) else 0.05
        relevance = _positive_relevance(examined.relevance[channel], drop_noise, quantile)
        by_point = _relevance_by_point(metric.constants_on(grid), relevance, len(grid))
        if by_point.any():
            profile = by_point
    elif isinstance(metric, sm.Max | sm.Min | sm.Sorted):
        by_point = _order_statistic_profile(metric, profile > 0, examined.curves[channel], cases)
        if by_point.any():
            profile = by_point
    for stencil in stencils_for(grid, member.smoothing, member.derivative):
        profile = stencil.sources(profile)
    return profile / profile.sum()


def _positive_relevance(
    relevance: Float[np.ndarray, " F"], drop_noise: bool, quantile: float = 0
) -> Float[np.ndarray, " F"]:
    """Set negative relevance scores to 0, and with `drop_noise` also those within the noise level.

    Each score says how much one variable helps to separate the classes. Uninformative variables get
    scores of either sign, so the size of the most negative score, or of a low `quantile`, estimates
    the noise level. That threshold is capped at half of the largest score.
    """
    threshold = 0.0
    if drop_noise:
        noise_level = max(-np.quantile(relevance, quantile, method="higher"), 0)
        threshold = max(min(noise_level, relevance.max() / 2), 0)
    return np.where(relevance > threshold, relevance, 0)


def _relevance_by_point(
    constants: Constants, relevance: Float[np.ndarray, " F"], length: int
) -> Float[np.ndarray, " T"]:
    """Distribute the importance scores of F linear summaries of a curve over the points they use.

    `constants` defines the summaries: the rows of a projection matrix, the means of runs of
    neighbouring points, or values interpolated between two points.
    """
    if "matrix" in constants:
        sizes = np.abs(constants["matrix"][:, :length])
        return (relevance[: len(sizes)] / (sizes.sum(axis=1) + 1e-300)) @ sizes
    relevance, by_point = relevance[: len(constants["weight"])], np.zeros(length)
    if "first" in constants:
        runs = np.repeat(relevance / constants["size"], constants["size"])
        by_point[constants["first"][0] :][: len(runs)] = runs
    else:
        np.add.at(by_point, constants["left"], relevance * (1 - constants["fraction"]))
        np.add.at(by_point, constants["right"], relevance * constants["fraction"])
    return by_point


def _order_statistic_profile(
    metric: sm.SemiMetric,
    window: Bool[np.ndarray, " T"],
    curves: Float[np.ndarray, "T n"],
    cases: Cases,
) -> Float[np.ndarray, " T"]:
    """Return an unnormalised importance for each grid point, for an ensemble member that compares
    the maximum, the minimum or the sorted values of the curves within `window`.

    Each order statistic that the member uses is weighted by the variance of its class means. That
    weight goes to the points at which the training curves attain the order statistic. A curve
    counts for more the further that value lies from the curve's median.
    """
    codes = cases.voting_codes
    curves, codes = curves[window][:, codes >= 0].astype(np.float64), codes[codes >= 0]
    order = np.argsort(curves, axis=0)
    if not isinstance(metric, sm.Sorted):
        order = order[-1:] if isinstance(metric, sm.Max) else order[:1]
    values = np.take_along_axis(curves, order, axis=0)
    means = np.stack([values[:, codes == code].mean(axis=1) for code in np.unique(codes)])
    deviations = np.abs(values - np.median(curves, axis=0))
    lower_quartile = np.quantile(deviations, 0.25, axis=1, keepdims=True)
    prominence = np.maximum(deviations - lower_quartile, 0) ** 2
    shares = (
        means.var(axis=0)[:, None] * prominence / (prominence.sum(axis=1, keepdims=True) + 1e-300)
    )
    return np.bincount(np.flatnonzero(window)[order].ravel(), shares.ravel(), len(window))
