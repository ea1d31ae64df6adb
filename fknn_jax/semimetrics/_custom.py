"""`Feature` and `Custom`, which turn a JAX function written by the user into a semi-metric."""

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
    """The base class of `Feature` and `Custom`: a semi-metric defined by a user's function."""

    function: Callable[..., Any]
    name: str = ""

    _n_arguments: ClassVar[int] = 2

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"{type(self).__name__} needs a function, not {self.function!r}")
        self._set(name=self.name or getattr(self.function, "__name__", type(self).__name__))

    def _jaxpr(self, length: int) -> Any:
        """Trace the user's function for curves of `length` points, and return its closed jaxpr.

        The function is wrapped in a new lambda each time. Otherwise JAX would return a cached
        trace, which would miss changes to the outside variables that the function reads.
        """
        curve = jax.ShapeDtypeStruct((length,), jnp.float32)
        return jax.make_jaxpr(lambda *curves: self.function(*curves))(*[curve] * self._n_arguments)

    def heading(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Feature(UserFunction):
    """The Euclidean distance between the numbers that your function computes from each curve.

    The distance between curves `x` and `y` is `‖function(x, grid) − function(y, grid)‖`.

    Attributes:
        function: A JAX function of `(curve, grid)` that returns a number or a vector. It gets one
            curve in the data's units, after the member's preprocessing, and the grid in rising
            order.
        name: The name that summaries print, and under which `load` asks for the function, since a
            saved model holds no code. By default it is the function's name.
    """

    def constants_on(self, grid: Grid) -> Constants:
        return {"grid": grid.points}

    @property
    def embed(self) -> "_FunctionEmbedding":  # type: ignore[override]
        return _FunctionEmbedding(self.function)

    def distance_on(self, grid: Grid) -> Distance:
        return Scalar() if self._jaxpr(len(grid)).out_avals[0].size == 1 else Euclidean()


@dataclass(frozen=True)
class Custom(UserFunction):
    """A distance that your function computes from two curves: `function(x, y, grid)`.

    The function runs for every pair of curves, so `Feature` is faster wherever it can express the
    same distance.

    Attributes:
        function: A JAX function of `(curve, other_curve, grid)` that returns one finite,
            nonnegative number. It gets the curves in the data's units, after the member's
            preprocessing, and the grid in rising order.
        name: The name that summaries print, and under which `load` asks for the function, since a
            saved model holds no code. By default it is the function's name.
    """

    _n_arguments: ClassVar[int] = 3

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        return Embedding(curves.real, jnp.zeros_like(curves.values[0]))

    def distance_on(self, grid: Grid) -> Distance:
        shape = self._jaxpr(len(grid)).out_avals[0].shape
        if shape:
            raise ValueError(f"the function must return one number, not an array of shape {shape}")
        return _FunctionDistance(grid.points, self.function, fingerprint_of(self, len(grid)))


def fingerprint_of(metric: UserFunction, length: int) -> bytes:
    """Return a hash of what a user's function computes on curves of `length` points.

    The hash covers the function's jaxpr and the values of the outside variables that it reads. It
    thus reveals a change to such a variable, which an already compiled program would miss.
    """
    traced = metric._jaxpr(length)
    digest = blake2b(re.sub("0x[0-9a-f]+", "", str(traced.jaxpr)).encode(), digest_size=16)
    for value in traced.consts:
        unreadable = is_traced(value) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(id(value) if unreadable else value).tobytes())
    return digest.digest()


def _call(function: Callable[..., Any], *arrays: Array) -> Array:
    """Call a user's function on `arrays`, with copies of the NumPy arrays that it closes over.

    JAX converts a closed-over array once, and reuses the result for as long as any compiled program
    holds it. Without the copies, a later fit would miss a change that the user has made in place.
    """
    traced = jax.make_jaxpr(lambda *arrays: function(*arrays))(*arrays)
    copies = [value if isinstance(value, jax.Array) else np.array(value) for value in traced.consts]
    [result] = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, copies))(*arrays)
    return result


@dataclass(frozen=True)
class _FunctionEmbedding:
    """A callable that turns each curve into a feature vector, by applying a user's function to it.

    It is a dataclass so that two instances for the same function are equal, and share a compiled
    program.
    """

    function: Callable[..., Any]

    def __call__(self, constants: Constants, curves: Curves) -> Embedding:
        def features_of_curve(curve: Float[Array, " T"]) -> Float[Array, " F"]:
            grid = constants["grid"][: len(curve)]
            return jnp.ravel(_call(self.function, curve, grid)).astype(curve.dtype)

        return Embedding(jax.vmap(features_of_curve, 1, 1)(curves.real))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FunctionDistance(Distance):
    """The distance of a `Custom` semi-metric: the user's function, called on pairs of curves."""

    grid: Float[AnyArray, " T"]
    function: Callable[..., Any] = static()
    fingerprint: bytes = static()
    """A hash of the function and the variables it reads, so that a change forces a recompile."""
    channels: int = static(default=1)
    """The number of channels. The distance is computed in each, and the results are summed."""

    costly: ClassVar[bool] = True

    def across(self, channels: int) -> Distance:
        return replace(self, channels=channels)

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        shape = len(self.grid), self.channels, -1
        sides = (side.values[: shape[0] * shape[1]].reshape(shape) for side in (learned, query))
        return jax.vmap(self._in_channel, 1)(*sides).sum(axis=0)

    def _in_channel(
        self, train: Float[Array, "T n"], query: Float[Array, "T m"]
    ) -> Float[Array, "n m"]:
        def to_all(curve: Float[Array, " T"]) -> Float[Array, " n"]:
            return jax.vmap(partial(self._apply, curve), 1)(train)

        distances = jax.lax.map(to_all, query.T).T.astype(query.dtype)
        # Rounding can make a distance such as 1 - cosine slightly negative, so that is tolerated.
        # Any other negative or non-finite value becomes NaN, which the search reports as an error.
        valid = jnp.isfinite(distances) & (distances >= -1e-5 * jnp.maximum(distances.max(), 0.1))
        return jnp.where(valid, jnp.maximum(distances, 0), jnp.nan)

    def _apply(self, curve: Float[Array, " T"], other: Float[Array, " T"]) -> Float[Array, ""]:
        distance = partial(_call, self.function)
        if not is_differentiable():
            return distance(curve, other, self.grid)
        # Most distances have a gradient of NaN between equal curves, which `where` would pass on.
        # So the differentiated branch gets a perturbed curve there, and its result is discarded.
        same = (curve == other).all()
        perturbed = stop_gradient(other) + self.grid / abs(self.grid).max()
        apart = distance(curve, jnp.where(same, perturbed, other), self.grid)
        return jnp.where(same, stop_gradient(distance(curve, other, self.grid)), apart)
