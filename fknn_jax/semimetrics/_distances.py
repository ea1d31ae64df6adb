"""Distances between embedded curves, from all training cases to one block of queries."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._curves.views import resolution
from fknn_jax._runtime.arrays import AnyArray, matmul, pad, round_up, static, take


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Voters:
    """The labels of the training cases. Code -1 marks a case that takes no part."""

    codes: Int[AnyArray, " n"]
    groups: Int[AnyArray, " n"]
    roster: Int[AnyArray, "groups size"]
    """The cases of each group, padded with -1."""
    n_classes: int = static()

    @property
    def present(self) -> Bool[Array, " n"]:
        return self.codes >= 0

    @property
    def grouped(self) -> bool:
        return self.roster.shape[1] > 1

    def one_hot(self, dtype: Any) -> Float[Array, "G n"]:
        return (self.codes[None] == jnp.arange(self.n_classes)[:, None]).astype(dtype)

    def barred(self, groups: Int[Array, " m"]) -> Bool[Array, "n m"]:
        """Which training cases may not vote on queries from the given groups (-1: none)."""
        return (self.groups[:, None] == groups[None]) | ~self.present[:, None]

    def mean(self, features: Float[Array, "F n"]) -> Float[Array, "F 1"]:
        share = self.present.astype(features.dtype)
        return matmul(features, share[:, None] / share.sum())


@dataclass(frozen=True)
class Distance:
    """Static under `jit`: members with equal distances share one compiled search."""

    def learn(self, train: Float[Array, "F n"], voters: Voters) -> Any:
        """Whatever `between` needs from the training cases. Computed once for all queries."""
        return train

    def between(
        self, learned: Any, query: Float[Array, "F m"], groups: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        """The distances. They must not depend on the labels in a query's own group."""
        raise NotImplementedError

    def screen(
        self, learned: Any, voters: Voters, query: Float[Array, "F m"], groups: Int[Array, " m"]
    ) -> tuple[Float[Array, "n m"], Callable[[Int[Array, "K m"]], Float[Array, "K m"]]]:
        """Lower bounds on the squared distances, and a function for exact ones of a few cases.

        The bounds are huge for absent cases, and zero for a NaN, so that it gets noticed.
        """
        exact = self.between(learned, query, groups)
        bounds = jnp.where(voters.present[:, None], jnp.nan_to_num(exact * exact), jnp.inf)
        return bounds, lambda cases: jnp.take_along_axis(exact, cases, axis=0)

    def tolerance(self, noise: Array, radius: Array) -> Array:
        """How far from `radius` a distance may be and still count as tied with it."""
        return 2 * noise + 4 * resolution(radius.dtype) * radius


@dataclass(frozen=True)
class Manhattan(Distance):
    """The sum of the absolute differences between the features."""

    def between(
        self, learned: Float[Array, "F n"], query: Float[Array, "F m"], groups: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        return sum_over_features(jnp.abs, learned, query)


@dataclass(frozen=True)
class Scalar(Manhattan):
    """The distance between single numbers. Neighbours are found by sorting."""


@dataclass(frozen=True)
class Mismatch(Distance):
    def between(
        self, learned: Float[Array, "1 n"], query: Float[Array, "1 m"], groups: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        return (query != learned.T).astype(query.dtype)


@dataclass(frozen=True)
class Euclidean(Distance):
    """The root of the summed squared differences between the features."""

    def learn(self, train: Float[Array, "F n"], voters: Voters) -> dict[str, Array]:
        mean = voters.mean(train)
        centred, squares = _centred_with_squares(train, mean)
        squares = jnp.where(voters.present[None], squares, 1e30)
        factor = jnp.concatenate([-2 * centred, squares, jnp.ones_like(squares)]).T
        return {"columns": train, "rows": train.T, "mean": mean, "factor": factor}

    def between(
        self, learned: dict[str, Array], query: Float[Array, "F m"], groups: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        return euclidean(learned["columns"], query)

    def screen(
        self,
        learned: dict[str, Array],
        voters: Voters,
        query: Float[Array, "F m"],
        groups: Int[Array, " m"],
    ) -> tuple[Float[Array, "n m"], Callable[[Int[Array, "K m"]], Float[Array, "K m"]]]:
        def measure(cases: Int[Array, "K m"]) -> Float[Array, "K m"]:
            squares = (take(learned["rows"], cases) - query.T[None]) ** 2
            # XLA's product is several times faster than its sum over the last axis.
            return jnp.sqrt(matmul(squares, jnp.ones(len(query), query.dtype)))

        centred, squares = _centred_with_squares(query, learned["mean"])
        factor = jnp.concatenate([centred, jnp.ones_like(squares), squares])
        return matmul(learned["factor"], factor), measure

    def tolerance(self, noise: Array, radius: Array) -> Array:
        # Errors in many features mostly cancel, unless they are all that there is.
        return super().tolerance(noise / (1 + 3 * (radius > 2 * noise)), radius)


def _centred_with_squares(
    features: Float[Array, "F n"], mean: Float[Array, "F 1"]
) -> tuple[Float[Array, "F n"], Float[Array, "1 n"]]:
    """The squared norms are lowered by the product's rounding error, which makes it a bound."""
    centred = features - mean
    margin = (4 + len(features) ** 0.5) * float(jnp.finfo(features.dtype).eps)
    return centred, (1 - margin) * jnp.sum(centred * centred, axis=0, keepdims=True)


def euclidean(train: Float[Array, "F n"], query: Float[Array, "F m"]) -> Float[Array, "n m"]:
    return jnp.sqrt(sum_over_features(jnp.square, train, query))


def sum_over_features(
    term: Callable[[Array], Array], train: Float[Array, "F n"], query: Float[Array, "F m"]
) -> Float[Array, "n m"]:
    """Sum `term(train - query)` a few features at a time, never holding F × n × m values."""
    rounds = -(-len(train) // 8)
    width = round_up(len(train), rounds) // rounds

    def add(total: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        return total + sum(term(a[:, None] - b[None]) for a, b in zip(*rows, strict=True)), None

    parts = [pad(a, rounds * width, 0, axis=0).reshape(rounds, width, -1) for a in (train, query)]
    start = jnp.zeros((train.shape[1], query.shape[1]), query.dtype)
    return lax.scan(add, start, (parts[0], parts[1]))[0]
