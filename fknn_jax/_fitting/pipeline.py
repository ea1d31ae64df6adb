"""The steps of a fit, from checked cases and proposed members to a model.

The steps are pure functions of arrays. They run in NumPy, or in JAX if an input is traced, and only
the neighbour search has separate code for the two. Three rules keep a step traceable:

- No shape depends on a value. A member is excluded by an infinite penalty factor, not removed.
- It raises no error about a value, but returns a `Failure` flag, which the model records.
- It skips work only through `may_hold`, and gives the same result if the work is not skipped.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.members import subensemble
from fknn_jax._fitting.criteria import Criteria, cross_validate, information_criteria
from fknn_jax._fitting.design import Design, design_of
from fknn_jax._fitting.max_features import limit_features
from fknn_jax._fitting.obvious_signal import is_in_doubt
from fknn_jax._fitting.permutation_test import shrinkage_factor
from fknn_jax._fitting.proposal.automatic import Candidates, reselect_channels
from fknn_jax._fitting.proposal.regression_candidates import members_to_test
from fknn_jax._fitting.shrinkage import shrink_to_prior
from fknn_jax._fitting.single_search import vote_and_test
from fknn_jax._fitting.solving import precompile, solve
from fknn_jax._fitting.subsampling import pilot_sample, vote_among_sample
from fknn_jax._fitting.voting import Votes, distinct_members, vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.penalties import is_in_range
from fknn_jax._logit.records import Path
from fknn_jax._model.model import Model, Population, Training, best_index
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import UNINFORMATIVE, Failure, Failures
from fknn_jax._neighbours.search import needs_traced_search
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient
from fknn_jax._runtime.control import may_hold


class _Solved(NamedTuple):
    """A fitted lasso path, with its failure flags and the criteria for choosing lambda."""

    path: Path
    failures: Failures
    criteria: Criteria
    out_of_fold: Float[AnyArray, "L n G"] | None = None


def estimate(
    cases: Cases,
    candidates: Candidates,
    recipe: Recipe,
    mesh: Mesh | None = None,
    votes: Votes | None = None,
) -> Model:
    """Fit a model to checked cases, with the given members and settings.

    It computes the members' leave-one-out votes, builds a logit's design matrix from them, tests it
    against permuted labels, applies the option `max_features`, fits the lasso path, and chooses
    lambda. `votes` may give the result of `vote` on these cases, if that is known.
    """

    def in_fold(part: Cases) -> Design:
        return limit_features(_refitted_design(candidates, recipe, mesh, part), recipe)

    if mesh is None:
        precompile(len(distinct_members(candidates.ensemble)), cases, recipe)
    design, factor = _design_and_shrinkage(cases, candidates, recipe, mesh, votes)
    design = limit_features(design, recipe)
    path, failures = solve(design, recipe)
    criteria = information_criteria(design, path, recipe)
    solved = _Solved(path, failures | _invalid_input(cases, candidates, recipe), criteria)
    if recipe.cross_validates:
        folded = replace(design, cases=design.cases.sharing())
        out_of_fold, scores, failures = cross_validate(in_fold, folded, path, recipe)
        solved = _Solved(path, solved.failures | failures, criteria | scores, out_of_fold)
    return _model(design, solved, candidates, recipe, factor)


def fits_by_max_features(
    cases: Cases, candidates: Candidates, recipe: Recipe, sizes: Sequence[int], votes: Votes | None
) -> Iterator[Model]:
    """Yield a model for each of `sizes`, restricted to so many ways of comparing curves as by the
    option `max_features`. All come from one neighbour search, or from its known `votes`.

    The penalty strength is a fixed fraction of the smallest that makes all weights 0, and there is
    no permutation test.
    """
    recipe = replace(recipe, select="share", lambdas=None, max_features=max(sizes))
    design = voted_design(cases, candidates, recipe, None, votes)
    design = replace(design, failures=design.failures & ~UNINFORMATIVE)
    rankings: dict[bytes, Any] = {}
    for size in sizes:
        limited = limit_features(design, replace(recipe, max_features=size), rankings)
        yield _model(limited, _Solved(*solve(limited, recipe), {}), candidates, recipe, 1.0)


def voted_design(
    cases: Cases,
    candidates: Candidates,
    recipe: Recipe,
    mesh: Mesh | None,
    votes: Votes | None = None,
) -> Design:
    """Build the logit's design matrix from the members' leave-one-out votes, which are computed
    here unless they are given.
    """
    if not recipe.max_voters:
        votes = votes or vote(cases, candidates.ensemble, mesh)
        return design_of(votes, cases, candidates.penalty_weights, recipe)
    votes = vote_among_sample(cases, candidates, recipe, mesh)
    return design_of(votes, cases, candidates.penalty_weights[votes.preselected], recipe)


def _refitted_design(
    candidates: Candidates, recipe: Recipe, mesh: Mesh | None, part: Cases, to_test: bool = False
) -> Design:
    """Build the logit's design matrix of votes anew for `part`, which is a fold's training cases or
    cases with permuted labels.

    Every step that depends on the labels is repeated, including the default choice of channels.
    If the design is only `to_test`, it may lack the members that take no part in the test.
    """
    again = reselect_channels(candidates, part) if recipe.automatic else candidates
    if to_test and recipe.automatic and part.response is not None:
        kept = np.flatnonzero(members_to_test(again.ensemble))
        ensemble = subensemble(again.ensemble, tuple(kept.tolist()))
        again = Candidates(ensemble, again.penalty_weights[kept])
    return voted_design(part, again, recipe, mesh)


def _design_and_shrinkage(
    cases: Cases, candidates: Candidates, recipe: Recipe, mesh: Mesh | None, votes: Votes | None
) -> tuple[Design, Float[AnyArray, ""]]:
    """Return the logit's design matrix of votes, and the factor by which its log odds are to be
    multiplied: below 1 if a permutation test finds little evidence that votes and labels agree.

    The factor is 1 if there is no test. On large data, all cases decide whether the test is needed,
    but only a small sample is permuted, so a faint signal that is lost in that sample counts as not
    significant.
    """
    if recipe.test and needs_traced_search(cases, candidates.ensemble, None, None):
        votes, factor = vote_and_test(cases, candidates, recipe)
        return design_of(votes, cases, candidates.penalty_weights, recipe), factor
    design = design_to_test = voted_design(cases, candidates, recipe, mesh, votes)
    in_doubt = recipe.test and is_in_doubt(design)
    if not may_hold(in_doubt):
        return design, 1.0
    design_on = partial(
        _refitted_design, candidates, replace(recipe, max_voters=None), mesh, to_test=True
    )
    if recipe.max_voters:
        design_to_test = design_on(pilot_sample(cases, candidates.ensemble, recipe.seed))
    return design, shrinkage_factor(design_to_test, design_on, recipe, in_doubt)


def _invalid_input(cases: Cases, candidates: Candidates, recipe: Recipe) -> Failures:
    """Return failure flags for invalid values in traced inputs, which `fit` could not check."""

    def traced_values_satisfy(
        condition: Callable[[AnyArray], AnyArray], *trees: object
    ) -> AnyArray:
        traced = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
        violations = sum(~condition(stop_gradient(leaf)).all() for leaf in traced)
        return violations == 0

    def is_finite_nonnegative(values: AnyArray) -> AnyArray:
        return (values >= 0) & (values < np.inf)

    assert recipe.penalty is not None
    return (
        Failure.CODES.unless(
            traced_values_satisfy(lambda a: (a >= 0) & (a < cases.n_classes), cases.codes)
        )
        | Failure.CURVES.unless(traced_values_satisfy(lambda a: abs(a) < np.inf, cases.x))
        | Failure.RESPONSE.unless(
            traced_values_satisfy(lambda a: abs(a) < np.inf, cases.response)
            & (cases.response is None or cases.response.range > 0)
        )
        | Failure.WEIGHTS.unless(traced_values_satisfy(is_finite_nonnegative, cases.weights))
        | Failure.PENALTY.unless(
            traced_values_satisfy(is_finite_nonnegative, recipe.lambdas)
            & is_in_range(recipe.penalty)
        )
        | Failure.PENALTY.unless(
            traced_values_satisfy(lambda a: a >= 0, candidates.penalty_weights)
        )
        | Failure.PENALTY.unless(traced_values_satisfy(lambda a: (a > 0) & (a <= 1), recipe.share))
        | Failure.ONE_CLASS.unless(
            traced_values_satisfy(lambda a: (a > 0).sum() > 1, cases.class_counts)
        )
    )


def _model(
    design: Design,
    solved: _Solved,
    candidates: Candidates,
    recipe: Recipe,
    factor: Float[AnyArray, ""],
) -> Model:
    """Choose lambda, and assemble the model from the lasso path, the training cases and settings.

    The log odds are multiplied by the permutation test's shrinkage `factor` only if lambda is fixed
    in advance, not if AIC, BIC or cross-validation chooses it.
    """
    path, scale, voters = design.expand(solved.path), design.members.scale, design.votes.voters
    path = replace(path, converged=path.converged & (solved.failures == 0))
    is_weak = _is_weak(factor, path, recipe)
    if recipe.select == "share":
        index = np.asarray(len(path.lambdas) - 1)
        path, shrinkage = shrink_to_prior(path, factor, design.cases, recipe)
    else:
        index, shrinkage = best_index(solved.criteria, path.converged, recipe.select), 1.0
    # Votes are divided by the scale, so this multiplies the members' log odds by the shrinkage.
    scale = scale / namespace(shrinkage).asarray(shrinkage, scale.dtype)

    population, kept = None, design.votes.preselected
    if kept is not None:
        population = Population(design.cases, voters.rows, tuple(kept.tolist()))
        path = replace(path, coef=_expand_to_candidates(path.coef, kept, candidates, 0))
        scale = _expand_to_candidates(scale, kept, candidates, 1)
    training = Training(
        cases=voters.cases,
        penalty_weights=candidates.penalty_weights,
        recipe=recipe,
        chosen_by=recipe.select,
        out_of_fold=solved.out_of_fold,
        weak_signal=is_weak,
        shrinkage=shrinkage,
        failures=solved.failures,
        population=population,
    )
    return Model(path, scale, index, solved.criteria, training, candidates.ensemble)


def _is_weak(factor: Float[AnyArray, ""], path: Path, recipe: Recipe) -> Bool[AnyArray, ""]:
    """Return whether the signal failed the permutation test, which gave the shrinkage `factor`.

    A numeric response is tested by its ranks, which can pass although no member lowers the squared
    error. So its signal is also weak if no member has weight anywhere below lambda max.
    """
    failed = namespace(factor).asarray(factor) == 0
    if recipe.test and recipe.method == "least_squares" and recipe.lambdas is None:
        return failed | (~path.coef[-1].any() & (recipe.share < 1))
    return failed


def _expand_to_candidates(
    values: Float[np.ndarray, "... few"],
    kept: Int[np.ndarray, " few"],
    candidates: Candidates,
    fill: float,
) -> Float[np.ndarray, "... p"]:
    """Expand the last axis of `values` from the members with the indices `kept` to all members of
    the ensemble, with `fill` for the others.
    """
    spread = np.full((*values.shape[:-1], len(candidates.ensemble)), fill, values.dtype)
    spread[..., kept] = values
    return spread
