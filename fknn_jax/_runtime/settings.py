"""The thread-local JAX settings that the library's worker threads and programs must respect."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, TypeVar

import jax

T = TypeVar("T")

TRACING_SETTINGS: tuple[Any, ...] = (
    jax.enable_x64,
    jax.default_matmul_precision,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
)
"""The JAX settings that change the traced program, and so belong in its cache key."""
EXECUTION_SETTINGS: tuple[Any, ...] = jax.default_device, jax.debug_nans, jax.debug_infs
"""The JAX settings that affect how a program is run, but not how it is traced."""


def program_settings() -> tuple[Any, ...]:
    """The current values of the JAX settings that affect tracing, for use in a cache key.

    Programs are traced under `full_precision`, so an unset precision counts as the highest.
    """
    x64, precision, *promotions = (setting.value for setting in TRACING_SETTINGS)
    rules = [getattr(rule, "value", rule) for rule in promotions]  # Some are enumerations.
    return x64, precision or "highest", *rules


def jit_is_off() -> bool:
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def with_settings(task: Callable[[], T]) -> Callable[[], T]:
    """Wrap `task` so that it runs with the calling thread's JAX settings in any other thread."""
    values = [(setting, setting.value) for setting in (*TRACING_SETTINGS, *EXECUTION_SETTINGS)]
    values.append((jax.disable_jit, jit_is_off()))

    def run() -> T:
        with ExitStack() as stack:
            for setting, value in values:
                stack.enter_context(setting(value))
            return task()

    return run


def full_precision() -> AbstractContextManager[Any]:
    """A context in which matrix products use full precision, unless the user has set another.

    The default on accelerators keeps about three digits, which would change the order of
    neighbours. The library's products each request full precision; this context covers those in a
    user's code.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")
