"""Plots that explain the prediction for one case."""

from typing import TYPE_CHECKING

import numpy as np

from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.explain import Explanation
from fknn_jax._model.model import Model, training_of
from fknn_jax.plot._canvas import (
    axes_or_new,
    axis_label,
    cell_edges,
    class_colours,
    covariate_to_plot,
    escape_label,
    grid_label,
    legend,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def neighbours(
    explanation: Explanation,
    covariate: Name | None = None,
    top: int = 8,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot an explained case in black, with the training curves that most affected its prediction.

    Args:
        explanation: The result of `explain`.
        covariate: The curve to plot. By default it is the most important one.
        top: The number of training curves to draw.
        ax: The axes to draw on. By default a new figure is created.
    """
    model, influence = _model_of(explanation), explanation.influence
    name, ax = covariate_to_plot(model, covariate), axes_or_new(ax)
    grid, colours = model.ensemble.grids[name], class_colours(model)
    cases = training_of(model).all_cases
    for case in np.argsort(-influence, kind="stable")[: min(top, np.count_nonzero(influence))]:
        code, strength = cases.codes[case], influence[case] / influence.max()
        label = f"case {case}, {escape_label(model.classes[code])}: {influence[case]:.1%}"
        style = {"linewidth": 0.6 + 1.2 * strength, "alpha": 0.35 + 0.5 * strength}
        ax.plot(grid, cases.x[name].values[case], color=colours[code], label=label, **style)
    ax.plot(grid, explanation.x[name], color="black", linewidth=2, label="this case")
    probability = explanation.probabilities.max()
    title = f"Predicted {escape_label(explanation.label)} with probability {probability:.2f}"
    ax.set(xlim=(grid[0], grid[-1]), title=title)
    ax.set(xlabel=grid_label(model, name), ylabel=axis_label(model, name))
    legend(ax, title="share of the votes")
    return ax


def evidence(
    explanation: Explanation, covariate: Name | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """Plot an explained case's curve over a colour map of the evidence for its predicted class.

    The background is red where the curve supports the predicted class, and blue where it speaks
    against it. The colour shows the drop in the log odds when that part of the curve is replaced by
    curves of other classes (`explanation.along_grid`).

    Args:
        explanation: The result of `explain`.
        covariate: The curve to plot. By default it is the most important one.
        ax: The axes to draw on. By default a new figure is created.
    """
    model = _model_of(explanation)
    name, ax = covariate_to_plot(model, covariate), axes_or_new(ax)
    grid, weight = np.array(model.ensemble.grids[name]), explanation.along_grid[name]
    ax.plot(grid, explanation.x[name], color="black", linewidth=1.5)
    edges, top = cell_edges(grid), 1.5 * np.abs(weight).max() or 1
    limits = ax.get_ylim()
    shade = ax.pcolormesh(edges, limits, weight[None], cmap="RdBu_r", vmin=-top, vmax=top, zorder=0)
    ax.figure.colorbar(shade, ax=ax, label="log odds per point")
    title = f"Evidence for {escape_label(explanation.label)}"
    ax.set(xlim=(grid[0], grid[-1]), title=title)
    ax.set(xlabel=grid_label(model, name), ylabel=axis_label(model, name))
    return ax


def _model_of(explanation: Explanation) -> Model:
    if not isinstance(explanation, Explanation):
        raise TypeError(
            f"this plot needs the result of fk.explain, not a {type(explanation).__name__}"
        )
    return explanation.model
