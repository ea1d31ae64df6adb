"""The plot of a model's weights against the strength lambda of its penalty, with the criterion that
chose lambda."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import describe_member
from fknn_jax._explanation.features import features
from fknn_jax._explanation.importance import importance
from fknn_jax._explanation.summary import lists_features
from fknn_jax._model.model import Model, best_index, checked_model, is_regression, training_of
from fknn_jax._model.recipe import CRITERIA
from fknn_jax.plot._canvas import axes_or_new, escape_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_NAMED = 5
"""The number of lines in the plot of weights against lambda that get a colour and a legend entry. A
longer legend would leave less room for the lines."""
LEGEND_POINTS = 7.5
"""The legend's font size, in points. A larger one is easier to read, but leaves less room for
lines."""
MIN_COLUMN_CHARACTERS = 48
"""The fewest characters that a column of the legend must hold before there is a second column.

With fewer, the legend has two columns in narrower plots, but more of the names are wrapped."""


def path(model: Model, *, ax: "Axes | None" = None) -> "Axes":
    """Plot a model's weights against the strength lambda of its penalty, and mark the chosen
    lambda.

    With the default ensemble or `max_features`, each line is a named region of the curves, and sums
    the weights of the ensemble members that compare it. Otherwise each line is one member. The five
    most important lines are coloured and named, unless the model is no better than chance.

    If a criterion chose lambda, it is drawn as a dashed line on a second y axis. A cross-validated
    score has a band of one standard error, and under the one-standard-error rule ("cv_1se") its
    minimum is marked as well.

    Args:
        model: A model from `fit` or `regress`.
        ax: The axes to draw on. By default a new figure is created.
    """
    model = checked_model(model)
    if model.penalty is None:
        raise ValueError("this model has no lambda path; only those of fk.fit do")
    ax, lambdas = axes_or_new(ax), np.asarray(model.path.lambdas)
    named, others = _lines(model)
    marker = "o" if len(lambdas) == 1 else None
    ax.plot(lambdas, others, color="0.8", linewidth=0.7, marker=marker)
    for colour, (name, weights) in enumerate(named):
        ax.plot(lambdas, weights, color=f"C{colour}", marker=marker, label=escape_label(name))
    ax.axvline(model.lambda_, color="black", linewidth=1, label=_choice_label(model))
    if lambdas.min() > 0:
        ax.set_xscale("log")
        if 10 <= lambdas.max() / lambdas.min() < 200:  # Powers of 10 would be too few.
            ax.xaxis.get_major_locator().set_params(subs=(1, 3))  # type: ignore[call-arg]
            ax.xaxis.set_major_formatter("{x:g}")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
    if not ax.xaxis_inverted():
        ax.invert_xaxis()
    ax.set(xlabel="λ", ylabel="weight")
    if model.weak_signal:
        ax.set_title("Weak signal: no weight can be trusted", fontsize="medium")
    twins = [_draw_criterion(model, ax)] if training_of(model).chosen_by in CRITERIA else []
    _add_legend_above([ax, *twins])
    return ax


def _lines(
    model: Model,
) -> tuple[list[tuple[str, Float[np.ndarray, " L"]]], Float[np.ndarray, "L others"]]:
    """Return the lines for the plot of a model's weights against its L values of the penalty
    lambda.

    The first result has the name and weights of each leading ensemble member or region of the
    curves, and the second has a column for each other line. The weights are summed over the
    classes, and are NaN where the solver did not converge.
    """
    coef = np.asarray(model.path.coef)
    weights = coef.reshape(len(coef), -1, len(model.ensemble)).sum(axis=1)
    weights = np.where(np.asarray(model.path.converged)[:, None], weights, np.nan)
    if model.weak_signal:
        groups = []
    elif lists_features(model, None):
        groups = [(feature.name, list(feature.members)) for feature in features(model)]
    else:
        rfi = importance(model)
        distinct = np.unique(-rfi[rfi > 0], return_index=True)[1]  # Equal members share one line.
        leading = np.flatnonzero(rfi)[distinct[:MAX_NAMED]]
        groups = [(describe_member(model.ensemble, index), [index]) for index in leading]
    sums = [(name, weights[:, members].sum(axis=1)) for name, members in groups]
    is_single = np.count_nonzero(weights > 0, axis=0) > 0
    is_single[[index for _, members in groups for index in members]] = False
    others = np.column_stack([weights[:, is_single], *(line for _, line in sums[MAX_NAMED:])])
    return sums[:MAX_NAMED], others


def _choice_label(model: Model) -> str:
    """Return the legend's entry for the chosen penalty strength, such as "chosen λ = 0.5 (lowest
    AIC)"."""
    training = training_of(model)
    rule = {
        "aic": "lowest AIC",
        "bic": "lowest BIC",
        "cv": "lowest score",
        "cv_1se": "within 1 SE of the lowest",
        "share": f"fixed at {100 * training.recipe.share:.3g}% of λ max",
    }.get(training.chosen_by, "given")
    return f"chosen λ = {model.lambda_:.3g} ({rule})"


