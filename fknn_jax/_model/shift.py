"""Noticing that a batch of new curves is, as a whole, unlike the training curves.

A batch may hold the classes in any shares. So its mean curve is compared with the nearest mixture
of the class means, and what is left is measured against how far one curve lies from its class mean.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._ensemble.names import Name, covariate_label
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariate, Covariates
from fknn_jax._model.model import Model, training_of
from fknn_jax._model.shift_causes import SCALED, Usual, likely_cause, of_size
from fknn_jax._runtime.checks import warn

SEEN = 64
"""The curves that are looked at, of a batch and of each class."""
APART = 1.5
"""The gap from which a large batch is unlike a large training set."""
EXPLAINED = 0.3
"""This share of that is enough, if one simple cause explains it."""
LONGER = 1.2
"""The factor beyond the range of the training recordings from which they have another length."""
FLAT = 1e-12
"""The rounding error in the standard deviation of a constant."""

Curves = Float[np.ndarray, "n T"]


class ShiftWarning(UserWarning):
    """New curves are, as a whole, unlike the training curves, as from another instrument."""


class _Known(NamedTuple):
    unit: float
    """All else is in this one, so that squares stay finite."""
    aspects: list[Usual]
    sizes: Float[np.ndarray, " 3"]
    """The least, median and greatest standard deviation along a curve."""
    groups: float
    """To a class, on average."""


def warn_of_shift(model: Model, names: set[Name], new: Covariates) -> None:
    """For the first of the named covariates that has shifted."""
    cases = training_of(model).cases
    for name, own in cases.x.items():
        if own.levels or not (name in names or own.is_duration):
            continue
        known = cases.caches[model.ensemble].get_or_compute(
            ("usual", name), partial(_know, cases, own)
        )
        with np.errstate(all="ignore"):
            found = _complaint(known, own, _some(new[name].values).astype(np.float64))
        if found:
            where = f" in {covariate_label(name)}" * (len(cases.x) > 1 and not own.is_duration)
            advice = "Their predictions may be wrong, however sure they look"
            warn(
                f"the new cases are unlike the training cases{where}: {found}. {advice}",
                ShiftWarning,
            )
            return


def _complaint(known: _Known, training: Covariate, curves: Curves) -> str | None:
    # The means of few cases wander, and one curve by itself is far out now and then.
    margin = np.sqrt(1 / len(curves) + 9 / known.groups) + 8 / len(curves)
    if training.is_duration:
        lengths, usual = np.median(curves), training.values
        if not usual.min() / LONGER <= lengths <= usual.max() * LONGER and len(curves) > 2:
            return f"they have another length, {of_size(lengths / np.median(usual))} the usual"
        return None
    curves = curves / known.unit
    gaps = [*map(_gap, known.aspects, _aspects(curves))]
    if training.length == 1:
        if not gaps[0] > APART + margin:
            return None
        typical = f"{np.median(curves) * known.unit:.3g}, against {np.median(training.values):.3g}"
        return f"their median is {typical}"
    (least, usual, most), size = known.sizes, np.median(curves.std(axis=1))
    if size <= FLAT < least:
        return "they are flat, as from a dead sensor"
    if size and usual and not least / (APART + margin) <= size <= most * (APART + margin):
        return f"{SCALED} {of_size(size / usual)} the usual, as in other units"
    if not (gap := max(gaps) / (APART + margin)) > EXPLAINED:
        return None
    cause = likely_cause(known.aspects[0], curves.mean(axis=0), training.positions, known.unit)
    if gap <= 1:  # Intensity drifts from one batch to the next, so a small factor is no shift.
        return None if not cause or cause.startswith(SCALED) else cause
    if cause:
        return cause
    if not 0.8 < size / usual < 1.25 and size and usual:
        return f"they vary {of_size(size / usual)} as much along the curve"
    return "no factor, offset or shift of the axis explains it, so suspect another instrument"


def _gap(usual: Usual, curves: Curves) -> float:
    """That of the median curve, in the direction of their mean, so that a few count for nothing."""
    mean = curves.mean(axis=0)
    if (at_most := usual.distance_at_most(mean)) <= EXPLAINED * APART:
        return at_most
    rest = usual.rest(mean)
    along = (curves - mean) / usual.scale @ rest / (rest @ rest + 1e-300)
    return float(np.linalg.norm(rest) * min(1 + np.median(along), 1))


def _know(cases: Cases, covariate: Covariate) -> _Known:
    codes = cases.voting_codes
    rows = [np.flatnonzero(codes == code) for code in np.unique(codes[codes >= 0])]
    classes = [np.asarray(covariate.values[_some(own)], np.float64) for own in rows]
    unit = max(np.abs(own).max() for own in classes) or 1
    classes = [own / unit for own in classes]
    return _Known(
        unit,
        [Usual.of(own) for own in zip(*map(_aspects, classes), strict=True)],
        np.quantile(np.concatenate(classes).std(axis=1), [0, 0.5, 1]),
        sum(len(np.unique(cases.group_codes[_some(own)])) for own in rows) / len(rows),
    )


def _aspects(x: Curves) -> list[Curves]:
    """The curves and, if they have any, their shapes, in which scatter cannot hide a change."""
    if x.shape[1] < 8:
        return [x]
    return [x, (x[:, 2:] - x[:, :-2]) / (x.std(axis=1, keepdims=True) + 1e-300)]


def _some(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // SEEN)]
