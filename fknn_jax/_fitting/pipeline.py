"""The steps of a fit, from checked cases and proposed members to a model.

They are pure functions of arrays. They run in NumPy, or in JAX if something is traced, and report
what goes wrong in the model's status. Only the search for neighbours has two drivers.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._fitting.criteria import Criteria, cross_validate, information_criteria
from fknn_jax._fitting.design import Design, design_of
from fknn_jax._fitting.max_features import narrowed
from fknn_jax._fitting.permutation_test import is_in_doubt, shrink_to_prior, shrinkage_factor
from fknn_jax._fitting.proposal.automatic import Candidates, proposed_again
from fknn_jax._fitting.single_search import vote_and_judge
from fknn_jax._fitting.solving import precompile, solve
from fknn_jax._fitting.subsampling import pilot_of, vote_among_sample
from fknn_jax._fitting.voting import distinct_members, vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.penalties import is_in_range
from fknn_jax._logit.records import Path
from fknn_jax._model.model import Model, Population, Training, best_index
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import UNINFORMATIVE, Failure, Failures
from fknn_jax._neighbours.sweep import needs_traced_search
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient
from fknn_jax._runtime.control import may_hold


class _Solved(NamedTuple):
    """A path over a design's columns, and all that lambda can be chosen by."""

    path: Path
    failures: Failures
    criteria: Criteria
    out_of_fold: Float[AnyArray, "L n G"] | None = None


def estimate(
    cases: Cases, candidates: Candidates, recipe: Recipe, mesh: Mesh | None = None
) -> Model:
    def in_fold(part: Cases) -> Design:
        return narrowed(_design_again(candidates, recipe, mesh, part), recipe)

    if mesh is None:
        precompile(len(distinct_members(candidates.ensemble)), cases, recipe)
    design, factor = _judged_design(cases, candidates, recipe, mesh)
    design = narrowed(design, recipe)
    path, failures = solve(design, recipe)
    criteria = information_criteria(design, path, recipe)
    solved = _Solved(path, failures | _invalid_input(cases, candidates, recipe), criteria)
    if recipe.cross_validates:
        out_of_fold, scores, failures = cross_validate(in_fold, design, path, recipe)
        solved = _Solved(path, solved.failures | failures, criteria | scores, out_of_fold)
    return _model(design, solved, candidates, recipe, factor)


def with_few_features(
    cases: Cases, candidates: Candidates, recipe: Recipe, sizes: Sequence[int]
) -> Iterator[Model]:
    """A model for each `max_features`, from one search, at a fixed share and with no test."""
    recipe = replace(recipe, select="share", lambdas=None, max_features=max(sizes))
    design = _design(cases, candidates, recipe, None)
    design = replace(design, failures=design.failures & ~UNINFORMATIVE)
    for size in sizes:
        few = narrowed(design, replace(recipe, max_features=size))
        yield _model(few, _Solved(*solve(few, recipe), {}), candidates, recipe, 1.0)


def _design(cases: Cases, candidates: Candidates, recipe: Recipe, mesh: Mesh | None) -> Design:
    """The vote step and the design step."""
    if not recipe.max_voters:
        votes = vote(cases, candidates.ensemble, mesh)
        return design_of(votes, cases, candidates.penalty_weights, recipe)
    votes = vote_among_sample(cases, candidates, recipe, mesh)
    return design_of(votes, cases, candidates.penalty_weights[votes.preselected], recipe)


def _design_again(candidates: Candidates, recipe: Recipe, mesh: Mesh | None, part: Cases) -> Design:
    """Folds and permutations come here, so that each repeats all that saw the labels."""
    again = proposed_again(candidates, part) if recipe.automatic else candidates
    return _design(part, again, recipe, mesh)


