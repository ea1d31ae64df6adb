"""Thread pools that spread many small compiled calls over the CPU's cores.

XLA parallelises large operations, but not the short loops of a neighbour search. Compiled calls and
compilation release Python's global interpreter lock, so ordinary threads can run them in parallel.
"""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import TypeVar

from fknn_jax._runtime.compiling import default_device
from fknn_jax._runtime.interrupts import cancellable
from fknn_jax._runtime.limits import cpu_quota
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
    """Return the number of worker threads.

    It is `FKNN_NUM_THREADS` if that is set. Otherwise it is the number of cores that this process
    may use, but at most `OMP_NUM_THREADS`, its CPU quota and `MAX_THREADS`.
    """
    chosen = os.environ.get("FKNN_NUM_THREADS", "").strip()
    if chosen:
        if not chosen.isdecimal() or int(chosen) < 1:
            raise ValueError(f"FKNN_NUM_THREADS must be a whole number from 1, not {chosen!r}")
        return int(chosen)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    openmp = int(outermost) if outermost.isdecimal() else 0
    return int(min(cores or 1, openmp or MAX_THREADS, cpu_quota(), MAX_THREADS))


def run_all(tasks: Sequence[Callable[[], T]], label: str) -> list[T]:
    """Run `tasks` in a thread pool with the caller's JAX settings, and return results in order.

    `label` is the text of the progress bar. After an error or an interrupt, the tasks that are
    running stop at their next compiled call, and are not waited for.
    """
    pool, cancelled = ThreadPoolExecutor(n_threads()), threading.Event()
    try:
        results = pool.map(partial(cancellable, cancelled=cancelled), map(with_settings, tasks))
        return list(progress(results, len(tasks), label))
    finally:
        cancelled.set()
        pool.shutdown(wait=False, cancel_futures=True)


def in_background(task: Callable[[], T]) -> Future[T]:
    """Start `task` in another thread with the caller's JAX settings, and return its future."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(with_settings(task))
    pool.shutdown(wait=False)
    return future


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """Wrap `compute` so that it runs only on the first call, and later calls reuse the result.

    The wrapper is thread-safe: while one thread computes the value, the others wait for it.
    """
    lock, cached = threading.Lock(), cache(compute)

    def value() -> T:
        with lock:
            return cached()

    return value
