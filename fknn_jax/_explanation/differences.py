"""The clearest of many differences between two class means, with an interval for all at once."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.cases import Cases


class Difference(NamedTuple):
    row: int
    higher: int
    lower: int
    clarity: float
    """In standard errors, about."""
    size: float
    interval: tuple[float, float]


def clearest(values: Float[np.ndarray, "F n"], cases: Cases, tried: int) -> Difference:
    """`tried` is the number of such rows that could have come up, in the fit or here."""
    codes, groups = cases.voting_codes, cases.groups_by_class
    unit = np.abs(values).max() or 1
    values, present = values.astype(np.float64) / unit, np.flatnonzero(groups)
    means = np.stack([values[:, codes == code].mean(axis=1) for code in present])
    spread = (values[:, codes >= 0] - means[np.searchsorted(present, codes[codes >= 0])].T).std(
        axis=1
    )
    means /= spread + 0.01 * spread.mean() + 1e-12

    def against_all(own: int) -> Float[np.ndarray, "G F"]:
        return (means[own] - means) / np.sqrt(1 / groups[present[own]] + 1 / groups[present, None])

    best = np.argmax([against_all(own).max() for own in range(len(present))])
    other, row = np.unravel_index((clarity := against_all(int(best))).argmax(), clarity.shape)
    pair = int(present[best]), int(present[other if other != best else best - 1])
    pairs = len(present) * (len(present) - 1) // 2
    size, reach = np.multiply(
        unit, _estimate(values[row], cases, pair, 0.05 / (tried * pairs))
    ).tolist()
    return Difference(int(row), *pair, float(clarity.max()), size, (size - reach, size + reach))


def _estimate(
    values: Float[np.ndarray, " n"], cases: Cases, pair: tuple[int, int], alpha: float
) -> tuple[float, float]:
    """The difference, and the reach of Welch's interval with the errors summed by group."""
    from scipy.special import stdtrit  # Slow to import.

    inside = cases.voting_codes == np.array(pair)[:, None]
    shares = inside / inside.sum(axis=1, keepdims=True)
    means = shares @ values
    sizes, errors = (
        np.array([np.bincount(cases.group_codes, own) for own in rows])
        for rows in (shares, shares * (values - means[:, None]))
    )
    free = 1 / (sizes**2).sum(axis=1) - 1  # The groups less one, and fewer if their sizes differ.
    if free.min() < 1e-6:
        return means[0] - means[1], np.inf
    errors *= np.sqrt(1 + 1 / free)[:, None]
    variances = (errors**2).sum(axis=1) + 1e-100
    freedom = min(variances.sum() ** 2 / (variances**2 / free).sum(), sizes.any(axis=0).sum() - 1)
    return means[0] - means[1], -stdtrit(freedom, alpha / 2) * np.linalg.norm(errors[0] - errors[1])
