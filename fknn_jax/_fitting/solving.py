"""Handing columns to the solver in a standard size, so that different data share its program."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._fitting.columns import Columns
from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.interface import WORKING_SET, largest_lambda, working_set_for
from fknn_jax._logit.likelihood import contrasts
from fknn_jax._logit.path import solve_path, solve_paths
from fknn_jax._logit.penalties import Penalty
from fknn_jax._logit.records import Observations, Path
from fknn_jax._logit.slabs import MEMBERS, Slabs, fits_in_slabs, slabs_of
from fknn_jax._logit.solver import Settings
from fknn_jax._model.model import Recipe
from fknn_jax._runtime.arrays import pad
from fknn_jax._runtime.sizes import TILED, capacity
from fknn_jax._runtime.threads import in_background, run_all

SHARE_STEPS = 8
"""The lambdas on the way down to a fixed share of lambda max."""
RIDGE_WORKING_SET = 256
"""A ridge keeps many more members."""


@dataclass(frozen=True)
class _Padded:
    """The `kept` columns, and then excluded ones; the cases, and then some of weight 0."""

    data: Observations
    factors: Float[np.ndarray, " padded"]
    kept: Int[np.ndarray, " kept"]

    def restore(self, path: Path, columns: Columns) -> Path:
        coef = np.zeros((*path.coef.shape[:-1], len(columns.factors)), path.coef.dtype)
        coef[..., self.kept] = path.coef[..., : len(self.kept)]
        real = slice(columns.data.votes.shape[1] - 1)
        return replace(
            path, coef=coef, intercept=path.intercept[:, real], term_coef=path.term_coef[:, real]
        )


def compile_ahead(n_columns: int, cases: Cases, recipe: Recipe) -> None:
    """Let the default's solver be compiled or loaded while the neighbours are searched."""
    usual = (
        recipe.automatic
        and recipe.guarded
        and recipe.lambdas is None
        and not isinstance(recipe.select, str)
    )
    if usual and not cases.plain and fits_in_slabs(n_columns, cases.n_classes - 1, len(cases)):
        _rehearse(
            MEMBERS[n_columns > MEMBERS[0]],
            np.dtype(cases.dtype),
            Recipe("logit", recipe.penalty, intercept=recipe.intercept, ordinal=recipe.ordinal),
        )


@cache
def _rehearse(n_columns: int, dtype: np.dtype, recipe: Recipe) -> None:
    one = np.ones(1, dtype)
    none: Any = None  # The solver reads only the data and the factors.
    votes = np.zeros((n_columns, 2, 1), dtype)
    data = Observations(
        votes,
        np.zeros(1, np.int32),
        0 * one,
        np.zeros((1, 0), dtype),
        recipe.intercept,
        recipe.ordinal,
        True,
    )
    columns = Columns(data, one.repeat(n_columns), *[none] * 7)
    in_background(partial(fit_columns, [columns], np.ones((1, SHARE_STEPS), dtype), recipe, None))


def top_lambda(columns: Columns, penalty: Penalty) -> float:
    padded = _padded(columns, penalty, stackable=False)
    return float(largest_lambda(padded.data, penalty, padded.factors))


def fit_columns(
    each: list[Columns], lambdas: Float[np.ndarray, "each L"], recipe: Recipe, mesh: Mesh | None
) -> list[Path]:
    """A path for each. A mesh splits them, or the lambdas of a single one."""
    penalty = recipe.penalty
    assert penalty is not None

    def alone(columns: Columns, lambdas: np.ndarray) -> Path:
        own = _padded(columns, penalty, stackable=mesh is not None)
        return own.restore(_solve(own.data, lambdas, own.factors, recipe, mesh), columns)

    if len(each) == 1:
        return [alone(each[0], lambdas[0])]
    if mesh is None:
        return run_all([partial(alone, *pair) for pair in zip(each, lambdas, strict=True)], "Paths")
    padded = [_padded(columns, penalty, stackable=True) for columns in each]
    data, factors = jax.tree.map(lambda *a: np.stack(a), *((p.data, p.factors) for p in padded))
    paths = _solve(data, lambdas, factors, recipe, mesh)
    return [
        own.restore(jax.tree.map(lambda a, i=i: a[i], paths), each[i])
        for i, own in enumerate(padded)
    ]


def _padded(columns: Columns, penalty: Penalty, stackable: bool) -> _Padded:
    data, (_, n_classes, n) = columns.data, columns.data.votes.shape
    kept = np.flatnonzero(np.isfinite(columns.factors))
    if not (stackable or penalty.per_class) and fits_in_slabs(len(kept), n_classes - 1, n):
        votes = slabs_of(contrasts(data.votes[kept], data.ordinal), len(columns.factors))
        p, n = votes.values.shape[1], TILED
    else:
        kept = np.arange(
            len(columns.factors)
        )  # The same for all resamples, unlike the usable ones.
        p, n = capacity(len(kept)), capacity(n)
        votes = pad(pad(data.votes, n, 0), p, 0, axis=0)
    codes, weights, terms = (pad(a, n, 0, axis=0) for a in (data.codes, data.weights, data.terms))
    offset = data.offset
    if offset is not None:
        offset = pad(offset, n, 0, axis=0)
    data = replace(data, votes=votes, codes=codes, weights=weights, terms=terms, offset=offset)
    return _Padded(data, pad(columns.factors[kept], p, np.inf), kept)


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
