"""The linear embeddings: values at positions, averages of runs of points, and projections."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._curves.grid import Grid, near_one, trapezoid
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import matmul, namespace, pad, take, zeroed
from fknn_jax._runtime.loops import repeat
from fknn_jax._runtime.sizes import loose_padded_size
from fknn_jax.semimetrics._base import Constants, Embedding, any_length, norm


def loosely_padded(grid: Grid, **vectors: np.ndarray) -> Constants:
    """With zeros appended up to a standard size, if the grid asks for that."""
    return {
        key: pad(a, loose_padded_size(len(a)), 0) if grid.loose else a for key, a in vectors.items()
    }


def sampling(grid: Grid, positions: Any, weights: Float[np.ndarray, " F"]) -> Constants:
    """Constants with which `sample` reads each curve at `positions` and applies `weights`."""
    left, fraction = grid.locate(positions)
    right = namespace(left).minimum(left + 1, len(grid) - 1)
    return loosely_padded(
        grid, left=left, right=right, fraction=fraction, weight=weights / weights.max()
    )


@any_length
def sample(constants: Constants, curves: Curves) -> Embedding:
    def at_positions(x: Float[Array, "T n"]) -> Float[Array, "F n"]:
        left, right = take(x, constants["left"]), take(x, constants["right"])
        between = left + constants["fraction"][:, None] * (right - left)
        return between * constants["weight"][:, None]

    return Embedding(at_positions(curves.values), norm(at_positions(curves.error)))


def runs(grid: Grid, start: float, stop: float, most: int) -> Constants:
    """Constants with which `average` gives the means of at most `most` runs of grid points.

    The runs cover an interval, whose ends move to the nearest points. Their weights make the
    Euclidean distance an L2 distance.
    """
    left, fraction = grid.locate([start, stop])
    first, last = left + (fraction > 0.5)
    size = last + 1 - first
    edges = np.arange(min(most, size) + 1) * size // min(most, size)
    weights = np.sqrt(np.add.reduceat(trapezoid(grid.points[first : last + 1]), edges[:-1]))
    return loosely_padded(
        grid, first=first + edges[:-1], size=np.diff(edges), weight=weights / weights.max()
    )


@any_length
def average(constants: Constants, curves: Curves) -> Embedding:
    first, size, weight = constants["first"], constants["size"], constants["weight"][:, None]
    base = take(curves.values, first)

    def add(step: Array, total: Float[Array, "F n"]) -> Array:
        return total + (
            take(curves.values, jnp.where(step + 1 < size, first + step + 1, first)) - base
        )

    total = repeat(size.max() - 1, len(curves.values), add, jnp.zeros_like(base))
    values = weight * (base + total / jnp.maximum(size, 1)[:, None].astype(base.dtype))
    return Embedding(
        values,
        norm(
            weight * take(curves.error, first)
            + (size > 1)[:, None] * resolution(base.dtype) * abs(values)
        ),
    )


@any_length
def read(constants: Constants, curves: Curves) -> Embedding:
    """Whichever of the three the constants were made for."""
    kind = project if "matrix" in constants else average if "first" in constants else sample
    return kind(constants, curves)


def projection(grid: Grid, matrix: Float[np.ndarray, "F T"]) -> Constants:
    """Constants with which `project` multiplies each curve by `matrix`."""
    return {"matrix": pad(near_one(namespace(matrix).atleast_2d(matrix)), grid.rows, 0)}


@any_length
def project(constants: Constants, curves: Curves) -> Embedding:
    matrix = constants["matrix"]
    features = matmul(matrix, curves.values)
    cancelled = jnp.abs(features) < 2 * matmul(jnp.abs(matrix), curves.error)
    features = zeroed(features, cancelled)
    gain = norm(matrix)[:, None]
    errors = gain * curves.error
    inherited = jnp.where(curves.differenced, errors.max(axis=0), norm(errors))
    own = resolution(features.dtype) * (norm(gain * curves.values) + 2 * norm(features))
    return Embedding(features, inherited + own)
