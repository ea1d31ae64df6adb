"""The training cases and the queries: in working units, padded, and embedded."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fknn_jax._curves.units import units_of
from fknn_jax._curves.views import Curves, resolution
from fknn_jax._ensemble.members import Ensemble, Name
from fknn_jax._inputs.cases import Cases
from fknn_jax._inputs.covariates import Covariates, n_cases, rows_of
from fknn_jax._neighbours.batch import Axis, Batch, Queries
from fknn_jax._neighbours.plan import Embedder, Plan, plan_for
from fknn_jax._runtime.arrays import (
    held,
    namespace,
    on_host,
    pad,
    placed,
    static,
    vmap_or_call,
)
from fknn_jax._runtime.compiling import HASTY, compiled
from fknn_jax._runtime.sizes import BLOCK, TILED, capacity, ladder, room, round_up
from fknn_jax.semimetrics._base import Constants, norm
from fknn_jax.semimetrics._distances import STRIDE, Features, Voters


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
    axes: dict[Name, Axis]
    plan: Plan = static()
    batch_size: int = static()
    """The training cases are embedded this many at a time."""

    def batches(self, x: Covariates, size: int, known: bool) -> list[Batch]:
        """Any cases, in the training cases' units. `known`: whether they are the training cases."""
        m = n_cases(x)
        cases = np.arange(m, dtype=np.int32) if known else np.full(m, -1, np.int32)
        parts = [slice(start, start + size) for start in range(0, m, size)]
        return [self._batch(rows_of(x, part), cases[part], size) for part in parts]

    def _batch(self, x: Covariates, cases: Int[np.ndarray, " m"], size: int) -> Batch:
        views = {
            name: axis.views(x[name].values, size, self.plan.views[name])
            for name, axis in self.axes.items()
        }
        return Batch(views, placed(Queries(pad(cases, size, -1), np.int32(len(cases)))))


def index_of(
    cases: Cases, ensemble: Ensemble, dtype: np.dtype, grouped: bool, tiled: bool
) -> Index:
    """If `grouped`, the cases' groups are left out whole; otherwise each case is its own group."""
    n, size = len(cases), TILED if tiled else capacity(len(cases))
    groups = np.asarray(cases.groups) if grouped and cases.groups is not None else np.arange(n)
    roster = _roster(groups)
    groups = np.arange(n) if roster is None else groups
    voters = Voters(
        pad(cases.voting_codes.astype(np.int32), size, -1),
        pad(groups.astype(np.int32), size, -1),
        roster,
        np.int32(n),
        np.int32(cases.n_classes),
        ladder(cases.n_classes, 16 if tiled else STRIDE),
    )
    plan, axes = plan_for(ensemble, dtype, tiled), {}
    for name, grid in plan.grids.items():
        x = on_host(cases.x[name].values)
        units, direction = (
            units_of(held(x), dtype),
            1 if ensemble.grids[name][0] == grid.points[0] else -1,
        )
        mean = np.zeros(len(grid), dtype)
        if any(view.scatter == "msc" for view in plan.views[name]):
            mean = namespace(x, cases.weights).mean(
                units.apply(x, dtype), axis=0, where=cases.weights[:, None] > 0
            )
        axes[name] = Axis(units, mean, grid, direction)
    return Index(placed(voters), axes, plan, BLOCK if tiled else size)


def _roster(groups: Int[np.ndarray, " n"]) -> Int[np.ndarray, "groups size"] | None:
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
    if sizes.max() == 1:
        return None
    roster = np.full((ladder(len(sizes), 8), ladder(int(sizes.max()), 8)), -1, np.int32)
    roster[groups[order], np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)] = order
    return roster


@compiled(HASTY, n_static=2)
def embed(embedder: Embedder, members: int, constants: Constants, curves: Curves) -> Features:
    """The features under each of the stacked `constants`."""
    rows = slice(embedder.length)
    curves = replace(curves, values=curves.values[rows], error=curves.error[rows])

    def one(constants: Constants, _: Any) -> tuple[Float[Array, "F n"], Float[Array, " n"]]:
        features, noise = embedder.function(constants, curves)
        if features.ndim != 2 or features.shape[1] != curves.values.shape[1]:
            raise ValueError(f"embed must return features of shape (F, n), not {features.shape}")
        features = features.astype(curves.values.dtype)
        noise = resolution(features.dtype) * norm(features) if noise is None else noise
        return features, noise + 0 * features.sum(axis=0)  # NaN unless all are finite.

    values, noise = vmap_or_call(one, constants, np.arange(members))
    size = values.shape[1]
    used = (values != 0).any(axis=(0, 2)) * np.arange(1, size + 1, dtype=np.int32)
    values = pad(values, room(size) if embedder.loose else round_up(size, STRIDE), 0, axis=1)
    return Features(values, noise.astype(values.dtype), jnp.full(members, used.max()))


def typical_noise(noise: Float[Array, " n"], voters: Voters) -> Float[Array, ""]:
    """The geometric mean, which one wild curve cannot inflate. NaN unless all are finite."""
    counted = voters.present & (noise > 0)
    typical = jnp.where(counted.any(), jnp.exp(jnp.mean(jnp.log(noise), where=counted)), 0)
    return jnp.where(jnp.isfinite(noise).all(), typical, jnp.nan)


def over_members(function: Callable[..., Any], *stacked: Any) -> Any:
    """`vmap` over a chunk. Its features have one width, so that their loops stop together."""

    def is_features(node: Any) -> bool:
        return isinstance(node, Features)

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
