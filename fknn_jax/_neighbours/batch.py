"""Preprocessing a batch of cases for the neighbour search.

The curves are shifted and scaled to about size 1, and padded to a standard shape. Then each view
that the ensemble needs is computed: a view is one combination of scatter correction, centring,
smoothing and derivative.
"""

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
from fknn_jax._curves.views import (
    Curves,
    View,
    centred,
    filtered,
    initial_curves,
    scatter_corrected,
)
from fknn_jax._runtime.arrays import AnyArray, on_device, pad, static
from fknn_jax._runtime.compiling import (
    LOW_OPTIMISATION,
    NO_FUSION_EMITTERS,
    compiled,
    default_device,
)


class Queries(NamedTuple):
    """Identifies a padded batch of queries, which are the cases whose neighbours are sought."""

    cases: Int[AnyArray, " m"]
    """For each query, its index among the training cases, or -1 for a new case or padding."""
    count: Int[AnyArray, ""]
    """The number of real queries, which come before the padding."""


class Channels(NamedTuple):
    """The preprocessed curves of several channels, for a member that compares them jointly."""

    curves: Curves
    """The curves of all channels, stacked on a first axis that is padded to a standard size."""
    count: Int[AnyArray, ""]
    """The number of real channels, which come before the padding."""


AnyCurves = Curves | Channels


class Batch(NamedTuple):
    """A padded batch of cases, preprocessed in every way that the ensemble's members need."""

    views: dict[int, list[AnyCurves]]
    """The preprocessed curves, as `views[source][view]`.

    `source` numbers the covariates (or tuples of channels), and `view` the ways in which each is
    preprocessed, such as smoothed or differentiated. Both follow the order of `Plan.views`.
    """
    queries: Queries


def view_at(views: list[AnyCurves], index: Int[AnyArray, ""]) -> AnyCurves:
    """Select one of several preprocessed versions of the same curves, by a possibly
    traced index.
    """
    return jax.tree.map(lambda *each: jnp.stack(each)[index], *views)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Preprocessor:
    """Scales, pads and preprocesses the curves of one covariate, with training-set parameters."""

    units: Units
    mean: Float[AnyArray, " T"]
    """The mean of the scaled training curves, which multiplicative scatter correction (MSC) uses as
    its reference. It is zero if no member uses MSC.
    """
    grid: Grid = static()
    direction: int = static()
    """1 if the grid that the user gave is increasing, and -1 if it is decreasing."""

    @property
    def reference(self) -> Float[AnyArray, " rows"]:
        """The mean training curve, on which multiplicative scatter correction regresses each curve.
        It is in increasing grid order and padded with zeros.
        """
        return pad(self.mean[:: self.direction], self.grid.rows, 0)

    def views(self, x: Float[AnyArray, "m T"], size: int, wanted: tuple[View, ...]) -> list[Curves]:
        """Return the curves `x`, padded to `size` cases, under each `wanted` preprocessing."""
        return derived_views(self.scaled_curves(x, size), self.reference, self.grid, wanted)

    def scaled_curves(self, x: Float[AnyArray, "m T"], size: int) -> Curves:
        """Return the curves `x` scaled to about size 1, but not otherwise preprocessed.

        The result has the grid points in increasing order on its first axis, and `size` cases on
        its second. Both axes are padded.
        """
        dtype, rows = self.mean.dtype, self.grid.rows
        values = pad(self.units.apply(x, dtype).T[:: self.direction], size)
        with np.errstate(over="ignore"):
            offset, unit = (
                a.astype(dtype) for a in (self.units.offset / self.units.unit, self.units.unit)
            )
        given = initial_curves(values, offset, unit, len(self.grid))
        return jax.tree.map(lambda a: pad(a, rows, 0, axis=0) if a.ndim else a, given)


def derived_views(
    given: Curves, reference: Float[AnyArray, "*C rows"], grid: Grid, wanted: tuple[View, ...]
) -> list[Curves]:
    """Apply each `wanted` preprocessing (centring, scatter correction, derivatives) to `given`.

    `given` holds the curves of one channel or a stack of channels, and `reference` the mean
    training curve of each, for multiplicative scatter correction. Steps that several preprocessings
    share are computed once.
    """
    filters = _filters(grid, wanted, given.values.dtype, default_device())
    if given.values.shape[-1] == 1:  # For a single case, the time goes to making calls.
        return _derived_in_one_call(wanted, given, reference, *filters)
    return _derived(wanted, on_device(given), reference, *filters)


def _derived(
    wanted: tuple[View, ...],
    given: Curves,
    reference: Float[AnyArray, "*C rows"],
    averaging: Float[AnyArray, " rows"],
    by_step: dict[tuple[int, int], stencils.Stencil],
) -> list[Curves]:
    """Compute the `wanted` views, given the weights and the stencils from `_filters`."""
    made = {View(): given}

    def run(step: Callable[..., Curves], per_channel: tuple[Any, ...], *shared: Any) -> Curves:
        if reference.ndim == 1:
            return step(*per_channel, *shared)
        return _in_each(unwrap(step), per_channel, shared)

    def make(view: View) -> Curves:
        if view not in made:
            made[view] = last_step(view, make(_before_last_step(view)))
        return made[view]

    def last_step(view: View, curves: Curves) -> Curves:
        if view.smoothing or view.derivative:
            return run(filtered, (curves,), by_step[view.smoothing, view.derivative])
        if view.scatter:
            return run(
                scatter_corrected, (curves, reference), averaging, np.bool_(view.scatter == "msc")
            )
        return run(centred, (curves,), averaging)

    return [make(view) for view in wanted]


_derived_in_one_call = compiled(LOW_OPTIMISATION, n_static=1)(_derived)


@compiled(NO_FUSION_EMITTERS, LOW_OPTIMISATION, n_static=1)
def _in_each(
    step: Callable[..., Curves], per_channel: tuple[Any, ...], shared: tuple[Any, ...]
) -> Curves:
    """Apply a preprocessing `step` to each channel of a stack.

    The arguments in `per_channel` have the channels on their first axis, and those in `shared` are
    the same for all channels.
    """
    return jax.lax.map(lambda channel: step(*channel, *shared), per_channel)


def _before_last_step(view: View) -> View:
    """Return the preprocessing `view` without its last operation, such as its last derivative.

    Preprocessings that begin alike can then share their intermediate curves.
    """
    if view.smoothing:
        return view._replace(smoothing=0, derivative=0)
    if view.derivative:
        return view._replace(derivative=view.derivative - 1)
    return View(centred=bool(view.scatter))


def _filters(
    grid: Grid, wanted: tuple[View, ...], dtype: np.dtype, device: jax.Device
) -> tuple[Float[np.ndarray, " rows"], dict[tuple[int, int], stencils.Stencil]]:
    """Return the weights that average a curve, and the stencil of each step that the `wanted` views
    need, by its window and its order of derivative.
    """
    by_step = {}
    for view in wanted:
        while view.smoothing or view.derivative:
            step = view.smoothing, view.derivative
            by_step[step], view = _stencil(grid, *step, dtype, device), _before_last_step(view)
    return pad(grid.weights / grid.weights.sum(), grid.rows, 0).astype(dtype), by_step


@lru_cache(maxsize=64)
def _stencil(
    grid: Grid, window: int, order: int, dtype: np.dtype, device: jax.Device
) -> stencils.Stencil:
    """Return the filter coefficients for one smoothing or differentiation step, on the device.

    `device` is an argument only so that each device has a separate cache entry.
    """
    return on_device(stencils.stencils_for(grid, window, order)[-1].padded(grid.rows, dtype))
