"""The criteria that choose lambda: AIC, BIC and the cross-validated Brier score."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._fitting.design import Design
from fknn_jax._fitting.folds import fold_numbers, over_folds
from fknn_jax._fitting.solving import solve
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.likelihood import contrasts, log_probabilities
from fknn_jax._logit.records import Path, fixed_odds
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import UNINFORMATIVE, Failure, Failures
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.control import for_loop, may_hold, on_selected
from fknn_jax._runtime.linear import inverse_diagonal, root_of
from fknn_jax._runtime.segments import segment_sum
from fknn_jax._runtime.split import Split

Criteria = dict[str, Float[AnyArray, " L"]]


def information_criteria(design: Design, path: Path, recipe: Recipe) -> Criteria:
    """For a path over the design's columns, so that members that share one count once."""
    cases, n = design.cases, design.cases.present.sum()
    unpenalised = (cases.n_classes - 1) * (recipe.intercept + path.term_coef.shape[2])
    df = _degrees_of_freedom(design, path, recipe) + unpenalised
    deviance = -2 * path.loglik * (n / cases.weights.sum())  # As if the weights had a mean of 1.
    return {"df": df, "aic": deviance + 2 * df, "bic": deviance + namespace(n).log(n) * df}


def _degrees_of_freedom(design: Design, path: Path, recipe: Recipe) -> Float[AnyArray, " L"]:
    """The number of nonzero weights or, under a ridge, their effective number."""
    assert recipe.penalty is not None
    cases, split, size = design.cases, design.votes.split, len(path.lambdas)
    nonzero = (path.coef > 0).reshape(size, -1)
    if not may_hold(recipe.penalty.ridge > 0):
        return nonzero.sum(axis=1)
    xp, dtype, factors = namespace(path), path.coef.dtype, design.penalty_factors
    ridge = recipe.relax * recipe.penalty.ridge * xp.where(factors < np.inf, factors, 0)
    weights = cases.weights[None]
    if recipe.ordinal:  # Each stage is a binary choice among the cases that reach it.
        weights = weights * (cases.codes[None] >= np.arange(cases.n_classes - 1)[:, None])
    weights = weights[:, split.rows].astype(dtype)
    effective_number = partial(_effective_number, recipe.ordinal, split, recipe.penalty.per_class)

    def add(index: Any, df: Float[AnyArray, " L"]) -> Float[AnyArray, " L"]:
        fit = jax.tree.map(lambda a: xp.asarray(a)[index][None], path)
        odds = _log_odds(design, fit, recipe.ordinal)[0].astype(dtype)
        if recipe.ordinal:
            variances = xp.exp(-xp.logaddexp(0, odds) - xp.logaddexp(0, -odds))
        else:
            variances = xp.exp(log_probabilities(odds, False))
        curvature = _Curvature(variances, weights, (fit.lambdas * ridge).astype(dtype))
        found = on_selected(
            effective_number, xp.asarray(nonzero)[index], design.votes.values, curvature
        )
        return xp.where(np.arange(size) == index, found.astype(dtype), df)

    return for_loop(size, add, xp.zeros(size, dtype), is_traced(path))


class _Curvature(NamedTuple):
    """What the Hessian of the objective at one lambda depends on, apart from the votes."""

    variances: Float[AnyArray, "choices n"]
    """The probability of each class or, for the sequential logit, the variance of each stage."""
    weights: Float[AnyArray, "#choices n"]
    ridge: Float[AnyArray, " columns"]


def _effective_number(
    ordinal: bool,
    split: Split,
    per_class: bool,
    active: Int[AnyArray, " a"],
    real: Bool[AnyArray, " a"],
    votes: Float[AnyArray, "columns G n"],
    curvature: _Curvature,
) -> Float[AnyArray, ""]:
    """The trace of `(H + R)⁻¹ H` over the nonzero weights, as for ridge regression.

    H is the Hessian of the negative log-likelihood, and R that of the ridge penalty.
    """
    xp, (variances, weights, ridge) = namespace(active, votes, curvature), curvature
    block, column = xp.divmod(active, len(votes))
    rows = contrasts(votes[column], ordinal)
    if per_class:  # Such a weight moves only the log odds of its class.
        rows = rows * (block[:, None] == np.arange(rows.shape[1])[None])[:, :, None]
    if not ordinal:  # Centre the rows at their expectation, with zeros for the reference class.
        rows = xp.concatenate([rows, xp.zeros_like(rows[:, :1])], axis=1)
        rows -= xp.einsum("gn,agn->an", variances, rows)[:, None]
    root = rows * root_of(variances * weights)[None] * real[:, None, None]
    root = root.reshape(len(root), variances.size)
    hessian, ridge = split.total(root @ root.T), ridge[column] * real
    # Equal members make H singular, and its rounding errors must not make it indefinite.
    damping = 1000 * np.finfo(root.dtype).eps * (root**2).sum(axis=1) + 1e-20
    inverse = inverse_diagonal(hessian + xp.diag(ridge + split.total(damping)))
    return (real - ridge * inverse).sum()


