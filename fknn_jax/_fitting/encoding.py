"""The votes on the training cases as input for another learner."""

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.design import is_empty
from fknn_jax._fitting.folds import assign_folds, fewest_in_folds, over_folds
from fknn_jax._fitting.voting import VoterSet, Votes
from fknn_jax._inputs.cases import Cases
from fknn_jax._neighbours.posteriors import check_k, checked_votes
from fknn_jax._runtime.split import Split

FOLDS = 5


def training_votes(cases: Cases, ensemble: Ensemble) -> Float[np.ndarray, "p G n"]:
    """Leave-one-out votes, except where those would give a case's own label away.

    Among cases that all tie, the vote is their class shares less the case's own label, from which
    a tree can read that label. Members with mostly such votes are counted out of fold instead.
    """
    check_k(ensemble, cases.fewest_voters)
    votes = checked_votes(cases, ensemble, np.arange(len(ensemble)))
    empty = is_empty(Votes(votes, ensemble, VoterSet.all_of(cases), Split(len(cases))), cases)
    ks, kernel = np.array([(member.k, member.kernel) for member in ensemble.members]).T
    counts = votes * ks[:, None, None]
    tied = (np.abs(counts - counts.round()) > 1e-4).any(axis=1).mean(axis=1) > 0.25
    tied &= ~empty & (kernel == 0)
    if cases.group_codes.max() + 1 >= FOLDS and tied.any():
        members = np.flatnonzero(tied & (ks <= fewest_in_folds(cases, FOLDS, 0)))

        def add_fold(part: Cases, held_out: np.ndarray, found: np.ndarray) -> np.ndarray:
            return np.where(held_out, checked_votes(part, ensemble, members), found)

        if len(members):
            folds = assign_folds(cases, FOLDS, 0)
            votes[members] = over_folds(cases, folds, add_fold, votes[members])
    all_tied = empty & (np.ptp(votes, axis=2).max(axis=1) > 0)
    votes[all_tied] = np.bincount(cases.codes)[:, None] / len(cases)
    return votes
