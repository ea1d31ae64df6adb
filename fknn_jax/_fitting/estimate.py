"""Fitting the logit to checked cases: the path, the criteria and the choice of lambda."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Bool, Float

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.automatic import chosen_again
from fknn_jax._fitting.chance import is_weak, subdued
from fknn_jax._fitting.columns import Columns, columns_of, distinct_members, require_information
from fknn_jax._fitting.few import narrowed
from fknn_jax._fitting.folds import assign_folds, cv_scores, out_of_fold_probabilities
from fknn_jax._fitting.solving import compile_ahead, paths_in_folds, whole_path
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
        own, factors = ensemble, penalty_weights
        if recipe.automatic and part is not cases:
            own, factors = chosen_again(own, factors, part)
        check_k(own, part.fewest_voters)
        votes = checked_votes(part, own, distinct_members(own), None, mesh)
        return columns_of(votes, part, own, factors, recipe)

    def columns_for(part: Cases) -> Columns:
        return narrowed(columns_on(part), recipe)

    if mesh is None:
        compile_ahead(len(distinct_members(ensemble)), cases, recipe)
    columns = columns_on(cases)
    require_information(columns, cases)
    weak = recipe.guarded and is_weak(columns, cases, columns_on, recipe.seed)
    columns = narrowed(columns, recipe)
    path = whole_path(columns, recipe, mesh)
    lambdas = path.lambdas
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
    paths = paths_in_folds(fitted, np.outer(shares, lambdas), recipe, mesh)
    converged = np.all([path.converged for path in paths], axis=0)
    return out_of_fold_probabilities([own.data for own in fitted], paths, folds), converged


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
