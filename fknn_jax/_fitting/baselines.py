"""The two methods that the logit grew out of. Both average votes instead of adding log odds."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.design import design_of
from fknn_jax._fitting.fit import with_ensemble
from fknn_jax._fitting.voting import vote
from fknn_jax._inputs.cases import Cases, read_cases
from fknn_jax._logit.interface import MAX_ITER, WORKING_SET, read_settings
from fknn_jax._logit.records import Path
from fknn_jax._logit.simplex import simplex_weights
from fknn_jax._model.model import Model, Training
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import error_for
from fknn_jax._runtime.arrays import is_traced, pad
from fknn_jax._runtime.sizes import capacity


def fit_simple(
    x: Any,
    y: Any,
    *,
    ensemble: Ensemble | None = None,
    grid: Any = None,
    groups: Any = None,
    tol: float = 1e-4,
    max_iter: int = MAX_ITER,
) -> Model:
    """Fit the paper's simple ensemble, a weighted mean of the members' posteriors.

    The weights sum to 1 and minimise the leave-one-out Brier score to within `tol`, relatively.
    `max_iter` limits the FISTA runs. The other arguments are those of `fit`.
    """
    read_settings(tol, max_iter, WORKING_SET)
    cases, ensemble = with_ensemble(read_cases(x, y, grid, groups), ensemble, copies=5)
    return estimate_average(
        cases, ensemble, Recipe("simple", tol=float(tol), max_iter=int(max_iter))
    )


def fit_kernel(
    x: Any, y: Any, *, ensemble: Ensemble, grid: Any = None, groups: Any = None
) -> Model:
    """Fit Ferraty and Vieu's kernel classifier (NPFC).

    Neighbours vote with a quadratic kernel whose bandwidth takes in the k nearest. The members of
    `ensemble` are the candidates, for k and for the semi-metric, and the one with the lowest
    leave-one-out Brier score gets all the weight. The other arguments are those of `fit`.
    """
    cases, ensemble = with_ensemble(read_cases(x, y, grid, groups), ensemble, copies=4)
    ensemble = Ensemble([replace(m, kernel=True) for m in ensemble.members], ensemble.grids)
    return estimate_average(cases, ensemble, Recipe("kernel"))


def estimate_average(cases: Cases, ensemble: Ensemble, recipe: Recipe) -> Model:
    if is_traced(cases):
        raise TypeError(
            "fit_simple and fit_kernel cannot be traced; use fk.fit, or fit outside jit"
        )
    found, ones = vote(cases, ensemble), np.ones(len(ensemble))
    design = design_of(found, cases, ones, recipe)
    if error := error_for(design.failures):
        raise error
    votes, usable = found.values, np.isfinite(design.penalty_factors)
    truth = np.eye(cases.n_classes)[cases.codes].T
    errors = ((votes - truth) * np.sqrt(cases.weights)).astype(votes.dtype)
    errors = pad(errors, capacity(len(cases.codes)), 0).reshape(len(votes), -1)
    if recipe.method == "kernel":
        best = np.argmin(np.where(usable, (errors**2).sum(axis=1), np.inf))
        weights, runs = 1.0 * (np.arange(len(votes)) == best), 0
    else:
        solution = simplex_weights(errors, usable, recipe.tol, recipe.max_iter)
        weights, converged, runs = jax.device_get(solution)
        if not converged:
            raise RuntimeError("the weights did not converge; raise max_iter or tol")

    used, stages = cases.present, cases.n_classes - 1
    with np.errstate(divide="ignore"):
        loglik = cases.weights[used] @ np.log(np.einsum("p,pgn,gn->n", weights, votes, truth)[used])
    path = Path(
        lambdas=np.zeros(1),
        coef=weights[None],
        intercept=np.zeros((1, stages)),
        term_coef=np.zeros((1, stages, 0)),
        loglik=np.array([loglik]),
        converged=np.array([True]),
        iterations=np.array([runs]),
    )
    return Model(
        design.expand(path), ones, np.asarray(0), {}, Training(cases, ones, recipe), ensemble
    )
