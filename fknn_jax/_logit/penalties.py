"""Penalties on nonnegative weights."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fknn_jax._runtime.arrays import AnyArray
from fknn_jax._runtime.linear import root
from fknn_jax._runtime.subclasses import alias_hooks, ensure_pytree

Weights = Float[Array, "blocks p"]


@dataclass(frozen=True)
class Penalty:
    """Base class of the penalties. Its methods describe the convex function `J` of the lasso.

    A subclass is a frozen dataclass that overrides them in JAX. They get arrays of shape
    (blocks, members), with one block for each class but the last if `per_class`, and otherwise one
    in all. They must treat each member on its own, since the solver passes any subset.

    Attributes:
        ridge: The objective gains `λ · ridge/2 · ‖c‖²`. Like any float field, it may be traced.
        per_class: Whether each class has weights of its own.
    """

    ridge: float = 0.0

    per_class: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        alias_hooks(cls, _FORMER_NAMES)

    def __new__(cls, *arguments: Any, **settings: Any) -> Self:
        ensure_pytree(cls, always_data="ridge")  # type: ignore[arg-type]
        return super().__new__(cls)

    def __post_init__(self) -> None:
        if isinstance(self.ridge, Real) and not 0 <= self.ridge < math.inf:
            raise ValueError(f"ridge must be finite and not negative, not {self.ridge}")

    def pool(self, values: Weights) -> Weights:
        """The largest value among the weights that are selected together."""
        return values

    def dual_norm(self, pull: Weights) -> Weights:
        """The least strength that holds a weight at zero against the negative gradient."""
        return jnp.maximum(pull, 0)

    def shrink(self, weights: Weights, amount: Weights) -> Weights:
        """The `c ≥ 0` that minimises `‖c - weights‖² / 2 + amount · J(c)`."""
        return jnp.maximum(weights - amount, 0)

    def slope(self, weights: Weights) -> Weights:
        """The derivative of J from above, for weights that are selected."""
        return jnp.ones_like(weights)

    def growth(self, weights: Weights, step: Weights) -> Weights:
        """Terms that sum to `J(weights + step) - J(weights)`, without its cancellation.

        The midpoint rule is exact for the lasso. Override it if `J` is strongly curved.
        """
        return step * self.slope(weights + step / 2)


_FORMER_NAMES = {name: f"_{name}" for name in ("pool", "dual_norm", "shrink", "slope", "growth")}
alias_hooks(Penalty, _FORMER_NAMES)


@dataclass(frozen=True)
class Lasso(Penalty):
    """One weight per member, shared by all classes: `J = Σ c[l]`."""


@dataclass(frozen=True)
class ClassLasso(Penalty):
    """One weight per member and class, each selected on its own: `J = Σ c[g, l]`."""

    per_class: ClassVar[bool] = True


@dataclass(frozen=True)
class Cats(Penalty):
    """One weight per member and class, selected by member: `J = √(G−1) Σ ‖c[:, l]‖`."""

    per_class: ClassVar[bool] = True

    def pool(self, values: Weights) -> Weights:
        return jnp.broadcast_to(values.max(axis=0, keepdims=True), values.shape)

    def dual_norm(self, pull: Weights) -> Weights:
        return _rms(jnp.maximum(pull, 0))

    def shrink(self, weights: Weights, amount: Weights) -> Weights:
        size = _rms(jnp.maximum(weights, 0))
        return _divide(jnp.maximum(size - amount, 0), size) * jnp.maximum(weights, 0)

    def slope(self, weights: Weights) -> Weights:
        return _divide(weights, _rms(weights))

    def growth(self, weights: Weights, step: Weights) -> Weights:
        return _divide(step * (2 * weights + step), _rms(weights + step) + _rms(weights))


@dataclass(frozen=True)
class SparseCats(Cats):
    """The sparse group lasso: `mix` of the `J` of `ClassLasso`, and the rest of that of `Cats`.

    It selects members, and within a member the classes.

    Attributes:
        mix: Between 0 and 1. It may be traced.
    """

    mix: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.mix, Real):
            object.__setattr__(self, "mix", float(self.mix))
            if not 0 <= self.mix <= 1:
                raise ValueError(f"mix must lie between 0 and 1, not {self.mix}")

    def dual_norm(self, pull: Weights) -> Weights:
        """The `t` at which `rms((pull − mix · t)₊) = (1 − mix) · t`.

        If just the j largest pulls take part, that is a quadratic. No such set gives more than the
        right one, as long as its smallest pull does take part.
        """
        pulls = jnp.sort(jnp.maximum(pull, 0), axis=0, descending=True)
        sums, squares = self.mix * pulls.cumsum(axis=0), (pulls**2).cumsum(axis=0)
        taking_part = jnp.arange(1, len(pull) + 1, dtype=pull.dtype)[:, None]
        curvature = taking_part * self.mix**2 - len(pull) * (1 - self.mix) ** 2
        discriminant = sums**2 - curvature * squares
        t = _divide(squares, sums + root(jnp.maximum(discriminant, 0)))
        valid = (discriminant >= 0) & (pulls >= self.mix * t) | (taking_part == 1)
        return self.pool(jnp.where(valid, t, 0))

    def shrink(self, weights: Weights, amount: Weights) -> Weights:
        return super().shrink(weights - self.mix * amount, (1 - self.mix) * amount)

    def slope(self, weights: Weights) -> Weights:
        return self.mix + (1 - self.mix) * super().slope(weights)

    def growth(self, weights: Weights, step: Weights) -> Weights:
        return self.mix * step + (1 - self.mix) * super().growth(weights, step)


def is_in_range(penalty: Penalty) -> Bool[AnyArray, ""]:
    """The checks of `__post_init__`, for numbers that may be traced."""
    mix = penalty.mix if isinstance(penalty, SparseCats) else 0
    return (penalty.ridge >= 0) & (penalty.ridge < math.inf) & (mix >= 0) & (mix <= 1)


def _rms(weights: Weights) -> Weights:
    return jnp.broadcast_to(root(jnp.mean(weights**2, axis=0, keepdims=True)), weights.shape)


def _divide(a: Array, b: Array) -> Array:
    return a / jnp.where(b > 0, b, 1)
