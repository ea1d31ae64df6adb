"""Turning distances into votes, for all k at once. Arrays have the queries last: (class, k, query).

A shortlist settles nearly every block of queries, and shows that it has: no case outside it can be
a neighbour or tied with one. Where it cannot, as with many ties, all cases are counted.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._neighbours.shortlist import Shortlist, pick, shortlist
from fknn_jax._runtime.arrays import AnyArray, einsum, namespace, rows_from, static, take, with_rows
from fknn_jax._runtime.sizes import BLOCK
from fknn_jax.semimetrics._distances import Ties, Voters

Votes = Float[Array, "G ks m"]
"""NaN for a query with a feature or a distance that is not finite."""
Counts = Int[Array, "G 2 ks m"]
"""The voters that are closer than the k-th distance, and those that are not beyond it."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """How votes are counted."""

    ks: Int[AnyArray, " ks"]
    tolerances: Float[AnyArray, " 4"]
    """The fields of `Ties`."""
    depth: int = static()
    """The length of a shortlist: the largest k and a few more, so that near-ties fit as well."""
    kernel: bool = static()

    def slack(self, noise: Float[Array, " m"], radius: Float[Array, "ks m"]) -> Array:
        return Ties(*self.tolerances).slack(noise[None], radius)


@dataclass(frozen=True)
class Poll:
    """One block of queries, about to be decided."""

    rule: Rule
    voters: Voters
    cases: Int[Array, " m"]
    """Each query's index among the training cases, or -1."""
    noise: Float[Array, " m"]
    asked: Bool[Array, " m"]
    """Which queries are not padding."""

    def on_distances(self, distances: Float[Array, "n m"], used: Array | None = None) -> Votes:
        """`used` is the number of rows that are not padding, if that may be far fewer."""
        if self.rule.kernel or self.rule.depth >= len(distances):
            return self._on_all(distances)
        distances = jnp.where(self.voters.barred(self.cases), jnp.inf, distances)
        best = shortlist(nan_first(distances), self.rule.depth, used)
        return self.on_shortlist(best, pick(distances, best.rows), lambda: distances)

    def on_shortlist(
        self, best: Shortlist, distances: Float[Array, "depth m"], to_all: Callable[[], Array]
    ) -> Votes:
        """`distances` are those of the shortlist, and infinite for whoever may not vote."""
        radius = _smallest(distances, self.rule.ks)
        slack = self.rule.slack(self.noise, radius)
        counts = self._count(distances, take(self.voters.codes, best.rows), radius, slack)
        settled = ((radius + slack).max(axis=0) < best.floor) & ~jnp.isnan(distances).any(axis=0)
        # A loop of at most one round stays a branch under `vmap`, where `cond` would take both.
        return lax.while_loop(
            lambda state: state[0],
            lambda _: (jnp.array(False), self._on_all(to_all())),
            ((self.asked & ~settled).any(), share_ties(counts, self.rule.ks, radius.dtype)),
        )[1]

    def _on_all(self, distances: Float[Array, "n m"]) -> Votes:
        distances = jnp.where(self.voters.barred(self.cases), jnp.inf, distances)
        nearest = -lax.top_k(-distances.T, min(self.rule.depth, len(distances)))[0].T
        radius = take(nearest, self.rule.ks - 1)
        slack = self.rule.slack(self.noise, radius)

        def add_block(block: Array, counts: Counts) -> Counts:
            own, codes = (
                rows_from(a, block * BLOCK, BLOCK) for a in (distances, self.voters.codes)
            )
            return counts + self._count(own, codes[:, None], radius, slack)

        if self.rule.kernel:
            weights = kernel_weights(distances, radius, slack)
            votes = einsum("gn,knm->gkm", self.voters.one_hot(weights.dtype), weights)
        else:
            none = jnp.zeros((self.voters.class_slots, 2, *radius.shape), np.int32)
            counts = lax.fori_loop(0, (self.voters.n_cases + BLOCK - 1) // BLOCK, add_block, none)
            votes = share_ties(counts, self.rule.ks, radius.dtype)
        sound = jnp.isfinite(radius).all(axis=0) & ~jnp.isnan(distances).any(axis=0)
        return jnp.where(sound[None, None], votes, jnp.nan)

    def _count(
        self, distances: Float[Array, "few m"], codes: Array, radius: Array, slack: Array
    ) -> Counts:
        inner = jnp.where(radius - slack < radius, radius - slack, -1)
        closer, within = (distances[:, None] <= edge[None] for edge in (inner, radius + slack))
        both = closer.astype(np.int32) + (within.astype(np.int32) << 16)  # One sum counts the two.

        def add_class(code: Array, sums: Int[Array, "G ks m"]) -> Array:
            own = jnp.where(codes[:, None] == code, both, 0).sum(axis=0, dtype=np.int32)
            return with_rows(sums, code, own[None])

        none = jnp.zeros((self.voters.class_slots, *radius.shape), np.int32)
        sums = lax.fori_loop(0, self.voters.n_classes, add_class, none)
        return jnp.stack([sums & 0xFFFF, sums >> 16], axis=1)


def nan_first(values: Array) -> Array:
    """So that a NaN gets on the shortlist, where it is noticed."""
    return jnp.where(jnp.isnan(values), 0, values)


def _smallest(distances: Float[Array, "few m"], ranks: Int[Array, " ks"]) -> Float[Array, "ks m"]:
    """The distance of the given ranks (from 1) in each column. Comparing all pairs vectorises."""
    rank = (distances[:, None] <= distances[None]).sum(axis=0, dtype=np.int32)
    return jnp.where(rank[:, None] >= ranks[None, :, None], distances[:, None], jnp.inf).min(axis=0)


def share_ties(counts: Counts, ks: Int[Array, " ks"], dtype: np.dtype) -> Votes:
    """Each closer neighbour has one vote. The tied ones share the remaining votes equally."""
    closer, within = counts.astype(dtype).swapaxes(0, 1)
    k, tied = ks.astype(dtype)[None, :, None], within - closer
    remaining = k - closer.sum(axis=0, keepdims=True)
    return (closer + tied * remaining / tied.sum(axis=0, keepdims=True)) / k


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
    weights = xp.where(d <= edge, 1 - (xp.minimum(d, edge) / (bandwidth + 1e-30)) ** 2, 0)
    return weights / weights.sum(axis=1, keepdims=True)
