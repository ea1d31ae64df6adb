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
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace, stop_gradient
from fknn_jax._runtime.control import for_loop, may_hold, on_selected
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


class _Fit(NamedTuple):
    """What the degrees of freedom at one lambda depend on."""

    votes: Float[AnyArray, "columns G n"]
    codes: Int[AnyArray, " n"]
    weights: Float[AnyArray, " n"]
    fixed_odds: Float[AnyArray, "H n"]
    coef: Float[AnyArray, "blocks columns"]
    ridge: Float[AnyArray, " columns"]
    """The second derivative of each column's ridge penalty."""


def _degrees_of_freedom(design: Design, path: Path, recipe: Recipe) -> Float[AnyArray, " L"]:
    """The number of nonzero weights or, under a ridge, their effective number."""
    assert recipe.penalty is not None
    cases, split, size = design.cases, design.votes.split, len(path.lambdas)
    counts = (path.coef > 0).reshape(size, -1).sum(axis=1)
    if not may_hold(recipe.penalty.ridge > 0):
        return counts
    xp, dtype, factors = namespace(path), path.coef.dtype, design.penalty_factors
    ridge = recipe.relax * recipe.penalty.ridge * xp.where(factors < np.inf, factors, 0)
    data = design.votes.values, cases.codes[split.rows], cases.weights[split.rows].astype(dtype)

    def add(index: Any, df: Float[AnyArray, " L"]) -> Float[AnyArray, " L"]:
        point = jax.tree.map(lambda a: xp.asarray(a)[index][None], path)
        odds = fixed_odds(point, design.terms.values, cases.offsets(cases.x))[0][:, split.rows]
        coef = point.coef.reshape(-1, len(factors))
        fit = _Fit(*data, odds.astype(dtype), coef, (point.lambdas * ridge).astype(dtype))
        found = on_selected(
            partial(_effective_number, recipe.ordinal, split), coef.ravel() > 0, fit
        )
        return xp.where(np.arange(size) == index, found.astype(dtype), df)

    return for_loop(size, add, xp.zeros(size, dtype), is_traced(path))


def _effective_number(
    ordinal: bool, split: Split, active: Int[AnyArray, " a"], real: Bool[AnyArray, " a"], fit: _Fit
) -> Float[AnyArray, ""]:
    """The trace of `(H + R)⁻¹ H` over the nonzero weights, as for ridge regression.

    H is the Hessian of the negative log-likelihood, and R that of the ridge penalty.
    """
    xp, n_stages = namespace(active, fit), len(fit.fixed_odds)
    block, column = xp.divmod(active, fit.coef.shape[1])
    rows = contrasts(xp.asarray(fit.votes)[column], ordinal) * real[:, None, None]
    if len(fit.coef) > 1:  # A weight of one class moves only that class's log odds.
        rows = rows * (block[:, None] == np.arange(n_stages)[None])[:, :, None]
    odds = fit.fixed_odds + xp.einsum("a,ahn->hn", fit.coef[block, column], rows)
    if ordinal:  # Each stage is a binary choice of the cases that reach it.
        reached = fit.codes[None] >= np.arange(n_stages)[:, None]
        variances = xp.exp(-xp.logaddexp(0, odds) - xp.logaddexp(0, -odds)) * reached
    else:  # The rows are centred at their expectation, with a row of zeros for the reference.
        variances = xp.exp(log_probabilities(odds, ordinal))
        rows = xp.concatenate([rows, xp.zeros_like(rows[:, :1])], axis=1)
        rows -= xp.einsum("gn,agn->an", variances, rows)[:, None]
    root = rows * xp.sqrt(variances * fit.weights[None])[None]
    root = root.reshape(len(root), variances.size)
    hessian, ridge = split.total(root @ root.T), fit.ridge[column] * real
    damping = 1e-5 * xp.diagonal(hessian) + 1e-20  # Equal members would make it singular.
    inverse = xp.linalg.inv(hessian + xp.diag(ridge + damping + ~real))
    return real.sum() - (ridge * xp.diagonal(inverse)).sum()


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
        fold_path, failures = solve(in_fold := design_on(part), recipe, share * path.lambdas)
        odds = _log_odds(in_fold, fold_path, recipe.ordinal).astype(state.odds.dtype)
        return _Folds(
            namespace(odds, held_out).where(held_out[None, None, split.rows], odds, state.odds),
            state.converged & fold_path.converged,
            state.failures | failures & ~UNINFORMATIVE,
        )

    shape = len(path.lambdas), cases.n_classes - 1, design.votes.values.shape[2]
    failures = Failure.TOO_FEW_GROUPS.unless(folds.max() > 0)
    state = _Folds(np.zeros(shape, path.coef.dtype), path.converged, failures)
    traced_count = recipe.folds if is_traced(folds, path) else None
    state = over_folds(cases, folds, add_fold, state, traced_count)
    odds = split.gathered(state.odds).swapaxes(0, 1)
    odds = odds if is_traced(odds) else odds.astype(np.float64)
    out_of_fold = namespace(odds).exp(log_probabilities(odds, recipe.ordinal)).transpose(1, 2, 0)
    return CrossValidation(out_of_fold, _brier(out_of_fold, state.converged, cases), state.failures)


def _log_odds(design: Design, path: Path, ordinal: bool) -> Float[AnyArray, "L H n"]:
    """The fitted log odds of this process's cases."""
    cases, rows = design.cases, contrasts(design.votes.values, ordinal).swapaxes(0, 1)
    coef = path.coef.reshape(len(path.coef), -1, rows.shape[1]).swapaxes(0, 1)
    fixed = fixed_odds(path, design.terms.values, cases.offsets(cases.x))
    return (coef @ rows).swapaxes(0, 1) + fixed[:, :, design.votes.split.rows]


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
    standard_error = xp.sqrt((stop_gradient(by_group) ** 2).sum(axis=1))
    return {"cv": xp.where(converged, mean, np.inf), "cv_se": standard_error}
