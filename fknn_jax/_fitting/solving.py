"""Choosing a grid of lambdas, and fitting the penalised logit at each of them."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from fknn_jax._fitting.averaging import rescaled
from fknn_jax._fitting.design import Design
from fknn_jax._fitting.padding import Padded, padded
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.blocks import PADDED_MEMBERS, fits_in_blocks
from fknn_jax._logit.differentiable import differentiable_path
from fknn_jax._logit.interface import WORKING_SET, largest_lambda, working_set_for
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.solver import Settings
from fknn_jax._model.recipe import DEFAULT_PENALTY, DEFAULTS, Recipe
from fknn_jax._model.status import Failure, Failures
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient, to_numpy
from fknn_jax._runtime.control import may_hold
from fknn_jax._runtime.sizes import tight_padded_size
from fknn_jax._runtime.split import Split
from fknn_jax._runtime.threads import in_background

SHARE_STEPS = 8
"""The number of lambdas on the lasso path when the final lambda is fixed in advance, as a fraction
of the smallest one that makes all weights 0.

Only the last is chosen. More steps give a finer path to inspect, and take longer to solve.
"""
GRID_STEPS = 50
"""The number of lambdas in the default grid from which AIC, BIC or cross-validation chooses.

A finer grid locates the best lambda more exactly, and takes longer to solve.
"""
RIDGE_WORKING_SET = 256
"""The number of members that the solver updates in one step if the penalty includes a ridge.

A ridge leaves many more weights nonzero than the lasso alone. A larger set makes each step slower,
and a smaller one sends more lambdas to the slower solver that works on all members.
"""
NEGLIGIBLE_WEIGHT = 1e-5
"""A weight up to this size does not count as selected when the relaxed lasso refits a model.

At lambda max, rounding leaves the first weight either at 0 or just above it, and the refit would
magnify that difference. A much larger value would drop members that have really entered.
"""
FEW_VOTES = 2**21
"""The largest number of entries in the array of votes for which the lasso solver of a default fit,
under a JAX trace, updates all members' weights in each step instead of a working set.

Updating all members in every step is slower by a fraction of a second at this size. But it saves
seconds of compiling a second solver, for the lambdas whose nonzero weights outgrow the working set.
"""


class Solution(NamedTuple):
    """The result of fitting the logit along a grid of lambdas: the path and its failure flags."""

    path: Path
    """The coefficients at each lambda. There is a weight for each column of the design matrix,
    which equal members share.
    """
    failures: Failures
    """Bit flags for the errors that arose in building the design matrix and in finding the largest
    lambda of the path, or 0 if there were none.
    """


def solve(design: Design, recipe: Recipe, lambdas: Float[AnyArray, " L"] | None = None) -> Solution:
    """Fit the penalised logit to the design at each of a sequence of lambdas.

    If `lambdas` is None, `recipe.lambdas` are used, or else a grid that descends from the smallest
    lambda that makes all weights 0.
    """
    assert recipe.penalty is not None
    if lambdas is None and recipe.lambdas is not None:
        lambdas = -namespace(recipe.lambdas).sort(-recipe.lambdas)
    data, factors, failures = _observations(design, recipe), design.penalty_factors, design.failures
    if data.response is not None:
        data, response_mean, column_means = _centred(data, design.cases)
    if is_traced(data, factors, lambdas, recipe.penalty, recipe.share):
        problem = Padded(data, factors, None, design.cases.n_classes - 1)
    else:
        keep_width = _is_precompiled(design.cases, recipe)
        problem = padded(data, factors, recipe.penalty, design.votes.split, keep_width)
    with nullcontext() if problem.data.mesh is None else jax.set_mesh(None):
        if lambdas is None:
            free = design.has_free_columns
            lambda_max = to_numpy(
                largest_lambda(problem.data, recipe.penalty, problem.factors, free)
            )
            lambdas, failures = (
                _lambda_grid(lambda_max, design, recipe),
                failures | _check_lambda_max(lambda_max, design),
            )
        path = _path(problem, lambdas.astype(factors.dtype), recipe)
    path = problem.restore(path)
    if data.response is not None:
        shift = response_mean - (path.coef * column_means[None]).sum(axis=1, keepdims=True)
        path = replace(path, intercept=path.intercept + shift)
        if recipe.screen:
            path = rescaled(path, design.votes, design.column_scale, design.cases)
    return Solution(path, failures)


def ranking_weights(design: Design, recipe: Recipe) -> tuple[Float[AnyArray, " columns"], Failures]:
    """Fit the penalised logit, and return its weights, by which to rank the members (the columns of
    the design matrix), with bit flags for any errors.

    The weights are those at the default penalty strength, summed over the classes if the penalty
    has weights per class.
    """
    share = DEFAULTS[recipe.method][1]
    default = replace(recipe, select="share", share=share, lambdas=None, relax=1.0)
    path, failures = solve(design, default)
    weights = stop_gradient(path.coef[-1]).reshape(-1, path.coef.shape[-1]).sum(axis=0)
    return weights, failures | Failure.RANKING.unless(path.converged[-1])


def _observations(design: Design, recipe: Recipe) -> Observations:
    """Collect the design's votes, labels, case weights and covariates as input for the solver."""
    cases, dtype = design.cases, design.votes.values.dtype
    offsets, response = cases.offsets(cases.x), None
    if cases.response is not None:
        response = cases.response.scaled.astype(dtype)
    return Observations(
        votes=design.votes.values,
        codes=cases.codes,
        weights=cases.weights.astype(dtype),
        terms=design.terms.values,
        intercept=recipe.intercept,
        ordinal=recipe.ordinal,
        members_first=True,
        offset=None if offsets is None else offsets.astype(dtype),
        response=response,
    )


