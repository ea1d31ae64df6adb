"""Turning distances into votes, for all k at once. Arrays have the queries last: (class, k, query).

A shortlist settles nearly every query, and shows that it has: no case outside it can be
a neighbour or tied with one. Where it cannot, as with many ties, all cases are counted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Real

from fknn_jax._neighbours.shortlist import Shortlist, pick, shortlist
from fknn_jax._runtime.arrays import AnyArray, einsum, namespace, static, take
from fknn_jax.semimetrics._distances import Ties, Voters

RECOUNTED = 2
"""The unsettled queries that are counted in full at a time."""

Votes = Float[Array, "G ks m"]
"""NaN for a query with a feature or a distance that is not finite."""
Counts = Real[Array, "G ks m"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VoteRule:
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
class QueryBlock:
    """One block of queries, about to be decided."""

    rule: VoteRule
    voters: Voters
    cases: Int[Array, " m"]
    """Each query's index among the training cases, or -1."""
    noise: Float[Array, " m"]
    asked: Bool[Array, " m"]
    """Which queries are not padding."""

    def on_distances(self, distances: Float[Array, "n m"]) -> Votes:
        # A shortlist gains by being drawn up for many queries at once.
        if self.rule.kernel or self.rule.depth >= len(distances) or len(self.cases) == 1:
            return self._on_all(distances)
        distances = jnp.where(self.voters.excluded(self.cases), jnp.inf, distances)
        best = shortlist(nan_first(distances), self.rule.depth)
        return self.on_shortlist(best, pick(distances, best.rows), lambda few: distances[:, few])

    def on_shortlist(
        self, best: Shortlist, distances: Float[Array, "depth m"], to_all: Callable[[Array], Array]
    ) -> Votes:
        """`distances` are those of the shortlist, and infinite for whoever may not vote.

        `to_all` gives those from all cases to the queries in some places.
        """
        radius = _smallest(distances, self.rule.ks)
        slack = self.rule.slack(self.noise, radius)
        classes = np.arange(self.voters.class_slots, dtype=np.int32)[:, None, None]
        of_class = _packed(take(self.voters.codes, best.rows)[None] == classes)
        closer, within = (
            _in_both(of_class, _packed(distances[None] <= edge[:, None]))
            for edge in _edges(radius, slack)
        )
        settled = ((radius + slack).max(axis=0) < best.floor) & ~jnp.isnan(distances).any(axis=0)

        def recount(state: tuple[Array, Votes]) -> tuple[Array, Votes]:
            open_, votes = state
            few = lax.top_k(open_.astype(np.int32), min(RECOUNTED, len(open_)))[1]
            own = QueryBlock(
                self.rule, self.voters, *(a[few] for a in (self.cases, self.noise, open_))
            )
            return open_.at[few].set(False), votes.at[:, :, few].set(own._on_all(to_all(few)))

        first = self.asked & ~settled, share_ties(closer, within, self.rule.ks, radius.dtype)
        return lax.while_loop(lambda state: state[0].any(), recount, first)[1]

    def _on_all(self, distances: Float[Array, "n m"]) -> Votes:
        distances = jnp.where(self.voters.excluded(self.cases), jnp.inf, distances)
        nearest = -lax.top_k(-distances.T, min(self.rule.depth, len(distances)))[0].T
        radius = take(nearest, self.rule.ks - 1)
        slack = self.rule.slack(self.noise, radius)
        classes = self.voters.one_hot(radius.dtype)
        if self.rule.kernel:
            votes = einsum("gn,knm->gkm", classes, kernel_weights(distances, radius, slack))
        else:
            inside = distances.T[None, None] <= jnp.stack(_edges(radius, slack))[..., None]
            closer, within = einsum("gn,ekmn->egkm", classes, inside.astype(radius.dtype))
            votes = share_ties(closer, within, self.rule.ks, radius.dtype)
        sound = jnp.isfinite(radius).all(axis=0) & ~jnp.isnan(distances).any(axis=0)
        return jnp.where(sound[None, None], votes, jnp.nan)


def _packed(flags: Bool[Array, "rows depth m"]) -> list[Int[Array, "rows m"]]:
    """Into bits. By a sum, since XLA would repeat anything elementwise wherever it is read."""
    places = np.arange(flags.shape[1], dtype=np.uint32)
    bits = jnp.where(flags, (1 << places % 32)[None, :, None], np.uint32(0))
    return [bits[:, start : start + 32].sum(axis=1, dtype=np.uint32) for start in places[::32]]


def _in_both(of_class: list[Int[Array, "G m"]], inside: list[Int[Array, "ks m"]]) -> Counts:
    words = zip(inside, of_class, strict=True)
    found = (lax.population_count(a[None] & b[:, None]) for a, b in words)
    return reduce(jnp.add, found).astype(np.int32)


def _edges(radius: Float[Array, "ks m"], slack: Float[Array, "ks m"]) -> tuple[Array, Array]:
    """Up to the first a voter is closer than the k-th, and up to the second tied with it."""
    return jnp.where(radius - slack < radius, radius - slack, -1), radius + slack


def nan_first(values: Array) -> Array:
    """So that a NaN gets on the shortlist, where it is noticed."""
    return jnp.where(jnp.isnan(values), 0, values)


def _smallest(distances: Float[Array, "few m"], ranks: Int[Array, " ks"]) -> Float[Array, "ks m"]:
    """The distance of the given ranks (from 1) in each column. Comparing all pairs vectorises."""
    rank = (distances[:, None] <= distances[None]).sum(axis=0, dtype=np.int32)
    return jnp.where(rank[:, None] >= ranks[None, :, None], distances[:, None], jnp.inf).min(axis=0)


def share_ties(closer: Counts, within: Counts, ks: Int[Array, " ks"], dtype: np.dtype) -> Votes:
    """Each voter closer than the k-th has one vote. Those tied with it share the rest equally."""
    closer, within = closer.astype(dtype), within.astype(dtype)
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
