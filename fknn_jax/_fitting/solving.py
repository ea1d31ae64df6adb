"""Handing columns to the solver, and taking their paths back."""

from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fknn_jax._fitting.columns import Columns
from fknn_jax._fitting.lambdas import DEFAULT_SHARE, SHARE_STEPS, lambdas_below
from fknn_jax._fitting.padding import Padded, padded
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.interface import WORKING_SET, largest_lambda, working_set_for
from fknn_jax._logit.path import solve_path
from fknn_jax._logit.penalties import Lasso
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.slabs import MEMBERS, Slabs, fits_in_slabs
from fknn_jax._logit.solver import Settings
from fknn_jax._model.model import Recipe
from fknn_jax._runtime.split import Split
from fknn_jax._runtime.threads import in_background

DEFAULT_PENALTY = Lasso(10.0)
RIDGE_WORKING_SET = 256
"""A ridge keeps many more members."""


def whole_path(columns: Columns, recipe: Recipe, lambdas: Any = None) -> Path:
    """Along these lambdas, or else the recipe's, or else down from lambda max."""
    assert recipe.penalty is not None
    own = padded(columns.data, columns.factors, recipe.penalty, columns.split)
    with nullcontext() if own.data.mesh is None else jax.set_mesh(None):
        if lambdas is None and recipe.lambdas is None:
            lambdas = lambdas_below(_top(own, recipe), columns, recipe.select)
        elif lambdas is None:
            lambdas = np.sort(np.array(recipe.lambdas))[::-1]
        return own.restore(_solve(own.data, lambdas.astype(own.factors.dtype), own.factors, recipe))


def weights_at_default(columns: Columns, recipe: Recipe) -> Float[np.ndarray, " columns"]:
    """At the usual share of lambda max, to rank the columns by."""
    path = whole_path(columns, replace(recipe, select=DEFAULT_SHARE, lambdas=None, relax=1.0))
    if not path.converged[-1]:
        raise RuntimeError(
            "the fit that ranks the features did not converge; raise max_iter or tol"
        )
    return np.atleast_2d(path.coef[-1]).sum(axis=0)


def compile_ahead(n_columns: int, cases: Cases, recipe: Recipe) -> None:
    """Let the default's solver be compiled or loaded while the neighbours are searched."""
    usual = recipe.automatic and recipe.guarded and not isinstance(recipe.select, str)
    if usual and not cases.plain and fits_in_slabs(n_columns, cases.n_classes - 1, len(cases)):
        _rehearse(
            MEMBERS[n_columns > MEMBERS[0]],
            np.dtype(cases.dtype),
            Recipe("logit", recipe.penalty, intercept=recipe.intercept, ordinal=recipe.ordinal),
        )


@cache
def _rehearse(n_columns: int, dtype: np.dtype, recipe: Recipe) -> None:
    def fit_nothing() -> None:
        assert recipe.penalty is not None
        shapes = (n_columns, 2, 1), 1, (1, 0)
        votes, weights, terms = (np.zeros(shape, dtype) for shape in shapes)
        codes = np.zeros(1, np.int32)
        data = Observations(votes, codes, weights, terms, recipe.intercept, recipe.ordinal, True)
        own = padded(data, np.ones(n_columns, dtype), recipe.penalty, Split(1))
        _top(own, recipe)
        _solve(own.data, np.ones(SHARE_STEPS, dtype), own.factors, recipe)

    in_background(fit_nothing)


def _top(own: Padded, recipe: Recipe) -> float:
    assert recipe.penalty is not None
    return float(largest_lambda(own.data, recipe.penalty, own.factors))


def _solve(
    data: Observations,
    lambdas: Float[np.ndarray, " L"],
    factors: Float[np.ndarray, " p"],
    recipe: Recipe,
) -> Path:
    """The path on the host, refitted on each lambda's own weights if relaxed."""
    penalty = recipe.penalty
    assert penalty is not None
    size = WORKING_SET if isinstance(data.votes, Slabs) else working_set_for(data.votes.shape[1])
    size = RIDGE_WORKING_SET if penalty.ridge > 0 and not penalty.per_class else size
    settings = Settings(recipe.tol, recipe.max_iter, size)

    def run(factors: Float[np.ndarray, "L #blocks p"]) -> Path:
        return jax.device_get(solve_path(data, lambdas, penalty, factors, settings))

    factors = np.repeat(factors[None, None], len(lambdas), axis=0)
    path = run(factors)
    if recipe.relax == 1:
        return path
    coef = path.coef.reshape(len(lambdas), -1, factors.shape[-1])
    chosen = np.asarray(jax.vmap(penalty.pool)(coef)) > 0
    relaxed = run(np.where(chosen, np.where(chosen, factors, 0) * recipe.relax, np.inf))
    return replace(relaxed, converged=path.converged & relaxed.converged)
