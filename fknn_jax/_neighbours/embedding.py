"""Computing the feature vectors between which a semi-metric measures distances."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fknn_jax._curves.views import Curves, resolution
from fknn_jax._neighbours.batch import AnyCurves, Channels
from fknn_jax._neighbours.family import Embedder
from fknn_jax._runtime.arrays import pad, take, vmap_or_call, with_rows
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.loops import repeat
from fknn_jax._runtime.sizes import BLOCK, joint_padded_size, loose_padded_size, round_up
from fknn_jax.semimetrics import Filters
from fknn_jax.semimetrics._base import Constants, Embedding, norm
from fknn_jax.semimetrics._distances import FEATURES_PER_STEP, Embedded


def embed(embedder: Embedder, members: int, constants: Constants, curves: AnyCurves) -> Embedded:
    """Return the feature vectors of a batch of curves, for several semi-metrics of one kind.

    `constants` holds the parameters of `members` semi-metrics, stacked on a first axis, which the
    result has too. The feature vectors are padded with zeros to a standard length.
    """
    is_costly = embedder.function is Filters.embed or (embedder.join and embedder.join.costly)
    program = _embed_optimised if is_costly else _embed_plainly
    return program(embedder, members, constants, curves)


def features_of_batch(
    embedder: Embedder, members: int, constants: Constants, curves: AnyCurves
) -> Embedded:
    """Do the work of `embed` without a cached program, as part of a larger computation."""
    if isinstance(curves, Channels):
        values, noise = _of_channels(embedder, members, constants, curves)
    else:
        values, noise = _of_curves(embedder, members, constants, curves)
    size = values.shape[1]
    # The maximum of `used` is the number of features up to the last one that is not always zero.
    used = (values != 0).any(axis=(0, 2)) * np.arange(1, size + 1, dtype=np.int32)
    generous_size = joint_padded_size(size) if embedder.join else loose_padded_size(size)
    # Joint members have many different widths, and each would need programs of its own.
    tight_size = round_up(max(size, BLOCK) if embedder.join else size, FEATURES_PER_STEP)
    values = pad(values, generous_size if embedder.loose else tight_size, 0, axis=1)
    return Embedded(values, noise.astype(values.dtype), jnp.full(members, used.max()))


_embed_optimised = compiled(LOW_OPTIMISATION, n_static=2)(features_of_batch)
_embed_plainly = compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION, n_static=2)(features_of_batch)


def _of_curves(embedder: Embedder, members: int, constants: Constants, curves: Curves) -> Embedding:
    """Return the feature vectors of one channel's curves, for several semi-metrics of one kind.

    `constants` holds the parameters of `members` semi-metrics, stacked on a first axis. The result
    also bounds each vector's rounding error, by NaN if one of its entries is not finite.
    """
    rows = slice(embedder.length)
    curves = replace(curves, values=curves.values[rows], error=curves.error[rows])

    def one(constants: Constants, _: Any) -> Embedding:
        features, noise = embedder.function(constants, curves)
        if features.ndim != 2 or features.shape[1] != curves.values.shape[1]:
            raise ValueError(f"embed must return features of shape (F, n), not {features.shape}")
        features = features.astype(curves.values.dtype)
        noise = resolution(features.dtype) * norm(features) if noise is None else noise
        # Adding 0 times the sum makes the noise NaN for a case with a feature that is not finite.
        return Embedding(features, noise + 0 * features.sum(axis=0))

    return vmap_or_call(one, constants, np.arange(members))


def _of_channels(
    embedder: Embedder, members: int, constants: Constants, channels: Channels
) -> Embedding:
    """Compute a feature vector from each channel's curve, and join them into one vector per case.

    `constants` holds the parameters of `members` semi-metrics, stacked on a first axis.
    """

    def of_channel(index: Array) -> Embedding:
        curves = jax.tree.map(lambda a: take(a, index), channels.curves)
        return _of_curves(embedder, members, constants, curves)

    def add(index: Array, found: Embedding) -> Embedding:
        return jax.tree.map(
            lambda each, added: with_rows(each, index, added[:, None], axis=1),
            found,
            of_channel(index),
        )

    def joined(features: Array, noise: Array) -> Embedding:
        assert embedder.join is not None
        features, noise = embedder.join(features, noise, channels.count)
        return Embedding(features, norm(noise))

    slots, shapes = len(channels.curves.values), jax.eval_shape(of_channel, channels.count)
    zeros = jax.tree.map(lambda a: jnp.zeros((members, slots, *a.shape[1:]), a.dtype), shapes)
    return vmap_or_call(joined, *repeat(channels.count, slots, add, zeros))
