"""The votes on the training cases as input for another learner."""

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.columns import is_empty
from fknn_jax._fitting.folds import assign_folds, fewest_in_folds
from fknn_jax._fitting.screening import Electorate
from fknn_jax._inputs.cases import Cases
from fknn_jax._neighbours.posteriors import check_k, checked_votes
from fknn_jax._runtime.split import Split

FOLDS = 5


def training_votes(cases: Cases, ensemble: Ensemble) -> Float[np.ndarray, "p G n"]:
    """Leave-one-out votes, except where those would give a case's own label away.

    Among cases that all tie, the vote is their class shares less the case's own ballot, from which
    a tree can read its label. Members with mostly such votes are counted out of fold instead.
    """
    check_k(ensemble, cases.fewest_voters)
    votes = checked_votes(cases, ensemble, np.arange(len(ensemble)))
    empty = is_empty(votes, Electorate.of(cases), cases.weights > 0, Split(len(cases)))
    ks, kernel = np.array([(member.k, member.kernel) for member in ensemble.members]).T
    ballots = votes * ks[:, None, None]
    tied = (np.abs(ballots - ballots.round()) > 1e-4).any(axis=1).mean(axis=1) > 0.25

    units = len(cases) if cases.groups is None else cases.groups.max() + 1
    if units >= FOLDS and (tied := tied & ~empty & (kernel == 0)).any():
        folds = assign_folds(cases, FOLDS, 0)
        members = np.flatnonzero(tied & (ks <= fewest_in_folds(cases, FOLDS, 0)))
        for fold in range(FOLDS if len(members) else 0):
            found = checked_votes(cases.keeping(folds != fold), ensemble, members)
            votes[members] = np.where(folds == fold, found, votes[members])
    all_tied = empty & (np.ptp(votes, axis=2).max(axis=1) > 0)
    votes[all_tied] = np.bincount(cases.codes)[:, None] / len(cases)
    return votes
