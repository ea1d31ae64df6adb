"""Narrowing a fit down to a few named features."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.columns import Columns, distinct_members
from fknn_jax._fitting.solving import SHARE_STEPS, fit_columns, top_lambda
from fknn_jax._model.features import distance_of
from fknn_jax._model.model import Recipe

SHARE = 0.03
"""Of lambda max, in the fit that ranks the features."""


def narrowed(columns: Columns, ensemble: Ensemble, recipe: Recipe) -> Columns:
    """Only the `max_features` features with the most weight in a fit on all."""
    assert recipe.penalty is not None
    assert recipe.max_features is not None
    feature, ranking = _feature_of_column(ensemble), replace(recipe, relax=1.0)
    if len(usable := np.unique(feature[np.isfinite(columns.factors)])) > recipe.max_features:
        top = top_lambda(columns, recipe.penalty) or 1.0
        lambdas = np.geomspace(top, SHARE * top, SHARE_STEPS).astype(columns.factors.dtype)
        [path] = fit_columns([columns], lambdas[None], ranking, None)
        weights = np.bincount(feature, np.atleast_2d(path.coef[-1]).sum(axis=0))[usable]
        kept = usable[np.argsort(-weights, kind="stable")[: recipe.max_features]]
        columns = replace(
            columns, factors=np.where(np.isin(feature, kept), columns.factors, np.inf)
        )
    # Members that share a column by accident would each be listed, so the first takes it all.
    first = feature[columns.of_member] == _feature_of_member(ensemble)
    share = columns.share * first
    return replace(
        columns,
        share=share / np.maximum(np.bincount(columns.of_member, share), 1e-30)[columns.of_member],
    )


def _feature_of_member(ensemble: Ensemble) -> Int[np.ndarray, " p"]:
    numbers: dict[tuple[object, ...], int] = {}
    return np.array(
        [numbers.setdefault(distance_of(member), len(numbers)) for member in ensemble.members]
    )


def _feature_of_column(ensemble: Ensemble) -> Int[np.ndarray, " columns"]:
    return _feature_of_member(ensemble)[distinct_members(ensemble)]
