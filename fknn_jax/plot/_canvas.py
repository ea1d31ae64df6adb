"""Helpers that the plots share: axes, colours, legends and labels."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._explanation.importance import importance_by
from fknn_jax._inputs.covariates import are_stretched
from fknn_jax._model.model import Model, is_regression, training_of
from fknn_jax._runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEGEND_ROWS = 12
"""The largest number of entries in one column of a legend."""


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(8, 4.5), layout="constrained")[1]


def check_validation(validation: object, kind: type) -> None:
    """Raise a TypeError unless `validation` is of the `kind` that a plot can show."""
    if not isinstance(validation, kind):
        raise TypeError(
            f"this plot needs a {kind.__name__}, not a {type(validation).__name__}; use "
            "confusion, roc or calibration for classes, and predicted or residuals for a quantity"
        )


def class_label(model: Model, code: int) -> str:
    """Return the legend's entry for a class, or for one half of a numeric response."""
    return escape_label(model.classes[code]) + (" response" if is_regression(model) else "")


def covariate_to_plot(model: Model, name: Name | None) -> Name:
    """Check that `name` names one of the model's inputs that is a curve, and return it. If it is
    None, return the name of the curve input that has most of the model's weight."""
    rfi = importance_by(model, "covariate")
    totals = {key: rfi.get(key, 0) for key, grid in model.ensemble.grids.items() if len(grid) > 1}
    if not totals or (name is not None and name not in totals):
        raise ValueError(
            f"covariate must be one of the model's curves, {list(totals)}, not {name!r}"
        )
    return max(totals, key=totals.__getitem__) if name is None else name


def axis_label(model: Model, name: Name) -> str:
    """Return the y-axis label for a covariate: its name, or "value" for a single unnamed curve."""
    return "value" if model.ensemble.covariates == (0,) else escape_label(covariate_label(name))


def grid_label(model: Model, name: Name) -> str:
    """Return the x-axis label for a covariate: its grid's name and unit, or else "position"."""
    x = training_of(model).cases.x
    label = escape_label(x[name].label or "position")
    return f"{label} in the stretched recording" if are_stretched(x) else label


def cell_edges(grid: Any) -> np.ndarray:
    """Return the T + 1 edges of the cells around T grid points: the midpoints and the two ends."""
    points = np.asarray(grid)
    return np.r_[points[0], (points[1:] + points[:-1]) / 2, points[-1]]


def class_colours(model: Model) -> list[Any]:
    size = len(model.classes)
    if size <= 10:
        return [f"C{code}" for code in range(size)]
    return list(require("matplotlib", "plot").colormaps["turbo"](np.linspace(0.05, 0.95, size)))


def legend(ax: "Axes", title: str | None = None, place: Any = "best") -> None:
    columns = math.ceil(len(ax.get_legend_handles_labels()[0]) / LEGEND_ROWS)
    ax.legend(
        loc=place,
        title=title,
        fontsize="small",
        title_fontsize="small",
        ncols=columns,
        framealpha=0.9,
    )


def escape_label(label: object) -> str:
    """Return a label as text that Matplotlib will show literally.

    Matplotlib would otherwise typeset text between dollar signs as a formula, and leave a label
    that starts with an underscore out of the legend.
    """
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
