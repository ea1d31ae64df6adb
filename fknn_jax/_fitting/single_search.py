"""Under a trace, the true labels and their permutations share one copy of the search.

A second copy would add a quarter to the time that a traced default fit takes to compile. So the
true labels take the first turn in the loop of the permutation test, which keeps their votes.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._fitting import permutation_test as tests
from fknn_jax._fitting.design import design_of
from fknn_jax._fitting.proposal.automatic import Candidates
from fknn_jax._fitting.voting import Values, VoterSet, Votes, distinct_members, vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.arrays import stop_gradient
from fknn_jax._runtime.split import Split

_State = tuple[Values, tests.Progress]


def vote_and_judge(
    cases: Cases, candidates: Candidates, recipe: Recipe
) -> tuple[Votes, Float[Array, ""]]:
    """The same votes as `vote` gives, and the same factor as `shrinkage_factor`."""
    ensemble, weights, recipe = stop_gradient((*candidates, recipe))
    constant = replace(cases, weights=stop_gradient(cases.weights))

    def step(state: _State) -> _State:
        (kept, test), first = state, state[1].drawn < 0
        other = tests.permuted(constant, recipe.key, test.drawn)
        labels = _where(first, (constant.codes, constant.weights), (other.codes, other.weights))
        labelled = replace(constant, codes=labels[0], weights=labels[1])
        votes = vote(labelled, ensemble)
        design = design_of(votes, labelled, weights, recipe)
        opening = tests.started(design, tests.is_in_doubt(design.scores, labelled))
        return _where(first, (votes.values, opening), (kept, tests.added(test, design)))

    def is_open(state: _State) -> Array:
        return (state[1].drawn < 0) | tests.is_open(constant, state[1])

    shape = len(distinct_members(ensemble)), cases.n_classes, len(cases)
    zero = np.zeros((), cases.dtype)
    before = tests.Progress(np.False_, zero, zero, np.int32(-1), zero, zero, zero)
    values, test = jax.lax.while_loop(is_open, step, (jnp.zeros(shape, cases.dtype), before))
    votes = Votes(values, ensemble, VoterSet.all_of(cases), Split(len(cases)))
    return votes, tests.verdict(test, constant)


def _where(condition: Array, chosen: tuple, other: tuple) -> tuple:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
