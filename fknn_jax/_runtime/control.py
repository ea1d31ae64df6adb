"""Control flow that is plain Python for concrete arrays, and staged by JAX under a trace.

With these helpers and `arrays.namespace`, a statistical step is written once. Outside a trace it
runs in NumPy, which compiles nothing and skips the work that turns out to be needless.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Int

from fknn_jax._runtime.arrays import AnyArray, is_traced, to_numpy
from fknn_jax._runtime.progress import progress

S = TypeVar("S")


def may_hold(condition: Bool[AnyArray, ""]) -> bool:
    """False only if the condition is known to be false, so that work for it can be skipped."""
    return is_traced(condition) or bool(condition)


def while_loop(
    condition: Callable[[S], Bool[AnyArray, ""]], step: Callable[[S], S], state: S, traced: bool
) -> S:
    """Repeat `step` while the condition holds. `traced` says whether it reads a traced value."""
    if traced:
        return lax.while_loop(condition, step, state)
    while condition(state):
        state = step(state)
    return state


def for_loop(
    count: int, step: Callable[[Any, S], S], state: S, traced: bool, label: str | None = None
) -> S:
    """Apply `step(number, state)` for the numbers 0 … count − 1. It has reverse-mode gradients.

    `traced` says whether `step` reads a traced value. With a `label`, a long loop shows progress.
    """
    if traced:
        return lax.fori_loop(0, count, step, state)
    for number in progress(range(count), count, label) if label else range(count):
        state = step(number, state)
    return state


def on_selected(
    function: Callable[..., AnyArray], selected: Bool[AnyArray, " D"], *arguments: Any
) -> AnyArray:
    """Call `function(indices, real, *arguments)` with the indices at which `selected` is true.

    Under a trace the indices are padded to the smallest of a few sizes that holds them, so that the
    cost follows their number, and `real` marks those that are not padding. A derivative takes the
    largest size.
    """
    if not is_traced(selected, arguments):
        indices = np.flatnonzero(selected)
        return function(indices, np.ones(len(indices), bool), *arguments)
    sizes = [size for size in (256, 1024) if 2 * size <= len(selected)] + [len(selected)]
    order, count = jnp.argsort(~selected, stable=True), selected.sum()

    def padded(size: int, order: AnyArray, count: AnyArray, *arguments: Any) -> AnyArray:
        return function(order[:size], np.arange(size) < count, *arguments)

    @sequential_vmap  # A batched switch would run every branch.
    def smallest(order: AnyArray, count: AnyArray, *arguments: Any) -> AnyArray:
        branches = [partial(padded, size) for size in sizes]
        return lax.switch((count > np.array(sizes)).sum(), branches, order, count, *arguments)

    @jax.custom_jvp
    def call(order: AnyArray, count: AnyArray, arguments: Any) -> AnyArray:
        return smallest(order, count, *arguments)

    @call.defjvp
    def tangents(primals: Any, changes: Any) -> tuple[AnyArray, AnyArray]:
        return jax.jvp(partial(padded, len(selected), *primals[:2]), primals[2], changes[2])

    return call(order, count, arguments)


def indices_from_host(
    function: Callable[..., Int[np.ndarray, " n"]], n: int, *arguments: Any
) -> Int[AnyArray, " n"]:
    """Call a NumPy function that gives `n` integers. Under a trace this is a host callback."""

    def call(*arguments: Any) -> Int[np.ndarray, " n"]:
        return function(*to_numpy(arguments)).astype(np.int32)

    if not is_traced(arguments):
        return call(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = {place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)}
    known = [None if is_traced(leaf) else leaf for leaf in leaves]  # These keep their precision.

    def callback(found: dict[int, Any]) -> Int[np.ndarray, " n"]:
        return call(*jax.tree.unflatten(structure, [found.get(*pair) for pair in enumerate(known)]))

    result = jax.ShapeDtypeStruct((n,), np.int32)
    return jax.pure_callback(callback, result, lax.stop_gradient(traced), vmap_method="sequential")