def _draw_criterion(model: Model, ax: "Axes") -> "Axes":
    """Draw the criterion that chose the penalty strength lambda (AIC, BIC or cross-validated Brier
    score) on a second y axis, and return that axis."""
    rule, lambdas = training_of(model).chosen_by, np.asarray(model.path.lambdas)
    name, twin = rule.removesuffix("_1se"), ax.twinx()
    if ax.figure.figure.get_layout_engine() is None and len(ax.figure.axes) > 2:
        # No layout makes room for the second axis, which would run into the next panel.
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, 0.79 * width, height))
        ax.set_in_layout(True)  # A later call of `tight_layout` may still place the axes.
    curve = np.asarray(model.criteria[name])
    curve = np.where(model.path.converged & np.isfinite(curve), curve, np.nan)
    twin.plot(lambdas, curve, color="black", linestyle="--", linewidth=1.2)
    if name != "cv":
        twin.set_ylabel(f"{name.upper()} (dashed)")
        return twin
    error = np.asarray(model.criteria["cv_se"])
    twin.fill_between(lambdas, curve - error, curve + error, color="black", alpha=0.1, linewidth=0)
    score = "mean squared error" if is_regression(model) else "Brier score"
    twin.set_ylabel(f"CV {score} ± 1 SE (dashed)")
    if rule == "cv_1se":
        lowest = lambdas[best_index(model.criteria, model.path.converged, "cv")]
        label = f"lowest score at λ = {lowest:.3g}"
        ax.axvline(lowest, color="black", linewidth=1, linestyle=":", label=label)
    return twin


def _add_legend_above(axes: list["Axes"]) -> None:
    """Put the legend at the top of the first of `axes`, and make room for it on all their y axes.

    The legend stays inside the frame, so that it cannot run into other panels of the figure.
    """
    ax = axes[0]
    width, height = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    characters = width / (0.55 * LEGEND_POINTS)
    handle = 8  # The width of an entry's line and margins, in characters.
    columns = 2 if characters / 2 - handle >= MIN_COLUMN_CHARACTERS else 1
    handles, labels = ax.get_legend_handles_labels()
    wrap_at = max(int(characters / columns) - handle, 20)
    labels = [textwrap.fill(label, wrap_at, max_lines=2, placeholder=" …") for label in labels]
    ax.legend(
        handles,
        labels,
        loc="upper left",
        ncols=columns,
        fontsize=LEGEND_POINTS,
        handlelength=1.5,
        labelspacing=0.3,
        frameon=False,
    )
    per_column = math.ceil(len(labels) / columns)
    lines = [label.count("\n") + 1 for label in labels]
    rows = max(sum(lines[:per_column]), sum(lines[per_column:]))
    free = max(1 - LEGEND_POINTS * (1.4 * rows + 1.5) / height, 0.4)
    for each in axes:
        low, high = each.get_ylim()
        each.locator_params(axis="y", nbins=6)
        each.set_yticks([tick for tick in each.get_yticks() if low <= tick <= high])
        each.set_ylim(low, low + (high - low) / free)
    for line in ax.lines:
        if line.get_transform() is not ax.transData:  # The vertical lines end below the legend.
            line.set_ydata([0, free])
