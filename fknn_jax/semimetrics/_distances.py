"""Distances between feature vectors, computed from n training cases to a block of m queries.

A query is a case whose nearest neighbours are sought: a new case, or a left-out training case.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._curves.views import resolution
from fknn_jax._runtime.arrays import AnyArray, matmul, pad, rows_at, static, take
from fknn_jax._runtime.linear import safe_sqrt
from fknn_jax._runtime.loops import is_differentiable, repeat

FEATURES_PER_STEP = 8
"""The number of feature-vector entries that one loop iteration adds to a distance.

Feature arrays are padded to a multiple of it. A larger value means more padding and more unrolled
code to compile; a smaller one means more loop overhead.
"""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Voters:
    """The classes and groups of the training cases that vote as neighbours, in padded arrays."""

    codes: Int[AnyArray, " n"]
    """The class of each training case, counted from 0, or -1 for a case that takes no part."""
    present: Bool[AnyArray, " n"]
    """Whether each training case may vote. It is False for padding and for held-out cases.

    It is stored separately from the class codes so that finding the neighbours does not depend on
    the labels, and one search can serve many labellings under `vmap`.
    """
    groups: Int[AnyArray, " n"]
    """The group number of each training case. Cases of one group never vote on each other."""
    group_index: Int[AnyArray, "rows size"] | None
    """The indices of the cases in groups of several, padded with -1. A row holds whole groups.

    It is None if the cases have no groups, or if the groups are traced by JAX.
    """
    n_cases: Int[AnyArray, ""]
    """The number of training cases, not counting padding."""
    n_classes: Int[AnyArray, ""]
    class_slots: int = static()
    """The number of classes after padding, which is the length of the class axis in arrays."""
    grouped: bool = static()
    """Whether a group may hold several cases. If not, each case is a group by itself."""
    response: Float[AnyArray, " n"] | None = None
    """A numeric response as a fraction of its range, which then takes the place of `codes`."""

    def targets(self, dtype: Any) -> Float[Array, "G n"]:
        """Return what each case votes for, as in `Cases.targets`, or zeros if it takes no part."""
        if self.response is not None:
            mixtures = jnp.where(
                self.present[None], jnp.stack([self.response, 1 - self.response]), 0
            )
            return pad(mixtures.astype(dtype), self.class_slots, 0, axis=0)
        classes = np.arange(self.class_slots, dtype=np.int32)
        return (self.codes[None] == classes[:, None]).astype(dtype)

    def excluded(self, cases: Int[Array, " m"]) -> Bool[Array, "n m"]:
        """Return a mask of the training cases (rows) that may not vote on each query (columns).

        A training case is excluded if it is not `present` or is in the query's group. `cases` holds
        each query's index among the training cases, or -1 for a new case.
        """
        return (self.groups[:, None] == self.groups_of(cases)[None]) | ~self.present[:, None]

    def groups_of(self, cases: Int[Array, " m"]) -> Int[Array, " m"]:
        """Return the group of each indexed training case, and -1 for the index -1 (a new case)."""
        return jnp.where(cases >= 0, take(self.groups, jnp.maximum(cases, 0)), -1)

    def mean(self, features: Float[Array, "F n"]) -> Float[Array, "F 1"]:
        """Return the mean of each feature over the training cases that may vote."""
        share = self.present.astype(features.dtype)
        return matmul(features, share[:, None] / share.sum())


class Embedded(NamedTuple):
    """The feature vectors of n cases, one per column, padded with rows of zeros."""

    values: Float[Array, "F n"]
    noise: Float[Array, " n"]
    """A bound on the rounding error of each case's feature vector, or NaN if it is not finite."""
    width: Int[Array, ""]
    """The length of the feature vectors without their padding. All later rows of `values` are 0."""


class Ties(NamedTuple):
    """The coefficients of the tolerance within which a distance is tied with the k-th smallest.

    The tolerance is `factor * noise + absolute + relative * radius`, where `noise` bounds the
    features' rounding error and `radius` is the k-th smallest distance. The factor is
    `far_noise_factor` if the radius exceeds twice the noise, and `noise_factor` otherwise.
    """

    noise_factor: AnyArray
    far_noise_factor: AnyArray
    """The multiple of the feature vectors' rounding error within which distances count as tied,
    when the k-th smallest distance is more than twice that error.
    """
    absolute: AnyArray
    relative: AnyArray

    def slack(self, noise: AnyArray, radius: AnyArray) -> AnyArray:
        """Return how far a distance may differ from the k-th smallest, `radius`, and still be tied.

        `noise` is a bound on the rounding error of the feature vectors.
        """
        is_far = radius > 2 * noise
        change = is_far * (self.far_noise_factor - self.noise_factor)
        return (self.noise_factor + change) * noise + self.absolute + self.relative * radius


