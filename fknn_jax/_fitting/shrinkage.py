"""Moving a fitted model towards guessing, by the factor that the permutation test has found."""

from dataclasses import replace

from jaxtyping import Float

from fknn_jax._inputs.cases import Cases
from fknn_jax._logit.records import Path
from fknn_jax._model.recipe import Recipe
from fknn_jax._runtime.arrays import AnyArray, namespace
from fknn_jax._runtime.control import may_hold

WEAK_LOG_ODDS = 0.1
"""Roughly the most that the members add to the log odds if the permutation test finds no signal.

It is above 0 so that the members still break ties between equally frequent classes, and small so
that the predicted probabilities stay near the class frequencies.
"""


def shrink_to_prior(
    path: Path, factor: Float[AnyArray, ""], cases: Cases, recipe: Recipe
) -> tuple[Path, Float[AnyArray, ""]]:
    """Shrink the fits along a lasso path towards predicting the class frequencies or the mean
    response, by multiplying their log odds by `factor`. Return the new path and the factor to use.

    The intercepts of the path are moved here, and the caller multiplies the members' part of the
    log odds by the returned factor. A `factor` of 0 is replaced by a small one, based on the
    weights at the last lambda, so that the members still break ties between equally frequent
    classes. With unpenalised covariates or an offset, the fit is shrunk towards the path's first
    fit instead, whose penalty is so strong that it uses those covariates alone.
    """
    if not may_hold(factor < 1):
        return path, factor
    xp, totals = namespace(path, factor), cases.class_weights + 1e-12
    largest = path.coef[-1].reshape(-1, path.coef.shape[-1]).sum(axis=1).max()
    factor = xp.where(factor > 0, factor, WEAK_LOG_ODDS / xp.maximum(largest, WEAK_LOG_ODDS))
    if cases.unpenalised_names:
        intercept, term_coef = (
            (factor * a + (1 - factor) * a[:1]).astype(a.dtype)
            for a in (path.intercept, path.term_coef)
        )
        return replace(path, intercept=intercept, term_coef=term_coef), factor
    if not recipe.intercept:
        return path, factor
    if cases.response is not None:
        prior = (cases.response.scaled * cases.weights).sum(keepdims=True) / cases.weights.sum()
    else:
        # Each class is compared with all higher classes if they are ordered, or else with the last.
        reference = totals[:0:-1].cumsum()[::-1] if recipe.ordinal else totals[-1:]
        prior = xp.log(totals[:-1] / reference)
    intercept = factor * path.intercept + (1 - factor) * prior[None]
    return replace(path, intercept=intercept.astype(path.intercept.dtype)), factor
