"""The multinomial and the sequential logit, as functions of log odds of shape (G − 1, n).

Both are made of choices against a reference. The multinomial logit is one choice among G classes.
The sequential logit is G − 1 binary choices: stop at class g, or go on to a higher one.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fknn_jax._runtime.arrays import AnyArray, namespace, static, summed
from fknn_jax._runtime.sizes import STAGES
from fknn_jax._runtime.split import AXIS

Odds = Float[Array, "H n"]


def contrasts(votes: Float[AnyArray, "p G n"], ordinal: bool) -> Float[AnyArray, "p H n"]:
    """The paper's v: votes for a class, less those for the reference or for all higher classes."""
    if not ordinal:
        return votes[:, :-1] - votes[:, -1:]
    return votes[:, :-1] - votes[:, :0:-1].cumsum(axis=1)[:, ::-1]


def log_probabilities(odds: Float[AnyArray, "H n"], ordinal: bool) -> Float[AnyArray, "G n"]:
    xp = namespace(odds)
    zero = xp.zeros_like(odds[:1])
    if ordinal:
        reach = xp.concatenate([zero, -xp.logaddexp(0, odds).cumsum(axis=0)])
        return reach + xp.concatenate([-xp.logaddexp(0, -odds), zero])
    scores = xp.concatenate([odds, zero])
    scores = scores - scores.max(axis=0, keepdims=True)
    return scores - xp.log(xp.exp(scores).sum(axis=0, keepdims=True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """The observed choices, and the weight of the choice that each log odds belongs to."""

    chosen: Odds
    weights: Odds
    offset: Float[Array, "H #n"]
    """Added to the log odds."""
    ordinal: bool = static()
    split: bool = static(default=False)
    """Whether these are one device's share of the cases."""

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
        """Log odds that are not `real` are padding, and their classes are never chosen."""
        classes, real = np.arange(len(real), dtype=np.int32)[:, None], real[:, None]
        faced = real & (codes[None] >= (classes if ordinal else 0 * classes))
        chosen = (real & (codes[None] == classes)).astype(weights.dtype)
        offset = jnp.where(real, 0 if offset is None else offset, -1e30).astype(weights.dtype)
        return cls(chosen, jnp.where(faced, weights[None], 0), offset, ordinal, split)

    def total(self, sums: Array) -> Array:
        """Over all cases, from sums over these."""
        return jax.lax.psum(sums, AXIS) if self.split else sums

    def base_odds(self) -> Float[Array, " H"]:
        """The log odds that fit best if they are the same for all cases."""
        options = self.total(jnp.sum(self.weights * self.chosen, axis=1))
        others = 1 - self._within_choice(self.chosen)
        reference = self.total(jnp.sum(self.weights * others, axis=1))
        floor = 1e-12 * self.total(self.weights.sum()) + 1e-30  # Keeps an absent class finite.
        return jnp.log(jnp.maximum(options, floor) / jnp.maximum(reference, floor))

    def probabilities(self, odds: Odds) -> Odds:
        return self._with_reference(odds)[0]

    def _with_reference(self, odds: Odds) -> tuple[Odds, Array]:
        """Also the reference's probability, which `1 - sum` would lose when it is tiny."""
        odds = odds + self.offset
        top = jnp.maximum(self._within_choice(odds, jnp.maximum), 0)
        scaled, reference = jnp.exp(odds - top), jnp.exp(-top)
        total = reference + self._within_choice(scaled)
        return scaled / total, reference / total

    def loglik(self, odds: Odds) -> Float[Array, ""]:
        odds = odds + self.offset
        top = jnp.maximum(self._within_choice(odds, jnp.maximum), 0)
        total = jnp.log(jnp.exp(-top) + self._within_choice(jnp.exp(odds - top)))
        return self._over_choices(self._within_choice(self.chosen * odds) - top - total)

    def residuals(self, probabilities: Odds) -> Odds:
        """The gradient of the negative log-likelihood."""
        return self.weights * (probabilities - self.chosen)

    def variances(self, probabilities: Odds) -> Odds:
        """The diagonal of the Hessian."""
        return self.weights * probabilities * (1 - probabilities)

    def curve(self, probabilities: Odds, step: Odds) -> Odds:
        """The Hessian of the negative log-likelihood, applied to a step."""
        return self.weights * probabilities * (step - self._within_choice(probabilities * step))

    def excess(self, odds: Odds, step: Odds) -> Float[Array, ""]:
        """How far the loss after a step lies above its tangent.

        Subtracting two losses would lose small steps to rounding in float32; this form does not.
        """

        def bend(u: Array) -> Array:
            return jnp.where(jnp.abs(u) < 0.01, u * u * (1 / 2 + u / 6), jnp.exp(u) - 1 - u)

        probabilities, reference = self._with_reference(odds)
        mean = self._within_choice(probabilities * step)
        spread = self._within_choice(probabilities * bend(step - mean)) + reference * bend(-mean)
        return self._over_choices(jnp.log1p(spread))

    def _within_choice(self, values: Odds, combine: Any = jnp.add) -> Array:
        """Combine the options of each choice. The result broadcasts against the log odds."""
        if self.ordinal:
            return values
        if len(values) >= STAGES // 2:  # Unrolled and fused, it would be computed for every row.
            if combine is jnp.add:
                return summed(values, axis=0)[None]
            return combine.reduce(values, axis=0, keepdims=True)
        total = values[:1]
        for row in range(1, len(values)):  # Unrolled, so that XLA fuses it with its neighbours.
            total = combine(total, values[row : row + 1])
        return total

    def _over_choices(self, values: Array) -> Float[Array, ""]:
        weights = self.weights[: len(values)]
        return self.total(jnp.sum(jnp.where(weights > 0, weights * values, 0)))