class CrossValidation(NamedTuple):
    out_of_fold: Float[AnyArray, "L n G"]
    criteria: Criteria
    failures: Failures


class _Folds(NamedTuple):
    """What the folds so far have given."""

    odds: Float[AnyArray, "L H n"]
    converged: Bool[AnyArray, " L"]
    failures: Failures


def cross_validate(
    design_on: Callable[[Cases], Design], design: Design, path: Path, recipe: Recipe
) -> CrossValidation:
    """Predict each fold at every lambda of the path, from a design and a fit without it.

    Each fold gets new votes, in which its cases take no part. Reusing the leave-one-out votes would
    let a held-out label into its neighbours' rows.
    """
    cases, split = design.cases, design.votes.split
    folds = fold_numbers(cases, recipe.folds, recipe.key)

    def add_fold(part: Cases, held_out: Bool[AnyArray, " n"], state: _Folds) -> _Folds:
        share = (part.weights.sum() / cases.weights.sum()).astype(path.lambdas.dtype)
        in_fold = design_on(part)
        fold_path, failures = solve(in_fold, recipe, share * path.lambdas)
        odds = _log_odds(in_fold, fold_path, recipe.ordinal).astype(state.odds.dtype)
        return _Folds(
            namespace(odds, held_out).where(held_out[None, None, split.rows], odds, state.odds),
            state.converged & fold_path.converged,
            state.failures | failures & ~UNINFORMATIVE,
        )

    shape = len(path.lambdas), cases.n_classes - 1, design.votes.values.shape[2]
    failures = Failure.TOO_FEW_GROUPS.unless(folds.max() > 0)
    state = _Folds(np.zeros(shape, path.coef.dtype), path.converged, failures)
    state = over_folds(cases, folds, add_fold, state, recipe.folds, is_traced(folds, path))
    odds = split.gathered(state.odds).swapaxes(0, 1)
    odds = odds if is_traced(odds) else odds.astype(np.float64)
    out_of_fold = namespace(odds).exp(log_probabilities(odds, recipe.ordinal)).transpose(1, 2, 0)
    return CrossValidation(out_of_fold, _brier(out_of_fold, state.converged, cases), state.failures)


def _log_odds(design: Design, path: Path, ordinal: bool) -> Float[AnyArray, "L H n"]:
    """The fitted log odds of this process's cases."""
    cases, votes, coef = design.cases, design.votes.values, path.coef
    if coef.ndim == 2:  # Shared weights may pool the votes first, which needs no copy of them.
        pooled = (coef @ votes.reshape(len(votes), -1)).reshape(-1, *votes.shape[1:])
        odds = contrasts(pooled, ordinal)
    else:
        odds = (coef.swapaxes(0, 1) @ contrasts(votes, ordinal).swapaxes(0, 1)).swapaxes(0, 1)
    fixed = fixed_odds(path, design.terms.values, cases.offsets(cases.x))
    return odds + fixed[:, :, design.votes.split.rows]


def _brier(
    out_of_fold: Float[AnyArray, "L n G"], converged: Bool[AnyArray, " L"], cases: Cases
) -> Criteria:
    """The Brier score, which unlike the deviance stays bounded when a fold lacks a rare class.

    Its standard error sums the errors by group.
    """
    xp, weights = namespace(out_of_fold), (cases.weights / cases.weights.sum())[None]
    errors = ((out_of_fold - cases.one_hot.T[None]) ** 2).mean(axis=2)
    mean = (errors * weights).sum(axis=1)
    by_group = segment_sum((errors - mean[:, None]) * weights, cases.group_codes, len(cases))
    standard_error = root_of((by_group**2).sum(axis=1))
    return {"cv": xp.where(converged, mean, np.inf), "cv_se": standard_error}
