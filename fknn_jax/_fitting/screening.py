"""Screening the ensemble members by a score test of association between each one's votes and the
class labels, and lasso penalty factors derived from those tests.

Among thousands of members, some agree with the labels by chance. Screening excludes them before the
logit is fitted, so that they do not clutter the model's explanation.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._fitting.null_model import null_model
from fknn_jax._fitting.voting import Values, Votes
from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.arrays import AnyArray, namespace
from fknn_jax._runtime.segments import segment_sum, segments_of

THRESHOLD_CAP = 0.7
"""A member enters the logit only if its score statistic exceeds a threshold. This is the cap on
that threshold, as a fraction of the largest statistic of any member.

It lets the best members pass even when the signal is weak. With a larger value a weak fit rests on
very few members, and with a smaller one more noise passes.
"""


class Scores(NamedTuple):
    """The results of the score tests of association between each member's votes and the labels."""

    z: Float[AnyArray, " columns"]
    """The standardised score statistic for the association of each member's votes with the labels,
    or 0 for a member that is not tested.
    """
    skewness: Float[AnyArray, " columns"]
    """The skewness that each member's score statistic `z` would have under random labels."""
    tested: Bool[AnyArray, " columns"]
    """Whether each member's votes are tested for association with the labels. They are not if its
    lasso penalty factor is 0 or infinite.
    """

    @property
    def skew_corrected(self) -> Float[AnyArray, " columns"]:
        """The score statistics `z`, reduced for skewness so that their upper tail is nearly normal.

        Without this correction, two chance neighbours in a rare class can give a large `z`.
        """
        xp = namespace(self)
        return self.z / xp.sqrt(1 + xp.maximum(self.z * self.skewness, 0) / 3)


def score_tests(votes: Votes, cases: Cases, tested: Bool[AnyArray, " columns"]) -> Scores:
    """Compute Rao's score test for each member's votes alone, against the logit without votes.

    That logit has the intercepts and any unpenalised covariates, which are also regressed out of
    the votes. The variance and skewness are those under labels drawn from it. Cases that share both
    group and class count as one observation. Members that are not `tested` get a statistic of 0.
    """
    split, dtype = votes.split, votes.values.dtype
    null = null_model(cases)
    xp = namespace(votes.values, cases.weights, cases.codes, cases.groups, cases.response, null)
    expected, regressors, projector = (a[:, split.rows].astype(dtype) for a in null)
    weights = (cases.weights / cases.weights.sum())[split.rows].astype(dtype)
    residuals = cases.one_hot[:, split.rows] - expected
    if cases.response is not None:
        residuals = _rank_residuals(cases.response.values, cases.present, residuals, weights)
    if cases.groups is not None:
        cells, n_cells = segments_of(cases.groups * cases.n_classes + cases.codes)
        totals = segment_sum(null.probabilities, cells, n_cells)
        expected = (totals / xp.maximum(totals.sum(axis=0, keepdims=True), 1e-30)).astype(dtype)

    def statistics(values: Values) -> Float[AnyArray, "columns 2"]:
        # Sums are written with `einsum`, since NumPy's BLAS would leave its threads spinning.
        coef = split.total(xp.einsum("pgn,qn->pgq", values, projector))
        terms = (values - xp.einsum("pgq,qn->pgn", coef, regressors)) * weights[None, None]
        score = split.total(xp.einsum("pgn,gn->p", terms, residuals))
        if cases.groups is not None:
            terms = split.total(segment_sum(terms, cells[split.rows], n_cells))
        # After this, entry [p, g, i] is what observation i adds to the score if its label is g.
        terms -= xp.einsum("pgn,gn->pn", terms, expected)[:, None]
        squares = terms * terms * expected[None]
        moments = xp.stack([squares.sum(axis=(1, 2)), xp.einsum("pgn,pgn->p", squares, terms)])
        variance, third_moment = split.total(moments) if cases.groups is None else moments
        deviation = xp.sqrt(xp.maximum(variance, 1e-20))
        return xp.stack([score / deviation, third_moment / deviation / deviation**2], axis=1)

    # A traced penalty makes only `tested` traced. The statistics then stay in NumPy, as XLA would
    # take many seconds to evaluate them as constants.
    found = votes.by_column(statistics)
    z, skewness = namespace(found, tested).where(tested[:, None], found, 0).T
    return Scores(z, skewness, tested)


def _rank_residuals(
    y: Float[AnyArray, " n"],
    present: Bool[AnyArray, " n"],
    of_halves: Float[AnyArray, "2 n"],
    weights: Float[AnyArray, " n"],
) -> Float[AnyArray, "2 n"]:
    """Return the centred ranks of a numeric response, with the variance of the residuals of its
    upper and lower half. Ranks tell more than the halves, and an outlier cannot dominate them.
    """
    xp = namespace(y, present, weights)
    ordered = xp.sort(xp.where(present, y, np.inf))
    ranks = xp.searchsorted(ordered, y, "left") + xp.searchsorted(ordered, y, "right")
    ranks = ranks - (ranks * weights).sum()
    ranks *= xp.sqrt((of_halves[0] ** 2 * weights).sum() / ((ranks**2 * weights).sum() + 1e-20))
    return xp.stack([ranks, -ranks]).astype(weights.dtype)


def screening_factors(scores: Scores) -> Float[AnyArray, " columns"]:
    """Return a lasso penalty factor for each member from its score statistic z and a threshold t.

    The threshold is √(2 log p), about the largest of p null statistics, but at most a fixed
    fraction of the largest z. A member with z ≤ t is excluded by an infinite factor. The others get
    1 / (1 − t²/z²), the inverse of a James–Stein shrinkage factor, which is near 1 for a large z.
    If no z is positive, all factors are 1.
    """
    xp, z = namespace(scores), scores.z
    universal = xp.sqrt(2 * xp.log(xp.maximum(scores.tested.sum(), 1)))
    threshold = xp.minimum(universal, THRESHOLD_CAP * z.max())
    passed = z > xp.maximum(1.001 * threshold, 0)
    ratio = xp.where(passed, threshold / xp.where(passed, z, 1), 0)
    failed = ~passed & scores.tested & (z.max() > 0)
    return xp.where(failed, np.inf, 1 / (1 - ratio**2))
