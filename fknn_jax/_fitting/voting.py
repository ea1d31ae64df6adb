"""Each member's votes on the training cases, with the case itself, or its group, left out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, first_equal_member
from fknn_jax._inputs.cases import Cases
from fknn_jax._neighbours.posteriors import check_k, check_votes
from fknn_jax._neighbours.search import needs_traced_search, search_local_votes, search_votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.segments import segment_sum
from fknn_jax._runtime.split import Split

Values = Float[AnyArray, "columns G n"]
"""An array of votes: for each distinct member, class and case, the share of neighbours in that
class.
"""


class VoterSet(NamedTuple):
    """The cases that serve as neighbours of the training cases: all of them, or a sample."""

    cases: Cases
    of_case: Int[np.ndarray, " n"]
    """For each training case, the index of a case from the same group among those that serve as
    neighbours (`cases`), or -1 if there is none.

    It identifies the group that is left out when the case's neighbours are sought.
    """
    rows: Int[np.ndarray, " voters"] | None = None
    """The indices of the training cases that serve as neighbours, or None if all of them do."""

    @classmethod
    def all_of(cls, cases: Cases) -> "VoterSet":
        """Return the set in which every training case serves as a possible neighbour."""
        return cls(cases, np.arange(len(cases)))

    def shares_left(self) -> Float[AnyArray, "G n"]:
        """Return, for each training case, the class frequencies (or the mean response) among its
        possible neighbours, which exclude its own group.
        """
        cases, groups = self.cases, self.cases.group_codes
        counts = segment_sum(cases.targets * cases.present[None], groups, len(cases))
        left_out = counts[:, groups[self.of_case]] * (self.of_case >= 0)[None]
        left = counts.sum(axis=1, keepdims=True) - left_out
        return (left / left.sum(axis=0, keepdims=True)).astype(self.cases.dtype)


@dataclass(frozen=True)
class Votes:
    """The leave-one-out k-nearest-neighbour votes of an ensemble's members on the training cases.

    Each member is one column, that is, one predictor of the logit. Members that are equal by
    definition share a column.
    """

    values: Values
    ensemble: Ensemble
    voters: VoterSet
    split: Split
    """How the cases are divided among processes. `values` has only this process's cases."""
    preselected: Int[np.ndarray, " p"] | None = None
    """On large data, only the members that did best on a sample of the cases are kept in
    `ensemble`. These are their indices in the original ensemble.

    It is None if the fit does not subsample.
    """

    def by_column(self, statistic: Callable[[Values], AnyArray]) -> AnyArray:
        """Apply `statistic`, which gives one result for each member's votes, to all members.

        Outside a trace it is applied to a few members at a time, to save memory.
        """
        if is_traced(self.values):
            return statistic(self.values)
        step = max(4, 2**18 // (self.values.shape[1] * self.split.n))
        parts = [statistic(self.values[i : i + step]) for i in range(0, len(self.values), step)]
        return namespace(parts).concatenate(parts)


def distinct_members(ensemble: Ensemble) -> Int[np.ndarray, " columns"]:
    """Return the indices of the ensemble's members, without those whose settings make them equal to
    an earlier one.
    """
    return np.unique(first_equal_member(ensemble))


def vote(cases: Cases, ensemble: Ensemble, mesh: Mesh | None = None) -> Votes:
    """Return each member's votes on each case, with all cases outside its group as neighbours."""
    check_k(ensemble, cases.fewest_voters)
    members, split = distinct_members(ensemble), Split(len(cases), mesh)
    if needs_traced_search(cases, ensemble, None, None):
        values = search_votes(cases, ensemble, members)
    else:
        values = check_votes(
            search_local_votes(cases, ensemble, members, None, split), ensemble, members, split
        )
    return Votes(values, ensemble, VoterSet.all_of(cases), split)
