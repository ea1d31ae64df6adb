"""A progress line for long jobs, shown on a terminal or in a notebook and nowhere else."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

PATIENCE = 2.0
"""Seconds before anything is shown."""

_running: list[str] = []
_announced = threading.Event()


def progress(steps: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Pass `steps` through. Only the outermost of nested jobs reports."""
    if _running or not _is_watched():
        yield from steps
        return
    due, line = time.monotonic() + PATIENCE, ""
    _running.append(label)
    try:
        for done, step in enumerate(steps, 1):
            yield step
            if time.monotonic() >= due:
                due = time.monotonic() + 0.2
                line = f"{label} [{'#' * (20 * done // total):<20}] {done}/{total}"
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
    finally:
        _running.pop()
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)


def announce_compiling(kept: bool) -> None:
    """Explain the wait, once in a process."""
    if not _announced.is_set() and _is_watched():
        _announced.set()
        later = "; later runs will reuse the result" if kept else ""
        print(f"fknn_jax is compiling for this machine{later}.", file=sys.stderr, flush=True)


def _is_watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
