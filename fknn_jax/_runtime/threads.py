"""Running many small compiled calls on all cores.

XLA splits large operations across cores, but not the short loops of a neighbour search. Compiled
calls and compilation release the interpreter lock, so plain threads fill the gap.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from operator import call
from typing import TypeVar

from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.progress import progress
from fknn_jax._runtime.settings import with_settings

T = TypeVar("T")

MOST_THREADS = 8


def on_cpu() -> bool:
    return default_device().platform == "cpu"


def n_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)


def run_all(tasks: Sequence[Callable[[], T]], label: str) -> list[T]:
    """The tasks' results, in order."""
    pool = ThreadPoolExecutor(n_threads())
    try:
        return list(progress(pool.map(call, map(with_settings, tasks)), len(tasks), label))
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(task: Callable[[], object]) -> None:
    """For work that only saves time later, and whose failure would show again then."""
    pool = ThreadPoolExecutor(1)
    pool.submit(with_settings(task))
    pool.shutdown(wait=False)


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """A value that the first thread to need it computes, while the others wait."""
    lock, cached = threading.Lock(), cache(compute)

    def value() -> T:
        with lock:
            return cached()

    return value
