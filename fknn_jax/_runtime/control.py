"""Control flow that runs as ordinary Python on concrete arrays, and through `jax.lax` when traced.

With these helpers, a statistical computation is written once for both uses. Outside a trace it runs
in NumPy, which compiles nothing and can skip unnecessary work.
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
    """Return True if `condition` is true, or is traced and so not yet known.

    Use it to skip work that is needed only when the condition holds. The result must be the same if
    the work is not skipped.
    """
    return is_traced(condition) or bool(condition)


def while_loop(
    condition: Callable[[S], Bool[AnyArray, ""]],
    step: Callable[[S], S],
    state: S,
    traced: bool,
    label: str,
    limit: int,
) -> S:
    """Repeat `state = step(state)` while `condition(state)` holds, and return the final state.

    It uses `lax.while_loop` if `traced`, which must be true if the loop reads any traced value. The
    condition must fail within `limit` steps. A slow eager loop shows a progress bar with `label`.
    """
    if traced:
        return lax.while_loop(condition, step, state)
    for _ in progress(range(limit), limit, label):
        if not condition(state):
            break
        state = step(state)
    return state


def for_loop(
    count: int, step: Callable[[Any, S], S], state: S, traced: bool, label: str | None = None
) -> S:
    """Run `state = step(number, state)` for each number in `range(count)`, and return the state.

    It uses `lax.fori_loop` if `traced`, which must be true if the loop reads any traced value, and
    it supports reverse-mode gradients. With a `label`, a slow eager loop shows a progress bar.
    """
    if traced:
        return lax.fori_loop(0, count, step, state)
    numbers = progress(range(count), count, label) if label else range(count)
    for number in numbers:
        state = step(number, state)
    return state


def on_selected(
    function: Callable[..., AnyArray], selected: Bool[AnyArray, " D"], *arguments: Any
) -> AnyArray:
    """Call `function(indices, real, *arguments)` with the indices at which `selected` is true.

    Under a trace, shapes must be static, so the indices are padded to the smallest of a few fixed
    sizes that holds them. This keeps the cost low when few are selected. The mask `real` is false
    for the padding. Derivatives always use the largest size.
    """
    if not is_traced(selected, arguments):
        indices = np.flatnonzero(selected)
        return function(indices, np.ones(len(indices), bool), *arguments)
    # Each size compiles another branch, so it is offered only if it at least halves the length.
    sizes = [size for size in (256, 1024) if 2 * size <= len(selected)] + [len(selected)]
    order, count = jnp.argsort(~selected, stable=True), selected.sum()

    def padded(size: int, order: AnyArray, count: AnyArray, *arguments: Any) -> AnyArray:
        return function(order[:size], np.arange(size) < count, *arguments)

    @sequential_vmap  # A batched switch would run every branch.
    def smallest(order: AnyArray, count: AnyArray, *arguments: Any) -> AnyArray:
        branches = [partial(padded, size) for size in sizes]
        n_too_small = (count > np.array(sizes)).sum()
        return lax.switch(n_too_small, branches, order, count, *arguments)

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
    """Call a NumPy `function` that returns `n` integers, through a host callback if traced."""

    def call(*arguments: Any) -> Int[np.ndarray, " n"]:
        return function(*to_numpy(arguments)).astype(np.int32)

    if not is_traced(arguments):
        return call(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    traced = {place: leaf for place, leaf in enumerate(leaves) if is_traced(leaf)}
    # Concrete leaves bypass the callback, because JAX might round them to 32 bits.
    concrete = [None if is_traced(leaf) else leaf for leaf in leaves]

    def callback(received: dict[int, Any]) -> Int[np.ndarray, " n"]:
        merged = [received.get(place, leaf) for place, leaf in enumerate(concrete)]
        return call(*jax.tree.unflatten(structure, merged))

    result = jax.ShapeDtypeStruct((n,), np.int32)
    return jax.pure_callback(callback, result, lax.stop_gradient(traced), vmap_method="sequential")
