"""Histograms of competing random filters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import (
    stop_gradient,
    take,
)
from fknn_jax._runtime.checks import count
from fknn_jax._runtime.linear import root
from fknn_jax._runtime.loops import is_differentiable, repeat
from fknn_jax.semimetrics._base import (
    Constants,
    Embedding,
    SemiMetric,
    any_length,
    norm,
)

SPAN = 4
"""The points that are filtered in one step."""


@dataclass(frozen=True)
class Filters(SemiMetric):
    """The Hellinger distance between histograms of which random filter responds most and least.

    At every grid point, the eight filters of a group compete. One histogram counts the weakest
    response; the other counts the strongest, weighted by its size. The idea is that of Hydra
    (Dempster, Schmidt and Webb). A filter has nine taps that sum to zero.

    Attributes:
        dilations: The spacing of the taps in grid points, one or several. The groups take turns.
        groups: The number of groups.
        seed: Determines the filters.
    """

    dilations: int | Sequence[int] = 1
    groups: int = 8
    seed: int = 0

    def __post_init__(self) -> None:
        dilations = tuple(count(d, "a dilation") for d in np.atleast_1d(self.dilations).tolist())
        if not dilations:
            raise ValueError("Filters needs at least one dilation")
        self._set(dilations=dilations, groups=count(self.groups, "groups"))
        self._set(seed=count(self.seed, "seed", 0))

    def constants_on(self, grid: Grid) -> Constants:
        # NumPy keeps the stream of RandomState fixed, so a saved model keeps its filters.
        taps = np.random.RandomState(self.seed).standard_normal((self.groups, 8, 9))
        taps -= taps.mean(axis=2, keepdims=True)
        taps /= np.linalg.norm(taps, axis=2, keepdims=True)
        turn = len(np.atleast_1d(self.dilations))
        turn = self.groups if self.groups % turn else turn
        dilations = np.resize([min(d, len(grid)) for d in np.ravel(self.dilations)], turn)
        return {
            "taps": taps.reshape(-1, turn, 8, 9),
            "offsets": np.outer(np.arange(-4, 5), dilations),
        }

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        real = np.arange(len(curves.values), dtype=np.int32)[:, None] < curves.length
        silence = 4 * jnp.max(curves.error, axis=0, where=real, initial=0)
        features = root(_histograms(constants, curves, silence))
        spread = jnp.ptp(jnp.where(real, curves.values, curves.values[:1]), axis=0)
        relative = silence / jnp.where(spread > 0, spread, jnp.inf) + resolution(features.dtype)
        return Embedding(features, relative * norm(features))

    def __str__(self) -> str:
        low, high = np.min(self.dilations), np.max(self.dilations)
        scales = f"dilation {low}" if low == high else f"dilations {low}–{high}"
        return f"Filters({scales}, seed {self.seed})"


class _Tally(NamedTuple):
    strongest: Float[Array, "8 rounds turn n"]
    weakest: Float[Array, "8 rounds turn n"]
    pending: Int[Array, "SPAN rounds turn n"]
    """Verdicts wait for the next step, or XLA would compute them again for each bin."""
    sizes: Float[Array, "SPAN rounds turn n"] | None
    """Of the strongest responses, if gradients must pass. Otherwise the verdicts have them."""


def _histograms(
    constants: Constants, curves: Curves, silence: Float[Array, " n"]
) -> Float[Array, "F n"]:
    dtype, filters = curves.values.dtype, np.arange(8, dtype=np.int32)[:, None, None, None]

    def advance(step: Array, tally: _Tally) -> _Tally:
        strongest, weakest, pending, sizes = tally
        sizes = lax.bitcast_convert_type(pending, dtype) if sizes is None else sizes
        for verdict, size in zip(pending[:, None], sizes[:, None], strict=True):
            strongest += jnp.where(verdict & 7 == filters, jnp.abs(size), 0)
            weakest += (verdict < 0) & (verdict >> 3 & 7 == filters)
        points = SPAN * step + np.arange(SPAN, dtype=np.int32)
        return _Tally(strongest, weakest, *_verdicts(constants, curves, points, silence))

    shape = *constants["taps"].shape[:2], len(silence)
    none = jnp.zeros((8, *shape), dtype)
    silent = jnp.zeros((SPAN, *shape), dtype)
    start = _Tally(
        none,
        none,
        silent.astype(f"int{8 * dtype.itemsize}"),
        silent if is_differentiable() else None,
    )
    steps = (curves.length + SPAN - 1) // SPAN + 1
    tally = repeat(steps, len(curves.values) // SPAN + 1, advance, start)
    shares = jnp.stack([_shares(tally.strongest), _shares(tally.weakest)])
    return jnp.moveaxis(shares, (0, 1), (2, 3)).reshape(-1, len(silence))


def _shares(counts: Float[Array, "8 rounds turn n"]) -> Float[Array, "8 rounds turn n"]:
    total = reduce(jnp.add, counts)[None]  # XLA's own sum takes ten times as long here.
    return counts / jnp.where(total > 0, total, 1)


def _verdicts(
    constants: Constants, curves: Curves, points: Int[Array, " SPAN"], silence: Float[Array, " n"]
) -> tuple[Int[Array, "SPAN rounds turn n"], Float[Array, "SPAN rounds turn n"] | None]:
    """One word for each group and point, since a fused loop can have only one result.

    It is the bits of minus the size of the strongest response, of which the last six name the
    weakest filter and the strongest. It is 0 where nothing is heard.
    """
    rows = jnp.clip(points[None, :, None] + constants["offsets"][:, None], 0, curves.length - 1)
    # Beyond the end, all taps read one point, so that the filters are silent.
    window = take(curves.values, jnp.where(points[None, :, None] < curves.length, rows, 0))[
        :, :, None
    ]
    dtype, word = window.dtype, np.dtype(f"int{8 * window.dtype.itemsize}")
    changes = {tap: window[tap] - window[4] for tap in range(9) if tap != 4}

    def signed(index: int) -> Float[Array, "SPAN rounds turn n"]:
        """A filter's response, with its index in the last three bits."""
        taps = constants["taps"][None, :, :, index, :, None]
        response = reduce(jnp.add, (taps[:, :, :, tap] * change for tap, change in changes.items()))
        tagged = lax.bitcast_convert_type(
            lax.bitcast_convert_type(response, word) & ~7 | index, dtype
        )
        return tagged + (response - stop_gradient(response)) if is_differentiable() else tagged

    responses = [signed(index) for index in range(8)]
    most = reduce(lambda a, b: jnp.where(a > b, a, b), responses)  # `maximum` looks for NaN.
    least = reduce(lambda a, b: jnp.where(a < b, a, b), responses)
    size, weakest = (lax.bitcast_convert_type(a, word) for a in (-jnp.abs(most), least))
    heard = most - least > silence[None, None, None]
    verdicts = jnp.where(heard, size & ~56 | (weakest & 7) << 3, 0)
    return verdicts, jnp.where(heard, most, 0) if is_differentiable() else None
