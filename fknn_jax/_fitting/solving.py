"""Handing columns to the solver, and taking their paths back."""

from dataclasses import replace
from functools import cache, partial
from operator import itemgetter

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from fknn_jax._fitting.columns import Columns
from fknn_jax._fitting.lambdas import SHARE_STEPS, lambdas_below
from fknn_jax._fitting.padding import Padded, padded
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.interface import WORKING_SET, largest_lambda, working_set_for
from fknn_jax._logit.path import solve_path, solve_paths
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.slabs import MEMBERS, Slabs, fits_in_slabs
from fknn_jax._logit.solver import Settings
from fknn_jax._model.model import Recipe
from fknn_jax._runtime.threads import in_background, run_all

RIDGE_WORKING_SET = 256
"""A ridge keeps many more members."""


def whole_path(columns: Columns, recipe: Recipe, mesh: Mesh | None = None) -> Path:
    """Along the recipe's lambdas, or down from lambda max. A mesh splits them."""
    own = _padded(columns, recipe, stackable=mesh is not None)
    if recipe.lambdas is None:
        lambdas = lambdas_below(_top(own, recipe), columns, recipe.select)
    else:
        lambdas = np.sort(recipe.lambdas)[::-1]
    lambdas = lambdas.astype(own.factors.dtype)
    return own.restore(_solve(own.data, lambdas, own.factors, recipe, mesh))


def paths_in_folds(
    each: list[Columns], lambdas: Float[np.ndarray, "each L"], recipe: Recipe, mesh: Mesh | None
) -> list[Path]:
    """Threads split the folds, or a mesh if they have equally many columns."""

    def alone(columns: Columns, lambdas: np.ndarray) -> Path:
        own = _padded(columns, recipe, stackable=False)
        return own.restore(_solve(own.data, lambdas, own.factors, recipe, None))

    if mesh is None or len({len(columns.factors) for columns in each}) > 1:
        return run_all([partial(alone, *pair) for pair in zip(each, lambdas, strict=True)], "Paths")
    folds = [_padded(columns, recipe, stackable=True) for columns in each]
    data, factors = jax.tree.map(lambda *a: np.stack(a), *((f.data, f.factors) for f in folds))
    paths = _solve(data, lambdas, factors, recipe, mesh)
    return [own.restore(jax.tree.map(itemgetter(i), paths)) for i, own in enumerate(folds)]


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
        own = padded(data, np.ones(n_columns, dtype), recipe.penalty, stackable=False)
        _top(own, recipe)
        _solve(own.data, np.ones(SHARE_STEPS, dtype), own.factors, recipe, None)

    in_background(fit_nothing)


def _padded(columns: Columns, recipe: Recipe, stackable: bool) -> Padded:
    assert recipe.penalty is not None
    return padded(columns.data, columns.factors, recipe.penalty, stackable)


def _top(own: Padded, recipe: Recipe) -> float:
    assert recipe.penalty is not None
    return float(largest_lambda(own.data, recipe.penalty, own.factors))


def _solve(
    data: Observations,
    lambdas: Float[np.ndarray, "*folds L"],
    factors: Float[np.ndarray, "*folds p"],
    recipe: Recipe,
    mesh: Mesh | None,
) -> Path:
    """The path or paths on the host, refitted on each lambda's own weights if relaxed."""
    penalty, solver = recipe.penalty, solve_path if lambdas.ndim == 1 else solve_paths
    assert penalty is not None
    size = WORKING_SET if isinstance(data.votes, Slabs) else working_set_for(data.votes.shape[-2])
    size = RIDGE_WORKING_SET if penalty.ridge > 0 and not penalty.per_class else size
    settings = Settings(recipe.tol, recipe.max_iter, size)

    def run(factors: np.ndarray) -> Path:
        return jax.device_get(solver(data, lambdas, penalty, factors, settings, mesh))

    factors = np.repeat(factors[..., None, None, :], lambdas.shape[-1], axis=-3)
    path = run(factors)
    if recipe.relax == 1:
        return path
    coef = path.coef.reshape(lambdas.size, -1, factors.shape[-1])
    chosen = np.reshape(jax.vmap(penalty.pool)(coef), (*lambdas.shape, *coef.shape[1:])) > 0
    relaxed = run(np.where(chosen, np.where(chosen, factors, 0) * recipe.relax, np.inf))
    return replace(relaxed, converged=path.converged & relaxed.converged)
