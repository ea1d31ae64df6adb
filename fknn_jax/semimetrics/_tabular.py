"""`Numeric` and `Categorical`: semi-metrics for covariates with one value per case, not a curve."""

from dataclasses import dataclass

import jax.numpy as jnp

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax.semimetrics._base import Constants, Embedding, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Mismatch, Scalar


@dataclass(frozen=True)
class Numeric(SemiMetric):
    """The absolute difference `|x − y|`, for a covariate with one number per case, such as age."""

    def distance_on(self, grid: Grid) -> Distance:
        _require_one_value(grid)
        return Scalar()


@dataclass(frozen=True)
class Categorical(SemiMetric):
    """The distance for a categorical covariate: 0 if two cases have the same category, else 1."""

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        return Embedding(curves.values, jnp.zeros_like(curves.values[0]))

    def distance_on(self, grid: Grid) -> Distance:
        _require_one_value(grid)
        return Mismatch()


def _require_one_value(grid: Grid) -> None:
    if len(grid) != 1:
        raise ValueError(f"it needs one value per case, not curves of {len(grid)} points")
