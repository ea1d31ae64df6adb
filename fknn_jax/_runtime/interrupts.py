"""Stopping promptly on Ctrl-C, although compiled code cannot be interrupted.

Python delivers the interrupt to the main thread, and only between its own steps. So that thread
leaves long calls to others and waits for them. The workers stop before their next compiled call.
"""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_worker = threading.local()


def cancellable(task: Callable[[], T], cancelled: threading.Event) -> T:
    """Run `task` in a worker thread, where `stop_if_cancelled` ends it once the event is set."""
    _worker.cancelled = cancelled
    return task()


def stop_if_cancelled() -> None:
    """Raise `CancelledError` if this is a worker thread whose job has been given up."""
    cancelled = getattr(_worker, "cancelled", None)
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def interruptibly(task: Callable[[], T]) -> T:
    """Return the result of a long call into compiled code, without making Ctrl-C wait for it."""
    if threading.current_thread() is not threading.main_thread():
        return task()
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(task).result()
    finally:
        pool.shutdown(wait=False)
