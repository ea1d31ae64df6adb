"""Turning distances into votes. Arrays have the queries last: (k, class, query)."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from fknn_jax._runtime.arrays import AnyArray, namespace


def smallest(distances: Float[Array, "n m"], ranks: tuple[int, ...]) -> Float[Array, "ks m"]:
    """The distance of the given ranks (from 1) in each column."""
    if len(distances) <= 64:  # Comparing all pairs vectorises; top_k does not.

        def count(rank: Array, row: Array) -> tuple[Array, None]:
            return rank + (row[None] <= distances), None

        rank, _ = lax.scan(count, jnp.zeros(distances.shape, jnp.int32), distances)
        reached = rank[:, None] >= np.array(ranks, np.int32)[None, :, None]
        return jnp.where(reached, distances[:, None], jnp.inf).min(axis=0)
    return -lax.top_k(-distances.T, max(ranks))[0].T[np.array(ranks) - 1]


def zones(
    distances: Float[AnyArray, "n m"],
    radius: Float[AnyArray, "ks m"],
    slack: Float[AnyArray, "ks m"],
) -> Bool[AnyArray, "n 2 ks m"]:
    """Which cases are closer than the k-th distance, and which are not beyond it."""
    xp = namespace(distances)
    edges = xp.stack([xp.where(radius - slack < radius, radius - slack, -1), radius + slack])
    return distances[:, None, None] <= edges[None]


def share_ties(
    counts: Float[AnyArray, "2 ks G m"], ks: tuple[int, ...]
) -> Float[AnyArray, "ks G m"]:
    """Posteriors from the counts closer than the k-th distance, and those not beyond it.

    Each closer neighbour has one vote. The tied ones share the remaining votes equally.
    """
    closer, within = counts
    k = namespace(closer).asarray(ks, closer.dtype)[:, None, None]
    tied = within - closer
    remaining = k - closer.sum(axis=1, keepdims=True)
    return (closer + tied * remaining / tied.sum(axis=1, keepdims=True)) / k


def kernel_weights(
    distances: Float[AnyArray, "n m"],
    radius: Float[AnyArray, "ks m"],
    tolerance: Float[AnyArray, "ks m"],
) -> Float[AnyArray, "ks n m"]:
    """Quadratic kernel weights, which reach zero halfway from the k-th distance to the next.

    Where no case lies beyond the k-th distance, all weigh the same.
    """
    xp = namespace(distances)
    d, edge = distances[None], (radius + tolerance)[:, None]
    bandwidth = (edge + xp.where(d > edge, d, xp.inf).min(axis=1, keepdims=True)) / 2
    weights = xp.where(d <= edge, 1 - (xp.minimum(d, edge) / bandwidth) ** 2, 0)
    return weights / weights.sum(axis=1, keepdims=True)
