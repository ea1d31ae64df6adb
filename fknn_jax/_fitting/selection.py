"""Choosing lambda: the criteria along a path, and cross-validation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._fitting.columns import Columns
from fknn_jax._fitting.folds import assign_folds, cv_scores, probabilities_of
from fknn_jax._fitting.solving import whole_path
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.records import Path
from fknn_jax._model.model import Model, Recipe, training_of
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.progress import progress


class ConvergenceWarning(UserWarning):
    """Some lambdas did not converge. They were not chosen.

    They are marked in `model.path.converged` or, if only a fold failed, by an infinite
    `criteria["cv"]`.
    """


def information(path: Path, cases: Cases, recipe: Recipe) -> dict[str, Any]:
    """For a path over columns, so that members that share one count once."""
    weights = np.count_nonzero(path.coef.reshape(len(path.coef), -1), axis=1)
    df = weights + (cases.n_classes - 1) * (recipe.intercept + path.term_coef.shape[2])
    n = np.count_nonzero(cases.weights)
    deviance = -2 * path.loglik.astype(np.float64) * n / cases.weights.sum()  # Weights of mean 1.
    return {"df": df, "aic": deviance + 2 * df, "bic": deviance + np.log(n) * df}


def selected(model: Model, columns_for: Callable[[Cases], Columns]) -> Model:
    """At the lambda that its recipe asks for. `columns_for` searches in a fold."""
    origin, lambdas, converged = training_of(model), model.path.lambdas, model.path.converged
    cases, recipe = origin.all_cases, origin.recipe
    if str(recipe.select).startswith("cv"):
        out_of_fold, in_all_folds = _cross_validate(columns_for, cases, lambdas, recipe)
        converged, criteria = converged & in_all_folds, cv_scores(out_of_fold, cases)
        criteria["cv"][~converged] = np.inf
        origin = replace(origin, out_of_fold=out_of_fold)
        model = replace(model, criteria=model.criteria | criteria, _origin=origin)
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
    return model


def _cross_validate(
    columns_for: Callable[[Cases], Columns],
    cases: Cases,
    lambdas: Float[np.ndarray, " L"],
    recipe: Recipe,
) -> tuple[Float[np.ndarray, "L n G"], Bool[np.ndarray, " L"]]:
    """Out-of-fold probabilities, and which lambdas converged in every fold.

    Each fold gets its own posteriors, in which its cases do not vote. Reusing the leave-one-out
    posteriors would let a held-out label into its neighbours' rows.
    """
    folds = assign_folds(cases, recipe.folds, recipe.seed)
    chances = np.empty((len(lambdas), len(cases), cases.n_classes))
    converged = np.ones(len(lambdas), bool)
    for fold in progress(range(folds.max() + 1), folds.max() + 1, "Folds"):
        part = cases.keeping(folds != fold)
        held = np.maximum(folds, 0) == fold  # Cases of weight 0 are in no fit.
        share = np.array(part.weights.sum() / cases.weights.sum(), lambdas.dtype)
        path = whole_path(columns := columns_for(part), recipe, share * lambdas)
        chances[:, held] = probabilities_of(columns, path, held)
        converged &= path.converged
    return chances, converged
