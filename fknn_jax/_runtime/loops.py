"""Loops with a traced number of iterations, which can be made reverse-mode differentiable."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from fknn_jax._runtime.arrays import AnyArray

S = TypeVar("S")

_differentiable = ContextVar("differentiable", default=False)


def is_differentiable() -> bool:
    """Whether loops must now be traced so as to support `jax.grad`, as `differentiable()` asks."""
    return _differentiable.get()


@contextmanager
def differentiable() -> Iterator[None]:
    """A context in which the library traces code in a form that supports reverse-mode gradients.

    JAX cannot reverse a loop of unknown length, so in this context such loops (see `repeat`) run as
    scans of a fixed length.
    """
    token = _differentiable.set(True)
    try:
        yield
    finally:
        _differentiable.reset(token)


def repeat(count: Int[AnyArray, ""], max_count: int, step: Callable[[Array, S], S], start: S) -> S:
    """Run `lax.fori_loop` from 0 to `count`, which may be traced and is at most `max_count`.

    Inside a `differentiable()` context it is instead a scan of `max_count` iterations, which skips
    those from `count` on and supports reverse-mode gradients.
    """
    if not is_differentiable():
        return lax.fori_loop(np.int32(0), lax.convert_element_type(count, np.int32), step, start)

    @jax.checkpoint
    def step_if_needed(state: S, index: Array) -> tuple[S, None]:
        return lax.cond(index < count, step, lambda _, same: same, index, state), None

    return lax.scan(step_if_needed, start, np.arange(max_count, dtype=np.int32))[0]
