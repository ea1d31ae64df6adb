"""Describing in everyday words what an ensemble member compares, as in "slope between 2 and 5"."""

import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.kinds import Span, base_semimetric, compares_channels, is_extreme, span_of
from fknn_jax._ensemble.members import Member
from fknn_jax._runtime.tables import rounded

WHOLE_CURVE = "along the whole curve"
METHOD_NAMES: dict[type, str] = {
    sm.Ridge: "regression",
    sm.Regression: "regression",
    sm.Pls: "PLS regression",
    sm.Pca: "principal components",
}
"""The printed name of each distance that compares curves by a projection learned in training."""
EXTREME_NAMES = {
    0: ("highest point", "lowest point"),
    1: ("steepest rise", "steepest fall"),
    2: ("sharpest dip", "sharpest peak"),
}
"""The printed names of the maximum and the minimum of a curve's derivative, by derivative order."""


def quantity_name(member: Member) -> str:
    """Name what an ensemble member's preprocessing makes of a curve: "level" (the curve itself),
    "slope" or "curvature", with a prefix for any scatter correction, as in "SNV slope"."""
    order = member.derivative
    name = ("level", "slope", "curvature")[order] if order < 3 else f"derivative {order}"
    if member.centred and not order:
        name = "centred level"
    return f"{member.scatter.upper()} {name}" if member.scatter else name


def _span_in_words(span: Span, grid: Positions) -> str:
    """Describe a window as "between 2 and 5", or "along the whole curve" if it is that wide."""
    if span[0] <= min(grid) and span[1] >= max(grid):
        return WHOLE_CURVE
    return f"between {format_position(span[0], grid)} and {format_position(span[1], grid)}"


def window_in_words(
    member: Member, span: Span, grid: Positions, channels: str = "", quantity: str = ""
) -> str:
    """Describe what an ensemble member compares in the interval `span` of the grid, such as "slope
    of ax and ay between 2 and 5".

    `channels` is the text that names the channels, if they are to be named. A nonempty `quantity`
    replaces the member's usual word, such as "slope".
    """
    quantity, where = quantity or quantity_name(member), _span_in_words(span, grid)
    if not compares_channels(member):
        return f"{quantity}{_of(channels)} {where}"
    subject = channels if quantity == "level" else f"the {quantity}s of {channels}"
    return f"how {subject} move together {where}".removesuffix(f" {WHOLE_CURVE}")


def _of(channels: str) -> str:
    return f" of {channels}" if channels else ""


def in_words(member: Member, grid: Positions, channels: str = "", span: Span | None = None) -> str:
    """Describe what an ensemble member compares, such as "slope between 2 and 5, by regression".

    `channels` is the text that names the channels, if they are to be named. If `span` is given, it
    is reported in place of the member's window.
    """
    metric, quantity = base_semimetric(member), quantity_name(member) + _of(channels)
    window = span or span_of(member, grid)
    match metric:
        case sm.Filters():
            on_channels = f" on {channels}" if channels else ""
            return f"random filters{on_channels} (not named)"
        case sm.Numeric() | sm.Categorical():
            return f"value{_of(channels)}"
        case _ if window and not is_extreme(member):
            text = window_in_words(member, window, grid, channels)
            if isinstance(metric, sm.Sorted):
                text = f"distribution of the {text}"
        case sm.Max() | sm.Min():
            text = _extreme_in_words(member, grid, channels, span)
        case sm.Mean():
            text = f"mean {quantity}"
        case sm.Jump(start, stop):
            text = f"change of {quantity} {_span_in_words((start, stop), grid)}"
        case sm.Points(positions) if len(positions) <= 4:
            text = f"{quantity} at {', '.join(format_position(at, grid) for at in positions)}"
        case sm.RelAreas(top, bottom):
            numerator, denominator = _span_in_words(top, grid), _span_in_words(bottom, grid)
            text = f"area of the {quantity} {numerator}, over that {denominator}"
        case sm.Spectrum():
            text = f"frequencies in the {quantity}"
        case sm.Dtw():
            text = f"shape of the {quantity}, up to timing"
        case _:
            text = f"{metric} of the {quantity}"
    method = METHOD_NAMES.get(type(member.semimetric))
    return f"{text}, by {method}" if method else text


def _extreme_in_words(member: Member, grid: Positions, channels: str, span: Span | None) -> str:
    """Describe an ensemble member that compares the curves' maxima or minima, such as "steepest
    rise, mostly between 2 and 5".

    `span` is the interval in which the extreme usually lies, or None if it can lie anywhere.
    """
    quantity = quantity_name(member)
    highest, lowest = EXTREME_NAMES.get(
        member.derivative, (f"highest {quantity}", f"lowest {quantity}")
    )
    text = (lowest if isinstance(base_semimetric(member), sm.Min) else highest) + _of(channels)
    if span:
        text += f", mostly {_span_in_words(span, grid)}"
    else:
        text += " anywhere"
        if member.smoothing:
            step = (max(grid) - min(grid)) / max(len(grid) - 1, 1)
            text += f", about {rounded(member.smoothing * step):g} wide"
    if member.derivative in EXTREME_NAMES:  # Otherwise `quantity` has named the preprocessing.
        if member.scatter:
            text += f", after {member.scatter.upper()}"
        elif member.centred and not member.derivative:
            text += ", after centring"
    return text


def format_position(value: float, grid: Positions) -> str:
    """Format a position with the fewest significant digits that tell nearby grid points apart."""
    nearest = np.sort(np.asarray(grid)[np.argsort(np.abs(np.subtract(grid, value)))[:3]])
    step = np.diff(nearest).min() if len(nearest) > 1 else 0
    roundings = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    shortest = next(rounding for rounding in roundings if abs(rounding - value) <= step / 2.01)
    return f"{shortest:.15g}"
