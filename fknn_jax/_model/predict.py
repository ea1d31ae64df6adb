"""Predicting with a fitted model."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._inputs.covariates import Covariates, n_cases
from fknn_jax._logit.likelihood import contrasts, log_probabilities
from fknn_jax._model.model import Model, origin_of
from fknn_jax._neighbours.posteriors import checked_votes
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace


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
    """
    new = origin_of(model).cases.read_new(x, grid)
    usual = jax.dtypes.canonicalize_dtype(np.float64)
    with precision_of(model):
        chances = probabilities(model, scores_of(model, new, mesh)).T
        return chances.astype(usual) if is_traced(chances) else chances


def predict(model: Model, x: Any, *, grid: Any = None, mesh: Mesh | None = None) -> np.ndarray:
    """The most probable class of each case. The arguments are those of `predict_proba`."""
    best = predict_proba(model, x, grid=grid, mesh=mesh).argmax(axis=1)
    return namespace(best).asarray(model.classes)[best]


def scores_of(
    model: Model, new: Covariates, mesh: Mesh | None = None
) -> Float[AnyArray, "scores m"]:
    members = active_members(model)
    votes = votes_on(model, members, new, mesh)
    return contributions(model, members, votes).sum(axis=0) + baseline(model, new)


def precision_of(model: Model) -> AbstractContextManager[Any]:
    """Lets a float64 model compute in float64 in a process that has not enabled it."""
    return jax.enable_x64(True) if origin_of(model).cases.dtype == "float64" else nullcontext()


def _chosen(model: Model, along_path: AnyArray) -> AnyArray:
    return namespace(along_path, model.index).asarray(along_path)[model.index]


def active_members(model: Model) -> Int[np.ndarray, " active"]:
    if is_traced(model):
        return np.arange(len(model.ensemble))
    return np.flatnonzero(np.atleast_2d(_chosen(model, model.path.coef)).any(axis=0))


def votes_on(
    model: Model, members: Int[np.ndarray, " active"], new: Covariates, mesh: Mesh | None = None
) -> Float[AnyArray, "active G m"]:
    if not len(members):
        return np.zeros((0, origin_of(model).cases.n_classes, n_cases(new)))
    with precision_of(model):
        votes = checked_votes(origin_of(model).cases, model.ensemble, members, new, mesh)
    return votes if is_traced(votes) else votes.astype(np.float64)


def contributions(
    model: Model, members: Int[np.ndarray, " active"], votes: Float[AnyArray, "active G m"]
) -> Float[AnyArray, "active scores m"]:
    """Each member's part of the log odds or, where votes are averaged, of the probabilities."""
    coef = _chosen(model, model.path.coef).reshape(-1, len(model.scale))
    weights = (coef / model.scale[None]).T[members]
    is_logit = origin_of(model).recipe.method == "logit"
    return weights[:, :, None] * (
        contrasts(votes, origin_of(model).recipe.ordinal) if is_logit else votes
    )


def baseline(model: Model, new: Covariates) -> Float[AnyArray, "scores m"]:
    """The part that does not come from neighbours: intercepts, unpenalised terms and offsets."""
    if origin_of(model).recipe.method != "logit":
        return np.zeros((origin_of(model).cases.n_classes, 1))
    slopes, intercept = _chosen(model, model.path.term_coef), _chosen(model, model.path.intercept)
    cases = origin_of(model).cases
    fitted = intercept[:, None] + (slopes[:, None] * cases.terms(new)[None]).sum(axis=2)
    return fitted if (offsets := cases.offsets(new)) is None else fitted + offsets.T


def probabilities(model: Model, scores: Float[AnyArray, "scores m"]) -> Float[AnyArray, "G m"]:
    if origin_of(model).recipe.method != "logit":
        return scores / scores.sum(axis=0, keepdims=True)
    return namespace(scores).exp(log_probabilities(scores, origin_of(model).recipe.ordinal))
