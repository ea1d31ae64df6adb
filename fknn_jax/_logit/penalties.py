"""Penalties on nonnegative weights.

The methods see weights of shape (blocks, members), with one block where all classes share the
weights and G − 1 otherwise. `strength`, of the same shape, is lambda times the penalty weight.
"""

import math
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Weights = Float[Array, "blocks p"]


@dataclass(frozen=True)
class Penalty:
    """Base class of the penalties, for annotations and `isinstance`.

    Attributes:
        ridge: The objective gains `λ · ridge/2 · ‖c‖²`. It may be traced.
    """

    ridge: float = 0.0

    per_class: ClassVar[bool]

    def __post_init__(self) -> None:
        if isinstance(self.ridge, Real) and not 0 <= self.ridge < math.inf:
            raise ValueError(f"ridge must be finite and not negative, not {self.ridge}")

    # The next five describe J. These are the lasso's.

    def _pool(self, values: Weights) -> Weights:
        """The largest value among the weights that are selected together."""
        return values

    def _dual_norm(self, pull: Weights) -> Weights:
        """The least strength that holds a weight at zero against the negative gradient."""
        return jnp.maximum(pull, 0)

    def _shrink(self, weights: Weights, amount: Weights) -> Weights:
        """The proximal map of J and the constraint."""
        return jnp.maximum(weights - amount, 0)

    def _slope(self, weights: Weights) -> Weights:
        """The derivative of J from above, for weights that are selected."""
        return jnp.ones_like(weights)

    def _growth(self, weights: Weights, step: Weights) -> Weights:
        """Terms that sum to `J(weights + step) - J(weights)`, without its cancellation."""
        return step

    def _prox(self, weights: Weights, amount: Weights) -> Weights:
        return self._shrink(weights, amount) / (1 + amount * self.ridge)

    def _change(self, weights: Weights, step: Weights, strength: Weights) -> Float[Array, ""]:
        """How much a step adds to the whole penalty."""
        ridge = self.ridge * step * (weights + step / 2)
        return jnp.sum(strength * (self._growth(weights, step) + ridge))

    def _violation(self, weights: Weights, gradient: Weights, strength: Weights) -> Weights:
        """How far each weight is from the optimality conditions, in units of the gradient."""
        total = gradient + strength * (self._slope(weights) + self.ridge * weights)
        selected = jnp.where(weights > 0, jnp.abs(total), jnp.maximum(-total, 0))
        unselected = jnp.maximum(self._dual_norm(-gradient) - strength, 0)
        return jnp.where(self._pool(weights) > 0, selected, unselected)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lasso(Penalty):
    """One weight per member, shared by all classes: `J = Σ c[l]`."""

    per_class: ClassVar[bool] = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ClassLasso(Penalty):
    """One weight per member and class, each selected on its own: `J = Σ c[g, l]`."""

    per_class: ClassVar[bool] = True


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cats(Penalty):
    """One weight per member and class, selected by member: `J = √(G−1) Σ ‖c[:, l]‖`."""

    per_class: ClassVar[bool] = True

    def _pool(self, values: Weights) -> Weights:
        return jnp.broadcast_to(values.max(axis=0, keepdims=True), values.shape)

    def _dual_norm(self, pull: Weights) -> Weights:
        return _rms(jnp.maximum(pull, 0))

    def _shrink(self, weights: Weights, amount: Weights) -> Weights:
        size = self._dual_norm(weights)
        return _divide(jnp.maximum(size - amount, 0), size) * jnp.maximum(weights, 0)

    def _slope(self, weights: Weights) -> Weights:
        return _divide(weights, _rms(weights))

    def _growth(self, weights: Weights, step: Weights) -> Weights:
        return _divide(step * (2 * weights + step), _rms(weights + step) + _rms(weights))


def _rms(weights: Weights) -> Weights:
    return jnp.broadcast_to(jnp.sqrt(jnp.mean(weights**2, axis=0, keepdims=True)), weights.shape)


def _divide(a: Array, b: Array) -> Array:
    return a / jnp.where(b > 0, b, 1)
