"""How the features of several channels become those of one joint member.

The channels are padded to a standard number, of which the first `count` are real. The joined
features have the real rows first, in an order that does not depend on the padding.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._runtime.arrays import take


@dataclass(frozen=True)
class Join:
    """Side by side: row `f · count + c` is feature f of channel c."""

    costly: ClassVar[bool] = False
    """Whether one member is enough work for a call."""

    def __call__(
        self, features: Float[Array, "C F n"], noise: Float[Array, "C n"], count: Int[Array, ""]
    ) -> tuple[Float[Array, "joined n"], Float[Array, "C n"]]:
        """Also each channel's part of their noise."""
        slots, size, n = features.shape
        feature, channel = jnp.divmod(np.arange(slots * size, dtype=np.int32), count)
        rows = take(features.reshape(-1, n), channel * size + jnp.minimum(feature, size - 1))
        return jnp.where((feature < size)[:, None], rows, 0), noise

    def size(self, features: int, channels: int) -> int:
        """The number of joined features."""
        return features * channels

    def by_channel(
        self, parts: Float[np.ndarray, " joined"], count: int
    ) -> Float[np.ndarray, "C F"]:
        """Hand a number for each joined feature back to the features that it is made of."""
        return np.pad(parts, (0, -len(parts) % count)).reshape(-1, count).T
