"""Combining the features of several channels, for a member that compares the channels jointly.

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
    """Combines the features of several channels into one feature vector per case.

    This default interleaves them: with `count` channels, row `f * count + c` of the result is
    feature `f` of channel `c`.
    """

    costly: ClassVar[bool] = False
    """Whether combining the channels is so expensive that members are computed one at a time.

    Otherwise several members can be batched into one compiled call.
    """

    def __call__(
        self, features: Float[Array, "C F n"], noise: Float[Array, "C n"], count: Int[Array, ""]
    ) -> tuple[Float[Array, "joined n"], Float[Array, "C n"]]:
        """Combine the features of the first `count` channels into one matrix, a column per case.

        The second result bounds the rounding error that each channel contributes to those features.
        """
        slots, size, n = features.shape
        feature, channel = jnp.divmod(np.arange(slots * size, dtype=np.int32), count)
        rows = take(features.reshape(-1, n), channel * size + jnp.minimum(feature, size - 1))
        return jnp.where((feature < size)[:, None], rows, 0), noise

    def size(self, features: int, channels: int) -> int:
        """Return the length of the combined vector, given the number of features per channel."""
        return features * channels

    def by_channel(
        self, parts: Float[np.ndarray, " joined"], count: int
    ) -> Float[np.ndarray, "C F"]:
        """Map one score per combined feature back to the `count` channels that it came from.

        The result has a row for each channel and a column for each of that channel's features.
        """
        return np.pad(parts, (0, -len(parts) % count)).reshape(-1, count).T
