"""Which points of a curve a distance really uses."""

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves import stencils
from fknn_jax._curves.grid import Grid
from fknn_jax._ensemble.members import Member
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.words import compared
from fknn_jax._neighbours.examine import Examined
from fknn_jax.semimetrics._base import Constants
from fknn_jax.semimetrics._reading import read


def points_used(
    member: Member, grid: Grid, seen: Examined, channel: int, cases: Cases
) -> Float[np.ndarray, " T"]:
    """Shares that sum to 1, on the rising grid. `channel` counts among the member's own."""
    metric = compared(member)
    used = metric.footprint_on(grid) / grid.weights
    if seen.relevance is not None and metric.embed is read:
        relevance = np.maximum(seen.relevance[channel], 0)
        used = _or_else(_sources(metric.constants_on(grid), relevance, len(grid)), used)
    elif isinstance(metric, sm.Max | sm.Min | sm.Sorted):
        used = _or_else(_ranked_points(metric, used > 0, seen.curves[channel], cases), used)
    if member.smoothing:
        used = stencils.savitzky_golay(grid, member.smoothing, member.derivative).sources(used)
    for _ in range(0 if member.smoothing else member.derivative):
        used = stencils.gradient(grid).sources(used)
    return used / used.sum()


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
