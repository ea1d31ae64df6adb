"""Noticing a sensor that is stuck or saturated in some classes, and so gives the class away."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from fknn_jax._ensemble.names import covariate_label
from fknn_jax._inputs.cases import Cases

MIN_POINTS = 8
"""The number of points that curves need to be checked for a sensor that is stuck at one value.
Shorter curves are often flat by chance.
"""
MAX_CASES_PER_CLASS = 256
"""The largest number of cases per class that are checked for a stuck or saturated sensor. More
would only cost time.
"""
STUCK_SHARE = 0.5
"""A curve counts as coming from a stuck sensor if at least this share of its points are nonzero and
equal to the point before.

A lower share would include ordinary plateaus, and a higher one would miss a sensor that fails
partway through a curve.
"""
SATURATED_SHARE = 0.05
"""A curve counts as saturated if at least this share of its points equal both the point before and
the channel's highest or lowest value. A lower share would include rounded peaks, and a higher one
would miss clipped ones.
"""
LIVE_SHARE = 0.25
"""In a working sensor's curve, at most this share of the points equal the point before.

A channel that repeats values more often even in its sound curves, such as a switch or a count, is
not reported as stuck. A higher share would report such channels, and a lower one would miss coarse
sensors.
"""
MIN_DIFFERENCE = 0.25
"""A fit warns of a faulty sensor only if the share of curves in which it is stuck or saturated
differs between classes by at least this much.

A fault that is about as common in all classes cannot be used to tell them apart.
"""


def stuck_channels(cases: Cases) -> Iterator[str]:
    """Yield a clause for a warning about each channel whose sensor is stuck at one value, or
    saturated at its limit, far more often in some classes than in others.
    """
    by_class = [np.flatnonzero(cases.voting_codes == code) for code in range(cases.n_classes)]
    rows = np.concatenate([part[:: len(part) // MAX_CASES_PER_CLASS + 1] for part in by_class])
    codes = cases.codes[rows]
    for name, covariate in cases.x.items():
        if covariate.length < MIN_POINTS or name == cases.offset:
            continue
        x = np.asarray(covariate.values[rows])
        repeats = x[:, 1:] == x[:, :-1]
        repeats &= ~repeats.all(axis=0, keepdims=True)  # These steps are flat in every case.
        if not repeats.any():
            continue
        stuck, saturated = _faults(x, repeats)
        faulty = stuck | saturated
        is_switch = len(np.unique(x[~faulty][:16])) < 6
        if is_switch or np.median(repeats[~faulty].mean(axis=1)) > LIVE_SHARE:
            continue
        affected = _affected_classes(faulty, codes, cases.n_classes)
        if not affected.any():
            continue
        inside = affected[codes]
        values, counts = np.unique_counts(x[faulty, 1:][repeats[faulty]])
        fault = "stuck" if 2 * stuck.sum() >= faulty.sum() else "saturated"
        if 2 * counts.max() >= counts.sum():
            fault += f" at {np.format_float_positional(1.0 * values[counts.argmax()], trim='-')}"
        labels = ", ".join(str(label) for label in cases.classes.array()[affected])
        yield (
            f"{covariate_label(name) if len(cases.x) > 1 else 'the signal'} is {fault} in "
            f"{faulty[inside].mean():.0%} of the cases of class {labels}, and in "
            f"{faulty[~inside].mean():.0%} of the others"
        )


def _faults(
    x: Float[np.ndarray, "n T"], repeats: Bool[np.ndarray, "n T-1"]
) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """Return whether each curve is stuck (it mostly repeats its previous value), and whether it is
    saturated (it stays for a while at the highest or lowest value of all curves).

    `repeats` marks the points that equal the point before. Many signals rest at 0, so repeated
    zeros count only if the whole curve is flat.
    """
    repeats = repeats & (x[:, 1:] != 0)
    at_limit = repeats & ((x[:, 1:] == x.max()) | (x[:, 1:] == x.min()))
    is_flat = (x == x[:, :1]).all(axis=1)
    stuck = is_flat | (repeats.mean(axis=1) >= STUCK_SHARE)
    return stuck, at_limit.sum(axis=1) >= max(SATURATED_SHARE * repeats.shape[1], 2)


def _affected_classes(
    faulty: Bool[np.ndarray, " n"], codes: Int[np.ndarray, " n"], n_classes: int
) -> Bool[np.ndarray, " G"]:
    """Return which classes have a clearly larger share of `faulty` curves, from a stuck or
    saturated sensor, than the class with the smallest share.

    The shares must differ by `MIN_DIFFERENCE`, and by three standard errors.
    """
    sizes = np.bincount(codes, minlength=n_classes)
    shares = np.bincount(codes, faulty, n_classes) / np.maximum(sizes, 1)
    is_large = sizes >= min(5, sizes.max())  # A tiny class can be free of faults by chance.
    affected = shares >= shares[is_large].min() + MIN_DIFFERENCE
    inside = affected[codes]
    if not inside.any():
        return affected
    error = faulty.std() * np.sqrt(1 / inside.sum() + 1 / (~inside).sum())
    return affected & (faulty[inside].mean() - faulty[~inside].mean() >= 3 * error)
