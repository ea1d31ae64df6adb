"""Predicting with a fitted model."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from fknn_jax._ensemble.names import names_in
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._logit.likelihood import contrasts, expected_targets
from fknn_jax._logit.records import Path, fixed_odds
from fknn_jax._model.model import (
    Model,
    Training,
    checked_model,
    is_regression,
    require_classes,
    require_path,
    training_of,
)
from fknn_jax._model.outliers import warn_of_new_categories, warn_of_outliers
from fknn_jax._model.shift import warn_of_shift
from fknn_jax._model.status import ConvergenceWarning
from fknn_jax._neighbours.posteriors import check_votes, read_temperature
from fknn_jax._neighbours.search import search_votes
from fknn_jax._runtime.arrays import AnyArray, einsum, is_traced, namespace, stop_gradient
from fknn_jax._runtime.checks import warn
from fknn_jax._runtime.progress import progress
from fknn_jax._runtime.sizes import QUERIES_IN_MEMORY
from fknn_jax._runtime.split import Split


def predict_proba(
    model: Model,
    x: Any,
    *,
    grid: Any = None,
    mesh: Mesh | None = None,
    temperature: float | None = None,
) -> Float[AnyArray, "m G"]:
    """Predict the class probabilities of new cases.

    Only members with nonzero weight are computed, and a case's prediction does not depend on the
    other cases in its batch. The function can be traced. If the model is traced too, every member
    is computed, and a model that has not `converged` gives NaN.

    Args:
        model: A model from `fit`, `fit_simple`, `fit_kernel` or `load`.
        x: The new cases, in the same form as the training data.
        grid: The grid of the new curves, which is checked against the model's. Without it, curves
            of the right length are assumed to be on the model's grid.
        mesh: The devices among which the cases are split.
        temperature: If above 0, the neighbours' votes are smoothed as in `posteriors`, so that the
            probabilities have a gradient with respect to `x`.

    Returns:
        An array of shape (m, G), with a row for each case and columns in the order of
        `model.classes`.

    Warns:
        ShiftWarning: The new cases as a whole differ from the training cases. This is not checked
            under a trace.
        OutlierWarning: Single new cases lie far outside the training data. This is not checked
            under a trace either.
    """
    model = checked_model(model, allow_traced=True)
    require_classes(model, "predict_proba", "use predict or predict_interval")
    return _predict(model, chosen_fit(model), x, grid, mesh, temperature)[0]


def predict(
    model: Model,
    x: Any,
    *,
    grid: Any = None,
    mesh: Mesh | None = None,
    temperature: float | None = None,
) -> np.ndarray:
    """Predict the most probable class of each new case, or its response.

    Args:
        model: A model from `fit`, `regress`, `fit_simple`, `fit_kernel` or `load`.
        x: The new cases, in the same form as the training data.
        grid: The grid of the new curves, which is checked against the model's.
        mesh: The devices among which the cases are split.
        temperature: If above 0, the neighbours' votes are smoothed as in `posteriors`, so that a
            predicted response has a gradient with respect to `x`.

    Returns:
        A number for each case if the model is from `regress`, and otherwise a label from
        `model.classes`. Under a trace the labels must be numbers or booleans, and a case with NaN
        probabilities gets -1, or a number below all labels if any label is negative. Boolean labels
        have no such marker.
    """
    model = checked_model(model, allow_traced=True)
    found = _predict(model, chosen_fit(model), x, grid, mesh, temperature)[0]
    if is_regression(model):
        return found
    classes = model.classes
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
    """Predict the class probabilities of new cases at every penalty strength in `model.path`.

    The neighbours are searched only once. The function takes the same arguments as `predict_proba`,
    and can also be traced.

    Returns:
        An array of shape (L, m, G), indexed by lambda, case and class. For a model from `regress`
        it has the predicted responses, and the shape (L, m).

    Warns:
        ConvergenceWarning: Some lambdas did not converge, so their probabilities are NaN.
    """
    model = checked_model(model, allow_traced=True)
    require_path(model)
    if not is_traced(model.path):
        failed = np.count_nonzero(~model.path.converged)
        if failed:
            warn(f"{failed} lambdas did not converge, and predict NaN", ConvergenceWarning)
    return _predict(model, model.path, x, grid, mesh, temperature)


def _predict(
    model: Model, path: Path, x: Any, grid: Any, mesh: Mesh | None, temperature: Any
) -> Float[AnyArray, "L m G"]:
    """Check the new cases `x`, and return their class probabilities or predicted responses at each
    lambda of `path`.

    Outside a trace it also warns if the new cases differ from the training cases.
    """
    new = _training(model).cases.read_new(x, grid)
    default_dtype = jax.dtypes.canonicalize_dtype(float)
    with precision_of(model):
        scores = _scores(model, path, new, mesh, read_temperature(temperature))
        found = probabilities(model, scores.swapaxes(0, 1)).transpose(1, 2, 0)
        found = namespace(found).where(path.converged[:, None, None], found, np.nan)
        if response := _training(model).cases.response:
            found = response.in_units(found)
        if is_traced(found):
            return found.astype(default_dtype)
    sources = {model.ensemble.members[i].covariate for i in active_members(model, path).tolist()}
    used = {name for source in sources for name in names_in(source)}
    warn_of_new_categories(used, new)
    if not warn_of_shift(model, used, new):
        warn_of_outliers(model, used, new)
    return found


def scores_of(model: Model, new: Covariates) -> Float[AnyArray, "scores m"]:
    """Return the log odds of the cases `new` at the model's chosen lambda.

    For `fit_simple` and `fit_kernel` models, which average votes without a logit, it returns the
    class probabilities instead.
    """
    return _scores(model, chosen_fit(model), new, None, None)[0]


def _scores(
    model: Model, path: Path, new: Covariates, mesh: Mesh | None, temperature: AnyArray | None
) -> Float[AnyArray, "L scores m"]:
    """Return the log odds of the cases `new` at each lambda of `path`.

    For models that average votes without a logit, it returns the class probabilities instead.
    Outside a trace, the cases are processed in chunks to limit memory.
    """
    members = active_members(model, path)
    weights = _weights(model, path, members)

    def weighted_votes(part: Covariates, first: int = 0, mesh: Mesh | None = None) -> AnyArray:
        votes = votes_on(model, members, part, mesh, first, temperature)
        product: Any = einsum if is_traced(weights, votes) else np.einsum
        if is_traced(weights):
            # Members of weight 0 are computed too, and their NaN votes must not reach the sum.
            xp, unused = namespace(weights), (weights == 0).all(axis=(0, 1))[:, None, None]
            votes = xp.where(unused & xp.isnan(votes), 0, votes)
        if weights.shape[1] > 1:
            return product("lhp,phm->lhm", weights, _vote_contrasts(model, votes))
        return _vote_contrasts(model, product("lp,pgm->lgm", weights[:, 0], votes))

    def in_chunks(rows: Int[np.ndarray, " share"]) -> Float[np.ndarray, "L scores share"]:
        results = []
        chunks = np.split(rows, range(QUERIES_IN_MEMORY, len(rows), QUERIES_IN_MEMORY))
        for chunk in progress(chunks, len(chunks), "Predicting"):
            part = rows_of(new, slice(chunk[0], chunk[-1] + 1))
            results.append(weighted_votes(part, first=chunk[0]))
        return np.dstack(results)

    if is_traced(model, new, temperature):
        return weighted_votes(new, mesh=mesh) + baseline(model, path, new)
    if temperature is not None and mesh is not None:
        raise ValueError("a mesh cannot be combined with a temperature")
    split = Split(n_cases(new), mesh)
    return split.gathered(split.map(in_chunks)) + baseline(model, path, new)


def _training(model: Model) -> Training:
    return training_of(model, allow_traced=True)


def precision_of(model: Model) -> AbstractContextManager[Any]:
    """Return a context manager that enables JAX's 64-bit mode if the model was fitted in float64.

    Such a model then predicts in float64 even in a process that has not enabled that mode.
    """
    return jax.enable_x64(True) if _training(model).cases.dtype == "float64" else nullcontext()


def chosen_fit(model: Model) -> Path:
    """Return the model's coefficients at its chosen lambda, as a `Path` of length 1."""
    model = checked_model(model, allow_traced=True)
    fit = jax.tree.map(
        lambda a: namespace(a, model.index).asarray(a)[model.index][None], model.path
    )
    return replace(fit, converged=fit.converged & model.converged)


