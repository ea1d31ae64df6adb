"""Finding the variable that changes most clearly with a numeric response, and by how much."""

import numpy as np
from jaxtyping import Float

from fknn_jax._explanation.differences import Difference
from fknn_jax._inputs.cases import Cases


def clearest_trend(
    values: Float[np.ndarray, "F n"], cases: Cases, n_comparisons: int
) -> Difference:
    """Find the row of `values` that is most strongly correlated with the response.

    The result's `size` is the change of that row per unit of the response, and its `higher` is the
    half of the cases in which the row is higher. The interval is cluster-robust, so that a group
    counts as one sample, and has a Bonferroni correction for `n_comparisons` variables.
    """
    from scipy.special import stdtrit  # Slow to import.

    assert cases.response is not None
    scale, present = np.abs(values).max() or 1, cases.present
    x, y = values[:, present].astype(np.float64) / scale, cases.response.fractions[present]
    x, y = x - x.mean(axis=1, keepdims=True), y - y.mean()
    spread = np.linalg.norm(x, axis=1)
    # The floor damps nearly constant rows.
    correlations = x @ y / ((spread + 0.01 * spread.mean() + 1e-12) * np.linalg.norm(y))
    row = int(np.abs(correlations).argmax())
    slope, freedom = x[row] @ y / (y @ y), int(cases.n_groups) - 2
    half_width = np.inf
    if freedom > 0:
        by_group = np.bincount(cases.group_codes[present], y * (x[row] - slope * y))
        error = np.linalg.norm(by_group) / (y @ y) * np.sqrt(1 + 2 / freedom)
        half_width = -stdtrit(freedom, 0.025 / n_comparisons) * error
    size, half_width = np.multiply([abs(slope), half_width], scale / cases.response.range).tolist()
    higher, interval = int(slope < 0), (size - half_width, size + half_width)
    return Difference(row, higher, 1 - higher, float(abs(correlations[row])), size, interval)
