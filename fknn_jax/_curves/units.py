"""Shifting and scaling curves to a magnitude of about 1 before distances are computed.

A large offset, extreme units or a few huge values then cause no overflow or loss of precision.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._runtime.arrays import AnyArray, namespace


class Units(NamedTuple):
    """The shift and scale that bring one covariate's curves to a magnitude of about 1.

    The neighbour search works on `(x - subtracted) / unit + added`, clipped to ±`limit`.
    """

    offset: Float[AnyArray, ""]
    """The constant that is subtracted from the curves. It is the value nearest to zero within the
    range of the training curves, so subtracting it makes no value larger in magnitude.
    """
    unit: Float[AnyArray, ""]
    """The number by which the curves are divided. It is a power of two, so the division is
    exact.
    """
    subtracted: Float[AnyArray, " T"]
    """The value subtracted from the curves at each grid point before scaling. It is the common
    `offset`, except where all training curves have the same huge value (such as a missing-value
    code), in which case it is that value.
    """
    added: Float[AnyArray, " T"]
    """The value added to the curves at each grid point after they are scaled to about size 1.

    It is 0, except where all training curves had the same huge value, which was subtracted. There
    it is ±16, so that the point is still the curve's maximum or minimum.
    """
    limit: Float[AnyArray, ""]
    """The magnitude at which the scaled curves are clipped, so that extreme outliers cannot
    overflow a distance. It is infinite if no clipping is needed.
    """

    def apply(self, x: Float[AnyArray, "n T"], dtype: np.dtype) -> Float[AnyArray, "n T"]:
        """Return the curves shifted, scaled and clipped. They are rounded to `dtype` only
        afterwards, so that a large offset costs no precision.
        """
        with np.errstate(over="ignore"):
            scaled = (x - self.subtracted[None]) / self.unit + self.added[None]
            return namespace(scaled).clip(scaled, -self.limit, self.limit).astype(dtype)


def units_of(train: Float[AnyArray, "n T"], dtype: np.dtype) -> Units:
    """Return the shift and scale that bring the training curves to a magnitude of about 1.

    Outlying curves, and grid points at which all curves have the same huge value, are ignored.
    """
    xp, digits = namespace(train), np.finfo(dtype).nmant
    constant = (train == train[:1]).all(axis=0)
    varying = ~constant | constant.all()
    inliers = ~outlying_curves(train, varying, dtype)
    offset, radius = _offset_and_radius(train, inliers[:, None] & varying[None])
    # Find constant points so far from the other values that they would use up half of the digits.
    is_huge = ~varying & (xp.abs(train[0] - offset) / 2.0 ** (digits // 2) > radius)
    offset, radius = _offset_and_radius(train, inliers[:, None] & ~is_huge[None])
    unit = xp.ldexp(xp.ones_like(offset), xp.frexp(radius)[1] - 1)
    added = xp.where(is_huge, 16 * xp.sign(train[0] - offset), 0)
    limit = xp.where(inliers.all(), np.inf, limit_for(dtype)).astype(train.dtype)
    return Units(offset, unit, xp.where(is_huge, train[0], offset), added, limit)


def limit_for(dtype: np.dtype) -> float:
    """Return the magnitude at which rescaled curves are clipped if there are extreme outliers.

    It is larger than any value of an ordinary curve, yet its square does not overflow in `dtype`.
    """
    return 2.0 ** (np.finfo(dtype).nmant + 17)


def outlying_curves(
    x: Float[AnyArray, "n T"], points: Bool[AnyArray, " T"], dtype: np.dtype
) -> Bool[AnyArray, " n"]:
    """Return a mask of the curves that are so large that the median curve would be lost in their
    rounding error in `dtype`. A missing-value code such as 1e30 is the usual cause.

    A curve's size is its largest absolute value at the grid points selected by `points`.
    """
    xp = namespace(x)
    sizes = xp.max(xp.abs(x), axis=1, where=points[None], initial=0)
    # The median of the nonzero sizes. The zeros are sorted to the front.
    typical = xp.sort(sizes)[-((sizes > 0).sum() + 1) // 2]
    return sizes / 2.0 ** np.finfo(dtype).nmant > typical


def _offset_and_radius(
    x: Float[AnyArray, "n T"], counted: Bool[AnyArray, "n T"]
) -> tuple[AnyArray, AnyArray]:
    """Return the number nearest to zero within the range of `x[counted]`, and the largest distance
    of those values from it. If all values are equal, their magnitude replaces the distance.
    """
    xp = namespace(x)
    low, high = xp.min(x, where=counted, initial=np.inf), xp.max(x, where=counted, initial=-np.inf)
    offset = xp.clip(xp.zeros_like(low), low, high)
    radius = xp.maximum(high - offset, offset - low)
    return offset, xp.where(radius > 0, radius, xp.abs(offset))
