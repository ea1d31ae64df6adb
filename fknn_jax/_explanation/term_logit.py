"""A small logit in NumPy, which estimates the coefficients and standard errors of a model's
unpenalised covariates, such as age or batch."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.likelihood import log_probabilities

DAMPING = 1e-8
"""The number added to the diagonal of the information matrix, so that it can always be inverted.

It must be far below the information of one case, and far above the rounding error of the matrix.
"""
MAX_VARIANCE = 1e4
"""The logit coefficient of a standardised covariate is reported as undetermined if its variance
exceeds this value.

A smaller value hides estimates that are merely imprecise. A larger one prints arbitrary numbers for
covariates that are collinear, or that separate two classes.
"""
NEWTON_STEPS = 50
"""The largest number of Newton steps in fitting the logit of the unpenalised covariates. It must
let the variance of a diverging coefficient pass `MAX_VARIANCE`, and more steps only cost time."""
JACKKNIFE_GROUPS = 1000
"""The largest number of groups for which the odds ratios get jackknife standard errors, which leave
out each group of cases in turn.

With more groups the sandwich estimate is used, which is faster but too small if groups are few.
"""


class Coefficients(NamedTuple):
    """The logit coefficients of q unpenalised covariates, such as age, per unit of each covariate.
    There is a row for each of the H classes other than the last."""

    values: Float[np.ndarray, "H q"]
    errors: Float[np.ndarray, "H q"]
    """The coefficients' standard errors, infinite where one depends on a single group of cases."""
    df: Float[np.ndarray, "H q"]
    """The degrees of freedom of each coefficient's t interval: the effective number of independent
    groups of cases, less one."""
    determined: Bool[np.ndarray, "H q"]
    """Whether the data determine each coefficient. They do not if its covariate is constant, is
    collinear with others, or separates two classes perfectly."""


@dataclass(frozen=True)
class _Logit:
    """A multinomial or sequential logit with D coefficients, on cases of positive weight."""

    design: Float[np.ndarray, "n H D"]
    offset: Float[np.ndarray, "n H"]
    cases: Cases
    ordinal: bool

    def loglik(self, coef: Float[np.ndarray, " D"]) -> float:
        by_class = log_probabilities((self.offset + self.design @ coef).T, self.ordinal)
        return float(self.cases.weights @ by_class[self.cases.codes, np.arange(len(self.cases))])

    def derivatives(
        self, coef: Float[np.ndarray, " D"]
    ) -> tuple[Float[np.ndarray, "n D"], Float[np.ndarray, "n K D"]]:
        """Return each case's gradient of the log-likelihood at `coef`, and for each case a matrix R
        such that R'R is its Fisher information."""
        odds, rows = self.offset + self.design @ coef, self.design
        if self.ordinal:
            reached = self.cases.codes[:, None] >= np.arange(odds.shape[1])[None]
            fitted = reached * np.exp(-np.logaddexp(0, -odds))
            variances = fitted * np.exp(-np.logaddexp(0, odds))
        else:
            variances = np.exp(log_probabilities(odds.T, False)).T
            fitted, rows = variances[:, :-1], np.pad(rows, ((0, 0), (0, 1), (0, 0)))
            rows = rows - np.einsum("ng,ngd->nd", variances, rows)[:, None]
        weights = self.cases.weights[:, None]
        residuals = weights * (self.cases.one_hot[:-1].T - fitted)
        scores = np.einsum("nh,nhd->nd", residuals, self.design)
        return scores, rows * np.sqrt(weights * variances)[:, :, None]

    def maximise(self) -> Float[np.ndarray, " D"]:
        """Return the maximum likelihood estimate, by Newton's method with step halving."""
        coef = np.zeros(self.design.shape[2])
        for _ in range(NEWTON_STEPS):
            scores, roots = self.derivatives(coef)
            step, before = _covariance(roots) @ scores.sum(axis=0), self.loglik(coef)
            while abs(step).max() > 1e-7 and self.loglik(coef + step) < before:
                step = step / 2
            coef = coef + step
            if abs(step).max() <= 1e-7:
                break
        return coef


