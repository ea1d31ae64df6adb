"""The curves of a joint member: several channels on one grid, scaled to weigh alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fknn_jax._curves.views import Curves, View
from fknn_jax._neighbours.batch import Axis, Channels, derived_views
from fknn_jax._runtime.arrays import AnyArray, namespace, pad, to_numpy
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, compiled
from fknn_jax._runtime.sizes import channel_slots


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChannelStack:
    """How they are prepared: each as it would be alone, and then times its gain."""

    axes: tuple[Axis, ...]
    gains: Float[AnyArray, "views C"]

    def views(
        self, x: list[Float[AnyArray, "m T"]], size: int, wanted: tuple[View, ...]
    ) -> list[Channels]:
        views, count = _unscaled(self.axes, x, size, wanted), np.int32(len(x))
        return [Channels(_scaled(*pair), count) for pair in zip(views, self.gains, strict=True)]


def channel_stack_of(
    axes: tuple[Axis, ...],
    x: list[Float[AnyArray, "n T"]],
    present: Bool[AnyArray, " n"],
    size: int,
    wanted: tuple[View, ...],
) -> ChannelStack:
    """With the gains that the `present` training cases give. They are read `size` at a time."""
    batches = [
        _unscaled(axes, [own[start : start + size] for own in x], size, wanted)
        for start in range(0, len(present), size)
    ]
    present = pad(present, size * len(batches), False).reshape(-1, size)
    views, length = zip(*to_numpy(batches), strict=True), len(axes[0].grid)
    gains = [_gains(view, present, length) for view in views]
    return ChannelStack(axes, namespace(gains).stack(gains))


def _gains(
    batches: tuple[Curves, ...], present: Bool[AnyArray, "batches m"], length: int
) -> Float[AnyArray, " C"]:
    """One over the root mean square by which the cases differ from their mean curve.

    It is 0 for a channel in which they differ by no more than rounding.
    """
    xp, dtype = namespace(batches, present), batches[0].values.dtype
    shares = (present / present.sum()).astype(dtype)

    def mean(of: Callable[[Curves], AnyArray]) -> Float[AnyArray, "C rows 1"]:
        parts = zip(batches, shares, strict=True)
        return sum((of(own) * share[None, None]).sum(axis=2, keepdims=True) for own, share in parts)

    first = mean(lambda own: own.values)
    centre = first + mean(lambda own: own.values - first)  # Without the rounding of the first.
    variance, rounding = (
        mean(of)[:, :length].mean(axis=(1, 2))
        for of in (lambda own: (own.values - centre) ** 2, lambda own: own.error**2)
    )
    varies = variance > 4 * rounding
    return xp.where(varies, xp.where(varies, variance, 1) ** -0.5, 0).astype(dtype)


def _unscaled(
    axes: tuple[Axis, ...], x: list[Float[AnyArray, "m T"]], size: int, wanted: tuple[View, ...]
) -> list[Curves]:
    def stacked(*each: AnyArray) -> AnyArray:
        return pad(namespace(each).stack(each), channel_slots(len(each)), axis=0)

    given = jax.tree.map(stacked, *(a.given(own, size) for a, own in zip(axes, x, strict=True)))
    references = stacked(*(axis.reference for axis in axes))
    return derived_views(given, references, axes[0].grid, wanted)


@compiled(LOW_OPTIMISATION)
def _scaled(curves: Curves, gains: Float[Array, " C"]) -> Curves:
    values, error = (a * gains[:, None, None] for a in (curves.values, curves.error))
    offset, unit = curves.offset * gains, jnp.ones_like(gains)
    return replace(curves, values=values, error=error, offset=offset, unit=unit)
