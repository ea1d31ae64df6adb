"""Plotting how the classes differ in one named region of the curves that a model uses, such as
"slope between 2 and 5". Such a region is called a feature of the model."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.kinds import compares_channels, is_extreme
from fknn_jax._ensemble.members import Member
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._explanation.features import ModelFeature, features, finding
from fknn_jax._explanation.pairs import read_pair
from fknn_jax._explanation.preprocessed import correlations, preprocessed_curves, view_name
from fknn_jax._explanation.words import quantity_name
from fknn_jax._model.model import Model, training_of
from fknn_jax.plot._canvas import (
    axes_or_new,
    class_colours,
    class_label,
    escape_label,
    grid_label,
    legend,
)
from fknn_jax.semimetrics import Max

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_COLOURED_CLASSES = 6
"""The largest number of classes that `plot.feature` draws in colours of their own.

With more, it colours only the two that differ most and draws the rest in grey, since so many
overlapping bands could not be told apart.
"""


def feature(
    model: Model, index: int = 0, *, pair: tuple[Any, Any] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot each class's median curve and interquartile band around one region of the curves that a
    model uses, such as "slope between 2 and 5". Such a region is called a feature.

    The plot shows the derivative and channel in which the classes differ, with a dotted line where
    they differ most. For a peak or dip that can lie anywhere, the curves are aligned on it. For a
    correlation between channels, each case's correlation is marked by class.

    Args:
        model: A fitted model.
        index: The feature's position in `features(model, pair=pair)`.
        pair: The labels of two classes. Only those are drawn, where they differ most.
        ax: The axes to draw on. By default a new figure is created.
    """
    ranked = features(model, pair=pair)
    if not -len(ranked) <= index < len(ranked):
        raise ValueError(f"feature {index} does not exist: the model has {len(ranked)}")
    chosen, ax = ranked[index], axes_or_new(ax)
    codes = range(len(model.classes)) if pair is None else sorted(read_pair(model, pair))
    member = model.ensemble.members[chosen.members[0]] if chosen.members else finding(chosen).view
    if compares_channels(member):
        _draw_correlations(model, chosen, codes, ax)
    else:
        _draw_curves(model, chosen, member, codes, ax)
        legend(ax)
    title = f"{chosen.name} ({chosen.rfi:.0f}%)" if chosen.members else chosen.name
    if pair is not None and chosen.contrast and not finding(chosen).is_clear:
        title += ": no clear difference"
    ax.set_title(escape_label(textwrap.fill(title, 50)), fontsize="medium")
    return ax


def _draw_curves(
    model: Model, chosen: ModelFeature, member: Member, codes: Sequence[int], ax: "Axes"
) -> None:
    """Draw the preprocessed training curves by class, around the region of the curves `chosen`.

    `member` is the most important ensemble member that compares the region. If it compares a
    maximum or minimum without a fixed position, each curve is first shifted so that its extreme
    lies at 0. `codes` are the indices of the classes to draw.
    """
    contrast, _, view, _ = finding(chosen)
    grid, xlabel = (
        np.sort(model.ensemble.grids[chosen.covariate]),
        grid_label(model, chosen.covariate),
    )
    values, ylabel = (
        preprocessed_curves(model, view),
        view_name(view) if contrast else quantity_name(view),
    )
    if len(member.covariates) > 1:
        ylabel = f"{ylabel} of {escape_label(covariate_label(view.covariate))}"
    if len(grid) > 1 and is_extreme(member) and not chosen.span:
        locate = np.argmax if isinstance(member.semimetric, Max) else np.argmin
        half_width = max(member.smoothing, 5)
        steps = np.arange(-half_width, half_width + 1)
        rows = np.clip(locate(values, axis=0) + steps[:, None], 0, len(grid) - 1)
        values = np.take_along_axis(values, rows, axis=0)
        grid, xlabel = steps * np.diff(grid).mean(), f"{xlabel} relative to each curve's extreme"
    elif chosen.span:
        start, stop = chosen.span
        shown = np.abs(grid - (start + stop) / 2) <= stop - start + 3 * np.diff(grid).max()
        grid, values = grid[shown], values[shown]
        ax.axvspan(start, stop, color="0.93", zorder=0)
    median = np.median(values, axis=1, keepdims=True)
    # Subtract a common shape that is so large that it would hide the differences between classes.
    if np.abs(values - median).mean() < np.ptp(median) / 20:
        values, ylabel = values - median, f"{ylabel}, minus the median curve"
    if contrast and len(grid) > 1:
        ax.axvline(contrast.position, color="0.3", linestyle=":", linewidth=1)
    highlighted: tuple[Any, ...] = ()
    if contrast and len(codes) > MAX_COLOURED_CLASSES:
        highlighted = contrast.higher, contrast.lower
    _draw_by_class(model, grid, values, codes, ax, highlighted)
    ax.set(xlabel=xlabel if len(grid) > 1 else "class", ylabel=ylabel)


def _draw_correlations(
    model: Model, chosen: ModelFeature, codes: Sequence[int], ax: "Axes"
) -> None:
    """Mark, by class, each training case's correlation between two channels: the two of `chosen`
    whose correlation differs most between classes. `codes` are the indices of the classes to
    draw."""
    view = finding(chosen).view
    _draw_by_class(model, np.zeros(1), correlations(model, view, view.covariates), codes, ax)
    ax.set(xlabel="class", ylabel=f"correlation of {escape_label(covariate_label(view.covariate))}")


def _draw_by_class(
    model: Model,
    grid: Float[np.ndarray, " T"],
    values: Float[np.ndarray, "T n"],
    codes: Sequence[int],
    ax: "Axes",
    highlighted: tuple[Any, ...] = (),
) -> None:
    """Draw each class's median and interquartile band of `values` (one column per training case).

    Only the classes `codes` are drawn. If `grid` has one point, each case gets a mark in its
    class's column instead. If `highlighted` lists class labels, all other classes get only a grey
    median line.
    """
    case_codes, colours = training_of(model).cases.voting_codes, class_colours(model)
    for column, code in enumerate(codes):
        in_class, label, colour = values[:, case_codes == code], model.classes[code], colours[code]
        if not in_class.size:
            continue
        if len(grid) > 1 and highlighted and label not in highlighted:
            ax.plot(grid, np.median(in_class, axis=1), color="0.75", linewidth=0.7, zorder=1)
        elif len(grid) > 1:
            colour = f"C{highlighted.index(label)}" if highlighted else colour
            low, median, high = np.quantile(in_class, [0.25, 0.5, 0.75], axis=1)
            ax.fill_between(grid, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(grid, median, color=colour, label=class_label(model, code))
        else:
            ax.plot(
                np.full(in_class.size, column),
                in_class[0],
                "_",
                color=colour,
                label=class_label(model, code),
            )
    if len(grid) == 1:
        ax.set_xticks(range(len(codes)), [class_label(model, code) for code in codes])
