"""The training cases and the queries: in working units, padded, and embedded."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.units import limit_for, units_of
from fknn_jax._ensemble.names import Name, Source
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._neighbours.batch import Axis, Batch, Queries
from fknn_jax._neighbours.channel_stack import ChannelStack, channel_stack_of
from fknn_jax._neighbours.plan import Chunk, Plan
from fknn_jax._neighbours.regressions import Regressed
from fknn_jax._runtime.arrays import (
    AnyArray,
    is_traced,
    namespace,
    pad,
    placed,
    static,
    stop_gradient,
    to_numpy,
    vmap_or_call,
)
from fknn_jax._runtime.sizes import BLOCK, TILED, capacity, padded_size
from fknn_jax.semimetrics._distances import STRIDE, Embedded, Voters


class Reference(NamedTuple):
    """A chunk's view of the training cases."""

    parts: list[Any]
    """What `Distance.between` takes, for one run of the cases after another."""
    noise: Float[Array, " M"]
    for_new: list[Any] | None = None
    """The same for queries that are not training cases, if they need less."""

    def for_new_cases(self) -> "Reference":
        return Reference(self.for_new or self.parts, self.noise)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Index:
    """All that a search needs of the training cases, apart from their curves."""

    voters: Voters
    axes: dict[int, Axis | ChannelStack]
    """For those of the plan's sources that are needed."""
    slopes: dict[int, Float[AnyArray, "G F"]]
    """Of the distances whose regressions were learned from more cases than these, by id."""
    plan: Plan = static()

    def fitted(self, ids: Int[np.ndarray, " few"], chunk: Chunk) -> Chunk:
        """With the known slopes in the place of a regression."""
        slopes = self.slopes.get(ids[0])
        return chunk if slopes is None else chunk._replace(distance=Regressed(slopes[None]))

    def batches(self, x: Covariates, size: int, first: int | None) -> list[Batch]:
        """Any cases, in the training cases' units. If they are those, from row `first` on."""
        m = n_cases(x)
        cases = (np.full(m, -1) if first is None else first + np.arange(m)).astype(np.int32)
        parts = [slice(start, start + size) for start in range(0, m, size)]
        return [self.batch(rows_of(x, part), cases[part], size) for part in parts]

    def batch(self, x: Covariates, cases: Int[np.ndarray, " m"], size: int) -> Batch:
        views: dict[int, Any] = {
            place: self.axes[place].views(_values(x, source), size, wanted)
            for place, (source, wanted) in enumerate(self.plan.views.items())
            if place in self.axes
        }
        return Batch(views, placed(Queries(pad(cases, size, -1), np.int32(len(cases)))))


def index_of(cases: Cases, plan: Plan, sources: frozenset[int], grouped: bool) -> Index:
    """If `grouped`, the cases' groups are left out whole; otherwise each case is its own group."""
    dtype, tiled = plan.dtype, plan.tiled
    size = TILED if tiled else capacity(len(cases))
    voters = _voters(cases, size, grouped, padded_size(cases.n_classes, 16 if tiled else STRIDE))
    x, present = to_numpy(cases.x), cases.present

    def axis(name: Name, source: Source) -> Axis:
        grid, values = plan.grids[source], x[name].values
        units, mean = units_of(stop_gradient(values), dtype), np.zeros(len(grid), dtype)
        if cases.is_sample:  # An outlying training case need not be among the voters.
            units = units._replace(limit=np.asarray(limit_for(dtype), values.dtype))
        if any(view.scatter == "msc" for view in plan.views[source]):
            xp = namespace(values, present)
            mean = xp.mean(units.apply(values, dtype), axis=0, where=present[:, None])
        return Axis(units, mean, grid, 1 if x[name].positions[0] <= x[name].positions[-1] else -1)

    def prepared(source: Source) -> Axis | ChannelStack:
        if not isinstance(source, tuple):
            return axis(source, source)
        axes = tuple(axis(name, source) for name in source)
        step = BLOCK if tiled else size
        return channel_stack_of(axes, _values(x, source), present, step, plan.views[source])

    axes = {place: prepared(source) for place, source in enumerate(plan.views) if place in sources}
    known: dict[Any, AnyArray] = cases.slopes or {}
    keys = plan.keys if known else ()  # Those with traced parameters cannot be looked up.
    width = max((own.shape[1] for own in known.values()), default=0)
    slopes = {i: pad(known[key], width, 0) for i, key in enumerate(keys) if key in known}
    return Index(placed(voters), axes, slopes, plan)


def _voters(cases: Cases, size: int, grouped: bool, class_slots: int) -> Voters:
    groups = cases.group_codes if grouped else np.arange(len(cases))
    group_index = None if is_traced(groups) else _group_index(groups)
    grouped = is_traced(groups) or group_index is not None
    groups = groups if grouped else np.arange(len(cases))
    return Voters(
        codes=pad(cases.voting_codes.astype(np.int32), size, -1),
        present=pad(cases.present, size, False),
        groups=pad(groups.astype(np.int32), size, -1),
        group_index=group_index,
        n_cases=np.int32(len(cases)),
        n_classes=np.int32(cases.n_classes),
        class_slots=class_slots,
        grouped=grouped,
    )


def _values(x: Covariates, source: Source) -> Any:
    return [x[name].values for name in source] if isinstance(source, tuple) else x[source].values


def _group_index(groups: Int[np.ndarray, " n"]) -> Int[np.ndarray, "groups size"] | None:
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    if sizes.max() == 1:
        return None
    group_index = np.full(
        (padded_size(len(sizes), 8), padded_size(int(sizes.max()), 8)), -1, np.int32
    )
    group_index[
        groups[order], np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)
    ] = order
    return group_index


def joined(batches: list[Embedded], size: int) -> Embedded:
    """Cut or padded to `size` cases."""
    values, noise, widths = zip(*batches, strict=True)
    values, noise = (pad(jnp.concatenate(own, -1)[..., :size], size) for own in (values, noise))
    return Embedded(values, noise, jnp.stack(widths).max(axis=0))


def typical_noise(noise: Float[Array, " n"], voters: Voters) -> Float[Array, ""]:
    """The geometric mean, which one outlier cannot inflate. NaN unless all are finite."""
    counted = voters.present & (noise > 0)
    typical = jnp.where(counted.any(), jnp.exp(jnp.mean(jnp.log(noise), where=counted)), 0)
    return jnp.where(jnp.isfinite(noise).all(), typical, jnp.nan)


def over_members(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap` over a chunk. Its features have one width, so that their loops stop together."""

    def is_features(node: Any) -> bool:
        return isinstance(node, Embedded)

    widths = [node.width[0] for node in jax.tree.leaves(stacked, is_features) if is_features(node)]

    def one(*own: Any) -> Any:
        shared = iter(widths)
        return function(
            *jax.tree.map(
                lambda n: n._replace(width=next(shared)) if is_features(n) else n,
                own,
                is_leaf=is_features,
            )
        )

    return vmap_or_call(one, *stacked)
