"""From a batch of curves to the features of a chunk of members."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fknn_jax._curves.views import Curves, resolution
from fknn_jax._neighbours.batch import Channels, Seen
from fknn_jax._neighbours.plan import Embedder
from fknn_jax._runtime.arrays import pad, take, vmap_or_call, with_rows
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, compiled
from fknn_jax._runtime.loops import repeat
from fknn_jax._runtime.sizes import joint_padded_size, loose_padded_size, round_up
from fknn_jax.semimetrics._base import Constants, Embedding, norm
from fknn_jax.semimetrics._distances import STRIDE, Embedded


@compiled(LOW_OPTIMISATION, n_static=2)
def embed(embedder: Embedder, members: int, constants: Constants, seen: Seen) -> Embedded:
    """The features under each of the stacked `constants`."""
    if isinstance(seen, Channels):
        values, noise = _of_channels(embedder, members, constants, seen)
    else:
        values, noise = _of_curves(embedder, members, constants, seen)
    size = values.shape[1]
    used = (values != 0).any(axis=(0, 2)) * np.arange(1, size + 1, dtype=np.int32)
    loose = joint_padded_size(size) if embedder.join else loose_padded_size(size)
    values = pad(values, loose if embedder.loose else round_up(size, STRIDE), 0, axis=1)
    return Embedded(values, noise.astype(values.dtype), jnp.full(members, used.max()))


def _of_curves(embedder: Embedder, members: int, constants: Constants, curves: Curves) -> Embedding:
    rows = slice(embedder.length)
    curves = replace(curves, values=curves.values[rows], error=curves.error[rows])

    def one(constants: Constants, _: Any) -> Embedding:
        features, noise = embedder.function(constants, curves)
        if features.ndim != 2 or features.shape[1] != curves.values.shape[1]:
            raise ValueError(f"embed must return features of shape (F, n), not {features.shape}")
        features = features.astype(curves.values.dtype)
        noise = resolution(features.dtype) * norm(features) if noise is None else noise
        return Embedding(features, noise + 0 * features.sum(axis=0))  # NaN unless all are finite.

    return vmap_or_call(one, constants, np.arange(members))


def _of_channels(
    embedder: Embedder, members: int, constants: Constants, seen: Channels
) -> Embedding:
    """Each channel is embedded as it would be alone, and their features are joined."""

    def of_channel(index: Array) -> Embedding:
        curves = jax.tree.map(lambda a: take(a, index), seen.curves)
        return _of_curves(embedder, members, constants, curves)

    def add(index: Array, found: Embedding) -> Embedding:
        return jax.tree.map(
            lambda each, own: with_rows(each, index, own[:, None], axis=1), found, of_channel(index)
        )

    def joined(features: Array, noise: Array) -> Embedding:
        assert embedder.join is not None
        features, noise = embedder.join(features, noise, seen.count)
        return Embedding(features, norm(noise))

    slots, shapes = len(seen.curves.values), jax.eval_shape(of_channel, seen.count)
    none = jax.tree.map(lambda a: jnp.zeros((members, slots, *a.shape[1:]), a.dtype), shapes)
    return vmap_or_call(joined, *repeat(seen.count, slots, add, none))
