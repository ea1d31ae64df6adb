"""The AUC, and 95% confidence intervals for it, for proportions, and for a regression's errors.

Cases of one group tend to be right or wrong together. The interval of a proportion or an AUC is
therefore Wilson's, with an effective sample size that is estimated from the variation between
groups (Korn and Graubard).
"""

import numpy as np
from jaxtyping import Bool, Float, Int

Interval = tuple[float, float]

Z = 1.96
"""The normal quantile of a two-sided 95% interval."""
INFLATION_GROUPS = 40
"""The variance of a cross-validated accuracy or AUC is multiplied by 1 + c / (c + number of
groups), where c is this constant, because fits on few groups differ much from fold to fold.

The value was set in simulations. A larger one widens the confidence interval for medium-sized
studies, and with a smaller one the interval misses the true accuracy too often.
"""


def proportion_interval(
    correct: Bool[np.ndarray, " n"], groups: Int[np.ndarray, " n"], refitted: bool, least: int = 0
) -> Interval:
    """Return a 95% interval for the fraction of the predictions that are `correct`.

    `refitted` says whether the predictions come from the folds of a cross-validation, and `least`
    is a lower limit on the effective sample size. Without any prediction the interval is (0, 1).
    """
    if not len(correct):
        return 0.0, 1.0
    share, n_groups = correct.mean(), _effective_groups(groups)
    size = _effective_cases(correct, groups)
    if size is None or n_groups <= 1.5:
        return _wilson(share, n_groups)
    size *= (n_groups - 1) / n_groups * _discount(n_groups - 1, n_groups, refitted)
    return _wilson(share, max(size, least))


def error_intervals(
    errors: Float[np.ndarray, " n"], groups: Int[np.ndarray, " n"], refitted: bool
) -> tuple[Interval, Interval]:
    """Return 95% intervals for the root mean square and for the mean of a regression's `errors`.

    Both are Student's, with standard errors from the variation between groups. The first is
    symmetric on a log scale, since squared errors are skewed. `refitted` says whether the errors
    come from the folds of a cross-validation.
    """
    n_groups = _effective_groups(groups)
    if n_groups <= 1.5:
        return (0.0, np.inf), (-np.inf, np.inf)
    quantile = Z / np.sqrt((n_groups - 1) / n_groups * _discount(n_groups - 1, n_groups, refitted))

    def half_width(values: Float[np.ndarray, " n"]) -> float:
        return quantile * np.linalg.norm(np.bincount(groups, values - values.mean())) / len(values)

    square, mean = np.mean(errors**2), float(errors.mean())
    ratio, width = np.exp(half_width(errors**2 / (square or 1)) / 2), float(half_width(errors))
    return (float(square**0.5 / ratio), float(square**0.5 * ratio)), (mean - width, mean + width)


def auc_with_interval(
    probabilities: Float[np.ndarray, "n G"],
    codes: Int[np.ndarray, " n"],
    groups: Int[np.ndarray, " n"],
    folds: Int[np.ndarray, " n"] | None = None,
) -> tuple[float, Interval]:
    """Return the area under the ROC curve and its 95% interval. It is NaN for a single class.

    With more than two classes, the AUC is the mean over each class that occurs against the rest.
    Its variance comes from DeLong's placement values, summed by group as by Obuchowski. `folds`
    gives each case's fold if the probabilities come from a cross-validation.
    """
    occurring = np.unique(codes)
    if len(occurring) < 2:
        return np.nan, (0.0, 1.0)
    columns = roc_columns(probabilities.shape[1], codes)
    auc, influence = 0.0, np.zeros(len(codes))
    for column in columns:
        area, by_case = _area_and_influence(probabilities[:, column], codes == column)
        auc += area
        influence += by_case / len(columns)
    auc /= len(columns)

    n_groups, n_cases = np.zeros((2, len(occurring)))
    for index, code in enumerate(occurring):
        rows = codes == code
        n_groups[index] = _effective_groups(groups[rows])
        ranks = _placements(probabilities[rows, code], probabilities[rows, code])
        n_cases[index] = _effective_cases(ranks, groups[rows]) or n_groups[index]
    if np.sort(n_groups)[-2] < 1.5:
        return auc, (0.0, 1.0)
    freedom = np.maximum(n_groups - 1, 1)
    influence *= np.sqrt(n_groups / freedom)[np.searchsorted(occurring, codes)]
    variance = np.sum(np.bincount(groups, influence) ** 2)

    # Near an AUC of 1 the variance rests on a few misordered pairs, and is often far too small. The
    # size is therefore capped at the limit of Hanley and McNeil's formula as the AUC tends to 1.
    size = len(occurring) ** 2 / np.sum(1 / n_cases)
    if variance > 1e-20:
        size = min(size, auc * (1 - auc) / variance)
    # These are Welch's degrees of freedom, which are few if any class has few groups.
    welch = np.sum(1 / n_groups) ** 2 / np.sum(1 / (n_groups**2 * freedom))
    total = _effective_groups(groups)
    size *= _discount(min(welch, max(total - 1, 1)), total, refitted=folds is not None)
    low, high = _wilson(auc, size)
    if folds is not None:
        # The fits of the folds differ in level and scale, so pooling their probabilities lowers the
        # AUC. Pairs of cases from the same fold are free of that bias.
        within = [_area_within_folds(probabilities[:, g], codes == g, folds) for g in columns]
        high = max(high, _wilson(float(np.mean(within)), size)[1])
    return auc, (low, high)


