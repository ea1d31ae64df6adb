"""The solve step: a grid of lambdas, and the path of the logit along it."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from fknn_jax._fitting.design import Design
from fknn_jax._fitting.padding import Padded, padded
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.blocks import MEMBERS, fits_in_blocks
from fknn_jax._logit.differentiable import differentiable_path
from fknn_jax._logit.interface import WORKING_SET, largest_lambda, working_set_for
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.solver import Settings
from fknn_jax._model.recipe import DEFAULT_PENALTY, DEFAULT_SHARE, Recipe
from fknn_jax._model.status import Failure, Failures
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient, to_numpy
from fknn_jax._runtime.control import may_hold
from fknn_jax._runtime.split import Split
from fknn_jax._runtime.threads import in_background

SHARE_STEPS = 8
"""The number of lambdas on the way down to a fixed share of lambda max."""
GRID_STEPS = 50
"""The number of lambdas among which a criterion chooses."""
RIDGE_WORKING_SET = 256
"""The solver's working set under a ridge, which gives weight to many more members."""
FEW_VOTES = 2**21
"""Up to this many votes, a traced default fit moves all members at once.

That is slower by a fraction of a second, but needs no second solver for the lambdas that outgrow a
working set, which takes seconds to compile.
"""


class Solution(NamedTuple):
    path: Path
    """The path over the design's columns."""
    failures: Failures
    """The failures of the design and of this step."""


def solve(design: Design, recipe: Recipe, lambdas: Float[AnyArray, " L"] | None = None) -> Solution:
    """The path along these lambdas, or else the recipe's, or else down from lambda max."""
    assert recipe.penalty is not None
    if lambdas is None and recipe.lambdas is not None:
        lambdas = -namespace(recipe.lambdas).sort(-recipe.lambdas)
    data, factors, failures = _observations(design, recipe), design.penalty_factors, design.failures
    if is_traced(data, factors, lambdas, recipe.penalty, recipe.share):
        problem = Padded(data, factors, None, design.cases.n_classes - 1)
    else:
        problem = padded(data, factors, recipe.penalty, design.votes.split)
    with nullcontext() if problem.data.mesh is None else jax.set_mesh(None):
        if lambdas is None:
            free = design.has_free_columns
            top = to_numpy(largest_lambda(problem.data, recipe.penalty, problem.factors, free))
            lambdas, failures = _grid(top, design, recipe), failures | _check_top(top, design)
        path = _path(problem, lambdas.astype(factors.dtype), recipe)
    return Solution(problem.restore(path), failures)


def ranking_weights(design: Design, recipe: Recipe) -> tuple[Float[AnyArray, " columns"], Failures]:
    """The columns' weights at the usual share of lambda max, by which features are ranked."""
    usual = replace(recipe, select="share", share=DEFAULT_SHARE, lambdas=None, relax=1.0)
    path, failures = solve(design, usual)
    weights = stop_gradient(path.coef[-1]).reshape(-1, path.coef.shape[-1]).sum(axis=0)
    return weights, failures | Failure.RANKING.unless(path.converged[-1])


def _observations(design: Design, recipe: Recipe) -> Observations:
    cases, dtype = design.cases, design.votes.values.dtype
    offsets = cases.offsets(cases.x)
    return Observations(
        votes=design.votes.values,
        codes=cases.codes,
        weights=cases.weights.astype(dtype),
        terms=design.terms.values,
        intercept=recipe.intercept,
        ordinal=recipe.ordinal,
        members_first=True,
        offset=None if offsets is None else offsets.astype(dtype),
    )


def _grid(top: Float[AnyArray, ""], design: Design, recipe: Recipe) -> Float[AnyArray, " L"]:
    """From lambda max down to a fixed share of it, or far enough for a criterion to choose."""
    top = namespace(top).where(top == 0, 1, top)  # If no member helps, all lambdas are alike.
    if recipe.select == "share":
        return top * recipe.share ** np.linspace(0, 1, SHARE_STEPS)
    few_cases = design.cases.present.sum() < len(design.members.column)
    share = namespace(few_cases).where(few_cases, 0.01, 0.001)
    return top * share ** np.linspace(0, 1, GRID_STEPS)


