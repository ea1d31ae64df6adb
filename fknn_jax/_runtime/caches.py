"""In-memory caches for expensive results, stored on the object that the results belong to."""

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax

from fknn_jax._runtime.compiling import default_device

T = TypeVar("T")

MAX_BYTES = 512 * 2**20
"""The maximum total size of the arrays in one in-memory cache of a model.

Results that do not fit are computed again for every prediction, so a smaller limit saves memory but
can slow prediction down.
"""


class Cache:
    """A thread-safe cache of computed values, which stops adding entries at `MAX_BYTES` bytes.

    If two threads miss the same key at once, both compute the value.
    """

    def __init__(self) -> None:
        self._entries: dict[Hashable, Any] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def get_or_compute(self, key: Hashable, compute: Callable[[], T]) -> T:
        value = self._entries.get(key)
        if value is not None:
            return value
        value = compute()
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(value))
        with self._lock:
            if key not in self._entries and self._bytes + size <= MAX_BYTES:
                self._entries[key] = value
                self._bytes += size
        return value

    def get_or_compute_each(
        self, keys: Mapping[int, Hashable], compute: Callable[[list[int]], Iterable[T]]
    ) -> dict[int, T]:
        """Return the cached value for each index in `keys`, which maps indices to cache keys.

        All missing values are computed in one call of `compute`. It gets one index for each
        distinct missing key, and returns their values in that order.
        """
        missing = {key: index for index, key in keys.items() if key not in self}
        new = dict(zip(missing, compute([*missing.values()]), strict=True))
        return {
            index: self.get_or_compute(key, partial(new.__getitem__, key))
            for index, key in keys.items()
        }


class Caches:
    """A lookup from a name to an in-memory cache of results, which is created on first use.

    Each default JAX device gets separate caches. Pickling or copying drops all of them.
    """

    def __init__(self) -> None:
        self._by_name: dict[Hashable, Cache] = {}

    def __getitem__(self, name: Hashable) -> Cache:
        return self._by_name.setdefault((name, default_device()), Cache())

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Caches, ()
