"""What each feature contributes to a distance. The parts are signed, and about 0 for noise."""

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.cases import Cases

NEIGHBOURS = 5
ASKED = 256
"""The cases whose neighbours are looked at."""


def parts_of_variance(
    loadings: Float[np.ndarray, "K F"], features: Float[np.ndarray, "F n"], cases: Cases
) -> Float[np.ndarray, " F"]:
    """Pratt's measure: a coefficient times its feature's covariance with the result."""
    x, loadings = features[: loadings.shape[1], cases.present], loadings[:, : len(features)]
    x = x - x.mean(axis=1, keepdims=True)
    return (loadings * (loadings @ x @ x.T)).sum(axis=0)


def parts_of_margin(features: Float[np.ndarray, "F n"], cases: Cases) -> Float[np.ndarray, " F"]:
    """How much further, in squares, the nearest cases of other classes are than those of the own.

    This is Kononenko's ReliefF. Unlike a comparison of class means, it also credits features that
    tell the classes apart only together.
    """
    present = cases.present
    x, codes, units = (
        features[:, present].astype(np.float64),
        cases.codes[present],
        cases.group_codes[present],
    )
    x -= x.mean(axis=1, keepdims=True)
    asked = np.argsort(codes, kind="stable")[:: -(-len(codes) // ASKED)]
    squares = (x**2).sum(axis=0) - 2 * x[:, asked].T @ x
    squares[units[asked, None] == units] = np.inf

    nearest = np.zeros(squares.shape, bool)
    for own in (codes == code for code in np.unique(codes)):
        radius = np.sort(squares[:, own], axis=1)[:, :NEIGHBOURS][:, -1:]
        nearest[:, own] = (squares[:, own] <= radius) & np.isfinite(squares[:, own])
    same = codes[asked, None] == codes
    hits, misses = (
        a / np.maximum(a.sum(axis=1, keepdims=True), 1) for a in (nearest & same, nearest & ~same)
    )
    signs = (misses - hits) * (hits.any(axis=1) & misses.any(axis=1))[:, None]
    # Each row of the signs adds up to 0, so the asked cases' own squares drop out.
    return x**2 @ signs.sum(axis=0) - 2 * (x[:, asked] * (x @ signs.T)).sum(axis=1)
