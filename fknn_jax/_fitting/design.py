"""Building the logit's design matrix from the members' votes, with a penalty factor for each
column.

A column is the scaled votes of one member, or of several equal ones. No shape depends on the data:
a column that is uninformative, equals another or fails the score test against the labels stays in
place, and is excluded by an infinite penalty factor.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.kinds import named_members
from fknn_jax._ensemble.members import first_equal_member
from fknn_jax._fitting.averaging import error_factors
from fknn_jax._fitting.locality import locality_factors
from fknn_jax._fitting.proposal.regression_candidates import members_to_test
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
"""The tolerance below which two votes count as equal.

It must exceed float32 rounding error, and stay below the effect of one neighbour on a vote.
"""


class ColumnMap(NamedTuple):
    """How the ensemble's members map to the columns of the logit's design matrix. A column holds
    one member's votes, and members with equal votes share it.
    """

    column: Int[AnyArray, " p"]
    """For each member, the column of the logit's design matrix that holds its votes."""
    share: Float[AnyArray, " p"]
    """Members with equal votes share one weight in the logit. This is each one's part of it."""
    scale: Float[AnyArray, " p"]
    """For each member, the number by which its votes were divided to standardise them."""


class Terms(NamedTuple):
    """The unpenalised covariates of the logit, standardised as `(value - mean) * factor`."""

    values: Float[AnyArray, "n q"]
    mean: Float[AnyArray, " q"]
    factor: Float[AnyArray, " q"]


@dataclass(frozen=True)
class Design:
    """The penalised logit's input: scaled votes, unpenalised covariates and penalty factors."""

    cases: Cases
    votes: Votes
    """The members' leave-one-out votes after scaling, which are the logit's penalised predictors.
    """
    terms: Terms
    penalty_factors: Float[AnyArray, " columns"]
    has_free_columns: bool
    """Whether some member's weight may be free of the lasso penalty, because its penalty factor is
    0, or is traced and so unknown.
    """
    members: ColumnMap
    scores: Scores | None
    """The score test of association between each member's votes and the labels, or None if the
    options `screen` and `test` are both off.
    """
    failures: Failures

    @property
    def column_scale(self) -> Float[AnyArray, " columns"]:
        """The number by which each column's votes were divided."""
        return self.members.scale[distinct_members(self.votes.ensemble)]

    def expand(self, path: Path) -> Path:
        """Convert a lasso path with a weight for each column of the design matrix into one with a
        weight for each member. Equal members share a column, and divide its weight.

        The intercepts and the coefficients of unpenalised covariates are converted back to the
        covariates' original units.
        """
        xp, dtype = namespace(path, self.members, self.terms), path.coef.dtype
        term_coef = path.term_coef * self.terms.factor[None, None]
        intercept = path.intercept - (term_coef * self.terms.mean[None, None]).sum(axis=2)
        coef = xp.asarray(path.coef)[..., self.members.column]
        coef = coef * xp.broadcast_to(self.members.share.astype(dtype), coef.shape)
        return replace(path, coef=coef, intercept=intercept, term_coef=term_coef)


