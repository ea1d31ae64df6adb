"""Reductions over labelled segments, in NumPy for concrete arrays and in JAX under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._runtime.arrays import AnyArray, is_traced


def segment_sum(
    values: Float[AnyArray, "... n"], segments: Int[AnyArray, " n"], size: int
) -> Float[AnyArray, "... size"]:
    """Sum the values of each segment along the last axis. An empty segment sums to 0."""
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
    """The smallest value of each segment. That of an empty segment is infinite."""
    if is_traced(values, segments):
        return jax.ops.segment_min(jnp.asarray(values), segments, size)
    smallest = np.full(size, np.inf, values.dtype)
    np.minimum.at(smallest, segments, values)
    return smallest


def segments_of(values: Int[AnyArray, " n"]) -> tuple[Int[AnyArray, " n"], int]:
    """Number the distinct values from 0, in rising order, and say how many there can be.

    Under a trace their number is unknown, so the second result is then `n`.
    """
    if is_traced(values):
        return jnp.unique_inverse(values, size=len(values))[1], len(values)
    distinct, segments = np.unique_inverse(values)
    return segments, len(distinct)
