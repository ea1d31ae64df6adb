"""Histograms of competing random filters."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import (
    einsum,
    rows_from,
    take,
    with_rows,
)
from fknn_jax._runtime.checks import count
from fknn_jax.semimetrics._base import (
    Constants,
    Embedding,
    SemiMetric,
    any_length,
    norm,
)

SPAN = 64
"""The points of a curve that are filtered at once."""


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
        dilations = np.resize([min(d, len(grid)) for d in np.ravel(self.dilations)], self.groups)
        return {"taps": taps, "offsets": np.outer(dilations, np.arange(-4, 5))}

    @staticmethod
    @any_length
    def embed(constants: Constants, curves: Curves) -> Embedding:
        real = np.arange(len(curves.values), dtype=np.int32)[:, None] < curves.length
        silence = 4 * jnp.max(curves.error, axis=0, where=real, initial=0)
        held = jnp.clip(np.arange(-SPAN, len(real) + SPAN, dtype=np.int32), 0, curves.length - 1)
        extended = take(curves.values, held).T

        def add_curve(i: Array, rows: Float[Array, "n F"]) -> Array:
            own = _histograms(constants, take(extended, i), curves.length, take(silence, i))
            return with_rows(rows, i, own[None])

        none = jnp.zeros((len(silence), 16 * len(constants["taps"])), silence.dtype)
        features = jnp.sqrt(lax.fori_loop(0, curves.count, add_curve, none)).T
        spread = jnp.ptp(extended, axis=1)
        relative = silence / jnp.where(spread > 0, spread, jnp.inf) + resolution(features.dtype)
        return Embedding(features, relative * norm(features))

    def __str__(self) -> str:
        low, high = np.min(self.dilations), np.max(self.dilations)
        scales = f"dilation {low}" if low == high else f"dilations {low}–{high}"
        return f"Filters({scales}, seed {self.seed})"


def _histograms(
    constants: Constants, curve: Float[Array, " T"], length: Int[Array, ""], silence: Array
) -> Float[Array, " F"]:
    """For one curve, whose end values are held for `SPAN` points on either side."""
    stretch = jax.vmap(jax.vmap(lambda start: rows_from(curve, start, SPAN)))

    def add_span(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        window = stretch(jnp.clip(SPAN * step + constants["offsets"], -SPAN, length) + SPAN)
        responses = einsum("gfj,gjt->gft", constants["taps"], window - window[:, 4:5])
        most, least = responses.max(axis=1, keepdims=True), responses.min(axis=1, keepdims=True)
        real = SPAN * step + np.arange(SPAN, dtype=np.int32) < length
        heard = (most - least > silence) & real[None, None]
        strongest = jnp.where(heard & (responses == most), jnp.abs(most), 0)
        return (sums[0] + strongest, sums[1] + (heard & (responses == least)))

    none = jnp.zeros((len(constants["taps"]), 8, SPAN), curve.dtype)
    sums = lax.fori_loop(0, (length + SPAN - 1) // SPAN, add_span, (none, none))
    counts = jnp.stack([a.sum(axis=2) for a in sums], axis=1)
    total = counts.sum(axis=2, keepdims=True)
    return (counts / jnp.where(total > 0, total, 1)).ravel()