def design_of(
    votes: Votes, cases: Cases, penalty_weights: Float[AnyArray, " p"], recipe: Recipe
) -> Design:
    """Build the logit's design matrix, in which each column is a member's scaled votes, and compute
    each column's lasso penalty factor.

    A factor is the product of the user's penalty weight and, if the settings in `recipe` ask for
    them, factors that favour members that agree well with the labels, and members that compare a
    narrow window of the curve.
    """
    ensemble, dtype = votes.ensemble, votes.values.dtype
    has_free_columns = may_hold((penalty_weights == 0).any())
    if recipe.max_features:
        penalty_weights = _multiply_factors(
            penalty_weights, np.where(named_members(ensemble), 1, np.inf)
        )
    column = _column_of_each_member(votes, cases, recipe)
    # A column gets the smallest penalty weight among its members. The members with that penalty
    # weight share the column's fitted weight equally.
    factors = segment_min(penalty_weights, column, len(votes.values))
    empty = is_empty(votes, cases)
    factors = _multiply_factors(factors, namespace(empty).where(empty, np.inf, 1))
    sharing = (penalty_weights == factors[column]) & (penalty_weights < np.inf)
    failures = _failures(votes, cases, (factors < np.inf).any())

    if recipe.screen and cases.groups is not None and cases.response is None:
        votes = corrected_for_groups(votes)
    scores = None
    if recipe.screen or recipe.test:
        tested = (factors > 0) & (factors < np.inf)
        if recipe.automatic and cases.response is not None:
            tested = tested & members_to_test(ensemble)[distinct_members(ensemble)]
        scores = score_tests(votes, cases, tested)
    if recipe.screen and cases.response is not None:
        factors = _multiply_factors(factors, error_factors(votes, cases, factors < np.inf))
    elif recipe.screen and scores is not None:
        factors = _multiply_factors(factors, screening_factors(scores))
    if recipe.prefer_local:
        factors = _multiply_factors(factors, locality_factors(ensemble)[distinct_members(ensemble)])

    scale = _scale(votes, cases)
    scales = namespace(scale, column).asarray(scale)[column]
    return Design(
        cases=cases,
        votes=replace(votes, values=votes.values / scale[:, None, None]),
        terms=_standardised_terms(cases, dtype),
        penalty_factors=factors.astype(dtype),
        has_free_columns=has_free_columns,
        members=ColumnMap(column, normalised_within(1.0 * sharing, column), scales),
        scores=scores,
        failures=failures,
    )


def _multiply_factors(a: Float[AnyArray, " p"], b: Float[AnyArray, " p"]) -> Float[AnyArray, " p"]:
    """Multiply two arrays of penalty factors, giving infinity wherever either is infinite.

    Unlike plain multiplication, this gives no NaN for 0 times infinity or in the gradient.
    """
    xp, excluded = namespace(a, b), (a == np.inf) | (b == np.inf)
    return xp.where(excluded, np.inf, xp.where(excluded, 1, a) * xp.where(excluded, 1, b))


def normalised_within(
    shares: Float[AnyArray, " p"], column: Int[AnyArray, " p"]
) -> Float[AnyArray, " p"]:
    """Scale `shares` to sum to 1 over the members that have the same `column` of the design matrix,
    and so divide one fitted weight. Shares that are all 0 stay 0.
    """
    totals = segment_sum(shares, column, len(shares))[column]
    return shares / namespace(totals).where(totals > 0, totals, 1)


def _column_of_each_member(votes: Votes, cases: Cases, recipe: Recipe) -> Int[AnyArray, " p"]:
    """Return, for each member, the column of the logit's design matrix that holds its votes.

    Members that are equal by definition always share a column. Without a ridge penalty, so do
    members whose votes happen to be equal, since their weights would not be unique.
    """
    column = np.unique_inverse(first_equal_member(votes.ensemble))[1]
    merged = recipe.penalty.ridge == 0 if recipe.penalty else recipe.method == "simple"
    if not may_hold(merged):
        return column
    first = _first_with_equal_votes(votes, cases)[column]
    return namespace(merged, first).where(merged, first, column)


def _first_with_equal_votes(votes: Votes, cases: Cases) -> Int[AnyArray, " columns"]:
    """Return, for each member's votes (a column), the index of the first column with equal votes.

    Columns are matched by a random linear hash, and each match is verified entry by entry.
    """
    split, (size, n_classes, _) = votes.split, votes.values.shape
    xp = namespace(votes.values, cases.present)
    multipliers = random_words(read_key(0), 0, n_classes * split.n).reshape(n_classes, -1)
    multipliers = (multipliers * cases.present[None])[None, :, split.rows]

    def hash_terms(values: Values) -> Int[AnyArray, "columns G n"]:
        return (abs(values) * 2**16 + 0.5).astype(np.uint32) * multipliers

    fingerprints = votes.by_column(lambda a: hash_terms(a).sum(axis=(1, 2), dtype=np.uint32))
    fingerprints = split.total(fingerprints)
    order = xp.argsort(fingerprints, stable=True)
    first = order[xp.searchsorted(fingerprints[order], fingerprints)]
    gaps = abs(xp.asarray(votes.values)[first] - votes.values) > ROUNDING
    differences = split.total((gaps & cases.present[None, None, split.rows]).sum(axis=(1, 2)))
    return xp.where(differences == 0, first, np.arange(size))


