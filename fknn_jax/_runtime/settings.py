"""The JAX settings that a user can change for one thread, and that our work must follow."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import jax

T = TypeVar("T")

SHAPE_A_PROGRAM: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)
"""The settings that change what tracing gives. They are part of a program's key."""
SHAPE_A_CALL: tuple[Any, ...] = jax.default_device, jax.debug_nans, jax.debug_infs


def program_settings() -> tuple[Any, ...]:
    values = (setting.value for setting in SHAPE_A_PROGRAM)
    return tuple([getattr(value, "value", value) for value in values])  # Some are enumerations.


def jit_is_off() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def with_settings(task: Callable[[], T]) -> Callable[[], T]:
    """The task, to be run in another thread with the settings of this one."""
    values = [(setting, setting.value) for setting in (*SHAPE_A_PROGRAM, *SHAPE_A_CALL)]
    values.append((jax.disable_jit, jit_is_off()))

    def run() -> T:
        with ExitStack() as stack:
            for setting, value in values:
                stack.enter_context(setting(value))
            return task()

    return run


def full_precision() -> AbstractContextManager[Any]:
    """Multiply matrices in full precision, unless the user has asked for another.

    The default on accelerators keeps about three digits, which would reorder the neighbours. The
    library's own products say so one by one, and this covers those in a user's function or class.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
