"""Measuring how much a model relies on each ensemble member, channel and grid point."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import Member
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.evidence import typical_evidence
from fknn_jax._explanation.profile import profiles_of
from fknn_jax._explanation.shares import channel_shares, percentages, rfi_by_channel
from fknn_jax._model.model import Model, checked_model
from fknn_jax._runtime.arrays import AnyArray

PointShares = Float[np.ndarray, "C T"]
"""How one ensemble member's importance is distributed over the grid points, with one row per
channel. Each row sums to 1, and is in the order in which that channel's grid was given."""

ASPECTS: dict[str, Callable[[Member], Any]] = {
    "semimetric": lambda member: member.semimetric.heading(),
    "derivative": lambda member: member.derivative,
    "k": lambda member: member.k,
}
"""The properties of an ensemble member by which `importance_by` can sum the importance, each with
the function that reads it from a member. The aspect "covariate" is handled separately."""


def importance(model: Model, *, per_class: bool = False) -> Float[AnyArray, "... p"]:
    """Return each ensemble member's share of the model's total weight, in percent.

    This is called the relative feature importance (RFI). The function can be traced by JAX.

    Args:
        model: A fitted model.
        per_class: Whether to split the RFI into one row for each class except the reference class.
            The rows add up to the total RFI. A weight that all classes share is split equally.

    Returns:
        An array of shape (p,), or (G−1, p) with `per_class`, in the order of
        `model.ensemble.members`. It is all zeros if no member was selected.
    """
    percent = percentages(model)
    return percent if per_class else percent.sum(axis=0)


def importance_by(model: Model, aspect: str) -> dict[Any, float]:
    """Sum the ensemble members' percentages of the model's weight (RFI) by one of their properties.

    Args:
        model: A fitted model.
        aspect: "covariate", "semimetric" (the kind of semi-metric), "derivative" or "k". The RFI of
            a member that uses several channels is split among them by what each contributes.

    Returns:
        The RFI in percent for each value of that property, largest first.
    """
    model = checked_model(model)
    totals: dict[Any, float] = defaultdict(float)
    if aspect == "covariate":
        [used] = rfi_by_channel(model, [np.flatnonzero(importance(model))])
        totals |= dict.fromkeys(model.ensemble.covariates, 0.0) | used
    elif aspect in ASPECTS:
        for percent, member in zip(importance(model), model.ensemble.members, strict=True):
            totals[ASPECTS[aspect](member)] += float(percent)
    else:
        raise ValueError(f"aspect must be one of {['covariate', *ASPECTS]}, not {aspect!r}")
    return dict(sorted(totals.items(), key=lambda item: -item[1]))


def importance_along_grid(model: Model) -> dict[Name, Float[np.ndarray, " T"]]:
    """Spread each ensemble member's percentage of the model's weight over the grid points it uses.

    A member that uses several channels is first split among them, as in `importance_by`. Then:

    - For a distance on a window, all points count equally, however they are spaced. In the default
      ensemble, and for a member with several channels, a point counts by how much it helps to tell
      the classes apart.
    - For `Ridge`, `Pls` and `Pca`, a point counts by its part in the variance of the projection.
    - For `Max`, `Min` and `Sorted`, a point counts by how often the values in which the classes
      differ lie there in the training curves.
    - `Filters`, `Spectrum` and `Dtw` have no fixed position. A point counts by how much the log
      odds of eight training cases drop when the curve is replaced around it.

    The importance of a smoothed or differentiated value goes to the points it is computed from.

    Args:
        model: A fitted model.

    Returns:
        For each covariate, an array of percentages in the order of its grid. The entries of all
        arrays together add up to 100.
    """
    percents, ensemble, shares = importance(model), model.ensemble, channel_shares(model)
    totals = {name: np.zeros(len(grid)) for name, grid in ensemble.grids.items()}
    profiles = profiles_of(model, shares)
    by_occlusion = _occlusion_shares(model, [index for index in shares if index not in profiles])
    for index in shares:
        names = ensemble.members[index].covariates
        point_shares = by_occlusion.get(index)
        if point_shares is None:
            orders = [np.argsort(ensemble.grids[name]) for name in names]
            point_shares = np.take_along_axis(profiles[index], np.array(orders), axis=1)
        for name, share, points in zip(names, shares[index], point_shares, strict=True):
            totals[name] += percents[index] * share * points
    return totals


def _occlusion_shares(model: Model, members: list[int]) -> dict[int, PointShares]:
    """Distribute over the grid the importance of ensemble members that detect patterns anywhere, by
    replacing parts of training curves and measuring the drop in the log odds (occlusion analysis).

    Members that use the same channels are analysed together, and so get the same result.
    """
    shares: dict[int, PointShares] = {}
    channels_of = {index: model.ensemble.members[index].covariates for index in members}
    for names in dict.fromkeys(channels_of.values()):
        together = [index for index in members if channels_of[index] == names]
        evidence = typical_evidence(model, together, names) + 1e-12
        shares |= dict.fromkeys(together, evidence / evidence.sum(axis=1, keepdims=True))
    return shares
