"""Turning distances into k-nearest-neighbour votes, for all k at once.

Votes have the axes (class, k, query). They are first counted on a shortlist of each query's nearest
candidates, with a check that no other case can be a neighbour or tied with one. Where that check
fails, as with many ties, the query is counted again on all training cases.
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
from fknn_jax._runtime.arrays import AnyArray, einsum, namespace, pad, static, take
from fknn_jax.semimetrics._distances import Ties, Voters

RECOUNTED = 2
"""How many queries at a time have their votes counted again on all training cases.

A query is recounted if its shortlist of nearest candidates may have missed a neighbour. A larger
value wastes work in the usual case that few need it. A smaller one needs more loop iterations when
there are many ties.
"""

Votes = Float[Array, "G ks m"]
"""The share of each class among the nearest neighbours, for each k and query.

It is NaN for a query with a feature or a distance that is not finite.
"""
Counts = Real[Array, "G ks m"]
"""The number of neighbours of each class, for each k and query."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VoteRule:
    """How neighbours' votes are counted: the values of k, the tie tolerances and the weighting."""

    ks: Int[AnyArray, " ks"]
    tolerances: Float[AnyArray, " 4"]
    """The coefficients of the tolerance within which two distances count as equal, in the order of
    the fields of `Ties`.
    """
    shortlist_size: int = static()
    """The number of nearest candidates kept for each query: the largest k and a few for ties."""
    kernel: bool = static()
    """Whether neighbours are weighted by a quadratic kernel of their distance, not equally."""

    def tie_tolerance(self, noise: Float[Array, " m"], radius: Float[Array, "ks m"]) -> Array:
        """Return how far a distance may be from the k-th smallest, `radius`, and count as tied.

        `noise` is the rounding error of the feature vectors.
        """
        return Ties(*self.tolerances).slack(noise[None], radius)


@dataclass(frozen=True)
class QueryBlock:
    """A block of queries (cases whose neighbours are sought), with all that is needed to turn their
    distances into votes.
    """

    rule: VoteRule
    voters: Voters
    cases: Int[Array, " m"]
    """Each query's index among the training cases, or -1 for a new case."""
    noise: Float[Array, " m"]
    """For each query, the feature vectors' rounding error, which sets the tolerance for ties."""
    is_real: Bool[Array, " m"]
    """True for each real query, and False for padding."""

    def on_distances(self, distances: Float[Array, "n m"]) -> Votes:
        """Return the votes, given the distances from all training cases to the queries."""
        # A shortlist is vectorised across queries, so it saves no time for a single one.
        if self.rule.kernel or self.rule.shortlist_size >= len(distances) or len(self.cases) == 1:
            return self._on_all(distances)
        distances = jnp.where(self.voters.excluded(self.cases), jnp.inf, distances)
        best = shortlist(nan_first(distances), self.rule.shortlist_size)
        return self.on_shortlist(best, pick(distances, best.rows), lambda few: distances[:, few])

    def on_shortlist(
        self,
        best: Shortlist,
        distances: Float[Array, "shortlist m"],
        to_all: Callable[[Array], Array],
    ) -> Votes:
        """Return the votes, given a shortlist `best` of each query's nearest candidates.

        `distances` are those to the candidates, and infinite for any that may not vote. Queries
        whose shortlist may have missed a neighbour are recounted: `to_all(indices)` must return the
        distances from all training cases to those queries.
        """
        radius = _smallest(distances, self.rule.ks)
        tolerance = self.rule.tie_tolerance(self.noise, radius)
        closer, within = (
            self._count_on_shortlist(best, distances[None] <= edge[:, None])
            for edge in _tie_limits(radius, tolerance)
        )
        settled = ((radius + tolerance).max(axis=0) < best.lower_bound) & ~jnp.isnan(distances).any(
            axis=0
        )

        def recount(state: tuple[Array, Votes]) -> tuple[Array, Votes]:
            unsettled, votes = state
            few = lax.top_k(unsettled.astype(np.int32), min(RECOUNTED, len(unsettled)))[1]
            block = QueryBlock(
                self.rule, self.voters, *(a[few] for a in (self.cases, self.noise, unsettled))
            )
            return unsettled.at[few].set(False), votes.at[:, :, few].set(block._on_all(to_all(few)))

        first = self.is_real & ~settled, share_ties(closer, within, self.rule.ks, radius.dtype)
        return lax.while_loop(lambda state: state[0].any(), recount, first)[1]

    def _count_on_shortlist(self, best: Shortlist, inside: Bool[Array, "ks few m"]) -> Counts:
        """Add up the targets of the candidates in `best` that are `inside` each radius."""
        voters = self.voters
        if voters.response is None:
            classes = np.arange(voters.class_slots, dtype=np.int32)[:, None, None]
            of_class = _bit_masks(take(voters.codes, best.rows)[None] == classes)
            return _count_in_both(of_class, _bit_masks(inside))
        high = jnp.where(inside, take(voters.response, best.rows)[None], 0).sum(axis=1)
        low = inside.sum(axis=1, dtype=high.dtype) - high
        return pad(jnp.stack([high, low]), voters.class_slots, 0, axis=0)

    def _on_all(self, distances: Float[Array, "n m"]) -> Votes:
        """Return the votes by ranking all training cases by distance, without preselecting any."""
        distances = jnp.where(self.voters.excluded(self.cases), jnp.inf, distances)
        nearest = -lax.top_k(-distances.T, min(self.rule.shortlist_size, len(distances)))[0].T
        radius = take(nearest, self.rule.ks - 1)
        tolerance = self.rule.tie_tolerance(self.noise, radius)
        classes = self.voters.targets(radius.dtype)
        if self.rule.kernel:
            votes = einsum("gn,knm->gkm", classes, kernel_weights(distances, radius, tolerance))
        else:
            inside = distances.T[None, None] <= jnp.stack(_tie_limits(radius, tolerance))[..., None]
            closer, within = einsum("gn,ekmn->egkm", classes, inside.astype(radius.dtype))
            votes = share_ties(closer, within, self.rule.ks, radius.dtype)
        valid = jnp.isfinite(radius).all(axis=0) & ~jnp.isnan(distances).any(axis=0)
        return jnp.where(valid[None, None], votes, jnp.nan)


