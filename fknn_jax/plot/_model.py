"""Plots of a whole model: its training curves, and which parts of them it relies on."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from fknn_jax._ensemble.members import describe_member
from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._explanation.features import features
from fknn_jax._explanation.importance import importance as member_importance
from fknn_jax._explanation.importance import importance_along_grid
from fknn_jax._explanation.summary import lists_features
from fknn_jax._model.model import Model, training_of
from fknn_jax._runtime.checks import read_count
from fknn_jax.plot._canvas import (
    axes_or_new,
    axis_label,
    cell_edges,
    class_colours,
    class_label,
    covariate_to_plot,
    escape_label,
    grid_label,
    legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CURVES = 200
"""The approximate limit on the number of single training curves drawn in one plot, split equally
among the classes. More curves hide each other, and fewer show less of the variation."""


def curves(
    model: Model,
    covariate: Name | None = None,
    *,
    ax: "Axes | None" = None,
    importance: bool = True,
) -> "Axes":
    """Plot the training curves and their mean by class, above a band that shows how much the model
    relies on each grid point.

    Args:
        model: A fitted model.
        covariate: The curve to plot. By default it is the most important one.
        ax: The axes to draw on. By default a new figure is created.
        importance: Whether to draw the band. It is never drawn for a model that is no better than
            chance.
    """
    name, ax = covariate_to_plot(model, covariate), axes_or_new(ax)
    grid, cases = np.array(model.ensemble.grids[name]), training_of(model).cases
    for code, colour in enumerate(class_colours(model)):
        in_class = cases.x[name].values[cases.codes == code]
        step = math.ceil(len(in_class) * len(model.classes) / MAX_CURVES)
        ax.plot(grid, in_class[::step].T, color=colour, linewidth=0.5, alpha=0.22)
        ax.plot(
            grid,
            in_class.mean(axis=0),
            color=colour,
            linewidth=2,
            label=class_label(model, code),
            zorder=3,
        )
    if importance and not model.weak_signal:
        _draw_importance_band(grid, importance_along_grid(model)[name], ax)
    ax.set(xlim=(grid[0], grid[-1]), xlabel=grid_label(model, name), ylabel=axis_label(model, name))
    legend(ax, place="upper right")  # "best" would often put the legend over the band.
    return ax


def _draw_importance_band(grid: np.ndarray, density: np.ndarray, ax: "Axes") -> None:
    """Draw each grid point's importance as bars below the curves, and as shading behind them."""
    (low, high), edges, largest = ax.get_ylim(), cell_edges(grid), density.max() or 1
    band = low - 0.2 * (high - low)
    heights = band + 0.18 * (high - low) * density / largest
    ax.stairs(heights, edges, baseline=band, fill=True, color="0.25", label="importance")
    ax.pcolormesh(
        edges, [band, high], density[None], cmap="Greys", vmin=0, vmax=5 * largest, zorder=0
    )
    ax.set_ylim(band, high)
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])


def channels(model: Model, top: int = 24, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a heat map of how much a model relies on each channel (rows) at each grid point.

    The most important channel comes first. Each row is labelled on the left with the channel's
    percentage of the model's weight, and on the right with the cumulative percentage down to that
    row.

    Args:
        model: A fitted model.
        top: The largest number of channels to show.
        ax: The axes to draw on. By default a new figure is created.
    """
    covariate_to_plot(model, None)  # Raises an error if the model has no curves.
    ax, grids, profiles = axes_or_new(ax), model.ensemble.grids, importance_along_grid(model)
    rfi = {name: profile.sum() for name, profile in profiles.items() if len(profile) > 1}
    names = sorted(rfi, key=lambda name: -rfi[name])[: read_count(top, "top")]
    same_range = len({(min(grids[name]), max(grids[name])) for name in names}) == 1
    largest = max(profiles[name].max() for name in names) or 1
    for row, name in enumerate(names):
        edges = cell_edges(grids[name])
        edges = edges if same_range else (edges - edges.min()) / np.ptp(edges)
        density = np.zeros((1, len(grids[name]))) if model.weak_signal else profiles[name][None]
        shade = ax.pcolormesh(
            edges, [row - 0.45, row + 0.45], density, cmap="Blues", vmin=0, vmax=largest
        )
    rows, size = range(len(names)), "small" if len(names) <= 16 else "x-small"
    labels = [f"{escape_label(covariate_label(name))}  {rfi[name]:.0f}%" for name in names]
    ax.set_yticks(rows, labels, fontsize=size)
    sums = np.cumsum([rfi[name] for name in names])
    right = ax.secondary_yaxis("right", ylabel="cumulative importance")
    right.set_yticks(rows, [f"{total:.0f}%" for total in sums], fontsize=size)
    xlabels = {grid_label(model, name) for name in names}
    xlabel = xlabels.pop() if len(xlabels) == 1 else "position"
    if not same_range:
        xlabel = "position, as a fraction of each channel's range"
    ax.set(xlabel=xlabel, ylim=(len(names) - 0.5, -0.5))
    ax.set_title("Weak signal: no channel can be trusted" if model.weak_signal else "")
    ax.figure.colorbar(
        shade, ax=ax, label="importance per point (%)", location="top", shrink=0.5, aspect=30
    )
    return ax


def importance(
    model: Model, top: int = 10, *, by: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot a bar chart of the percentage of a model's weight that goes to each of its leading
    ensemble members, or features (the named regions of the curves that it uses).

    If the model has separate weights for each class, the bars are split by class.

    Args:
        model: A fitted model.
        top: The largest number of bars.
        by: "feature" or "member". By default features are shown if the model has the default
            ensemble or `max_features`.
        ax: The axes to draw on. By default a new figure is created.
    """
    ax, per_class = axes_or_new(ax), member_importance(model, per_class=True)
    ranked = features(model) if lists_features(model, by) else ()
    if ranked:
        sums = [per_class[:, list(feature.members)].sum(axis=1) for feature in ranked]
        per_class = np.stack(sums, axis=1)
    total = per_class.sum(axis=0)
    order = np.argsort(-total, kind="stable")[: min(top, np.count_nonzero(total))]
    rows = np.arange(len(order))
    if model.coef.ndim == 1:
        ax.barh(rows, total[order], color="0.35")
    else:
        starts = per_class.cumsum(axis=0) - per_class
        for part, start, label, colour in zip(
            per_class, starts, model.classes, class_colours(model), strict=False
        ):
            ax.barh(rows, part[order], left=start[order], color=colour, label=escape_label(label))
        if training_of(model).recipe.ordinal:
            legend(ax, title="weight for class")
        else:
            legend(ax, title=f"against {escape_label(model.classes[-1])}")
    names = [ranked[i].name if ranked else describe_member(model.ensemble, i) for i in order]
    ax.set_yticks(rows, [escape_label(textwrap.fill(name, 52)) for name in names], fontsize="small")
    ax.set(xlabel="relative feature importance (%)", ylim=(len(order) - 0.4, -0.6))
    return ax
