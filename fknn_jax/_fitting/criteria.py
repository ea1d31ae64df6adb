"""The criteria for choosing lambda: AIC, BIC and the cross-validated Brier score."""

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
from fknn_jax._logit.likelihood import contrasts, expected_targets, log_probabilities
from fknn_jax._logit.records import Path, fixed_odds
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import UNINFORMATIVE, Failure, Failures
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.control import for_loop, may_hold, on_selected
from fknn_jax._runtime.linear import inverse_of, root_of
from fknn_jax._runtime.segments import segment_sum
from fknn_jax._runtime.split import Split

Criteria = dict[str, Float[AnyArray, " L"]]
"""A dict from the name of a criterion, such as "aic" or "cv", to its value at each lambda."""


def information_criteria(design: Design, path: Path, recipe: Recipe) -> Criteria:
    """Return the degrees of freedom ("df"), AIC ("aic") and BIC ("bic") at each lambda of the path.

    The degrees of freedom count the intercepts, the coefficients of unpenalised covariates and the
    members' weights. The path must have one weight for each column of the design matrix, so that
    equal members, which share a column, count once.
    """
    cases, n = design.cases, design.cases.present.sum()
    unpenalised = (cases.n_classes - 1) * (recipe.intercept + path.term_coef.shape[2])
    df = _degrees_of_freedom(design, path, recipe) + unpenalised
    deviance = -2 * path.loglik * (n / cases.weights.sum())  # As if the weights had a mean of 1.
    if cases.response is not None:  # The variance of the errors is estimated from the fit.
        deviance, df = n * namespace(deviance).log(deviance / n + 1e-12), df + 1
    return {"df": df, "aic": deviance + 2 * df, "bic": deviance + namespace(n).log(n) * df}


def _degrees_of_freedom(design: Design, path: Path, recipe: Recipe) -> Float[AnyArray, " L"]:
    """Return the degrees of freedom of the members' weights at each lambda.

    Without a ridge penalty this is the number of nonzero weights, as is usual for the lasso. With
    one it is their effective number, the trace of the hat matrix as in ridge regression.
    """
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
    is_multinomial = not recipe.ordinal and cases.response is None
    effective_df = partial(_effective_df, is_multinomial, split, recipe.penalty.per_class)

    def add(index: Any, df: Float[AnyArray, " L"]) -> Float[AnyArray, " L"]:
        fit = jax.tree.map(lambda a: xp.asarray(a)[index][None], path)
        odds = _log_odds(design, fit, recipe.ordinal)[0].astype(dtype)
        if cases.response is not None:
            variances = xp.ones_like(odds)
        elif recipe.ordinal:
            variances = xp.exp(-xp.logaddexp(0, odds) - xp.logaddexp(0, -odds))
        else:
            variances = xp.exp(log_probabilities(odds, False))
        curvature = _Curvature(variances, weights, (fit.lambdas * ridge).astype(dtype))
        found = on_selected(
            effective_df, xp.asarray(nonzero)[index], design.votes.values, curvature
        )
        return xp.where(np.arange(size) == index, found.astype(dtype), df)

    return for_loop(size, add, xp.zeros(size, dtype), is_traced(path))


class _Curvature(NamedTuple):
    """The fitted probabilities, case weights and ridge at one lambda. Together with the logit's
    predictors, they determine the Hessian of its penalised log-likelihood.
    """

    variances: Float[AnyArray, "choices n"]
    """Each case's fitted class probabilities or, for the ordinal logit, p(1 − p) for each binary
    choice between a class and all higher ones.
    """
    weights: Float[AnyArray, "#choices n"]
    ridge: Float[AnyArray, " columns"]
    """The ridge penalty's second derivative in each weight of the logit."""


def _effective_df(
    is_multinomial: bool,
    split: Split,
    per_class: bool,
    active: Int[AnyArray, " a"],
    real: Bool[AnyArray, " a"],
    votes: Float[AnyArray, "columns G n"],
    curvature: _Curvature,
) -> Float[AnyArray, ""]:
    """Return the effective degrees of freedom of the nonzero weights: the trace of `(H + R)⁻¹ H`.

    H is the Hessian of the negative log-likelihood, and R that of the ridge penalty. `active` has
    the indices of the nonzero weights, and `real` is false where it is padded. Unless the
    model `is_multinomial`, its log odds are independent of each other: they are the stages of an
    ordinal logit, or the one prediction of a numeric response.
    """
    xp, (variances, weights, ridge) = namespace(active, votes, curvature), curvature
    block, column = xp.divmod(active, len(votes))
    rows = contrasts(votes[column], ordinal=not is_multinomial)
    if per_class:  # A weight that belongs to one class affects only that class's log odds.
        rows = rows * (block[:, None] == np.arange(rows.shape[1])[None])[:, :, None]
    if is_multinomial:  # Centre the rows at their expectation, with zeros for the reference class.
        rows = xp.concatenate([rows, xp.zeros_like(rows[:, :1])], axis=1)
        rows -= xp.einsum("gn,agn->an", variances, rows)[:, None]
    root = rows * root_of(variances * weights)[None] * real[:, None, None]
    root = root.reshape(len(root), variances.size)
    hessian, ridge = split.total(root @ root.T), ridge[column] * real
    # Equal members make H singular, and its rounding errors must not make it indefinite.
    damping = 1000 * np.finfo(root.dtype).eps * (root**2).sum(axis=1) + 1e-20
    inverse = inverse_of(hessian + xp.diag(ridge + split.total(damping))).diagonal()
    return (real - ridge * inverse).sum()


