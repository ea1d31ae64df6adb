"""The design step: from the votes to the scaled columns of the logit and their penalty factors.

No shape depends on the data. A column that is empty, equal to another or screened out stays in
place, and is excluded by an infinite penalty factor.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import originals
from fknn_jax._fitting.locality import locality_factors
from fknn_jax._fitting.screening import Scores, score_tests, screening_factors
from fknn_jax._fitting.voting import Values, Votes, distinct_members
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.records import Path
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import Failure, Failures
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.control import may_hold
from fknn_jax._runtime.keys import random_words, read_key
from fknn_jax._runtime.segments import segment_min, segment_sum

ROUNDING = 1e-6
"""Votes that differ by less than this are the same."""


class Members(NamedTuple):
    """How the members map to the columns."""

    column: Int[AnyArray, " p"]
    share: Float[AnyArray, " p"]
    """Each member's part of its column's weight."""
    scale: Float[AnyArray, " p"]


class Terms(NamedTuple):
    """The unpenalised covariates, standardised as `(value - mean) * factor`."""

    values: Float[AnyArray, "n q"]
    mean: Float[AnyArray, " q"]
    factor: Float[AnyArray, " q"]


@dataclass(frozen=True)
class Design:
    """All that the solver needs to fit some cases."""

    cases: Cases
    votes: Votes
    """The votes after scaling."""
    terms: Terms
    penalty_factors: Float[AnyArray, " columns"]
    has_free_columns: bool
    """Whether some penalty factor may be 0."""
    members: Members
    scores: Scores | None
    """The score tests, if the recipe screens or tests against chance."""
    failures: Failures

    def expand(self, path: Path) -> Path:
        """A path over the columns as one over the members, with the terms in their own units."""
        xp, dtype = namespace(path, self.members, self.terms), path.coef.dtype
        term_coef = path.term_coef * self.terms.factor[None, None]
        intercept = path.intercept - (term_coef * self.terms.mean[None, None]).sum(axis=2)
        coef = xp.asarray(path.coef)[..., self.members.column]
        coef = coef * xp.broadcast_to(self.members.share.astype(dtype), coef.shape)
        return replace(path, coef=coef, intercept=intercept, term_coef=term_coef)


def design_of(
    votes: Votes, cases: Cases, penalty_weights: Float[AnyArray, " p"], recipe: Recipe
) -> Design:
    ensemble, dtype = votes.ensemble, votes.values.dtype
    has_free_columns = may_hold((penalty_weights == 0).any())
    if recipe.max_features:
        penalty_weights = _times(penalty_weights, np.where(named_members(ensemble), 1, np.inf))
    column = _column_of_each_member(votes, cases, recipe)
    # A column takes the least penalty weight of its members, and those that have it share it.
    factors = segment_min(penalty_weights, column, len(votes.values))
    empty = is_empty(votes, cases)
    factors = _times(factors, namespace(empty).where(empty, np.inf, 1))
    sharing = (penalty_weights == factors[column]) & (penalty_weights < np.inf)
    failures = _failures(votes, cases, (factors < np.inf).any())

    if recipe.screen and cases.groups is not None:
        votes = corrected_for_groups(votes)
    scores = None
    if recipe.screen or recipe.test:
        scores = score_tests(votes, cases, (factors > 0) & (factors < np.inf))
        factors = _times(factors, screening_factors(scores)) if recipe.screen else factors
    if recipe.prefer_local:
        factors = _times(factors, locality_factors(ensemble)[distinct_members(ensemble)])

    scale = _scale(votes, cases)
    scales = namespace(scale, column).asarray(scale)[column]
    return Design(
        cases=cases,
        votes=replace(votes, values=votes.values / scale[:, None, None]),
        terms=_standardised_terms(cases, dtype),
        penalty_factors=factors.astype(dtype),
        has_free_columns=has_free_columns,
        members=Members(column, normalised_within(1.0 * sharing, column), scales),
        scores=scores,
        failures=failures,
    )


def _times(a: Float[AnyArray, " p"], b: Float[AnyArray, " p"]) -> Float[AnyArray, " p"]:
    """The product of penalty factors. It is infinite if one is, and its gradient stays finite."""
    xp, excluded = namespace(a, b), (a == np.inf) | (b == np.inf)
    return xp.where(excluded, np.inf, xp.where(excluded, 1, a) * xp.where(excluded, 1, b))


def normalised_within(
    shares: Float[AnyArray, " p"], column: Int[AnyArray, " p"]
) -> Float[AnyArray, " p"]:
    """The shares, scaled to sum to 1 in each column that has any."""
    totals = segment_sum(shares, column, len(shares))[column]
    return shares / namespace(totals).where(totals > 0, totals, 1)


def _column_of_each_member(votes: Votes, cases: Cases, recipe: Recipe) -> Int[AnyArray, " p"]:
    """Members whose votes happen to be equal share a column, unless a ridge treats them alike."""
    column = np.unique_inverse(originals(votes.ensemble))[1]
    merged = recipe.penalty.ridge == 0 if recipe.penalty else recipe.method == "simple"
    if not may_hold(merged):
        return column
    first = _first_with_equal_votes(votes, cases)[column]
    return namespace(merged, first).where(merged, first, column)


def _first_with_equal_votes(votes: Votes, cases: Cases) -> Int[AnyArray, " columns"]:
    """Columns are matched by a random linear fingerprint, and then compared in full."""
    split, (size, n_classes, _) = votes.split, votes.values.shape
    xp = namespace(votes.values, cases.present)
    mixer = random_words(read_key(0), 0, n_classes * split.n).reshape(n_classes, -1)
    mixer = (mixer * cases.present[None])[None, :, split.rows]

    def whole_numbers(values: Values) -> Int[AnyArray, "columns G n"]:
        return (values * 2**16 + 0.5).astype(np.uint32) * mixer

    fingerprints = votes.by_column(lambda a: whole_numbers(a).sum(axis=(1, 2), dtype=np.uint32))
    fingerprints = split.total(fingerprints)
    order = xp.argsort(fingerprints, stable=True)
    first = order[xp.searchsorted(fingerprints[order], fingerprints)]
    gaps = abs(xp.asarray(votes.values)[first] - votes.values) > ROUNDING
    differences = split.total((gaps & cases.present[None, None, split.rows]).sum(axis=(1, 2)))
    return xp.where(differences == 0, first, np.arange(size))


def is_empty(votes: Votes, cases: Cases) -> Bool[AnyArray, " columns"]:
    """Whether the votes are constant, or just the class shares that result when all cases tie."""
    split, all_tied = votes.split, votes.voters.shares_left()[None, :, votes.split.rows]
    xp = namespace(votes.values, all_tied, cases.present)
    present = {"axis": 2, "where": cases.present[None, None, split.rows]}

    def empty(values: Values) -> Bool[AnyArray, " columns"]:
        highest = xp.max(values, initial=0, **present)
        lowest = xp.min(values, initial=1, **present)
        gap = xp.max(abs(values - all_tied), initial=0, **present)
        highest, negated_lowest, gap = split.each(xp.stack([highest, -lowest, gap])).max(axis=0)
        return xp.minimum((highest + negated_lowest).max(axis=1), gap.max(axis=1)) < ROUNDING

    return votes.by_column(empty)


def corrected_for_groups(votes: Votes) -> Votes:
    """Give a class back the votes that it lost with the left-out group, as new cases lose none.

    Among many cases one group can be most of a class, whose votes must then grow severalfold. So
    the votes of a sample are multiplied, where the others are shifted.
    """
    left = votes.voters.shares_left()[None, :, votes.split.rows]
    whole = votes.voters.cases.shares[None, :, None].astype(left.dtype)
    if not votes.voters.cases.is_sample:
        return replace(votes, values=votes.values - (left - whole))
    values = votes.values * (whole / np.where(left > 0, left, np.inf))
    values *= (whole * (left > 0)).sum(axis=1, keepdims=True) / values.sum(axis=1, keepdims=True)
    return replace(votes, values=values + whole * (left == 0))


def _scale(votes: Votes, cases: Cases) -> Float[AnyArray, " columns"]:
    """The root mean square of `w[g] - w[h]`, which is that of twice the variance over classes."""
    xp, dtype = namespace(votes.values, cases.weights), votes.values.dtype
    weights = (cases.weights / cases.weights.sum())[votes.split.rows].astype(dtype)
    variance = votes.by_column(lambda a: xp.einsum("pn,n->p", a.var(axis=1, ddof=1), weights))
    square = 2 * votes.split.total(variance)
    return xp.sqrt(xp.where(square > ROUNDING**2, square, 1)).astype(dtype)


def _standardised_terms(cases: Cases, dtype: np.dtype) -> Terms:
    """A term that does not vary among the cases of positive weight becomes 0."""
    values, weights = cases.terms(cases.x), (cases.weights / cases.weights.sum())[:, None]
    xp = namespace(values, weights, cases.present)
    mean = (weights * values).sum(axis=0)
    first = xp.asarray(values)[cases.present.argmax()]
    varies = ((values != first[None]) & cases.present[:, None]).any(axis=0)
    variance = (weights * (values - mean[None]) ** 2).sum(axis=0)
    factor = varies / xp.sqrt(xp.where(varies, variance, 1))
    return Terms(((values - mean[None]) * factor[None]).astype(dtype), mean, factor)


def _failures(votes: Votes, cases: Cases, any_usable: Bool[AnyArray, ""]) -> Failures:
    informative = any_usable | bool(cases.unpenalised)
    failures = Failure.EQUAL_VOTES.unless(informative)
    if may_hold(~informative):
        differ = sum((x.values != x.values[:1]).any() for x in cases.x.values()) > 0
        failures |= Failure.IDENTICAL_CURVES.unless(informative | differ)
    if is_traced(votes.values):  # The eager search has checked these itself.
        k = max(member.k for member in votes.ensemble.members)
        failures |= Failure.TOO_FEW_VOTERS.unless(k <= cases.fewest_voters)
        failures |= Failure.DISTANCES.unless(namespace(votes.values).isfinite(votes.values).all())
    return failures
