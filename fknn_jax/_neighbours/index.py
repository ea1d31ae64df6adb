"""The training cases, padded and in working units, ready to be asked."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import Int

from fknn_jax._curves.views import Curves, stack_views, standardise, units_of
from fknn_jax._ensemble.members import Ensemble, Name
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates
from fknn_jax._neighbours.plan import Plan, plan_for
from fknn_jax._runtime.arrays import AnyArray, capacity, is_traced, pad, static
from fknn_jax.semimetrics._distances import Voters

Views = dict[Name, Curves]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Index:
    x: Covariates
    views: Views
    voters: Voters
    plan: Plan = static()
    n: int = static()

    def views_of(self, x: Covariates, size: int) -> Views:
        """The views of any cases, in the training cases' units and padded to `size`."""
        views = {}
        for name, direction in self.plan.directions.items():
            units = units_of(self.x[name].values)
            values, *rest = standardise(x[name].values.T[::direction], *units, self.plan.dtype)
            calculus, wanted = self.plan.calculus[name], self.plan.views[name]
            views[name] = stack_views(wanted, pad(values, size), *rest, calculus)
        return views

    def with_codes(self, codes: Int[AnyArray, " n"]) -> "Index":
        """The same cases with other labels. Those with code -1 do not vote."""
        padded = pad(codes.astype(np.int32), capacity(self.n), -1)
        return replace(self, voters=replace(self.voters, codes=padded))


def index_of(cases: Cases, ensemble: Ensemble, grouped: bool = True) -> Index:
    """If `grouped`, the cases' groups are left out whole; otherwise each case is its own group."""
    n, size = len(cases), capacity(len(cases))
    groups = np.asarray(cases.groups) if grouped and cases.groups is not None else np.arange(n)
    x, codes = (
        jax.tree.map(lambda a: a if is_traced(a) else np.asarray(a), cases.x),
        cases.voting_codes,
    )
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    roster = np.full((size if sizes.max() == 1 else len(sizes), sizes.max()), -1, np.int32)
    roster[groups[order], np.arange(n) - np.repeat(sizes.cumsum() - sizes, sizes)] = order
    voters = Voters(codes, pad(groups.astype(np.int32), size, -1), roster, cases.n_classes)
    index = Index(x, {}, voters, plan_for(ensemble, np.dtype(cases.dtype)), n).with_codes(codes)
    return replace(index, views=index.views_of(x, size))
