"""Telling members that know something from those that agree with the labels by chance."""

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.cases import Cases


def screening_factors(
    votes: Float[np.ndarray, "columns G n"], cases: Cases
) -> Float[np.ndarray, " columns"]:
    """Penalty weights from each member's own score test: 1 if it is clear, infinite if it is noise.

    Among thousands of members, some fit the labels by chance. The largest of p null statistics is
    about √(2 log p), and the factor is the inverse of the James–Stein shrinkage at that level.
    """
    weights = (cases.weights / cases.weights.sum()).astype(votes.dtype)
    labels = np.eye(cases.n_classes, dtype=votes.dtype)[cases.codes].T
    labels, votes = (a - (a @ weights)[..., None] for a in (labels, votes))
    score = np.einsum("pgn,gn->p", votes, labels * weights)
    variance = np.einsum("pgn,pgn->pn", (labels * weights) @ labels.T @ votes, votes) @ weights**2
    z = score / np.sqrt(np.maximum(variance, 1e-20))
    if not (z > 0).any():
        return np.ones(len(z))
    level = min(np.sqrt(2 * np.log(len(z))), 0.7 * z.max())  # The best members always pass.
    passed = z > 1.001 * level
    return np.where(passed, 1 / (1 - (level / np.where(passed, z, np.inf)) ** 2), np.inf)
