"""The training curves in the forms in which a difference is sought and drawn: smoothed,
differentiated, or as correlations between channels.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from jaxtyping import Float

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Grid
from fknn_jax._curves.stencils import stencils_for
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.words import quantity_name
from fknn_jax._fitting.proposal.candidates import smoothed
from fknn_jax._model.model import Model, training_of
from fknn_jax._neighbours.member_details import member_details

LEVEL_SMOOTHING = 11, 51
"""The fewest and the most grid points in the window that smooths the curves (not their derivatives)
when two given classes are compared. Between these limits, it is a tenth of the curve.

A wider window finds fainter differences if they are broad, and blurs narrow ones.
"""


def view_name(view: Member) -> str:
    """Name the preprocessing that the ensemble member `view` applies to a curve, such as "slope",
    or "smoothed level" for a curve that is smoothed but not differentiated."""
    if view.smoothing and not view.derivative:
        return f"smoothed {quantity_name(view)}"
    return quantity_name(view)


def member_views(model: Model, members: list[Member], names: list[Name]) -> list[Member]:
    """List the preprocessed curves to search for a class difference, each specified as a `Member`.

    For each channel in `names`, these are the derivatives that the ensemble `members` use and, if
    the model has the default ensemble, the raw curve.
    """
    smoothing_by_order = {0: 0} if training_of(model).recipe.automatic else {}
    for member in members:
        smoothing = member.smoothing if member.derivative > 0 else 0
        smoothing_by_order.setdefault(member.derivative, smoothing)
    return [
        Member(sm.Eucl(), 1, order, covariate=name, smoothing=smoothing)
        for order, smoothing in smoothing_by_order.items()
        for name in names
    ]


def pair_views(model: Model, names: list[Name]) -> list[Member]:
    """List the preprocessed curves in which to compare two classes, each specified as a `Member`.

    For each channel in `names`, these are the raw curve, and the smoothed curve, slope and
    curvature if the curve is long enough for their smoothing windows.
    """
    views = []
    for name in names:
        grid = np.asarray(model.ensemble.grids[name])
        level_width = int(np.clip(len(grid) // 20 * 2 + 1, *LEVEL_SMOOTHING))
        forms = [(0, 0), (0, level_width), *((a, smoothed(grid, a).smoothing) for a in (1, 2))]
        views += [
            Member(sm.Eucl(), 1, order, covariate=name, smoothing=width)
            for order, width in forms
            if width <= len(grid)
        ]
    return views


def preprocessed_curves(model: Model, member: Member) -> Float[np.ndarray, "T n"]:
    """Return the training curves of a member's first channel after the member's preprocessing.

    The preprocessing is scatter correction, centring, smoothing and differentiation. The rows of
    the result are the grid points in ascending order.
    """
    cases, name = training_of(model).cases, member.covariates[0]
    if member.scatter or member.centred:
        alone = Ensemble([replace(member, semimetric=sm.Eucl(), k=1)], model.ensemble.grids)
        return member_details(cases, alone, np.zeros(1, int))[0].curves[0]
    grid = model.ensemble.grids[name]
    x = np.asarray(cases.x[name].values, np.float64).T[np.argsort(grid)]
    for stencil in stencils_for(Grid(np.sort(grid)), member.smoothing, member.derivative):
        x = stencil.apply(x)
    return x


def correlations(
    model: Model, member: Member, names: Sequence[Name]
) -> Float[np.ndarray, "pairs n"]:
    """Return Pearson's correlation between each pair of the named channels, for each training case.

    It is taken over the grid points that the ensemble `member` compares, after its preprocessing.
    The pairs are in the order of `itertools.combinations(names, 2)`.
    """
    inside = member.semimetric.footprint_on(Grid(np.sort(model.ensemble.grids[names[0]]))) > 0
    x = np.stack(
        [preprocessed_curves(model, replace(member, covariate=name))[inside] for name in names]
    )
    x -= x.mean(axis=1, keepdims=True)
    x /= np.linalg.norm(x, axis=1, keepdims=True) + 1e-300
    return np.array([(a * b).sum(axis=0) for a, b in combinations(x, 2)])
