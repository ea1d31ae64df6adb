"""Helpers for code that meets both concrete and traced arrays.

Concrete arrays are padded and sliced with NumPy, because every new shape would cost JAX a
compilation.
"""

import math
import mmap
from collections.abc import Callable
from dataclasses import field
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

AnyArray: TypeAlias = Any
"""A NumPy array, a JAX array or a tracer."""


def static(**options: Any) -> Any:
    """Mark a field of a registered dataclass as configuration rather than data."""
    return field(metadata={"static": True}, **options)


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_mapped(array: Any) -> bool:
    """Whether it is a view of a file."""
    return isinstance(array, mmap.mmap) or (isinstance(array, np.ndarray) and is_mapped(array.base))


def namespace(*trees: Any) -> ModuleType:
    """`jax.numpy` if anything is traced, otherwise NumPy."""
    return jnp if is_traced(*trees) else np


def to_numpy(tree: Any) -> Any:
    """With NumPy arrays in the place of all that are not traced."""
    return jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), tree)


def stop_gradient(tree: Any) -> Any:
    """Hold the traced arrays constant under differentiation. Concrete ones stay concrete."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def zeroed(values: AnyArray, noise: AnyArray) -> AnyArray:
    """With 0 where they are only `noise`. Their gradient stays, since a real change would show."""
    return values - stop_gradient(namespace(values, noise).where(noise, values, 0))


def placed(tree: Any) -> Any:
    """On the device, so that the many calls that take it need not copy it there."""
    if is_traced(tree) or not jax.sharding.get_abstract_mesh().empty:
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """float64 if JAX has it enabled and some input is not a shorter float, else float32."""
    short = all(jnp.issubdtype(a.dtype, jnp.floating) and a.dtype.itemsize <= 4 for a in arrays)
    return np.dtype(np.float32 if short else jax.dtypes.canonicalize_dtype(np.float64))


def pad(array: AnyArray, size: int, fill: float | None = None, axis: int = -1) -> AnyArray:
    """Lengthen one axis to `size` with `fill`, or by repeating the last entry."""
    xp, missing = namespace(array), size - array.shape[axis]
    if not missing:
        return array
    shape = list(array.shape)
    shape[axis] = missing
    filler = (
        array[(*[slice(None)] * (axis % array.ndim), slice(-1, None))]
        if fill is None
        else np.asarray(fill, array.dtype)
    )
    return xp.concatenate([array, xp.broadcast_to(filler, shape)], axis)


def untouched_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that take memory only where they are written, aligned so that JAX needs no copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def vmap_or_call(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap`, except that a batch of one keeps XLA's faster unbatched kernels."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], stacked)))


def matmul(a: AnyArray, b: AnyArray) -> jax.Array:
    """A product in full precision, which accelerators do not use unless asked."""
    return jnp.matmul(a, b, precision="highest")


def summed(values: jax.Array, axis: int = -1) -> jax.Array:
    """Over the first or the last axis, as a product: XLA's own sum is several times as slow."""
    ones = jnp.ones(values.shape[axis], values.dtype)
    return matmul(values, ones) if axis else matmul(ones[None], values)[0]


def einsum(subscripts: str, *operands: AnyArray) -> jax.Array:
    return jnp.einsum(subscripts, *operands, precision="highest")


def take(array: jax.Array, indices: AnyArray) -> jax.Array:
    """`array[indices]` without the bounds handling, for indices known to be valid."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_at(array: jax.Array, start: AnyArray, size: int) -> jax.Array:
    """Like `rows_from`, but as a copy: XLA vectorises nothing that it fuses with a traced slice."""
    return take(array, start + np.arange(size, dtype=np.int32))


def rows_from(array: jax.Array, start: AnyArray, size: int, axis: int = 0) -> jax.Array:
    """`array[start : start + size]` for a traced, nonnegative `start`."""
    return jax.lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def with_rows(array: jax.Array, start: AnyArray, rows: jax.Array, axis: int = 0) -> jax.Array:
    return jax.lax.dynamic_update_slice_in_dim(
        array, rows, start, axis, allow_negative_indices=False
    )
