"""Warnings about the design of a study, which `fit` gives and the HTML report repeats."""

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._ensemble.names import covariate_label
from fknn_jax._fitting.replicates import sign_of_replicates
from fknn_jax._fitting.stuck_channels import stuck_channels
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.missing_codes import missing_code_caution

MAX_NAMED_CHANNELS = 5
"""The largest number of channels with a stuck or saturated sensor that one warning names, which
keeps it readable.
"""
EXTREME_RANGES = 5
"""A response is warned of if it lies this many times the range of the middle 90% beyond that range.
A smaller number would warn of ordinary skewed responses.
"""


def cautions(cases: Cases) -> list[str]:
    """Return the texts of warnings about flaws in the training data, each with a remedy.

    There is one if the cases seem to include replicate measurements but have no groups, one if a
    sensor is stuck or saturated in some classes, and one for each input with a code like -999. For
    a numeric response, there is also one if it is extreme, and one if a few curves are flat.
    """
    found = []
    sign = sign_of_replicates(cases)
    if sign:
        found.append(
            f"The cases may not be independent: {sign}. Replicates vote for each other, which "
            "can make even random labels look predictable. Pass groups= with the sample, subject "
            "or recording of each case. If they are independent, give each a group of its own."
        )
    stuck = list(stuck_channels(cases))
    if stuck:
        named = "; ".join(stuck[:MAX_NAMED_CHANNELS])
        if len(stuck) > MAX_NAMED_CHANNELS:
            named += f"; and so are {len(stuck) - MAX_NAMED_CHANNELS} more channels"
        found.append(
            f"A sensor may be faulty: {named}. The model can tell the classes apart by that "
            "alone. Unless it is the effect that you are studying, leave the channel out."
        )
    for name, covariate in cases.x.items():
        if not covariate.levels:
            label = covariate_label(name) if len(cases.x) > 1 else "x"
            found += missing_code_caution(covariate.values, cases.present, label)
            if cases.response is not None and covariate.length > 1:
                found += _flat_curves(covariate.values, cases.present, label)
    if cases.response is not None:
        y, present = cases.response.values, cases.present
        found += missing_code_caution(y[:, None], present, "y") or _extreme_response(y, present)
    return found


def _flat_curves(
    x: Float[np.ndarray, "n T"], present: Bool[np.ndarray, " n"], name: str
) -> list[str]:
    """Return a list with a warning if a few curves are constant, as after a failed measurement.

    If more than a tenth of them are, such curves are taken to be normal for these data.
    """
    rows = np.flatnonzero(present & (x.min(axis=1) == x.max(axis=1)))
    if not 0 < len(rows) <= present.sum() / 10:
        return []
    return [
        f"The curve in {name} is constant in {len(rows)} of the {present.sum()} cases, first in "
        f"case {rows[0]} (counting from 0). One failed measurement can change the features of a "
        "regression. Unless such curves are real, leave those cases out."
    ]


def _extreme_response(y: Float[np.ndarray, " n"], present: Bool[np.ndarray, " n"]) -> list[str]:
    """Return a list with a warning if a few responses lie so far out that they decide the fit."""
    ordered = np.sort(y[present])
    few = max(len(ordered) // 20, 1)
    low, high = ordered[few], ordered[-1 - few]
    gaps = np.where(present, np.maximum(low - y, y - high), 0)
    if len(ordered) < 10 or gaps.max() <= EXTREME_RANGES * (high - low) or high == low:
        return []
    return [
        f"Case {gaps.argmax()} (counting from 0) has the response {y[gaps.argmax()]:g}, while most "
        f"lie between {low:g} and {high:g}. Such cases decide a least-squares fit. Correct them, "
        "leave them out, or take logs of a skewed response."
    ]


def weak_signal_text(cases: Cases) -> str:
    """Return the clause which says that the permutation test found no signal."""
    target = "labels" if cases.response is None else "response"
    return f"the curves agree with the {target} no better than chance would among so many members"


def weak_signal_message(cases: Cases) -> str:
    """Return the text of the warning that the permutation test found no evidence of a relation
    between the curves and the labels. For a paired design it adds advice.
    """
    finding = weak_signal_text(cases)
    if cases.unpenalised_names:
        names = ", ".join(map(repr, cases.unpenalised_names))
        finding = f"given {names}, {finding}"
    message = f"{finding}; do not interpret this model's features"
    if is_paired(cases):
        message += f". {PAIRING_ADVICE}"
    return message


PAIRING_ADVICE = (
    "Most groups hold several classes, as in a paired design, and the differences between groups "
    "may hide a change within them. To use the pairing, subtract each group's mean curve from its "
    "curves, and fit again with the same groups"
)


def is_paired(cases: Cases) -> bool:
    """Return whether the study is paired, in that most groups (such as subjects) hold several
    classes, and each group's mean curve has not yet been subtracted from its curves.
    """
    if cases.groups is None or cases.response is not None:
        return False
    classes_in_group = (cases.counts_by_group > 0).sum(axis=0)
    if 2 * (classes_in_group > 1).sum() <= (classes_in_group > 0).sum():
        return False
    rows = cases.groups == classes_in_group.argmax()
    curves = [
        c.values[rows] for name, c in cases.x.items() if c.length > 1 and name != cases.offset
    ]
    return any(abs(x.mean(axis=0)).max() > 1e-4 * abs(x).max() for x in curves)
