"""Semi-metrics that tolerate shifts along the grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fknn_jax._curves.grid import Grid
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._runtime.arrays import BLOCK, einsum, take
from fknn_jax._runtime.checks import count, number
from fknn_jax.semimetrics._base import (
    Constants,
    Embedding,
    SemiMetric,
    interval,
    norm,
    project,
    projection,
    sample,
    sampling,
)
from fknn_jax.semimetrics._distances import Distance, Manhattan


@dataclass(frozen=True)
class Sorted(SemiMetric):
    """The L1 distance between the sorted values on the interval from `start` to `stop`.

    With `quantiles`, at most that many evenly spaced ranks are compared, from least to greatest.
    """

    start: float
    stop: float
    quantiles: int | None = None

    def __post_init__(self) -> None:
        start, stop = interval((self.start, self.stop))
        quantiles = None if self.quantiles is None else count(self.quantiles, "quantiles", 2)
        self._set(start=start, stop=stop, quantiles=quantiles)

    def constants_on(self, grid: Grid) -> Constants:
        nodes = grid.nodes(self.start, self.stop)
        size = min(self.quantiles or len(nodes), len(nodes))
        ranks = np.linspace(0, len(nodes) - 1, size).round().astype(int)
        return sampling(grid, nodes, np.ones(len(nodes))) | {"ranks": ranks, "used": np.ones(size)}

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        values, noise = sample(constants, curves)
        ordered = _sort_columns(jnp.where(constants["weight"][:, None] > 0, values, jnp.inf))
        return Embedding(ordered[constants["ranks"]] * constants["used"][:, None], noise)

    def distance_on(self, grid: Grid) -> Distance:
        return Manhattan()

    def footprint_on(self, grid: Grid) -> Float[np.ndarray, " T"]:
        return grid.integral(self.start, self.stop)

    def __str__(self) -> str:
        return f"Sorted[{self.start:g}, {self.stop:g}]"


def _sort_columns(values: Float[Array, "F n"]) -> Float[Array, "F n"]:
    """A bitonic network across all columns at once: on a CPU, far faster than `jnp.sort`."""
    levels = max(1, (len(values) - 1).bit_length())
    rows = np.arange(2**levels, dtype=np.int32)
    flips = [
        2**i if i < level else 2 ** (level + 1) - 1
        for level in range(levels)
        for i in range(level, -1, -1)
    ]

    def exchange(x: Array, flip: Int[Array, ""]) -> tuple[Array, None]:
        other = take(x, rows ^ flip)
        return jnp.where((rows < rows ^ flip)[:, None] == (x < other), x, other), None

    padded = jnp.pad(values, ((0, len(rows) - len(values)), (0, 0)), constant_values=jnp.inf)
    return lax.scan(exchange, padded, jnp.array(flips, np.int32))[0][: len(values)]


@dataclass(frozen=True)
class Dtw(SemiMetric):
    """Dynamic time warping, with squared differences, within a band around the diagonal.

    Attributes:
        band: The largest shift, as a share of the curve's length.
        points: If given, longer curves are first averaged down to this many points. The cost per
            pair is `2 · band · points²`.
    """

    band: float = 0.1
    points: int | None = None

    embed = staticmethod(project)

    def __post_init__(self) -> None:
        points = None if self.points is None else count(self.points, "points", 2)
        self._set(band=number(self.band, "band"), points=points)
        if not 0 <= self.band <= 1:
            raise ValueError(f"band must be between 0 and 1, not {self.band:g}")

    def constants_on(self, grid: Grid) -> Constants:
        if self._length(grid) == len(grid):
            return projection(np.eye(len(grid)))
        edges = np.linspace(grid.points[0], grid.points[-1], self._length(grid) + 1)
        return projection(
            np.stack([grid.integral(*edges[i : i + 2]) for i in range(len(edges) - 1)])
        )

    def distance_on(self, grid: Grid) -> Distance:
        length = self._length(grid)
        return _Warped(length, min(int(np.ceil(self.band * length - 1e-9)), length - 1))

    def _length(self, grid: Grid) -> int:
        return min(self.points or len(grid), len(grid))

    def __str__(self) -> str:
        return f"Dtw({self.band:.0%})"


@dataclass(frozen=True)
class _Warped(Distance):
    length: int
    reach: int

    def between(
        self, learned: Float[Array, "F n"], query: Float[Array, "F m"], groups: Int[Array, " m"]
    ) -> Float[Array, "n m"]:
        """Fill the band row by row, each cell for all pairs at once."""
        beyond = ((self.reach, self.reach), (0, 0))
        padded = jnp.pad(query[: self.length], beyond, constant_values=jnp.inf)
        never = jnp.full((learned.shape[1], query.shape[1]), jnp.inf, query.dtype)
        width = 2 * self.reach + 1

        def fill_row(i: Array, costs: Float[Array, "band n m"]) -> Array:
            def fill_cell(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                costs, left = state
                diagonal, above = take(costs, j), take(costs, j + 1)
                gap = take(learned, i)[:, None] - take(padded, i + j)[None]
                cell = gap * gap + _least(_least(diagonal, above), left)
                return lax.dynamic_update_index_in_dim(costs, cell, j, 0), cell

            return lax.fori_loop(0, width, fill_cell, (costs, never))[0]

        start = jnp.tile(never, (width + 1, 1, 1)).at[self.reach].set(0)
        return jnp.sqrt(lax.fori_loop(0, self.length, fill_row, start)[self.reach])


def _least(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)  # Cheaper than `minimum`, which looks for NaN.


@dataclass(frozen=True)
class Filters(SemiMetric):
    """The Hellinger distance between histograms of which random filter responds most and least.

    At every grid point, the eight filters of a group compete. One histogram counts the weakest
    response; the other counts the strongest, weighted by its size. The idea is that of Hydra
    (Dempster, Schmidt and Webb). A filter has nine taps that sum to zero.

    Attributes:
        dilations: The spacing of the taps in grid points, one or several. The groups take turns.
        groups: The number of groups.
        seed: Determines the filters.
    """

    dilations: int | Sequence[int] = 1
    groups: int = 8
    seed: int = 0

    def __post_init__(self) -> None:
        dilations = tuple(count(d, "a dilation") for d in np.atleast_1d(self.dilations).tolist())
        if not dilations:
            raise ValueError("Filters needs at least one dilation")
        self._set(dilations=dilations, groups=count(self.groups, "groups"))
        self._set(seed=count(self.seed, "seed", 0))

    def constants_on(self, grid: Grid) -> Constants:
        # NumPy keeps the stream of RandomState fixed, so a saved model keeps its filters.
        taps = np.random.RandomState(self.seed).standard_normal((self.groups, 8, 9))
        taps -= taps.mean(axis=2, keepdims=True)
        taps /= np.linalg.norm(taps, axis=2, keepdims=True)
        dilations = np.resize(self.dilations, self.groups)
        return {"taps": taps, "offsets": np.outer(dilations, np.arange(-4, 5))}

    @staticmethod
    def embed(constants: Constants, curves: Curves) -> Embedding:
        (length, n), silence = curves.values.shape, 4 * curves.error.max(axis=0)
        blocks = curves.values.reshape(length, -1, BLOCK).swapaxes(0, 1), silence.reshape(-1, BLOCK)
        histograms = lax.map(lambda block: _histograms(constants, *block), blocks)
        features = jnp.sqrt(histograms).swapaxes(0, 1).reshape(-1, n)
        spread = jnp.ptp(curves.values, axis=0)
        relative = silence / jnp.where(spread > 0, spread, jnp.inf) + resolution(features.dtype)
        return Embedding(features, relative * norm(features))

    def __str__(self) -> str:
        low, high = np.min(self.dilations), np.max(self.dilations)
        scales = f"dilation {low}" if low == high else f"dilations {low}–{high}"
        return f"Filters({scales}, seed {self.seed})"


def _histograms(
    constants: Constants, values: Float[Array, "T m"], silence: Float[Array, " m"]
) -> Float[Array, "F m"]:
    """For one block of curves, which keeps the running sums in cache."""
    length, m = values.shape

    def count_point(sums: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], None]:
        window = take(values, jnp.clip(t + constants["offsets"], 0, length - 1))
        responses = einsum("gfj,gjn->gfn", constants["taps"], window - values[t][None, None])
        most, least = responses.max(axis=1, keepdims=True), responses.min(axis=1, keepdims=True)
        heard = most - least > silence[None, None]
        strongest = jnp.where(heard & (responses == most), jnp.abs(most), 0)
        return (sums[0] + strongest, sums[1] + (heard & (responses == least))), None

    none = jnp.zeros((len(constants["taps"]), 8, m), values.dtype)
    sums, _ = lax.scan(count_point, (none, none), jnp.arange(length, dtype=np.int32))
    counts = jnp.stack(sums, axis=1)
    total = counts.sum(axis=2, keepdims=True)
    return (counts / jnp.where(total > 0, total, 1)).reshape(-1, m)