def _centred(
    data: Observations, cases: Cases
) -> tuple[Observations, Float[AnyArray, ""], Float[AnyArray, " columns"]]:
    """Centre a numeric response and its predictors, and return the data with both their means.

    The predictors of a skewed response are otherwise so close to the intercept that the solver
    stalls in float32.
    """
    assert data.response is not None
    means, mean = cases.mean(data.votes), cases.mean(data.response)
    centred = replace(data, votes=data.votes - means[:, :, None], response=data.response - mean)
    return centred, mean, means[:, 0] - means[:, 1]


def _lambda_grid(
    lambda_max: Float[AnyArray, ""], design: Design, recipe: Recipe
) -> Float[AnyArray, " L"]:
    """Return the default lambdas, which descend on a log scale from `lambda_max`, the smallest
    lambda that makes all weights 0.

    They end at the fraction `recipe.share` of it. If AIC, BIC or cross-validation chooses lambda,
    they end at 1/100 of it when there are fewer cases than members, and otherwise at 1/1000.
    """
    # If lambda max is 0, no member improves the fit and any positive lambdas will do.
    lambda_max = namespace(lambda_max).where(lambda_max == 0, 1, lambda_max)
    if recipe.select == "share":
        return lambda_max * recipe.share ** np.linspace(0, 1, SHARE_STEPS)
    few_cases = design.cases.present.sum() < len(design.members.column)
    share = namespace(few_cases).where(few_cases, 0.01, 0.001)
    return lambda_max * share ** np.linspace(0, 1, GRID_STEPS)


def _check_lambda_max(lambda_max: Float[AnyArray, ""], design: Design) -> Failures:
    """Return error flags if `lambda_max`, the smallest lambda that makes all penalised weights 0,
    is NaN, or is nearly 0 in a model with unpenalised covariates.

    NaN means that the fit without the penalised members did not converge. Nearly 0 means that the
    unpenalised covariates alone separate the classes.
    """
    failures = Failure.NULL_FIT.unless(lambda_max == lambda_max)  # False only for NaN.
    if design.cases.unpenalised:
        with np.errstate(invalid="ignore"):
            gradient = lambda_max * design.penalty_factors.min()
        separated = (gradient > 0) & (gradient < 1e-6 * design.cases.weights.sum())
        failures |= Failure.SEPARATED.unless(~separated)
    return failures


def _path(problem: Padded, lambdas: Float[AnyArray, " L"], recipe: Recipe) -> Path:
    """Run the solver at each lambda, and return the path of coefficients.

    If `recipe.relax` is below 1, the weights selected at each lambda are fitted again with their
    penalty multiplied by it (the relaxed lasso).
    """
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
        selected = to_numpy(jax.vmap(penalty.pool)(coef)) > NEGLIGIBLE_WEIGHT
    xp = namespace(selected, factors)
    relaxed = run(xp.where(selected, xp.where(selected, factors, 0) * recipe.relax, np.inf))
    return replace(relaxed, converged=path.converged & relaxed.converged)


def _working_set(problem: Padded, recipe: Recipe) -> int:
    """Return the size of the lasso solver's working set: the number of members whose weights one
    step updates. It affects only speed.
    """
    assert recipe.penalty is not None
    if recipe.penalty.per_class:
        return working_set_for(problem.n_log_odds + 1)
    if not may_hold(recipe.penalty.ridge > 0):
        return WORKING_SET
    traced = problem.kept is None
    if traced and recipe.automatic and problem.data.votes.size <= FEW_VOTES:
        return len(problem.factors)
    return RIDGE_WORKING_SET


def _is_precompiled(cases: Cases, recipe: Recipe) -> bool:
    """Return whether the solver's program is known before the neighbours have been searched.

    It is if the fit is eager, has classes and the default settings, and does not subsample.
    """
    if is_traced(cases, recipe) or cases.unpenalised_names or recipe.max_voters or cases.response:
        return False
    return recipe.automatic and recipe.penalty == DEFAULT_PENALTY and recipe.select == "share"


def precompile(n_columns: int, cases: Cases, recipe: Recipe) -> None:
    """Start compiling or loading the solver in the background, to overlap the neighbour search."""
    if not _is_precompiled(cases, recipe):
        return
    if fits_in_blocks(n_columns, cases.n_classes - 1, len(cases)):
        shape = PADDED_MEMBERS[1] if n_columns > PADDED_MEMBERS[0] else PADDED_MEMBERS[0], 2, 1
    else:
        shape = tight_padded_size(n_columns), cases.n_classes, tight_padded_size(len(cases))
    _precompile(shape, np.dtype(cases.dtype), recipe.intercept, recipe.ordinal)


@cache
def _precompile(
    shape: tuple[int, int, int], dtype: np.dtype, intercept: bool, ordinal: bool
) -> None:
    """Solve a dummy problem with votes of this shape in a background thread, which compiles the
    solver.
    """
    n_columns, _, n = shape

    def solve_dummy() -> None:
        votes, weights, terms = (np.zeros(each, dtype) for each in (shape, n, (n, 0)))
        data = Observations(votes, np.zeros(n, np.int32), weights, terms, intercept, ordinal, True)
        problem = padded(data, np.ones(n_columns, dtype), DEFAULT_PENALTY, Split(n))
        largest_lambda(problem.data, DEFAULT_PENALTY, problem.factors, False)
        _path(problem, np.ones(SHARE_STEPS, dtype), Recipe("logit", DEFAULT_PENALTY))

    in_background(solve_dummy)  # A failure would recur, and be reported, in the real fit.
