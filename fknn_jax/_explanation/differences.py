"""Finding the most significant of many differences between class means, with a simultaneous
confidence interval (Welch's, with a Bonferroni correction)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.cases import Cases

Pair = tuple[int, int]
"""The codes of two classes, which are their indices in `model.classes`."""


class Difference(NamedTuple):
    """A difference between the means of two classes in one of several measured variables."""

    row: int
    """The index of the variable (the row of the input matrix) in which the classes differ."""
    higher: int
    """The index in `model.classes` of the class with the higher mean."""
    lower: int
    """The index in `model.classes` of the class with the lower mean."""
    statistic: float
    """The difference of the means divided by its approximate standard error, like a t statistic."""
    size: float
    """The difference of the two class means, in the units of the data."""
    interval: tuple[float, float]
    """A 95% confidence interval for the difference of the means, with a Bonferroni correction."""

    @property
    def is_clear(self) -> bool:
        """Whether the confidence interval for the difference of the two class means excludes 0."""
        return self.interval[0] > 0


def most_significant_difference(
    values: Float[np.ndarray, "F n"], cases: Cases, n_comparisons: int, among: Pair | None = None
) -> Difference:
    """Find the row of `values` and the two classes whose means differ by the most standard errors.

    `values` has a row for each variable and a column for each case. `n_comparisons` is the number
    of variables that could have been selected, here or earlier in the fit. The interval has a
    Bonferroni correction for that many variables times all class pairs. With `among`, only those
    two classes are compared. The correction still counts all pairs, because the pair may have been
    chosen after a look at the data.
    """
    codes, group_counts = cases.voting_codes, cases.groups_by_class
    scale = np.abs(values).max() or 1
    values, present = values.astype(np.float64) / scale, np.flatnonzero(group_counts)
    n_pairs = len(present) * (len(present) - 1) // 2
    if among:
        codes, present = np.where(np.isin(codes, among), codes, -1), np.sort(among)
    means = np.stack([values[:, codes == code].mean(axis=1) for code in present])
    residuals = values[:, codes >= 0] - means[np.searchsorted(present, codes[codes >= 0])].T
    spread = residuals.std(axis=1)
    means /= spread + 0.01 * spread.mean() + 1e-12  # The floor damps nearly constant rows.

    def statistics_for(index: int) -> Float[np.ndarray, "G F"]:
        """Return the t statistics for the mean of class `present[index]` minus that of each class
        (rows), in each measured variable (columns)."""
        error = np.sqrt(1 / group_counts[present[index]] + 1 / group_counts[present, None])
        return (means[index] - means) / error

    higher = np.argmax([statistics_for(index).max() for index in range(len(present))])
    statistics = statistics_for(int(higher))
    lower, row = np.unravel_index(statistics.argmax(), statistics.shape)
    if lower == higher:  # All means are equal, so any other class will do.
        lower = higher - 1
    pair = int(present[higher]), int(present[lower])
    alpha = 0.05 / (n_comparisons * n_pairs)
    size, half_width = np.multiply(scale, _welch_interval(values[row], cases, pair, alpha)).tolist()
    interval = size - half_width, size + half_width
    return Difference(int(row), *pair, float(statistics.max()), size, interval)


def _welch_interval(
    values: Float[np.ndarray, " n"], cases: Cases, pair: Pair, alpha: float
) -> tuple[float, float]:
    """Return the difference of two class means, and the half-width of its 1 − alpha Welch interval.

    The standard error is cluster-robust: residuals are summed within each group of cases, so
    replicates count once, and classes that share groups are compared within them. The half-width
    is infinite if a class has only one group.
    """
    from scipy.special import stdtrit  # Slow to import.

    in_class = cases.voting_codes == np.array(pair)[:, None]
    weights = in_class / in_class.sum(axis=1, keepdims=True)
    means = weights @ values

    def sum_by_group(rows: Float[np.ndarray, "2 n"]) -> Float[np.ndarray, "2 groups"]:
        return np.array([np.bincount(cases.group_codes, row) for row in rows])

    group_weights = sum_by_group(weights)
    errors = sum_by_group(weights * (values - means[:, None]))
    # Each class's degrees of freedom: its groups minus one, or fewer if their sizes differ.
    class_df = 1 / (group_weights**2).sum(axis=1) - 1
    if class_df.min() < 1e-6:
        return means[0] - means[1], np.inf
    errors *= np.sqrt(1 + 1 / class_df)[:, None]
    variances = (errors**2).sum(axis=1) + 1e-100
    satterthwaite_df = variances.sum() ** 2 / (variances**2 / class_df).sum()
    df = min(satterthwaite_df, group_weights.any(axis=0).sum() - 1)
    return means[0] - means[1], -stdtrit(df, alpha / 2) * np.linalg.norm(errors[0] - errors[1])
