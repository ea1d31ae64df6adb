"""What the pictures share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._explanation.importance import importance_by
from fknn_jax._model.model import Model
from fknn_jax._runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_IN_LEGEND = 12


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(8, 4.5), layout="constrained")[1]


def shown_covariate(model: Model, name: Name | None) -> Name:
    rfi = importance_by(model, "covariate")
    totals = {key: rfi.get(key, 0) for key, grid in model.ensemble.grids.items() if len(grid) > 1}
    if not totals or (name is not None and name not in totals):
        raise ValueError(
            f"covariate must be one of the model's curves, {list(totals)}, not {name!r}"
        )
    return max(totals, key=totals.__getitem__) if name is None else name


def axis_label(model: Model, name: Name) -> str:
    return "value" if model.ensemble.covariates == (0,) else plain(covariate_label(name))


def edges_of(grid: Any) -> np.ndarray:
    """Of the cells around the points."""
    points = np.asarray(grid)
    return np.r_[points[0], (points[1:] + points[:-1]) / 2, points[-1]]


def colours_of(model: Model) -> list[Any]:
    size = len(model.classes)
    if size <= 10:
        return [f"C{code}" for code in range(size)]
    return list(require("matplotlib", "plot").colormaps["turbo"](np.linspace(0.05, 0.95, size)))


def legend(ax: "Axes", title: str | None = None, place: Any = "best") -> None:
    columns = -(-len(ax.get_legend_handles_labels()[0]) // MOST_IN_LEGEND)
    ax.legend(
        loc=place,
        title=title,
        fontsize="small",
        title_fontsize="small",
        ncols=columns,
        framealpha=0.9,
    )


def plain(label: object) -> str:
    """Matplotlib would set text between dollars as a formula, and hide a leading underscore."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
