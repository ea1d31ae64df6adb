"""The distances behind `Pca` and `Pls`, which compare cases after a fitted linear projection."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fknn_jax._curves.views import resolution
from fknn_jax._runtime.arrays import matmul, pad, static
from fknn_jax._runtime.linear import eigh, safe_sqrt
from fknn_jax._runtime.sizes import round_up
from fknn_jax.semimetrics._distances import (
    FEATURES_PER_STEP,
    Distance,
    Embedded,
    Ties,
    Voters,
    euclidean,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Principal(Distance):
    """The Euclidean distance between scores on the training cases' leading principal components."""

    components: int = static()
    width: int = static()
    """The number of leading entries of each feature vector that enter the PCA.

    The remaining entries are padding, which would only make the eigendecomposition slower.
    """

    learns: ClassVar[bool] = True
    costly: ClassVar[bool] = True

    def learn(self, train: Embedded, voters: Voters) -> tuple[Array, Array, Array]:
        x = train.values[: self.width]
        mean = voters.mean(x)
        centred = jnp.where(voters.present[None], x - mean, 0)
        variances, axes = eigh(matmul(centred, centred.T))
        above_rounding = variances > 10 * jnp.finfo(x.dtype).eps * variances[-1]
        axes = jnp.where(above_rounding[None], axes, 0)[:, -self.components :].T
        axes = pad(axes, round_up(len(axes), FEATURES_PER_STEP), 0, axis=0)
        return mean, axes, matmul(axes, x - mean)

    def between(self, learned: Any, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        mean, axes, scores = learned
        return euclidean(scores, matmul(axes, query.values[: self.width] - mean), len(axes))

    def loadings(self, learned: Any) -> Float[Array, "K F"]:
        return learned[1]


class _NipalsState(NamedTuple):
    """The state of the NIPALS algorithm for partial least squares, between two components.

    Attributes:
        cross: The cross-products of the G class indicators with the F features, deflated by the
            components so far.
        rotations: For each component, the weights that give its scores from the undeflated
            features.
        loadings: For each component, the loadings of the features.
        slopes: The regression coefficients from the components so far.
    """

    cross: Float[Array, "G F"]
    rotations: Float[Array, "components F"]
    loadings: Float[Array, "components F"]
    slopes: Float[Array, "G F"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PartialLeastSquares(Distance):
    """The Euclidean distance between class indicators predicted by partial least squares.

    The regression is fitted separately for each query case, without the training cases in its
    group. Only the first `width` entries of each feature vector are used; the rest are padding.
    """

    components: int = static()
    width: int = static()

    learns: ClassVar[bool] = True
    supervised: ClassVar[bool] = True
    costly: ClassVar[bool] = True

    def ties(self, dtype: np.dtype) -> Ties:
        return Ties(0, 0, 64 * resolution(dtype), 64 * resolution(dtype))

    def learn(self, train: Embedded, voters: Voters) -> tuple[Array, Array, Voters]:
        x = train.values[: self.width]
        mean = voters.mean(x)
        return mean, x - mean, voters

    def between(self, learned: Any, query: Embedded, cases: Array) -> Float[Array, "n m"]:
        mean, train, voters = learned

        def distances(case: Float[Array, " F"], used: Bool[Array, " n"]) -> Float[Array, " n"]:
            slopes = self._regress(train, voters.targets(train.dtype), used)
            differences = matmul(slopes, train) - matmul(slopes, case)[:, None]
            return safe_sqrt(jnp.sum(differences**2, axis=0))

        return jax.vmap(distances, 1, 1)(query.values[: self.width] - mean, ~voters.excluded(cases))

    def loadings(self, learned: Any) -> Float[Array, "G F"]:
        _, train, voters = learned
        return self._regress(train, voters.targets(train.dtype), voters.present)

    def _regress(
        self, x: Float[Array, "F n"], y: Float[Array, "G n"], used: Bool[Array, " n"]
    ) -> Float[Array, "G F"]:
        """Return the coefficients of a PLS regression of `y` on `x`, fitted on the `used` cases.

        This form of NIPALS deflates only the cross-products, so `x` is never copied or changed.
        """

        def centre(a: Array) -> Array:
            return jnp.where(used, a - jnp.sum(a, where=used) / used.sum().astype(a.dtype), 0)

        def add_component(state: _NipalsState, index: Array) -> tuple[_NipalsState, None]:
            cross, rotations, loadings, slopes = state
            direction = matmul(eigh(matmul(cross, cross.T))[1][:, -1], cross)
            rotation = direction - matmul(matmul(loadings, direction), rotations)
            score = centre(matmul(rotation, x))
            size = jnp.sum(score**2)
            usable = (jnp.sum(direction**2) > negligible) & (size > 0)
            normaliser = jnp.where(usable, jax.lax.rsqrt(jnp.where(usable, size, 1)), 0)
            rotation, loading = normaliser * rotation, matmul(x, normaliser * score)
            response = matmul(cross, rotation)
            cross = cross - jnp.outer(response, loading)
            slopes = slopes + jnp.outer(response, rotation)
            rotations, loadings = rotations.at[index].set(rotation), loadings.at[index].set(loading)
            return _NipalsState(cross, rotations, loadings, slopes), None

        cross = matmul(jax.vmap(centre)(y), x.T)
        rounding, size = (100 * jnp.finfo(x.dtype).eps) ** 2, jnp.sum(cross**2)
        # If the cases in use are all alike, even the first component would be rounding error.
        alike = size <= rounding * jnp.sum(x**2, where=used[None])
        negligible = jnp.where(alike, jnp.inf, rounding * size)
        empty = jnp.zeros((self.components, len(x)), x.dtype)
        start = _NipalsState(cross, empty, empty, jnp.zeros_like(cross))
        return jax.lax.scan(add_component, start, jnp.arange(self.components))[0].slopes
