"""The base class of the semi-metrics, and helpers that its subclasses share.

A semi-metric has two steps: an embedding maps each curve to a vector of features, and a distance
compares those vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import AnyArray, is_traced
from fknn_jax._runtime.checks import read_number
from fknn_jax._runtime.linear import safe_sqrt
from fknn_jax._runtime.subclasses import alias_hooks
from fknn_jax.semimetrics._distances import Distance, Euclidean
from fknn_jax.semimetrics._joining import Join

Constants = dict[str, AnyArray]
"""The arrays that a semi-metric precomputes from its parameters and the grid, by name.

They may be padded with zeros along any axis, which must not change the distances.
"""


class Embedding(NamedTuple):
    """The feature vectors that a semi-metric computes from n curves, with their rounding error.

    Attributes:
        features: The F features of each curve, of shape (F, n).
        noise: A bound on how far rounding may have moved each curve's feature vector, of shape
            (n,). Distances that differ by about this much or less count as tied. If it is None,
            only the rounding of the features themselves is allowed for.
    """

    features: Float[Array, "F n"]
    noise: Float[AnyArray, " n"] = None


@dataclass(frozen=True)
class SemiMetric:
    """The base class of the semi-metrics, which measure how different two curves are.

    A semi-metric maps each curve to a vector of features (`embed`), and then takes a distance
    between those vectors (`distance_on`). To write one, define a frozen dataclass that inherits
    from this class and overrides some of its methods. For a function without parameters, `Feature`
    or `Custom` is shorter.

    Attributes:
        ignores_level: Whether adding a constant to a curve leaves its distances unchanged. If so,
            centring the curves has no effect and is skipped.
    """

    ignores_level: ClassVar[bool] = False
    _join: ClassVar[Join] = Join()
    """How the feature vectors of several channels are merged into one, for an ensemble member that
    compares the channels jointly.

    `embed` computes a vector from each channel separately, and this object merges the results.
    """

    def __init_subclass__(cls) -> None:
        alias_hooks(cls, _FORMER_NAMES)

    def constants_on(self, grid: Grid) -> Constants:
        """Return the arrays that `embed` needs, computed from this semi-metric's fields and grid.

        Semi-metrics of one class share one compiled `embed`, so their parameters can reach it only
        through these arrays. To give the arrays a common shape, zeros may be appended to any axis.

        Args:
            grid: The positions at which the curves are observed.

        Returns:
            A dict of NumPy arrays, which is empty by default.
        """
        return {}

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        """Compute the feature vector of each curve, in JAX. By default it is the curve itself.

        The features of a curve must not depend on the other curves.

        Args:
            constants: The arrays from `constants_on`, possibly padded with zeros.
            curves: The preprocessed curves, one in each column.

        Returns:
            The features, of shape (F, n), and optionally a bound on their rounding error.
        """
        return Embedding(curves.values, norm(curves.error))

    def distance_on(self, grid: Grid) -> Distance:
        """Return the distance by which the feature vectors of curves on `grid` are compared.

        It is `Euclidean()` (the default), `Manhattan()`, or `Scalar()` if there is a single
        feature.
        """
        return Euclidean()

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        """Return a weight for each grid point that says how much this semi-metric depends on it.

        To show which parts of a curve a model uses, `importance_along_grid` spreads an ensemble
        member's importance over the grid in proportion to these weights. The default,
        `grid.weights`, spreads it evenly along the curve.
        """
        return grid.weights

    def heading(self) -> str:
        """Return the label under which `importance_by` adds up the importance of ensemble members
        with this kind of semi-metric.

        By default it is the name of the class.
        """
        return type(self).__name__

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        """Return the distance between feature vectors that combine `channels` channels."""
        return self.distance_on(grid).across(channels)

    def __str__(self) -> str:
        shown = [f for f in fields(self) if getattr(self, f.name) is not None]
        arguments = ", ".join(f"{f.name}={_format_value(getattr(self, f.name))}" for f in shown)
        name = type(self).__name__
        return f"{name}({arguments})" if arguments else name

    def _set(self, **values: Any) -> None:
        """Overwrite fields of this frozen dataclass, to store their validated, hashable forms."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


_FORMER_NAMES = {
    "constants_on": "_constants",
    "embed": "_embed",
    "distance_on": "_distance",
    "footprint_on": "_footprint",
    "heading": "_kind",
}
"""The private name that each overridable method had in release 0.1.

Subclasses that define or call a method by that name keep working.
"""
alias_hooks(SemiMetric, _FORMER_NAMES)


def join_of(metric: SemiMetric) -> Join:
    """Return the object that merges the feature vectors which `metric` computes from each of
    several channels into one vector per case.
    """
    return metric._join


def distance_of_channels(metric: SemiMetric, grid: Grid, channels: int) -> Distance:
    """Return the distance that the semi-metric uses in a member with `channels` channels."""
    if channels > 1:
        return metric._distance_across(grid, channels)
    return metric.distance_on(grid)


def _format_value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_format_value, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def interval(ends: Any) -> tuple[float, float]:
    """Validate the two ends of an interval, and return them in rising order."""
    if is_traced(ends):
        return jnp.minimum(*ends), jnp.maximum(*ends)  # type: ignore[return-value]
    if np.shape(ends) != (2,) or ends[0] == ends[1]:
        raise ValueError(f"an interval needs two different ends, not {ends!r}")
    start, stop = sorted(read_number(end, "an interval's end") for end in ends)
    return start, stop


def norm(x: Float[Array, "F n"]) -> Float[Array, " n"]:
    """Return the Euclidean norm of each column."""
    return safe_sqrt(jnp.sum(x * x, axis=0))


Embed = Callable[[Constants, Curves], Embedding]
E = TypeVar("E", bound=Embed)

ANY_LENGTH: set[Embed] = set()
"""The `embed` functions, which map curves to feature vectors, that accept curves padded beyond
their true length. Grids of different lengths share one compiled program for these.
"""


def any_length(embed: E) -> E:
    """Mark a function from curves to feature vectors as accepting curves with padding at the end.

    Grids of different lengths can then share one compiled program for it. Use it as a decorator.
    """
    ANY_LENGTH.add(embed)
    return embed
