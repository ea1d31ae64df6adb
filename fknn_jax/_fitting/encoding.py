"""The members' votes on the training cases, as input features for another classifier."""

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.design import is_empty
from fknn_jax._fitting.folds import assign_folds, fewest_voters_in_folds, over_folds
from fknn_jax._fitting.voting import VoterSet, Votes
from fknn_jax._inputs.cases import Cases
from fknn_jax._neighbours.posteriors import check_k, checked_votes
from fknn_jax._runtime.split import Split

FOLDS = 5
"""The number of folds for votes that are computed out of fold instead of by leave-one-out.

More folds leave more neighbours to choose from, and each costs another neighbour search.
"""


def training_votes(cases: Cases, ensemble: Ensemble) -> Float[np.ndarray, "p G n"]:
    """Return the members' votes on the training cases in a form that does not leak the labels.

    These are leave-one-out votes, except where many neighbours tie. The vote is then the class
    frequencies of the tied cases without the case itself, from which a decision tree could read its
    label. A member with such ties in over a quarter of the cases gets out-of-fold votes instead,
    and one for which all cases tie gets the overall class frequencies.
    """
    check_k(ensemble, cases.fewest_voters)
    votes = checked_votes(cases, ensemble, np.arange(len(ensemble)))
    empty = is_empty(Votes(votes, ensemble, VoterSet.all_of(cases), Split(len(cases))), cases)
    ks, kernel = np.array([(member.k, member.kernel) for member in ensemble.members]).T
    counts = votes * ks[:, None, None]
    # Tied neighbours share a vote, which shows as a count that is not a whole number.
    has_tie = (np.abs(counts - counts.round()) > 1e-4).any(axis=1)
    tied = has_tie.mean(axis=1) > 0.25
    tied &= ~empty & (kernel == 0)
    if cases.group_codes.max() + 1 >= FOLDS and tied.any():
        members = np.flatnonzero(tied & (ks <= fewest_voters_in_folds(cases, FOLDS, 0)))

        def add_fold(part: Cases, held_out: np.ndarray, found: np.ndarray) -> np.ndarray:
            return np.where(held_out, checked_votes(part, ensemble, members), found)

        if len(members):
            folds = assign_folds(cases, FOLDS, 0)
            votes[members] = over_folds(cases, folds, add_fold, votes[members])
    all_tied = empty & (np.ptp(votes, axis=2).max(axis=1) > 0)
    votes[all_tied] = np.bincount(cases.codes)[:, None] / len(cases)
    return votes
