"""Scores for how much each coordinate of a feature vector helps a distance to separate the classes.

The scores can be negative, and are about 0 for a coordinate that is only noise.
"""

import math

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.cases import Cases

NEIGHBOURS = 5
"""The number of nearest cases of each class that a case is compared with in ReliefF, the method
that scores how well each entry of a feature vector separates the classes.

More make the scores steadier, but less sensitive to local differences between the classes.
"""
MAX_QUERIES = 256
"""The largest number of cases whose neighbours are examined by ReliefF, the method that scores how
well each entry of a feature vector separates the classes.

More make the scores steadier, at a proportional cost in time and memory.
"""


def variance_shares(
    loadings: Float[np.ndarray, "K F"], features: Float[np.ndarray, "F n"], cases: Cases
) -> Float[np.ndarray, " F"]:
    """Split the variance of the projection `loadings @ features` among the F input variables.

    `features` has a row for each variable and a column for each case. This is Pratt's measure: a
    variable's coefficient times its covariance with the projection, here summed over the K
    components and not divided by the number of cases.
    """
    x, loadings = features[: loadings.shape[1], cases.present], loadings[:, : len(features)]
    x = x - x.mean(axis=1, keepdims=True)
    return (loadings * (loadings @ x @ x.T)).sum(axis=0)


def relieff_scores(features: Float[np.ndarray, "F n"], cases: Cases) -> Float[np.ndarray, " F"]:
    """Return the ReliefF score (Kononenko) of each variable, which is a row of `features`.

    The score says how much more a case differs in that variable, by squared differences, from its
    nearest neighbours of other classes than from those of its class. Unlike a comparison of class
    means, it also detects variables that separate the classes only in combination.
    """
    present = cases.present
    x = features[:, present].astype(np.float64)
    codes, groups = cases.codes[present], cases.group_codes[present]
    x -= x.mean(axis=1, keepdims=True)
    stride = math.ceil(len(codes) / MAX_QUERIES)
    queries = np.argsort(codes, kind="stable")[::stride]  # A sample that is stratified by class.
    # Squared distances, less each query's squared norm, which does not affect their order.
    squares = (x**2).sum(axis=0) - 2 * x[:, queries].T @ x
    squares[groups[queries, None] == groups] = np.inf

    nearest = np.zeros(squares.shape, bool)
    for code in np.unique(codes):
        in_class = codes == code
        radius = np.sort(squares[:, in_class], axis=1)[:, :NEIGHBOURS][:, -1:]
        nearest[:, in_class] = (squares[:, in_class] <= radius) & np.isfinite(squares[:, in_class])
    same = codes[queries, None] == codes
    hits, misses = (
        a / np.maximum(a.sum(axis=1, keepdims=True), 1) for a in (nearest & same, nearest & ~same)
    )
    signs = (misses - hits) * (hits.any(axis=1) & misses.any(axis=1))[:, None]
    # Each row of the signs adds up to 0, so the squared features of the queries cancel.
    return x**2 @ signs.sum(axis=0) - 2 * (x[:, queries] * (x @ signs.T)).sum(axis=1)
