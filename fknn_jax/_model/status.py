"""The ways in which a fit can fail, with their errors and warnings.

Traced code cannot raise errors about values. So the steps of a fit return failures as bit flags,
and the public functions turn those flags into exceptions.
"""

from enum import IntFlag, auto

import numpy as np
from jaxtyping import Bool, Int

from fknn_jax._runtime.arrays import AnyArray, namespace

Failures = Int[AnyArray, ""]
"""The type of an integer scalar that holds the bitwise OR of `Failure` flags. 0 means success."""


class WeakSignalWarning(UserWarning):
    """Warns that the curves predict the labels no better than they predict permuted labels.

    With the default penalty strength, the model then predicts roughly the class frequencies, or the
    mean response, for every case. The parts of the curves that it uses should not be interpreted.
    """


class ConvergenceWarning(UserWarning):
    """Warns that the solver did not converge at some penalty strengths (lambdas), so that these
    could not be chosen.

    Such lambdas are False in `model.path.converged` or, if only a cross-validation fold failed,
    have an infinite `criteria["cv"]`.
    """


class UninformativeVotes(ValueError):
    """Raised when no ensemble member's votes differ between cases, so no weights can be fitted."""


class Failure(IntFlag):
    """Bit flags for the reasons why a fit can fail. `ERRORS` has the message for each.

    Only the first flag that is set is reported, so causes are listed before their consequences.
    """

    CODES = auto()
    CURVES = auto()
    WEIGHTS = auto()
    RESPONSE = auto()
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

    def unless(self, ok: Bool[AnyArray, ""]) -> Failures:
        """Return this flag as an int32 where `ok` is false, and 0 where it is true."""
        return namespace(ok).where(ok, np.int32(0), np.int32(self))


UNINFORMATIVE = np.int32(Failure.IDENTICAL_CURVES | Failure.EQUAL_VOTES)
"""The `Failure` flags which mean that the members' votes carry no information.

They are ignored in a cross-validation fold or a subsample, whose fit then simply predicts the class
frequencies.
"""

ERRORS: dict[Failure, tuple[type[Exception], str]] = {
    Failure.CODES: (ValueError, "the codes must lie in 0 … n_classes − 1"),
    Failure.CURVES: (ValueError, "x has non-finite values (NaN or inf)"),
    Failure.WEIGHTS: (ValueError, "weights must not be negative, NaN or inf"),
    Failure.RESPONSE: (ValueError, "y must be finite, and must not be the same in every case"),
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
        UninformativeVotes,
        "no member can tell two cases apart: the curves are constant or identical",
    ),
    Failure.EQUAL_VOTES: (
        UninformativeVotes,
        "every usable member gives all cases the same votes, so there is nothing to weigh; "
        "use more cases, a smaller k or other semi-metrics",
    ),
    Failure.SEPARATED: (
        ValueError,
        "the unpenalised covariates alone separate the classes, so the effect of the curves cannot "
        "be distinguished from theirs",
    ),
    Failure.NULL_FIT: (
        RuntimeError,
        "the fit with only the unpenalised covariates and unpenalised members did not converge",
    ),
    Failure.RANKING: (
        RuntimeError,
        "the fit that ranks the features did not converge; raise max_iter or tol",
    ),
    Failure.OUTSIDE_PATH: (ValueError, "Model.at was given a lambda outside the path"),
}


def error_for(failures: Failures) -> Exception | None:
    """Return the exception for the first flag that is set in `failures`, or None if none is set.

    `failures` must not be traced.
    """
    for failure in Failure(int(failures)):
        kind, message = ERRORS[failure]
        return kind(message)
    return None
