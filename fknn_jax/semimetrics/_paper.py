"""The nine semi-metrics in Table 1 of Fuchs, Pößnecker and Tutz, whose method this library uses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid, trapezoid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import is_traced, namespace
from fknn_jax._runtime.checks import read_count, read_number
from fknn_jax._runtime.linear import root_of
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric, any_length, interval
from fknn_jax.semimetrics._distances import Distance, Manhattan, Scalar
from fknn_jax.semimetrics._linear import binning, linear_embedding, project, projection, sampling


@dataclass(frozen=True)
class Eucl(SemiMetric):
    """The L2 distance between two whole curves `x` and `y`: `√(∫ (x(t) − y(t))² dt)`."""

    embed = staticmethod(linear_embedding)

    def constants_on(self, grid: Grid) -> Constants:
        return sampling(grid, grid.points, np.sqrt(grid.weights))


@dataclass(frozen=True)
class ShortEucl(SemiMetric):
    """The L2 distance between two curves `x` and `y` on an interval.

    It is `√(∫ (x(t) − y(t))² dt)`, with the integral taken from `start` to `stop`.

    Attributes:
        start: One end of the interval, in grid units.
        stop: The other end of the interval.
        points: If given, neighbouring grid points in the interval are first averaged, so that at
            most this many values are compared.
    """

    start: float
    stop: float
    points: int | None = None

    embed = staticmethod(linear_embedding)

    def __post_init__(self) -> None:
        start, stop = interval((self.start, self.stop))
        points = None if self.points is None else read_count(self.points, "points")
        self._set(start=start, stop=stop, points=points)

    def constants_on(self, grid: Grid) -> Constants:
        if self.points:
            return binning(grid, self.start, self.stop, self.points)
        nodes = grid.nodes(self.start, self.stop)
        return sampling(grid, nodes, root_of(trapezoid(nodes)))

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        return grid.integral(self.start, self.stop)

    def __str__(self) -> str:
        return f"ShortEucl[{self.start:g}, {self.stop:g}]"


@dataclass(frozen=True)
class Scan(SemiMetric):
    """The L2 distance between two curves `x` and `y` under a Gaussian window.

    It is `√(∫ (φ(t) · (x(t) − y(t)))² dt)`, where `φ(t) = exp(−(t − tau)² / (2 · sigma²))`.

    Attributes:
        tau: The centre of the window, in grid units.
        sigma: The standard deviation of the window, in grid units. It must be positive.
    """

    tau: float
    sigma: float

    embed = staticmethod(linear_embedding)

    def __post_init__(self) -> None:
        self._set(tau=read_number(self.tau, "tau"), sigma=read_number(self.sigma, "sigma"))
        if not is_traced(self.sigma) and self.sigma <= 0:
            raise ValueError(f"sigma must be positive, not {self.sigma:g}")

    def constants_on(self, grid: Grid) -> Constants:
        if is_traced(self.tau, self.sigma):
            return sampling(grid, grid.points, root_of(self.footprint_on(grid)))
        nearest = np.clip(self.tau, grid.points[0], grid.points[-1])
        # Half a step outside the grid is allowed, since the paper's last tau lies just beyond it.
        if abs(self.tau - nearest) > grid.step / 2:
            grid.locate([self.tau])  # Raises the error for a position outside the grid.
        weights = self.footprint_on(grid)
        # Drop the points at which the squared Gaussian is below the float precision.
        kept = weights > grid.eps * grid.weights
        return sampling(grid, grid.points[kept], np.sqrt(weights[kept]))

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        exponent = ((grid.points - self.tau) / self.sigma) ** 2
        return namespace(exponent).exp(exponent.min() - exponent) * grid.weights


@dataclass(frozen=True)
class Points(SemiMetric):
    """The mean of `|x(t) − y(t)|` over given positions `t`, for two curves `x` and `y`.

    Attributes:
        positions: The positions at which the curves are compared, in grid units. They may lie
            between grid points.
    """

    positions: Sequence[float]

    embed = staticmethod(linear_embedding)

    def __post_init__(self) -> None:
        self._set(positions=tuple(read_number(t, "a position") for t in self.positions))
        if not self.positions:
            raise ValueError("Points needs at least one position")

    def constants_on(self, grid: Grid) -> Constants:
        return sampling(grid, self.positions, np.ones(len(self.positions)))

    def distance_on(self, grid: Grid) -> Distance:
        return Manhattan()

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        return grid.combine(self.positions, 1.0) * grid.weights

    def __str__(self) -> str:
        if len(self.positions) <= 4:
            return f"Points({', '.join(f'{t:g}' for t in self.positions)})"
        return (
            f"Points({len(self.positions)} in [{min(self.positions):g}, {max(self.positions):g}])"
        )


@dataclass(frozen=True)
class OneNumber(SemiMetric):
    """The base class of semi-metrics that reduce each curve to one number, such as its maximum.

    The distance between two curves is the absolute difference between their numbers.
    """

    def distance_on(self, grid: Grid) -> Distance:
        return Scalar()


@dataclass(frozen=True)
class Mean(OneNumber):
    """Compares two curves `x` and `y` by their mean levels: `|∫ x(t) dt − ∫ y(t) dt|`."""

    embed = staticmethod(linear_embedding)

    def constants_on(self, grid: Grid) -> Constants:
        return projection(grid, grid.weights)


@dataclass(frozen=True)
class Jump(OneNumber):
    """Compares two curves `x` and `y` by how much they change between two positions.

    The distance is `|(x(stop) − x(start)) − (y(stop) − y(start))|`.

    Attributes:
        start: One position, in grid units.
        stop: The other position.
    """

    start: float
    stop: float

    ignores_level: ClassVar[bool] = True
    embed = staticmethod(linear_embedding)

    def __post_init__(self) -> None:
        start, stop = interval((self.start, self.stop))
        self._set(start=start, stop=stop)

    def constants_on(self, grid: Grid) -> Constants:
        return projection(grid, grid.combine([self.start, self.stop], np.array([1, -1])))

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        return grid.combine([self.start, self.stop], 1.0) * grid.weights

    def __str__(self) -> str:
        return f"Jump({self.start:g}, {self.stop:g})"


@dataclass(frozen=True)
class RelAreas(OneNumber):
    """Compares two curves `x` and `y` by the ratio of their areas on two intervals.

    The distance is `|r(x) − r(y)|`, where `r(x)` is the absolute value of the integral of `x` over
    `numerator` divided by its integral over `denominator`. Curves for which only the second
    integral is zero are nearest to each other and far from all others. If both integrals are zero,
    the ratio counts as 1.

    Attributes:
        numerator: The interval `(start, stop)` of the first area, in grid units.
        denominator: The interval `(start, stop)` of the second area.
    """

    numerator: tuple[float, float]
    denominator: tuple[float, float]

    def __post_init__(self) -> None:
        self._set(numerator=interval(self.numerator), denominator=interval(self.denominator))

    def constants_on(self, grid: Grid) -> Constants:
        areas = [grid.integral(*self.numerator), grid.integral(*self.denominator)]
        return projection(grid, namespace(areas).stack(areas))

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        (top, top_noise), (bottom, bottom_noise) = (
            project({"matrix": row[None]}, curves.levelled) for row in constants["matrix"]
        )
        top, bottom = jnp.abs(top[0]), jnp.abs(bottom[0])
        # 1e18 stands for an infinite ratio. Its square is still finite in float32.
        ratio_if_zero = jnp.where(top == 0, 1, 1e18)
        ratio = jnp.where(bottom == 0, ratio_if_zero, top / jnp.where(bottom == 0, 1, bottom))
        noise = jnp.where(bottom == 0, 0, (top_noise + ratio * bottom_noise) / bottom)
        return Embedding(ratio[None].astype(top.dtype), noise)

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        areas = grid.integral(*self.numerator), grid.integral(*self.denominator)
        return areas[0] / areas[0].sum() + areas[1] / areas[1].sum()

    def __str__(self) -> str:
        return "RelAreas[{:g}, {:g}]/[{:g}, {:g}]".format(*self.numerator, *self.denominator)


@dataclass(frozen=True)
class Max(OneNumber):
    """Compares two curves `x` and `y` by their maxima: `|max x(t) − max y(t)|`."""

    def constants_on(self, grid: Grid) -> Constants:
        return {"sign": np.array(1.0)}

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        in_curve = np.arange(len(curves.values), dtype=np.int32)[:, None] < curves.length
        signed = jnp.where(in_curve, constants["sign"] * curves.values, -jnp.inf)
        peak = signed.max(axis=0, keepdims=True)
        return Embedding(peak, jnp.where(signed == peak, curves.error, 0).max(axis=0))


@dataclass(frozen=True)
class Min(OneNumber):
    """Compares two curves `x` and `y` by their minima: `|min x(t) − min y(t)|`."""

    embed = staticmethod(Max.embed)

    def constants_on(self, grid: Grid) -> Constants:
        return {"sign": np.array(-1.0)}
