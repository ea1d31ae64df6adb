"""Predicting with a fitted model."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._logit.likelihood import contrasts, log_probabilities
from fknn_jax._logit.records import Path, fixed_odds
from fknn_jax._model.model import Model, Training, checked_model, require_path, training_of
from fknn_jax._model.shift import warn_of_shift
from fknn_jax._model.status import ConvergenceWarning
from fknn_jax._neighbours.posteriors import checked, read_temperature
from fknn_jax._neighbours.sweep import sweep
from fknn_jax._runtime.arrays import AnyArray, einsum, is_traced, namespace, stop_gradient
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.sizes import RUN
from fknn_jax._runtime.split import Split


def predict_proba(
    model: Model,
    x: Any,
    *,
    grid: Any = None,
    mesh: Mesh | None = None,
    temperature: float | None = None,
) -> Float[AnyArray, "m G"]:
    """Class probabilities, with columns in the order of `model.classes`.

    Only members with nonzero weight are computed, and no case depends on the others in its batch.
    It can be traced. If the model is traced too, every member is computed, and a model that has
    not `converged` gives NaN.

    Args:
        model: From `fit`, `fit_simple`, `fit_kernel` or `load`.
        x: New cases, shaped like the training data.
        grid: Their grid, to have it checked against the model's. Without it, curves of the right
            length are taken to be on the model's grid.
        mesh: Devices among which the cases are split.
        temperature: If above 0, the votes are soft as in `posteriors`, so that the probabilities
            have a gradient with respect to `x`.

    Warns:
        ShiftWarning: The cases are, as a whole, unlike the training cases. Not under a trace.
    """
    model = checked_model(model, allow_traced=True)
    return _predict(model, chosen_fit(model), x, grid, mesh, temperature)[0]


def predict(model: Model, x: Any, *, grid: Any = None, mesh: Mesh | None = None) -> np.ndarray:
    """The most probable class of each case. The arguments are those of `predict_proba`.

    Under a trace, a case with NaN probabilities gets -1, or a number below all labels if that is
    one. Boolean labels have no such value.
    """
    found, classes = predict_proba(model, x, grid=grid, mesh=mesh), model.classes
    if not is_traced(found):
        return classes[found.argmax(axis=1)]
    if classes.dtype.kind not in "biuf":
        raise TypeError("only numeric labels can be traced; use predict_proba(...).argmax(axis=1)")
    labels: Any = jnp.asarray(classes.astype(int) if classes.dtype.kind == "u" else classes)
    best: Any = labels[found.argmax(axis=1)]
    if classes.dtype == bool:
        return best
    return namespace(best).where(jnp.isnan(found[:, 0]), min(-1, int(classes.min()) - 1), best)


def predict_path(
    model: Model,
    x: Any,
    *,
    grid: Any = None,
    mesh: Mesh | None = None,
    temperature: float | None = None,
) -> Float[AnyArray, "L m G"]:
    """The class probabilities at every lambda of `model.path`, from one search for neighbours.

    The arguments are those of `predict_proba`, and it can be traced likewise.

    Warns:
        ConvergenceWarning: Some lambdas did not converge, so their probabilities are NaN.
    """
    model = checked_model(model, allow_traced=True)
    require_path(model)
    if not is_traced(model.path) and (failed := np.count_nonzero(~model.path.converged)):
        warn(f"{failed} lambdas did not converge, and predict NaN", ConvergenceWarning)
    return _predict(model, model.path, x, grid, mesh, temperature)


def _predict(
    model: Model, path: Path, x: Any, grid: Any, mesh: Mesh | None, temperature: Any
) -> Float[AnyArray, "L m G"]:
    new, usual = _training(model).cases.read_new(x, grid), jax.dtypes.canonicalize_dtype(float)
    with precision_of(model):
        scores = _scores(model, path, new, mesh, read_temperature(temperature))
        found = probabilities(model, scores.swapaxes(0, 1)).transpose(1, 2, 0)
        found = namespace(found).where(path.converged[:, None, None], found, np.nan)
        if is_traced(found):
            return found.astype(usual)
    members = [model.ensemble.members[index] for index in active_members(model, path)]
    warn_of_shift(model, {name for member in members for name in member.covariates}, new)
    return found


def scores_of(model: Model, new: Covariates) -> Float[AnyArray, "scores m"]:
    """The log odds or, where votes are averaged, the probabilities, at the chosen lambda."""
    return _scores(model, chosen_fit(model), new, None, None)[0]


def _scores(
    model: Model, path: Path, new: Covariates, mesh: Mesh | None, temperature: AnyArray | None
) -> Float[AnyArray, "L scores m"]:
    members = active_members(model, path)
    weights = _weights(model, path, members)

    def on(part: Covariates, first: int = 0, mesh: Mesh | None = None) -> AnyArray:
        votes = votes_on(model, members, part, mesh, first, temperature)
        product: Any = einsum if is_traced(weights, votes) else np.einsum
        if is_traced(weights):  # A member without weight is searched, but must not spoil the sum.
            xp, unused = namespace(weights), (weights == 0).all(axis=(0, 1))[:, None, None]
            votes = xp.where(unused & xp.isnan(votes), 0, votes)
        if weights.shape[1] > 1:
            return product("lhp,phm->lhm", weights, _evidence(model, votes))
        return _evidence(model, product("lp,pgm->lgm", weights[:, 0], votes))

    def in_runs(rows: Int[np.ndarray, " share"]) -> Float[np.ndarray, "L scores share"]:
        runs = np.split(rows, range(RUN, len(rows), RUN))
        return np.dstack([on(rows_of(new, slice(run[0], run[-1] + 1)), run[0]) for run in runs])

    if is_traced(model, new, temperature):
        return on(new, mesh=mesh) + baseline(model, path, new)
    if temperature is not None and mesh is not None:
        raise ValueError("a mesh cannot be combined with a temperature")
    split = Split(n_cases(new), mesh)
    return split.gathered(split.map(in_runs)) + baseline(model, path, new)


def _training(model: Model) -> Training:
    return training_of(model, allow_traced=True)


def precision_of(model: Model) -> AbstractContextManager[Any]:
    """Lets a float64 model compute in float64 in a process that has not enabled it."""
    return jax.enable_x64(True) if _training(model).cases.dtype == "float64" else nullcontext()


def chosen_fit(model: Model) -> Path:
    """The fit at the chosen lambda, as a path of length 1."""
    model = checked_model(model, allow_traced=True)
    fit = jax.tree.map(
        lambda a: namespace(a, model.index).asarray(a)[model.index][None], model.path
    )
    return replace(fit, converged=fit.converged & model.converged)


def active_members(model: Model, path: Path) -> Int[np.ndarray, " active"]:
    """The members that have weight somewhere on the path, or that may have if it is traced."""
    if is_traced(path.coef):
        population = _training(model).population
        return np.array(population.members) if population else np.arange(len(model.ensemble))
    return np.flatnonzero(np.asarray(path.coef).reshape(-1, len(model.ensemble)).any(axis=0))


def votes_on(
    model: Model,
    members: Int[np.ndarray, " active"],
    new: Covariates,
    mesh: Mesh | None = None,
    first: int = 0,
    temperature: AnyArray | None = None,
) -> Float[AnyArray, "active G m"]:
    """`first` is the number of the first case, for a message."""
    cases = _training(model).cases
    if not len(members):
        return np.zeros((0, cases.n_classes, n_cases(new)))
    if temperature is None:  # For a gradient in the model, its exact votes are constants.
        cases = stop_gradient(cases)
    with precision_of(model):
        votes = sweep(cases, model.ensemble, members, new, mesh, temperature)
    return checked(votes, model.ensemble, members, first=first)


def contributions(
    model: Model, members: Int[np.ndarray, " active"], votes: Float[AnyArray, "active G m"]
) -> Float[AnyArray, "active scores m"]:
    """Each member's part of the log odds or, where votes are averaged, of the probabilities."""
    return _weights(model, chosen_fit(model), members)[0].T[:, :, None] * _evidence(model, votes)