def roc_columns(n_classes: int, codes: Int[np.ndarray, " n"]) -> Int[np.ndarray, " curves"]:
    """Return the classes for which a ROC curve against the rest is computed: the second of two
    classes, or else all that occur in `codes`.
    """
    return np.array([1]) if n_classes == 2 else np.unique(codes)


def _area_and_influence(
    scores: Float[np.ndarray, " n"], positive: Bool[np.ndarray, " n"]
) -> tuple[float, Float[np.ndarray, " n"]]:
    """Return the AUC of `scores`, and each case's contribution to its sampling error."""
    of_positives = _placements(scores[positive], scores[~positive])
    of_negatives = 1 - _placements(scores[~positive], scores[positive])
    area, influence = of_positives.mean(), np.empty(len(scores))
    influence[positive] = (of_positives - area) / len(of_positives)
    influence[~positive] = (of_negatives - area) / len(of_negatives)
    return float(area), influence


def _area_within_folds(
    scores: Float[np.ndarray, " n"], positive: Bool[np.ndarray, " n"], folds: Int[np.ndarray, " n"]
) -> float:
    """Return the AUC of `scores` over the pairs of cases that share a fold, or over all pairs if no
    fold has both a positive and a negative case."""
    mixed = np.intersect1d(folds[positive], folds[~positive])
    parts = [folds == fold for fold in mixed] or [np.ones(len(folds), bool)]
    areas = [_area_and_influence(scores[rows], positive[rows])[0] for rows in parts]
    pairs = [positive[rows].sum() * (~positive[rows]).sum() for rows in parts]
    return float(np.average(areas, weights=pairs))


def _placements(
    values: Float[np.ndarray, " n"], others: Float[np.ndarray, " m"]
) -> Float[np.ndarray, " n"]:
    """Return the fraction of `others` that lie below each of `values`. A tie counts half."""
    others = np.sort(others)
    below, not_above = others.searchsorted(values, "left"), others.searchsorted(values, "right")
    return (below + not_above) / (2 * len(others))


def _effective_groups(groups: Int[np.ndarray, " n"]) -> float:
    """Return Kish's effective number of groups, which is below their count if sizes differ."""
    return len(groups) ** 2 / float(np.sum(np.bincount(groups) ** 2))


def _effective_cases(values: np.ndarray, groups: Int[np.ndarray, " n"]) -> float | None:
    """Return how many independent cases would give as precise a mean of `values`, at most n.

    It is None if the groups' means do not vary, which leaves their dependence unknown.
    """
    n = len(values)
    variance = np.sum(np.bincount(groups, values - values.mean()) ** 2) / n**2
    return min(values.var() / variance, n) if variance > 1e-20 else None


def _discount(freedom: float, n_groups: float, refitted: bool) -> float:
    """Return the factor on a sample size that allows for Student's t with `freedom` degrees of
    freedom and, if the model was `refitted`, for the differences between the fits of the folds."""
    from scipy.special import stdtrit  # Slow to import.

    inflation = 1 + INFLATION_GROUPS / (INFLATION_GROUPS + n_groups) if refitted else 1
    return (Z / stdtrit(freedom, 0.975)) ** 2 / inflation


def _wilson(share: float, size: float) -> Interval:
    """Return Wilson's 95% interval for a proportion that was observed among `size` cases."""
    radius = Z * np.sqrt(share * (1 - share) / size + Z**2 / (4 * size**2))
    low, high = (share + Z**2 / (2 * size) + np.array([-radius, radius])) / (1 + Z**2 / size)
    return float(np.clip(low, 0, share)), float(np.clip(high, share, 1))
