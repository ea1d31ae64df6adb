"""Semi-metrics on a basis expansion of each curve."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._runtime.checks import count
from fknn_jax.semimetrics._base import Constants, SemiMetric
from fknn_jax.semimetrics._linear import projection, read


@dataclass(frozen=True)
class Spline(SemiMetric):
    """Ferraty and Vieu's L2 distance between derivatives of smoothed curves.

    Each curve is replaced by its least-squares spline with `knots` evenly spaced interior knots,
    and the spline's derivative of the given `order` is compared. The spline is cubic, or of
    degree `order + 2` if that is higher.
    """

    knots: int
    order: int = 0

    embed = staticmethod(read)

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

    embed = staticmethod(read)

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
    return projection(grid, np.linalg.qr(root * derived, mode="r") @ coefficients)
