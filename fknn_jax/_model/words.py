"""What a member compares, in the words of someone who knows the curves."""

from fknn_jax import semimetrics as sm
from fknn_jax._curves.grid import Positions
from fknn_jax._ensemble.members import Member
from fknn_jax.semimetrics._learned import Learned

Span = tuple[float, float]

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


def compared(member: Member) -> sm.SemiMetric:
    """The semi-metric whose features a member uses, directly or in a regression."""
    metric = member.semimetric
    return metric.on if isinstance(metric, Learned) else metric


def is_named(member: Member) -> bool:
    return not isinstance(compared(member), sm.Filters)


def span_of(member: Member, grid: Positions) -> Span | None:
    """The window, for members that compare all of one."""
    match compared(member):
        case sm.ShortEucl(start, stop) | sm.Sorted(start, stop):
            return start, stop
        case sm.Scan(tau, sigma):
            return max(tau - 1.5 * sigma, min(grid)), min(tau + 1.5 * sigma, max(grid))
        case sm.Eucl() if len(grid) > 1:
            return min(grid), max(grid)
    return None


def quantity(member: Member) -> str:
    """Such as "SNV slope"."""
    order = member.derivative
    name = ("level", "slope", "curvature")[order] if order < 3 else f"derivative {order}"
    name = "centred level" if member.centred and not order else name
    return f"{member.scatter.upper()} {name}" if member.scatter else name


def place(span: Span, grid: Positions) -> str:
    if span[0] <= min(grid) and span[1] >= max(grid):
        return "along the whole curve"
    return "between {} and {}".format(*(_position(end, grid) for end in span))


def in_words(member: Member, grid: Positions) -> str:
    method, what = METHODS.get(type(member.semimetric)), quantity(member)
    match metric := compared(member):
        case sm.Filters():
            return "random filters (not named)"
        case sm.Numeric() | sm.Categorical():
            return "value"
        case _ if span := span_of(member, grid):
            text = f"{'range of the ' * isinstance(metric, sm.Sorted)}{what} {place(span, grid)}"
        case sm.Max() | sm.Min():
            kinds = EXTREMES.get(member.derivative, (f"highest {what}", f"lowest {what}"))
            step = (max(grid) - min(grid)) / max(len(grid) - 1, 1)
            rounded = float(f"{member.smoothing * step:.2g}")
            width = f", about {rounded:g} wide" if member.smoothing else ""
            text = f"{kinds[isinstance(metric, sm.Min)]} anywhere{width}"
        case sm.Mean():
            text = f"mean {what}"
        case sm.Jump(start, stop):
            text = f"change of {what} {place((start, stop), grid)}"
        case sm.Points(positions) if len(positions) <= 4:
            text = f"{what} at {', '.join(_position(at, grid) for at in positions)}"
        case sm.RelAreas(top, bottom):
            text = f"area of the {what} {place(top, grid)}, over that {place(bottom, grid)}"
        case sm.Spectrum():
            text = f"frequencies in the {what}"
        case sm.Dtw():
            text = f"shape of the {what}, up to timing"
        case _:
            text = f"{metric} of the {what}"
    return f"{text}, by {method}" if method else text


def _position(value: float, grid: Positions) -> str:
    """With just enough digits to tell neighbouring points apart."""
    step = (max(grid) - min(grid)) / max(len(grid) - 1, 1)
    digits = next(d for d in range(1, 18) if abs(float(f"{value:.{d}g}") - value) <= step / 2.01)
    return f"{float(f'{value:.{digits}g}'):.15g}"
