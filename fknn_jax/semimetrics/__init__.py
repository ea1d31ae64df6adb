"""Semi-metrics: the distances by which a k-nearest-neighbour member compares two curves.

Unlike a metric, a semi-metric can be 0 between different curves, because it compares only one
aspect of them, such as their maxima.

In the formulas, `x` and `y` are two curves and `t` is a position on their grid. Positions and
widths are in the units of the grid. Curves are interpolated linearly between grid points, and
integrals use the trapezoid rule. Only the order of the distances matters to a vote, so they may be
computed up to a constant factor.

Centring, smoothing and derivatives are options of the ensemble member and are applied first, so
each semi-metric can compare curves or their derivatives.
"""

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax.semimetrics._base import Embedding, SemiMetric
from fknn_jax.semimetrics._correlation import Correlation
from fknn_jax.semimetrics._custom import Custom, Feature
from fknn_jax.semimetrics._distances import Euclidean, Manhattan, Scalar
from fknn_jax.semimetrics._filters import Filters
from fknn_jax.semimetrics._learned import Pca, Pls, Regression, Ridge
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
    "Regression",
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
