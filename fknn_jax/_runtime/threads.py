"""Running many small compiled calls on all cores.

XLA splits large operations across cores, but not the short loops of a neighbour search. Compiled
calls and compilation release the interpreter lock, so plain threads fill the gap.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from fknn_jax._runtime.progress import progress

T = TypeVar("T")

MOST_THREADS = 8


def run_all(tasks: Sequence[Callable[[], T]], label: str) -> list[T]:
    """The tasks' results, in order."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(task: Callable[[], T]) -> T:
        with jax.enable_x64(x64), jax.default_device(device):  # Both are local to a thread.
            return task()

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(min(cores or 1, MOST_THREADS))
    try:
        return list(progress(pool.map(run, tasks), len(tasks), label))
    finally:
        pool.shutdown(cancel_futures=True)