def _bit_masks(flags: Bool[Array, "rows shortlist m"]) -> list[Int[Array, "rows m"]]:
    """Pack the booleans along the second axis into the bits of uint32 words, 32 to a word.

    The bits are combined by a sum, because XLA would recompute an elementwise result wherever it is
    read.
    """
    places = np.arange(flags.shape[1], dtype=np.uint32)
    bits = jnp.where(flags, (1 << places % 32)[None, :, None], np.uint32(0))
    return [bits[:, start : start + 32].sum(axis=1, dtype=np.uint32) for start in places[::32]]


def _count_in_both(of_class: list[Int[Array, "G m"]], inside: list[Int[Array, "ks m"]]) -> Counts:
    """Count each query's candidate neighbours by class, within the radius for each k.

    The arguments are bit masks with one bit per candidate, in lists of 32-bit words. `of_class`
    marks the candidates of each class, and `inside` those within each radius.
    """
    words = zip(inside, of_class, strict=True)
    found = (lax.population_count(a[None] & b[:, None]) for a, b in words)
    return reduce(jnp.add, found).astype(np.int32)


def _tie_limits(
    radius: Float[Array, "ks m"], tolerance: Float[Array, "ks m"]
) -> tuple[Array, Array]:
    """Return the lower and upper limits of the distances that count as tied with `radius`.

    A case at or below the lower limit is strictly closer than the k-th neighbour.
    """
    return jnp.where(radius - tolerance < radius, radius - tolerance, -1), radius + tolerance


def nan_first(values: Array) -> Array:
    """Replace NaN distances by 0, so that they rank among the nearest and are noticed."""
    return jnp.where(jnp.isnan(values), 0, values)


def _smallest(distances: Float[Array, "few m"], ranks: Int[Array, " ks"]) -> Float[Array, "ks m"]:
    """Return the r-th smallest distance in each column, for each r in `ranks` (counted from 1).

    All pairs are compared, which vectorises well for the few rows of a shortlist.
    """
    rank = (distances[:, None] <= distances[None]).sum(axis=0, dtype=np.int32)
    return jnp.where(rank[:, None] >= ranks[None, :, None], distances[:, None], jnp.inf).min(axis=0)


def share_ties(closer: Counts, within: Counts, ks: Int[Array, " ks"], dtype: np.dtype) -> Votes:
    """Return each class's share of k votes; cases tied at the k-th distance split what is left.

    `closer` counts the cases of each class that are strictly closer than the k-th neighbour, which
    have one vote each. `within` counts these and the tied cases together.
    """
    closer, within = closer.astype(dtype), within.astype(dtype)
    k, tied = ks.astype(dtype)[None, :, None], within - closer
    remaining = k - closer.sum(axis=0, keepdims=True)
    return (closer + tied * remaining / tied.sum(axis=0, keepdims=True)) / k


def kernel_weights(
    distances: Float[AnyArray, "n m"],
    radius: Float[AnyArray, "ks m"],
    tolerance: Float[AnyArray, "ks m"],
) -> Float[AnyArray, "ks n m"]:
    """Return normalised quadratic (Epanechnikov) kernel weights for each query's k nearest cases.

    The bandwidth lies halfway between the k-th distance, `radius`, and the next larger one. If no
    case lies beyond the k-th distance, all neighbours get the same weight.
    """
    xp = namespace(distances)
    d, edge = distances[None], (radius + tolerance)[:, None]
    bandwidth = (edge + xp.where(d > edge, d, xp.inf).min(axis=1, keepdims=True)) / 2
    weights = xp.where(d <= edge, 1 - (xp.minimum(d, edge) / (bandwidth + 1e-30)) ** 2, 0)
    return weights / weights.sum(axis=1, keepdims=True)
