"""Curves in working units, centred and differentiated, with a bound on their rounding error.

Arrays are time-major, (T, n): an interval is then a run of rows, and the cases fill the vector
lanes. The error bound is what lets the neighbour search tell a tie from a difference.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._runtime.arrays import AnyArray, matmul
from fknn_jax._runtime.compiling import compiled

View = tuple[bool, int]
"""Whether the curves are centred, and the order of the derivative."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Curves:
    """A block of curves as `SemiMetric.embed` gets them: centred and differentiated, one a column.

    Attributes:
        values: Shape (T, n), on the rising grid. All curves have been shifted and scaled alike to
            be of about size 1, which keeps their digits in float32.
        error: A bound on the rounding error of each value.
    """

    values: Float[Array, "T n"]
    error: Float[Array, "T n"]
    offset: Float[Array, ""]
    unit: Float[Array, ""]
    length: Int[Array, ""]
    count: Int[Array, ""]
    """How many rows and how many columns are not padding."""
    differenced: Bool[AnyArray, ""] = False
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Calculus:
    """The constants of one grid that centring and differentiating need."""

    averaging: Float[AnyArray, " T"]
    stencil: Float[AnyArray, "2 T"]
    step: Float[AnyArray, ""]
    length: Int[AnyArray, ""]


def resolution(dtype: np.dtype) -> float:
    """The relative error allowed for one rounded value. float64 can afford to be generous."""
    return float(np.finfo(dtype).eps) * (1 if dtype == np.float32 else 16)


@compiled(n_static=1)
def stack_views(
    views: tuple[View, ...],
    values: Float[Array, "T n"],
    offset: Float[Array, ""],
    unit: Float[Array, ""],
    count: Int[Array, ""],
    calculus: Calculus,
) -> Curves:
    """Every view of the curves, stacked along a new first axis."""
    given = float(np.finfo(np.float64).eps) * jnp.abs(offset)
    error = resolution(values.dtype) * jnp.abs(values) + given
    derivatives = [Curves(values, error, offset, unit, calculus.length, count)]
    for _ in range(max(order for _, order in views)):
        derivatives.append(_differentiate(derivatives[-1], calculus))
    chosen = [
        _centre(derivatives[0], calculus) if centred else derivatives[order]
        for centred, order in views
    ]
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(_silence, chosen))


def _centre(curves: Curves, calculus: Calculus) -> Curves:
    values = curves.values
    for _ in range(2):  # The second pass removes the rounding error of the first mean.
        values = values - matmul(calculus.averaging[None], values)
    error = jnp.maximum(curves.error, resolution(values.dtype) * jnp.abs(values))
    return replace(curves, values=values, error=error, offset=jnp.zeros_like(curves.offset))


def _differentiate(curves: Curves, calculus: Calculus) -> Curves:
    behind, ahead = calculus.stencil[:, :, None]
    x, e = (jnp.concatenate([a[:1], a, a[-1:]]) for a in (curves.values, curves.error))
    values = behind * (x[1:-1] - x[:-2]) + ahead * (x[2:] - x[1:-1])
    error = behind * e[:-2] + jnp.abs(behind - ahead) * e[1:-1] + ahead * e[2:]
    offset, unit = jnp.zeros_like(curves.offset), curves.unit / calculus.step
    return replace(curves, values=values, error=error, offset=offset, unit=unit, differenced=True)


def _silence(curves: Curves) -> Curves:
    """Set values that are nothing but rounding error to zero."""
    noise = (jnp.abs(curves.values) <= curves.error) & jnp.isfinite(curves.values)
    return replace(curves, values=jnp.where(noise, 0, curves.values))