def _check_top(top: Float[AnyArray, ""], design: Design) -> Failures:
    """Lambda max is nearly 0 if the unpenalised covariates leave the members nothing to explain."""
    failures = Failure.NULL_FIT.unless(top == top)
    if design.cases.unpenalised:
        with np.errstate(invalid="ignore"):
            pull = top * design.penalty_factors.min()
        separated = (pull > 0) & (pull < 1e-6 * design.cases.weights.sum())
        failures |= Failure.SEPARATED.unless(~separated)
    return failures


def _path(problem: Padded, lambdas: Float[AnyArray, " L"], recipe: Recipe) -> Path:
    """The path, refitted on each lambda's selected weights if the recipe relaxes the penalty."""
    penalty = recipe.penalty
    assert penalty is not None
    settings = Settings(recipe.tol, recipe.max_iter, _working_set(problem, recipe))

    def run(factors: Float[AnyArray, "L #blocks p"]) -> Path:
        return to_numpy(differentiable_path(problem.data, lambdas, penalty, factors, settings))

    factors = namespace(problem.factors).tile(problem.factors, (len(lambdas), 1, 1))
    path = run(factors)
    if recipe.relax == 1:
        return path
    coef = stop_gradient(path.coef).reshape(len(lambdas), -1, factors.shape[-1])
    with nullcontext() if is_traced(coef, penalty) else jax.ensure_compile_time_eval():
        selected = to_numpy(jax.vmap(penalty.pool)(coef)) > 0
    xp = namespace(selected, factors)
    relaxed = run(xp.where(selected, xp.where(selected, factors, 0) * recipe.relax, np.inf))
    return replace(relaxed, converged=path.converged & relaxed.converged)


def _working_set(problem: Padded, recipe: Recipe) -> int:
    """The number of members that one step of the solver moves. It affects only the speed."""
    assert recipe.penalty is not None
    if recipe.penalty.per_class:
        return working_set_for(problem.n_stages + 1)
    if not may_hold(recipe.penalty.ridge > 0):
        return WORKING_SET
    traced = problem.kept is None
    if traced and recipe.automatic and problem.data.votes.size <= FEW_VOTES:
        return len(problem.factors)
    return RIDGE_WORKING_SET


def precompile(n_columns: int, cases: Cases, recipe: Recipe) -> None:
    """Let the default's solver be compiled or loaded while the neighbours are searched."""
    if is_traced(cases, recipe) or cases.unpenalised_names or recipe.max_voters:
        return
    usual = recipe.automatic and recipe.penalty == DEFAULT_PENALTY and recipe.select == "share"
    if usual and fits_in_blocks(n_columns, cases.n_classes - 1, len(cases)):
        size = MEMBERS[n_columns > MEMBERS[0]]
        _precompile(size, np.dtype(cases.dtype), recipe.intercept, recipe.ordinal)


@cache
def _precompile(n_columns: int, dtype: np.dtype, intercept: bool, ordinal: bool) -> None:
    def fit_nothing() -> None:
        shapes = (n_columns, 2, 1), 1, (1, 0)
        votes, weights, terms = (np.zeros(shape, dtype) for shape in shapes)
        data = Observations(votes, np.zeros(1, np.int32), weights, terms, intercept, ordinal, True)
        problem = padded(data, np.ones(n_columns, dtype), DEFAULT_PENALTY, Split(1))
        largest_lambda(problem.data, DEFAULT_PENALTY, problem.factors, False)
        _path(problem, np.ones(SHARE_STEPS, dtype), Recipe("logit", DEFAULT_PENALTY))

    in_background(fit_nothing)
