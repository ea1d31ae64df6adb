"""Soft votes, which have gradients and tend to the exact ones as the temperature falls.

A case at distance d gets the weight `sigmoid((edge − d) / (temperature · radius))`. The radius is
the k-th distance, and the edge is placed so that the weights add up to k.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.batch import Batch, Seen, view_at
from fknn_jax._neighbours.embedding import embed
from fknn_jax._neighbours.index import Index, typical_noise
from fknn_jax._neighbours.plan import Chunk, Embedder, Family
from fknn_jax._neighbours.regressions import compared
from fknn_jax._neighbours.votes import QueryBlock, VoteRule, Votes, kernel_weights
from fknn_jax._runtime.arrays import AnyArray, einsum, take
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.loops import differentiable
from fknn_jax._runtime.sizes import BLOCK
from fknn_jax.semimetrics._distances import Embedded, Voters


def soft_votes(
    index: Index,
    family: Family,
    chunks: Chunk,
    train: Batch,
    asked: Batch,
    known: bool,
    temperature: AnyArray,
) -> Float[Array, "chunks G ks m"]:
    """For the stacked chunks of one family."""
    views = train.views[family.source], None if asked is train else asked.views[family.source]
    # A user's function may close over traced values, so its program must not be kept.
    run: Callable[..., Array] = _family if family.is_user_defined else _compiled_family
    with differentiable():
        return run(
            family.embedder,
            known,
            family.rule,
            chunks,
            *views,
            asked.queries.cases,
            index.voters,
            temperature,
        )


def _family(
    embedder: Embedder,
    known: bool,
    rule: VoteRule,
    chunks: Chunk,
    train: list[Seen],
    asked: list[Seen] | None,
    cases: Int[Array, " m"],
    voters: Voters,
    temperature: Float[Array, ""],
) -> Float[Array, "chunks G ks m"]:
    def features(chunk: Chunk, views: list[Seen]) -> Embedded:
        curves = view_at(views, chunk.view)
        return embed.__wrapped__(embedder, 1, chunk.constants, curves)  # type: ignore[attr-defined]

    @jax.checkpoint  # Here and below, so that the backward pass also holds one block at a time.
    def one_distance(chunk: Chunk) -> Votes:
        reference = features(chunk, train)
        query = reference if asked is None else features(chunk, asked)
        distance, query = compared(chunk.distance, query)
        reference = compared(chunk.distance, reference)[1]
        distance, reference, query = jax.tree.map(lambda a: a[0], (distance, reference, query))
        learned = distance.learn(reference, voters)
        [learned] = (not known and distance.for_new_cases(learned, 1)) or [learned]
        noise = lax.stop_gradient(jnp.maximum(query.noise, typical_noise(reference.noise, voters)))

        @jax.checkpoint
        def one_block(block: tuple[Array, Array, Array]) -> Votes:
            values, noise, cases = block
            distances = distance.between(learned, Embedded(values, noise, query.width), cases)
            return _count(
                QueryBlock(rule, voters, cases, noise, cases >= -1), distances, temperature
            )

        values = query.values.reshape(len(query.values), -1, BLOCK).swapaxes(0, 1)
        votes = lax.map(one_block, (values, noise.reshape(-1, BLOCK), cases.reshape(-1, BLOCK)))
        votes = jnp.moveaxis(votes, 0, 2).reshape(*votes.shape[1:3], -1)
        return jnp.where(jnp.isfinite(noise)[None, None] & (temperature > 0), votes, jnp.nan)

    return lax.map(one_distance, chunks)


_compiled_family = compiled(n_static=2)(_family)


def _count(block: QueryBlock, distances: Float[Array, "n m"], temperature: Array) -> Votes:
    rule, excluded = block.rule, block.voters.excluded(block.cases)
    distances = jnp.where(excluded, 0, distances)
    ranked = jnp.where(excluded, jnp.inf, distances)
    radius = take(-lax.top_k(-ranked.T, min(rule.depth, len(ranked)))[0].T, rule.ks - 1)
    slack = lax.stop_gradient(rule.slack(block.noise, radius))
    if rule.kernel:  # These weights fall smoothly to zero as they are.
        weights = kernel_weights(ranked, radius, slack)
    else:
        # Among duplicates the radius is nothing, and the nearest other case sets the scale.
        beyond = _next_beyond(ranked, slack)
        scale = jnp.where(radius > slack, radius, jnp.where(beyond < jnp.inf, beyond, 1))
        gaps = (radius[:, None] - distances[None]) / (temperature * scale)[:, None]
        weights = _fill(gaps, ~excluded[None], rule.ks.astype(gaps.dtype)[:, None, None])
    return einsum("gn,knm->gkm", block.voters.one_hot(weights.dtype), weights)


def _next_beyond(
    distances: Float[Array, "n m"], slack: Float[Array, "ks m"]
) -> Float[Array, "ks m"]:
    return jnp.where(distances[None] > slack[:, None], distances[None], jnp.inf).min(axis=1)


def _fill(gaps: Float[Array, "ks n m"], allowed: Array, k: Float[Array, "ks 1 1"]) -> Array:
    """`sigmoid(gaps + shift) / k`, with the shift at which that sums to 1."""

    def excess(gaps: Array, shift: Array) -> tuple[Array, Array, Array]:
        weights = jnp.where(allowed, jax.nn.sigmoid(gaps + shift), 0)
        slope = jnp.sum(weights * (1 - weights), axis=1, keepdims=True)
        return weights.sum(axis=1, keepdims=True) - k, slope, weights

    def newton(gaps: Array, shift: Array) -> Array:
        surplus, slope, _ = excess(gaps, shift)
        return shift - jnp.clip(surplus / lax.stop_gradient(slope + 1e-9), -1.5, 1.5)

    fixed = lax.stop_gradient(gaps)
    steps = 16 if gaps.dtype == np.float32 else 24
    shift = lax.fori_loop(
        0, steps, lambda _, shift: newton(fixed, shift), jnp.zeros_like(gaps[:, :1])
    )
    # At the root, each further step makes one more order of its derivatives right.
    weights = excess(gaps, newton(gaps, newton(gaps, shift)))[2]
    return weights / weights.sum(axis=1, keepdims=True)
