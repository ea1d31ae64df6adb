"""Semi-metrics that are learned from the training cases.

Those that use labels are learned anew for every left-out case or group, without its labels.
Otherwise the leave-one-out posteriors would look far better than they are on new curves.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves
from fknn_jax._runtime.arrays import is_traced
from fknn_jax._runtime.checks import count, number
from fknn_jax._runtime.sizes import BLOCK, round_up
from fknn_jax.semimetrics._base import ANY_LENGTH, Constants, SemiMetric
from fknn_jax.semimetrics._distances import Distance, Euclidean, Manhattan
from fknn_jax.semimetrics._joining import Join
from fknn_jax.semimetrics._paper import Eucl
from fknn_jax.semimetrics._projections import PartialLeastSquares, Principal
from fknn_jax.semimetrics._ridge import RidgeScores


@dataclass(frozen=True)
class Learned(SemiMetric):
    """Learns a projection of the features that another semi-metric compares."""

    on: SemiMetric = field(default=Eucl(), kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.on, SemiMetric) or isinstance(self.on, Learned):
            raise TypeError(f"on must be a semi-metric that is not itself learned, not {self.on!r}")

    def constants_on(self, grid: Grid) -> Constants:
        if not isinstance(self.on.distance_on(grid), Euclidean | Manhattan):
            raise ValueError(f"{self.on} compares pairs, and has no features to learn from")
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
        return type(self).__name__ + ("" if self.on == Eucl() else f" on {self.on.heading()}")

    def _width_on(self, grid: Grid, channels: int) -> int:
        """The number of features, rounded up so that similar ones share their programs."""
        tight = replace(grid, loose=False)
        x: Any = np.zeros(
            (tight.rows if self.embed in ANY_LENGTH else len(grid), BLOCK), np.float32
        )
        curves = Curves(x, x, *np.ones(2, np.float32), *np.array(x.shape, np.int32))
        size = len(jax.eval_shape(self.embed, self.constants_on(tight), curves).features)
        return round_up(self._join.size(size, channels), 32)

    def _describe(self, setting: str) -> str:
        return f"{type(self).__name__}({setting})" + ("" if self.on == Eucl() else f" on {self.on}")


@dataclass(frozen=True)
class Pca(Learned):
    """Ferraty and Vieu's distance between the scores of the first principal `components`.

    With `on=`, the components are those of another semi-metric's features instead of the curve.
    """

    components: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(components=count(self.components, "components"))

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        return Principal(self.components, self._width_on(grid, channels))

    def __str__(self) -> str:
        return self._describe(str(self.components))


@dataclass(frozen=True)
class Pls(Learned):
    """Ferraty and Vieu's distance between the classes predicted by partial least squares.

    The class indicators are regressed on the curve (or, with `on=`, on another semi-metric's
    features) with the given number of `components`.
    """

    components: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(components=count(self.components, "components"))

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        width = self._width_on(grid, channels)
        return PartialLeastSquares(min(self.components, width), width)

    def __str__(self) -> str:
        return self._describe(str(self.components))


@dataclass(frozen=True)
class Ridge(Learned):
    """The distance between the classes predicted by ridge regression.

    The class indicators are regressed on the standardised curve (or, with `on=`, on another
    semi-metric's features). `shrinkage` is the ridge penalty, in units of the mean squared norm of
    a case. It is solved over the cases or over the features, whichever are fewer.
    """

    shrinkage: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(shrinkage=number(self.shrinkage, "shrinkage"))
        if not is_traced(self.shrinkage) and self.shrinkage < 1e-3:
            raise ValueError(f"shrinkage must be at least 0.001, not {self.shrinkage:g}")

    def _distance_across(self, grid: Grid, channels: int) -> Distance:
        return RidgeScores(self.shrinkage)

    def __str__(self) -> str:
        return self._describe(f"{self.shrinkage:g}")


def features_of(metric: SemiMetric) -> SemiMetric:
    """The semi-metric whose features it uses, directly or in a projection."""
    return metric.on if isinstance(metric, Learned) else metric
