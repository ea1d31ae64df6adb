"""Measuring how important the parts of the curves that a model relies on, such as the slope in one
window, are in the refits of a cross-validation.
"""

import numpy as np
from jaxtyping import Float

from fknn_jax._explanation.features import ModelFeature
from fknn_jax._explanation.grouping import matching_region, regions_of
from fknn_jax._model.model import Model


def rfi_by_feature(
    model: Model, ranked: tuple[ModelFeature, ...], rfi: Float[np.ndarray, "folds p"]
) -> Float[np.ndarray, "folds features"]:
    """Return the percentage of the weight that each of a model's features has in each fold's fit.

    A feature, as listed in `ranked`, is a set of ensemble members that compare the same part of the
    curves. `rfi` has each member's percentage of the weight in each fold.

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
