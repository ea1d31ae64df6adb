"""Distances between projections that are learned from the training cases."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._curves.views import resolution
from fknn_jax._runtime.arrays import BLOCK, einsum, matmul
from fknn_jax.semimetrics._distances import Distance, Voters, euclidean

# jaxlib's batched LAPACK calls block a thread of XLA's pool while they wait for the others. As many
# of them at once as there are cores deadlock, so these two never run batched, even under `vmap`.


@sequential_vmap
def _eigh(matrix: Float[Array, "F F"]) -> tuple[Float[Array, " F"], Float[Array, "F F"]]:
    values, vectors = jnp.linalg.eigh(matrix)
    return values, vectors


@sequential_vmap
def _solve(positive: Float[Array, "n n"], right: Float[Array, "n m"]) -> Float[Array, "n m"]:
    return cho_solve(cho_factor(positive), right)


@dataclass(frozen=True)
class Principal(Distance):
    components: int

    def learn(self, train: Float[Array, "F n"], voters: Voters) -> tuple[Array, Array, Array]:
        mean = voters.mean(train)
        centred = jnp.where(voters.present[None], train - mean, 0)
        variances, axes = _eigh(matmul(centred, centred.T))
        real = variances > 10 * jnp.finfo(train.dtype).eps * variances[-1]
        axes = jnp.where(real[None], axes, 0)[:, -self.components :].T
        return mean, axes, matmul(axes, train - mean)

    def between(
        self, learned: tuple[Array, ...], query: Float[Array, "F m"], groups: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        mean, axes, scores = learned
        return euclidean(scores, matmul(axes, query - mean))


@dataclass(frozen=True)
class _Supervised(Distance):
    """A distance between predicted class indicators."""

    def tolerance(self, noise: Array, radius: Array) -> Array:
        return 64 * resolution(radius.dtype) * (1 + radius)


class _Nipals(NamedTuple):
    cross: Float[Array, "G F"]
    rotations: Float[Array, "components F"]
    loadings: Float[Array, "components F"]
    slopes: Float[Array, "G F"]


@dataclass(frozen=True)
class PartialLeastSquares(_Supervised):
    components: int

    def learn(self, train: Float[Array, "F n"], voters: Voters) -> tuple[Array, Array, Voters]:
        mean = voters.mean(train)
        return mean, train - mean, voters

    def between(
        self,
        learned: tuple[Array, Array, Voters],
        query: Float[Array, "F m"],
        groups: Int[Array, " m"],
    ) -> Float[Array, "n m"]:
        mean, train, voters = learned

        def distances(case: Float[Array, " F"], used: Bool[Array, " n"]) -> Float[Array, " n"]:
            slopes = self._regress(train, voters.one_hot(train.dtype), used)
            gaps = matmul(slopes, train) - matmul(slopes, case)[:, None]
            return jnp.sqrt(jnp.sum(gaps**2, axis=0))

        return jax.vmap(distances, 1, 1)(query - mean, ~voters.barred(groups))

    def _regress(
        self, x: Float[Array, "F n"], y: Float[Array, "G n"], used: Bool[Array, " n"]
    ) -> Float[Array, "G F"]:
        """The slopes of NIPALS on the cases in use, without ever copying or deflating `x`."""

        def centre(a: Array) -> Array:
            return jnp.where(used, a - jnp.sum(a, where=used) / used.sum().astype(a.dtype), 0)

        def add(state: _Nipals, index: Array) -> tuple[_Nipals, None]:
            cross, rotations, loadings, slopes = state
            direction = matmul(_eigh(matmul(cross, cross.T))[1][:, -1], cross)
            rotation = direction - matmul(matmul(loadings, direction), rotations)
            score = centre(matmul(rotation, x))
            size = jnp.sum(score**2)
            real = (jnp.sum(direction**2) > exhausted) & (size > 0)
            unit = jnp.where(real, jax.lax.rsqrt(size), 0)
            rotation, loading = unit * rotation, matmul(x, unit * score)
            response = matmul(cross, rotation)
            cross = cross - jnp.outer(response, loading)
            slopes = slopes + jnp.outer(response, rotation)
            rotations, loadings = rotations.at[index].set(rotation), loadings.at[index].set(loading)
            return _Nipals(cross, rotations, loadings, slopes), None

        cross = matmul(jax.vmap(centre)(y), x.T)
        exhausted = (100 * jnp.finfo(x.dtype).eps) ** 2 * jnp.sum(cross**2)
        empty = jnp.zeros((self.components, len(x)), x.dtype)
        start = _Nipals(cross, empty, empty, jnp.zeros_like(cross))
        return jax.lax.scan(add, start, jnp.arange(self.components))[0].slopes


@dataclass(frozen=True)
class RidgeScores(_Supervised):
    """Kernel ridge regression, in which leaving a group out is a small exact update."""

    shrinkage: float

    def learn(self, train: Float[Array, "F n"], voters: Voters) -> dict[str, Array]:
        present, mean = voters.present, voters.mean(train)
        variance = voters.mean((train - mean) ** 2)
        varies = variance > (64 * jnp.finfo(train.dtype).eps * mean) ** 2
        spread = jnp.sqrt(variance)
        # The floor keeps nearly constant features from being blown up.
        scale = jnp.where(varies, 1 / (spread + 0.1 * jnp.mean(spread, where=varies)), 0)
        scale = scale / jnp.maximum(jnp.sqrt(jnp.sum(variance * scale**2)), 1e-10)
        features = jnp.where(present[None], (train - mean) * scale, 0)
        constant = present.astype(train.dtype)[None]  # A lightly penalised intercept.
        features = jnp.concatenate([features, constant])
        identity = jnp.eye(len(present), dtype=train.dtype)
        inverse = _solve(matmul(features.T, features) + self.shrinkage * identity, identity)
        targets = (voters.one_hot(train.dtype) - constant / voters.n_classes).T
        duals = matmul(inverse, targets)

        def residuals(cases: Int[Array, " size"]) -> Float[Array, "size G"]:
            """The errors on a group's own cases when it is left out."""
            real = (cases >= 0)[:, None]
            block = jnp.where(
                real & real.T, inverse[cases][:, cases], jnp.eye(len(cases), dtype=duals.dtype)
            )
            right = jnp.where(real, duals[cases], 0)
            return _solve(block, right) if voters.grouped else right / block

        batch = max(1, len(present) // voters.roster.shape[1] // 4)
        return {
            "mean": mean,
            "scale": scale,
            "features": features,
            "inverse": inverse,
            "targets": targets,
            "duals": duals,
            "roster": voters.roster,
            "residuals": jax.lax.map(
                residuals, voters.roster, batch_size=batch if voters.grouped else 0
            ),
        }

    def between(
        self, learned: dict[str, Array], query: Float[Array, "F m"], groups: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        def distances(case: tuple[Float[Array, " n"], Int[Array, ""]]) -> Float[Array, " n"]:
            kernel, group = case
            residuals = jnp.where(group >= 0, learned["residuals"][group], 0)
            rows = learned["inverse"][learned["roster"][group]]
            duals = learned["duals"].T - einsum("sg,sn->gn", residuals, rows)
            gaps = learned["targets"].T - self.shrinkage * duals - matmul(duals, kernel)[:, None]
            return jnp.sqrt(jnp.sum(gaps**2, axis=0))

        features = (query - learned["mean"]) * learned["scale"]
        features = jnp.concatenate([features, jnp.ones_like(features[:1])])
        kernels = matmul(features.T, learned["features"])
        batch = 0 if learned["roster"].shape[1] <= BLOCK else None  # 0: all at once.
        return jax.lax.map(distances, (kernels, groups), batch_size=batch).T
