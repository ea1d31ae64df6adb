"""What every semi-metric is: an embedding of each curve, followed by a distance."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._curves.grid import Grid, near_one
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import AnyArray, matmul
from fknn_jax.semimetrics._distances import Distance, Euclidean

Constants = dict[str, AnyArray]
"""A semi-metric's parameters on one grid, as arrays. Zeros appended to any axis must be inert."""


class Embedding(NamedTuple):
    features: Float[Array, "F n"]
    noise: Float[Array, " n"]
    """How far rounding may have moved each case."""


@dataclass(frozen=True)
class SemiMetric:
    """Base class of the semi-metrics, for annotations and `isinstance`.

    To use a function of your own, wrap it in `Feature` or `Custom`.
    """

    ignores_level: ClassVar[bool] = False  # Whether centring leaves every distance unchanged.

    def _constants(self, grid: Grid) -> Constants:
        """Everything that differs between members of this kind, so that they share a program."""
        return {}

    @staticmethod
    def _embed(constants: Constants, curves: Curves) -> Embedding:
        return Embedding(curves.values, norm(curves.error))

    def _distance(self, grid: Grid) -> Distance:
        return Euclidean()

    def _footprint(self, grid: Grid) -> Float[np.ndarray, " T"]:
        """How much each grid point matters, up to a factor."""
        return grid.weights

    def _kind(self) -> str:
        """The heading under which importance is summed."""
        return type(self).__name__

    def __str__(self) -> str:
        shown = [f for f in fields(self) if getattr(self, f.name) is not None]
        arguments = ", ".join(f"{f.name}={_short(getattr(self, f.name))}" for f in shown)
        return type(self).__name__ + (f"({arguments})" if arguments else "")

    def _set(self, **values: Any) -> None:
        """Replace fields by their checked, hashable forms."""
        for name, value in values.items():
            object.__setattr__(self, name, value)


def _short(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_short, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def number(value: Any, name: str) -> float:
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def interval(ends: Any) -> tuple[float, float]:
    """Two different ends in rising order. Users of a falling grid may give them either way."""
    if np.shape(ends) != (2,) or ends[0] == ends[1]:
        raise ValueError(f"an interval needs two different ends, not {ends!r}")
    start, stop = sorted(number(end, "an interval's end") for end in ends)
    return start, stop


def norm(x: Float[Array, "F n"]) -> Float[Array, " n"]:
    return jnp.sqrt(jnp.sum(x * x, axis=0))


def sampling(grid: Grid, positions: Any, weights: Float[np.ndarray, " F"]) -> Constants:
    """Constants with which `sample` reads each curve at `positions` and applies `weights`."""
    left, fraction = grid.locate(positions)
    right = np.minimum(left + 1, len(grid) - 1)
    return {"left": left, "right": right, "fraction": fraction, "weight": weights / weights.max()}


def sample(constants: Constants, curves: Curves) -> Embedding:
    def read(x: Float[Array, "T n"]) -> Float[Array, "F n"]:
        left, right = x[constants["left"]], x[constants["right"]]
        return (left + constants["fraction"][:, None] * (right - left)) * constants["weight"][
            :, None
        ]

    return Embedding(read(curves.values), norm(read(curves.error)))


def projection(matrix: Float[np.ndarray, "F T"]) -> Constants:
    """Constants with which `project` multiplies each curve by `matrix`."""
    return {"matrix": near_one(np.atleast_2d(matrix))}


def project(constants: Constants, curves: Curves) -> Embedding:
    matrix = constants["matrix"]
    features = matmul(matrix, curves.values)
    cancelled = jnp.abs(features) < 2 * matmul(jnp.abs(matrix), curves.error)
    features = jnp.where(cancelled, 0, features)
    gain = norm(matrix)[:, None]
    errors = gain * curves.error
    inherited = jnp.where(curves.differenced, errors.max(axis=0), norm(errors))
    own = resolution(features.dtype) * (norm(gain * curves.values) + 2 * norm(features))
    return Embedding(features, inherited + own)
