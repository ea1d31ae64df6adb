"""Checks and conversions of users' arguments, shared by several parts of the library."""

import math
import sys
import warnings
from types import FrameType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._runtime.arrays import AnyArray, is_mapped, is_traced, namespace
from fknn_jax._runtime.limits import check_memory


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points to the first calling line outside this library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("fknn_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def refuse_traced(function: str, **arguments: Any) -> None:
    """Raise a TypeError naming `function` and the argument, if any argument is a JAX tracer.

    Without this check JAX would fail later, with a less helpful message.
    """
    for name, value in arguments.items():
        if is_traced(value):
            raise TypeError(
                f"{function} cannot take a traced {name}; close over it, or call {function} "
                "outside jit"
            )


def read_number(value: Any, name: str) -> float:
    """Check that `value` is finite, and return it as a float.

    A JAX tracer is returned unchecked, so that gradients can flow through it.
    """
    if is_traced(value):
        return value
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def read_count(value: Any, name: str, least: int = 1) -> int:
    """Check that `value` is an integer of at least `least`, and return it as an int."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def is_missing(values: np.ndarray) -> Bool[np.ndarray, "..."]:
    """A mask of the missing entries in `values`: None, NaN, NaT and pandas' NA."""
    if values.dtype != object:
        return values != values

    def missing(value: Any) -> bool:
        same = value == value
        return value is None or not isinstance(same, bool | np.bool_) or not same

    return np.vectorize(missing, otypes=[bool])(values)


def as_floats(x: Any, what: str, if_ragged: str) -> Float[np.ndarray, "..."]:
    """Convert a user's numbers to a NumPy float array, with NaN for missing or masked values.

    Floats of at most 32 bits become float32, and everything else float64. `what` names the argument
    in error messages, and `if_ragged` is the advice to give if its rows differ in length.
    """
    if hasattr(x, "toarray"):
        raise TypeError(f"{what} is a sparse matrix; pass {what}.toarray()")
    try:
        array = np.asarray(unmasked(x))
    except ValueError:
        raise ValueError(f"{what} has rows of unequal length; {if_ragged}") from None
    if is_mapped(array) and array.dtype in (np.float32, np.float64):
        return array
    check_memory(32 * array.size, f"{what}, of shape {array.shape},")
    if array.dtype == object and array.size and np.ndim(array.flat[0]):
        return as_floats(list(array), what, if_ragged)
    if array.dtype == object and array.ndim == 0 and hasattr(array.item(), "x"):
        raise TypeError(f"{what} is a whole {type(array.item()).__name__}; pass its .x")
    if array.dtype.kind in "cUSMm" or (array.dtype == object and array.ndim == 0):
        raise TypeError(f"{what} must hold real numbers, not {array.dtype} ({type(x).__name__})")
    if array.dtype == object:
        array = np.where(is_missing(array), np.nan, array)
    try:
        short = array.dtype.kind in "fV" and array.dtype.itemsize <= 4
        array = array.astype(np.float32 if short else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} must hold real numbers, with no label or id column: {error}"
        ) from None
    return array


def unmasked(x: Any) -> Any:
    """Replace the masked values of NumPy masked arrays by NaN, also inside lists or tuples."""
    if np.ma.is_masked(x):
        values = x.data if x.dtype.kind in "fiu" else x.data.astype(object)
        return np.where(np.ma.getmaskarray(x), np.nan, values)
    if isinstance(x, list | tuple) and x and isinstance(x[0], list | tuple | np.ndarray):
        return type(x)(map(unmasked, x)) if type(x) in (list, tuple) else x
    return x


def read_weights(
    weights: Any, size: int, name: str, infinite: bool = False
) -> Float[AnyArray, " size"]:
    """Check a user's `size` nonnegative weights and return them as an array, or ones for None.

    `name` is the argument's name in error messages. If `infinite`, the weights may be infinite or
    all zero. Of traced weights only the shape is checked.
    """
    if weights is None:
        return np.ones(size)
    if is_traced(weights):
        array: AnyArray = jnp.asarray(weights)
    else:
        array = as_floats(weights, name, "give one number each").astype(np.float64)
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {array.shape}")
    if is_traced(array):
        return array.astype(jnp.result_type(array, np.float32))
    if not (array >= 0).all() or not (infinite or np.isfinite(array).all()):
        forbidden = "negative or NaN" if infinite else "negative, NaN or inf"
        raise ValueError(f"{name} must not be {forbidden}")
    if not infinite and not array.any():
        raise ValueError(f"{name} are all zero")
    return array


def read_codes(codes: Any, n: int, n_classes: int) -> Int[AnyArray, " n"]:
    """Check that `codes` holds `n` class indices in `range(n_classes)`, and return them as int32.

    Of traced codes only the shape and type are checked.
    """
    codes = namespace(codes).asarray(codes)
    if codes.shape != (n,):
        raise ValueError(f"codes must have shape ({n},), one per case, not {codes.shape}")
    if codes.dtype.kind not in "iub":
        raise TypeError(
            f"codes must be integers from 0, not {codes.dtype}; without n_classes, fk.fit takes "
            "any labels"
        )
    if not is_traced(codes) and not ((codes >= 0) & (codes < n_classes)).all():
        raise ValueError(
            f"codes must lie in 0 … {n_classes - 1}, not {codes.min()} … {codes.max()}"
        )
    return codes.astype(np.int32)