def active_members(model: Model, path: Path) -> Int[np.ndarray, " active"]:
    """Return the indices of the ensemble members that have nonzero weight anywhere on `path`.

    If the path is traced its weights are unknown, so all members that could have weight are
    returned.
    """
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
    """Return the k-NN votes of the given members for the cases `new`.

    A vote is the share of a case's nearest training cases that belong to each class. If `new` is a
    chunk of a larger batch, `first` is the index of its first case, for use in error messages.
    """
    cases = _training(model).cases
    if not len(members):
        return np.zeros((0, cases.n_classes, n_cases(new)))
    if temperature is None:  # Exact votes count as constants in a gradient.
        cases = stop_gradient(cases)
    with precision_of(model):
        votes = search_votes(cases, model.ensemble, members, new, mesh, temperature)
    return check_votes(votes, model.ensemble, members, first=first)


def contributions(
    model: Model, members: Int[np.ndarray, " active"], votes: Float[AnyArray, "active G m"]
) -> Float[AnyArray, "active scores m"]:
    """Return each given member's additive contribution to the log odds, from its `votes`.

    For models that average votes without a logit, these are contributions to the probabilities.
    """
    weights = _weights(model, chosen_fit(model), members)[0]
    return weights.T[:, :, None] * _vote_contrasts(model, votes)


