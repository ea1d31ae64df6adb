"""Curves in working units, corrected and differentiated, with a bound on their rounding error.

Arrays are time-major, (T, n): an interval is then a run of rows, and the cases fill the vector
lanes. The error bound is what lets the neighbour search tell a tie from a difference.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._curves.stencils import Stencil
from fknn_jax._runtime.arrays import AnyArray, matmul, namespace, take, zeroed
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.linear import root
from fknn_jax._runtime.loops import repeat

Scatter = Literal["snv", "msc"] | None


class View(NamedTuple):
    """What is done to the curves before they are compared, in this order."""

    scatter: Scatter = None
    centred: bool = False
    smoothing: int = 0
    derivative: int = 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curves:
    """A block of curves as `SemiMetric.embed` gets them, after the member's preprocessing.

    Attributes:
        values: Shape (T, n), on the rising grid. All curves have been shifted and scaled alike to
            be of about size 1, which keeps their digits in float32.
        error: A bound on the rounding error of each value.
    """

    values: Float[Array, "T n"]
    error: Float[Array, "T n"]
    offset: Float[AnyArray, ""]
    unit: Float[AnyArray, ""]
    length: Int[AnyArray, ""]
    """How many rows are not padding."""
    differenced: Bool[AnyArray, ""]
    """Whether these are derivatives, whose errors telescope in a sum."""

    @property
    def real(self) -> Float[Array, "T n"]:
        """The values in the user's units."""
        return (self.values + self.offset) * self.unit

    @property
    def levelled(self) -> "Curves":
        """With the offset restored, for semi-metrics that depend on the level."""
        error = self.error + resolution(self.values.dtype) * jnp.abs(self.offset)
        return replace(self, values=self.values + self.offset, error=error, offset=0 * self.offset)


def resolution(dtype: np.dtype) -> float:
    """The relative error allowed for one rounded value. float64 can afford to be generous."""
    return float(np.finfo(dtype).eps) * (1 if dtype == np.float32 else 16)


def as_given(
    values: Float[AnyArray, "T n"], offset: AnyArray, unit: AnyArray, length: int
) -> Curves:
    error = resolution(values.dtype) * abs(values) + float(np.finfo(np.float64).eps) * abs(offset)
    return _silenced(Curves(values, error, offset, unit, np.int32(length), np.False_))


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def centred(curves: Curves, averaging: Float[Array, " T"]) -> Curves:
    values = curves.values
    for _ in range(2):  # The second pass removes the rounding error of the first mean.
        values = values - matmul(averaging[None], values)
    error = jnp.maximum(curves.error, resolution(values.dtype) * jnp.abs(values))
    return _silenced(
        replace(curves, values=values, error=error, offset=jnp.zeros_like(curves.offset))
    )


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def rescaled(
    curves: Curves, reference: Float[Array, " T"], averaging: Float[Array, " T"], is_msc: Array
) -> Curves:
    """Centred curves divided by their standard deviation, or by their slope on a reference.

    A curve with nothing to divide by is left as it is.
    """
    shape = reference - jnp.sum(averaging * reference)
    slope = matmul(averaging * shape, curves.values) / (jnp.sum(averaging * shape**2) + 1e-18)
    size = jnp.where(is_msc, slope, root(matmul(averaging, curves.values**2)))
    size = jnp.where(jnp.isfinite(size) & (jnp.abs(size) > 1e-12), size, 1)[None]
    values = curves.values / size
    error = curves.error / jnp.abs(size) + 2 * resolution(values.dtype) * jnp.abs(values)
    return replace(curves, values=values, error=error, unit=jnp.where(is_msc, curves.unit, 1))


@compiled(LOW_OPTIMISATION)
def filtered(curves: Curves, stencil: Stencil) -> Curves:
    """Weighs differences from each point's own value, so that a level costs no digits."""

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
        error=stencil.own_gain[:, None] * curves.error,
        offset=jnp.where(keeps_level, curves.offset, 0),
        unit=curves.unit / stencil.unit,
        differenced=curves.differenced | stencil.differences,
    )
    return _silenced(repeat(stencil.taps, len(stencil.rows), add, start))


def _silenced(curves: Curves) -> Curves:
    """With values that are nothing but rounding error set to zero."""
    xp = namespace(curves)
    noise = (abs(curves.values) <= curves.error) & xp.isfinite(curves.values)
    return replace(curves, values=zeroed(curves.values, noise))