def _judged_design(
    cases: Cases, candidates: Candidates, recipe: Recipe, mesh: Mesh | None
) -> tuple[Design, Float[AnyArray, ""]]:
    """The design, and the share of its log odds that the test against chance leaves.

    Permuting would break the link of plain covariates to the labels, so with them there is no test.
    Where a sample votes and all cases leave the signal in doubt, the pilot sample is permuted.
    """
    tested = recipe.test and not cases.unpenalised_names
    if tested and needs_traced_search(cases, candidates.ensemble, None, None):
        votes, factor = vote_and_judge(cases, candidates, recipe)
        return design_of(votes, cases, candidates.penalty_weights, recipe), factor
    design = judged = _design(cases, candidates, recipe, mesh)
    in_doubt = tested and is_in_doubt(design.scores, cases)
    if not may_hold(in_doubt):
        return design, 1.0
    design_on = partial(_design_again, candidates, replace(recipe, max_voters=None), mesh)
    if recipe.max_voters:
        judged = design_on(pilot_of(cases, candidates.ensemble, recipe.seed))
    return design, shrinkage_factor(judged, design_on, recipe.key, in_doubt)


def _invalid_input(cases: Cases, candidates: Candidates, recipe: Recipe) -> Failures:
    """The checks of values that the front door cannot make, because the values are traced."""

    def holds(condition: Callable[[AnyArray], AnyArray], *trees: object) -> AnyArray:
        traced = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
        return sum(~condition(stop_gradient(leaf)).all() for leaf in traced) == 0

    def is_size(values: AnyArray) -> AnyArray:
        return (values >= 0) & (values < np.inf)

    assert recipe.penalty is not None
    return (
        Failure.CODES.unless(holds(lambda a: (a >= 0) & (a < cases.n_classes), cases.codes))
        | Failure.CURVES.unless(holds(lambda a: abs(a) < np.inf, cases.x))
        | Failure.WEIGHTS.unless(holds(is_size, cases.weights))
        | Failure.PENALTY.unless(holds(is_size, recipe.lambdas) & is_in_range(recipe.penalty))
        | Failure.PENALTY.unless(holds(lambda a: a >= 0, candidates.penalty_weights))
        | Failure.PENALTY.unless(holds(lambda a: (a > 0) & (a <= 1), recipe.share))
        | Failure.ONE_CLASS.unless(holds(lambda a: (a > 0).sum() > 1, cases.class_counts))
    )


def _model(
    design: Design,
    solved: _Solved,
    candidates: Candidates,
    recipe: Recipe,
    factor: Float[AnyArray, ""],
) -> Model:
    """Choose lambda, and shrink the log odds by the factor unless a criterion has chosen it."""
    path, scale, voters = design.expand(solved.path), design.members.scale, design.votes.voters
    path = replace(path, converged=path.converged & (solved.failures == 0))
    if recipe.select == "share":
        index = np.asarray(len(path.lambdas) - 1)
        path, shrinkage = shrink_to_prior(path, factor, design.cases, recipe)
    else:
        index, shrinkage = best_index(solved.criteria, path.converged, recipe.select), 1.0
    scale = scale / namespace(shrinkage).asarray(shrinkage, scale.dtype)

    population, kept = None, design.votes.preselected
    if kept is not None:
        population = Population(design.cases, voters.rows, tuple(kept.tolist()))
        path = replace(path, coef=_among_all(path.coef, kept, candidates, 0))
        scale = _among_all(scale, kept, candidates, 1)
    training = Training(
        cases=voters.cases,
        penalty_weights=candidates.penalty_weights,
        recipe=recipe,
        chosen_by=recipe.select,
        out_of_fold=solved.out_of_fold,
        weak_signal=namespace(factor).asarray(factor) == 0,
        shrinkage=shrinkage,
        failures=solved.failures,
        population=population,
    )
    return Model(path, scale, index, solved.criteria, training, candidates.ensemble)


def _among_all(
    values: Float[np.ndarray, "... few"],
    kept: Int[np.ndarray, " few"],
    candidates: Candidates,
    fill: float,
) -> Float[np.ndarray, "... p"]:
    """The values of the preselected members, with `fill` for the other candidates."""
    spread = np.full((*values.shape[:-1], len(candidates.ensemble)), fill, values.dtype)
    spread[..., kept] = values
    return spread