def term_coefficients(
    cases: Cases, curve_odds: Float[np.ndarray, "H n"], intercept: bool, ordinal: bool
) -> Coefficients:
    """Estimate the logit coefficients of the unpenalised covariates, such as age or batch.

    `curve_odds`, the part of each case's log odds that comes from its curves, is a fixed offset.
    The standard errors allow for one more parameter, a factor on that offset, so a covariate that
    is correlated with the curves gets a wider interval.
    """
    rows = np.flatnonzero(cases.present)
    cases, curve_odds = cases.sample(rows), curve_odds.T[rows].astype(np.float64)
    cases = replace(cases, weights=cases.weights / cases.weights.mean(dtype=np.float64))
    terms = cases.terms(cases.x).astype(np.float64)
    varies = np.ptp(terms, axis=0) > 0
    terms = (terms - np.average(terms, axis=0, weights=cases.weights)) * varies
    scale = np.where(varies, terms.std(axis=0), 1)
    columns = np.c_[terms / scale, np.ones((len(rows), int(intercept)))]
    n_odds = cases.n_classes - 1
    design = np.einsum("hk,nq->nhkq", np.eye(n_odds), columns).reshape(len(rows), n_odds, -1)
    given = cases.offsets(cases.x)
    logit = _Logit(design, curve_odds if given is None else curve_odds + given, cases, ordinal)
    coef = logit.maximise()
    if curve_odds.any():
        direction = curve_odds / abs(curve_odds).max()
        logit, coef = replace(logit, design=np.dstack([design, direction])), np.r_[coef, 0]
    scores, roots = logit.derivatives(coef)
    variances, df = _group_variances(scores, roots, cases)

    def of_terms(vector: np.ndarray) -> np.ndarray:
        return vector[: design.shape[2]].reshape(n_odds, -1)[:, : len(scale)]

    return Coefficients(
        values=of_terms(coef) / scale,
        errors=np.sqrt(of_terms(variances)) / scale,
        df=of_terms(df),
        determined=of_terms(_covariance(roots).diagonal() < MAX_VARIANCE),
    )


def _information(roots: Float[np.ndarray, "n K D"]) -> Float[np.ndarray, "D D"]:
    flat = roots.reshape(-1, roots.shape[2])
    return flat.T @ flat


def _covariance(roots: Float[np.ndarray, "n K D"]) -> Float[np.ndarray, "D D"]:
    return _damped_inverse(_information(roots))


def _damped_inverse(information: Float[np.ndarray, "D D"]) -> Float[np.ndarray, "D D"]:
    values, vectors = np.linalg.eigh(information)
    return (vectors / (np.maximum(values, 0) + DAMPING)) @ vectors.T


def _group_variances(
    scores: Float[np.ndarray, "n D"], roots: Float[np.ndarray, "n K D"], cases: Cases
) -> tuple[Float[np.ndarray, " D"], Float[np.ndarray, " D"]]:
    """Return each coefficient's cluster-robust variance, and its degrees of freedom.

    `scores` has each case's gradient of the log-likelihood, and `roots` a square root of its Fisher
    information. The variance is a one-step jackknife over the groups of cases, but at least the
    variance that the logit itself implies. The degrees of freedom are the effective number of
    groups that inform the coefficient, less one.
    """
    groups, information = cases.group_codes, _information(roots)
    covariance = _damped_inverse(information)

    def sum_by_group(values: Float[np.ndarray, "n D"]) -> Float[np.ndarray, "groups D"]:
        return np.stack([np.bincount(groups, column) for column in values.T], axis=1)

    # The score of the factor on the curves does not sum to 0, because their weights are penalised.
    scores = sum_by_group(scores - np.outer(cases.weights, scores.mean(axis=0)))
    shifts = scores @ covariance
    if len(scores) <= JACKKNIFE_GROUPS:
        for group, score in enumerate(scores):
            without = _damped_inverse(information - _information(roots[groups == group]))
            shifts[group] = np.where(without.diagonal() < MAX_VARIANCE, without @ score, np.inf)
    implied = sum_by_group(cases.weights[:, None] * ((roots @ covariance) ** 2).sum(axis=1))
    implied += 1e-100
    df = np.maximum(implied.sum(axis=0) ** 2 / (implied**2).sum(axis=0) - 1, 1)
    return np.maximum((shifts**2).sum(axis=0), implied.sum(axis=0)), df
