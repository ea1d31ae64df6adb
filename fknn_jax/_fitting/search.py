"""From cases and members to the columns of the logit: exactly, or in time linear in the cases."""

from dataclasses import replace
from functools import partial

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from fknn_jax._ensemble.members import Ensemble, part_of
from fknn_jax._fitting.columns import Columns, columns_of, distinct_members
from fknn_jax._fitting.screening import Electorate
from fknn_jax._fitting.shortlist import after_pilot, after_trial
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.sampling import fair_order
from fknn_jax._model.model import Recipe
from fknn_jax._neighbours.posteriors import check_k, checked
from fknn_jax._neighbours.sampled import Sampled
from fknn_jax._neighbours.sweep import sweep_share
from fknn_jax._runtime.split import Split

VOTERS = 8192
"""The most cases that vote in the default fit."""


def search(
    cases: Cases,
    ensemble: Ensemble,
    factors: Float[np.ndarray, " p"],
    recipe: Recipe,
    mesh: Mesh | None = None,
) -> Columns:
    """`factors` are the penalty weights."""
    route = _among_a_sample if recipe.max_voters else _among_all
    return route(cases, ensemble, factors, recipe, Split(len(cases), mesh))


def _among_all(
    cases: Cases, ensemble: Ensemble, factors: Float[np.ndarray, " p"], recipe: Recipe, split: Split
) -> Columns:
    check_k(ensemble, cases.fewest_voters)
    members = distinct_members(ensemble)
    votes = checked(sweep_share(cases, ensemble, members, None, split), ensemble, members, split)
    return columns_of(votes, cases, ensemble, factors, recipe, split=split)


def _among_a_sample(
    cases: Cases, ensemble: Ensemble, factors: Float[np.ndarray, " p"], recipe: Recipe, split: Split
) -> Columns:
    """The default's candidates are thinned out twice, and the survivors get more cases."""
    order, members = fair_order(cases, recipe.seed), np.arange(len(ensemble))
    voters = np.sort(order[: recipe.max_voters])
    check_k(ensemble, cases.sample(voters).fewest_voters, " under max_voters")
    if recipe.automatic:
        members = after_pilot(cases, order, ensemble, factors, recipe)
    sampled = Sampled(cases, voters, ensemble, members, recipe.seed)
    if recipe.automatic:
        members = after_trial(sampled, order, members, factors)

    own = part_of(ensemble, tuple(members.tolist()))
    distinct = members[distinct_members(own)]
    votes = checked(split.map(partial(sampled.votes, distinct)), ensemble, distinct, split)
    electorate = Electorate(sampled.for_new_cases(members), sampled.seats, voters)
    columns = columns_of(votes, cases, own, factors[members], recipe, electorate, split)
    return replace(columns, places=members)
