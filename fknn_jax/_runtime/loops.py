"""Loops that stop where the data do, and their stand-ins for reverse-mode gradients."""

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
    return _differentiable.get()


@contextmanager
def differentiable() -> Iterator[None]:
    """What is traced in here can be differentiated, which a loop of unknown length cannot."""
    token = _differentiable.set(True)
    try:
        yield
    finally:
        _differentiable.reset(token)


def repeat(count: Int[AnyArray, ""], most: int, step: Callable[[Array, S], S], start: S) -> S:
    """`lax.fori_loop` from 0 to `count`, which may be traced and is at most `most`."""
    if not is_differentiable():
        return lax.fori_loop(np.int32(0), lax.convert_element_type(count, np.int32), step, start)

    @jax.checkpoint
    def perhaps(state: S, index: Array) -> tuple[S, None]:
        return lax.cond(index < count, step, lambda _, same: same, index, state), None

    return lax.scan(perhaps, start, np.arange(most, dtype=np.int32))[0]
