"""Narrowing a fit down to a few named features."""

from dataclasses import replace

import numpy as np

from fknn_jax._ensemble.members import distance_numbers
from fknn_jax._fitting.columns import Columns, distinct_members
from fknn_jax._fitting.solving import weights_at_default
from fknn_jax._model.model import Recipe


def narrowed(columns: Columns, recipe: Recipe) -> Columns:
    """Only the `max_features` features with the most weight in a fit on all, if that is given."""
    if recipe.max_features is None:
        return columns
    of_member = distance_numbers(columns.ensemble)
    feature, factors = of_member[distinct_members(columns.ensemble)], columns.factors
    if len(usable := np.unique(feature[np.isfinite(factors)])) > recipe.max_features:
        weights = np.bincount(feature, weights_at_default(columns, recipe))[usable]
        kept = usable[np.argsort(-weights, kind="stable")[: recipe.max_features]]
        factors = np.where(np.isin(feature, kept), factors, np.inf)
    # Members that share a column by accident would each be listed, so the first takes it all.
    share = columns.share * (feature[columns.of_member] == of_member)
    share /= np.maximum(np.bincount(columns.of_member, share), 1e-30)[columns.of_member]
    return replace(columns, factors=factors, share=share)
