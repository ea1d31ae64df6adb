"""Detecting dataset shift: a batch of new curves that as a whole differs from the training curves.

A batch may contain the classes in any proportions, so its mean curve is compared with the nearest
mixture of the training class means. The distance that remains is called the gap. It is measured in
units of the typical distance between a training curve and its class mean.

Changes within the curves' normal variation go unnoticed, and so do changes that make all curves
look like one class. examples/benchmarks/shift.py measures how the thresholds here perform.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariate, Covariates
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.shift_causes import CauseKind, ClassMeans, describe_factor, likely_cause
from fknn_jax._runtime.checks import warn

MAX_CURVES = 64
"""The largest number of curves, from the new batch and from each training class, used to check
whether the two differ. More would slow down every prediction, and fewer would give noisier means.
"""
GAP_THRESHOLD = 1.5
"""The distance between new and training curves above which a `ShiftWarning` is given.

Its unit is the typical distance of a training curve from its class mean, and a margin is added for
small samples. A lower threshold gives more false alarms, and a higher one misses more shifts.
"""
EXPLAINED_FRACTION = 0.3
"""The fraction of the warning threshold above which a difference between new and training curves is
already reported, provided that a simple cause such as an offset explains most of it.

A lower value reports harmless drift, and a higher one misses small offsets and shifts of the axis.
"""
LENGTH_TOLERANCE = 1.2
"""The factor by which the median number of points of new time series may exceed that of the longest
training series, or fall short of the shortest, before a `ShiftWarning` is given.

A smaller factor warns about normal variation, and a larger one misses a changed sampling rate.
"""
FLAT_STD = 1e-12
"""The standard deviation up to which a curve counts as constant, relative to the largest training
value. It only needs to be above float64 rounding error and below any real signal.
"""

Curves = Float[np.ndarray, "n T"]


class ShiftWarning(UserWarning):
    """Warns that a batch of new curves as a whole differs from the training curves, for example
    because it comes from another instrument or is in other units. Its predictions may be wrong.
    """


class _TrainingSummary(NamedTuple):
    """The statistics of one covariate's training curves that new curves are compared with."""

    unit: float
    """The largest absolute value among the examined training curves. All curves are divided by it
    before they are compared, so that their squares cannot overflow.
    """
    class_means: list[ClassMeans]
    """The mean training curve of each class and, for curves of at least 8 points, the class means
    of the curves' first differences divided by each curve's standard deviation.
    """
    std_quantiles: Float[np.ndarray, " 3"]
    """The minimum, median and maximum, over the training curves, of the standard deviation of the
    values within a curve.
    """
    groups_per_class: float
    """The mean number of groups (independent subjects) per class among the examined training cases.
    Without groups, each case counts as one.
    """


def warn_of_shift(model: Model, names: set[Name], new: Covariates) -> bool:
    """Give a `ShiftWarning` if the cases `new` as a whole differ from the model's training cases.

    Only the numeric covariates in `names` are checked, and the cases' original lengths if those
    vary. The warning describes the first one that differs. The result says whether there was one.
    """
    cases = training_of(model).cases
    for name, covariate in cases.x.items():
        if covariate.levels or not (name in names or covariate.is_duration):
            continue
        summary = cases.caches[model.ensemble].get_or_compute(
            ("training summary", name), partial(_summarise, cases, covariate)
        )
        with np.errstate(all="ignore"):
            curves = _thinned(new[name].values).astype(np.float64)
            description = _describe_shift(summary, covariate, curves)
        if description:
            where = ""
            if len(cases.x) > 1 and not covariate.is_duration:
                where = f" in {covariate_label(name)}"
            warn(
                f"the new cases are unlike the training cases{where}: {description}. "
                "Their predictions may be wrong, however sure they look",
                ShiftWarning,
            )
            return True
    return False


