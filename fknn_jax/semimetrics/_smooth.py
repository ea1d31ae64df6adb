"""Semi-metrics on a basis expansion of each curve."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.checks import count
from fknn_jax.semimetrics._base import (
    Constants,
    Embedding,
    SemiMetric,
    norm,
    project,
    projection,
    sample,
    sampling,
)


@dataclass(frozen=True)
class Spline(SemiMetric):
    """Ferraty and Vieu's L2 distance between derivatives of smoothed curves.

    Each curve is replaced by its least-squares spline with `knots` evenly spaced interior knots,
    and the spline's derivative of the given `order` is compared. The spline is cubic, or of
    degree `order + 2` if that is higher.
    """

    knots: int
    order: int = 0

    embed = staticmethod(project)

    def __post_init__(self) -> None:
        self._set(knots=count(self.knots, "knots", 0), order=count(self.order, "order", 0))

    def constants_on(self, grid: Grid) -> Constants:
        from scipy.interpolate import BSpline  # Half a second to import, and rarely needed.

        degree = max(3, self.order + 2)
        size = self.knots + degree + 1
        t = _unit_axis(grid, size)
        knots = np.pad(np.linspace(0, 1, self.knots + 2), degree, mode="edge")
        basis = BSpline(knots, np.eye(size), degree)
        return _smoother(grid, basis(t), basis(t, nu=self.order))


@dataclass(frozen=True)
class Fourier(SemiMetric):
    """Ferraty and Vieu's L2 distance between Fourier expansions.

    Each curve is replaced by its least-squares fit with a constant and `harmonics` waves, and the
    fit's derivative of the given `order` is compared.
    """

    harmonics: int
    order: int = 0

    embed = staticmethod(project)

    def __post_init__(self) -> None:
        self._set(harmonics=count(self.harmonics, "harmonics"), order=count(self.order, "order", 0))

    def constants_on(self, grid: Grid) -> Constants:
        frequency = 2j * np.pi * np.arange(self.harmonics + 1)
        waves = np.exp(np.outer(_unit_axis(grid, 2 * self.harmonics + 1), frequency))
        basis, derived = (
            np.hstack([w.real, w.imag[:, 1:]]) for w in (waves, waves * frequency**self.order)
        )
        return _smoother(grid, basis, derived)


def _unit_axis(grid: Grid, basis_size: int) -> Float[np.ndarray, " T"]:
    if basis_size > len(grid):
        raise ValueError(f"{basis_size} basis functions are too many for {len(grid)} points")
    return (grid.points - grid.points[0]) / np.ptp(grid.points)


def _smoother(
    grid: Grid, basis: Float[np.ndarray, "T B"], derived: Float[np.ndarray, "T B"]
) -> Constants:
    """Map a curve to B numbers whose Euclidean distance is the L2 distance between the fits."""
    root = np.sqrt(grid.weights / grid.step)[:, None]
    coefficients = np.linalg.pinv(root * basis, rcond=1e-10) * root.T
    return projection(np.linalg.qr(root * derived, mode="r") @ coefficients)


@dataclass(frozen=True)
class Spectrum(SemiMetric):
    """The Euclidean distance between Fourier magnitudes, which ignores where things happen.

    The constant term is left out. With `log`, the logarithms of the magnitudes are compared, after
    adding a thousandth of the curve's largest. An uneven grid is first made even.
    """

    log: bool = False

    def __post_init__(self) -> None:
        self._set(log=bool(self.log))

    def constants_on(self, grid: Grid) -> Constants:
        if len(grid) < 2:
            raise ValueError("a spectrum needs curves of at least two points")
        even = np.linspace(grid.points[0], grid.points[-1], len(grid))
        return sampling(grid, even, np.ones(len(grid))) | {"log": np.array(float(self.log))}

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        values, noise = sample(constants, curves)
        values = values[: len(curves.values)]
        size = jnp.abs(jnp.fft.rfft(values - values[:1], axis=0))[1:]
        size = jnp.where(size <= 2 * noise[None], 0, size)
        floored = size + 1e-3 * size.max(axis=0, keepdims=True) + 1e-15
        in_logs = constants["log"] > 0
        gain = jnp.where(in_logs, jnp.where(size > 0, 1 / floored, 0), 1)
        return Embedding(jnp.where(in_logs, jnp.log(floored), size), noise * norm(gain))

    def __str__(self) -> str:
        return "Spectrum(log)" if self.log else "Spectrum"
