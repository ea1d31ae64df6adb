"""Random keys as arrays, and random draws that are the same in NumPy and under a trace."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace

Key = UInt32[AnyArray, " words"]
"""The words of a JAX key, or those of an integer with the most significant first."""


def read_key(key: Any) -> Key:
    """The words of a JAX key or of a nonnegative integer, either of which may be traced."""
    if isinstance(key, int | np.integer) and key >= 0:
        size = max(2, -(-int(key).bit_length() // 32))
        return np.frombuffer(int(key).to_bytes(4 * size), ">u4").astype(np.uint32)
    if isinstance(key, jax.Array) and not key.ndim and jnp.issubdtype(key.dtype, jnp.integer):
        if not is_traced(key):
            return read_key(int(key))
        return jnp.stack([key >> 16 >> 16, key]).astype(np.uint32)
    try:
        if is_traced(key):
            return jax.random.key_data(key).ravel()
        with jax.ensure_compile_time_eval():
            return np.asarray(jax.random.key_data(key)).ravel()
    except (TypeError, ValueError, AttributeError):
        raise TypeError(
            f"key must be a JAX random key or a nonnegative integer, not {key!r}"
        ) from None


def seed_of(key: Any) -> int:
    """A JAX key or an integer as a seed for NumPy, which draws without compiling anything."""
    if is_traced(key):
        raise TypeError("only fit takes a traced key; call this function outside jit")
    return seed_of_words(read_key(key))


def seed_of_words(key: Key) -> int:
    return int.from_bytes(np.asarray(key).astype(">u4").tobytes())


def random_words(key: Key, stream: Any, size: int) -> UInt32[AnyArray, " size"]:
    """Distinct random words. Each depends only on the key, the stream's number and its place.

    They are a hash of a counter. `jax.random` would compile a program for every new size.
    """
    state = _scramble(namespace(stream).full(1, stream + 1).astype(np.uint32))
    for word in range(len(key)):
        state = _scramble(state + key[word : word + 1])
    return _scramble(_scramble(np.arange(size, dtype=np.uint32) + state) ^ state)


def _scramble(words: UInt32[AnyArray, " n"]) -> UInt32[AnyArray, " n"]:
    """The finaliser of MurmurHash3: a bijection in which each bit affects all others."""
    words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
    words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
    return words ^ words >> 16
