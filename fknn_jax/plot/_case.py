"""Pictures of one explained case."""

from typing import TYPE_CHECKING

import numpy as np

from fknn_jax._ensemble.names import Name
from fknn_jax._explanation.explain import Explanation
from fknn_jax._model.model import training_of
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


def neighbours(
    explanation: Explanation,
    covariate: Name | None = None,
    top: int = 8,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """One explained case in black, among the `top` training curves that had the most say."""
    model, influence = explanation.model, explanation.influence
    name, ax = shown_covariate(model, covariate), axes_or_new(ax)
    grid, colours = model.ensemble.grids[name], colours_of(model)
    for case in np.argsort(-influence, kind="stable")[: min(top, np.count_nonzero(influence))]:
        code, strength = training_of(model).all_cases.codes[case], influence[case] / influence.max()
        label = f"case {case}, {plain(model.classes[code])}: {influence[case]:.1%}"
        style = {"linewidth": 0.6 + 1.2 * strength, "alpha": 0.35 + 0.5 * strength}
        ax.plot(
            grid,
            training_of(model).all_cases.x[name].values[case],
            color=colours[code],
            label=label,
            **style,
        )
    ax.plot(grid, explanation.x[name], color="black", linewidth=2, label="this case")
    sure = explanation.probabilities.max()
    title = f"Predicted {plain(explanation.label)} with probability {sure:.2f}"
    ax.set(xlim=(grid[0], grid[-1]), xlabel="position", ylabel=axis_label(model, name), title=title)
    legend(ax, title="share of the votes")
    return ax


def evidence(
    explanation: Explanation, covariate: Name | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """One case's curve, on red where it speaks for the predicted class and on blue where not."""
    model = explanation.model
    name, ax = shown_covariate(model, covariate), axes_or_new(ax)
    grid, weight = np.array(model.ensemble.grids[name]), explanation.along_grid[name]
    ax.plot(grid, explanation.x[name], color="black", linewidth=1.5)
    edges, top = edges_of(grid), 1.5 * np.abs(weight).max() or 1
    limits = ax.get_ylim()
    shade = ax.pcolormesh(edges, limits, weight[None], cmap="RdBu_r", vmin=-top, vmax=top, zorder=0)
    ax.figure.colorbar(shade, ax=ax, label="log odds per point")
    title = f"Evidence for {plain(explanation.label)}"
    ax.set(xlim=(grid[0], grid[-1]), xlabel="position", ylabel=axis_label(model, name), title=title)
    return ax
