"""Soft nearest-neighbour votes, which have gradients and tend to the exact votes at temperature 0.

A training case at distance d gets the weight `sigmoid((edge − d) / (temperature · radius))`. The
radius is the k-th smallest distance, and the edge is chosen so that the weights add up to k.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._neighbours.batch import AnyCurves, Batch, view_at
from fknn_jax._neighbours.embedding import features_of_batch
from fknn_jax._neighbours.family import Chunk, Embedder, Family
from fknn_jax._neighbours.index import Index, typical_noise
from fknn_jax._neighbours.regressions import compared
from fknn_jax._neighbours.votes import QueryBlock, VoteRule, Votes, kernel_weights
from fknn_jax._runtime.arrays import AnyArray, einsum, take
from fknn_jax._runtime.compiling import compiled
from fknn_jax._runtime.loops import differentiable
from fknn_jax._runtime.sizes import BLOCK
from fknn_jax.semimetrics._distances import Embedded, Voters
from fknn_jax.semimetrics._estimates import estimated_votes


def soft_votes(
    index: Index,
    family: Family,
    chunks: Chunk,
    train: Batch,
    queries: Batch,
    on_training: bool,
    temperature: AnyArray,
) -> Float[Array, "chunks G ks m"]:
    """Return differentiable votes on the `queries` for several distances of one kind.

    `chunks` holds the parameters of the distances, stacked on a first axis. `on_training` says
    whether the queries are training cases, which are then left out of their votes.
    """
    query_views = None if queries is train else queries.views[family.source]
    # A user's function may close over traced values, so its program must not be cached.
    run: Callable[..., Array] = _family_votes if family.is_user_defined else _compiled_family_votes
    with differentiable():
        return run(
            family.embedder,
            on_training,
            family.rule,
            chunks,
            train.views[family.source],
            query_views,
            queries.queries.cases,
            index.voters,
            temperature,
        )


def _family_votes(
    embedder: Embedder,
    on_training: bool,
    rule: VoteRule,
    chunks: Chunk,
    train: list[AnyCurves],
    queries: list[AnyCurves] | None,
    cases: Int[Array, " m"],
    voters: Voters,
    temperature: Float[Array, ""],
) -> Float[Array, "chunks G ks m"]:
    """Compute differentiable nearest-neighbour votes for each of the distances stacked in `chunks`.

    `train` and `queries` hold the curves under each preprocessing. If `queries` is None, the
    training curves are the queries. `cases` holds each query's index among the training cases, or
    -1, and `temperature` sets how smoothly a neighbour's weight fades out beyond the k-th distance.
    """

    def features(chunk: Chunk, views: list[AnyCurves]) -> Embedded:
        curves = view_at(views, chunk.view)
        return features_of_batch(embedder, 1, chunk.constants, curves)

    # The two checkpoints let the backward pass, too, hold only one block of distances at a time.
    @jax.checkpoint
    def one_distance(chunk: Chunk) -> Votes:
        reference = features(chunk, train)
        query = reference if queries is None else features(chunk, queries)
        distance, query = compared(chunk.distance, query)
        reference = compared(chunk.distance, reference)[1]
        distance, reference, query = jax.tree.map(lambda a: a[0], (distance, reference, query))
        learned = distance.learn(reference, voters)
        if not on_training:
            [learned] = distance.for_new_cases(learned, 1) or [learned]
        if distance.estimates:  # An estimate is smooth as it is.
            shape = voters.class_slots, len(rule.ks)
            return estimated_votes(distance, learned, query, cases, shape)
        noise = lax.stop_gradient(jnp.maximum(query.noise, typical_noise(reference.noise, voters)))

        @jax.checkpoint
        def one_block(block: tuple[Array, Array, Array]) -> Votes:
            values, noise, cases = block
            distances = distance.between(learned, Embedded(values, noise, query.width), cases)
            all_true = cases >= -1  # Soft votes do not treat padded queries differently.
            return _count(QueryBlock(rule, voters, cases, noise, all_true), distances, temperature)

        values = query.values.reshape(len(query.values), -1, BLOCK).swapaxes(0, 1)
        votes = lax.map(one_block, (values, noise.reshape(-1, BLOCK), cases.reshape(-1, BLOCK)))
        votes = jnp.moveaxis(votes, 0, 2).reshape(*votes.shape[1:3], -1)
        return jnp.where(jnp.isfinite(noise)[None, None] & (temperature > 0), votes, jnp.nan)

    return lax.map(one_distance, chunks)


_compiled_family_votes = compiled(n_static=2)(_family_votes)


def _count(block: QueryBlock, distances: Float[Array, "n m"], temperature: Array) -> Votes:
    """Return differentiable votes: each class's share of the neighbour weights, by k and query.

    A training case's weight falls from 1 to 0 along a sigmoid near the k-th smallest distance, over
    a width of `temperature` times that distance. If `block.rule.kernel` is set, quadratic kernel
    weights are used instead.
    """
    rule, excluded = block.rule, block.voters.excluded(block.cases)
    distances = jnp.where(excluded, 0, distances)
    ranked = jnp.where(excluded, jnp.inf, distances)
    radius = take(-lax.top_k(-ranked.T, min(rule.shortlist_size, len(ranked)))[0].T, rule.ks - 1)
    tolerance = lax.stop_gradient(rule.tie_tolerance(block.noise, radius))
    if rule.kernel:  # Kernel weights already fall smoothly to zero, and need no sigmoid.
        weights = kernel_weights(ranked, radius, tolerance)
    else:
        # If the k nearest cases duplicate the query, the radius is 0. The nearest case that is not
        # a duplicate then sets the scale.
        beyond = _next_beyond(ranked, tolerance)
        scale = jnp.where(radius > tolerance, radius, jnp.where(beyond < jnp.inf, beyond, 1))
        gaps = (radius[:, None] - distances[None]) / (temperature * scale)[:, None]
        weights = _sigmoid_weights(gaps, ~excluded[None], rule.ks.astype(gaps.dtype)[:, None, None])
    return einsum("gn,knm->gkm", block.voters.targets(weights.dtype), weights)


def _next_beyond(
    distances: Float[Array, "n m"], tolerance: Float[Array, "ks m"]
) -> Float[Array, "ks m"]:
    """Return each query's smallest distance that exceeds `tolerance`, or infinity if none does."""
    return jnp.where(distances[None] > tolerance[:, None], distances[None], jnp.inf).min(axis=1)


def _sigmoid_weights(
    gaps: Float[Array, "ks n m"], allowed: Array, k: Float[Array, "ks 1 1"]
) -> Array:
    """Return neighbour weights `sigmoid(gaps + shift) / k`, with a shift that makes them sum to 1.

    `gaps` says how much nearer each training case is than the k-th neighbour, in units of the
    sigmoid's width. The shift is found by Newton's method with clipped steps. Cases that are not
    `allowed` get 0.
    """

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
    # The loop is not differentiated. Each further Newton step from the root makes one more order
    # of derivatives correct, so two steps give the first and the second.
    weights = excess(gaps, newton(gaps, newton(gaps, shift)))[2]
    return weights / weights.sum(axis=1, keepdims=True)
