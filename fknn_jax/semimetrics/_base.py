"""What every semi-metric is: an embedding of each curve, followed by a distance."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import AnyArray, is_traced
from fknn_jax._runtime.checks import number
from fknn_jax._runtime.linear import root
from fknn_jax._runtime.subclasses import alias_hooks
from fknn_jax.semimetrics._distances import Distance, Euclidean
from fknn_jax.semimetrics._joining import Join

Constants = dict[str, AnyArray]
"""A semi-metric's parameters on one grid, as arrays. Zeros appended to any axis must be inert."""


class Embedding(NamedTuple):
    """What a semi-metric makes of the curves.

    Attributes:
        features: Shape (F, n).
        noise: How far rounding may have moved each case, shape (n,). Distances that differ by
            less are tied. By default it is the rounding of the features themselves.
    """

    features: Float[Array, "F n"]
    noise: Float[AnyArray, " n"] = None


@dataclass(frozen=True)
class SemiMetric:
    """Base class of the semi-metrics: an embedding of each curve, followed by a distance.

    A subclass is a frozen dataclass that overrides some of the methods below. For a function
    without parameters, `Feature` or `Custom` is shorter.

    Attributes:
        ignores_level: Whether centring leaves every distance unchanged, and can be skipped.
    """

    ignores_level: ClassVar[bool] = False
    _join: ClassVar[Join] = Join()
    """In a joint member, `embed` gets each channel, and this makes one set of their features."""

    def __init_subclass__(cls) -> None:
        alias_hooks(cls, _FORMER_NAMES)

    def constants_on(self, grid: Grid) -> Constants:
        """All that `embed` needs from the fields and the grid, as a dict of NumPy arrays.

        Members that differ only here share a program, for which zeros may be appended to any axis.
        """
        return {}

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        """The features of each curve, in JAX. They must not depend on the other curves."""
        return Embedding(curves.values, norm(curves.error))

    def distance_on(self, grid: Grid) -> Distance:
        """How features are compared: `Euclidean()`, `Manhattan()` or, for one, `Scalar()`."""
        return Euclidean()

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        """How much each grid point matters, up to a factor, for `importance_along_grid`."""
        return grid.weights

    def heading(self) -> str:
        """The name under which `importance_by` sums this kind."""
        return type(self).__name__

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        """`distance_on` for the joined features of that many channels."""
        return self.distance_on(grid).across(channels)

    def __str__(self) -> str:
        shown = [f for f in fields(self) if getattr(self, f.name) is not None]
        arguments = ", ".join(f"{f.name}={_short(getattr(self, f.name))}" for f in shown)
        return type(self).__name__ + (f"({arguments})" if arguments else "")

    def _set(self, **values: Any) -> None:
        """Replace fields by their checked, hashable forms."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


_FORMER_NAMES = {
    "constants_on": "_constants",
    "embed": "_embed",
    "distance_on": "_distance",
    "footprint_on": "_footprint",
    "heading": "_kind",
}
alias_hooks(SemiMetric, _FORMER_NAMES)


def join_of(metric: SemiMetric) -> Join:
    return metric._join


def distance_of_channels(metric: SemiMetric, grid: Grid, channels: int) -> Distance:
    return metric._distance_across(grid, channels) if channels > 1 else metric.distance_on(grid)


def _short(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def interval(ends: Any) -> tuple[float, float]:
    """Two different ends in rising order. Users of a falling grid may give them either way."""
    if is_traced(ends):
        return jnp.minimum(*ends), jnp.maximum(*ends)  # type: ignore[return-value]
    if np.shape(ends) != (2,) or ends[0] == ends[1]:
        raise ValueError(f"an interval needs two different ends, not {ends!r}")
    start, stop = sorted(number(end, "an interval's end") for end in ends)
    return start, stop


def norm(x: Float[Array, "F n"]) -> Float[Array, " n"]:
    return root(jnp.sum(x * x, axis=0))


Embed = Callable[[Constants, Curves], Embedding]
E = TypeVar("E", bound=Embed)

ANY_LENGTH: set[Embed] = set()


def any_length(embed: E) -> E:
    """Mark an embedding that takes curves with rows appended, so that all grids can share it."""
    ANY_LENGTH.add(embed)
    return embed
