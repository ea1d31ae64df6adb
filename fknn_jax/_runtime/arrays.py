"""Helpers for code that meets both concrete and traced arrays.

Concrete arrays are padded and sliced with NumPy, because every new shape would cost JAX a
compilation.
"""

from collections.abc import Callable
from dataclasses import field
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""

BLOCK = 64
"""Cases are padded to a multiple of this, and searched in blocks of this many queries."""


def static(**options: Any) -> Any:
    """Mark a field of a registered dataclass as configuration rather than data."""
    return field(metadata={"static": True}, **options)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if anything is traced, otherwise NumPy."""
    return jnp if is_traced(*trees) else np


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """float64 if JAX has it enabled and some input is not a shorter float, else float32."""
    short = all(jnp.issubdtype(a.dtype, jnp.floating) and a.dtype.itemsize <= 4 for a in arrays)
    return np.dtype(np.float32 if short else jax.dtypes.canonicalize_dtype(np.float64))


def round_up(size: int, step: int) -> int:
    return -(-size // step) * step


def capacity(n: int) -> int:
    """The padded size for `n` cases. Similar sizes share one, and so share compiled programs."""
    return round_up(n, max(BLOCK, 2 ** (n.bit_length() - 4)))


def pad(array: AnyArray, size: int, fill: float | None = None, axis: int = -1) -> AnyArray:
    """Lengthen one axis to `size` with `fill`, or by repeating the last entry."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    if fill is None:
        return namespace(array).pad(array, widths, mode="edge")
    return namespace(array).pad(array, widths, constant_values=fill)


def vmap_or_call(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap`, except that a batch of one keeps XLA's faster unbatched kernels."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], stacked)))


def matmul(a: AnyArray, b: AnyArray) -> jax.Array:
    """A product in full precision, which accelerators do not use unless asked."""
    return jnp.matmul(a, b, precision="highest")


def einsum(subscripts: str, *operands: AnyArray) -> jax.Array:
    return jnp.einsum(subscripts, *operands, precision="highest")


def take(array: jax.Array, indices: AnyArray) -> jax.Array:
    """`array[indices]` without the bounds handling, for indices known to be valid."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
