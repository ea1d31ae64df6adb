"""The neighbour search of one semi-metric: exact, in blocks, and once for all k.

A search is a sequence of passes over votes of shape (k, class, query), in which NaN marks what is
still open. A quick pass settles nearly every query and proves that it has; the exhaustive pass
takes the rest. What is NaN after that had a feature or a distance that is not finite.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.line import votes_on_line
from fknn_jax._neighbours.shortlist import shortlist
from fknn_jax._neighbours.votes import kernel_weights, share_ties, smallest, zones
from fknn_jax._runtime.arrays import BLOCK, AnyArray, einsum, take
from fknn_jax.semimetrics._base import Embedding
from fknn_jax.semimetrics._distances import Distance, Euclidean, Scalar, Voters

Votes = Float[Array, "ks G m"]
Rows = Embedding
"""An embedding whose features are transposed to (n, F), so that a case is cheap to fetch."""

SPARE = 3
"""Candidates kept beyond the largest k, so that near-ties rarely leave a query open."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Queries:
    """Who is asking: each query's group (-1 for a new case), and how many are not padding."""

    groups: Int[AnyArray, " m"]
    count: Int[AnyArray, ""]


@dataclass(frozen=True)
class Pass:
    """The static part of a pass. Subclasses say how to count one block of queries."""

    distance: Distance
    ks: tuple[int, ...]
    kernel: bool

    def __call__(
        self, train: Rows, query: Rows, votes: Votes, voters: Voters, queries: Queries
    ) -> Votes:
        noise = combined_noise(train, voters, query)
        learned = self.distance.learn(train.features.T, voters)
        is_open = jnp.isnan(votes[0, 0]) & (np.arange(len(noise), dtype=np.int32) < queries.count)
        open_blocks = is_open.reshape(-1, BLOCK).any(axis=1)
        starts = np.arange(0, len(noise), BLOCK, dtype=np.int32)

        def next_start(after: Array) -> Array:
            return jnp.where(open_blocks & (starts > after), starts, len(noise)).min()

        def settle(state: tuple[Array, Votes]) -> tuple[Array, Votes]:
            start, votes = state
            block = (
                lax.dynamic_slice_in_dim(a, start, BLOCK, allow_negative_indices=False).T
                for a in (query.features, queries.groups, noise)
            )
            counted = self._count(learned, voters, *block)
            return next_start(start), lax.dynamic_update_slice_in_dim(
                votes, counted, start, axis=-1, allow_negative_indices=False
            )

        first = next_start(jnp.int32(-1)), votes
        votes = lax.while_loop(lambda state: state[0] < len(noise), settle, first)[1]
        return _where_finite(votes, train, query)

    def _count(
        self, learned: Any, voters: Voters, features: Array, groups: Array, noise: Array
    ) -> Votes:
        raise NotImplementedError


@dataclass(frozen=True)
class Exhaustive(Pass):
    """Counts over all training cases, however many are tied."""

    def _count(
        self, learned: Any, voters: Voters, features: Array, groups: Array, noise: Array
    ) -> Votes:
        distances = self.distance.between(learned, features, groups)
        distances = jnp.where(voters.barred(groups), jnp.inf, distances)
        radius = smallest(distances, self.ks)
        slack = self.distance.tolerance(noise[None], radius)
        ballots = voters.one_hot(distances.dtype)
        if self.kernel:
            votes = einsum("gn,knm->kgm", ballots, kernel_weights(distances, radius, slack))
        else:
            inside = zones(distances, radius, slack).astype(ballots.dtype)
            votes = share_ties(einsum("gn,nzkm->zkgm", ballots, inside), self.ks)
        sound = jnp.isfinite(radius[-1]) & ~jnp.isnan(distances).any(axis=0)
        return jnp.where(sound[None, None], votes, jnp.nan)


@dataclass(frozen=True)
class Screened(Pass):
    """Counts over a shortlist, where no case outside it can be a neighbour or tied with one."""

    def _count(
        self, learned: Any, voters: Voters, features: Array, groups: Array, noise: Array
    ) -> Votes:
        bounds, measure = self.distance.screen(learned, voters, features, groups)
        if voters.grouped:
            bounds = jnp.where(voters.barred(groups), jnp.inf, bounds)
        cases, floor = shortlist(bounds, max(self.ks) + SPARE + 1)  # One may be the query itself.
        codes = take(voters.codes, cases)
        barred = (take(voters.groups, cases) == groups[None]) | (codes < 0)
        distances = jnp.where(barred, jnp.inf, measure(cases))
        radius = smallest(distances, self.ks)
        slack = self.distance.tolerance(noise[None], radius)
        classes = np.arange(voters.n_classes, dtype=np.int32)[None, None, :, None]

        def count(counts: Array, case: tuple[Array, Array]) -> tuple[Array, None]:
            inside = zones(case[0][None], radius, slack)[0]
            return counts + (inside[:, :, None] & (case[1][None, None, None] == classes)), None

        none = jnp.zeros((2, len(self.ks), voters.n_classes, len(noise)), jnp.int32)
        counts, _ = lax.scan(count, none, (distances, codes))
        complete = ((radius[-1] + slack[-1]) ** 2 < floor) & ~jnp.isnan(distances).any(axis=0)
        votes = share_ties(counts.astype(noise.dtype), self.ks)
        return jnp.where(complete[None, None], votes, jnp.nan)


@dataclass(frozen=True)
class OnLine(Pass):
    """Settles every query of a one-dimensional feature."""

    def __call__(
        self, train: Rows, query: Rows, votes: Votes, voters: Voters, queries: Queries
    ) -> Votes:
        noise = combined_noise(train, voters, query)

        def tolerance(radius: Float[Array, "ks m"]) -> Float[Array, "ks m"]:
            return self.distance.tolerance(noise[None], radius)

        own = jnp.where(queries.groups >= 0, voters.codes[voters.roster[queries.groups, 0]], -1)
        votes = votes_on_line(
            train.features[:, 0], voters, query.features[:, 0], own, tolerance, self.ks
        )
        return _where_finite(votes, train, query)


def passes(exhaustive: Exhaustive, voters: Voters) -> list[Pass]:
    """The passes worth making: for few cases, compiling a quick pass costs more than it saves."""
    distance, ks, n = exhaustive.distance, exhaustive.ks, len(voters.codes)
    if exhaustive.kernel:
        return [exhaustive]
    if isinstance(distance, Scalar) and not voters.grouped:
        return [OnLine(distance, ks, False)]
    if n > max(128 if isinstance(distance, Euclidean) else 512, 4 * (max(ks) + SPARE)):
        return [Screened(distance, ks, False), exhaustive]
    return [exhaustive]


def combined_noise(train: Rows, voters: Voters, query: Rows) -> Float[Array, " m"]:
    """A query's own rounding error or its neighbours' typical one, whichever is larger.

    "Typical" is the geometric mean, which one wild training curve cannot inflate.
    """
    counted = voters.present & (train.noise > 0)
    typical = jnp.exp(jnp.mean(jnp.log(train.noise), where=counted))
    return jnp.maximum(query.noise, jnp.where(counted.any(), typical, 0))


def _where_finite(votes: Votes, train: Rows, query: Rows) -> Votes:
    sound = jnp.isfinite(query.noise) & jnp.isfinite(train.noise).all()
    return jnp.where(sound[None, None], votes, jnp.nan)