class CrossValidation(NamedTuple):
    """The out-of-fold class probabilities at each lambda, their Brier scores, and failure flags."""

    out_of_fold: Float[AnyArray, "L n G"]
    criteria: Criteria
    failures: Failures


class _FoldResults(NamedTuple):
    """The results of cross-validation, accumulated over the folds that have been fitted so far."""

    odds: Float[AnyArray, "L H n"]
    converged: Bool[AnyArray, " L"]
    failures: Failures


def cross_validate(
    design_on: Callable[[Cases], Design], design: Design, path: Path, recipe: Recipe
) -> CrossValidation:
    """Cross-validate the path: predict each fold at every lambda from a fit on the other folds.

    `design_on` builds a new design matrix of votes for each fold, without its cases as neighbours.
    Reusing the leave-one-out votes would leak held-out labels into the training rows. The
    log-likelihood is a sum over cases, so lambda is scaled by the training part's fraction of the
    total weight.
    """
    cases, split = design.cases, design.votes.split
    folds = fold_numbers(cases, recipe.folds, recipe.key)

    def add_fold(part: Cases, held_out: Bool[AnyArray, " n"], state: _FoldResults) -> _FoldResults:
        share = (part.weights.sum() / cases.weights.sum()).astype(path.lambdas.dtype)
        in_fold = design_on(part)
        fold_path, failures = solve(in_fold, recipe, share * path.lambdas)
        odds = _log_odds(in_fold, fold_path, recipe.ordinal).astype(state.odds.dtype)
        return _FoldResults(
            namespace(odds, held_out).where(held_out[None, None, split.rows], odds, state.odds),
            state.converged & fold_path.converged,
            state.failures | (failures & ~UNINFORMATIVE),
        )

    shape = len(path.lambdas), cases.n_classes - 1, design.votes.values.shape[2]
    failures = Failure.TOO_FEW_GROUPS.unless(folds.max() > 0)
    state = _FoldResults(np.zeros(shape, path.coef.dtype), path.converged, failures)
    state = over_folds(cases, folds, add_fold, state, recipe.folds, is_traced(folds, path))
    odds = split.gathered(state.odds).swapaxes(0, 1)
    if not is_traced(odds):
        odds = odds.astype(np.float64)
    out_of_fold = expected_targets(odds, recipe.ordinal, bool(cases.response)).transpose(1, 2, 0)
    return CrossValidation(out_of_fold, _brier(out_of_fold, state.converged, cases), state.failures)


def _log_odds(design: Design, path: Path, ordinal: bool) -> Float[AnyArray, "L H n"]:
    """Return the fitted log odds, by lambda, by each of the G − 1 comparisons of classes, and by
    training case. If the cases are divided among processes, it covers only this one's.
    """
    cases, votes, coef = design.cases, design.votes.values, path.coef
    if (
        coef.ndim == 2
    ):  # With weights shared by all classes, summing first avoids copying the votes.
        pooled = (coef @ votes.reshape(len(votes), -1)).reshape(-1, *votes.shape[1:])
        odds = contrasts(pooled, ordinal)
    else:
        odds = (coef.swapaxes(0, 1) @ contrasts(votes, ordinal).swapaxes(0, 1)).swapaxes(0, 1)
    fixed = fixed_odds(path, design.terms.values, cases.offsets(cases.x))
    return odds + fixed[:, :, design.votes.split.rows]


def _brier(
    out_of_fold: Float[AnyArray, "L n G"], converged: Bool[AnyArray, " L"], cases: Cases
) -> Criteria:
    """Return the cross-validated Brier score ("cv") and its standard error ("cv_se") by lambda.

    Unlike the deviance, the Brier score stays finite when a fold's training part lacks a rare
    class. The standard error is clustered by group. A lambda that did not converge gets an infinite
    score. For a numeric response, the score is the mean squared error.
    """
    xp, weights = namespace(out_of_fold), (cases.weights / cases.weights.sum())[None]
    errors = ((out_of_fold - cases.targets.T[None]) ** 2).mean(axis=2)
    if cases.response is not None:
        errors = errors * cases.response.range**2
    mean = (errors * weights).sum(axis=1)
    by_group = segment_sum((errors - mean[:, None]) * weights, cases.group_codes, len(cases))
    standard_error = root_of((by_group**2).sum(axis=1))
    return {"cv": xp.where(converged, mean, np.inf), "cv_se": standard_error}
