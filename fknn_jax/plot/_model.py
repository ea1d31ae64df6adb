"""Pictures of a whole model."""

import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fknn_jax._ensemble.members import describe_member
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._explanation.features import features
from fknn_jax._explanation.importance import importance as member_importance
from fknn_jax._explanation.importance import importance_along_grid
from fknn_jax._explanation.summary import by_feature
from fknn_jax._model.model import Model, training_of
from fknn_jax._runtime.checks import count
from fknn_jax.plot._canvas import (
    axes_or_new,
    axis_label,
    colours_of,
    edges_of,
    legend,
    plain,
    shown_covariate,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CURVES = 200


def curves(
    model: Model,
    covariate: Name | None = None,
    *,
    ax: "Axes | None" = None,
    importance: bool = True,
) -> "Axes":
    """The training curves by class, with their means, over a band of importance along the grid.

    Args:
        model: A fitted model.
        covariate: Which one to show; by default the most important that is a curve.
        ax: Where to draw.
        importance: Whether to draw the band. A model with a weak signal never has one.
    """
    name, ax = shown_covariate(model, covariate), axes_or_new(ax)
    grid, x, codes = (
        np.array(model.ensemble.grids[name]),
        training_of(model).cases.x[name].values,
        training_of(model).cases.codes,
    )
    for code, (label, colour) in enumerate(zip(model.classes, colours_of(model), strict=True)):
        own = x[codes == code]
        shown = own[:: -(-len(own) * len(model.classes) // MOST_CURVES)]
        ax.plot(grid, shown.T, color=colour, linewidth=0.5, alpha=0.22)
        ax.plot(grid, own.mean(axis=0), color=colour, linewidth=2, label=plain(label), zorder=3)
    if importance and not model.weak_signal:
        _band(grid, importance_along_grid(model)[name], ax)
    ax.set(xlim=(grid[0], grid[-1]), xlabel="position", ylabel=axis_label(model, name))
    legend(ax, place="upper right")  # The best free place would often be on the band.
    return ax


def _band(grid: np.ndarray, density: np.ndarray, ax: "Axes") -> None:
    (low, high), edges, most = ax.get_ylim(), edges_of(grid), density.max() or 1
    band = low - 0.2 * (high - low)
    heights = band + 0.18 * (high - low) * density / most
    ax.stairs(heights, edges, baseline=band, fill=True, color="0.25", label="importance")
    ax.pcolormesh(edges, [band, high], density[None], cmap="Greys", vmin=0, vmax=5 * most, zorder=0)
    ax.set_ylim(band, high)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])


def channels(model: Model, top: int = 24, *, ax: "Axes | None" = None) -> "Axes":
    """Importance as channels by position, with a row for each of the `top` curves.

    The most important comes first. Each is labelled with its RFI, and on the right with the sum so
    far, which says how much of the model the channels down to there hold.
    """
    shown_covariate(model, None)
    ax, grids, profiles = axes_or_new(ax), model.ensemble.grids, importance_along_grid(model)
    rfi = {name: own.sum() for name, own in profiles.items() if len(own) > 1}
    names = sorted(rfi, key=lambda name: -rfi[name])[: count(top, "top")]
    alike = len({(min(grids[name]), max(grids[name])) for name in names}) == 1
    most = max(profiles[name].max() for name in names) or 1
    for row, name in enumerate(names):
        edges = edges_of(grids[name])
        edges = edges if alike else (edges - edges.min()) / np.ptp(edges)
        density = profiles[name][None] * (not model.weak_signal)
        shade = ax.pcolormesh(
            edges, [row - 0.45, row + 0.45], density, cmap="Blues", vmin=0, vmax=most
        )
    rows, size = range(len(names)), "small" if len(names) <= 16 else "x-small"
    labels = [f"{plain(covariate_label(name))}  {rfi[name]:.0f}%" for name in names]
    ax.set_yticks(rows, labels, fontsize=size)
    sums = np.cumsum([rfi[name] for name in names])
    right = ax.secondary_yaxis("right", ylabel="sum so far")
    right.set_yticks(rows, [f"{total:.0f}%" for total in sums], fontsize=size)
    ax.set(xlabel="position" if alike else "share of each grid", ylim=(len(names) - 0.5, -0.5))
    ax.set_title("Weak signal: no channel can be trusted" * model.weak_signal)
    ax.figure.colorbar(
        shade, ax=ax, label="RFI per point (%)", location="top", shrink=0.5, aspect=30
    )
    return ax


def importance(
    model: Model, top: int = 10, *, by: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The RFI of the `top` features or members as bars, split by class if the weights are.

    `by` is as for `summary`.
    """
    ax, per_class = axes_or_new(ax), member_importance(model, per_class=True)
    name: Any = partial(describe_member, model.ensemble)
    if by_feature(model, by) and (found := features(model)):
        per_class = np.stack([per_class[:, list(own.members)].sum(axis=1) for own in found], axis=1)
        name = [own.name for own in found].__getitem__
    total = per_class.sum(axis=0)
    order = np.argsort(-total, kind="stable")[: min(top, np.count_nonzero(total))]
    rows = np.arange(len(order))
    if model.coef.ndim == 1:
        ax.barh(rows, total[order], color="0.35")
    else:
        starts = per_class.cumsum(axis=0) - per_class
        for part, start, label, colour in zip(
            per_class, starts, model.classes, colours_of(model), strict=False
        ):
            ax.barh(rows, part[order], left=start[order], color=colour, label=plain(label))
        legend(
            ax,
            title="weight for class"
            if training_of(model).recipe.ordinal
            else f"against {plain(model.classes[-1])}",
        )
    ax.set_yticks(
        rows,
        [plain(textwrap.fill(name(i), 52)) for i in order],
        fontsize="small",
    )
    ax.set(xlabel="relative feature importance (%)", ylim=(len(order) - 0.4, -0.6))
    return ax


def path(model: Model, *, ax: "Axes | None" = None) -> "Axes":
    """The weights along the lambda path, with the criterion and the chosen lambda.

    The five most important members are coloured. The criterion is on a second y axis.
    """
    if model.penalty is None:
        raise ValueError("this model has no lambda path; only those of fk.fit do")
    ax, lambdas = axes_or_new(ax), np.asarray(model.path.lambdas)
    weights = np.asarray(model.path.coef).reshape(len(lambdas), -1, len(model.ensemble)).sum(axis=1)
    weights = np.where(np.asarray(model.path.converged)[:, None], weights, np.nan)
    ax.plot(lambdas, weights[:, (weights > 0).any(axis=0)], color="0.8", linewidth=0.7)
    rfi = member_importance(model)
    distinct = np.unique(-rfi[rfi > 0], return_index=True)[1]  # Duplicates would share a line.
    for index in np.flatnonzero(rfi)[distinct[:5]]:
        ax.plot(lambdas, weights[:, index], label=plain(describe_member(model.ensemble, index)))
    ax.axvline(model.lambda_, color="black", linewidth=1, label=f"chosen λ = {model.lambda_:.3g}")
    if lambdas.min() > 0:
        ax.set_xscale("log")
    if not ax.xaxis_inverted():
        ax.invert_xaxis()
    ax.set(xlabel="λ", ylabel="weight")

    name = training_of(model).chosen_by.removesuffix("_1se")
    name = name if name in model.criteria else "aic"
    title = "cross-validated Brier score" if name == "cv" else name.upper()
    twin, curve = ax.twinx(), np.asarray(model.criteria[name])
    twin.plot(lambdas, curve, color="black", linestyle="--", linewidth=1.2)
    if name == "cv":
        error = np.asarray(model.criteria["cv_se"])
        twin.fill_between(
            lambdas, curve - error, curve + error, color="black", alpha=0.08, linewidth=0
        )
    twin.set_ylabel(f"{title} (dashed)")
    ax.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2, fontsize="x-small", frameon=False
    )
    return ax