@dataclass(frozen=True)
class Distance:
    """The base class of the distances between feature vectors, a semi-metric's second step.

    A distance is a JAX pytree, so distances that differ only in their array leaves share one
    compiled program.
    """

    learns: ClassVar[bool] = False
    """Whether the distance is fitted to the training cases, as a PCA or a regression is.

    If so, `learn` needs all training cases at once. Otherwise they can be processed in blocks.
    """
    supervised: ClassVar[bool] = False
    """Whether the distance depends on the class labels of the training cases."""
    costly: ClassVar[bool] = False
    """Whether the distance is so expensive that members which use it are computed one at a time.

    Members with a cheap distance can be batched into one compiled call.
    """
    estimates: ClassVar[bool] = False
    """Whether the vote comes from `estimate`, and not from the neighbours that `between` finds."""

    def learn(self, train: Embedded, voters: Voters) -> Any:
        """Precompute what is needed from the training cases to measure distances to them, such as a
        PCA. The result is passed to `between` for every block of queries.

        By default it is the training cases' feature vectors, unchanged.
        """
        return train

    def for_new_cases(self, learned: Any, parts: int) -> list[Any] | None:
        """Shrink `learned`, the fit to the training cases, to what is needed to measure distances
        to new cases. What serves only to leave training cases out is dropped.

        Returns a list with one entry for each of `parts` equal, consecutive blocks of the training
        cases, or None if this distance has no reduced form.
        """
        return None

    def between(
        self, learned: Any, query: Embedded, cases: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        """Return the distances from each of n training cases to each of m queries.

        `learned` is the result of `learn`. `cases` holds each query's index among the training
        cases, or -1 for a new case. A query's distances must not depend on the labels of the cases
        in its group, including its own label.
        """
        raise NotImplementedError

    def estimate(
        self, learned: Any, query: Embedded, cases: Int[Array, " m"]
    ) -> Float[Array, " m"]:
        """Return an estimate of each query's response, with the same arguments as `between`."""
        raise NotImplementedError

    def loadings(self, learned: Any) -> Float[Array, "K F"]:
        """Return the fitted PCA or regression matrix, which maps a feature vector of length F to
        the K scores by which a new case is compared with the training cases.

        Only distances that are fitted to the training cases (`learns` is True) have one.
        """
        raise NotImplementedError

    def across(self, channels: int) -> "Distance":
        """Return the distance to use on feature vectors that are joined from `channels`
        channels.
        """
        return self

    def ties(self, dtype: np.dtype) -> Ties:
        """Return the tolerances within which two distances computed in `dtype` count as tied."""
        return Ties(2, 2, 0, 4 * resolution(dtype))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Manhattan(Distance):
    """The L1 distance between two feature vectors `a` and `b`: `Σ |a − b|`."""

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        width = jnp.maximum(learned.width, query.width)
        return sum_over_rows(
            lambda a, b: jnp.abs(a[:, None] - b[None]), (learned.values, query.values), width
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Scalar(Manhattan):
    """The absolute difference `|a − b|`, for a semi-metric that reduces each curve to one number.

    With many cases it is faster than `Manhattan`, because the neighbours can be found by sorting. A
    member with several channels takes the Euclidean distance between their numbers.
    """

    def across(self, channels: int) -> Distance:
        return Euclidean()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mismatch(Distance):
    """The distance between category codes: 0 if they are equal, and 1 otherwise."""

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        return (query.values[:1] != learned.values[:1].T).astype(query.values.dtype)

    def across(self, channels: int) -> Distance:
        raise ValueError("categories cannot be compared together; give each its own member")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Euclidean(Distance):
    """The L2 distance between two feature vectors `a` and `b`: `√(Σ (a − b)²)`."""

    def between(self, learned: Embedded, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        return euclidean(learned.values, query.values, jnp.maximum(learned.width, query.width))

    def ties(self, dtype: np.dtype) -> Ties:
        # The rounding errors of many features mostly cancel in a Euclidean distance, so the
        # tolerance can be tighter, except where the distance consists of rounding error alone.
        return super().ties(dtype)._replace(far_noise_factor=0.5)


def euclidean(
    train: Float[Array, "F n"], query: Float[Array, "F m"], width: Int[AnyArray, ""]
) -> Float[Array, "n m"]:
    """Return the Euclidean distance between each column of `train` and each column of `query`.

    The rows from `width` on must be zero, and may be skipped. No array of F × n × m differences is
    built.
    """
    return safe_sqrt(
        sum_over_rows(lambda a, b: jnp.square(a[:, None] - b[None]), (train, query), width)
    )


def sum_over_rows(
    term: Callable[..., Array], arrays: tuple[Float[Array, "F _"], ...], width: Int[AnyArray, ""]
) -> Array:
    """Return the sum over `f` of `term(*(array[f] for array in arrays))`.

    The loop takes `FEATURES_PER_STEP` rows at a time, so the terms are never all in memory. The
    terms for the rows from `width` on must be 0, because they may be skipped.
    """

    def add(total: Array, rows: tuple[Array, ...]) -> Array:
        # Python's `sum` unrolls the additions. An XLA reduction can be 30 times as slow.
        return total + sum(map(term, *rows))

    def add_stride(step: Array, total: Array) -> Array:
        return add(
            total, tuple(rows_at(a, step * FEATURES_PER_STEP, FEATURES_PER_STEP) for a in arrays)
        )

    start = jnp.zeros_like(term(*(a[0] for a in arrays)))
    if is_differentiable():
        # Scan over the rows: the gradient of a gather would write a whole array in every step.
        strides = tuple(a.reshape(-1, FEATURES_PER_STEP, a.shape[1]) for a in arrays)
        return lax.scan(
            lambda total, rows: (jax.checkpoint(add)(total, rows), None), start, strides
        )[0]
    return repeat(
        (width + FEATURES_PER_STEP - 1) // FEATURES_PER_STEP,
        len(arrays[0]) // FEATURES_PER_STEP,
        add_stride,
        start,
    )
