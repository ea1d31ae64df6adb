"""Ridge regressions of the class indicators on feature vectors, for any number of cases.

The sufficient statistics are accumulated one batch at a time, so memory does not grow with the
number of cases.
"""

from collections.abc import Iterable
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
from fknn_jax.semimetrics._distances import FEATURES_PER_STEP, Distance, Embedded, Euclidean


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Regressed(Distance):
    """The distance between two cases' predictions from a ridge regression that is already fitted.

    `slopes` maps a case's feature vector to one predicted indicator for each class, and these
    predictions are compared by Euclidean distance.
    """

    slopes: Float[AnyArray, "G F"]

    learns: ClassVar[bool] = True

    def loadings(self, learned: Any) -> Float[Array, "G F"]:
        return self.slopes


def compared(distance: Distance, features: Embedded) -> tuple[Distance, Embedded]:
    """Return the distance that the search should measure, and the vectors to measure it between.

    A `Regressed` distance holds the coefficients of one fitted ridge regression. It becomes the
    Euclidean distance between that regression's predictions from `features`. Any other distance is
    returned unchanged with `features`.
    """
    if not isinstance(distance, Regressed):
        return distance, features
    size = features.values.shape[1]
    return Euclidean(), _scores(pad(distance.slopes[..., :size], size, 0), features)


@compiled(LOW_OPTIMISATION)
def _scores(slopes: Float[Array, "1 G F"], features: Embedded) -> Embedded:
    """Return each case's predicted class indicators, without the intercept: the regression `slopes`
    times its feature vector. The class axis is padded with zeros.
    """
    size = round_up(slopes.shape[1], FEATURES_PER_STEP)
    values = matmul(pad(slopes[0], size, 0, axis=0), features.values[0])[None]
    return Embedded(values, features.noise, jnp.full_like(features.width, size))


class Sums(NamedTuple):
    """The sufficient statistics for a weighted regression of one-hot labels on feature vectors.

    A constant vector near their mean has been subtracted from the feature vectors, for precision.
    """

    weight: Float[np.ndarray, " G"]
    """The total case weight of each class."""
    features: Float[np.ndarray, "G F"]
    """The weighted sum of the feature vectors in each class."""
    products: Float[np.ndarray, "F F"]
    """The weighted sum of the outer products of the feature vectors, over all classes."""


class Regression:
    """Accumulates a ridge regression's sufficient statistics by fold, so that it can be solved on
    all cases or with any one fold left out.
    """

    def __init__(self, folds: int) -> None:
        self.shift: Float[np.ndarray, "F 1"] | None = None
        self.sums: list[Sums | None] = [None] * folds

    def add(self, fold: int, batches: Iterable[tuple[Embedded, Float[np.ndarray, "G m"]]]) -> None:
        """Add a few batches of cases to the regression's sums for the fold `fold`.

        Each batch is its feature vectors, and a matrix with each case's weight in the row of its
        class. They are summed on the device, and then added in float64 on the host.
        """
        weight: Any = 0.0
        sums: Any = None
        for features, one_hot in batches:
            size = features.values.shape[1]
            if self.shift is None:
                # Shift the features to near their mean, so that centring the sums loses no digits.
                first_cases = np.asarray(features.values)[0, :, : min(one_hot.shape[1], 32)]
                self.shift = np.median(first_cases, axis=1, keepdims=True)
            dtype = self.shift.dtype
            sums = sums or (np.zeros((len(one_hot), size), dtype), np.zeros((size, size), dtype))
            padded = pad(one_hot.astype(dtype), features.values.shape[2], 0)
            weight, sums = weight + one_hot.sum(axis=1), _added(sums, features, self.shift, padded)
        found = Sums(*(np.array(part, np.float64) for part in (weight, *(sums or ()))))
        earlier = self.sums[fold]
        self.sums[fold] = found if earlier is None else Sums(*map(np.add, earlier, found))

    def slopes(self, shrinkage: float, without: int) -> Float[np.ndarray, "G F"]:
        """Return the coefficients of the ridge regression with penalty `shrinkage`, fitted without
        the cases in the fold `without`, or on all cases if that is -1.

        The remaining folds are summed afresh, because subtracting one from the total could cancel
        all significant digits.
        """
        assert self.shift is not None
        rest = [sums for fold, sums in enumerate(self.sums) if sums and fold != without]
        if not rest:  # All cases are in the left-out fold.
            rest = [Sums(*map(np.zeros_like, next(filter(None, self.sums))))]
        totals = Sums(*(reduce(np.add, parts) for parts in zip(*rest, strict=True)))
        return _slopes(totals, self.shift, shrinkage)