def _weights(
    model: Model, path: Path, members: Int[np.ndarray, " active"]
) -> Float[AnyArray, "L #scores active"]:
    """The weights of the unscaled votes."""
    xp = namespace(path.coef, model.scale)
    coef = xp.asarray(path.coef).reshape(len(path.coef), -1, len(model.ensemble))
    weights = (coef / xp.asarray(model.scale)[None, None])[:, :, members]
    return weights if is_traced(weights) else weights.astype(np.float64)


def _evidence(model: Model, votes: Float[AnyArray, "p G m"]) -> Float[AnyArray, "p scores m"]:
    recipe, votes = _training(model).recipe, votes if is_traced(votes) else votes.astype(np.float64)
    return contrasts(votes, recipe.ordinal) if recipe.method == "logit" else votes


def baseline(model: Model, path: Path, new: Covariates) -> Float[AnyArray, "L scores m"]:
    """The part that does not come from neighbours: intercepts, unpenalised terms and offsets."""
    cases = _training(model).cases
    if _training(model).recipe.method != "logit":
        return np.zeros((1, cases.n_classes, 1))
    return fixed_odds(path, cases.terms(new), cases.offsets(new))


def probabilities(model: Model, scores: Float[AnyArray, "scores ..."]) -> Float[AnyArray, "G ..."]:
    recipe = _training(model).recipe
    if recipe.method != "logit":
        return scores / scores.sum(axis=0, keepdims=True)
    return namespace(scores).exp(log_probabilities(scores, recipe.ordinal))
