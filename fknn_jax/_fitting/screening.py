"""Telling members that know something from those that agree with the labels by chance."""

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.cases import Cases

Votes = Float[np.ndarray, "columns G n"]


def shares_left(cases: Cases) -> Float[np.ndarray, "G n"]:
    """The class shares among those who may vote on each case: the vote if all of them tie."""
    ballots = np.eye(cases.n_classes)[cases.codes] * (cases.weights > 0)[:, None]
    by_unit = np.zeros((cases.units.max() + 1, cases.n_classes))
    np.add.at(by_unit, cases.units, ballots)
    others = ballots.sum(axis=0) - by_unit[cases.units]
    return (others / others.sum(axis=1, keepdims=True)).T


def untilted(votes: Votes, cases: Cases) -> Votes:
    """Leaving a group out takes voters from its own class, which new cases will not miss."""
    if cases.groups is None:
        return votes
    return votes + (cases.shares[:, None] - shares_left(cases)).astype(votes.dtype)


def score_statistics(votes: Votes, cases: Cases) -> Float[np.ndarray, " columns"]:
    """Each member's score test, in which the cases of one group and class count as one."""
    weights = cases.weights / cases.weights.sum()
    labels = np.eye(cases.n_classes)[cases.codes].T
    labels = labels - (labels * weights).sum(axis=1, keepdims=True)
    covariance = np.einsum("gn,hn,n->gh", labels, labels, weights).astype(votes.dtype)
    weights, labels = weights.astype(votes.dtype), labels.astype(votes.dtype)
    # Sums are written with `einsum`, since BLAS would leave its threads spinning.
    terms = (votes - np.einsum("pgn,n->pg", votes, weights)[..., None]) * weights
    score = np.einsum("pgn,gn->p", terms, labels)
    if cases.groups is not None:
        cells = cases.units * cases.n_classes + cases.codes
        order = np.argsort(cells)
        terms = np.add.reduceat(
            terms[:, :, order], np.unique(cells[order], return_index=True)[1], axis=2
        )
    variance = np.einsum("pgh,gh->p", np.einsum("pgn,phn->pgh", terms, terms), covariance)
    return score / np.sqrt(np.maximum(variance, 1e-20))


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
