"""One step of a float32 program in float64, where the device is a CPU."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap


def in_float64_on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function of float32 arrays. It has no gradient.

    On a CPU it computes in float64 and its results are rounded. A program for an accelerator holds
    no float64, which TPUs lack and most GPUs are slow at.
    """

    def precise(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return _as_floats(function(*_as_floats(arguments, np.float64)), np.float32)

    return jax.lax.platform_dependent(*arguments, cpu=_traced_anew(precise), default=function)


def _as_floats(tree: Any, dtype: type) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


def _traced_anew(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` call the Python function again, instead of batching its finished trace.

    A finished trace would be batched with float64 turned off, which it does not survive.
    """
    protected = custom_vmap(jax.jit(function))

    @protected.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        results = _traced_anew(jax.vmap(function, axes, axis_size=size))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return protected
