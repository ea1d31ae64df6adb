"""Distances between embedded curves, from training cases to one block of queries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._curves.views import resolution
from fknn_jax._runtime.arrays import AnyArray, matmul, rows_at, static, take
from fknn_jax._runtime.linear import root
from fknn_jax._runtime.loops import is_differentiable, repeat

STRIDE = 8
"""The features that one step of a loop takes. Their number is padded to a multiple of it."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Voters:
    """The labels of the training cases. Code -1 marks a case that takes no part."""

    codes: Int[AnyArray, " n"]
    present: Bool[AnyArray, " n"]
    """Whether a case votes. It is apart from the codes, so that the neighbours need no labels."""
    groups: Int[AnyArray, " n"]
    group_index: Int[AnyArray, "groups size"] | None
    """The cases of each group, padded with -1. None without groups, or if they are traced."""
    n_cases: Int[AnyArray, ""]
    """How many are not padding."""
    n_classes: Int[AnyArray, ""]
    class_slots: int = static()
    """The padded number of classes."""
    grouped: bool = static()
    """Whether a group may hold several cases. Otherwise each case's group is its index."""

    def one_hot(self, dtype: Any) -> Float[Array, "G n"]:
        classes = np.arange(self.class_slots, dtype=np.int32)
        return (self.codes[None] == classes[:, None]).astype(dtype)

    def excluded(self, cases: Int[Array, " m"]) -> Bool[Array, "n m"]:
        """Who may not vote on these training cases (-1: a new case)."""
        return (self.groups[:, None] == self.groups_of(cases)[None]) | ~self.present[:, None]

    def groups_of(self, cases: Int[Array, " m"]) -> Int[Array, " m"]:
        return jnp.where(cases >= 0, take(self.groups, jnp.maximum(cases, 0)), -1)

    def mean(self, features: Float[Array, "F n"]) -> Float[Array, "F 1"]:
        share = self.present.astype(features.dtype)
        return matmul(features, share[:, None] / share.sum())


class Embedded(NamedTuple):
    """Embedded cases, with rows of zeros appended."""

    values: Float[Array, "F n"]
    noise: Float[Array, " n"]
    """NaN for a case with a feature that is not finite."""
    width: Int[Array, ""]
    """All rows from this one on are zero."""


class Ties(NamedTuple):
    """How far a distance may be from the k-th, and still count as tied with it."""

    of_noise: AnyArray
    of_noise_at_length: AnyArray
    """Takes the place of `of_noise` where the distance is more than noise."""
    absolute: AnyArray
    relative: AnyArray

    def slack(self, noise: AnyArray, radius: AnyArray) -> AnyArray:
        change = (radius > 2 * noise) * (self.of_noise_at_length - self.of_noise)
        return (self.of_noise + change) * noise + self.absolute + self.relative * radius


@dataclass(frozen=True)
class Distance:
    """A pytree: members whose distances differ only in their leaves share one program."""

    learns: ClassVar[bool] = False
    """Whether `learn` needs all training cases at once. Otherwise they may come in parts."""
    supervised: ClassVar[bool] = False
    """Whether the distances depend on the labels."""
    costly: ClassVar[bool] = False
    """Whether one member is enough work for a call."""

    def learn(self, train: Embedded, voters: Voters) -> Any:
        """Whatever `between` needs from the training cases. Computed once for all queries."""
        return train

    def for_new_cases(self, learned: Any, parts: int) -> list[Any] | None:
        """If new cases need less than `learned`: that, for each of some equal runs of the cases."""
        return None

    def between(
        self, learned: Any, query: Embedded, cases: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        """The distances, which must not depend on the labels in a query's own group.

        `cases` has each query's index among the training cases, or -1 for a new one.
        """
        raise NotImplementedError

    def loadings(self, learned: Any) -> Float[Array, "K F"]:
        """If it `learns`, the linear map from features to what it compares for new cases."""
        raise NotImplementedError

    def across(self, channels: int) -> "Distance":
        """The distance between the features of that many channels, side by side."""
        return self

    def ties(self, dtype: np.dtype) -> Ties:
        return Ties(2, 2, 0, 4 * resolution(dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Manhattan(Distance):
    """The sum of the absolute differences between the features."""

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        width = jnp.maximum(learned.width, query.width)
        return sum_over_features(jnp.abs, learned.values, query.values, width)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scalar(Manhattan):
    """The distance between single numbers. Among many cases, neighbours are found by sorting."""

    def across(self, channels: int) -> Distance:
        return Euclidean()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mismatch(Distance):
    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        return (query.values[:1] != learned.values[:1].T).astype(query.values.dtype)

    def across(self, channels: int) -> Distance:
        raise ValueError("categories cannot be compared together; give each its own member")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Euclidean(Distance):
    """The root of the summed squared differences between the features."""

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        return euclidean(learned.values, query.values, jnp.maximum(learned.width, query.width))

    def ties(self, dtype: np.dtype) -> Ties:
        # Errors in many features mostly cancel, unless they are all that there is.
        return super().ties(dtype)._replace(of_noise_at_length=0.5)


def euclidean(
    train: Float[Array, "F n"], query: Float[Array, "F m"], width: Int[AnyArray, ""]
) -> Float[Array, "n m"]:
    return root(sum_over_features(jnp.square, train, query, width))


def sum_over_features(
    term: Callable[[Array], Array],
    train: Float[Array, "F n"],
    query: Float[Array, "F m"],
    width: Int[AnyArray, ""],
) -> Float[Array, "n m"]:
    """Sum `term(train - query)`, never holding F × n × m values."""
    return sum_over_rows(lambda a, b: term(a[:, None] - b[None]), (train, query), width)


def sum_over_rows(
    term: Callable[..., Array], arrays: tuple[Float[Array, "F _"], ...], width: Int[AnyArray, ""]
) -> Array:
    """Sum `term` of a row of each array, a few rows at a time. From `width` on it must be 0."""

    def add(total: Array, rows: tuple[Array, ...]) -> Array:
        return total + sum(map(term, *rows))  # Unrolled: XLA's own sum can be 30 times as slow.

    def add_stride(step: Array, total: Array) -> Array:
        return add(total, tuple(rows_at(a, step * STRIDE, STRIDE) for a in arrays))

    start = jnp.zeros_like(term(*(a[0] for a in arrays)))
    if is_differentiable():  # The transpose of fetching a few rows would touch all, in every step.
        strides = tuple(a.reshape(-1, STRIDE, a.shape[1]) for a in arrays)
        return lax.scan(lambda *own: (jax.checkpoint(add)(*own), None), start, strides)[0]
    return repeat((width + STRIDE - 1) // STRIDE, len(arrays[0]) // STRIDE, add_stride, start)
