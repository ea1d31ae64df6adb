"""Narrowing a fit down to a few named features."""

from dataclasses import replace

import numpy as np

from fknn_jax._ensemble.members import distance_numbers
from fknn_jax._fitting.columns import Columns, distinct_members
from fknn_jax._fitting.solving import weights_at_default
from fknn_jax._model.model import Recipe


def narrowed(columns: Columns, recipe: Recipe) -> Columns:
    """Only the `max_features` distances with the most weight, if that is given.

    Distances that say the same split their weight, and would all be dropped at once. So it keeps
    four times as many first, and then twice as many, with a new fit each time.
    """
    if recipe.max_features is None:
        return columns
    of_member = distance_numbers(columns.ensemble)
    feature = of_member[distinct_members(columns.ensemble)]
    for size in recipe.max_features * np.array([4, 2, 1]):
        if len(usable := np.unique(feature[np.isfinite(columns.factors)])) > size:
            weights = np.bincount(feature, weights_at_default(columns, recipe))[usable]
            kept = np.isin(feature, usable[np.argsort(-weights, kind="stable")[:size]])
            columns = replace(columns, factors=np.where(kept, columns.factors, np.inf))
    # Members that share a column by accident would each be listed, so the first takes it all.
    share = columns.share * (feature[columns.of_member] == of_member)
    share /= np.maximum(np.bincount(columns.of_member, share), 1e-30)[columns.of_member]
    return replace(columns, share=share)
