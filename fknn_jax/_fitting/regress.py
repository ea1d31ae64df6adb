"""The public function `regress`, which runs the pipeline of `fit` on a numeric response."""

from collections.abc import Sequence
from typing import Any

import jax

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.fit import fitted
from fknn_jax._fitting.options import read_recipe
from fknn_jax._inputs.training_data import read_cases
from fknn_jax._logit.interface import MAX_ITER, TOL
from fknn_jax._logit.penalties import Penalty
from fknn_jax._model.model import Model
from fknn_jax._runtime.arrays import is_traced
from fknn_jax._runtime.checks import refuse_traced


def regress(
    x: Any,
    y: Any,
    *,
    ensemble: Ensemble | None = None,
    penalty: Penalty | None = None,
    select: str | float | None = None,
    grid: Any = None,
    lambdas: Sequence[float] | None = None,
    groups: Any = None,
    weights: Any = None,
    penalty_weights: Any = None,
    screen: bool | None = None,
    folds: int = 5,
    key: Any = 0,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    max_features: int | None = None,
    max_voters: int | None = None,
    test: bool | None = None,
) -> Model:
    """Fit a model that predicts a quantity from curves, and says which of their features it uses.

    Each member of the ensemble estimates the response from one aspect of the curves: as the mean of
    the nearest neighbours, or by a `Regression`. Nonnegative lasso weights, fitted to the members'
    leave-one-out estimates by least squares, combine them.

    `regress(x, y)` needs no tuning. It works under `jit`, `vmap` and `grad` as `fit` does, and `y`
    may be traced, but has no gradient. The arguments that are not listed here are those of `fit`.

    Args:
        x: The training curves, and any numbers and categories, in any form that `fit` takes.
        y: The response, with one finite number for each case.
        ensemble: The members. By default they are chosen to suit the data.
        penalty: A `Lasso`, or your own `Penalty` with one weight per member. The default is
            `Lasso(ridge=100)`. Passing one changes the defaults of `screen` and `test` to `False`,
            which gives a plain nonnegative lasso.
        select: How lambda is chosen, as in `fit`. Cross-validation minimises the mean squared
            error. The default is 0.01 of lambda max, or "aic" if `lambdas` is given.
        screen: Whether each member's penalty grows with its left-out error, and the penalty's
            shrinkage towards the mean is undone afterwards.
        test: Whether to run a permutation test of the hypothesis that the curves are unrelated to
            the response. If it is not rejected at 5%, the model predicts about the mean.

    Returns:
        The fitted model, for `predict`, `predict_interval`, `features` and `validate`.

    Warns:
        WeakSignalWarning: The permutation test found no evidence that the curves are related to the
            response.

    Raises:
        ValueError: The input cannot be used, for example because the response is missing, constant
            or text. The message says why.
    """
    refuse_traced("regress", grid=grid, tol=tol, folds=folds, max_iter=max_iter)
    refuse_traced("regress", option=(screen, test), size=(max_features, max_voters))
    cases = read_cases(
        x, _without_gradient(y) if is_traced(y) else y, grid, groups, weights, numeric_response=True
    )
    recipe = read_recipe(
        cases,
        ensemble,
        penalty=penalty,
        select=select,
        lambdas=lambdas,
        key=key,
        screen=screen,
        test=test,
        folds=folds,
        tol=tol,
        max_iter=max_iter,
        max_features=max_features,
        max_voters=max_voters,
    )
    return fitted(cases, ensemble, recipe, penalty_weights)


@jax.custom_jvp
def _without_gradient(y: Any) -> Any:
    """Return `y`, but refuse a derivative, which would silently miss the members' estimates."""
    return y


@_without_gradient.defjvp
def _refuse_tangent(primals: Any, tangents: Any) -> Any:
    raise TypeError("regress has no gradient with respect to y; use jax.lax.stop_gradient(y)")
