"""The lasso and group-lasso penalties on the logit's nonnegative weights, and their base class."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fknn_jax._runtime.arrays import AnyArray
from fknn_jax._runtime.linear import safe_sqrt
from fknn_jax._runtime.subclasses import alias_hooks, ensure_pytree

Weights = Float[Array, "blocks p"]
"""An array shaped like the logit's penalised weights, with one column per ensemble member.

It has one row if all classes share the weights, and otherwise one per class but the last.
"""


@dataclass(frozen=True)
class Penalty:
    """The base class of penalties on the nonnegative weights `c` of ensemble members in the logit.

    Its methods describe a convex penalty function `J(c)`, and by default they describe the lasso.
    To define another penalty, write a frozen dataclass that overrides them in JAX.

    The methods get arrays of shape (blocks, members). If `per_class` is true there is one block for
    each class but the last, and otherwise a single block. The methods must treat each member
    independently, because the solver may pass any subset of the members.

    Attributes:
        ridge: The strength of an added ridge penalty, `λ · ridge/2 · ‖c‖²`, as in the elastic net.
            Like any float field, it may be traced.
        per_class: Whether each class has separate weights.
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
        """Replace each weight's entry in `values` by the maximum over its group in the penalty.

        A group is a set of weights that enter or leave the model together. The lasso has groups of
        one, so it returns `values` unchanged.
        """
        return values

    def dual_norm(self, pull: Weights) -> Weights:
        """The smallest penalty strength at which each weight stays at zero.

        `pull` is the gradient of the log-likelihood with respect to the weights. For the lasso the
        result is `max(pull, 0)`.
        """
        return jnp.maximum(pull, 0)

    def shrink(self, weights: Weights, amount: Weights) -> Weights:
        """The proximal operator of the penalty `J`, restricted to nonnegative weights.

        It returns the `c ≥ 0` that minimises `‖c - weights‖² / 2 + amount · J(c)`.
        """
        return jnp.maximum(weights - amount, 0)

    def slope(self, weights: Weights) -> Weights:
        """The right-hand derivative of the penalty `J` with respect to each weight.

        It need only be valid for weights that are nonzero or, in a group lasso, in a nonzero group.
        """
        return jnp.ones_like(weights)

    def growth(self, weights: Weights, step: Weights) -> Weights:
        """Terms that sum to the change in the penalty, `J(weights + step) - J(weights)`.

        They should avoid the rounding error of subtracting the two values. The default applies the
        midpoint rule to `slope`, which is exact for the lasso. Override it if `J` is strongly
        curved.
        """
        return step * self.slope(weights + step / 2)


_FORMER_NAMES = {name: f"_{name}" for name in ("pool", "dual_norm", "shrink", "slope", "growth")}
"""The private name that each overridable `Penalty` method had in release 0.1, which still works."""
alias_hooks(Penalty, _FORMER_NAMES)


@dataclass(frozen=True)
class Lasso(Penalty):
    """The lasso penalty, with one weight per member that all classes share: `J = Σ c[l]`.

    `Lasso(ridge=r)` adds `r/2 · ‖c‖²` to it, which spreads the weight over similar members.
    """


@dataclass(frozen=True)
class ClassLasso(Penalty):
    """The lasso penalty with a separate weight for each member and class: `J = Σ c[g, l]`.

    A member can be selected for some classes and not for others.
    """

    per_class: ClassVar[bool] = True


@dataclass(frozen=True)
class Cats(Penalty):
    """The CATS (categorically structured) lasso, a group lasso: `J = √(G−1) Σ ‖c[:, l]‖`.

    Each member `l` has one weight for each of the G classes but the last. These weights form a
    group, so the penalty selects or drops whole members.
    """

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
    """The sparse group lasso: `J = mix · J(ClassLasso) + (1 − mix) · J(Cats)`.

    It has one weight per member and class. It selects whole members, and also single classes within
    a selected member.

    Attributes:
        mix: The share of the lasso part, between 0 and 1. It may be traced.
    """

    mix: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.mix, Real):
            object.__setattr__(self, "mix", float(self.mix))
            if not 0 <= self.mix <= 1:
                raise ValueError(f"mix must lie between 0 and 1, not {self.mix}")

    def dual_norm(self, pull: Weights) -> Weights:
        """The smallest penalty strength `t` at which all of a member's weights stay at zero.

        It solves `rms((pull − mix · t)₊) = (1 − mix) · t`, where `pull` is the gradient of the
        log-likelihood. If exactly the j largest entries of `pull` exceed `mix · t`, this equation
        is a quadratic in `t`. The quadratic is solved for every j, and the answer is the largest
        root for which the j-th entry does reach `mix · t`.
        """
        pulls = jnp.sort(jnp.maximum(pull, 0), axis=0, descending=True)
        sums, squares = self.mix * pulls.cumsum(axis=0), (pulls**2).cumsum(axis=0)
        n_positive = jnp.arange(1, len(pull) + 1, dtype=pull.dtype)[:, None]
        curvature = n_positive * self.mix**2 - len(pull) * (1 - self.mix) ** 2
        discriminant = sums**2 - curvature * squares
        t = _divide(squares, sums + safe_sqrt(jnp.maximum(discriminant, 0)))
        valid = (discriminant >= 0) & (pulls >= self.mix * t) | (n_positive == 1)
        return self.pool(jnp.where(valid, t, 0))

    def shrink(self, weights: Weights, amount: Weights) -> Weights:
        return super().shrink(weights - self.mix * amount, (1 - self.mix) * amount)

    def slope(self, weights: Weights) -> Weights:
        return self.mix + (1 - self.mix) * super().slope(weights)

    def growth(self, weights: Weights, step: Weights) -> Weights:
        return self.mix * step + (1 - self.mix) * super().growth(weights, step)


def is_in_range(penalty: Penalty) -> Bool[AnyArray, ""]:
    """Whether the penalty's `ridge` is finite and nonnegative, and its `mix`, if any, in [0, 1].

    Unlike the constructor's checks, this works for traced values.
    """
    mix = penalty.mix if isinstance(penalty, SparseCats) else 0
    return (penalty.ridge >= 0) & (penalty.ridge < math.inf) & (mix >= 0) & (mix <= 1)


def _rms(weights: Weights) -> Weights:
    """The root mean square of each column of `weights`, broadcast back to their shape."""
    return jnp.broadcast_to(safe_sqrt(jnp.mean(weights**2, axis=0, keepdims=True)), weights.shape)


def _divide(a: Array, b: Array) -> Array:
    """`a / b`, except that the result is `a` where `b` is not positive."""
    return a / jnp.where(b > 0, b, 1)
