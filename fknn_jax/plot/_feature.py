"""The picture of one feature."""

import textwrap
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._ensemble.members import Ensemble, Member
from fknn_jax._ensemble.names import covariate_label
from fknn_jax._model.features import ModelFeature, features
from fknn_jax._model.model import Model, origin_of
from fknn_jax._model.shares import rfi_by_channel
from fknn_jax._model.words import compares_channels, quantity
from fknn_jax._neighbours.examine import examine
from fknn_jax.plot._canvas import axes_or_new, colours_of, legend, plain
from fknn_jax.semimetrics import Eucl, Max, Min

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def feature(model: Model, index: int = 0, *, ax: "Axes | None" = None) -> "Axes":
    """The classes as one feature sees them: their medians and middle halves, in its window.

    A pattern that can be anywhere is shown around the place where each curve has it. Of several
    channels the weightiest is shown or, if they move together, the correlation of the leading two.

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
    (_correlations if compares_channels(member) else _curves)(model, own, member, ax)
    ax.set_title(plain(textwrap.fill(f"{own.name} ({own.rfi:.0f}%)", 50)), fontsize="medium")
    legend(ax)
    return ax


def _curves(model: Model, own: ModelFeature, member: Member, ax: "Axes") -> None:
    grid, xlabel = np.sort(model.ensemble.grids[own.covariate]), "position"
    values, ylabel = _as_seen(model, replace(member, covariate=own.covariate)), quantity(member)
    if len(member.covariates) > 1:
        ylabel = f"{ylabel} of {plain(covariate_label(own.covariate))}"
    if len(grid) > 1 and isinstance(member.semimetric, Max | Min):
        centres = (np.argmax if isinstance(member.semimetric, Max) else np.argmin)(values, axis=0)
        steps = np.arange(-(reach := max(member.smoothing, 5)), reach + 1)
        values = np.take_along_axis(
            values, np.clip(centres + steps[:, None], 0, len(grid) - 1), axis=0
        )
        grid, xlabel = steps * np.diff(grid).mean(), "distance from the pattern"
    elif own.span:
        start, stop = own.span
        shown = np.abs(grid - (start + stop) / 2) <= stop - start + np.diff(grid).max()
        grid, values = grid[shown], values[shown]
        ax.axvspan(start, stop, color="0.93", zorder=0)
    shape = np.median(values, axis=1, keepdims=True)
    if np.abs(values - shape).mean() < np.ptp(shape) / 20:  # That shape would hide the classes.
        values, ylabel = values - shape, f"{ylabel}, less its median"
    _by_class(model, grid, values, ax)
    ax.set(xlabel=xlabel if len(grid) > 1 else "class", ylabel=ylabel)


def _correlations(model: Model, own: ModelFeature, member: Member, ax: "Axes") -> None:
    [rfi] = rfi_by_channel(model, [own.members])
    pair = tuple(sorted(rfi, key=lambda name: -rfi[name])[:2])
    grid = np.sort(model.ensemble.grids[own.covariate])
    inside = member.semimetric.footprint_on(Grid(grid)) > 0
    both = np.stack([_as_seen(model, replace(member, covariate=name))[inside] for name in pair])
    both -= both.mean(axis=1, keepdims=True)
    values = both.prod(axis=0).sum(axis=0) / (np.linalg.norm(both, axis=1).prod(axis=0) + 1e-300)
    _by_class(model, grid[:1], values[None], ax)
    ax.set(xlabel="class", ylabel=f"correlation of {plain(covariate_label(pair))}")


def _as_seen(model: Model, member: Member) -> Float[np.ndarray, "T n"]:
    """One channel's training curves, after a member's preprocessing."""
    alone = Ensemble([replace(member, semimetric=Eucl())], model.ensemble.grids)
    return examine(origin_of(model).cases, alone, np.zeros(1, int))[0].curves[0]


def _by_class(
    model: Model, grid: Float[np.ndarray, " T"], values: Float[np.ndarray, "T n"], ax: "Axes"
) -> None:
    """Bands or, for one number per case, a column of marks."""
    for code, (label, colour) in enumerate(zip(model.classes, colours_of(model), strict=True)):
        if not (own := values[:, origin_of(model).cases.voting_codes == code]).size:
            continue
        if len(grid) > 1:
            low, median, high = np.quantile(own, [0.25, 0.5, 0.75], axis=1)
            ax.fill_between(grid, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(grid, median, color=colour, label=plain(label))
        else:
            ax.plot(np.full(own.size, code), own[0], "_", color=colour, label=plain(label))
    if len(grid) == 1:
        ax.set_xticks(range(len(model.classes)), [plain(label) for label in model.classes])
