"""Sums and minima by integer label (segment), in NumPy for concrete arrays and in JAX if traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.arrays import AnyArray, is_traced


def segment_sum(
    values: Float[AnyArray, "... n"], segments: Int[AnyArray, " n"], size: int
) -> Float[AnyArray, "... size"]:
    """Sum `values` along the last axis by their labels in `segments`, from 0 to `size` − 1.

    A label that does not occur gets the sum 0.
    """
    if is_traced(values, segments):
        return jax.ops.segment_sum(jnp.asarray(values).T, segments, size).T
    if values.ndim == 1:
        return np.bincount(segments, values, size).astype(values.dtype, copy=False)
    order = np.argsort(segments, kind="stable")
    filled, starts = np.unique(segments[order], return_index=True)
    sums = np.zeros((*values.shape[:-1], size), values.dtype)
    sums[..., filled] = np.add.reduceat(values[..., order], starts, axis=-1)
    return sums


def segment_min(
    values: Float[AnyArray, " n"], segments: Int[AnyArray, " n"], size: int
) -> Float[AnyArray, " size"]:
    """The minimum of `values` for each label in `segments`, from 0 to `size` − 1.

    A label that does not occur gets infinity.
    """
    if is_traced(values, segments):
        return jax.ops.segment_min(jnp.asarray(values), segments, size)
    smallest = np.full(size, np.inf, values.dtype)
    np.minimum.at(smallest, segments, values)
    return smallest


def segments_of(values: Int[AnyArray, " n"]) -> tuple[Int[AnyArray, " n"], int]:
    """Relabel the distinct `values` as 0, 1, … in ascending order; return the labels and a count.

    The count is the number of distinct values. Under a trace that number is unknown, so the count
    is its upper bound, `len(values)`.
    """
    if is_traced(values):
        return jnp.unique_inverse(values, size=len(values))[1], len(values)
    distinct, segments = np.unique_inverse(values)
    return segments, len(distinct)
