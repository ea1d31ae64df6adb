"""Some cases in working units, padded, with the views of them that the members need."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._curves import stencils
from fknn_jax._curves.grid import Grid
from fknn_jax._curves.units import Units
from fknn_jax._curves.views import Curves, View, as_given, centred, filtered, rescaled
from fknn_jax._ensemble.members import Name
from fknn_jax._runtime.arrays import AnyArray, pad, placed, static
from fknn_jax._runtime.compiling import default_device


class Queries(NamedTuple):
    cases: Int[AnyArray, " m"]
    """Each one's index among the training cases, or -1 for a new case."""
    count: Int[AnyArray, ""]
    """How many are not padding."""


class Batch(NamedTuple):
    views: dict[Name, list[Curves]]
    """In the order of the plan."""
    queries: Queries


def view_at(views: list[Curves], index: Int[AnyArray, ""]) -> Curves:
    """`views[index]` for a traced index."""
    return jax.tree.map(lambda *each: jnp.stack(each)[index], *views)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Axis:
    """How the curves of one covariate are prepared."""

    units: Units
    mean: Float[AnyArray, " T"]
    """Of the training curves, in working units. It is the reference of MSC."""
    grid: Grid = static()
    direction: int = static()
    """1 if the user's grid rises, -1 if it falls."""

    def views(self, x: Float[AnyArray, "m T"], size: int, wanted: tuple[View, ...]) -> list[Curves]:
        dtype, rows = self.mean.dtype, self.grid.rows
        values = pad(self.units.apply(x, dtype).T[:: self.direction], size)
        with np.errstate(over="ignore"):
            offset, unit = (
                a.astype(dtype) for a in (self.units.offset / self.units.unit, self.units.unit)
            )
        given = as_given(values, offset, unit, len(self.grid))
        given = jax.tree.map(lambda a: pad(a, rows, 0, axis=0) if a.ndim else a, given)
        made = {View(): placed(given)}

        def make(view: View) -> Curves:
            if view not in made:
                made[view] = self._last_step(view, make(_before_last_step(view)))
            return made[view]

        return [make(view) for view in wanted]

    def _last_step(self, view: View, curves: Curves) -> Curves:
        dtype, grid = self.mean.dtype, self.grid
        if view.smoothing or view.derivative:
            return filtered(
                curves, _stencil(grid, view.smoothing, view.derivative, dtype, default_device())
            )
        averaging = pad(grid.weights / grid.weights.sum(), grid.rows, 0).astype(dtype)
        if view.scatter:
            reference = pad(self.mean[:: self.direction], grid.rows, 0)
            return rescaled(curves, averaging, reference, np.bool_(view.scatter == "msc"))
        return centred(curves, averaging)


def _before_last_step(view: View) -> View:
    if view.smoothing:
        return view._replace(smoothing=0, derivative=0)
    if view.derivative:
        return view._replace(derivative=view.derivative - 1)
    return View(centred=bool(view.scatter))


@lru_cache(maxsize=64)
def _stencil(
    grid: Grid, window: int, order: int, dtype: np.dtype, device: jax.Device
) -> stencils.Stencil:
    stencil = stencils.savitzky_golay(grid, window, order) if window else stencils.gradient(grid)
    return placed(stencil.padded(grid.rows, dtype))
