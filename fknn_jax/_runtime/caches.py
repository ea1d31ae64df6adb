"""Results that are expensive to compute again, kept on the object that they belong to."""

import threading
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, TypeVar

import jax

from fknn_jax._runtime.compiling import default_device

T = TypeVar("T")

MOST_BYTES = 512 * 2**20
"""For one model. What does not fit is learned again for every prediction."""


class Cache:
    """Safe to use from several threads. Two that miss at once both compute the value."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, Any] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._entries

    def get_or_compute(self, key: Hashable, compute: Callable[[], T]) -> T:
        if (value := self._entries.get(key)) is not None:
            return value
        value = compute()
        size = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(value))
        with self._lock:
            if key not in self._entries and self._bytes + size <= MOST_BYTES:
                self._entries[key] = value
                self._bytes += size
        return value

    def get_or_compute_each(
        self, keys: Mapping[int, Hashable], compute: Callable[[list[int]], Iterable[T]]
    ) -> dict[int, T]:
        """`compute` is called once, with one of the numbers for each key that is missing."""
        missing = {key: number for number, key in keys.items() if key not in self}
        new = dict(zip(missing, compute([*missing.values()]), strict=True))
        return {
            number: self.get_or_compute(key, partial(new.__getitem__, key))
            for number, key in keys.items()
        }


class Caches:
    """One `Cache` for each topic and device. A pickled or copied one is empty."""

    def __init__(self) -> None:
        self._by_topic: dict[Hashable, Cache] = {}

    def __getitem__(self, topic: Hashable) -> Cache:
        return self._by_topic.setdefault((topic, default_device()), Cache())

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Caches, ()