def _describe_shift(summary: _TrainingSummary, training: Covariate, curves: Curves) -> str | None:
    """Return a clause that says how the new `curves` differ from the training values of one
    covariate, or None if they do not differ enough for a warning.
    """
    if training.is_duration:
        length, lengths = np.median(curves), training.values
        shortest, longest = lengths.min() / LENGTH_TOLERANCE, lengths.max() * LENGTH_TOLERANCE
        if not shortest <= length <= longest and len(curves) > 2:
            factor = describe_factor(length / np.median(lengths))
            return f"they have another length, {factor} the usual"
        return None

    # The threshold is higher for few new curves or few training groups, whose means are noisy.
    # The last term allows for a single curve being far from its class mean by chance.
    margin = np.sqrt(1 / len(curves) + 9 / summary.groups_per_class) + 8 / len(curves)
    threshold = GAP_THRESHOLD + margin
    curves = curves / summary.unit
    views = zip(summary.class_means, _values_and_shapes(curves), strict=True)
    gaps = [_gap(means, view, EXPLAINED_FRACTION * threshold) for means, view in views]
    if training.length == 1:
        if not gaps[0] > threshold:
            return None
        median = np.median(curves) * summary.unit
        return f"their median is {median:.3g}, against {np.median(training.values):.3g} in training"

    min_std, usual_std, max_std = summary.std_quantiles
    std = np.median(curves.std(axis=1))
    if std <= FLAT_STD < min_std:
        return "they are flat, as from a dead sensor"
    if std and usual_std and not min_std / threshold <= std <= max_std * threshold:
        return f"their values are {describe_factor(std / usual_std)} the usual, as in other units"

    relative_gap = max(gaps) / threshold
    if not relative_gap > EXPLAINED_FRACTION:
        return None
    mean = curves.mean(axis=0)
    cause = likely_cause(summary.class_means[0], mean, training.positions, summary.unit)
    if relative_gap <= 1:
        # A small gap is reported only if it has a simple cause. A factor does not count, because
        # intensity normally drifts from one batch to the next.
        if cause is None or cause.kind is CauseKind.FACTOR:
            return None
        return cause.description
    if cause is not None:
        return cause.description
    if not 0.8 < std / usual_std < 1.25 and std and usual_std:
        return f"they vary {describe_factor(std / usual_std)} as much along the curve"
    return "no factor, offset or shift of the axis explains it, so suspect another instrument"


def _gap(training: ClassMeans, curves: Curves, harmless: float) -> float:
    """Return the scaled distance between a batch of curves and the nearest mixture of class means.

    The curves are projected on the direction in which their mean differs from that mixture, and the
    median is taken if it is nearer than the mean. A few outliers therefore have no effect. If a
    cheap upper bound is at most `harmless`, that bound is returned instead.
    """
    mean = curves.mean(axis=0)
    bound = training.distance_bound(mean)
    if bound <= harmless:
        return bound
    residual = training.residual(mean)
    projections = (curves - mean) / training.scale @ residual / (residual @ residual + 1e-300)
    return float(np.linalg.norm(residual) * min(1 + np.median(projections), 1))


def _summarise(cases: Cases, covariate: Covariate) -> _TrainingSummary:
    codes = cases.voting_codes
    if cases.response is not None:  # A batch may hold any part of the range of the response.
        y = cases.response.values
        edges = np.quantile(y[cases.present], [0.1, 0.3, 0.7, 0.9])
        codes = np.where(cases.present, np.searchsorted(edges, y), -1)
    class_rows = [_thinned(np.flatnonzero(codes == code)) for code in np.unique(codes[codes >= 0])]
    classes = [np.asarray(covariate.values[rows], np.float64) for rows in class_rows]
    unit = max(np.abs(curves).max() for curves in classes) or 1
    classes = [curves / unit for curves in classes]
    views = zip(*map(_values_and_shapes, classes), strict=True)
    group_counts = [len(np.unique(cases.group_codes[rows])) for rows in class_rows]
    return _TrainingSummary(
        unit=unit,
        class_means=[ClassMeans.of(view) for view in views],
        std_quantiles=np.quantile(np.concatenate(classes).std(axis=1), [0, 0.5, 1]),
        groups_per_class=sum(group_counts) / len(group_counts),
    )


def _values_and_shapes(x: Curves) -> list[Curves]:
    """Return a list with the curves and, if they have at least 8 points, their slopes: central
    differences divided by each curve's standard deviation.

    The slopes do not depend on a curve's offset or scale. They show a change of shape that would
    otherwise be hidden by large variation in offset and scale, as with light scatter in spectra.
    """
    if x.shape[1] < 8:
        return [x]
    return [x, (x[:, 2:] - x[:, :-2]) / (x.std(axis=1, keepdims=True) + 1e-300)]


def _thinned(rows: np.ndarray) -> np.ndarray:
    """Return at most `MAX_CURVES` evenly spaced rows of an array."""
    stride = math.ceil(len(rows) / MAX_CURVES)
    return rows[::stride]
