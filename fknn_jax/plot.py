"""Pictures of a model. Each function draws on the given axes, or on new ones, and returns them.

They need the `plot` extra. Matplotlib is imported on first use.
"""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from fknn_jax._ensemble.members import Name, covariate_label, describe_member
from fknn_jax._inspection.explain import Explanation
from fknn_jax._inspection.importance import importance as member_importance
from fknn_jax._inspection.importance import importance_along_grid
from fknn_jax._model.model import Model, origin_of
from fknn_jax._runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["curves", "importance", "neighbours", "path"]

MOST_CURVES = 200
MOST_IN_LEGEND = 12


def curves(model: Model, covariate: Name | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """The training curves by class, with their means, over a band of importance along the grid.

    Args:
        model: A fitted model.
        covariate: Which one to show; by default the most important that is a curve.
        ax: Where to draw.
    """
    name, ax = _covariate(model, covariate), _axes(ax)
    grid, x, codes = (
        np.array(model.ensemble.grids[name]),
        origin_of(model).cases.x[name].values,
        origin_of(model).cases.codes,
    )
    profile = importance_along_grid(model)[name]
    edges = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    density = profile / np.abs(np.diff(edges))
    for code, (label, colour) in enumerate(zip(model.classes, _colours(model), strict=True)):
        own = x[codes == code]
        shown = own[:: -(-len(own) * len(model.classes) // MOST_CURVES)]
        ax.plot(grid, shown.T, color=colour, linewidth=0.5, alpha=0.22)
        ax.plot(grid, own.mean(axis=0), color=colour, linewidth=2, label=str(label), zorder=3)
    low, high = ax.get_ylim()
    band = low - 0.2 * (high - low)
    heights = band + 0.18 * (high - low) * density / (density.max() or 1)
    ax.stairs(heights, edges, baseline=band, fill=True, color="0.25", label="importance")
    ax.pcolormesh(
        edges,
        [band, high],
        density[None],
        cmap="Greys",
        vmin=0,
        vmax=5 * density.max() or 1,
        zorder=0,
    )
    ax.set(
        xlim=(grid[0], grid[-1]),
        ylim=(band, high),
        xlabel="position",
        ylabel=_axis_label(model, name),
    )
    ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
    _legend(ax, place="upper right")  # The best free place would often be on the band.
    return ax


def importance(model: Model, top: int = 10, *, ax: "Axes | None" = None) -> "Axes":
    """The RFI of the `top` members as bars, split by class if the weights are per class."""
    ax, per_class = _axes(ax), member_importance(model, per_class=True)
    total = per_class.sum(axis=0)
    order = np.argsort(-total, kind="stable")[: min(top, np.count_nonzero(total))]
    rows = np.arange(len(order))
    if model.coef.ndim == 1:
        ax.barh(rows, total[order], color="0.35")
    else:
        starts = per_class.cumsum(axis=0) - per_class
        for part, start, label, colour in zip(
            per_class, starts, model.classes, _colours(model), strict=False
        ):
            ax.barh(rows, part[order], left=start[order], color=colour, label=str(label))
        _legend(
            ax,
            title="weight for class"
            if origin_of(model).recipe.ordinal
            else f"against {model.classes[-1]}",
        )
    ax.set_yticks(
        rows,
        [textwrap.fill(describe_member(model.ensemble, i), 52) for i in order],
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
    ax, lambdas = _axes(ax), np.asarray(model.path.lambdas)
    weights = np.asarray(model.path.coef).reshape(len(lambdas), -1, len(model.ensemble)).sum(axis=1)
    weights = np.where(np.asarray(model.path.converged)[:, None], weights, np.nan)
    ax.plot(lambdas, weights[:, (weights > 0).any(axis=0)], color="0.8", linewidth=0.7)
    rfi = member_importance(model)
    distinct = np.unique(-rfi[rfi > 0], return_index=True)[1]  # Duplicates would share a line.
    for index in np.flatnonzero(rfi)[distinct[:5]]:
        ax.plot(lambdas, weights[:, index], label=describe_member(model.ensemble, index))
    ax.axvline(model.lambda_, color="black", linewidth=1, label=f"chosen λ = {model.lambda_:.3g}")
    if lambdas.min() > 0:
        ax.set_xscale("log")
    if not ax.xaxis_inverted():
        ax.invert_xaxis()
    ax.set(xlabel="λ", ylabel="weight")

    name = origin_of(model).chosen_by.removesuffix("_1se")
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


def neighbours(
    explanation: Explanation,
    covariate: Name | None = None,
    top: int = 8,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """One explained case in black, among the `top` training curves that had the most say."""
    model, influence = explanation.model, explanation.influence
    name, ax = _covariate(model, covariate), _axes(ax)
    grid, colours = model.ensemble.grids[name], _colours(model)
    for case in np.argsort(-influence, kind="stable")[: min(top, np.count_nonzero(influence))]:
        code, strength = origin_of(model).cases.codes[case], influence[case] / influence.max()
        label = f"case {case}, {model.classes[code]}: {influence[case]:.1%}"
        style = {"linewidth": 0.6 + 1.2 * strength, "alpha": 0.35 + 0.5 * strength}
        ax.plot(
            grid,
            origin_of(model).cases.x[name].values[case],
            color=colours[code],
            label=label,
            **style,
        )
    ax.plot(grid, explanation.x[name], color="black", linewidth=2, label="this case")
    title = f"Predicted {explanation.label} with probability {explanation.probabilities.max():.2f}"
    ax.set(
        xlim=(grid[0], grid[-1]), xlabel="position", ylabel=_axis_label(model, name), title=title
    )
    _legend(ax, title="share of the votes")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plot").subplots(figsize=(8, 4.5), layout="constrained")[1]


def _covariate(model: Model, name: Name | None) -> Name:
    totals = {key: a.sum() for key, a in importance_along_grid(model).items() if len(a) > 1}
    if not totals or (name is not None and name not in totals):
        raise ValueError(
            f"covariate must be one of the model's curves, {list(totals)}, not {name!r}"
        )
    return max(totals, key=totals.__getitem__) if name is None else name


def _axis_label(model: Model, name: Name) -> str:
    return "value" if model.ensemble.covariates == (0,) else covariate_label(name)


def _colours(model: Model) -> list[Any]:
    size = len(model.classes)
    if size <= 10:
        return [f"C{code}" for code in range(size)]
    return list(require("matplotlib", "plot").colormaps["turbo"](np.linspace(0.05, 0.95, size)))


def _legend(ax: "Axes", title: str | None = None, place: Any = "best") -> None:
    columns = -(-len(ax.get_legend_handles_labels()[0]) // MOST_IN_LEGEND)
    ax.legend(
        loc=place,
        title=title,
        fontsize="small",
        title_fontsize="small",
        ncols=columns,
        framealpha=0.9,
    )
