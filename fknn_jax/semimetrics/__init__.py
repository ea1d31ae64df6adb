"""Semi-metrics: the ways in which two curves can be compared.

Positions and widths are in grid units. Centring and derivatives belong to the ensemble member,
so each semi-metric here applies to curves and to their derivatives alike.
"""

from fknn_jax.semimetrics._base import SemiMetric
from fknn_jax.semimetrics._custom import Custom, Feature
from fknn_jax.semimetrics._paper import (
    Eucl,
    Jump,
    Max,
    Mean,
    Min,
    Points,
    RelAreas,
    Scan,
    ShortEucl,
)
from fknn_jax.semimetrics._plain import Categorical, Numeric

__all__ = [
    "Categorical",
    "Custom",
    "Eucl",
    "Feature",
    "Jump",
    "Max",
    "Mean",
    "Min",
    "Numeric",
    "Points",
    "RelAreas",
    "Scan",
    "SemiMetric",
    "ShortEucl",
]
