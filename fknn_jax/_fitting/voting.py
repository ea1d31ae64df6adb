"""The vote step: each member's votes on the training cases, with the case's group left out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._ensemble.members import Ensemble, originals
from fknn_jax._inputs.cases import Cases
from fknn_jax._neighbours.posteriors import check_k, checked
from fknn_jax._neighbours.sweep import needs_traced_search, sweep, sweep_share
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.split import Split

Values = Float[AnyArray, "columns G n"]


class VoterSet(NamedTuple):
    """The cases that vote on the training cases: all of them, or a sample."""

    cases: Cases
    of_case: Int[np.ndarray, " n"]
    """For each training case, the index of a voter from the same group, or -1 if there is none."""
    rows: Int[np.ndarray, " voters"] | None = None
    """For a sample, its rows among the training cases."""

    @classmethod
    def all_of(cls, cases: Cases) -> "VoterSet":
        return cls(cases, np.arange(len(cases)))

    def shares_left(self) -> Float[AnyArray, "G n"]:
        """The class frequencies among the voters outside each training case's group."""
        counts, groups = self.cases.counts_by_group, self.cases.group_codes
        left_out = counts[:, groups[self.of_case]] * (self.of_case >= 0)[None]
        left = counts.sum(axis=1, keepdims=True) - left_out
        return (left / left.sum(axis=0, keepdims=True)).astype(self.cases.dtype)


@dataclass(frozen=True)
class Votes:
    """One column of votes for each member of `ensemble` that is distinct by definition."""

    values: Values
    ensemble: Ensemble
    voters: VoterSet
    split: Split
    """With several processes, `values` holds only this one's share of the cases."""
    preselected: Int[np.ndarray, " p"] | None = None
    """If a sample votes, the places of the members of `ensemble` among all candidates."""

    def by_column(self, statistic: Callable[[Values], AnyArray]) -> AnyArray:
        """A statistic of each column. On the host it takes a few at a time, to save memory."""
        if is_traced(self.values):
            return statistic(self.values)
        step = max(4, 2**18 // (self.values.shape[1] * self.split.n))
        parts = [statistic(self.values[i : i + step]) for i in range(0, len(self.values), step)]
        return namespace(parts).concatenate(parts)


def distinct_members(ensemble: Ensemble) -> Int[np.ndarray, " columns"]:
    """The first of each set of members that are the same by definition."""
    return np.unique(originals(ensemble))


def vote(cases: Cases, ensemble: Ensemble, mesh: Mesh | None = None) -> Votes:
    """The exact search, in which all cases vote."""
    check_k(ensemble, cases.fewest_voters)
    members, split = distinct_members(ensemble), Split(len(cases), mesh)
    if needs_traced_search(cases, ensemble, None, None):
        values = sweep(cases, ensemble, members)
    else:
        values = checked(
            sweep_share(cases, ensemble, members, None, split), ensemble, members, split
        )
    return Votes(values, ensemble, VoterSet.all_of(cases), split)
