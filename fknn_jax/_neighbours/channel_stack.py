"""Preprocessing for members that compare several channels jointly.

The channels share a grid. They are stacked, and each is divided by its standard deviation between
training cases, so that all contribute equally to a distance whatever their units.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fknn_jax._curves.views import Curves, View
from fknn_jax._neighbours.batch import Channels, Preprocessor, derived_views
from fknn_jax._runtime.arrays import AnyArray, namespace, pad, to_numpy
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, compiled
from fknn_jax._runtime.sizes import channel_slots


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChannelStack:
    """Preprocesses several channels for a member that compares them jointly.

    Each channel is preprocessed as it would be alone, and then multiplied by a scale factor.
    """

    preprocessors: tuple[Preprocessor, ...]
    gains: Float[AnyArray, "views C"]
    """The scale factor of each channel under each preprocessing: the reciprocal of its standard
    deviation between training cases, or 0 if it does not vary.
    """

    def views(
        self, x: list[Float[AnyArray, "m T"]], size: int, wanted: tuple[View, ...]
    ) -> list[Channels]:
        """Return the stacked and scaled channels `x` under each `wanted` preprocessing.

        The result is padded to `size` cases.
        """
        views, count = _unscaled(self.preprocessors, x, size, wanted), np.int32(len(x))
        return [Channels(_scaled(*pair), count) for pair in zip(views, self.gains, strict=True)]


def channel_stack_of(
    preprocessors: tuple[Preprocessor, ...],
    x: list[Float[AnyArray, "n T"]],
    present: Bool[AnyArray, " n"],
    size: int,
    wanted: tuple[View, ...],
) -> ChannelStack:
    """Build the preprocessor that stacks several channels and gives them equal variance.

    Each channel's variance under each `wanted` preprocessing is estimated from the training curves
    `x` of the cases marked `present`. The curves are preprocessed in batches of `size` cases.
    """
    batches = [
        _unscaled(preprocessors, [channel[start : start + size] for channel in x], size, wanted)
        for start in range(0, len(present), size)
    ]
    present = pad(present, size * len(batches), False).reshape(-1, size)
    views, length = zip(*to_numpy(batches), strict=True), len(preprocessors[0].grid)
    gains = [_gains(view, present, length) for view in views]
    return ChannelStack(preprocessors, namespace(gains).stack(gains))


def _gains(
    batches: tuple[Curves, ...], present: Bool[AnyArray, "batches m"], length: int
) -> Float[AnyArray, " C"]:
    """Return each channel's 1 / (root mean square deviation of the cases from their mean curve).

    Multiplying by these factors gives all channels equal weight in a distance. Only the cases
    marked `present` and the first `length` grid points count. The factor is 0 for a channel in
    which the cases differ by no more than rounding error.
    """
    xp, dtype = namespace(batches, present), batches[0].values.dtype
    shares = (present / present.sum()).astype(dtype)

    def mean(statistic: Callable[[Curves], AnyArray]) -> Float[AnyArray, "C rows 1"]:
        parts = zip(batches, shares, strict=True)
        return sum(
            (statistic(batch) * share[None, None]).sum(axis=2, keepdims=True)
            for batch, share in parts
        )

    first = mean(lambda batch: batch.values)
    # A second pass removes the rounding error of the first mean.
    centre = first + mean(lambda batch: batch.values - first)
    variance = mean(lambda batch: (batch.values - centre) ** 2)[:, :length].mean(axis=(1, 2))
    rounding = mean(lambda batch: batch.error**2)[:, :length].mean(axis=(1, 2))
    varies = variance > 4 * rounding
    return xp.where(varies, xp.where(varies, variance, 1) ** -0.5, 0).astype(dtype)


def _unscaled(
    preprocessors: tuple[Preprocessor, ...],
    x: list[Float[AnyArray, "m T"]],
    size: int,
    wanted: tuple[View, ...],
) -> list[Curves]:
    """Stack the channels `x` and apply each `wanted` preprocessing, without equalising scales."""

    def stacked(*each: AnyArray) -> AnyArray:
        return pad(namespace(each).stack(each), channel_slots(len(each)), axis=0)

    given = jax.tree.map(
        stacked,
        *(
            axis.scaled_curves(channel, size)
            for axis, channel in zip(preprocessors, x, strict=True)
        ),
    )
    references = stacked(*(axis.reference for axis in preprocessors))
    return derived_views(given, references, preprocessors[0].grid, wanted)


@compiled(LOW_OPTIMISATION)
def _scaled(curves: Curves, gains: Float[Array, " C"]) -> Curves:
    """Multiply each channel of a stack, and its rounding error bound, by its factor in `gains`."""
    values, error = (a * gains[:, None, None] for a in (curves.values, curves.error))
    offset, unit = curves.offset * gains, jnp.ones_like(gains)
    return replace(curves, values=values, error=error, offset=offset, unit=unit)
