"""Ridge regressions on any number of cases, from sums that are taken a batch at a time."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._runtime.arrays import AnyArray, matmul, pad
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, NO_FUSION_EMITTERS, compiled
from fknn_jax._runtime.linear import PANEL, solve_positive
from fknn_jax._runtime.sizes import round_up
from fknn_jax._runtime.threads import on_cpu
from fknn_jax.semimetrics._distances import STRIDE, Distance, Embedded, Euclidean


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regressed(Distance):
    """Takes the place of a `Ridge` whose slopes are known. What is left is a short vector."""

    slopes: Float[AnyArray, "G F"]

    learns: ClassVar[bool] = True

    def loadings(self, learned: Any) -> Float[Array, "G F"]:
        return self.slopes


def compared(distance: Distance, features: Embedded) -> tuple[Distance, Embedded]:
    """What the search measures, and between what. Both are stacked for a chunk of one."""
    if not isinstance(distance, Regressed):
        return distance, features
    size = features.values.shape[1]
    return Euclidean(), _scores(pad(distance.slopes[..., :size], size, 0), features)


@compiled(LOW_OPTIMISATION)
def _scores(slopes: Float[Array, "1 G F"], features: Embedded) -> Embedded:
    size = round_up(slopes.shape[1], STRIDE)
    values = matmul(pad(slopes[0], size, 0, axis=0), features.values[0])[None]
    return Embedded(values, features.noise, jnp.full_like(features.width, size))


class Sums(NamedTuple):
    """Weighted, over some cases, of their features less a common origin."""

    weight: Float[np.ndarray, " G"]
    """Of each class."""
    features: Float[np.ndarray, "G F"]
    products: Float[np.ndarray, "F F"]


class Regression:
    """Collects the sums of each fold, and then gives the slopes without each."""

    def __init__(self, folds: int) -> None:
        self.origin: Float[np.ndarray, "F 1"] | None = None
        self.sums: list[Sums | None] = [None] * folds

    def add(self, fold: int, features: Embedded, one_hot: Float[np.ndarray, "G m"]) -> None:
        """`one_hot` has each case's weight in the row of its class."""
        size = features.values.shape[2]
        if self.origin is None:  # Near the mean, so that taking that off costs no digits.
            seen = np.asarray(features.values)[0, :, : min(one_hot.shape[1], 32)]
            self.origin = np.median(seen, axis=1, keepdims=True)
        padded = pad(one_hot.astype(self.origin.dtype), size, 0)
        found = one_hot.sum(axis=1), *_sums(features, self.origin, padded)
        totals = self.sums[fold] = self.sums[fold] or Sums(*(np.zeros(a.shape) for a in found))
        for total, part in zip(totals, found, strict=True):
            total += np.asarray(part)

    def slopes(self, shrinkage: float, without: int) -> Float[np.ndarray, "G F"]:
        """Without one fold, or with all if it is -1. Subtracting a fold could cost all digits."""
        assert self.origin is not None
        rest = [own for fold, own in enumerate(self.sums) if own and fold != without]
        rest = rest or [Sums(*map(np.zeros_like, next(filter(None, self.sums))))]
        totals = Sums(*(reduce(np.add, parts) for parts in zip(*rest, strict=True)))
        return _slopes(totals, self.origin, shrinkage)


@compiled(LOW_OPTIMISATION)
def _sums(
    features: Embedded, origin: Float[Array, "F 1"], one_hot: Float[Array, "G m"]
) -> tuple[Float[Array, "G F"], Float[Array, "F F"]]:
    z = features.values[0] - origin
    weighted = z * jnp.sqrt(one_hot.sum(axis=0, keepdims=True))
    return matmul(one_hot, z.T), matmul(weighted, weighted.T)


def _slopes(
    sums: Sums, origin: Float[np.ndarray, "F 1"], shrinkage: float
) -> Float[np.ndarray, "G F"]:
    """Standardised as in `Ridge`. The weights must have a mean of 1."""
    total, eps = max(sums.weight.sum(), 1e-30), float(np.finfo(origin.dtype).eps)
    mean = sums.features.sum(axis=0) / total
    variance = np.diagonal(sums.products) / total - mean**2
    varies = variance > (64 * eps * (mean + origin[:, 0])) ** 2 + 64 * eps * mean**2 + 1e-30
    if not varies.any():
        return np.zeros(sums.features.shape, origin.dtype)
    spread = np.sqrt(np.where(varies, variance, 0))
    scale = varies / (spread + 0.1 * spread[varies].mean())
    scale /= np.linalg.norm(scale * spread)
    cross = (sums.features - np.outer(sums.weight, mean)) * scale
    size, damping = round_up(len(mean), PANEL), shrinkage + 16 * eps * total  # Above the rounding.
    products = pad(pad(sums.products, size, 0), size, 0, axis=0)
    rest = (pad(own, size, 0) for own in (mean * total**0.5, scale, cross))
    with jax.enable_x64(on_cpu() or origin.dtype == np.float64):
        solved = np.asarray(_solve(products, *rest, np.float64(damping)))
    return (solved[:, : len(mean)] * scale).astype(origin.dtype)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _solve(
    products: Float[Array, "F F"],
    centre: Float[Array, " F"],
    scale: Float[Array, " F"],
    cross: Float[Array, "G F"],
    damping: Float[Array, ""],
) -> Float[Array, "G F"]:
    """LAPACK's threads would wait for each other, for thirty times as long on a busy machine."""
    gram = (products - jnp.outer(centre, centre)) * jnp.outer(scale, scale)
    gram += damping * jnp.eye(len(gram), dtype=gram.dtype)
    return solve_positive(gram, cross.T, round_up(len(gram) // 4, PANEL)).T
