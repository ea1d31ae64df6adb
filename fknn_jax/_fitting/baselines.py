"""Two baselines to compare with `fit`: a weighted mean of k-nearest-neighbour votes (the simple
ensemble), and a single kernel-weighted vote (the kernel classifier).

Both use the members' votes directly as class probabilities, instead of adding up log odds.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.design import design_of
from fknn_jax._fitting.fit import with_ensemble
from fknn_jax._fitting.voting import vote
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._logit.interface import MAX_ITER, WORKING_SET, read_settings
from fknn_jax._logit.records import Path
from fknn_jax._logit.simplex import simplex_weights
from fknn_jax._model.model import Model, Training
from fknn_jax._model.recipe import Recipe
from fknn_jax._model.status import error_for
from fknn_jax._runtime.arrays import is_traced, pad
from fknn_jax._runtime.sizes import tight_padded_size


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
    """Fit the simple ensemble, whose class probabilities are a weighted mean of the members' votes.

    The weights are nonnegative, sum to 1 and minimise the leave-one-out Brier score. This is the
    baseline in the paper of Fuchs, Pößnecker and Tutz.

    Args:
        x: The curves or covariates, as for `fit`.
        y: The class label of each case.
        ensemble: The members. By default they are chosen as by `presets.automatic`.
        grid: The positions of a curve's points, as for `fit`.
        groups: A label for each case. Cases of the same group do not vote on each other.
        tol: The relative distance of the Brier score from its minimum at which the solver stops.
        max_iter: The largest number of runs of FISTA, the accelerated projected gradient method.

    Returns:
        The fitted model. It has no path of lambdas.
    """
    read_settings(tol, max_iter, WORKING_SET)
    cases, ensemble = with_ensemble(read_cases(x, y, grid, groups), ensemble, copies=5)
    return estimate_average(
        cases, ensemble, Recipe("simple", tol=float(tol), max_iter=int(max_iter))
    )


def fit_kernel(
    x: Any, y: Any, *, ensemble: Ensemble, grid: Any = None, groups: Any = None
) -> Model:
    """Fit Ferraty and Vieu's nonparametric functional kernel classifier (NPFC).

    Neighbours vote with weights from a quadratic kernel, whose bandwidth includes the k nearest.
    The semi-metric and k are chosen by the leave-one-out Brier score.

    Args:
        x: The curves or covariates, as for `fit`.
        y: The class label of each case.
        ensemble: The candidates for the semi-metric and k, one member for each combination.
        grid: The positions of a curve's points, as for `fit`.
        groups: A label for each case. Cases of the same group do not vote on each other.

    Returns:
        The fitted model, in which the best member has all the weight.
    """
    cases, ensemble = with_ensemble(read_cases(x, y, grid, groups), ensemble, copies=4)
    ensemble = Ensemble([replace(m, kernel=True) for m in ensemble.members], ensemble.grids)
    return estimate_average(cases, ensemble, Recipe("kernel"))


def estimate_average(cases: Cases, ensemble: Ensemble, recipe: Recipe) -> Model:
    """Fit a baseline whose class probabilities are a weighted mean of the members' votes.

    The weights minimise the leave-one-out Brier score. If `recipe.method` is "kernel", the best
    member gets all the weight.
    """
    if is_traced(cases):
        raise TypeError(
            "fit_simple and fit_kernel cannot be traced; use fk.fit, or fit outside jit"
        )
    found, ones = vote(cases, ensemble), np.ones(len(ensemble))
    design = design_of(found, cases, ones, recipe)
    error = error_for(design.failures)
    if error:
        raise error
    votes, usable = found.values, np.isfinite(design.penalty_factors)
    truth = np.eye(cases.n_classes)[cases.codes].T
    errors = ((votes - truth) * np.sqrt(cases.weights)).astype(votes.dtype)
    errors = pad(errors, tight_padded_size(len(cases.codes)), 0).reshape(len(votes), -1)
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
