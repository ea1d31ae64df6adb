"""`jax.jit` with a bounded memory of compiled programs.

Each program holds a hundred or more memory mappings, of which Linux allows a process about 65,000.
With `jax.jit` alone, a loop over a few dozen data sets of different sizes would crash on that.
"""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar

import jax

R = TypeVar("R")

MOST_PROGRAMS = 128

_lock = threading.Lock()


def compiled(n_static: int = 0) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """Compile a function whose first `n_static` arguments are static."""

    def decorate(function: Callable[..., R]) -> Callable[..., R]:
        @wraps(function)
        def call(*arguments: Any) -> R:
            leaves, structure = jax.tree.flatten(arguments[n_static:])
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
            with _lock:  # Two threads must get the same object, or both would compile.
                program = _program(function, arguments[:n_static], structure, shapes)
            return program(*arguments[n_static:])

        return call

    return decorate


@lru_cache(maxsize=MOST_PROGRAMS)
def _program(
    function: Callable[..., R], static: tuple[Any, ...], *signature: Any
) -> Callable[..., R]:
    def bound(*arguments: Any) -> R:
        return function(*static, *arguments)

    bound.__name__ = function.__name__
    return jax.jit(bound)
