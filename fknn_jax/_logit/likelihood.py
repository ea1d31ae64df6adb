"""The likelihoods of the multinomial and the sequential logit, as functions of the log odds.

The log odds have shape (G − 1, n) for G classes and n cases. Both models consist of choices against
a reference option. The multinomial logit is one choice among G classes. The sequential
(continuation-ratio) logit is G − 1 binary choices: stop at class g, or go on to a higher class.
`SquaredError` lets the same solver fit a numeric response.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._runtime.arrays import AnyArray, namespace, static, summed
from fknn_jax._runtime.sizes import MAX_LOG_ODDS
from fknn_jax._runtime.split import AXIS

Odds = Float[Array, "H n"]
"""An array with a value for each of the n cases and H log odds (one per class but the last)."""


def contrasts(votes: Float[AnyArray, "p G n"], ordinal: bool) -> Float[AnyArray, "p H n"]:
    """The logit's predictors: each member's votes for a class minus its votes for the last class.

    If `ordinal`, the votes for all higher classes are subtracted instead. Fuchs, Pößnecker and Tutz
    call these differences v.
    """
    if not ordinal:
        return votes[:, :-1] - votes[:, -1:]
    return votes[:, :-1] - votes[:, :0:-1].cumsum(axis=1)[:, ::-1]


def log_probabilities(odds: Float[AnyArray, "H n"], ordinal: bool) -> Float[AnyArray, "G n"]:
    """The log probabilities of all G classes, from the G − 1 log odds of each case.

    The model is the multinomial logit with the last class as reference or, if `ordinal`, the
    sequential (continuation-ratio) logit.
    """
    xp = namespace(odds)
    zero = xp.zeros_like(odds[:1])
    if ordinal:
        log_reached = xp.concatenate([zero, -xp.logaddexp(0, odds).cumsum(axis=0)])
        return log_reached + xp.concatenate([-xp.logaddexp(0, -odds), zero])
    scores = xp.concatenate([odds, zero])
    scores = scores - scores.max(axis=0, keepdims=True)
    return scores - xp.log(xp.exp(scores).sum(axis=0, keepdims=True))


def expected_targets(
    odds: Float[AnyArray, "H ..."], ordinal: bool, numeric: bool
) -> Float[AnyArray, "G ..."]:
    """The class probabilities for these log odds or, if the response is `numeric`, the mixture of
    the highest and the lowest response whose contrast is `odds`.
    """
    xp = namespace(odds)
    if numeric:
        return xp.concatenate([1 + odds, 1 - odds]) / 2
    return xp.exp(log_probabilities(odds, ordinal))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """The weighted likelihood of a multinomial or sequential logit, given the observed classes.

    Its methods evaluate the log-likelihood and its derivatives with respect to the log odds.
    """

    chosen: Odds
    """The one-hot labels without the last class: 1 where case `i` is in class `h`, else 0."""
    weights: Odds
    """Each case's weight in the likelihood, repeated for each log odds.

    It is 0 in padding rows and, for ordered classes, in the log odds beyond the case's class.
    """
    offset: Float[Array, "H #n"]
    """Known values added to the log odds. Padding rows get −1e30, and so probability 0."""
    ordinal: bool = static()
    split: bool = static(default=False)
    """Whether this object holds only one device's shard of the cases, inside `shard_map`."""

    @classmethod
    def of(
        cls,
        codes: Int[Array, " n"],
        weights: Float[Array, " n"],
        offset: Float[Array, "H n"] | None,
        real: Bool[AnyArray, " H"],
        ordinal: bool,
        split: bool = False,
    ) -> "Likelihood":
        """Build the likelihood from the class codes, the case weights and an optional offset.

        `real` has one entry per log odds, and is false for the log odds that are only padding.
        """
        classes, real = np.arange(len(real), dtype=np.int32)[:, None], real[:, None]
        # In the sequential logit, a case takes part only in the choices up to its class.
        takes_part = real & (codes[None] >= (classes if ordinal else 0 * classes))
        chosen = (real & (codes[None] == classes)).astype(weights.dtype)
        offset = jnp.where(real, 0 if offset is None else offset, -1e30).astype(weights.dtype)
        return cls(chosen, jnp.where(takes_part, weights[None], 0), offset, ordinal, split)

    def total(self, sums: Array) -> Array:
        """Add up `sums` across devices if the cases are sharded; otherwise return them as is."""
        return jax.lax.psum(sums, AXIS) if self.split else sums

    def intercept_only_odds(self) -> Float[Array, " H"]:
        """The maximum-likelihood log odds of a model with only intercepts and no offset."""
        options = self.total(jnp.sum(self.weights * self.chosen, axis=1))
        others = 1 - self._within_choice(self.chosen)
        reference = self.total(jnp.sum(self.weights * others, axis=1))
        floor = 1e-12 * self.total(self.weights.sum()) + 1e-30  # Keeps an absent class finite.
        return jnp.log(jnp.maximum(options, floor) / jnp.maximum(reference, floor))

    def probabilities(self, odds: Odds) -> Odds:
        """The probability of each class but the last, given the log odds.

        For ordered classes (the sequential logit), it is conditional on the case being in that
        class or a higher one.
        """
        return self._with_reference(odds)[0]

    def _with_reference(self, odds: Odds) -> tuple[Odds, Array]:
        """Return the probability of each class but the last, and that of the logit's reference.

        The reference is the last class or, for ordered classes, "any higher class". Its probability
        is computed directly, since `1 - sum` loses it when it is tiny.
        """
        odds = odds + self.offset
        largest = jnp.maximum(self._within_choice(odds, jnp.maximum), 0)
        scaled, reference = jnp.exp(odds - largest), jnp.exp(-largest)
        total = reference + self._within_choice(scaled)
        return scaled / total, reference / total

    def loglik(self, odds: Odds) -> Float[Array, ""]:
        odds = odds + self.offset
        largest = jnp.maximum(self._within_choice(odds, jnp.maximum), 0)
        total = jnp.log(jnp.exp(-largest) + self._within_choice(jnp.exp(odds - largest)))
        return self._over_choices(self._within_choice(self.chosen * odds) - largest - total)

    def residuals(self, probabilities: Odds) -> Odds:
        """The gradient of the negative log-likelihood with respect to the log odds."""
        return self.weights * (probabilities - self.chosen)

    def variances(self, probabilities: Odds) -> Odds:
        """The diagonal of the negative log-likelihood's Hessian with respect to the log odds."""
        return self.weights * probabilities * (1 - probabilities)

    def hessian_product(self, probabilities: Odds, step: Odds) -> Odds:
        """Multiply `step` by the negative log-likelihood's Hessian in the log odds."""
        return self.weights * probabilities * (step - self._within_choice(probabilities * step))

    def excess_loss(self, odds: Odds, step: Odds) -> Float[Array, ""]:
        """How far the negative log-likelihood at `odds + step` lies above its tangent at `odds`.

        This Bregman divergence is computed directly, because subtracting two losses would lose
        small steps to rounding in float32.
        """

        def exp_remainder(u: Array) -> Array:
            """`exp(u) − 1 − u`, by its Taylor series near zero."""
            return jnp.where(jnp.abs(u) < 0.01, u * u * (1 / 2 + u / 6), jnp.exp(u) - 1 - u)

        probabilities, reference = self._with_reference(odds)
        mean = self._within_choice(probabilities * step)
        spread = self._within_choice(
            probabilities * exp_remainder(step - mean)
        ) + reference * exp_remainder(-mean)
        return self._over_choices(jnp.log1p(spread))

    def _within_choice(self, values: Odds, combine: Any = jnp.add) -> Array:
        """Reduce `values` with `combine` over the log odds that share one softmax denominator.

        In the multinomial logit all rows share it, so the class axis is reduced to length 1. In the
        sequential logit each row is a separate binary choice, so `values` is returned unchanged.
        """
        if self.ordinal:
            return values
        if len(values) >= MAX_LOG_ODDS // 2:  # XLA would repeat an unrolled loop in every row.
            if combine is jnp.add:
                return summed(values, axis=0)[None]
            return combine.reduce(values, axis=0, keepdims=True)
        total = values[:1]
        for row in range(1, len(values)):  # Unrolled, so that XLA can fuse it with other steps.
            total = combine(total, values[row : row + 1])
        return total

    def _over_choices(self, values: Array) -> Float[Array, ""]:
        """Sum `values`, which has a column per case, with the likelihood's case weights.

        It has one row for the multinomial logit, and one per log odds for the sequential logit.
        """
        weights = self.weights[: len(values)]
        return self.total(jnp.sum(jnp.where(weights > 0, weights * values, 0)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SquaredError(Likelihood):
    """The likelihood of a numeric response with normal errors of variance 1, up to a constant.

    There is one row of "log odds", which is the fitted response itself, and `chosen` is the
    observed response.
    """

    def intercept_only_odds(self) -> Float[Array, " 1"]:
        sums = self.total(jnp.sum(self.weights * self.chosen, axis=1))
        return sums / self.total(self.weights.sum())

    def probabilities(self, odds: Odds) -> Odds:
        return odds + self.offset

    def loglik(self, odds: Odds) -> Float[Array, ""]:
        return -self._over_choices((self.probabilities(odds) - self.chosen) ** 2) / 2

    def variances(self, probabilities: Odds) -> Odds:
        return self.weights

    def hessian_product(self, probabilities: Odds, step: Odds) -> Odds:
        return self.weights * step

    def excess_loss(self, odds: Odds, step: Odds) -> Float[Array, ""]:
        return self._over_choices(step**2) / 2
