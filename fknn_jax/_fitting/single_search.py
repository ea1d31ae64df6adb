"""The votes and the permutation test of a traced fit, with the neighbour search compiled only once.

A second copy of the search would add a quarter to the compile time of a traced default fit. So the
first iteration of the permutation loop uses the true labels, and keeps their votes.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fknn_jax._fitting import permutation_test
from fknn_jax._fitting.design import design_of
from fknn_jax._fitting.obvious_signal import is_in_doubt
from fknn_jax._fitting.permutations import permuted
from fknn_jax._fitting.proposal.automatic import Candidates
from fknn_jax._fitting.voting import Values, VoterSet, Votes, distinct_members, vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.arrays import stop_gradient
from fknn_jax._runtime.split import Split

_State = tuple[Values, permutation_test.PermutationState]


def vote_and_test(
    cases: Cases, candidates: Candidates, recipe: Recipe
) -> tuple[Votes, Float[Array, ""]]:
    """Compute the members' leave-one-out votes and run the permutation test, under a JAX trace.

    It returns the votes, and the factor by which the test shrinks the model's log odds. They equal
    the results of `vote` and `shrinkage_factor`, but come from a single loop, so that the compiled
    program contains the neighbour search only once.
    """
    ensemble, weights, recipe = stop_gradient((*candidates, recipe))
    # Gradients may reach the weights and unpenalised covariates, but not through this loop.
    x = Covariates(
        (name, stop_gradient(covariate) if name in cases.unpenalised_names else covariate)
        for name, covariate in cases.x.items()
    )
    constant = replace(cases, x=x, weights=stop_gradient(cases.weights))
    limit = permutation_test.permutation_limit(cases, recipe)

    def step(state: _State) -> _State:
        true_votes, test = state
        first = test.drawn < 0  # The count starts at -1, for the iteration with the true labels.
        other = permuted(constant, recipe.key, test.drawn, given_terms=True)
        names = "codes", "weights", "response"
        labels = (tuple(getattr(each, name) for name in names) for each in (constant, other))
        labelled = replace(constant, **dict(zip(names, _where(first, *labels), strict=True)))
        votes = vote(labelled, ensemble)
        design = design_of(votes, labelled, weights, recipe)
        scores = permutation_test.permutation_scores(design)
        initial = permutation_test.initial_state(scores, is_in_doubt(design))
        return _where(
            first,
            (votes.values, initial),
            (true_votes, permutation_test.after_permutation(test, scores)),
        )

    def is_undecided(state: _State) -> Array:
        return (state[1].drawn < 0) | permutation_test.is_undecided(constant, limit, state[1])

    shape = len(distinct_members(ensemble)), cases.n_classes, len(cases)
    zero = np.zeros((), cases.dtype)
    before = permutation_test.PermutationState(
        np.False_, zero, zero, np.int32(-1), np.int32(0), zero, zero, zero
    )
    values, test = jax.lax.while_loop(is_undecided, step, (jnp.zeros(shape, cases.dtype), before))
    votes = Votes(values, ensemble, VoterSet.all_of(cases), Split(len(cases)))
    return votes, permutation_test.factor_from_test(test, constant, limit)


def _where(condition: Array, chosen: tuple, other: tuple) -> tuple:
    """Apply `jnp.where` with one condition to every pair of leaves of two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
