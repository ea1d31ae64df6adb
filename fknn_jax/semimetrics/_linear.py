"""Feature vectors that are linear in the curve: interpolated values, bin means and projections.

Each is a pair of functions. `sampling`, `binning` and `projection` precompute constants from the
grid, and `sample`, `average` and `project` apply those constants to curves in JAX.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._curves.grid import Grid, normalise_magnitude, trapezoid
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import matmul, namespace, pad, take, zero_keeping_gradient
from fknn_jax._runtime.loops import repeat
from fknn_jax._runtime.sizes import loose_padded_size
from fknn_jax.semimetrics._base import Constants, Embedding, any_length, norm


def loosely_padded(grid: Grid, **vectors: np.ndarray) -> Constants:
    """Return the vectors as a dict, padded with zeros to a standard length if `grid.loose` is set.

    The padding lets data sets of different sizes share compiled programs.
    """
    return {
        key: pad(a, loose_padded_size(len(a)), 0) if grid.loose else a for key, a in vectors.items()
    }


def sampling(grid: Grid, positions: Any, weights: Float[np.ndarray, " F"]) -> Constants:
    """Return the constants with which `sample` interpolates curves at `positions`.

    Each interpolated value will be multiplied by its entry of `weights`, scaled to a maximum of 1.
    """
    left, fraction = grid.locate(positions)
    right = namespace(left).minimum(left + 1, len(grid) - 1)
    return loosely_padded(
        grid, left=left, right=right, fraction=fraction, weight=weights / weights.max()
    )


@any_length
def sample(constants: Constants, curves: Curves) -> Embedding:
    """Return each curve's linearly interpolated values at fixed positions, times fixed weights.

    `constants` holds the positions and the weights, as `sampling` prepared them.
    """

    def at_positions(x: Float[Array, "T n"]) -> Float[Array, "F n"]:
        left, right = take(x, constants["left"]), take(x, constants["right"])
        between = left + constants["fraction"][:, None] * (right - left)
        return between * constants["weight"][:, None]

    return Embedding(at_positions(curves.values), norm(at_positions(curves.error)))


def binning(grid: Grid, start: float, stop: float, max_bins: int) -> Constants:
    """Return the constants with which `average` reduces an interval to at most `max_bins` means.

    The ends of the interval move to the nearest grid points, and the points in it are divided into
    consecutive bins of nearly equal size. Each bin is weighted by the square root of its width, so
    that the Euclidean distance between the weighted means approximates the L2 distance.
    """
    left, fraction = grid.locate([start, stop])
    first, last = left + (fraction > 0.5)
    size = last + 1 - first
    bins = min(max_bins, size)
    edges = np.arange(bins + 1) * size // bins
    weights = np.sqrt(np.add.reduceat(trapezoid(grid.points[first : last + 1]), edges[:-1]))
    return loosely_padded(
        grid, first=first + edges[:-1], size=np.diff(edges), weight=weights / weights.max()
    )


@any_length
def average(constants: Constants, curves: Curves) -> Embedding:
    """Return each curve's mean in each bin of consecutive grid points, times the bin's weight.

    `constants` holds the bins and their weights, as `binning` prepared them.
    """
    first, size, weight = constants["first"], constants["size"], constants["weight"][:, None]
    base = take(curves.values, first)

    def add(step: Array, total: Float[Array, "F n"]) -> Array:
        # Summing differences from the bin's first value loses fewer digits. A bin that has no
        # more points rereads its first one, and so adds 0.
        rows = jnp.where(step + 1 < size, first + step + 1, first)
        return total + (take(curves.values, rows) - base)

    total = repeat(size.max() - 1, len(curves.values), add, jnp.zeros_like(base))
    values = weight * (base + total / jnp.maximum(size, 1)[:, None].astype(base.dtype))
    inherited = weight * take(curves.error, first)
    rounding = (size > 1)[:, None] * resolution(base.dtype) * abs(values)
    return Embedding(values, norm(inherited + rounding))


@any_length
def linear_embedding(constants: Constants, curves: Curves) -> Embedding:
    """Map each curve to a vector of interpolated values, bin means or products with a matrix.

    The keys of `constants` decide whether `sample`, `average` or `project` is applied.
    """
    if "matrix" in constants:
        return project(constants, curves)
    if "first" in constants:
        return average(constants, curves)
    return sample(constants, curves)


def projection(grid: Grid, matrix: Float[np.ndarray, "F T"]) -> Constants:
    """Return the constants with which `project` multiplies each curve by `matrix`.

    The matrix is rescaled by a power of two, which does not change the order of the distances.
    """
    return {"matrix": pad(normalise_magnitude(namespace(matrix).atleast_2d(matrix)), grid.rows, 0)}


@any_length
def project(constants: Constants, curves: Curves) -> Embedding:
    """Multiply each curve by `constants["matrix"]`, and bound the result's rounding error.

    A product that is smaller than its possible rounding error is set to 0.
    """
    matrix = constants["matrix"]
    features = matmul(matrix, curves.values)
    cancelled = jnp.abs(features) < 2 * matmul(jnp.abs(matrix), curves.error)
    features = zero_keeping_gradient(features, cancelled)
    gain = norm(matrix)[:, None]
    errors = gain * curves.error
    inherited = jnp.where(curves.differenced, errors.max(axis=0), norm(errors))
    rounding = resolution(features.dtype) * (norm(gain * curves.values) + 2 * norm(features))
    return Embedding(features, inherited + rounding)
