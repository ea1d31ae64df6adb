"""Some cases in working units, padded, with the views of them that the members need."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from inspect import unwrap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from fknn_jax._curves import stencils
from fknn_jax._curves.grid import Grid
from fknn_jax._curves.units import Units
from fknn_jax._curves.views import Curves, View, as_given, centred, filtered, rescaled
from fknn_jax._runtime.arrays import AnyArray, pad, placed, static
from fknn_jax._runtime.compiling import LOW_OPTIMISATION, compiled, default_device


class Queries(NamedTuple):
    cases: Int[AnyArray, " m"]
    """Each one's index among the training cases, or -1 for a new case."""
    count: Int[AnyArray, ""]
    """How many are not padding."""


class Channels(NamedTuple):
    """The curves of a joint member."""

    curves: Curves
    """Stacked along a first axis, which is padded."""
    count: Int[AnyArray, ""]


Seen = Curves | Channels


class Batch(NamedTuple):
    views: dict[int, list[Seen]]
    """By source and view, in the order of the plan."""
    queries: Queries


def view_at(views: list[Seen], index: Int[AnyArray, ""]) -> Seen:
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

    @property
    def reference(self) -> Float[AnyArray, " rows"]:
        return pad(self.mean[:: self.direction], self.grid.rows, 0)

    def views(self, x: Float[AnyArray, "m T"], size: int, wanted: tuple[View, ...]) -> list[Curves]:
        return derived_views(self.given(x, size), self.reference, self.grid, wanted)

    def given(self, x: Float[AnyArray, "m T"], size: int) -> Curves:
        dtype, rows = self.mean.dtype, self.grid.rows
        values = pad(self.units.apply(x, dtype).T[:: self.direction], size)
        with np.errstate(over="ignore"):
            offset, unit = (
                a.astype(dtype) for a in (self.units.offset / self.units.unit, self.units.unit)
            )
        given = as_given(values, offset, unit, len(self.grid))
        return jax.tree.map(lambda a: pad(a, rows, 0, axis=0) if a.ndim else a, given)


def derived_views(
    given: Curves, reference: Float[AnyArray, "*C rows"], grid: Grid, wanted: tuple[View, ...]
) -> list[Curves]:
    """For one channel, or for a stack of them."""
    made, dtype = {View(): placed(given)}, given.values.dtype
    averaging = pad(grid.weights / grid.weights.sum(), grid.rows, 0).astype(dtype)

    def run(step: Callable[..., Curves], own: tuple[Any, ...], *shared: Any) -> Curves:
        return step(*own, *shared) if reference.ndim == 1 else _in_each(unwrap(step), own, shared)

    def make(view: View) -> Curves:
        if view not in made:
            made[view] = last_step(view, make(_before_last_step(view)))
        return made[view]

    def last_step(view: View, curves: Curves) -> Curves:
        if view.smoothing or view.derivative:
            stencil = _stencil(grid, view.smoothing, view.derivative, dtype, default_device())
            return run(filtered, (curves,), stencil)
        if view.scatter:
            return run(rescaled, (curves, reference), averaging, np.bool_(view.scatter == "msc"))
        return run(centred, (curves,), averaging)

    return [make(view) for view in wanted]


@compiled(LOW_OPTIMISATION, n_static=1)
def _in_each(step: Callable[..., Curves], own: tuple[Any, ...], shared: tuple[Any, ...]) -> Curves:
    return jax.lax.map(lambda channel: step(*channel, *shared), own)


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
    return placed(stencils.stencils_for(grid, window, order)[-1].padded(grid.rows, dtype))
