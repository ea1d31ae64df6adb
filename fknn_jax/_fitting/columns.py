"""From the members' votes to the columns that are fitted: empty ones out, the rest scaled."""

from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.members import Ensemble, originals
from fknn_jax._fitting.prices import named_members, prices
from fknn_jax._fitting.screening import (
    Electorate,
    Scores,
    Votes,
    by_parts,
    score_statistics,
    screening_factors,
)
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.records import Observations, Path
from fknn_jax._model.model import Recipe
from fknn_jax._runtime.split import Split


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
    scores: Scores
    """Of those."""
    electorate: Electorate
    split: Split
    """The votes in `data` are only this process's share."""
    places: Int[np.ndarray, " p"] | None = None
    """Those of the members among the candidates, if they are a shortlist."""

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
    electorate: Electorate | None = None,
    split: Split | None = None,
) -> Columns:
    """The votes are overwritten, since there may be no room for a copy."""
    electorate, split = electorate or Electorate.of(cases), split or Split(len(cases))
    if recipe.max_features:
        penalty_weights = np.where(named_members(ensemble), penalty_weights, np.inf)
    present, weights = cases.weights > 0, cases.weights / cases.weights.sum()
    column = np.unique(originals(ensemble), return_inverse=True)[1]
    # Join members whose votes happen to be equal, unless a ridge will share among them anyway.
    if recipe.method == "simple" or (recipe.penalty and recipe.penalty.ridge == 0):
        column = _first_of_equal(votes, present[split.rows], split)[column]
    factors = np.full(len(votes), np.inf)
    np.minimum.at(factors, column, penalty_weights)
    factors[is_empty(votes, electorate, present, split)] = np.inf
    sharing = (penalty_weights == factors[column]) & np.isfinite(penalty_weights)
    share = sharing / np.maximum(np.bincount(column, sharing), 1)[column]

    scores, screened = (
        Scores(*np.zeros((2, 0))),
        recipe.screen & (factors > 0) & np.isfinite(factors),
    )
    if recipe.screen:
        if cases.groups is not None:
            electorate.restore(votes, split)
        scores = score_statistics(votes, cases, split).of(screened)
        factors[screened] *= screening_factors(scores.z)
    if recipe.guarded and recipe.automatic:
        factors *= prices(ensemble)[distinct_members(ensemble)]

    # The mean square of w[g] - w[h] over pairs of classes is twice the variance over classes.
    shares = weights[split.rows].astype(votes.dtype)
    variances = by_parts(lambda v: np.einsum("pn,n", v.var(axis=1, ddof=1), shares), votes, split)
    scale = np.sqrt(2 * split.total(variances))
    scale = np.where(scale > 1e-6, scale, 1).astype(votes.dtype)
    terms, offsets = cases.terms(cases.x), cases.offsets(cases.x)
    term_mean = weights @ terms
    varies = np.ptp(terms[present], axis=0) > 0
    term_scale = np.where(varies, np.sqrt(weights @ (terms - term_mean) ** 2), np.inf)

    data = Observations(
        np.divide(votes, scale[:, None, None], out=votes),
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
        scores,
        electorate,
        split,
    )


def _first_of_equal(votes: Votes, seen: Any, split: Split) -> Int[np.ndarray, " columns"]:
    digests = np.array([blake2b(own[:, seen].tobytes()).digest() for own in votes], "V64")
    first: dict[bytes, int] = {}
    return np.array([first.setdefault(d.tobytes(), i) for i, d in enumerate(split.each(digests).T)])


class NothingToWeigh(ValueError):
    """No member's votes vary."""


def require_information(columns: Columns, cases: Cases) -> None:
    if np.isfinite(columns.factors).any() or len(columns.term_mean):
        return
    if all((np.ptp(own.values, axis=0) == 0).all() for own in cases.x.values()):
        raise NothingToWeigh(
            "no member can tell two cases apart: the curves are constant or identical"
        )
    raise NothingToWeigh(
        "every usable member gives all cases the same votes, so there is nothing to weigh; "
        "use more cases, a smaller k or other semi-metrics"
    )


def is_empty(
    votes: Votes, electorate: Electorate, present: Bool[np.ndarray, " n"], split: Split
) -> Bool[np.ndarray, " columns"]:
    """Whether the votes are constant, or just the class shares that result when all cases tie."""
    seen = slice(None) if present.all() else present[split.rows]
    all_tied = electorate.shares_left()[:, split.rows][:, seen].astype(votes.dtype)

    def empty(votes: Votes) -> Bool[np.ndarray, " few"]:
        own = votes[:, :, seen]
        extremes = (
            own.max(2, initial=0),
            -own.min(2, initial=1),
            abs(own - all_tied).max(2, initial=0),
        )
        highest, negated_lowest, gap = split.each(np.array(extremes)).max(axis=0)
        return np.minimum((highest + negated_lowest).max(axis=1), gap.max(axis=1)) < 1e-6

    return by_parts(empty, votes, split)
