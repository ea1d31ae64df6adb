"""A linear mixed model that estimates whole curves from a few noisy points of each.

Each curve is a spline whose coefficients are drawn from one normal distribution, plus independent
noise (Rice and Wu, 2001). A curve with few points is therefore drawn towards the mean curve.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fknn_jax._runtime.checks import warn

BASIS_SIZES = range(1, 9)
"""The numbers of splines that are tried: a constant, a line, a parabola, and then cubic splines."""
MAX_ITERATIONS = 2000
TOLERANCE = 1e-5
"""The gain in log likelihood per observed point below which the EM algorithm stops."""


class Points(NamedTuple):
    """The observed points of one curve."""

    positions: Float[np.ndarray, " points"]
    values: Float[np.ndarray, " points"]


class Moments(NamedTuple):
    """The sums of products of each curve's values y and its matrix of splines B."""

    gram: Float[np.ndarray, "n K K"]
    """B'B for each curve."""
    cross: Float[np.ndarray, "n K"]
    """B'y for each curve."""
    squares: float
    """The sum of y'y over all curves."""


class MixedModel(NamedTuple):
    """The fitted distribution of the curves, for values that were centred and scaled."""

    mean: Float[np.ndarray, " K"]
    """The mean of the spline coefficients."""
    covariance: Float[np.ndarray, "K K"]
    noise: float
    """The variance of a measurement about its curve."""
    span: tuple[float, float]
    """The lowest and the highest position. Beyond them, a curve is continued as a constant."""
    centre: float
    scale: float

    def predict(
        self, curves: list[Points], grid: Float[np.ndarray, " T"]
    ) -> Float[np.ndarray, "n T"]:
        """Return the best linear unbiased prediction of each curve on `grid`, given its points."""
        deviations, _ = self.posterior(self.moments(curves))
        return self.centre + self.scale * (self.mean + deviations) @ self.splines(grid).T

    def splines(self, positions: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T K"]:
        """Return the values of the B-splines, whose knots are evenly spaced, at `positions`."""
        from scipy.interpolate import BSpline  # Slow to import.

        low, high = self.span
        degree = min(3, len(self.mean) - 1)
        knots = np.pad(np.linspace(0, 1, len(self.mean) - degree + 1), degree, "edge")
        shares = ((positions - low) / (high - low or 1)).clip(0, 1)
        return BSpline(knots, np.eye(len(self.mean)), degree)(shares)

    def moments(self, curves: list[Points]) -> Moments:
        """Return the sums of products that the likelihood of the curves depends on."""
        ends = np.cumsum([len(curve.values) for curve in curves])[:-1]
        positions, values = map(np.concatenate, zip(*curves, strict=True))
        values = (values - self.centre) / self.scale
        parts = list(
            zip(np.split(self.splines(positions), ends), np.split(values, ends), strict=True)
        )
        gram, cross = np.array([b.T @ b for b, _ in parts]), np.array([y @ b for b, y in parts])
        return Moments(gram, cross, float(values @ values))

    def posterior(
        self, moments: Moments
    ) -> tuple[Float[np.ndarray, "n K"], Float[np.ndarray, "n K K"]]:
        """Return the mean and the covariance of each curve's deviation from the mean coefficients,
        given its points.
        """
        covariances = np.linalg.inv(moments.gram / self.noise + np.linalg.inv(self.covariance))
        residuals = moments.cross - moments.gram @ self.mean
        return np.einsum("nij,nj->ni", covariances, residuals) / self.noise, covariances


def fit_mixed_model(curves: list[Points]) -> MixedModel:
    """Fit the model to the curves by maximum likelihood, with the number of splines that has the
    lowest BIC.
    """
    positions, values = map(np.concatenate, zip(*curves, strict=True))
    span, scale = (positions.min(), positions.max()), float(values.std()) or 1.0
    fits = []
    for size in BASIS_SIZES[: len(np.unique(positions))]:
        start = MixedModel(np.zeros(size), np.eye(size), 0.5, span, values.mean(), scale)
        model, log_likelihood = _maximised(start, start.moments(curves), len(values))
        n_parameters = size * (size + 3) / 2 + 1
        fits.append((n_parameters * np.log(len(curves) + 1) - 2 * log_likelihood, model))
        if len(fits) > 2 and min(fits[-2][0], fits[-1][0]) > min(bic for bic, _ in fits):
            break
    return min(fits, key=lambda fit: fit[0])[1]


def _maximised(model: MixedModel, moments: Moments, n_points: int) -> tuple[MixedModel, float]:
    """Run the EM algorithm from `model`, and return the result with its log likelihood.

    The variances are kept above a millionth of that of the data, so that they can be inverted.
    """
    gram, cross, squares = moments
    n, floor, previous = len(gram), 1e-6, -np.inf

    def squared_error(coefficients: Float[np.ndarray, "n K"]) -> float:
        fitted = np.einsum("nij,nj->ni", gram, coefficients)
        return squares + float(np.sum(coefficients * (fitted - 2 * cross)))

    for _ in range(MAX_ITERATIONS):
        deviations, covariances = model.posterior(moments)
        error = squared_error(model.mean + deviations)
        penalty = np.sum(deviations * np.linalg.solve(model.covariance, deviations.T).T)
        volume = np.sum(np.linalg.slogdet(model.covariance)[1] - np.linalg.slogdet(covariances)[1])
        log_likelihood = (
            -(n_points * np.log(model.noise) + error / model.noise + penalty + volume) / 2
        )
        if log_likelihood - previous < TOLERANCE * n_points:
            return model, log_likelihood
        previous, shift = log_likelihood, deviations.mean(axis=0)
        spread = (deviations - shift).T @ (deviations - shift) / n + covariances.mean(axis=0)
        model = model._replace(
            mean=model.mean + shift,
            covariance=spread + floor * np.eye(len(shift)),
            noise=max(floor, (error + float(np.sum(gram * covariances))) / n_points),
        )
    warn("The mixed model that smooths the curves has not converged. Compare it with the points.")
    return model, previous
