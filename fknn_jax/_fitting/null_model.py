"""The null model against which the members' votes are tested: a logit without any votes.

Its predictors are the intercepts and any unpenalised covariates, such as age. An offset counts here
as one more covariate, and ordered classes as unordered ones. So a member is credited only for what
no linear function of those covariates can tell about the classes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.likelihood import log_probabilities
from fknn_jax._runtime.arrays import AnyArray, is_traced, namespace
from fknn_jax._runtime.control import for_loop
from fknn_jax._runtime.linear import inverse_of

NEWTON_STEPS = 12
"""The number of Newton steps for the logit of the classes on the unpenalised covariates alone. From
zero, about six reach the optimum; the rest bring the probabilities near 0 and 1 where a covariate
separates the classes.
"""
RIDGE = 1e-4
"""The ridge penalty in the regressions on the standardised unpenalised covariates, which keeps
collinear or separating ones solvable in float32. A larger ridge would leave part of a strong
covariate's effect to be credited to the curves.
"""


class NullModel(NamedTuple):
    """The fit of the classes on the intercept and the unpenalised covariates alone."""

    probabilities: Float[AnyArray, "G n"]
    regressors: Float[AnyArray, "q n"]
    """The predictors of the logit without votes, one in each row: the constant 1, and then the
    standardised unpenalised covariates and offsets.
    """
    projector: Float[AnyArray, "q n"]
    """The matrix that maps one value per case to its weighted least-squares coefficients on
    `regressors`. It serves to regress the unpenalised covariates out of the votes.
    """


def null_model(cases: Cases) -> NullModel:
    """Fit a multinomial logit of the classes on the unpenalised covariates, such as age, alone.

    If there are none, the fitted probabilities are the weighted class frequencies.
    """
    weights = cases.weights / cases.weights.sum()
    ones = np.ones((1, len(cases)))
    if not cases.unpenalised_names:
        frequencies = cases.class_weights / cases.weights.sum()
        return NullModel(frequencies[:, None] * ones, ones, weights[None])

    terms, offsets = cases.terms(cases.x), cases.offsets(cases.x)
    xp = namespace(terms, offsets, weights, cases.codes, cases.present)
    terms = xp.asarray(terms if offsets is None else xp.concatenate([terms, offsets], axis=1)).T
    terms = terms - terms[:, cases.present.argmax(), None]  # A constant term becomes exactly 0.
    terms = terms - (terms * weights[None]).sum(axis=1, keepdims=True)
    variance = (terms**2 * weights[None]).sum(axis=1, keepdims=True)
    regressors = xp.concatenate([ones, terms / xp.sqrt(xp.where(variance > 0, variance, 1))])
    weighted = regressors * weights[None]
    gram = xp.einsum("qn,rn->qr", weighted, regressors) + RIDGE * np.eye(len(regressors))
    probabilities = _multinomial_logit(cases, regressors, weighted)
    return NullModel(probabilities, regressors, xp.einsum("qr,rn->qn", inverse_of(gram), weighted))


def _multinomial_logit(
    cases: Cases, regressors: Float[AnyArray, "q n"], weighted: Float[AnyArray, "q n"]
) -> Float[AnyArray, "G n"]:
    """Return the fitted probabilities of a multinomial logit, found by Newton's method.

    `weighted` is the regressors multiplied by the case weights, which sum to 1.
    """
    xp, shape = namespace(weighted, cases.codes), (cases.n_classes - 1, len(regressors))
    size = shape[0] * shape[1]
    step_sizes = 0.5 ** np.arange(6)

    def log_p(coef: Float[AnyArray, "... H q"]) -> Float[AnyArray, "G ... n"]:
        return log_probabilities(xp.einsum("...hq,qn->h...n", coef, regressors), False)

    def newton_step(_: int, coef: Float[AnyArray, "H q"]) -> Float[AnyArray, "H q"]:
        p = xp.exp(log_p(coef))[:-1]
        gradient = xp.einsum("hn,qn->hq", cases.one_hot[:-1] - p, weighted) - RIDGE * coef
        covariance = p[:, None] * (np.eye(shape[0])[:, :, None] - p[None])
        hessian = xp.einsum(
            "hkqn,rn->hqkr", covariance[:, :, None] * weighted[None, None], regressors
        )
        inverse = inverse_of(hessian.reshape(size, size) + RIDGE * np.eye(size))
        step = (inverse * gradient.reshape(1, size)).sum(axis=1).reshape(1, *shape)
        # A full step can overshoot, so the best of several shorter ones is taken.
        trials = coef[None] + step_sizes[:, None, None] * step
        loglik = xp.einsum("gsn,gn->s", log_p(trials), cases.one_hot * weighted[:1])
        objective = loglik - RIDGE / 2 * (trials**2).sum(axis=(1, 2))
        return trials[xp.argmax(objective + 1e-6 * step_sizes)]  # Near ties go to the full step.

    start = xp.zeros(shape, weighted.dtype)
    return xp.exp(
        log_p(for_loop(NEWTON_STEPS, newton_step, start, is_traced(weighted, cases.codes)))
    )
