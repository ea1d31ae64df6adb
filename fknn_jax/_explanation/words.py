"""What a member compares, in the words of someone who knows the curves."""

import numpy as np

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.kinds import Span, compared, compares_channels, is_extreme, span_of
from fknn_jax._ensemble.members import Member
from fknn_jax._runtime.tables import rounded

EVERYWHERE = "along the whole curve"
METHODS: dict[type, str] = {
    sm.Ridge: "regression",
    sm.Pls: "PLS regression",
    sm.Pca: "principal components",
}
EXTREMES = {
    0: ("highest point", "lowest point"),
    1: ("steepest rise", "steepest fall"),
    2: ("sharpest dip", "sharpest peak"),
}


def quantity(member: Member) -> str:
    """Such as "SNV slope"."""
    order = member.derivative
    name = ("level", "slope", "curvature")[order] if order < 3 else f"derivative {order}"
    name = "centred level" if member.centred and not order else name
    return f"{member.scatter.upper()} {name}" if member.scatter else name


def place(span: Span, grid: Positions) -> str:
    if span[0] <= min(grid) and span[1] >= max(grid):
        return EVERYWHERE
    return "between {} and {}".format(*(position(end, grid) for end in span))


def on_window(
    member: Member, span: Span, grid: Positions, channels: str = "", what: str = ""
) -> str:
    """Such as "slope of ax and ay between 2 and 5", without the member's method."""
    what, where = what or quantity(member), place(span, grid)
    if not compares_channels(member):
        return f"{what}{_of(channels)} {where}"
    moving = channels if what == "level" else f"the {what}s of {channels}"
    return f"how {moving} move together {where}".removesuffix(f" {EVERYWHERE}")


def _of(channels: str) -> str:
    return channels and f" of {channels}"


def _after(member: Member) -> str:
    if member.scatter:
        return f", after {member.scatter.upper()}"
    return ", after centring" * (member.centred and not member.derivative)


def in_words(member: Member, grid: Positions, channels: str = "", span: Span | None = None) -> str:
    """With the `channels`, if the words are to name them, and a `span` in the place of its own."""
    method, what = METHODS.get(type(member.semimetric)), quantity(member) + _of(channels)
    match metric := compared(member):
        case sm.Filters():
            return f"random filters{channels and f' on {channels}'} (not named)"
        case sm.Numeric() | sm.Categorical():
            return f"value{_of(channels)}"
        case _ if not is_extreme(member) and (span := span or span_of(member, grid)):
            text = "distribution of the " * isinstance(metric, sm.Sorted) + on_window(
                member, span, grid, channels
            )
        case sm.Max() | sm.Min():
            kinds = EXTREMES.get(
                member.derivative, (f"highest {quantity(member)}", f"lowest {quantity(member)}")
            )
            step = (max(grid) - min(grid)) / max(len(grid) - 1, 1)
            width = f", about {rounded(member.smoothing * step):g} wide" if member.smoothing else ""
            where = f", mostly {place(span, grid)}" if span else f" anywhere{width}"
            text = f"{kinds[isinstance(metric, sm.Min)]}{_of(channels)}{where}"
            text += _after(member) * (member.derivative in EXTREMES)
        case sm.Mean():
            text = f"mean {what}"
        case sm.Jump(start, stop):
            text = f"change of {what} {place((start, stop), grid)}"
        case sm.Points(positions) if len(positions) <= 4:
            text = f"{what} at {', '.join(position(at, grid) for at in positions)}"
        case sm.RelAreas(top, bottom):
            text = f"area of the {what} {place(top, grid)}, over that {place(bottom, grid)}"
        case sm.Spectrum():
            text = f"frequencies in the {what}"
        case sm.Dtw():
            text = f"shape of the {what}, up to timing"
        case _:
            text = f"{metric} of the {what}"
    return f"{text}, by {method}" if method else text


def position(value: float, grid: Positions) -> str:
    """With just enough digits to tell neighbouring points apart."""
    near = np.sort(np.asarray(grid)[np.argsort(np.abs(np.subtract(grid, value)))[:3]])
    step = np.diff(near).min() if len(near) > 1 else 0
    digits = next(d for d in range(1, 18) if abs(float(f"{value:.{d}g}") - value) <= step / 2.01)
    return f"{float(f'{value:.{digits}g}'):.15g}"
