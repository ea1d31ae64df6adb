"""`Spline` and `Fourier`: semi-metrics that compare least-squares basis expansions of curves."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._runtime.checks import read_count
from fknn_jax.semimetrics._base import Constants, SemiMetric
from fknn_jax.semimetrics._linear import linear_embedding, projection


@dataclass(frozen=True)
class Spline(SemiMetric):
    """The L2 distance between least-squares splines fitted to two curves, or their derivatives.

    This is Ferraty and Vieu's semi-metric `√(∫ (f(t) − g(t))² dt)`, where `f` and `g` are the
    derivatives of the given `order` of the two splines. The splines are cubic, or of degree
    `order + 2` if that is higher.

    Attributes:
        knots: The number of evenly spaced interior knots. Fewer knots smooth more.
        order: The order of the derivative. With 0, the splines themselves are compared.
    """

    knots: int
    order: int = 0

    embed = staticmethod(linear_embedding)

    def __post_init__(self) -> None:
        self._set(
            knots=read_count(self.knots, "knots", 0), order=read_count(self.order, "order", 0)
        )

    def constants_on(self, grid: Grid) -> Constants:
        from scipy.interpolate import BSpline  # Imported here, as it takes half a second.

        degree = max(3, self.order + 2)
        size = self.knots + degree + 1
        t = _unit_axis(grid, size)
        knots = np.pad(np.linspace(0, 1, self.knots + 2), degree, mode="edge")
        basis = BSpline(knots, np.eye(size), degree)
        return _smoother(grid, basis(t), basis(t, nu=self.order))


@dataclass(frozen=True)
class Fourier(SemiMetric):
    """The L2 distance between Fourier series fitted to two curves, or their derivatives.

    This is Ferraty and Vieu's semi-metric `√(∫ (f(t) − g(t))² dt)`, where `f` and `g` are the
    derivatives of the given `order` of the two least-squares fits. The period of the series is the
    range of the grid.

    Attributes:
        harmonics: The number of sine and cosine pairs that are fitted, besides a constant. Fewer
            harmonics smooth more.
        order: The order of the derivative. With 0, the fitted series themselves are compared.
    """

    harmonics: int
    order: int = 0

    embed = staticmethod(linear_embedding)

    def __post_init__(self) -> None:
        self._set(
            harmonics=read_count(self.harmonics, "harmonics"),
            order=read_count(self.order, "order", 0),
        )

    def constants_on(self, grid: Grid) -> Constants:
        frequency = 2j * np.pi * np.arange(self.harmonics + 1)
        waves = np.exp(np.outer(_unit_axis(grid, 2 * self.harmonics + 1), frequency))
        basis, derivatives = (
            np.hstack([w.real, w.imag[:, 1:]]) for w in (waves, waves * frequency**self.order)
        )
        return _smoother(grid, basis, derivatives)


def _unit_axis(grid: Grid, basis_size: int) -> Float[np.ndarray, " T"]:
    """Return the grid rescaled to [0, 1]. It must have at least `basis_size` points."""
    if basis_size > len(grid):
        raise ValueError(
            f"{basis_size} basis functions are too many for {len(grid)} points; use fewer knots "
            "or harmonics"
        )
    return (grid.points - grid.points[0]) / np.ptp(grid.points)


def _smoother(
    grid: Grid, basis: Float[np.ndarray, "T B"], derivatives: Float[np.ndarray, "T B"]
) -> Constants:
    """Return the constants of a projection that maps a curve to B numbers, one per basis function.

    Each curve is fitted by least squares in `basis`, and `derivatives` holds the derivatives of the
    basis functions, of any order from 0. The Euclidean distance between two projected curves is
    proportional to the L2 distance between those derivatives of their fits.
    """
    root_weights = np.sqrt(grid.weights / grid.step)[:, None]
    coefficients = np.linalg.pinv(root_weights * basis, rcond=1e-10) * root_weights.T
    return projection(grid, np.linalg.qr(root_weights * derivatives, mode="r") @ coefficients)
