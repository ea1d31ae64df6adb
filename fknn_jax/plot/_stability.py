"""The plot for stability selection: how often fits on random halves of the data select each region
of the curves, as the penalty weakens."""

from textwrap import fill
from typing import TYPE_CHECKING

from fknn_jax._inspection.stability import Stability
from fknn_jax.plot._canvas import axes_or_new, escape_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NAMED_PATHS = 3, 8
"""The fewest and the most lines that get a colour and a legend entry in the plot of how often each
region of the curves is selected.

Between these limits, there are as many as regions that reach the selection threshold. More entries
would make the legend cover the lines.
"""


def stability(stability: Stability, ax: "Axes | None" = None) -> "Axes":
    """Plot the fraction of fits on random halves of the data that have selected each region of the
    curves ("feature"), as the penalty lambda falls.

    Regions that reach the dashed threshold count as selected, and have thick lines. The legend
    names the most frequent regions, and gives the bound on the expected number of false selections.

    Args:
        stability: The result of `selection_frequency` with `by="feature"`.
        ax: The axes to draw on. By default a new figure is created.
    """
    if not isinstance(stability, Stability):
        raise TypeError(
            'plot.stability takes the result of selection_frequency(model, key, by="feature"), '
            f"not {type(stability).__name__}"
        )
    ax, shares = axes_or_new(ax), stability.lambda_shares
    n_named = min(max(NAMED_PATHS[0], stability.selected.sum()), NAMED_PATHS[1])
    for row, (name, path) in enumerate(zip(stability.names, stability.paths, strict=True)):
        width = 2.2 if stability.selected[row] else 1
        if row < n_named:
            label = escape_label(fill(name, 36))
            ax.plot(shares, path, color=f"C{row}", linewidth=width, label=label, zorder=3)
        else:
            ax.plot(shares, path, color="0.75", linewidth=width)
    if stability.threshold is not None:
        label = f"threshold (bound {stability.bound:.2g})"
        ax.axhline(stability.threshold, color="0.2", linestyle="--", linewidth=1, label=label)
    ax.set(xlim=(1, 0), ylim=(-0.02, 1.03))
    ax.set(xlabel="lambda / lambda max", ylabel="selection frequency")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", fontsize="small", framealpha=0.9)
    return ax
