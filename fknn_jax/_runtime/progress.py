"""A progress bar for long jobs, shown only on a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

DELAY_SECONDS = 2.0
"""The time that a job must run before its progress bar appears.

With a shorter delay, bars flicker during quick jobs; with a longer one, slow jobs seem to hang.
"""

_running: list[str] = []
_announced = threading.Event()


def progress(steps: Iterable[T], total: int, label: str) -> Iterator[T]:
    """Yield the items of `steps`, and show a progress bar on stderr if that takes long.

    If such loops are nested, only the outermost that has several steps shows a bar.
    """
    if total < 2 or _running or not _is_interactive():
        yield from steps
        return
    next_update, line = time.monotonic() + DELAY_SECONDS, ""
    _running.append(label)
    try:
        for done, step in enumerate(steps, 1):
            yield step
            if time.monotonic() >= next_update:
                next_update = time.monotonic() + 0.2
                bar = "#" * (20 * done // total)
                line = f"{label} [{bar:<20}] {done}/{total}"
                print(f"\r{line}", end="", file=sys.stderr, flush=True)
    finally:
        _running.pop()
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=sys.stderr, flush=True)


def announce_compiling(will_store: bool) -> None:
    """Tell an interactive user, once per process, that the library is compiling.

    `will_store` says whether the compiled program will be saved on disk for later runs.
    """
    if not _announced.is_set() and _is_interactive():
        _announced.set()
        later = "; later runs will reuse the result" if will_store else ""
        print(f"fknn_jax is compiling for this machine{later}.", file=sys.stderr, flush=True)


def _is_interactive() -> bool:
    """Whether stderr is a terminal or a Jupyter notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
