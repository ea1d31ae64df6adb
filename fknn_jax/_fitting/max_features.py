"""Narrowing a design down to a few named features."""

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


def narrowed(design: Design, recipe: Recipe) -> Design:
    """Exclude all but the `max_features` distances with the most weight, if that is given.

    Distances that say the same split their weight, and would all be dropped at once. So this keeps
    four times as many first, and then twice as many, with a new fit each time.
    """
    if (most := recipe.max_features) is None:
        return design
    of_member = distance_numbers(design.votes.ensemble)
    of_column, count = of_member[distinct_members(design.votes.ensemble)], of_member.max() + 1
    traced = is_traced(design.cases, design.penalty_factors, recipe.penalty)

    def narrow(step: AnyArray, state: _State) -> _State:
        (factors, failures), size = state, most * (4 >> step)
        usable = segment_sum(1 * (factors < np.inf), of_column, count) > 0
        if not may_hold(too_many := usable.sum() > size):
            return state
        weights, failed = ranking_weights(replace(design, penalty_factors=factors), recipe)
        xp = namespace(weights, usable)
        totals = xp.where(usable, segment_sum(weights, of_column, count), -1)
        ranks = xp.argsort(xp.argsort(-totals, stable=True))
        return xp.where(ranks[of_column] < size, factors, np.inf), failures | failed * too_many

    factors, failures = design.penalty_factors, design.failures
    if count > most:
        factors, failures = for_loop(3, narrow, (factors, failures), traced)
    # Distances that share a column by accident would each be listed, so the first takes it all.
    column, share, _ = design.members
    share = share * (namespace(column).asarray(of_column)[column] == of_member)
    members = design.members._replace(share=normalised_within(share, column))
    return replace(design, penalty_factors=factors, members=members, failures=failures)
