"""Telling members that know something from those that agree with the labels by chance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fknn_jax._inputs.cases import Cases
from fknn_jax._runtime.split import Split

Votes = Float[np.ndarray, "columns G n"]


class Electorate(NamedTuple):
    """Who voted on some cases."""

    voters: Cases
    seats: Int[np.ndarray, " n"]
    """For each case a voter of its group, or -1."""
    rows: Int[np.ndarray, " voters"] | None = None
    """If the voters are a sample, their places among the training cases."""

    @classmethod
    def of(cls, cases: Cases) -> "Electorate":
        return cls(cases, np.arange(len(cases)))

    def shares_left(self) -> Float[np.ndarray, "G n"]:
        """The class shares among those who may vote on each case: the vote if all of them tie."""
        voters = self.voters
        ballots = np.eye(voters.n_classes)[voters.codes] * (voters.weights > 0)[:, None]
        by_unit = np.zeros((voters.group_codes.max() + 2, voters.n_classes))
        np.add.at(by_unit, voters.group_codes, ballots)
        others = ballots.sum(axis=0) - by_unit
        return (others / others.sum(axis=1, keepdims=True))[
            np.r_[voters.group_codes, -1][self.seats]
        ].T

    def restore(self, votes: Votes, split: Split) -> None:
        """Give back, in place, what a class lost with the left-out group. New cases won't miss it.

        Among many cases one group can be most of a class, whose votes must then grow severalfold.
        """
        left, whole = self.shares_left()[:, split.rows], self.voters.shares[:, None]
        if self.voters.slopes is not None:
            votes *= np.divide(whole, left, out=np.zeros(left.shape, votes.dtype), where=left > 0)
            votes *= (whole * (left > 0)).sum(axis=0) / votes.sum(axis=1, keepdims=True)
            votes += whole * (left == 0)
        else:
            votes -= (left - whole).astype(votes.dtype)


class Scores(NamedTuple):
    """Each member's score test, in which the cases of one group and class count as one."""

    z: Float[np.ndarray, " columns"]
    skewness: Float[np.ndarray, " columns"]
    """Of `z`, if the labels were drawn at random."""

    @property
    def tempered(self) -> Float[np.ndarray, " columns"]:
        """With about the tail of a normal. In a rare class, two lucky cases make a large `z`."""
        return self.z / np.sqrt(1 + np.maximum(self.z * self.skewness, 0) / 3)

    def of(self, columns: np.ndarray) -> "Scores":
        return Scores(self.z[columns], self.skewness[columns])


def score_statistics(votes: Votes, cases: Cases, split: Split | None = None) -> Scores:
    split, weights = split or Split(len(cases)), cases.weights / cases.weights.sum()
    shares = np.bincount(cases.codes, weights, cases.n_classes).astype(votes.dtype)
    labels = np.eye(cases.n_classes)[cases.codes].T - shares[:, None]
    weights, labels = (a[..., split.rows].astype(votes.dtype) for a in (weights, labels))
    if cases.groups is not None:
        names, cells = np.unique_inverse(cases.group_codes * cases.n_classes + cases.codes)
        order = np.argsort(cells := cells[split.rows])
        here, starts = np.unique(cells[order], return_index=True)

    def statistics(votes: Votes) -> Float[np.ndarray, "few 2"]:
        # Sums are written with `einsum`, since BLAS would leave its threads spinning.
        terms = (votes - split.total(np.einsum("pgn,n->pg", votes, weights))[..., None]) * weights
        score = split.total(np.einsum("pgn,gn->p", terms, labels))
        if cases.groups is not None:
            by_cell = np.zeros((*terms.shape[:2], len(names)), terms.dtype)
            by_cell[:, :, here] = np.add.reduceat(terms[:, :, order], starts, axis=2)
            terms = split.total(by_cell)
        terms -= np.einsum("pgn,g->pn", terms, shares)[:, None]  # What each label would score.
        squares = terms * terms
        moments = np.einsum(
            "kpg,g->kp", [squares.sum(axis=2), np.einsum("pgn,pgn->pg", squares, terms)], shares
        )
        variance, third = split.total(moments) if cases.groups is None else moments
        spread = np.sqrt(np.maximum(variance, 1e-20))
        return np.c_[score / spread, third / spread**3]

    return Scores(*by_parts(statistics, votes, split).T)


def by_parts(statistic: Callable[[Votes], np.ndarray], votes: Votes, split: Split) -> np.ndarray:
    """For each column, from a few at a time, so that what it holds meanwhile stays small."""
    step = max(4, 2**18 // (votes.shape[1] * split.n))
    return np.concatenate([statistic(votes[i : i + step]) for i in range(0, len(votes) or 1, step)])


def screening_factors(z: Float[np.ndarray, " columns"]) -> Float[np.ndarray, " columns"]:
    """Penalty weights from the score statistics: 1 if clear, infinite if noise.

    Among thousands of members, some fit the labels by chance. The largest of p null statistics is
    about √(2 log p), and the factor is the inverse of the James–Stein shrinkage at that level.
    """
    if not (z > 0).any():
        return np.ones(len(z))
    level = min(np.sqrt(2 * np.log(len(z))), 0.7 * z.max())  # The best members always pass.
    passed = z > 1.001 * level
    return np.where(passed, 1 / (1 - (level / np.where(passed, z, np.inf)) ** 2), np.inf)