def _weights(
    model: Model, path: Path, members: Int[np.ndarray, " active"]
) -> Float[AnyArray, "L #scores active"]:
    """Return the coefficients of `members` at each lambda of `path`, divided by the scales by which
    the fit standardised their votes, so that they apply to unscaled votes.
    """
    xp = namespace(path.coef, model.scale)
    coef = xp.asarray(path.coef).reshape(len(path.coef), -1, len(model.ensemble))
    weights = (coef / xp.asarray(model.scale)[None, None])[:, :, members]
    return weights if is_traced(weights) else weights.astype(np.float64)


def _vote_contrasts(model: Model, votes: Float[AnyArray, "p G m"]) -> Float[AnyArray, "p scores m"]:
    """Return the predictors of the logit: each class's votes minus those of the reference class, or
    of all higher classes in an ordinal model. Models without a logit use the votes unchanged.
    """
    recipe = _training(model).recipe
    if not is_traced(votes):
        votes = votes.astype(np.float64)
    return contrasts(votes, recipe.ordinal) if recipe.has_path else votes


def baseline(model: Model, path: Path, new: Covariates) -> Float[AnyArray, "L scores m"]:
    """Return the part of the log odds of the cases `new` that does not come from the k-NN votes:
    intercepts, unpenalised covariates and offsets. It is 0 for models without a logit.
    """
    cases = _training(model).cases
    if not _training(model).recipe.has_path:
        return np.zeros((1, cases.n_classes, 1))
    return fixed_odds(path, cases.terms(new), cases.offsets(new))


def probabilities(model: Model, scores: Float[AnyArray, "scores ..."]) -> Float[AnyArray, "G ..."]:
    """Convert `scores`, which are log odds, to class probabilities along the first axis.

    For a model without a logit they are averaged votes, and are only normalised to sum to 1. For
    a numeric response, the result is a mixture of the highest and the lowest response.
    """
    recipe = _training(model).recipe
    if not recipe.has_path:
        return scores / scores.sum(axis=0, keepdims=True)
    return expected_targets(scores, recipe.ordinal, recipe.method == "least_squares")
