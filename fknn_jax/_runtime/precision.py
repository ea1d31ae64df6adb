"""Running one step of a float32 program in float64, if the device is a CPU."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap


def in_float64_on_cpu(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on float32 arrays, computing in float64 if the device is a CPU.

    The results are rounded back to float32, and gradients are not supported. On an accelerator the
    function runs in float32, because TPUs lack float64 and most GPUs are slow at it.
    """

    def precise(*arguments: Any) -> Any:
        with jax.enable_x64(True):
            return _as_floats(function(*_as_floats(arguments, np.float64)), np.float32)

    return jax.lax.platform_dependent(
        *arguments, cpu=_retraced_under_vmap(precise), default=function
    )


def _as_floats(tree: Any, dtype: type) -> Any:
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, tree)


def _retraced_under_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` so that `vmap` traces it again, instead of batching its existing trace.

    This is needed for a function that enables float64 internally: its trace would be batched with
    float64 disabled, which fails.
    """
    protected = custom_vmap(jax.jit(function))

    @protected.def_vmap
    def batched(size: int, is_batched: Any, *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        results = _retraced_under_vmap(jax.vmap(function, axes, axis_size=size))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return protected
