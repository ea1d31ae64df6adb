"""The option `max_features`: restricting a fit to the few ways of comparing curves, such as by the
slope in one window, whose ensemble members have the most weight.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.members import distance_numbers
from fknn_jax._fitting.design import Design, normalised_within
from fknn_jax._fitting.solving import ranking_weights
from fknn_jax._fitting.voting import distinct_members
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import Failures
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.control import for_loop, may_hold
from fknn_jax._runtime.segments import segment_sum

_State = tuple[Float[AnyArray, " columns"], Failures]


def limit_features(
    design: Design, recipe: Recipe, rankings: dict[bytes, _State] | None = None
) -> Design:
    """Exclude members from the logit's design matrix, by infinite penalty factors, until only the
    `max_features` distance measures with the most weight are left.

    Members that differ only in k use the same distance, and their weights are summed. Correlated
    distances split their weight, so a single ranking could drop them all. The elimination therefore
    keeps four times, twice and then exactly `max_features` distances, with a new fit before each
    cut. Without `max_features` the design is returned unchanged.

    The dict `rankings` keeps the results of those fits, for further calls with the same design.
    """
    limit = recipe.max_features
    if limit is None:
        return design
    of_member = distance_numbers(design.votes.ensemble)
    of_column, n_distances = of_member[distinct_members(design.votes.ensemble)], of_member.max() + 1
    traced = is_traced(design.cases, design.penalty_factors, recipe.penalty)

    def eliminate(step: AnyArray, state: _State) -> _State:
        factors, failures = state
        size = limit * (4 >> step)  # The multiple is 4, 2 and 1 in steps 0, 1 and 2.
        usable = segment_sum(1 * (factors < np.inf), of_column, n_distances) > 0
        too_many = usable.sum() > size
        if not may_hold(too_many):
            return state
        key = b"" if rankings is None else np.asarray(factors).tobytes()
        known = {} if rankings is None else rankings
        if key not in known:
            known[key] = ranking_weights(replace(design, penalty_factors=factors), recipe)
        weights, failed = known[key]
        xp = namespace(weights, usable)
        totals = xp.where(usable, segment_sum(weights, of_column, n_distances), -1)
        ranks = xp.argsort(xp.argsort(-totals, stable=True))
        failed = failed * too_many  # A trace runs the fit even if no cut is needed.
        return xp.where(ranks[of_column] < size, factors, np.inf), failures | failed

    factors, failures = design.penalty_factors, design.failures
    if n_distances > limit:
        factors, failures = for_loop(3, eliminate, (factors, failures), traced)
    # Different distances whose votes happen to be equal share a column, and would each be listed
    # as a feature. Give the column's whole weight to the first of them.
    column, share, _ = design.members
    share = share * (namespace(column).asarray(of_column)[column] == of_member)
    members = design.members._replace(share=normalised_within(share, column))
    return replace(design, penalty_factors=factors, members=members, failures=failures)
