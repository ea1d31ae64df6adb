"""What can go wrong in a fit. The steps report it as flags, and the edge raises the errors."""

from enum import IntFlag, auto

import numpy as np
from jaxtyping import Bool, Int

from fknn_jax._runtime.arrays import AnyArray, namespace

Failures = Int[AnyArray, ""]
"""The bits of all the `Failure`s that occurred, or 0."""

WEAK_SIGNAL = "the curves agree with the labels no better than chance would among so many members"


class WeakSignalWarning(UserWarning):
    """The default fit found no more than chance would, so it predicts about the class shares."""


class ConvergenceWarning(UserWarning):
    """Some lambdas did not converge. They were not chosen.

    They are marked in `model.path.converged` or, if only a fold failed, by an infinite
    `criteria["cv"]`.
    """


class NothingToWeigh(ValueError):
    """No member's votes vary."""


class Failure(IntFlag):
    """A cause comes before the failures that follow from it, and only the first is reported."""

    CODES = auto()
    CURVES = auto()
    WEIGHTS = auto()
    PENALTY = auto()
    ONE_CLASS = auto()
    TOO_FEW_GROUPS = auto()
    TOO_FEW_VOTERS = auto()
    DISTANCES = auto()
    IDENTICAL_CURVES = auto()
    EQUAL_VOTES = auto()
    SEPARATED = auto()
    NULL_FIT = auto()
    RANKING = auto()
    OUTSIDE_PATH = auto()

    def unless(self, sound: Bool[AnyArray, ""]) -> Failures:
        return namespace(sound).where(sound, np.int32(0), np.int32(self))


UNINFORMATIVE = np.int32(Failure.IDENTICAL_CURVES | Failure.EQUAL_VOTES)
"""These failures are harmless in a fold or a sample, which then predicts the class frequencies."""

ERRORS: dict[Failure, tuple[type[Exception], str]] = {
    Failure.CODES: (ValueError, "the codes must lie in 0 … n_classes − 1"),
    Failure.CURVES: (ValueError, "x has non-finite values (NaN or inf)"),
    Failure.WEIGHTS: (ValueError, "weights must not be negative, NaN or inf"),
    Failure.PENALTY: (
        ValueError,
        "the ridge, lambdas and penalty_weights must not be negative or NaN, and a share of lambda "
        "max and the mix of SparseCats must lie between 0 and 1",
    ),
    Failure.ONE_CLASS: (ValueError, "the cases with nonzero weights are all of a single class"),
    Failure.TOO_FEW_GROUPS: (ValueError, "cross-validation needs at least 3 cases or groups"),
    Failure.TOO_FEW_VOTERS: (ValueError, "a member's k is more than the cases that can vote"),
    Failure.DISTANCES: (ValueError, "a member has a negative or non-finite distance"),
    Failure.IDENTICAL_CURVES: (
        NothingToWeigh,
        "no member can tell two cases apart: the curves are constant or identical",
    ),
    Failure.EQUAL_VOTES: (
        NothingToWeigh,
        "every usable member gives all cases the same votes, so there is nothing to weigh; "
        "use more cases, a smaller k or other semi-metrics",
    ),
    Failure.SEPARATED: (
        ValueError,
        "the unpenalised covariates alone separate the classes, so the curves' part cannot be "
        "told from theirs",
    ),
    Failure.NULL_FIT: (
        RuntimeError,
        "the fit of the unpenalised terms and members alone did not converge",
    ),
    Failure.RANKING: (
        RuntimeError,
        "the fit that ranks the features did not converge; raise max_iter or tol",
    ),
    Failure.OUTSIDE_PATH: (ValueError, "Model.at was given a lambda outside the path"),
}


def error_for(failures: Failures) -> Exception | None:
    """The error for the first of these concrete failures, if there is one."""
    for failure in Failure(int(failures)):
        kind, message = ERRORS[failure]
        return kind(message)
    return None
