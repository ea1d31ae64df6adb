"""Preprocessing of curves (scatter correction, centring, smoothing and derivatives) in JAX.

Every step also updates a bound on the rounding error of each value, which the neighbour search uses
to decide whether two distances are tied.

Arrays have shape (T, n), with one curve per column. An interval of the grid is then a contiguous
block of rows, and the arithmetic is vectorised over the cases.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._curves.stencils import Stencil
from fknn_jax._runtime.arrays import AnyArray, matmul, namespace, take, zero_keeping_gradient
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.linear import safe_sqrt
from fknn_jax._runtime.loops import repeat

Scatter = Literal["snv", "msc"] | None
"""The scatter correction of spectra: "snv" (standard normal variate), "msc" (multiplicative scatter
correction), or None for no correction.
"""


class View(NamedTuple):
    """The preprocessing that is applied to curves before they are compared. The steps run in the
    order of the fields: scatter correction, centring, smoothing and differentiation.
    """

    scatter: Scatter = None
    centred: bool = False
    smoothing: int = 0
    derivative: int = 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curves:
    """A batch of preprocessed curves, in the form in which `SemiMetric.embed` receives them.

    Attributes:
        values: The curves, shape (T, n), with one curve per column and the grid in increasing
            order. All curves have been shifted and scaled alike to a magnitude of about 1, which
            preserves their precision in float32.
        error: A bound on the rounding error of each value.
    """

    values: Float[Array, "T n"]
    error: Float[Array, "T n"]
    offset: Float[AnyArray, ""]
    """The constant that was subtracted from all curves to preserve precision, in the scale of
    `values`. Adding it to `values` undoes that shift.
    """
    unit: Float[AnyArray, ""]
    """The factor that converts `values + offset` back to the user's units."""
    length: Int[AnyArray, ""]
    """The number of grid points in each curve. Any further rows of `values` are padding."""
    differenced: Bool[AnyArray, ""]
    """Whether the curves are derivatives. The rounding errors of adjacent points then largely
    cancel when they are summed, which allows a tighter error bound.
    """

    @property
    def real(self) -> Float[Array, "T n"]:
        """The curves in the user's units, with the internal shift and scaling undone."""
        return (self.values + self.offset) * self.unit

    @property
    def levelled(self) -> "Curves":
        """The curves with their common `offset` added back, but still scaled to about size 1.

        This is for semi-metrics, such as a ratio of areas, that change when a constant is added to
        all curves.
        """
        error = self.error + resolution(self.values.dtype) * jnp.abs(self.offset)
        return replace(self, values=self.values + self.offset, error=error, offset=0 * self.offset)


def resolution(dtype: np.dtype) -> float:
    """Return the relative rounding error that is assumed for one value of type `dtype`.

    It is the machine epsilon for float32. For float64 it is 16 times the epsilon, because there is
    enough precision for a safety margin.
    """
    return float(np.finfo(dtype).eps) * (1 if dtype == np.float32 else 16)


def initial_curves(
    values: Float[AnyArray, "T n"], offset: AnyArray, unit: AnyArray, length: int
) -> Curves:
    """Return `Curves` for `values`, with an initial bound on their rounding error.

    The curves in the user's units are `(values + offset) * unit`. Rows from `length` on are
    padding.
    """
    error = resolution(values.dtype) * abs(values) + float(np.finfo(np.float64).eps) * abs(offset)
    return _zero_rounding_noise(Curves(values, error, offset, unit, np.int32(length), np.False_))


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def centred(curves: Curves, averaging: Float[Array, " T"]) -> Curves:
    """Subtract from each curve its mean, which is computed with the weights `averaging`."""
    values = curves.values
    for _ in range(2):  # The second pass removes the rounding error of the first mean.
        values = values - matmul(averaging[None], values)
    error = jnp.maximum(curves.error, resolution(values.dtype) * jnp.abs(values))
    return _zero_rounding_noise(
        replace(curves, values=values, error=error, offset=jnp.zeros_like(curves.offset))
    )


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def scatter_corrected(
    curves: Curves, reference: Float[Array, " T"], averaging: Float[Array, " T"], is_msc: Array
) -> Curves:
    """Apply a scatter correction to curves that have already been centred.

    Each curve is divided by its standard deviation (standard normal variate) or, if `is_msc`, by
    the slope of its regression on the `reference` curve (multiplicative scatter correction). A
    curve whose divisor is nearly zero or not finite is left unchanged. `averaging` holds the
    weights of the grid points, which sum to 1.
    """
    shape = reference - jnp.sum(averaging * reference)
    slope = matmul(averaging * shape, curves.values) / (jnp.sum(averaging * shape**2) + 1e-18)
    size = jnp.where(is_msc, slope, safe_sqrt(matmul(averaging, curves.values**2)))
    size = jnp.where(jnp.isfinite(size) & (jnp.abs(size) > 1e-12), size, 1)[None]
    values = curves.values / size
    error = curves.error / jnp.abs(size) + 2 * resolution(values.dtype) * jnp.abs(values)
    return replace(curves, values=values, error=error, unit=jnp.where(is_msc, curves.unit, 1))


@compiled(LOW_OPTIMISATION)
def filtered(curves: Curves, stencil: Stencil) -> Curves:
    """Smooth or differentiate the curves with `stencil`, and update their error bound.

    The weights are applied to differences `x[s] − x[t]` rather than to the values, so that a large
    constant level causes no loss of precision.
    """

    def add(tap: Array, total: Curves) -> Curves:
        rows, weights = take(stencil.rows, tap), take(stencil.weights, tap)[:, None]
        values = total.values + weights * (take(curves.values, rows) - curves.values)
        return replace(
            total, values=values, error=total.error + abs(weights) * take(curves.error, rows)
        )

    keeps_level = ~stencil.differences
    start = replace(
        curves,
        values=jnp.where(keeps_level, curves.values, 0),
        error=stencil.centre_gain[:, None] * curves.error,
        offset=jnp.where(keeps_level, curves.offset, 0),
        unit=curves.unit / stencil.unit,
        differenced=curves.differenced | stencil.differences,
    )
    return _zero_rounding_noise(repeat(stencil.taps, len(stencil.rows), add, start))


def _zero_rounding_noise(curves: Curves) -> Curves:
    """Return the curves with 0 in place of every value that is within its rounding error of 0."""
    xp = namespace(curves)
    noise = (abs(curves.values) <= curves.error) & xp.isfinite(curves.values)
    return replace(curves, values=zero_keeping_gradient(curves.values, noise))