@compiled(LOW_OPTIMISATION)
def _added(
    sums: tuple[Float[Array, "G F"], Float[Array, "F F"]],
    features: Embedded,
    shift: Float[Array, "F 1"],
    one_hot: Float[Array, "G m"],
) -> tuple[Float[Array, "G F"], Float[Array, "F F"]]:
    """Add a batch to a regression's sufficient statistics `sums`: the weighted sum of the feature
    vectors in each class, and of their outer products.

    `shift` is first subtracted from the vectors. `one_hot` has each case's weight in its class's
    row.
    """
    z = features.values[0] - shift
    weighted = z * jnp.sqrt(one_hot.sum(axis=0, keepdims=True))
    return sums[0] + matmul(one_hot, z.T), sums[1] + matmul(weighted, weighted.T)


def _slopes(
    sums: Sums, shift: Float[np.ndarray, "F 1"], shrinkage: float
) -> Float[np.ndarray, "G F"]:
    """Solve the ridge regression of the class indicators from its sufficient statistics.

    `shift` is the vector that was subtracted from the predictors before they were summed, and
    `shrinkage` is the ridge penalty. The predictors are standardised as in the `Ridge` semi-metric,
    but the slopes are returned for the unstandardised ones. The case weights must have a mean of 1.
    """
    total, eps = max(sums.weight.sum(), 1e-30), float(np.finfo(shift.dtype).eps)
    mean = sums.features.sum(axis=0) / total
    variance = np.diagonal(sums.products) / total - mean**2
    varies = variance > (64 * eps * (mean + shift[:, 0])) ** 2 + 64 * eps * mean**2 + 1e-30
    if not varies.any():
        return np.zeros(sums.features.shape, shift.dtype)
    spread = np.sqrt(np.where(varies, variance, 0))
    scale = varies / (spread + 0.1 * spread[varies].mean())
    scale /= np.linalg.norm(scale * spread)
    cross = (sums.features - np.outer(sums.weight, mean)) * scale
    size = round_up(len(mean), PANEL)
    damping = shrinkage + 16 * eps * total  # The second term outweighs the rounding error.
    products = pad(pad(sums.products, size, 0), size, 0, axis=0)
    rest = (pad(array, size, 0) for array in (mean * total**0.5, scale, cross))
    with jax.enable_x64(on_cpu() or shift.dtype == np.float64):
        solved = np.asarray(_solve(products, *rest, np.float64(damping)))
    return (solved[:, : len(mean)] * scale).astype(shift.dtype)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION)
def _solve(
    products: Float[Array, "F F"],
    centre: Float[Array, " F"],
    scale: Float[Array, " F"],
    cross: Float[Array, "G F"],
    damping: Float[Array, ""],
) -> Float[Array, "G F"]:
    """Solve the normal equations of a ridge regression with the penalty `damping`.

    `products` is XᵀX. It is centred by subtracting the outer product of `centre`, and each
    predictor is multiplied by its `scale`. `cross` is YᵀX, already centred and scaled. LAPACK is
    avoided, because its threads wait for each other and can take thirty times as long on a busy
    machine.
    """
    gram = (products - jnp.outer(centre, centre)) * jnp.outer(scale, scale)
    gram += damping * jnp.eye(len(gram), dtype=gram.dtype)
    return solve_positive(gram, cross.T, round_up(len(gram) // 4, PANEL)).T
