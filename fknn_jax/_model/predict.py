"""Predicting with a fitted model."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._logit.likelihood import contrasts, log_probabilities
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.shift import warn_of_shift
from fknn_jax._neighbours.posteriors import checked
from fknn_jax._neighbours.sweep import sweep
from fknn_jax._runtime.arrays import AnyArray, einsum, is_traced, namespace
from fknn_jax._runtime.sizes import RUN
from fknn_jax._runtime.split import Split


def predict_proba(
    model: Model, x: Any, *, grid: Any = None, mesh: Mesh | None = None
) -> Float[AnyArray, "m G"]:
    """Class probabilities, with columns in the order of `model.classes`.

    Only members with nonzero weight are computed, and no case depends on the others in its batch.
    It also works under `jit`; close over the model there, or every member has to be computed.

    Args:
        model: From `fit`, `fit_simple`, `fit_kernel` or `load`.
        x: New cases, shaped like the training data.
        grid: Their grid, to have it checked against the model's. Without it, curves of the right
            length are taken to be on the model's grid.
        mesh: Devices among which the cases are split.

    Warns:
        ShiftWarning: The cases are, as a whole, unlike the training cases. Not under `jit`.
    """
    new = training_of(model).cases.read_new(x, grid)
    usual = jax.dtypes.canonicalize_dtype(np.float64)
    with precision_of(model):
        chances = probabilities(model, scores_of(model, new, mesh)).T
        if is_traced(chances):
            return chances.astype(usual)
    members = [model.ensemble.members[index] for index in active_members(model)]
    warn_of_shift(model, {name for member in members for name in member.covariates}, new)
    return chances


def predict(model: Model, x: Any, *, grid: Any = None, mesh: Mesh | None = None) -> np.ndarray:
    """The most probable class of each case. The arguments are those of `predict_proba`."""
    best = predict_proba(model, x, grid=grid, mesh=mesh).argmax(axis=1)
    return namespace(best).asarray(model.classes)[best]


def scores_of(
    model: Model, new: Covariates, mesh: Mesh | None = None
) -> Float[AnyArray, "scores m"]:
    members = active_members(model)
    weights = _weights(model, members)

    def on(part: Covariates, first: int = 0, mesh: Mesh | None = None) -> AnyArray:
        votes = votes_on(model, members, part, mesh, first)
        if weights.shape[1] > 1:
            return contributions(model, members, votes).sum(axis=0)
        pooled = (einsum if is_traced(weights, votes) else np.einsum)("p,pgm", weights[:, 0], votes)
        return _evidence(model, pooled[None])[0]

    def in_runs(rows: Int[np.ndarray, " share"]) -> Float[np.ndarray, "scores share"]:
        runs = np.split(rows, range(RUN, len(rows), RUN))
        return np.hstack([on(rows_of(new, slice(own[0], own[-1] + 1)), own[0]) for own in runs])

    if is_traced(model, new):
        return on(new, mesh=mesh) + baseline(model, new)
    split = Split(n_cases(new), mesh)
    return split.gathered(split.map(in_runs)) + baseline(model, new)


def precision_of(model: Model) -> AbstractContextManager[Any]:
    """Lets a float64 model compute in float64 in a process that has not enabled it."""
    return jax.enable_x64(True) if training_of(model).cases.dtype == "float64" else nullcontext()


def _chosen(model: Model, along_path: AnyArray) -> AnyArray:
    return namespace(along_path, model.index).asarray(along_path)[model.index]


def active_members(model: Model) -> Int[np.ndarray, " active"]:
    if is_traced(model):
        population = training_of(model).population
        return np.array(population.members) if population else np.arange(len(model.ensemble))
    return np.flatnonzero(np.atleast_2d(_chosen(model, model.path.coef)).any(axis=0))


def votes_on(
    model: Model,
    members: Int[np.ndarray, " active"],
    new: Covariates,
    mesh: Mesh | None = None,
    first: int = 0,
) -> Float[AnyArray, "active G m"]:
    """`first` is the number of the first case, for a message."""
    if not len(members):
        return np.zeros((0, training_of(model).cases.n_classes, n_cases(new)))
    with precision_of(model):
        votes = sweep(training_of(model).cases, model.ensemble, members, new, mesh)
    return checked(votes, model.ensemble, members, first=first)


def contributions(
    model: Model, members: Int[np.ndarray, " active"], votes: Float[AnyArray, "active G m"]
) -> Float[AnyArray, "active scores m"]:
    """Each member's part of the log odds or, where votes are averaged, of the probabilities."""
    return _weights(model, members)[:, :, None] * _evidence(model, votes)


def _weights(
    model: Model, members: Int[np.ndarray, " active"]
) -> Float[AnyArray, "active #scores"]:
    coef = _chosen(model, model.path.coef).reshape(-1, len(model.scale))
    weights = (coef / model.scale[None]).T[members]
    return weights if is_traced(weights) else np.asarray(weights, np.float64)


def _evidence(model: Model, votes: Float[AnyArray, "p G m"]) -> Float[AnyArray, "p scores m"]:
    recipe, votes = (
        training_of(model).recipe,
        votes if is_traced(votes) else votes.astype(np.float64),
    )
    return contrasts(votes, recipe.ordinal) if recipe.method == "logit" else votes


def baseline(model: Model, new: Covariates) -> Float[AnyArray, "scores m"]:
    """The part that does not come from neighbours: intercepts, unpenalised terms and offsets."""
    if training_of(model).recipe.method != "logit":
        return np.zeros((training_of(model).cases.n_classes, 1))
    slopes, intercept = _chosen(model, model.path.term_coef), _chosen(model, model.path.intercept)
    cases = training_of(model).cases
    fitted = intercept[:, None] + (slopes[:, None] * cases.terms(new)[None]).sum(axis=2)
    return fitted if (offsets := cases.offsets(new)) is None else fitted + offsets.T


def probabilities(model: Model, scores: Float[AnyArray, "scores m"]) -> Float[AnyArray, "G m"]:
    if training_of(model).recipe.method != "logit":
        return scores / scores.sum(axis=0, keepdims=True)
    return namespace(scores).exp(log_probabilities(scores, training_of(model).recipe.ordinal))
