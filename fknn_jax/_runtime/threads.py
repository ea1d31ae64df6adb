"""Thread pools that spread many small compiled calls over the CPU's cores.

XLA parallelises large operations, but not the short loops of a neighbour search. Compiled calls and
compilation release Python's global interpreter lock, so ordinary threads can run them in parallel.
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

MAX_THREADS = 8
"""The maximum number of worker threads.

Each thread needs working memory and competes for the interpreter lock, but a lower limit leaves
cores idle on large machines.
"""


def on_cpu() -> bool:
    return default_device().platform == "cpu"


def n_threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_THREADS)


def run_all(tasks: Sequence[Callable[[], T]], label: str) -> list[T]:
    """Run `tasks` in a thread pool with the caller's JAX settings, and return results in order.

    `label` is the text of the progress bar.
    """
    pool = ThreadPoolExecutor(n_threads())
    try:
        return list(progress(pool.map(call, map(with_settings, tasks)), len(tasks), label))
    finally:
        pool.shutdown(cancel_futures=True)


def in_background(task: Callable[[], object]) -> None:
    """Start `task` in another thread, and ignore its result and any exception.

    Use it only for work that saves time later, such as compiling ahead, where a failure would recur
    and be reported when the result is really needed.
    """
    pool = ThreadPoolExecutor(1)
    pool.submit(with_settings(task))
    pool.shutdown(wait=False)


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """Wrap `compute` so that it runs only on the first call, and later calls reuse the result.

    The wrapper is thread-safe: while one thread computes the value, the others wait for it.
    """
    lock, cached = threading.Lock(), cache(compute)

    def value() -> T:
        with lock:
            return cached()

    return value
