"""Random keys as uint32 arrays, and random draws that are identical in NumPy and under a trace."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace

Key = UInt32[AnyArray, " words"]
"""A random key as 32-bit words: a JAX key's data, or an integer seed with its highest word first.
"""


def read_key(key: Any) -> Key:
    """Convert a JAX random key or a nonnegative integer, possibly traced, to uint32 words."""
    if isinstance(key, int | np.integer) and key >= 0:
        size = max(2, math.ceil(int(key).bit_length() / 32))
        return np.frombuffer(int(key).to_bytes(4 * size), ">u4").astype(np.uint32)
    if isinstance(key, jax.Array) and not key.ndim and jnp.issubdtype(key.dtype, jnp.integer):
        if not is_traced(key):
            return read_key(int(key))
        # Two shifts give the high word, and stay within the width of a 32-bit integer.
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
    """Convert a JAX random key or a nonnegative integer to a seed for NumPy's generators.

    NumPy draws random numbers without compiling anything. The key must not be traced.
    """
    if is_traced(key):
        raise TypeError("only fit takes a traced key; call this function outside jit")
    return seed_of_words(read_key(key))


def seed_of_words(key: Key) -> int:
    """Join the 32-bit words of a key into one integer seed, with the first word the highest."""
    return int.from_bytes(np.asarray(key).astype(">u4").tobytes())


def random_words(key: Key, stream: Any, size: int) -> UInt32[AnyArray, " size"]:
    """Return `size` distinct pseudo-random uint32 values, identical in NumPy and under a trace.

    Each value is a hash of `key`, the integer `stream` and its position, so different streams give
    unrelated draws from one key. `jax.random` is not used, because it would compile for every new
    size.
    """
    state = _scramble(namespace(stream).full(1, stream + 1).astype(np.uint32))
    for word in range(len(key)):
        state = _scramble(state + key[word : word + 1])
    return _scramble(_scramble(np.arange(size, dtype=np.uint32) + state) ^ state)


def _scramble(words: UInt32[AnyArray, " n"]) -> UInt32[AnyArray, " n"]:
    """Hash each word with MurmurHash3's finaliser, a bijection that mixes all of its bits."""
    words = (words ^ words >> 16) * np.uint32(0x85EBCA6B)
    words = (words ^ words >> 13) * np.uint32(0xC2B2AE35)
    return words ^ words >> 16