def is_empty(votes: Votes, cases: Cases) -> Bool[AnyArray, " columns"]:
    """Return whether each member's votes carry no information about the cases.

    That is so if the votes are the same for all cases, or if they are just the class frequencies of
    the other cases, which is what a member gives when all its distances tie.
    """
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
    """Correct the leave-one-group-out votes for the change in class frequencies that this causes.

    Leaving out a case's group removes possible neighbours of its own class, which does not happen
    to new cases. If all cases serve as neighbours, the change in frequencies is subtracted, which
    works slightly better on small data. If only a sample does, the data are large and one group can
    be most of a class, so the votes are multiplied by the ratio of the frequencies and normalised
    again.
    """
    remaining = votes.voters.shares_left()[None, :, votes.split.rows]
    overall = votes.voters.cases.shares[None, :, None].astype(remaining.dtype)
    if not votes.voters.cases.is_sample:
        return replace(votes, values=votes.values - (remaining - overall))
    values = votes.values * (overall / np.where(remaining > 0, remaining, np.inf))
    values *= (overall * (remaining > 0)).sum(axis=1, keepdims=True) / values.sum(
        axis=1, keepdims=True
    )
    return replace(votes, values=values + overall * (remaining == 0))


def _scale(votes: Votes, cases: Cases) -> Float[AnyArray, " columns"]:
    """Return the number by which each member's votes are divided to standardise them: the root mean
    square difference between its votes for two classes.

    The mean is over cases and pairs of classes, so no class is singled out. The mean square equals
    twice the variance of the votes over the classes. A member with no differences gets the scale 1.
    The estimates of a numeric response are given the standard deviation of the response instead.
    """
    xp, dtype = namespace(votes.values, cases.weights), votes.values.dtype
    if cases.response is None:
        weights = (cases.weights / cases.weights.sum())[votes.split.rows].astype(dtype)
        variance = votes.by_column(lambda a: xp.einsum("pn,n->p", a.var(axis=1, ddof=1), weights))
        square = 2 * votes.split.total(variance)
    else:
        rows = xp.concatenate([cases.targets[:1], votes.values[:, 0]])
        variance = cases.mean((rows - cases.mean(rows)[:, None]) ** 2)
        square = variance[1:] / (variance[0] + 1e-30)
    return xp.sqrt(xp.where(square > ROUNDING**2, square, 1)).astype(dtype)


def _standardised_terms(cases: Cases, dtype: np.dtype) -> Terms:
    """Standardise the unpenalised covariates to a weighted mean of 0 and variance of 1.

    A covariate that is constant among the cases of positive weight becomes 0.
    """
    values, weights = cases.terms(cases.x), (cases.weights / cases.weights.sum())[:, None]
    xp = namespace(values, weights, cases.present)
    mean = (weights * values).sum(axis=0)
    first = xp.asarray(values)[cases.present.argmax()]
    varies = ((values != first[None]) & cases.present[:, None]).any(axis=0)
    variance = (weights * (values - mean[None]) ** 2).sum(axis=0)
    factor = varies / xp.sqrt(xp.where(varies, variance, 1))
    return Terms(((values - mean[None]) * factor[None]).astype(dtype), mean, factor)


def _failures(votes: Votes, cases: Cases, any_usable: Bool[AnyArray, ""]) -> Failures:
    """Return bit flags for the errors that a fit must report: that no member has usable votes or,
    under a JAX trace, that k exceeds the number of neighbours or the votes are not finite.
    """
    informative = any_usable | bool(cases.unpenalised)
    failures = Failure.EQUAL_VOTES.unless(informative)
    if may_hold(~informative):
        differ = sum((x.values != x.values[:1]).any() for x in cases.x.values()) > 0
        failures |= Failure.IDENTICAL_CURVES.unless(informative | differ)
    if is_traced(votes.values):  # An eager search raises these errors itself.
        k = max(member.k for member in votes.ensemble.members)
        failures |= Failure.TOO_FEW_VOTERS.unless(k <= cases.fewest_voters)
        failures |= Failure.DISTANCES.unless(namespace(votes.values).isfinite(votes.values).all())
    return failures
