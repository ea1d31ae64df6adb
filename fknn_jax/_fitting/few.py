"""Narrowing a fit down to a few named features."""

from dataclasses import replace

import numpy as np
from jaxtyping import Int

from fknn_jax._ensemble.members import Ensemble
from fknn_jax._fitting.columns import Columns, distinct_members
from fknn_jax._fitting.lambdas import DEFAULT_SHARE
from fknn_jax._fitting.solving import whole_path
from fknn_jax._model.features import distance_of
from fknn_jax._model.model import Recipe


def narrowed(columns: Columns, recipe: Recipe) -> Columns:
    """Only the `max_features` features with the most weight in a fit on all, if that is given."""
    if recipe.max_features is None:
        return columns
    of_member = _feature_numbers(columns.ensemble)
    feature, factors = of_member[distinct_members(columns.ensemble)], columns.factors
    if len(usable := np.unique(feature[np.isfinite(factors)])) > recipe.max_features:
        path = whole_path(columns, replace(recipe, select=DEFAULT_SHARE, lambdas=None, relax=1.0))
        if not path.converged[-1]:
            raise RuntimeError(
                "the fit that ranks the features did not converge; raise max_iter or tol"
            )
        weights = np.bincount(feature, np.atleast_2d(path.coef[-1]).sum(axis=0))[usable]
        kept = usable[np.argsort(-weights, kind="stable")[: recipe.max_features]]
        factors = np.where(np.isin(feature, kept), factors, np.inf)
    # Members that share a column by accident would each be listed, so the first takes it all.
    share = columns.share * (feature[columns.of_member] == of_member)
    share /= np.maximum(np.bincount(columns.of_member, share), 1e-30)[columns.of_member]
    return replace(columns, factors=factors, share=share)


def _feature_numbers(ensemble: Ensemble) -> Int[np.ndarray, " p"]:
    numbers: dict[tuple[object, ...], int] = {}
    return np.array(
        [numbers.setdefault(distance_of(member), len(numbers)) for member in ensemble.members]
    )
