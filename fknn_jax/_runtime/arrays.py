"""Array helpers for code that must handle both concrete arrays and JAX tracers.

Concrete arrays are padded and sliced with NumPy, because JAX would compile for every new shape.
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
"""A NumPy array, a JAX array or a JAX tracer."""


def static(**options: Any) -> Any:
    """Declare a dataclass field that JAX treats as static metadata rather than as a pytree leaf."""
    return field(metadata={"static": True}, **options)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf of the given pytrees is a JAX tracer, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_mapped(array: Any) -> bool:
    """Whether `array` is backed by a memory-mapped file."""
    return isinstance(array, mmap.mmap) or (isinstance(array, np.ndarray) and is_mapped(array.base))


def namespace(*trees: Any) -> ModuleType:
    """Return `jax.numpy` if any leaf of the arguments is a JAX tracer, and otherwise `numpy`."""
    return jnp if is_traced(*trees) else np


def to_numpy(tree: Any) -> Any:
    """Convert every leaf of `tree` to a NumPy array, except for JAX tracers."""
    return jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), tree)


def stop_gradient(tree: Any) -> Any:
    """Apply `lax.stop_gradient` to the traced leaves of `tree`, and leave the rest unchanged."""
    if not is_traced(tree):
        return tree
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def zero_keeping_gradient(values: AnyArray, noise: AnyArray) -> AnyArray:
    """Set `values` to 0 where the mask `noise` is true, without changing their gradient.

    The mask marks values that are only rounding error. A real change in the input would still
    change those values, so their gradient is kept.
    """
    return values - stop_gradient(namespace(values, noise).where(noise, values, 0))


def on_device(tree: Any) -> Any:
    """Copy the arrays in `tree` to the device once, so that later calls need not copy them again.

    The tree is returned unchanged if it is traced or if a device mesh is active.
    """
    if is_traced(tree) or not jax.sharding.get_abstract_mesh().empty:
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(tree)


def working_dtype(*arrays: AnyArray) -> np.dtype:
    """The float type in which to compute with `arrays`.

    It is float32 if they are all floats of at most 32 bits, or if JAX has float64 disabled.
    Otherwise it is float64.
    """
    short = all(jnp.issubdtype(a.dtype, jnp.floating) and a.dtype.itemsize <= 4 for a in arrays)
    return np.dtype(np.float32 if short else jax.dtypes.canonicalize_dtype(np.float64))


def pad(array: AnyArray, size: int, fill: float | None = None, axis: int = -1) -> AnyArray:
    """Pad the end of one axis to length `size` with `fill`, or else by repeating the last entry."""
    xp, missing = namespace(array), size - array.shape[axis]
    if not missing:
        return array
    shape = list(array.shape)
    shape[axis] = missing
    if fill is None:
        last_entry = [slice(None)] * array.ndim
        last_entry[axis] = slice(-1, None)
        filler = array[tuple(last_entry)]
    else:
        filler = np.asarray(fill, array.dtype)
    return xp.concatenate([array, xp.broadcast_to(filler, shape)], axis)


def untouched_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Allocate zeros that use physical memory only where they are later written.

    The array is aligned to 64 bytes, so that JAX on a CPU can use it without a copy.
    """
    size = math.prod(shape) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    aligned_start = -raw.ctypes.data % 64
    return raw[aligned_start : aligned_start + size].view(dtype).reshape(shape)


def vmap_or_call(function: Callable[..., Any], *stacked: Any) -> Any:
    """Map `function` over the leading axis of the arguments, as `jax.vmap` does.

    A batch of size one is computed by a direct call, because XLA's unbatched kernels are faster.
    """
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.vmap(function)(*stacked)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], stacked)))


def matmul(a: AnyArray, b: AnyArray) -> jax.Array:
    """A matrix product in full precision, which accelerators do not use by default."""
    return jnp.matmul(a, b, precision="highest")


def summed(values: jax.Array, axis: int = -1) -> jax.Array:
    """Sum over the first or last axis by a product with ones, which is faster than XLA's sum."""
    ones = jnp.ones(values.shape[axis], values.dtype)
    return matmul(values, ones) if axis else matmul(ones[None], values)[0]


def einsum(subscripts: str, *operands: AnyArray) -> jax.Array:
    """`jnp.einsum` in full precision, which accelerators do not use by default."""
    return jnp.einsum(subscripts, *operands, precision="highest")


def take(array: jax.Array, indices: AnyArray) -> jax.Array:
    """`array[indices]` without bounds handling, for nonnegative indices known to be in range."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_at(array: jax.Array, start: AnyArray, size: int) -> jax.Array:
    """Return `array[start : start + size]` for a traced `start`, using a gather.

    XLA's CPU backend does not vectorise code that it fuses with a dynamic slice, pad or
    concatenation, and such code takes about five times as long. A gather makes a copy, which avoids
    this.
    """
    return take(array, start + np.arange(size, dtype=np.int32))


def rows_from(array: jax.Array, start: AnyArray, size: int, axis: int = 0) -> jax.Array:
    """Take `size` entries along `axis` as a dynamic slice, from a nonnegative traced `start`."""
    return jax.lax.dynamic_slice_in_dim(array, start, size, axis, allow_negative_indices=False)


def with_rows(array: jax.Array, start: AnyArray, rows: jax.Array, axis: int = 0) -> jax.Array:
    """A copy of `array` with `rows` written along `axis`, from a nonnegative traced `start`."""
    return jax.lax.dynamic_update_slice_in_dim(
        array, rows, start, axis, allow_negative_indices=False
    )
