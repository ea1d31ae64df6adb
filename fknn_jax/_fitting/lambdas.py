"""The lambdas of a path that the user has not given."""

import numpy as np
from jaxtyping import Float

from fknn_jax._fitting.columns import Columns

DEFAULT_SHARE = 0.03
SHARE_STEPS = 8
"""The lambdas on the way down to a fixed share of lambda max."""


def lambdas_below(
    top: float, columns: Columns, select: str | float | None
) -> Float[np.ndarray, " L"]:
    """From lambda max down to the share `select` of it, or far enough for a criterion to choose."""
    if np.isnan(top):
        raise RuntimeError("the fit of the unpenalised terms and members alone did not converge")
    weights = columns.data.weights
    if len(columns.term_mean) and 0 < top * columns.factors.min() < 1e-6 * weights.sum():
        raise ValueError(
            "the unpenalised covariates alone separate the classes, so the curves' part cannot be "
            "told from theirs"
        )
    top = top or 1.0  # No member helps, so every lambda gives the same model.
    if not isinstance(select, str):
        return np.geomspace(top, top * float(select or 1), SHARE_STEPS)
    few_cases = np.count_nonzero(weights) < len(columns.of_member)
    return np.geomspace(top, top / (100 if few_cases else 1000), 50)
