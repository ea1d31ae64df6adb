"""`Pca`, `Pls`, `Ridge` and `Regression`: semi-metrics that are fitted to the training cases.

All but `Pca` use the labels, so they are refitted for every left-out case or group without its
labels. Otherwise the left-out votes would look far more accurate than the votes on new curves.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import is_traced
from fknn_jax._runtime.checks import read_count, read_number
from fknn_jax._runtime.sizes import BLOCK, joint_padded_size, round_up
from fknn_jax.semimetrics._base import ANY_LENGTH, Constants, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Euclidean, Manhattan
from fknn_jax.semimetrics._estimates import KernelEstimate, LinearEstimate
from fknn_jax.semimetrics._joining import Join
from fknn_jax.semimetrics._paper import Eucl, ShortEucl
from fknn_jax.semimetrics._projections import PartialLeastSquares, Principal
from fknn_jax.semimetrics._ridge import RidgeScores
from fknn_jax.semimetrics._sorted import Sorted


@dataclass(frozen=True)
class Learned(SemiMetric):
    """The base class of semi-metrics that fit a linear projection to the training cases.

    The projection is applied to the feature vector that the semi-metric `on` computes from each
    curve, which by default holds the values of the whole curve.
    """

    on: SemiMetric = field(default=Eucl(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.on, SemiMetric) or isinstance(self.on, Learned):
            raise TypeError(f"on must be a semi-metric that is not itself learned, not {self.on!r}")

    def constants_on(self, grid: Grid) -> Constants:
        if not isinstance(self.on.distance_on(grid), Euclidean | Manhattan):
            raise ValueError(
                f"{self.on} compares pairs of curves directly, so it has no features to learn "
                "from; give on= another semi-metric"
            )
        return self.on.constants_on(grid)

    @property
    def embed(self) -> Any:  # type: ignore[override]
        return self.on.embed

    @property
    def _join(self) -> Join:  # type: ignore[override]
        return self.on._join

    def distance_on(self, grid: Grid) -> Distance:
        return self._distance_across(grid, 1)

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        return self.on.footprint_on(grid)

    def heading(self) -> str:
        name = type(self).__name__
        return name if self.on == Eucl() else f"{name} on {self.on.heading()}"

    def _width_on(self, grid: Grid, channels: int) -> int:
        """Return the length of the vectors that enter the PCA or PLS, rounded up to a multiple of
        32.

        The rounding lets semi-metrics with vectors of similar length share compiled programs.
        """
        tight = replace(grid, loose=False)
        rows = tight.rows if self.embed in ANY_LENGTH else len(grid)
        x: Any = np.zeros((rows, BLOCK), jax.dtypes.canonicalize_dtype(float))
        curves = Curves(x, x, *np.ones(2, x.dtype), *np.array(x.shape, np.int32))
        size = len(jax.eval_shape(self.embed, self.constants_on(tight), curves).features)
        return round_up(self._join.size(size, channels), 32)

    def _describe(self, setting: str) -> str:
        name = f"{type(self).__name__}({setting})"
        return name if self.on == Eucl() else f"{name} on {self.on}"


@dataclass(frozen=True)
class Pca(Learned):
    """The Euclidean distance between the curves' scores on the leading principal components.

    This is Ferraty and Vieu's PCA semi-metric. The components are computed from the training
    curves, without their labels.

    Attributes:
        components: The number of principal components.
        on: A semi-metric whose features are analysed in place of the whole curve, such as
            `Spectrum()`. It must be given by keyword.
    """

    components: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(components=read_count(self.components, "components"))

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        return Principal(self.components, self._width_on(grid, channels))

    def __str__(self) -> str:
        return self._describe(str(self.components))


@dataclass(frozen=True)
class Pls(Learned):
    """The Euclidean distance between the class indicators that partial least squares predicts.

    This is Ferraty and Vieu's PLS semi-metric. The one-hot class labels are regressed on the
    training curves, and two curves are compared by their predictions. To find the neighbours of a
    training case, the regression is refitted without that case and its group.

    Attributes:
        components: The number of PLS components.
        on: A semi-metric whose features are the predictors in place of the whole curve, such as
            `Spectrum()`. It must be given by keyword.
    """

    components: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(components=read_count(self.components, "components"))

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        width = self._width_on(grid, channels)
        return PartialLeastSquares(min(self.components, width), width)

    def __str__(self) -> str:
        return self._describe(str(self.components))


@dataclass(frozen=True)
class Ridge(Learned):
    """The Euclidean distance between the class indicators that ridge regression predicts.

    The one-hot class labels are regressed on the standardised training curves, and two curves are
    compared by their predictions. To find the neighbours of a training case, the regression is
    refitted without that case and its group.

    Attributes:
        shrinkage: The ridge penalty, at least 0.001. It is added to the diagonal of `XᵀX`, where
            the predictors `X` are scaled so that the mean squared norm of a case is 1.
        on: A semi-metric whose features are the predictors in place of the whole curve, such as
            `ShortEucl(a, b)` or `Filters(4)`. It must be given by keyword.
    """

    shrinkage: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(shrinkage=read_number(self.shrinkage, "shrinkage"))
        if not is_traced(self.shrinkage) and self.shrinkage < 1e-3:
            raise ValueError(f"shrinkage must be at least 0.001, not {self.shrinkage:g}")

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        return RidgeScores(self.shrinkage)

    def __str__(self) -> str:
        return self._describe(f"{self.shrinkage:g}")


@dataclass(frozen=True)
class Regression(Learned):
    """A ridge regression of a numeric response, whose vote is its own estimate.

    It is for `regress` only. It finds no neighbours, so its member's k is ignored. The estimate for
    a training case comes from the fit without that case and its group.

    Attributes:
        shrinkage: The ridge penalty, at least 1e-6. It is added to the diagonal of `XᵀX`, where the
            predictors `X` are centred and have a total variance of 1.
        bandwidth: If given, the regression is not linear, but has the Gaussian kernel
            `exp(−d² / bandwidth²)`. The distance d is in units of the root of the total variance.
        whiten: Whether each principal component of the predictors is first divided by the root of
            its standard deviation, which gives faint components more weight.
        on: A semi-metric whose features are the predictors in place of the whole curve, such as
            `ShortEucl(a, b)` or `Numeric()`. It must be given by keyword.
    """

    shrinkage: float = 0.01
    bandwidth: float | None = None
    whiten: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(shrinkage=read_number(self.shrinkage, "shrinkage"), whiten=bool(self.whiten))
        if not is_traced(self.shrinkage) and self.shrinkage < 1e-6:
            raise ValueError(f"shrinkage must be at least 1e-6, not {self.shrinkage:g}")
        if self.bandwidth is not None:
            self._set(bandwidth=read_number(self.bandwidth, "bandwidth"))
            if not is_traced(self.bandwidth) and self.bandwidth <= 0:
                raise ValueError(f"bandwidth must be above 0, not {self.bandwidth:g}")

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        # Tracing the embedding to find its length would take seconds for a whole ensemble.
        if isinstance(self.on, ShortEucl) and self.on.points:
            width = min(self.on.points, len(grid)) * channels
        elif isinstance(self.on, Sorted) and self.on.quantiles:
            width = self.on.quantiles * channels
        else:
            width = self._width_on(grid, channels)
        width = joint_padded_size(width)
        if self.bandwidth is None:
            return LinearEstimate(self.shrinkage, width, self.whiten)
        return KernelEstimate(self.shrinkage, width, self.whiten, self.bandwidth)

    def __str__(self) -> str:
        kernel = "" if self.bandwidth is None else f", bandwidth={self.bandwidth:g}"
        whitened = ", whiten=True" if self.whiten else ""
        return self._describe(f"{self.shrinkage:g}{kernel}{whitened}")


def features_of(metric: SemiMetric) -> SemiMetric:
    """Return the semi-metric that turns curves into the feature vectors which `metric` works on.

    That is `metric.on` for a semi-metric that is fitted, and `metric` itself for all others.
    """
    return metric.on if isinstance(metric, Learned) else metric
