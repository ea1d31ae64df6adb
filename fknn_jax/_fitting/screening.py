"""Screening: telling members that know something from those that fit the labels by chance."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._fitting.voting import Values, Votes
from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.arrays import AnyArray, namespace
from fknn_jax._runtime.segments import segment_sum, segments_of

BEST_PASS = 0.7
"""The threshold is at most this share of the largest statistic, so the best members always pass."""


class Scores(NamedTuple):
    """Each column's score test, in which the cases of one group and class count as one."""

    z: Float[AnyArray, " columns"]
    """The standardised score, and 0 for a column that is not tested."""
    skewness: Float[AnyArray, " columns"]
    """The skewness that `z` would have if the labels were drawn at random."""
    tested: Bool[AnyArray, " columns"]

    @property
    def skew_corrected(self) -> Float[AnyArray, " columns"]:
        """`z` with about the tail of a normal. In a rare class, two lucky cases make `z` large."""
        xp = namespace(self)
        return self.z / xp.sqrt(1 + xp.maximum(self.z * self.skewness, 0) / 3)


def score_tests(votes: Votes, cases: Cases, tested: Bool[AnyArray, " columns"]) -> Scores:
    """Rao's score test of each column by itself, against a model with only intercepts."""
    split, dtype = votes.split, votes.values.dtype
    xp = namespace(votes.values, cases.weights, cases.codes, cases.groups, tested)
    shares = (cases.class_weights / cases.weights.sum()).astype(dtype)
    weights = (cases.weights / cases.weights.sum())[split.rows].astype(dtype)
    residuals = (cases.one_hot - shares[:, None])[:, split.rows].astype(dtype)
    if cases.groups is not None:
        cells, n_cells = segments_of(cases.groups * cases.n_classes + cases.codes)

    def statistics(values: Values) -> Float[AnyArray, "columns 2"]:
        # Sums are written with `einsum`, since NumPy's BLAS would leave its threads spinning.
        means = split.total(xp.einsum("pgn,n->pg", values, weights))
        terms = (values - means[:, :, None]) * weights[None, None]
        score = split.total(xp.einsum("pgn,gn->p", terms, residuals))
        if cases.groups is not None:
            terms = split.total(segment_sum(terms, cells[split.rows], n_cells))
        terms -= xp.einsum("pgn,g->pn", terms, shares)[:, None]  # What each label would score.
        squares = terms * terms
        sums = xp.stack([squares.sum(axis=2), xp.einsum("pgn,pgn->pg", squares, terms)])
        moments = xp.einsum("kpg,g->kp", sums, shares)
        variance, third = split.total(moments) if cases.groups is None else moments
        spread = xp.sqrt(xp.maximum(variance, 1e-20))
        return xp.stack([score / spread, third / spread / spread**2], axis=1)

    z, skewness = xp.where(tested[:, None], votes.by_column(statistics), 0).T
    return Scores(z, skewness, tested)


def screening_factors(scores: Scores) -> Float[AnyArray, " columns"]:
    """A factor on each column's penalty: about 1 if its score is clear, and infinite for noise.

    The largest of p null statistics is about √(2 log p). The factor is the inverse of the
    James–Stein shrinkage at that threshold. If no score is positive, nothing is screened.
    """
    xp, z = namespace(scores), scores.z
    universal = xp.sqrt(2 * xp.log(xp.maximum(scores.tested.sum(), 1)))
    threshold = xp.minimum(universal, BEST_PASS * z.max())
    passed = z > xp.maximum(1.001 * threshold, 0)
    ratio = xp.where(passed, threshold / xp.where(passed, z, 1), 0)
    failed = ~passed & scores.tested & (z.max() > 0)
    return xp.where(failed, np.inf, 1 / (1 - ratio**2))
