"""Bringing curves to about size 1, so that offsets, units and stray values cost no digits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._runtime.arrays import AnyArray, namespace


class Units(NamedTuple):
    """Curves are searched as `(x - origin) / unit + lift`, cut off at `limit`."""

    offset: Float[AnyArray, ""]
    """The point of the curves' range nearest zero, so that removing it makes no value larger."""
    unit: Float[AnyArray, ""]
    """A power of two, so that dividing by it is exact."""
    origin: Float[AnyArray, " T"]
    lift: Float[AnyArray, " T"]
    """`offset` and 0, except at a huge constant point, which moves to just beyond the others."""
    limit: Float[AnyArray, ""]

    def apply(self, x: Float[AnyArray, "n T"], dtype: np.dtype) -> Float[AnyArray, "n T"]:
        """Change units first and round to `dtype` second."""
        with np.errstate(over="ignore"):
            scaled = (x - self.origin[None]) / self.unit + self.lift[None]
            return namespace(scaled).clip(scaled, -self.limit, self.limit).astype(dtype)


def units_of(train: Float[AnyArray, "n T"], dtype: np.dtype) -> Units:
    xp, digits = namespace(train), np.finfo(dtype).nmant
    constant = (train == train[:1]).all(axis=0)
    varying = ~constant | constant.all()
    inliers = ~outlying_curves(train, varying, dtype)
    offset, reach = _range(train, inliers[:, None] & varying[None])
    huge = ~varying & (xp.abs(train[0] - offset) / 2.0 ** (digits // 2) > reach)
    offset, reach = _range(train, inliers[:, None] & ~huge[None])
    unit = xp.ldexp(xp.ones_like(offset), xp.frexp(reach)[1] - 1)
    lift = xp.where(huge, 16 * xp.sign(train[0] - offset), 0)
    limit = xp.where(inliers.all(), np.inf, limit_for(dtype)).astype(train.dtype)
    return Units(offset, unit, xp.where(huge, train[0], offset), lift, limit)


def limit_for(dtype: np.dtype) -> float:
    """Beyond all inliers, and small enough to be squared."""
    return 2.0 ** (np.finfo(dtype).nmant + 17)


def outlying_curves(
    x: Float[AnyArray, "n T"], points: Bool[AnyArray, " T"], dtype: np.dtype
) -> Bool[AnyArray, " n"]:
    """Those beside which a typical curve is lost in rounding, as with a code for no data."""
    xp = namespace(x)
    sizes = xp.max(xp.abs(x), axis=1, where=points[None], initial=0)
    typical = xp.sort(sizes)[-((sizes > 0).sum() + 1) // 2]
    return sizes / 2.0 ** np.finfo(dtype).nmant > typical


def _range(x: Float[AnyArray, "n T"], counted: Bool[AnyArray, "n T"]) -> tuple[AnyArray, AnyArray]:
    xp = namespace(x)
    low, high = xp.min(x, where=counted, initial=np.inf), xp.max(x, where=counted, initial=-np.inf)
    offset = xp.clip(xp.zeros_like(low), low, high)
    reach = xp.maximum(high - offset, offset - low)
    return offset, xp.where(reach > 0, reach, xp.abs(offset))
