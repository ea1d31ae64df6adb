"""Semi-metrics: the ways in which two curves can be compared.

Positions and widths are in grid units. Centring and derivatives belong to the ensemble member,
so each semi-metric here applies to curves and to their derivatives alike.
"""

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax.semimetrics._base import Embedding, SemiMetric
from fknn_jax.semimetrics._correlation import Correlation
from fknn_jax.semimetrics._custom import Custom, Feature
from fknn_jax.semimetrics._distances import Euclidean, Manhattan, Scalar
from fknn_jax.semimetrics._filters import Filters
from fknn_jax.semimetrics._learned import Pca, Pls, Ridge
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
from fknn_jax.semimetrics._smooth import Fourier, Spline
from fknn_jax.semimetrics._sorted import Sorted
from fknn_jax.semimetrics._spectrum import Spectrum
from fknn_jax.semimetrics._tabular import Categorical, Numeric
from fknn_jax.semimetrics._warping import Dtw

__all__ = [
    "Categorical",
    "Correlation",
    "Curves",
    "Custom",
    "Dtw",
    "Embedding",
    "Eucl",
    "Euclidean",
    "Feature",
    "Filters",
    "Fourier",
    "Grid",
    "Jump",
    "Manhattan",
    "Max",
    "Mean",
    "Min",
    "Numeric",
    "Pca",
    "Pls",
    "Points",
    "RelAreas",
    "Ridge",
    "Scalar",
    "Scan",
    "SemiMetric",
    "ShortEucl",
    "Sorted",
    "Spectrum",
    "Spline",
]
