"""The penalised logit as an optimisation problem in one flat vector of coefficients.

The vector holds the members' weights, of shape (blocks, p), followed by the coefficients of the
intercept and the unpenalised covariates, of shape (G − 1, q). There is one block of weights if all
G classes share them, and otherwise one block for each class but the last.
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
"""All coefficients of the logit: the ensemble members' weights, then the unpenalised ones."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A penalised logit to be fitted: its design matrix, likelihood and penalty.

    The methods evaluate the parts of the objective for one flat vector of coefficients.
    """

    design: Float[Array, "blocks p rows"]
    """The logit's design matrix: each ensemble member's vote for a class minus the reference's.

    If all classes share the weights, there is one block, whose last axis runs over log odds and
    cases. Otherwise there is one block per log odds, whose last axis runs over the cases.
    """
    terms: Float[Array, "q n"]
    """The unpenalised covariates, one per row, after a row of ones if there is an intercept."""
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
        """The shape of the penalised weights: (1 or classes − 1, number of ensemble members)."""
        return self.design.shape[0], self.design.shape[1]

    def with_entries(self, function: Callable[[Array], Array]) -> "Problem":
        """A copy with `function` applied to each entry of the design matrix and the covariates."""
        return replace(self, design=function(self.design), terms=function(self.terms))

    def on_members(self, members: Int[Array, "blocks S"]) -> "Problem":
        """A copy of the logit problem that keeps only the given ensemble members as predictors.

        `members` has one row of indices per class but the last, or one row if they share weights.
        """
        return replace(
            self, design=take(self.design.reshape(-1, self.design.shape[2]), self._flat(members))
        )

    def _flat(self, members: Int[Array, "blocks S"]) -> Int[Array, "blocks S"]:
        """Convert column indices for each row of the weight matrix to flat indices into it."""
        blocks, p = self.shape
        return members + p * jnp.arange(blocks, dtype=members.dtype)[:, None]

    def split(self, vector: Vector) -> tuple[Weights, Float[Array, "H q"]]:
        """Split a coefficient vector into the members' weights and the unpenalised coefficients."""
        blocks, p = self.shape
        unpenalised = vector[blocks * p :].reshape(len(self.likelihood.chosen), len(self.terms))
        return vector[: blocks * p].reshape(blocks, p), unpenalised

    def join(self, weights: Weights, unpenalised: Float[Array, "H q"]) -> Vector:
        return jnp.concatenate([weights.ravel(), unpenalised.ravel()])

    def per_coefficient(self, values: Float[Array, "#blocks p"]) -> Vector:
        """Spread one value per ensemble member over a flat vector of the logit's coefficients.

        Each penalised weight gets its member's value, and the unpenalised coefficients get 0.
        """
        unpenalised = jnp.zeros((len(self.likelihood.chosen), len(self.terms)), values.dtype)
        return self.join(jnp.broadcast_to(values, self.shape), unpenalised)

    def on_weights(
        self, function: Callable[..., Weights], vector: Vector, *others: Vector
    ) -> Vector:
        """Apply `function` to the penalised weights within the given coefficient vectors.

        The result is `vector` with its weights replaced, and its unpenalised coefficients
        unchanged.
        """
        weights, unpenalised = self.split(vector)
        return self.join(
            function(weights, *(self.split(other)[0] for other in others)), unpenalised
        )

    def odds(self, vector: Vector) -> Odds:
        """Every case's log odds under the logit's coefficients `vector`, without the offset."""
        weights, unpenalised = self.split(vector)
        odds = einsum("bp,bpr->br", weights, self.design).reshape(self.likelihood.chosen.shape)
        return odds + matmul(unpenalised, self.terms)

    def pull_back(self, residuals: Odds) -> Vector:
        """Multiply `residuals` by the transposed design matrix, giving a value per coefficient.

        This is the transpose of the linear map `odds` from coefficients to log odds.
        """
        # In this form XLA neither transposes nor repacks the design on every call.
        weights = einsum("bpr,br->bp", self.design, residuals.reshape(len(self.design), -1))
        return self.likelihood.total(self.join(weights, matmul(residuals, self.terms.T)))

    def gradient(self, odds: Odds) -> Vector:
        """The negative log-likelihood's gradient in the coefficients, at the given log odds."""
        return self.pull_back(self.likelihood.residuals(self.likelihood.probabilities(odds)))

    def hessian(self, probabilities: Odds) -> Float[Array, "D D"]:
        """The negative log-likelihood's Hessian in the coefficients, at the given probabilities.

        The matrix is dense, so the problem should first be restricted to a few predictors.
        """

        def basis_odds(design: Float[Array, "blocks p rows"]) -> Float[Array, "D H n"]:
            same_block = jnp.eye(len(design), dtype=bool)[:, None, :, None]
            return jnp.where(same_block, design[:, :, None], 0).reshape(-1, *probabilities.shape)

        terms = jnp.broadcast_to(self.terms[None], (len(probabilities), *self.terms.shape))
        basis = jnp.concatenate([basis_odds(self.design), basis_odds(terms)])
        products = jax.vmap(partial(self.likelihood.hessian_product, probabilities))(basis)
        if len(self.design) == 1:  # A single matrix product is far quicker than a batch of one.
            matrix = matmul(products.reshape(len(basis), -1), basis.reshape(len(basis), -1).T)
            matrix = self.likelihood.total(matrix)
        else:
            matrix = jax.vmap(self.pull_back)(products)
        return (matrix + matrix.T) / 2

    def hessian_diagonal(self, probabilities: Odds) -> Vector:
        """The diagonal of the negative log-likelihood's Hessian in the coefficients.

        If several classes share the weights, it ignores the covariances between classes, and so has
        only the right order of magnitude.
        """
        return self.with_entries(jnp.square).pull_back(self.likelihood.variances(probabilities))

    def positions(self, members: Int[Array, "blocks S"]) -> Int[Array, " D"]:
        """Locate the given ensemble members' weights in the logit's flat coefficient vector.

        The indices of all unpenalised coefficients are appended. Indexing with the result gives the
        coefficient vector of the restricted problem `on_members(members)`.
        """
        n_unpenalised = len(self.likelihood.chosen) * len(self.terms)
        unpenalised = math.prod(self.shape) + jnp.arange(n_unpenalised, dtype=members.dtype)
        return jnp.concatenate([self._flat(members).ravel(), unpenalised])

    def prox(self, vector: Vector, amount: Vector) -> Vector:
        """The proximal operator of the whole penalty, including its ridge part.

        `amount` is the step size times the penalty strength of each coefficient.
        """

        def of_weights(weights: Weights, amount: Weights) -> Weights:
            # An excluded member has a huge amount, which must not overflow in float32.
            amount = jnp.minimum(amount, 1e20)
            # The ridge only rescales the problem that `shrink` solves.
            damping = 1 + amount * self.penalty.ridge
            return self.penalty.shrink(weights / damping, amount / damping)

        return self.on_weights(of_weights, vector, amount)

    def violation(self, vector: Vector, gradient: Vector, strength: Vector) -> Vector:
        """How far each coefficient is from the optimality (KKT) conditions, in gradient units.

        `gradient` is that of the negative log-likelihood, and `strength` is lambda times each
        coefficient's penalty factor.
        """
        penalty = self.penalty

        def of_weights(gradient: Weights, weights: Weights, strength: Weights) -> Weights:
            total = gradient + strength * (penalty.slope(weights) + penalty.ridge * weights)
            selected = jnp.where(weights > 0, jnp.abs(total), jnp.maximum(-total, 0))
            unselected = jnp.maximum(penalty.dual_norm(-gradient) - strength, 0)
            return jnp.where(penalty.pool(weights) > 0, selected, unselected)

        return jnp.abs(self.on_weights(of_weights, gradient, vector, strength))

    def penalty_change(self, vector: Vector, step: Vector, strength: Vector) -> Float[Array, ""]:
        """The change in the penalty, including its ridge part, from `vector` to `vector + step`.

        `strength` is lambda times each coefficient's penalty factor.
        """
        weights, step, strength = (self.split(a)[0] for a in (vector, step, strength))
        ridge = self.penalty.ridge * step * (weights + step / 2)
        return jnp.sum(strength * (self.penalty.growth(weights, step) + ridge))
