"""A user's own JAX function as a semi-metric."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from hashlib import blake2b
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, Float

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import AnyArray, is_traced, static, stop_gradient
from fknn_jax._runtime.loops import is_differentiable
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Embedded, Euclidean, Scalar


@dataclass(frozen=True)
class UserFunction(SemiMetric):
    function: Callable[..., Any]
    name: str = ""

    _arguments: ClassVar[int] = 2

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"{type(self).__name__} needs a function, not {self.function!r}")
        self._set(name=self.name or getattr(self.function, "__name__", type(self).__name__))

    def _traced(self, length: int) -> Any:
        """Through a new wrapper, since JAX would remember what the function did last time."""
        curve = jax.ShapeDtypeStruct((length,), jnp.float32)
        return jax.make_jaxpr(lambda *curves: self.function(*curves))(*[curve] * self._arguments)

    def heading(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Feature(UserFunction):
    """The Euclidean distance between the values of `function(curve, grid)`.

    The function is written in JAX, gets one curve in its real units on the rising grid, and
    returns a number or a vector. `name` is what summaries print and what `load` asks for.
    """

    def constants_on(self, grid: Grid) -> Constants:
        return {"grid": grid.points}

    @property
    def embed(self) -> "_Apply":  # type: ignore[override]
        return _Apply(self.function)

    def distance_on(self, grid: Grid) -> Distance:
        return Scalar() if self._traced(len(grid)).out_avals[0].size == 1 else Euclidean()


@dataclass(frozen=True)
class Custom(UserFunction):
    """Any distance `function(curve, other_curve, grid)`, written in JAX.

    It must return one finite, nonnegative number. It runs for every pair of curves, so prefer
    `Feature` where that is enough. `name` is what summaries print and what `load` asks for.
    """

    _arguments: ClassVar[int] = 3

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        return Embedding(curves.real, jnp.zeros_like(curves.values[0]))

    def distance_on(self, grid: Grid) -> Distance:
        if shape := self._traced(len(grid)).out_avals[0].shape:
            raise ValueError(f"the function must return one number, not an array of shape {shape}")
        return _Pairwise(grid.points, self.function, fingerprint_of(self, len(grid)))


def fingerprint_of(metric: UserFunction, length: int) -> bytes:
    """It changes when a variable does that the function reads, which no compiled program sees."""
    traced = metric._traced(length)
    digest = blake2b(re.sub("0x[0-9a-f]+", "", str(traced.jaxpr)).encode(), digest_size=16)
    for value in traced.consts:
        opaque = is_traced(value) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(id(value) if opaque else value).tobytes())
    return digest.digest()


def _call(function: Callable[..., Any], *arrays: Array) -> Array:
    """Call a user's function with copies of the NumPy arrays that it closes over.

    JAX converts such an array once, and reuses the result for as long as any program holds it. If
    our programs held it, a later fit would not see a change that the user has made in place.
    """
    traced = jax.make_jaxpr(lambda *arrays: function(*arrays))(*arrays)
    copies = [value if isinstance(value, jax.Array) else np.array(value) for value in traced.consts]
    [result] = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, copies))(*arrays)
    return result


@dataclass(frozen=True)
class _Apply:
    function: Callable[..., Any]

    def __call__(self, constants: Constants, curves: Curves) -> Embedding:
        def one(curve: Float[Array, " T"]) -> Float[Array, " F"]:
            return jnp.ravel(_call(self.function, curve, constants["grid"][: len(curve)])).astype(
                curve.dtype
            )

        return Embedding(jax.vmap(one, 1, 1)(curves.real))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pairwise(Distance):
    grid: Float[AnyArray, " T"]
    function: Callable[..., Any] = static()
    fingerprint: bytes = static()
    channels: int = static(default=1)
    """The distances in all of them are added."""

    costly: ClassVar[bool] = True

    def across(self, channels: int) -> Distance:
        return replace(self, channels=channels)

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        shape = len(self.grid), self.channels, -1
        sides = (side.values[: shape[0] * shape[1]].reshape(shape) for side in (learned, query))
        return jax.vmap(self._in_channel, 1)(*sides).sum(axis=0)

    def _in_channel(
        self, train: Float[Array, "T n"], asked: Float[Array, "T m"]
    ) -> Float[Array, "n m"]:
        def to_all(curve: Float[Array, " T"]) -> Float[Array, " n"]:
            return jax.vmap(partial(self._apply, curve), 1)(train)

        distances = jax.lax.map(to_all, asked.T).T.astype(asked.dtype)
        # 1 - cosine and its like dip below zero by rounding; anything more is a fault.
        valid = jnp.isfinite(distances) & (distances >= -1e-5 * jnp.maximum(distances.max(), 0.1))
        return jnp.where(valid, jnp.maximum(distances, 0), jnp.nan)

    def _apply(self, curve: Float[Array, " T"], other: Float[Array, " T"]) -> Float[Array, ""]:
        distance = partial(_call, self.function)
        if not is_differentiable():
            return distance(curve, other, self.grid)
        same = (curve == other).all()  # Where most distances have a kink, and a gradient of NaN.
        apart = distance(
            curve,
            jnp.where(same, stop_gradient(other) + self.grid / abs(self.grid).max(), other),
            self.grid,
        )
        return jnp.where(same, stop_gradient(distance(curve, other, self.grid)), apart)
