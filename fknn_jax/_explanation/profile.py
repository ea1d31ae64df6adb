"""Which points of a curve a distance really uses."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Grid
from fknn_jax._curves.stencils import stencils_for
from fknn_jax._ensemble.kinds import compared
from fknn_jax._ensemble.members import Member, distance_key
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.model import Model, training_of
from fknn_jax._neighbours.examine import Examined, examine
from fknn_jax.semimetrics._base import Constants
from fknn_jax.semimetrics._linear import read

PLACELESS = sm.Filters, sm.Spectrum, sm.Dtw

Profile = Float[np.ndarray, "C T"]
"""For each channel of a member, shares that sum to 1, on the rising grid."""


def profiles_of(model: Model, members: Iterable[int]) -> dict[int, Profile]:
    """For those that have a place. Windows that the library chose are narrowed to what works."""
    training, ensemble = training_of(model), model.ensemble
    cases, sharp = training.cases, training.recipe.automatic

    def compute(missing: list[int]) -> Iterator[Profile]:
        for index, seen in zip(
            missing, examine(cases, ensemble, np.array(missing), sharp), strict=True
        ):
            member = ensemble.members[index]
            grid = Grid(np.sort(ensemble.grids[member.covariates[0]]))
            channels = range(len(member.covariates))
            yield np.array([_points_used(member, grid, seen, c, cases, sharp) for c in channels])

    placed = [i for i in members if not isinstance(compared(ensemble.members[i]), PLACELESS)]
    keys = {index: ("profile", distance_key(ensemble.members[index])) for index in placed}
    return cases.caches[ensemble].get_or_compute_each(keys, compute)


def _points_used(
    member: Member, grid: Grid, seen: Examined, channel: int, cases: Cases, sharp: bool
) -> Float[np.ndarray, " T"]:
    """`channel` counts among the member's own."""
    metric = compared(member)
    used = metric.footprint_on(grid) / grid.weights
    if seen.relevance is not None and metric.embed is read:
        relevance = _beyond_noise(seen.relevance[channel], sharp)
        used = _or_else(_sources(metric.constants_on(grid), relevance, len(grid)), used)
    elif isinstance(metric, sm.Max | sm.Min | sm.Sorted):
        used = _or_else(_ranked_points(metric, used > 0, seen.curves[channel], cases), used)
    for stencil in stencils_for(grid, member.smoothing, member.derivative):
        used = stencil.sources(used)
    return used / used.sum()


def _beyond_noise(parts: Float[np.ndarray, " F"], sharp: bool) -> Float[np.ndarray, " F"]:
    """Idle features get parts of either sign, so the most negative shows how far chance goes."""
    floor = sharp * min(max(-parts.min(), 0), parts.max() / 2)
    return np.where(parts > max(floor, 0), parts, 0)


def _or_else(found: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    return found if found.any() else fallback


def _sources(constants: Constants, relevance: Float[np.ndarray, " F"], length: int) -> np.ndarray:
    """Hand each feature's part in a regression on to the points that it is read from."""
    if "matrix" in constants:
        sizes = np.abs(constants["matrix"][:, :length])
        return (relevance[: len(sizes)] / (sizes.sum(axis=1) + 1e-300)) @ sizes
    relevance, used = relevance[: len(constants["weight"])], np.zeros(length)
    if "first" in constants:
        runs = np.repeat(relevance / constants["size"], constants["size"])
        used[constants["first"][0] :][: len(runs)] = runs
    else:
        np.add.at(used, constants["left"], relevance * (1 - constants["fraction"]))
        np.add.at(used, constants["right"], relevance * constants["fraction"])
    return used


def _ranked_points(
    metric: sm.SemiMetric, window: np.ndarray, curves: Float[np.ndarray, "T n"], cases: Cases
) -> Float[np.ndarray, " T"]:
    """Where, in the training curves, the ranks lie in which the classes differ.

    A curve counts for more the further its value of that rank stands out from its own median.
    """
    codes = cases.voting_codes
    curves, codes = curves[window][:, codes >= 0].astype(np.float64), codes[codes >= 0]
    order = np.argsort(curves, axis=0)
    if not isinstance(metric, sm.Sorted):
        order = order[-1:] if isinstance(metric, sm.Max) else order[:1]
    values = np.take_along_axis(curves, order, axis=0)
    means = np.stack([values[:, codes == code].mean(axis=1) for code in np.unique(codes)])
    prominence = np.abs(values - np.median(curves, axis=0))
    prominence = (
        np.maximum(prominence - np.quantile(prominence, 0.25, axis=1, keepdims=True), 0) ** 2
    )
    shares = (
        means.var(axis=0)[:, None] * prominence / (prominence.sum(axis=1, keepdims=True) + 1e-300)
    )
    return np.bincount(np.flatnonzero(window)[order].ravel(), shares.ravel(), len(window))
