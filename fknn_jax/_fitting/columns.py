"""From the members' votes to the columns that are fitted: empty ones out, the rest scaled."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.members import Ensemble, originals
from fknn_jax._fitting.prices import named_members, prices
from fknn_jax._fitting.screening import score_statistics, screening_factors, shares_left, untilted
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.records import Observations, Path
from fknn_jax._model.model import Recipe


@dataclass(frozen=True)
class Columns:
    """One column for each member that is distinct by definition.

    Columns that turn out empty or identical are excluded by an infinite penalty weight.
    """

    ensemble: Ensemble
    data: Observations
    factors: Float[np.ndarray, " columns"]
    of_member: Int[np.ndarray, " p"]
    share: Float[np.ndarray, " p"]
    """Each member's part of its column's weight."""
    scale: Float[np.ndarray, " p"]
    term_mean: Float[np.ndarray, " q"]
    term_scale: Float[np.ndarray, " q"]
    screened: Bool[np.ndarray, " columns"]
    z: Float[np.ndarray, " screened"]
    """Their score statistics."""

    def expand(self, path: Path) -> Path:
        """A path over the columns as one over the members, with the terms in their own units."""
        term_coef = path.term_coef / self.term_scale
        intercept = path.intercept - term_coef @ self.term_mean
        coef = path.coef[..., self.of_member] * self.share.astype(path.coef.dtype)
        return replace(path, coef=coef, intercept=intercept, term_coef=term_coef)


def distinct_members(ensemble: Ensemble) -> Int[np.ndarray, " columns"]:
    return np.unique(originals(ensemble))


def columns_of(
    votes: Float[np.ndarray, "columns G n"],
    cases: Cases,
    ensemble: Ensemble,
    penalty_weights: Float[np.ndarray, " p"],
    recipe: Recipe,
) -> Columns:
    if recipe.max_features:
        penalty_weights = np.where(named_members(ensemble), penalty_weights, np.inf)
    present, weights = cases.weights > 0, cases.weights / cases.weights.sum()
    seen = votes if present.all() else votes[:, :, present]
    column = np.unique(originals(ensemble), return_inverse=True)[1]
    # Join members whose votes happen to be equal, unless a ridge will share among them anyway.
    if recipe.method == "simple" or (recipe.penalty and recipe.penalty.ridge == 0):
        first: dict[bytes, int] = {}
        column = np.array([first.setdefault(v.tobytes(), i) for i, v in enumerate(seen)])[column]
    factors = np.full(len(votes), np.inf)
    np.minimum.at(factors, column, penalty_weights)
    factors[is_empty(seen, cases)] = np.inf
    sharing = (penalty_weights == factors[column]) & np.isfinite(penalty_weights)
    share = sharing / np.maximum(np.bincount(column, sharing), 1)[column]

    z, screened = np.zeros(0), recipe.screen & (factors > 0) & np.isfinite(factors)
    if recipe.screen:
        votes = untilted(votes, cases)
        z = score_statistics(votes[screened], cases)
        factors[screened] *= screening_factors(z)
    if recipe.guarded and recipe.automatic:
        factors *= prices(ensemble)[distinct_members(ensemble)]

    # The mean square of w[g] - w[h] over pairs of classes is twice the variance over classes.
    scale = np.sqrt(
        2 * np.einsum("pn,n->p", votes.var(axis=1, ddof=1), weights.astype(votes.dtype))
    )
    scale = np.where(scale > 1e-6, scale, 1).astype(votes.dtype)
    terms, offsets = cases.terms(cases.x), cases.offsets(cases.x)
    term_mean = weights @ terms
    varies = np.ptp(terms[present], axis=0) > 0
    term_scale = np.where(varies, np.sqrt(weights @ (terms - term_mean) ** 2), np.inf)

    data = Observations(
        votes / scale[:, None, None],
        cases.codes,
        cases.weights.astype(votes.dtype),
        ((terms - term_mean) / term_scale).astype(votes.dtype),
        recipe.intercept,
        recipe.ordinal,
        members_first=True,
        offset=None if offsets is None else offsets.astype(votes.dtype),
    )
    return Columns(
        ensemble,
        data,
        factors.astype(votes.dtype),
        column,
        share,
        scale[column],
        term_mean,
        term_scale,
        screened,
        z,
    )


def require_information(columns: Columns, cases: Cases) -> None:
    if np.isfinite(columns.factors).any() or len(columns.term_mean):
        return
    if all((np.ptp(own.values, axis=0) == 0).all() for own in cases.x.values()):
        raise ValueError("no member can tell two cases apart: the curves are constant or identical")
    raise ValueError(
        "every usable member gives all cases the same votes, so there is nothing to weigh; "
        "use more cases, a smaller k or other semi-metrics"
    )


def is_empty(votes: Float[np.ndarray, "columns G n"], cases: Cases) -> Bool[np.ndarray, " columns"]:
    """Whether the votes are constant, or just the class shares that result when all cases tie."""
    all_tied = shares_left(cases)[:, cases.weights > 0].astype(votes.dtype)
    constant = np.ptp(votes, axis=2).max(axis=1) < 1e-6
    return constant | (np.abs(votes - all_tied).max(axis=(1, 2)) < 1e-6)
