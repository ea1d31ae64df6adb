"""Fitting the logit to checked cases: the path, the criteria and the choice of lambda."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.chance import by_shuffled_unit, is_obvious, is_weak, subdued
from fknn_jax._fitting.columns import Columns, columns_of, distinct_members, require_information
from fknn_jax._fitting.few import narrowed
from fknn_jax._fitting.folds import assign_folds, cv_scores, out_of_fold_probabilities
from fknn_jax._fitting.screening import score_statistics
from fknn_jax._fitting.solving import SHARE_STEPS, compile_ahead, fit_columns, top_lambda
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.records import Path
from fknn_jax._model.model import Model, Origin, Recipe
from fknn_jax._neighbours.posteriors import check_k, checked_votes
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.progress import progress


class ConvergenceWarning(UserWarning):
    """Some lambdas did not converge. They were not chosen.

    They are marked in `model.path.converged` or, if only a fold failed, by an infinite
    `criteria["cv"]`.
    """


def estimate(
    cases: Cases,
    ensemble: Ensemble,
    penalty_weights: Float[np.ndarray, " p"],
    recipe: Recipe,
    mesh: Mesh | None = None,
) -> Model:
    def columns_on(part: Cases) -> Columns:
        check_k(ensemble, part.fewest_voters)
        votes = checked_votes(part, ensemble, distinct_members(ensemble), None, mesh)
        return columns_of(votes, part, ensemble, penalty_weights, recipe)

    def z_for(part: Cases, known: Columns | None = None) -> Float[np.ndarray, " screened"]:
        own = known or columns_on(part)
        return score_statistics(own.data.votes[own.screened], by_shuffled_unit(part))

    def narrow(columns: Columns) -> Columns:
        return narrowed(columns, ensemble, recipe) if recipe.max_features else columns

    def columns_for(part: Cases) -> Columns:
        return narrow(columns_on(part))

    if mesh is None:
        compile_ahead(len(distinct_members(ensemble)), cases, recipe)
    columns = columns_on(cases)
    require_information(columns, cases)
    tested = recipe.guarded and len(columns.z) > 0 and not cases.plain
    weak = tested and not is_obvious(columns.z)
    weak = weak and is_weak(z_for(cases, columns), z_for, cases, recipe.seed)
    columns = narrow(columns)
    lambdas = _lambda_grid(columns, recipe)
    path = fit_columns([columns], lambdas[None], recipe, mesh)[0]
    criteria, out_of_fold, converged = _information(path, cases, recipe), None, path.converged

    if str(recipe.select).startswith("cv"):
        out_of_fold, in_all_folds = _cross_validate(columns_for, cases, lambdas, recipe, mesh)
        converged = converged & in_all_folds
        criteria |= cv_scores(out_of_fold, cases)
        criteria["cv"][~converged] = np.inf

    origin = Origin(
        cases, penalty_weights, recipe, out_of_fold, chosen_by="share", weak_signal=weak
    )
    last = np.asarray(len(lambdas) - 1)
    model = Model(columns.expand(path), columns.scale, last, criteria, origin, ensemble)
    if isinstance(recipe.select, str):
        model = model.at(recipe.select)
    elif not converged[-1]:
        raise RuntimeError(
            f"the solver did not converge at lambda {lambdas[-1]:g}; raise max_iter or tol"
        )
    if not converged.all():
        warn(
            f"{(~converged).sum()} of {len(lambdas)} lambdas did not converge and could not be "
            "chosen; raise max_iter or tol",
            ConvergenceWarning,
        )
    return subdued(model, columns, cases) if weak and not isinstance(recipe.select, str) else model


def _cross_validate(
    columns_for: Callable[[Cases], Columns],
    cases: Cases,
    lambdas: Float[np.ndarray, " L"],
    recipe: Recipe,
    mesh: Mesh | None,
) -> tuple[Float[np.ndarray, "L n G"], Bool[np.ndarray, " L"]]:
    """Out-of-fold probabilities, and which lambdas converged in every fold.

    Each fold gets its own posteriors, in which its cases do not vote. Reusing the leave-one-out
    posteriors would let a held-out label into its neighbours' rows.
    """
    folds = assign_folds(cases, recipe.folds, recipe.seed)
    parts = [cases.keeping(folds != f) for f in range(folds.max() + 1)]
    fitted = [columns_for(part) for part in progress(parts, len(parts), "Folds")]
    shares = np.array([part.weights.sum() / cases.weights.sum() for part in parts], lambdas.dtype)
    paths = fit_columns(fitted, np.outer(shares, lambdas), recipe, mesh)
    converged = np.all([path.converged for path in paths], axis=0)
    return out_of_fold_probabilities([own.data for own in fitted], paths, folds), converged


def _lambda_grid(columns: Columns, recipe: Recipe) -> Float[np.ndarray, " L"]:
    dtype = columns.factors.dtype
    if recipe.lambdas is not None:
        return np.array(sorted(recipe.lambdas, reverse=True), dtype)
    assert recipe.penalty is not None
    top = float(top_lambda(columns, recipe.penalty))
    if np.isnan(top):
        raise RuntimeError("the fit of the unpenalised terms and members alone did not converge")
    if (
        len(columns.term_mean)
        and 0 < top * columns.factors.min() < 1e-6 * columns.data.weights.sum()
    ):
        raise ValueError(
            "the unpenalised covariates alone separate the classes, so the curves' part cannot be "
            "told from theirs"
        )
    top = top or 1.0  # No member helps, so every lambda gives the same model.
    if not isinstance(recipe.select, str):
        return np.geomspace(top, top * float(recipe.select or 1), SHARE_STEPS).astype(dtype)
    few_cases = np.count_nonzero(columns.data.weights) < len(columns.of_member)
    return np.geomspace(top, top / (100 if few_cases else 1000), 50).astype(dtype)


def _information(path: Path, cases: Cases, recipe: Recipe) -> dict[str, Any]:
    weights = np.count_nonzero(path.coef.reshape(len(path.coef), -1), axis=1)
    df = weights + (cases.n_classes - 1) * (recipe.intercept + path.term_coef.shape[2])
    n = np.count_nonzero(cases.weights)
    deviance = -2 * path.loglik.astype(np.float64) * n / cases.weights.sum()  # Weights of mean 1.
    return {
        "df": df,
        "aic": deviance + 2 * df,
        "bic": deviance + np.log(n) * df,
    }
