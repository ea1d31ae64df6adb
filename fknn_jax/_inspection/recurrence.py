"""Finding a model's features again among the members that the fits of its folds have chosen."""

import numpy as np
from jaxtyping import Float

from fknn_jax._explanation.features import ModelFeature
from fknn_jax._explanation.grouping import matching_region, regions_of
from fknn_jax._model.model import Model


def rfi_by_feature(
    model: Model, ranked: tuple[ModelFeature, ...], rfi: Float[np.ndarray, "folds p"]
) -> Float[np.ndarray, "folds features"]:
    """Sum each fold's member importances `rfi` into the features `ranked` of the full model.

    A member that has weight only in a fold counts for the first feature that compares the same part
    of the curves, and for no feature if there is none.
    """
    totals = np.zeros((len(rfi), len(ranked)))
    column_of = {
        index: column for column, feature in enumerate(ranked) for index in feature.members
    }
    used = np.flatnonzero(rfi.any(axis=0)).tolist() if ranked else []
    regions = regions_of(model, [*{*used, *column_of}])
    feature_regions = [
        regions[feature.members[0]]._replace(span=feature.span) for feature in ranked
    ]
    for index in used:
        column = column_of.get(index)
        if column is None:
            column = matching_region(model, regions[index], feature_regions)
        if column is not None:
            totals[:, column] += rfi[:, index]
    return totals
