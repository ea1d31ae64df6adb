"""The picture of one feature."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.kinds import compares_channels, is_extreme
from fknn_jax._ensemble.members import Member
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._explanation.contrast import as_seen, correlations
from fknn_jax._explanation.features import ModelFeature, features, finding
from fknn_jax._explanation.words import quantity
from fknn_jax._model.model import Model, training_of
from fknn_jax.plot._canvas import axes_or_new, colours_of, legend, plain
from fknn_jax.semimetrics import Max

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CROWDED = 6
"""Beyond so many classes, only the two of a contrast are coloured."""


def feature(model: Model, index: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """The classes as one feature sees them: their medians and middle halves, in its window.

    It shows the derivative and channel of the feature's contrast, with a line at its position. A
    pattern that can be anywhere is shown around the place where each curve has it, and channels
    that move together by the correlation that differs most.

    Args:
        model: A fitted model.
        index: The feature's position in `features(model)`.
        ax: Where to draw.
    """
    found = features(model)
    if not -len(found) <= index < len(found):
        raise ValueError(f"feature {index} does not exist: the model has {len(found)}")
    own, ax = found[index], axes_or_new(ax)
    member = model.ensemble.members[own.members[0]]
    if compares_channels(member):
        _correlations(model, own, ax)
    else:
        _curves(model, own, member, ax)
        legend(ax)
    ax.set_title(plain(textwrap.fill(f"{own.name} ({own.rfi:.0f}%)", 50)), fontsize="medium")
    return ax


def _curves(model: Model, own: ModelFeature, member: Member, ax: "Axes") -> None:
    grid, xlabel = np.sort(model.ensemble.grids[own.covariate]), "position"
    contrast, _, view = finding(own)
    values, ylabel = as_seen(model, view), quantity(view)
    if len(member.covariates) > 1:
        ylabel = f"{ylabel} of {plain(covariate_label(view.covariate))}"
    if len(grid) > 1 and is_extreme(member) and not own.span:
        centres = (np.argmax if isinstance(member.semimetric, Max) else np.argmin)(values, axis=0)
        steps = np.arange(-(reach := max(member.smoothing, 5)), reach + 1)
        values = np.take_along_axis(
            values, np.clip(centres + steps[:, None], 0, len(grid) - 1), axis=0
        )
        grid, xlabel = steps * np.diff(grid).mean(), "distance from the pattern"
    elif own.span:
        start, stop = own.span
        shown = np.abs(grid - (start + stop) / 2) <= stop - start + 3 * np.diff(grid).max()
        grid, values = grid[shown], values[shown]
        ax.axvspan(start, stop, color="0.93", zorder=0)
    shape = np.median(values, axis=1, keepdims=True)
    if np.abs(values - shape).mean() < np.ptp(shape) / 20:  # That shape would hide the classes.
        values, ylabel = values - shape, f"{ylabel}, less its median"
    if contrast and len(grid) > 1:
        ax.axvline(contrast.position, color="0.3", linestyle=":", linewidth=1)
    crowded = len(model.classes) > CROWDED
    _by_class(
        model, grid, values, ax, (contrast.higher, contrast.lower) if contrast and crowded else ()
    )
    ax.set(xlabel=xlabel if len(grid) > 1 else "class", ylabel=ylabel)


def _correlations(model: Model, own: ModelFeature, ax: "Axes") -> None:
    view = finding(own).shown
    _by_class(model, np.zeros(1), correlations(model, view, view.covariates), ax)
    ax.set(xlabel="class", ylabel=f"correlation of {plain(covariate_label(view.covariate))}")


def _by_class(
    model: Model,
    grid: Float[np.ndarray, " T"],
    values: Float[np.ndarray, "T n"],
    ax: "Axes",
    only: tuple[Any, ...] = (),
) -> None:
    """Bands or, for one number per case, a column of marks."""
    for code, (label, colour) in enumerate(zip(model.classes, colours_of(model), strict=True)):
        if not (own := values[:, training_of(model).cases.voting_codes == code]).size:
            continue
        if len(grid) > 1 and only and label not in only:
            ax.plot(grid, np.median(own, axis=1), color="0.75", linewidth=0.7, zorder=1)
        elif len(grid) > 1:
            colour = f"C{only.index(label)}" if only else colour
            low, median, high = np.quantile(own, [0.25, 0.5, 0.75], axis=1)
            ax.fill_between(grid, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(grid, median, color=colour, label=plain(label))
        else:
            ax.plot(np.full(own.size, code), own[0], "_", color=colour, label=plain(label))
    if len(grid) == 1:
        ax.set_xticks(range(len(model.classes)), [plain(label) for label in model.classes])
