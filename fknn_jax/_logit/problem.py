"""The optimisation problem as linear maps on one flat vector of coefficients.

The vector holds the members' weights, (blocks, p), and then the coefficients of the unpenalised
terms, (G − 1, q), of which the intercept is one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import chex
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from fknn_jax._logit.likelihood import Likelihood, Odds
from fknn_jax._logit.penalties import Penalty, Weights
from fknn_jax._runtime.arrays import einsum, matmul, take

Vector = Float[Array, " D"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    design: Float[Array, "blocks p rows"]
    """The contrasts. With one block the rows run over classes and cases, otherwise over cases."""
    terms: Float[Array, "q n"]
    likelihood: Likelihood
    penalty: Penalty

    @classmethod
    def of(
        cls,
        contrasts: Float[Array, "p H n"],
        terms: Float[Array, "q n"],
        likelihood: Likelihood,
        penalty: Penalty,
    ) -> "Problem":
        p, _, n = contrasts.shape
        chex.assert_shape([terms, likelihood.chosen], (None, n))
        design = contrasts.swapaxes(0, 1) if penalty.per_class else contrasts.reshape(1, p, -1)
        return cls(design, terms, likelihood, penalty)

    @property
    def shape(self) -> tuple[int, int]:
        """Of the weights."""
        return self.design.shape[0], self.design.shape[1]

    def with_entries(self, function: Callable[[Array], Array]) -> "Problem":
        """With `function` applied to every entry of the linear maps."""
        return replace(self, design=function(self.design), terms=function(self.terms))

    def on_members(self, members: Int[Array, "blocks S"]) -> "Problem":
        return replace(
            self, design=take(self.design.reshape(-1, self.design.shape[2]), self._flat(members))
        )

    def _flat(self, members: Int[Array, "blocks S"]) -> Int[Array, "blocks S"]:
        blocks, p = self.shape
        return members + p * jnp.arange(blocks, dtype=members.dtype)[:, None]

    def split(self, vector: Vector) -> tuple[Weights, Float[Array, "H q"]]:
        blocks, p = self.shape
        free = vector[blocks * p :].reshape(len(self.likelihood.chosen), len(self.terms))
        return vector[: blocks * p].reshape(blocks, p), free

    def join(self, weights: Weights, free: Float[Array, "H q"]) -> Vector:
        return jnp.concatenate([weights.ravel(), free.ravel()])

    def per_coefficient(self, values: Float[Array, "#blocks p"]) -> Vector:
        """The vector with these values for the weights, and zeros for the rest."""
        free = jnp.zeros((len(self.likelihood.chosen), len(self.terms)), values.dtype)
        return self.join(jnp.broadcast_to(values, self.shape), free)

    def on_weights(
        self, function: Callable[..., Weights], vector: Vector, *others: Vector
    ) -> Vector:
        """Apply `function` to the weights of the vectors, and keep the rest of the first."""
        weights, free = self.split(vector)
        return self.join(function(weights, *(self.split(other)[0] for other in others)), free)

    def odds(self, vector: Vector) -> Odds:
        weights, free = self.split(vector)
        odds = einsum("bp,bpr->br", weights, self.design).reshape(self.likelihood.chosen.shape)
        return odds + matmul(free, self.terms)

    def pull_back(self, residuals: Odds) -> Vector:
        """The transpose of `odds`."""
        # In this form XLA neither transposes nor repacks the design on every call.
        weights = einsum("bpr,br->bp", self.design, residuals.reshape(len(self.design), -1))
        return self.likelihood.total(self.join(weights, matmul(residuals, self.terms.T)))

    def gradient(self, odds: Odds) -> Vector:
        """Of the negative log-likelihood."""
        return self.pull_back(self.likelihood.residuals(self.likelihood.probabilities(odds)))

    def hessian(self, probabilities: Odds) -> Float[Array, "D D"]:
        """Of the negative log-likelihood. Meant for a problem restricted to a few members."""

        def unit_odds(design: Float[Array, "blocks p rows"]) -> Float[Array, "D H n"]:
            own_block = jnp.eye(len(design), dtype=bool)[:, None, :, None]
            return jnp.where(own_block, design[:, :, None], 0).reshape(-1, *probabilities.shape)

        terms = jnp.broadcast_to(self.terms[None], (len(probabilities), *self.terms.shape))
        basis = jnp.concatenate([unit_odds(self.design), unit_odds(terms)])
        curved = jax.vmap(partial(self.likelihood.curve, probabilities))(basis)
        if len(self.design) == 1:  # One plain product is far quicker than a batch of one.
            matrix = matmul(curved.reshape(len(basis), -1), basis.reshape(len(basis), -1).T)
            matrix = self.likelihood.total(matrix)
        else:
            matrix = jax.vmap(self.pull_back)(curved)
        return (matrix + matrix.T) / 2

    def hessian_diagonal(self, probabilities: Odds) -> Vector:
        """Exact unless classes share their weights; then of the right size."""
        return self.with_entries(jnp.square).pull_back(self.likelihood.variances(probabilities))

    def places(self, members: Int[Array, "blocks S"]) -> Int[Array, " D"]:
        """Where the vector of `on_members(members)` lies in this problem's."""
        n_free = len(self.likelihood.chosen) * len(self.terms)
        free = math.prod(self.shape) + jnp.arange(n_free, dtype=members.dtype)
        return jnp.concatenate([self._flat(members).ravel(), free])

    # Below, `strength` is lambda times the penalty weight.

    def prox(self, vector: Vector, amount: Vector) -> Vector:
        def of_weights(weights: Weights, amount: Weights) -> Weights:
            # The ridge only rescales the problem that `shrink` solves.
            damping = 1 + amount * self.penalty.ridge
            return self.penalty.shrink(weights / damping, amount / damping)

        return self.on_weights(of_weights, vector, amount)

    def violation(self, vector: Vector, gradient: Vector, strength: Vector) -> Vector:
        """How far each coefficient is from the optimality conditions, in units of the gradient."""
        penalty = self.penalty

        def of_weights(gradient: Weights, weights: Weights, strength: Weights) -> Weights:
            total = gradient + strength * (penalty.slope(weights) + penalty.ridge * weights)
            selected = jnp.where(weights > 0, jnp.abs(total), jnp.maximum(-total, 0))
            unselected = jnp.maximum(penalty.dual_norm(-gradient) - strength, 0)
            return jnp.where(penalty.pool(weights) > 0, selected, unselected)

        return jnp.abs(self.on_weights(of_weights, gradient, vector, strength))

    def penalty_change(self, vector: Vector, step: Vector, strength: Vector) -> Float[Array, ""]:
        weights, step, strength = (self.split(a)[0] for a in (vector, step, strength))
        ridge = self.penalty.ridge * step * (weights + step / 2)
        return jnp.sum(strength * (self.penalty.growth(weights, step) + ridge))
