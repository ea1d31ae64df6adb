"""Merging the feature vectors of several channels, for a member that compares them jointly.

The channel axis is padded to a standard size, and only its first `count` entries are real channels.
In the combined features the real rows come first, in an order that does not depend on the padding.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import take


@dataclass(frozen=True)
class Join:
    """Merges the feature vectors that were computed from each of a case's channels into one.

    This default interleaves them: with `count` channels, entry `f * count + c` of the result is
    entry `f` of the vector of channel `c`.
    """

    costly: ClassVar[bool] = False
    """Whether combining the channels is so expensive that members are computed one at a time.

    Otherwise several members can be batched into one compiled call.
    """

    def __call__(
        self, features: Float[Array, "C F n"], noise: Float[Array, "C n"], count: Int[Array, ""]
    ) -> tuple[Float[Array, "joined n"], Float[Array, "C n"]]:
        """Merge the feature vectors of the first `count` channels into one column per case.

        Any further channels are padding. `noise` bounds the rounding error of each channel's
        vectors, and the second result bounds what each channel contributes to the merged vectors.
        """
        slots, size, n = features.shape
        feature, channel = jnp.divmod(np.arange(slots * size, dtype=np.int32), count)
        rows = take(features.reshape(-1, n), channel * size + jnp.minimum(feature, size - 1))
        return jnp.where((feature < size)[:, None], rows, 0), noise

    def size(self, features: int, channels: int) -> int:
        """Return the length of the vector merged from `channels` vectors of length `features`."""
        return features * channels

    def by_channel(
        self, parts: Float[np.ndarray, " joined"], count: int
    ) -> Float[np.ndarray, "C F"]:
        """Split `parts`, which has one score for each entry of a feature vector merged from `count`
        channels, by the channel that each entry came from.

        The result has a row for each channel, and a column for each entry of that channel's vector.
        """
        return np.pad(parts, (0, -len(parts) % count)).reshape(-1, count).T
